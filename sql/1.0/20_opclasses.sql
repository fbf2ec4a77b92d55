CREATE FUNCTION mvpbt_add_opclass(btree_opclass text) RETURNS void
LANGUAGE plpgsql STRICT SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    parts text[] := parse_ident(btree_opclass);
    source pg_opclass;
    home text;
    family text;
    family_oid oid;
    members text;
BEGIN
    BEGIN
        SELECT c.* INTO STRICT source
        FROM pg_opclass c
        JOIN pg_am a ON a.oid = c.opcmethod AND a.amname = 'btree'
        JOIN pg_namespace n ON n.oid = c.opcnamespace
        WHERE ARRAY[c.opcname::text] = parts
           OR ARRAY[n.nspname::text, c.opcname::text] = parts;
    EXCEPTION WHEN no_data_found OR too_many_rows THEN
        RAISE EXCEPTION '"%" does not name one B-tree operator class', btree_opclass
            USING ERRCODE = 'undefined_object',
                  HINT = 'Give a name from pg_opclass, with its schema if it is ambiguous.';
    END;

    -- pg_dump leaves out pg_catalog, so built-in classes are mirrored beside
    -- the extension, and all others beside their source.
    home := CASE WHEN source.opcnamespace = 'pg_catalog'::regnamespace
                 THEN (SELECT extnamespace FROM pg_extension WHERE extname = 'mvpbt')
                 ELSE source.opcnamespace END::regnamespace::text;
    SELECT format('%s.%I', home, f.opfname),
           (SELECT m.oid FROM pg_opfamily m JOIN pg_am a ON a.oid = m.opfmethod
            WHERE a.amname = 'mvpbt' AND m.opfname = f.opfname
              AND m.opfnamespace = home::regnamespace)
    INTO family, family_oid
    FROM pg_opfamily f WHERE f.oid = source.opcfamily;
    IF family_oid IS NULL THEN
        EXECUTE format('CREATE OPERATOR FAMILY %s USING mvpbt', family);
    END IF;

    -- The members on the class's own type, then those that compare two types.
    FOR own IN REVERSE 1..0 LOOP
        SELECT string_agg(member, ', ') INTO members
        FROM (SELECT format('OPERATOR %s %s', amopstrategy, amopopr::regoperator),
                     amoplefttype, amoprighttype
              FROM pg_amop WHERE amopfamily = source.opcfamily
              UNION ALL
              SELECT format('FUNCTION %s (%s, %s) %s', amprocnum, amproclefttype::regtype,
                            amprocrighttype::regtype, amproc::regprocedure),
                     amproclefttype, amprocrighttype
              FROM pg_amproc WHERE amprocfamily = source.opcfamily AND amprocnum <= 2
             ) m (member, l, r)
        WHERE l = source.opcintype AND (l = r) = (own = 1)
          AND NOT EXISTS (SELECT FROM pg_amproc WHERE amprocfamily = family_oid
                          AND amproclefttype = l AND amprocrighttype = r);
        IF own = 1 THEN
            EXECUTE format('CREATE OPERATOR CLASS %s.%I %s FOR TYPE %s USING mvpbt FAMILY %s AS %s',
                           home, source.opcname,
                           CASE WHEN source.opcdefault THEN 'DEFAULT' END,
                           source.opcintype::regtype, family,
                           coalesce(members, 'STORAGE ' || source.opcintype::regtype::text));
        ELSIF members IS NOT NULL THEN
            EXECUTE format('ALTER OPERATOR FAMILY %s USING mvpbt ADD %s', family, members);
        END IF;
    END LOOP;
END
$$;
COMMENT ON FUNCTION mvpbt_add_opclass(text) IS
'gives mvpbt the equivalent of a B-tree operator class';

SELECT @extschema@.mvpbt_add_opclass(pg_catalog.format('pg_catalog.%I', c.opcname))
FROM pg_catalog.pg_opclass c
JOIN pg_catalog.pg_am a ON a.oid = c.opcmethod
WHERE a.amname = 'btree'::pg_catalog.name
  AND c.opcnamespace = 'pg_catalog'::pg_catalog.regnamespace::pg_catalog.oid
ORDER BY c.opcdefault DESC, c.oid;

