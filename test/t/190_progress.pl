# Other sessions can watch a build without waiting for it.
use strict;
use warnings;

use Mvpbt::Test qw(:all);
use Test::More;

my $node = start_node('progress');
$node->safe_psql('postgres', <<'SQL');
CREATE TABLE t USING mvpbt_heap AS SELECT generate_series(1, 5000) AS k;
CREATE INDEX t_k ON t USING mvpbt (k);
SQL

my $hold = hold_stop_point($node, 'build_scanned');
my $builder = Mvpbt::Session->new($node);
my $progress = 'SELECT command, phase, blocks_done > 0 FROM pg_stat_progress_create_index';
$builder->start("SET mvpbt.stop_points = 'build_scanned:wait'; REINDEX INDEX t_k");
wait_at_stop_point($node, 'build_scanned');
is($node->safe_psql('postgres', $progress), 'REINDEX|building index: scanning table|t', 'a build shows its scan');
is($node->safe_psql('postgres', 'SELECT count(*) FROM mvpbt_stat_indexes'),
	0, 'mvpbt_stat_indexes does not wait for the locked index');
$hold->quit;
$builder->result;

$hold = hold_stop_point($node, 'build_written');
$builder->start("SET mvpbt.stop_points = 'build_written:wait'; CREATE INDEX CONCURRENTLY ON t USING mvpbt (k)");
wait_at_stop_point($node, 'build_written');
is($node->safe_psql('postgres', 'SELECT command, tuples_done, tuples_total FROM pg_stat_progress_create_index'),
	'CREATE INDEX CONCURRENTLY|5000|5000', 'a concurrent build counts its rows');
$hold->quit;
is(($builder->result)[1], '', 'and finishes');
$builder->quit;

done_testing();
