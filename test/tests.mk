# mvpbt must be preloaded, so installcheck tests the installed files in a
# cluster of its own. REGRESS selects suites or tests, as scripts/test does.
NO_INSTALLCHECK = 1
EXTRA_CLEAN += results tmp_build
.DEFAULT_GOAL = all

installcheck:
	PG_CONFIG='$(PG_CONFIG)' scripts/test --installed $(REGRESS)
