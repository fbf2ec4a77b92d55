/*
 * keydesc.c
 *		Choosing each column's codec, and setting up its functions.
 */
#include "postgres.h"

#include "access/genam.h"
#include "access/nbtree.h"
#include "catalog/pg_type.h"
#include "common/hashfn.h"
#include "mvpbt/key.h"
#include "utils/fmgroids.h"
#include "utils/lsyscache.h"
#include "utils/typcache.h"

/* Raises ERRCODE_INDEX_CORRUPTED.  "what" completes the detail "It has ...". */
void
mvpbt_corrupt(const char *index_name, const char *what)
{
	ereport(ERROR,
			(errcode(ERRCODE_INDEX_CORRUPTED),
			 errmsg("index \"%s\" is corrupt", index_name),
			 errdetail("It has %s.", what), errhint("Please REINDEX it.")));
}

static Oid
order_function(Relation index, int column)
{
	Oid function = index_getprocid(index, column + 1, BTORDER_PROC);

	if (!OidIsValid(function))
		ereport(
			ERROR,
			(errcode(ERRCODE_INVALID_OBJECT_DEFINITION),
			 errmsg(
				 "the operator class of column %d of index \"%s\" has no comparison function",
				 column + 1, RelationGetRelationName(index)),
			 errhint("Create the class with mvpbt_add_opclass().")));
	return function;
}

/*
 * A hash function that agrees with the column's equality, if there is one.
 * Containers have none here: ALTER TYPE can change how a stored one hashes.
 */
static Oid
hash_function(Relation index, int column)
{
	Oid type = index->rd_opcintype[column];
	Oid equality = get_opfamily_member(index->rd_opfamily[column], type, type,
									   BTEqualStrategyNumber);
	RegProcedure function = InvalidOid;

	if (type != ANYENUMOID && get_typtype(type) != TYPTYPE_BASE)
		return InvalidOid;
	if (!get_op_hash_functions(equality, &function, NULL))
		return InvalidOid;
	return function;
}

/*
 * Under a nondeterministic collation, different bytes can be equal.  Only the
 * hash functions of text and char(n) allow for that; that of name does not.
 */
static bool
hash_suits_collation(Relation index, int column)
{
	Oid collation = index->rd_indcollation[column];
	Oid function = order_function(index, column);

	return !OidIsValid(collation) || get_collation_isdeterministic(collation) ||
		   function == F_BTTEXTCMP || function == F_BPCHARCMP;
}

static uint8
key_codec(Relation index, int column)
{
	switch (order_function(index, column))
	{
		case F_BTINT2CMP:
		case F_BTINT4CMP:
		case F_BTINT8CMP:
		case F_BTBOOLCMP:
		case F_DATE_CMP:
		case F_TIME_CMP:
		case F_TIMESTAMP_CMP:
		case F_TIMESTAMPTZ_CMP:
		case F_CASH_CMP:
			if (!TupleDescAttr(index->rd_att, column)->attbyval)
				break;
			return MVPBT_CODEC_INT | MVPBT_CODEC_HASHED;
		case F_UUID_CMP:
		case F_MACADDR_CMP:
		case F_MACADDR8_CMP:
			return MVPBT_CODEC_FIXED | MVPBT_CODEC_HASHED;
		case F_BTTEXTCMP:
		case F_BTTEXT_PATTERN_CMP:
			return MVPBT_CODEC_TEXT | MVPBT_CODEC_HASHED;
		default:
			break;
	}
	if (OidIsValid(hash_function(index, column)) &&
		hash_suits_collation(index, column))
		return MVPBT_CODEC_DATUM | MVPBT_CODEC_HASHED;
	return MVPBT_CODEC_DATUM;
}

static void
check_collation(Relation index, int column)
{
	Oid function = order_function(index, column);
	Oid collation = index->rd_indcollation[column];

	if ((function == F_BTTEXT_PATTERN_CMP ||
		 function == F_BTBPCHAR_PATTERN_CMP) &&
		OidIsValid(collation) && !get_collation_isdeterministic(collation))
		ereport(
			ERROR,
			(errcode(ERRCODE_FEATURE_NOT_SUPPORTED),
			 errmsg(
				 "nondeterministic collations are not supported for pattern operator classes"),
			 errhint("Use the type's default operator class.")));
}

/*
 * Chooses the codec of each column of a new index.  The metapage stores the
 * choice, so later releases keep to it.  Raises if a column's operator class or
 * collation cannot be used.
 */
void
mvpbt_choose_codecs(Relation index, uint8 *codecs)
{
	for (int i = 0; i < IndexRelationGetNumberOfAttributes(index); i++)
	{
		if (i < IndexRelationGetNumberOfKeyAttributes(index))
		{
			check_collation(index, i);
			codecs[i] = key_codec(index, i);
		}
		else if (TupleDescAttr(index->rd_att, i)->attbyval)
			codecs[i] = MVPBT_CODEC_INT;
		else
			codecs[i] = MVPBT_CODEC_DATUM;
	}
}

static bool
has_own_hash(uint8 codec)
{
	return codec == (MVPBT_CODEC_DATUM | MVPBT_CODEC_HASHED);
}

/*
 * Returns a checksum of the key's hash functions that are not built in, or 0 if
 * it has none.  It goes by their names, since pg_upgrade changes their OIDs.
 */
uint32
mvpbt_hash_fingerprint(Relation index, const uint8 *codecs)
{
	uint32 fingerprint = 0;

	for (int i = 0; i < IndexRelationGetNumberOfKeyAttributes(index); i++)
	{
		Oid function =
			has_own_hash(codecs[i]) ? hash_function(index, i) : InvalidOid;
		const char *name =
			function >= FirstNormalObjectId ? get_func_name(function) : NULL;

		if (name != NULL)
			fingerprint =
				hash_combine(fingerprint, hash_bytes((const uint8 *) name,
													 (int) strlen(name))) |
				1;
	}
	return fingerprint;
}

/*
 * Takes MVPBT_CODEC_HASHED off the columns whose filters can no longer be read,
 * and returns whether there was one.  An index does not depend on the hash
 * operator class that it found, so that may have been dropped or replaced.
 */
bool
mvpbt_drop_lost_hashes(Relation index, uint8 *codecs, uint32 fingerprint)
{
	bool replaced = fingerprint != 0 &&
					fingerprint != mvpbt_hash_fingerprint(index, codecs);
	bool any = false;

	for (int i = 0; i < IndexRelationGetNumberOfKeyAttributes(index); i++)
	{
		if (has_own_hash(codecs[i]) &&
			(replaced || !OidIsValid(hash_function(index, i)) ||
			 !hash_suits_collation(index, i)))
		{
			codecs[i] = MVPBT_CODEC_DATUM;
			any = true;
		}
	}
	return any;
}

static void
prepare_order(Relation index, int i, MvpbtColumn *column)
{
	Oid support = index_getprocid(index, i + 1, BTSORTSUPPORT_PROC);
	Oid function = order_function(index, i);

	column->c_order = column->codec == MVPBT_CODEC_TEXT &&
					  (function == F_BTTEXT_PATTERN_CMP ||
					   mvpbt_collation_is_c(column->collation));
	column->order.ssup_cxt = CurrentMemoryContext;
	column->order.ssup_collation = column->collation;
	if (OidIsValid(support))
		OidFunctionCall1(support, PointerGetDatum(&column->order));
	if (column->order.comparator == NULL)
		PrepareSortSupportComparisonShim(function, &column->order);
}

static bool
codec_suits(const MvpbtColumn *column)
{
	switch (column->codec)
	{
		case MVPBT_CODEC_INT:
			return column->byval;
		case MVPBT_CODEC_FIXED:
			return !column->byval && column->typlen > 0 &&
				   column->typlen < MVPBT_VALUE_BYTES;
		case MVPBT_CODEC_TEXT:
			return column->typlen == -1;
		case MVPBT_CODEC_DATUM:
			return true;
	}
	return false;
}

/*
 * Builds the description of an index's columns from the metapage's codecs, in
 * the current memory context.  Raises if a codec does not suit its column.
 */
MvpbtKeyDesc *
mvpbt_keydesc(Relation index, const uint8 *codecs)
{
	int natts = IndexRelationGetNumberOfAttributes(index);
	MvpbtKeyDesc *desc =
		palloc0(sizeof(MvpbtKeyDesc) + natts * sizeof(MvpbtColumn));

	desc->natts = natts;
	desc->nkeys = IndexRelationGetNumberOfKeyAttributes(index);
	desc->name = pstrdup(RelationGetRelationName(index));
	for (int i = 0; i < natts; i++)
	{
		MvpbtColumn *column = &desc->columns[i];

		column->codec = codecs[i] & MVPBT_CODEC_MASK;
		column->typlen = TupleDescAttr(index->rd_att, i)->attlen;
		column->byval = TupleDescAttr(index->rd_att, i)->attbyval;
		column->bytewise = column->codec == MVPBT_CODEC_INT ||
						   column->codec == MVPBT_CODEC_FIXED;
		/* The functions of a type with plain storage never decompress. */
		column->inflated =
			column->typlen == -1 &&
			TupleDescAttr(index->rd_att, i)->attstorage == TYPSTORAGE_PLAIN;
		desc->inflates |= column->inflated;
		column->numeric =
			column->typlen == -1 &&
			getBaseType(TupleDescAttr(index->rd_att, i)->atttypid) ==
				NUMERICOID;
		if (!codec_suits(column))
			mvpbt_corrupt(desc->name, "a codec that does not suit its column");
		if (i >= desc->nkeys)
			continue;

		column->desc = (index->rd_indoption[i] & INDOPTION_DESC) != 0;
		column->nulls_first =
			(index->rd_indoption[i] & INDOPTION_NULLS_FIRST) != 0;
		column->flip = column->bytewise && column->desc ? 0xFF : 0;
		column->collation = index->rd_indcollation[i];
		if (!column->bytewise)
			prepare_order(index, i, column);
		else if (desc->nbytewise == i)
			desc->nbytewise++;

		if ((codecs[i] & MVPBT_CODEC_HASHED) && desc->nhashed == i)
		{
			if (!column->bytewise)
				fmgr_info(column->codec == MVPBT_CODEC_TEXT
							  ? F_HASHTEXT
							  : hash_function(index, i),
						  &column->hash);
			desc->nhashed++;
		}
	}
	desc->bytewise = desc->nbytewise == desc->nkeys;
	return desc;
}
