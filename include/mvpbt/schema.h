/*
 * schema.h
 *		What mvpbt does around DDL.
 */
#ifndef MVPBT_SCHEMA_H
#define MVPBT_SCHEMA_H

#include "mvpbt/write.h"

/* utility.c */
extern void mvpbt_utility_install(void);

#endif
