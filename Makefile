EXTENSION = mvpbt
MODULE_big = mvpbt
PGFILEDESC = "mvpbt - multi-version partitioned B-tree"
EXTVERSION = $(shell sed -n "s/^default_version = '\(.*\)'/\1/p" mvpbt.control)

OBJS = $(patsubst %.c,%.o,$(sort $(wildcard src/*.c src/*/*.c)))
PG_CPPFLAGS = -Iinclude
# Calls within the library go direct, and not through its linkage table.
PG_CFLAGS = -fno-semantic-interposition
SHLIB_LINK = -Wl,-Bsymbolic-functions -luring

# The install script is the files of sql/install, in the order of their names.
DATA_built = mvpbt--$(EXTVERSION).sql

# The server cannot inline any of this code, so bitcode would only cost time.
override with_llvm = no

-include test/tests.mk

PG_CONFIG ?= pg_config
PGXS := $(shell $(PG_CONFIG) --pgxs)
include $(PGXS)

$(OBJS): $(wildcard include/mvpbt/*.h)

$(DATA_built): $(sort $(wildcard sql/install/*.sql))
	cat $^ > $@
