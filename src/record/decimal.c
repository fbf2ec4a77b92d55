/*
 * decimal.c
 *		Between a numeric's bytes and a scaled integer.
 *
 * This knows the short form in which tables store a numeric, which pg_upgrade
 * keeps stable: a 16-bit head, and digits to the base 10,000, highest first and
 * without zeroes at either end.  The weight is the power of the first digit.
 */
#include "postgres.h"

#include "mvpbt/decimal.h"

#define HEAD_FORM 0xC000
#define HEAD_SHORT 0x8000
#define HEAD_NEGATIVE 0x2000
#define HEAD_SCALE_SHIFT 7
#define HEAD_SCALE 0x3F
#define HEAD_WEIGHT 0x7F /* in two's complement */

#define BASE 10000
#define MOST_DIGITS 6

/* How many digits lie behind the point. */
static inline int
fraction_digits(int scale)
{
	return (scale + 3) / 4;
}

/* Takes off the decimal places that only fill up the last digit. */
static inline bool
drop_padding(uint64 *number, int scale)
{
	for (int place = scale; place % 4 != 0; place++)
	{
		if (*number % 10 != 0)
			return false;
		*number /= 10;
	}
	return true;
}

/*
 * Reads a stored column that is not NULL.  Returns false unless
 * mvpbt_decimal_encode would give back exactly these bytes.
 */
bool
mvpbt_decimal_parse(const uint8 *bytes, int size, int64 *value, int *scale)
{
	int count = (size - 4) / 2;
	uint64 number = 0;
	uint16 head;
	uint16 digit = 0;
	int places;

	if (size < 4 || size % 2 != 0 || bytes[0] != MVPBT_LEAD_PLAIN ||
		bytes[1] != size - 2)
		return false;
	memcpy(&head, bytes + 2, sizeof(head));
	*scale = head >> HEAD_SCALE_SHIFT & HEAD_SCALE;
	*value = 0;
	if ((head & HEAD_FORM) != HEAD_SHORT || *scale > MVPBT_MOST_SCALE)
		return false;
	if (count == 0)
		return (head & (HEAD_NEGATIVE | HEAD_WEIGHT)) == 0;

	places = ((head & HEAD_WEIGHT) ^ 0x40) - 0x40 + 1 + fraction_digits(*scale);
	if (places < count)
		return false;
	for (int i = 0; i < places; i++)
	{
		if (number >= PG_INT64_MAX / BASE)
			return false;
		number *= BASE;
		if (i >= count)
			continue;
		memcpy(&digit, bytes + 4 + i * sizeof(digit), sizeof(digit));
		number += digit;
		if (digit >= BASE || number == 0)
			return false;
	}
	if (digit == 0 || !drop_padding(&number, *scale))
		return false;
	*value = head & HEAD_NEGATIVE ? -(int64) number : (int64) number;
	return true;
}

/* Takes the last digit off a number.  Constant divisors make it fast. */
static inline uint16
take_last_digit(uint64 *number, int scale)
{
	uint64 whole = *number;

	switch (scale % 4)
	{
		case 1:
			*number = whole / 10;
			return (uint16) (whole % 10 * 1000);
		case 2:
			*number = whole / 100;
			return (uint16) (whole % 100 * 100);
		case 3:
			*number = whole / 1000;
			return (uint16) (whole % 1000 * 10);
		default:
			*number = whole / BASE;
			return (uint16) (whole % BASE);
	}
}

/* Writes the head and the digits, and returns their size. */
static pg_attribute_always_inline int
spell(int64 value, int scale, uint8 *out)
{
	uint64 rest = value < 0 ? 0 - (uint64) value : (uint64) value;
	uint16 head = HEAD_SHORT | scale << HEAD_SCALE_SHIFT;
	uint16 digits[MOST_DIGITS]; /* lowest first */
	int count = 1;
	int zeroes = 0;
	int size = sizeof(head);

	digits[0] = take_last_digit(&rest, scale);

	/* Most prices have two digits. */
	if (rest - 1 < BASE - 1 && digits[0] != 0)
	{
		uint16 first = (uint16) rest;

		head |= (value < 0 ? HEAD_NEGATIVE : 0) |
				((1 - fraction_digits(scale)) & HEAD_WEIGHT);
		memcpy(out, &head, sizeof(head));
		memcpy(out + size, &first, sizeof(first));
		memcpy(out + size + sizeof(first), &digits[0], sizeof(first));
		return size + 2 * (int) sizeof(first);
	}
	for (; rest > 0; rest /= BASE)
		digits[count++] = (uint16) (rest % BASE);
	while (zeroes < count && digits[zeroes] == 0)
		zeroes++;
	if (value != 0)
		head |= (value < 0 ? HEAD_NEGATIVE : 0) |
				((count - 1 - fraction_digits(scale)) & HEAD_WEIGHT);
	memcpy(out, &head, sizeof(head));
	for (; count > zeroes; size += sizeof(uint16))
		memcpy(out + size, &digits[--count], sizeof(uint16));
	return size;
}

/* Writes a decimal as a stored column, and returns its size. */
int
mvpbt_decimal_encode(int64 value, int scale, uint8 *out)
{
	int size = spell(value, scale, out + 2);

	out[0] = MVPBT_LEAD_PLAIN;
	out[1] = (uint8) size;
	return size + 2;
}

/* Makes a numeric in space, which is aligned and has MVPBT_DECIMAL_BYTES. */
Datum
mvpbt_decimal_datum(int64 value, int scale, char *space)
{
	int size = spell(value, scale, (uint8 *) space + VARHDRSZ);

	SET_VARSIZE(space, VARHDRSZ + size);
	return PointerGetDatum(space);
}
