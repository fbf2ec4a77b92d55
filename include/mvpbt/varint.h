/*
 * varint.h
 *		Numbers of seven bits a byte, lowest first.
 */
#ifndef MVPBT_VARINT_H
#define MVPBT_VARINT_H

#define MVPBT_VARINT_MAX 10

static inline uint8 *
mvpbt_put_varint(uint8 *out, uint64 value)
{
	for (; value >= 0x80; value >>= 7)
		*out++ = (uint8) (value | 0x80);
	*out++ = (uint8) value;
	return out;
}

/* Reads at most MVPBT_VARINT_MAX bytes; the caller checks where it ended. */
static inline uint64
mvpbt_get_varint(const uint8 **in)
{
	const uint8 *p = *in;
	uint64 byte = *p++;
	uint64 value = byte & 0x7F;

	for (int shift = 7; byte >= 0x80 && shift < 64; shift += 7)
	{
		byte = *p++;
		value |= (byte & 0x7F) << shift;
	}
	*in = p;
	return value;
}

static inline uint64
mvpbt_zigzag(int64 value)
{
	return ((uint64) value << 1) ^ (uint64) (value >> 63);
}

static inline int64
mvpbt_unzigzag(uint64 value)
{
	return (int64) ((value >> 1) ^ (0 - (value & 1)));
}

#endif
