-- Nothing that a user has put in the extension's schema may stand in for a built-in.
SET LOCAL search_path = pg_catalog, pg_temp;

-- Sizes come from pg_class, since pg_relation_size() would wait for a lock.
CREATE VIEW @extschema@.mvpbt_advice WITH (security_invoker) AS
WITH relations AS NOT MATERIALIZED (
    SELECT c.*, n.nspname, a.amname, format('%I.%I', n.nspname, c.relname) AS name
    FROM pg_class c
    JOIN pg_namespace n ON n.oid = c.relnamespace
    LEFT JOIN pg_am a ON a.oid = c.relam
), tables AS NOT MATERIALIZED (
    SELECT t.*, format('CALL %s.mvpbt_adopt(%L);', e.extnamespace::regnamespace, root.name) AS adopt
    FROM relations t
    JOIN relations root ON root.oid = coalesce(pg_partition_root(t.oid), t.oid)
    JOIN pg_extension e ON e.extname = 'mvpbt'
    WHERE t.relkind IN ('r', 'm')
), btrees AS (
    -- Each B-tree that could move, with its table's counters.
    SELECT t.name, t.adopt, i.relname AS index, i.relpages AS index_pages,
           t.relpages, t.relallvisible, x.indnatts > x.indnkeyatts AS covering,
           pg_stat_get_numscans(i.oid) > 0 AS scanned,
           s.n_live_tup AS live, s.n_dead_tup AS dead, s.n_tup_ins AS inserted,
           s.n_tup_upd + s.n_tup_del AS ended,
           coalesce((SELECT abs(correlation) < 0.5 FROM pg_stats
                     WHERE (schemaname, tablename, attname) = (t.nspname, t.relname, a.attname)
                       AND NOT inherited AND n_distinct < -0.1),
                    x.indisunique AND a.atttypid = 'uuid'::regtype) AS scattered
    FROM tables t
    JOIN pg_stat_user_tables s ON s.relid = t.oid
    JOIN pg_index x ON x.indrelid = t.oid AND x.indisvalid
    JOIN relations i ON i.oid = x.indexrelid AND i.amname = 'btree'
    LEFT JOIN pg_attribute a ON (a.attrelid, a.attnum) = (t.oid, x.indkey[0])
    WHERE t.relpersistence <> 't' AND t.amname IN ('heap', 'mvpbt_heap')
      AND s.n_tup_ins + s.n_tup_upd + s.n_tup_del + s.n_dead_tup >= 10000
      AND NOT EXISTS (
          SELECT opcname, opcintype FROM pg_opclass WHERE oid = ANY (x.indclass)
          EXCEPT
          SELECT opcname, opcintype FROM pg_opclass JOIN pg_am m ON m.oid = opcmethod AND m.amname = 'mvpbt')
), gains AS (
    SELECT DISTINCT name, adopt, ended + inserted AS writes, rank, reason
    FROM btrees, LATERAL (VALUES
        (1, scanned AND dead >= greatest(10000, live / 2),
         format('Its scans meet %s dead row versions beside %s live rows.', dead, live)),
        (2, scanned AND ended >= greatest(10000, 10 * live),
         format('It had %s updates and deletes for %s live rows, which pile up under an old snapshot.',
                ended, live)),
        (3, scanned AND covering AND ended >= 10000 AND relpages >= 1000 AND relallvisible < 0.8 * relpages,
         format('Index-only scans of %I visit the table: %s of its %s pages are all-visible.',
                index, relallvisible, relpages)),
        (4, scattered AND inserted >= 10000 AND index_pages >= 1000,
         format('New keys scatter over the %s pages of %I, which fills the WAL with page images.',
                index_pages, index))
    ) r (rank, applies, reason)
    WHERE applies
), lesser_indexes AS (
    SELECT i.name, r.reason, r.statement
    FROM @extschema@.mvpbt_stat_indexes s
    JOIN pg_index x USING (indexrelid)
    JOIN relations i ON i.oid = x.indexrelid
    JOIN tables t ON t.oid = x.indrelid,
    format('REINDEX INDEX %s%s;', CASE WHEN NOT x.indisexclusion THEN 'CONCURRENTLY ' END, i.name) rebuild,
    LATERAL (
        SELECT * FROM (VALUES
            (1, s.mode = 'rechecking',
             'It missed a delete, and checks each row in the table until the next VACUUM.',
             format('VACUUM %s;', t.name)),
            (2, s.mode <> 'pbt', format('It is %s, and must be rebuilt.', s.mode), rebuild),
            (3, EXISTS (SELECT FROM pg_options_to_table(i.reloptions)
                        WHERE CASE option_name WHEN 'version_aware' THEN NOT option_value::boolean END),
             'It is a plain PBT, because version_aware is off.',
             format('ALTER INDEX %s RESET (version_aware);', i.name)),
            (4, t.amname <> 'mvpbt_heap',
             format('It is a plain PBT, because its table uses %I.', t.amname), t.adopt),
            (5, true, 'It was built as a plain PBT.', rebuild)
        ) r (rank, applies, reason, statement)
        WHERE applies ORDER BY rank LIMIT 1
    ) r
    WHERE s.mode <> 'mvpbt'
), holders (kind, name, xid, is_own, detail) AS (
    -- A snapshot holds back its own database.  A running transaction holds back
    -- every new snapshot, in any database, so it is named before those.
    SELECT 'session', a.pid::text, h.xid, h.is_own,
           concat_ws(', ', 'role ' || quote_ident(a.usename), 'database ' || quote_ident(a.datname),
                     'application ' || quote_literal(nullif(a.application_name, '')),
                     a.state, 'since ' || date_trunc('second', a.xact_start))
    FROM pg_stat_activity a, LATERAL (VALUES
        (a.backend_xid, true),
        (CASE WHEN a.datname = current_database() THEN a.backend_xmin END, false)) h (xid, is_own)
    WHERE a.pid <> pg_backend_pid() AND a.leader_pid IS NULL
      AND a.backend_type IS DISTINCT FROM 'mvpbt worker'
      AND a.pid NOT IN (SELECT pid FROM pg_stat_progress_vacuum)
    UNION ALL
    SELECT 'prepared transaction', gid, transaction, true,
           format('role %I, database %I, since %s', owner, database, date_trunc('second', prepared))
    FROM pg_prepared_xacts
    UNION ALL
    SELECT 'replication slot', slot_name, xmin, false,
           CASE WHEN active THEN 'in use' ELSE 'not in use' END
    FROM pg_replication_slots
    UNION ALL
    SELECT 'standby', application_name, backend_xmin, false,
           concat_ws(', ', 'hot_standby_feedback', 'WAL sender ' || pid, 'at ' || host(client_addr))
    FROM pg_stat_replication
), oldest AS (
    SELECT * FROM holders WHERE xid IS NOT NULL
    ORDER BY age(xid) DESC, is_own DESC FETCH FIRST ROW WITH TIES
)
SELECT kind, name, reason, statement FROM (
    SELECT 1 AS part, writes, 'table' AS kind, name,
           string_agg(reason, ' ' ORDER BY rank, reason) AS reason, adopt AS statement
    FROM gains GROUP BY name, adopt, writes
    UNION ALL
    SELECT 2, 0, 'index', name, reason, statement FROM lesser_indexes
    UNION ALL
    -- No statement, so that running the whole column ends nobody's work.
    SELECT 3, 0, kind, name,
           format('It holds the oldest snapshot, %s transactions old (%s).', age(xid), detail), NULL
    FROM oldest
) advice
ORDER BY part, writes DESC, name;

SET LOCAL search_path = @extschema@, pg_temp;

COMMENT ON VIEW mvpbt_advice IS
'tables that would gain from mvpbt, indexes that need attention, and who holds the oldest snapshot';
GRANT SELECT ON mvpbt_advice TO PUBLIC;

