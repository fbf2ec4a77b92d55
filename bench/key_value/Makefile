# Builds both drivers in the current directory: make -f bench/key_value/Makefile
MODULE_big = key_value
OBJS = server.o workload.o
PG_CPPFLAGS = -I$(srcdir)/../../include
SHLIB_LINK = -lm
override with_llvm = no

PG_CONFIG ?= pg_config
PGXS := $(shell $(PG_CONFIG) --pgxs)
include $(PGXS)

# WiredTiger's manual recommends an allocator that is made for threads.
all: wiredtiger
wiredtiger: wiredtiger.o workload.o
	$(CC) $(CFLAGS) -o $@ $^ -pthread -lwiredtiger -lm -Wl,--no-as-needed -l:libtcmalloc_minimal.so.4
