# A database that returns to a tablespace must not use the PN it left there.
use strict;
use warnings;
use Test::More;
use Mvpbt::Test qw(:all);

my $node = start_node('main',
	conf => "allow_in_place_tablespaces = on\nmvpbt.max_workers = 0");
$node->safe_psql('template1', q{CREATE TABLESPACE away LOCATION ''});
$node->safe_psql(
	'postgres', q{
	CREATE TABLE t (a int) USING mvpbt_heap;
	CREATE INDEX t_a ON t USING mvpbt (a);
	INSERT INTO t VALUES (1)});
for my $tablespace (qw(away pg_default))
{
	$node->safe_psql('template1',
		"ALTER DATABASE postgres SET TABLESPACE $tablespace");
	$node->safe_psql('postgres',
		'INSERT INTO t SELECT generate_series(1, 100)');
	index_matches_table(
		$node, 't_a',
		'SELECT a FROM t WHERE a > 0',
		"after the move to $tablespace");
}
done_testing();
