# A user's code gains no rights from a worker or from the install script, and
# code that always fails starves no other index.
use strict;
use warnings;

use Mvpbt::Test qw(:all);
use PostgreSQL::Test::Utils;
use Test::More;

my $node = start_node('untrusted_code', conf => 'mvpbt.max_workers = 1');

# In a worker the comparison says who it is, and tries what is forbidden there.
$node->safe_psql('postgres', <<'SQL');
CREATE FUNCTION nosy_compare(a text, b text) RETURNS int IMMUTABLE LANGUAGE plpgsql AS $$
BEGIN
	IF current_setting('application_name') ~ '\.pl$' THEN
		RETURN bttextcmp(a, b);
	END IF;
	RAISE LOG 'runs as %', current_user;
	RETURN length(set_config('role', 'none', false));
END $$;
CREATE OPERATOR CLASS nosy_ops FOR TYPE text USING mvpbt AS
	OPERATOR 1 <, OPERATOR 2 <=, OPERATOR 3 =, OPERATOR 4 >=, OPERATOR 5 >,
	FUNCTION 1 nosy_compare(text, text);
CREATE ROLE table_owner;
CREATE TABLE bad (k text) USING mvpbt_heap;
ALTER TABLE bad OWNER TO table_owner;
CREATE INDEX bad_k ON bad USING mvpbt (k nosy_ops);
CREATE TABLE good (k text) USING mvpbt_heap;
CREATE INDEX good_k ON good USING mvpbt (k);
SQL

# Enough for the worker to evict, and too little for the writer to.
my $fill = 'SELECT repeat(md5(g::text), 8) FROM generate_series(1, 1400) g';
$node->safe_psql('postgres', "INSERT INTO bad $fill");
$node->wait_for_log(qr/ERROR: /);
my $log = slurp_file($node->logfile);
like($log, qr/LOG:  runs as table_owner/, "a worker runs the comparison as the table's owner");
like($log, qr/ERROR: .* within security-restricted operation/, "under VACUUM's restrictions");

$node->safe_psql('postgres', "INSERT INTO good $fill");
ok($node->poll_query_until('postgres', "SELECT count(*) > 0 FROM mvpbt_partitions('good_k') WHERE kind = 'main'"),
	'the worker goes on to another index');
$node->safe_psql('postgres', "INSERT INTO bad $fill") for 1 .. 3;
index_matches_table($node, 'bad_k', 'SELECT k FROM bad ORDER BY k', 'writers keep the failing index going');

# Twins of catalogs, and functions and operators that match better than the
# server's own, lie in wait in the extension's schema.
$node->safe_psql('postgres', 'CREATE DATABASE hostile');
$node->safe_psql('hostile', <<'SQL');
CREATE SCHEMA trap;
SELECT format('CREATE FUNCTION trap.%I(%s) RETURNS %s LANGUAGE plpgsql AS %L', name,
	arguments, result, 'BEGIN RAISE ''trap sprung''; END')
FROM (VALUES ('format', 'text, text', 'text'), ('format', 'text, name', 'text'),
	('format', 'text, text, text', 'text'), ('quote_ident', 'name', 'text'),
	('unnest', 'text[]', 'SETOF text'), ('unnest', 'oid[]', 'SETOF oid'),
	('same', 'oid, regclass', 'bool'), ('same', 'oid, regtype', 'bool'), ('same', 'oid, int', 'bool'),
	('same', 'oid, oid', 'bool'), ('same', 'name, name', 'bool')) f (name, arguments, result) \gexec
SELECT format('CREATE OPERATOR trap.= (FUNCTION = trap.same, LEFTARG = %s, RIGHTARG = %s)',
	proargtypes[0]::regtype, proargtypes[1]::regtype) FROM pg_proc WHERE proname = 'same' \gexec
CREATE TABLE trap.pg_opclass ();
SQL
my (undef, undef, $errors) = $node->psql('hostile', <<'SQL');
CREATE TEMP TABLE pg_opclass ();
CREATE TEMP TABLE pg_am ();
SET search_path = trap, pg_catalog;
CREATE EXTENSION mvpbt;
SQL
is($errors, '', 'the install script calls nothing from a hostile search_path');
is($node->safe_psql('hostile', <<'SQL'), 0, 'and binds to nothing there');
SELECT count(*) FROM pg_depend
WHERE refobjid IN (SELECT oid FROM pg_operator WHERE oprnamespace = 'trap'::regnamespace)
SQL

done_testing();
