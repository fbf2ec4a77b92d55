/*
 * catalog.h
 *		Telling mvpbt's tables and indexes from others.
 */
#ifndef MVPBT_CATALOG_H
#define MVPBT_CATALOG_H

#include "nodes/pg_list.h"
#include "utils/relcache.h"

extern bool mvpbt_is_index(Relation index);
extern List *mvpbt_indexes_of(Relation table);

#endif
