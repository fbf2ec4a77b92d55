EXTENSION = mvpbt
MODULE_big = mvpbt
PGFILEDESC = "mvpbt - multi-version partitioned B-tree"

OBJS = $(patsubst %.c,%.o,$(sort $(wildcard src/*.c src/*/*.c)))
PG_CPPFLAGS = -Iinclude
# Calls within the library go direct, and not through its linkage table.
PG_CFLAGS = -fno-semantic-interposition
SHLIB_LINK = -Wl,-Bsymbolic-functions -luring

# Each script is the files of its release's folder, in the order of their names.
# CREATE EXTENSION runs the first script and then the updates.
DATA_built = mvpbt--1.0.sql mvpbt--1.0--1.1.sql

# The server cannot inline any of this code, so bitcode would only cost time.
override with_llvm = no

-include test/tests.mk

PG_CONFIG ?= pg_config
PGXS := $(shell $(PG_CONFIG) --pgxs)
include $(PGXS)

$(OBJS): $(wildcard include/mvpbt/*.h)

mvpbt--1.0.sql: $(sort $(wildcard sql/1.0/*.sql))
	cat $^ > $@

mvpbt--1.0--1.1.sql: $(sort $(wildcard sql/1.1/*.sql))
	cat $^ > $@
