-- members(table): the table, its partitions, and the indexes of them all.
CREATE FUNCTION pg_temp.members(root regclass) RETURNS SETOF pg_class LANGUAGE sql AS $$
    WITH tables (oid) AS (SELECT root UNION SELECT relid FROM pg_partition_tree(root))
    SELECT * FROM pg_class
    WHERE oid IN (SELECT oid FROM tables UNION SELECT indexrelid FROM pg_index JOIN tables ON indrelid = oid)
$$;

-- methods(table): the access methods of those members that have storage.
CREATE FUNCTION pg_temp.methods(root regclass) RETURNS text[] LANGUAGE sql AS $$
    SELECT array_agg(DISTINCT amname::text) FROM pg_temp.members(root) c JOIN pg_am a ON a.oid = relam
    WHERE relkind NOT IN ('p', 'I')
$$;

-- description(table): what the catalogs say of the members, without their OIDs.
CREATE FUNCTION pg_temp.description(root regclass) RETURNS text LANGUAGE sql AS $$
    SELECT string_agg(line, E'\n' ORDER BY line COLLATE "C")
    FROM pg_temp.members(root) c, LATERAL (
        SELECT concat_ws(' ', relname, (SELECT amname FROM pg_am WHERE oid = relam), reltablespace, relowner,
                         relreplident, relispartition, obj_description(c.oid, 'pg_class'))
        UNION ALL
        SELECT concat_ws(' ', pg_get_indexdef(c.oid), indisprimary, indisexclusion, indimmediate, indisclustered,
                         indisvalid, indisready, indisreplident)
        FROM pg_index WHERE indexrelid = c.oid
        UNION ALL
        SELECT concat_ws(' ', relname, attname, attstattarget, stadistinct, stavalues1)
        FROM pg_attribute LEFT JOIN pg_statistic ON (starelid, staattnum) = (attrelid, attnum)
        WHERE attrelid = c.oid AND attnum > 0
        UNION ALL
        SELECT concat_ws(' ', relname, conname, conrelid::regclass, pg_get_constraintdef(oid),
                         obj_description(oid, 'pg_constraint'))
        FROM pg_constraint WHERE conindid = c.oid
        UNION ALL
        SELECT concat_ws(' ', relname, 'serves', tgname) FROM pg_trigger WHERE tgconstrindid = c.oid
        UNION ALL
        SELECT concat_ws(' ', relname, 'is under', inhparent::regclass) FROM pg_inherits WHERE inhrelid = c.oid
        UNION ALL
        SELECT concat_ws(' ', pg_describe_object(classid, objid, objsubid), deptype,
                         pg_describe_object(refclassid, refobjid, refobjsubid))
        FROM pg_depend WHERE ('pg_class'::regclass, c.oid) IN ((classid, objid), (refclassid, refobjid))
    ) lines (line)
$$;

-- in_btree_terms(description): the same, less what an adoption must change.
CREATE FUNCTION pg_temp.in_btree_terms(description text) RETURNS text LANGUAGE sql AS $$
    SELECT string_agg(line, E'\n' ORDER BY line COLLATE "C")
    FROM string_to_table(description, E'\n') raw,
        regexp_replace(raw, ' WITH \(mvpbt=[^,)]*\)|, mvpbt=[^,)]*', '') unmarked,
        replace(replace(unmarked, 'mvpbt_heap', 'heap'), 'mvpbt', 'btree') line
    WHERE raw !~ 'access method mvpbt'
$$;
