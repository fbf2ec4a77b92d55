/*
 * decimal.h
 *		A numeric as an integer and a scale: 1.50 is 150 at scale 2.
 */
#ifndef MVPBT_DECIMAL_H
#define MVPBT_DECIMAL_H

#include "mvpbt/key.h"

#define MVPBT_MOST_SCALE 16

/* Room for any decimal, as a stored column or as a datum. */
#define MVPBT_DECIMAL_BYTES 24

extern bool mvpbt_decimal_parse(const uint8 *bytes, int size, int64 *value,
								int *scale);
extern int mvpbt_decimal_encode(int64 value, int scale, uint8 *out);
extern Datum mvpbt_decimal_datum(int64 value, int scale, char *space);

#endif
