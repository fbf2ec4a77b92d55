/*
 * server.h
 *		What the decoders need of a server, without one.
 */
#ifndef MVPBT_FUZZ_SERVER_H
#define MVPBT_FUZZ_SERVER_H

#include "utils/rel.h"

/*
 * Makes an index of these pages, each stored without the gap between pd_lower
 * and pd_upper.  What was allocated for the last index is freed.
 */
extern Relation fuzz_open(const uint8 *data, size_t size);

/* Calls step, and returns when it ends or raises an error. */
extern void fuzz_try(void (*step)(const void *), const void *arg);

#endif
