# Release 1.0's faults are left in the files that it wrote. mvpbt_check finds
# each that can give a wrong row, and REINDEX mends it.
use strict;
use warnings;

use Mvpbt::Release qw(:all);
use Mvpbt::Test qw(:all);
use Test::More;

my $node = start_old_node('damaged', conf => "autovacuum = off\nmvpbt.max_workers = 0");

sub set_method
{
	my ($table, $method) = @_;
	return "UPDATE pg_class SET relam = (SELECT oid FROM pg_am WHERE amname = '$method') WHERE relname = '$table';";
}

sub table_of_ten
{
	my ($table, $method, $key) = @_;
	return "CREATE TABLE $table USING $method AS SELECT generate_series(1, 10) k;"
	  . "CREATE INDEX ${table}_k ON $table USING mvpbt ($key);";
}

# Each case: what 1.0 runs, and what the checker must say.
my %cases = (
	bypassed => [
		table_of_ten(qw(bypassed mvpbt_heap k)) . set_method(qw(bypassed heap))
		  . 'DELETE FROM bypassed WHERE k > 5;' . set_method(qw(bypassed mvpbt_heap)),
		qr/\(0,6\) that matches no visible row/
	],
	unhooked => [ table_of_ten(qw(unhooked mvpbt_heap k)) . set_method(qw(unhooked heap)), qr/does not use mvpbt_heap/ ],
	unaware => [ table_of_ten(qw(unaware heap k)) . set_method(qw(unaware mvpbt_heap)), qr/built as a plain PBT/ ],
	misfiled => [
		q{CREATE FUNCTION fickle(int) RETURNS int IMMUTABLE LANGUAGE sql AS 'SELECT $1';}
		  . table_of_ten(qw(misfiled mvpbt_heap fickle(k)))
		  . q{CREATE OR REPLACE FUNCTION fickle(int) RETURNS int IMMUTABLE LANGUAGE sql AS 'SELECT -$1';}
		  . "\n\\connect\nDELETE FROM misfiled WHERE ctid = '(0,1)'",
		qr/anti-matter for \(0,1\) is under another key/
	],
	uncomparable => [
		q{CREATE TYPE wrapped AS (doc json);
		CREATE TABLE uncomparable (k wrapped) USING mvpbt_heap;
		CREATE INDEX uncomparable_k ON uncomparable USING mvpbt (k);
		INSERT INTO uncomparable VALUES (ROW('1'));
		DO $$ BEGIN INSERT INTO uncomparable VALUES (ROW('2')); EXCEPTION WHEN undefined_function THEN END $$},
		qr/the keys cannot be read.*type json/
	]);
$node->safe_psql('postgres', $cases{$_}[0]) for sort keys %cases;

# These were stored whole, and only crashed whoever read them.
$node->safe_psql('postgres', <<'SQL');
CREATE TABLE queries (id int, q tsquery) USING mvpbt_heap;
CREATE INDEX queries_id ON queries USING mvpbt (id) INCLUDE (q);
INSERT INTO queries SELECT 1, string_agg('word' || i, ' | ')::tsquery FROM generate_series(1, 20) i;
CREATE TABLE wide (k text COLLATE "C") USING mvpbt_heap;
CREATE INDEX wide_k ON wide USING mvpbt (k) WITH (automerge = off);
INSERT INTO wide SELECT to_char(i, 'FM0000') || (SELECT left(string_agg(md5(g::text), ''), 2800) FROM generate_series(1, 100) g)
FROM generate_series(1, 400) i;
SQL

$node = replace_library($node);
for my $table (sort keys %cases)
{
	my $check = "SELECT mvpbt_check('${table}_k')";

	like($node->safe_psql('postgres', $check), $cases{$table}[1], "$table is found");
	is($node->safe_psql('postgres', "REINDEX INDEX ${table}_k; $check"), '', 'and mended');
}
index_matches_table($node, 'queries_id', 'SELECT q FROM queries WHERE id = 1', 'a compressed tsquery is read');
index_matches_table($node, 'wide_k', "SELECT md5(k) FROM wide WHERE k > ''", 'a log of wide rising keys is read');
is($node->safe_psql('postgres', "SELECT mvpbt_check('queries_id') UNION ALL SELECT mvpbt_check('wide_k')"),
	'', 'and neither is damage');

done_testing;
