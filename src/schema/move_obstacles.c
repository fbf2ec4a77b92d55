/*
 * move_obstacles.c
 *		What keeps an index from being moved.
 */
#include "postgres.h"

#include "access/table.h"
#include "catalog/dependency.h"
#include "catalog/pg_am.h"
#include "catalog/pg_constraint.h"
#include "catalog/pg_depend.h"
#include "mvpbt/move.h"
#include "utils/fmgroids.h"
#include "utils/lsyscache.h"
#include "utils/syscache.h"

static bool
has_constraints(Relation index)
{
	Oid oid = RelationGetRelid(index);

	return OidIsValid(get_index_constraint(oid)) ||
		   get_index_ref_constraints(oid) != NIL;
}

static bool
is_foreign_key(const ObjectAddress *object)
{
	HeapTuple row;

	if (object->classId != ConstraintRelationId)
		return false;
	row = SearchSysCacheCopy1(CONSTROID, ObjectIdGetDatum(object->objectId));
	return row != NULL &&
		   ((Form_pg_constraint) GETSTRUCT(row))->contype == CONSTRAINT_FOREIGN;
}

/*
 * Describes an object whose definition holds the index's OID as a regclass
 * constant, which a copy would leave dangling; NULL if there is none.
 */
char *
mvpbt_holder_of_oid(Relation index)
{
	Oid oid = RelationGetRelid(index);
	Relation catalog;
	ScanKeyData keys[2];
	SysScanDesc scan;
	HeapTuple row;
	char *holder = NULL;

	if (index->rd_rel->relkind == RELKIND_PARTITIONED_INDEX)
		return NULL;
	ScanKeyInit(&keys[0], Anum_pg_depend_refclassid, BTEqualStrategyNumber,
				F_OIDEQ, ObjectIdGetDatum(RelationRelationId));
	ScanKeyInit(&keys[1], Anum_pg_depend_refobjid, BTEqualStrategyNumber,
				F_OIDEQ, ObjectIdGetDatum(oid));
	catalog = table_open(DependRelationId, AccessShareLock);
	scan = systable_beginscan(catalog, DependReferenceIndexId, true, NULL, 2,
							  keys);
	while (holder == NULL && (row = systable_getnext(scan)) != NULL)
	{
		Form_pg_depend link = (Form_pg_depend) GETSTRUCT(row);
		ObjectAddress object = {link->classid, link->objid, link->objsubid};

		if (link->deptype == DEPENDENCY_NORMAL && !is_foreign_key(&object))
			holder = getObjectDescription(&object, true);
	}
	systable_endscan(scan);
	table_close(catalog, AccessShareLock);
	return holder;
}

/* Logical decoding reads such a table with snapshots of its own kind. */
static bool
serves_as_catalog(Oid oid)
{
	Relation table = table_open(oid, NoLock);
	bool serves = RelationIsUsedAsCatalogTable(table);

	table_close(table, NoLock);
	return serves;
}

/*
 * Would a revert restore the index's operator classes?  One that merely orders
 * like one of mvpbt's would come back as another class.
 */
static bool
has_way_back(Relation index)
{
	for (int i = 1; i <= IndexRelationGetNumberOfKeyAttributes(index); i++)
	{
		Oid class = get_index_column_opclass(RelationGetRelid(index), i);
		Oid twin = mvpbt_twin_opclass(class, mvpbt_index_method());

		if (mvpbt_twin_opclass(twin, BTREE_AM_OID) != class)
			return false;
	}
	return true;
}

/* Why a B-tree stays one, or NULL.  Sets by_choice, as in MvpbtStay. */
const char *
mvpbt_why_stay(const MvpbtMove *move, Relation index, bool *by_choice)
{
	const char *reason;

	*by_choice = !move->keys;
	if (!move->keys && has_constraints(index))
		return "a constraint or a foreign key rests on it";
	if (!move->keys && index->rd_index->indisreplident)
		return "it is the replica identity";
	*by_choice = false;
	if (!index->rd_index->indisvalid)
		return "it is not valid";
	if (serves_as_catalog(index->rd_index->indrelid))
		return "its table is a user catalog table";
	reason = mvpbt_holder_of_oid(index);
	if (reason != NULL)
		return psprintf("%s refers to it by OID", reason);
	reason = mvpbt_why_btree(index);
	if (reason == NULL && !has_way_back(index))
		reason = "its operator class needs mvpbt_add_opclass()";
	return reason;
}

/* Raises an error, with a full sentence each as detail and hint. */
void
mvpbt_refuse_revert(Relation index, const char *detail, const char *hint)
{
	ereport(ERROR, (errcode(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE),
					errmsg("index \"%s\" cannot become a B-tree",
						   RelationGetRelationName(index)),
					errdetail_internal("%s", detail), errhint("%s", hint)));
}

/* Raises unless the mvpbt index can become a B-tree. */
void
mvpbt_check_revertible(Relation index)
{
	const char *holder = mvpbt_holder_of_oid(index);

	if (holder != NULL)
		mvpbt_refuse_revert(
			index,
			psprintf("Its OID would change, and %s refers to it.", holder),
			"Drop that object, and create it again afterwards.");
	if (!index->rd_index->indisvalid)
		mvpbt_refuse_revert(index, "It is not valid.",
							"Drop it or make it valid, and try again.");
	for (int i = 1; i <= IndexRelationGetNumberOfKeyAttributes(index); i++)
		if (!OidIsValid(mvpbt_twin_opclass(
				get_index_column_opclass(RelationGetRelid(index), i),
				BTREE_AM_OID)))
			mvpbt_refuse_revert(index,
								"B-tree has no equal of its operator class.",
								"Create one, or drop the index.");
}
