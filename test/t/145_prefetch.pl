# A scan asks early for table pages once its rows wait for reads, and only then.
use strict;
use warnings;

use Mvpbt::Test qw(:all);
use Test::More;

my $node = start_node('prefetch', conf => 'autovacuum = off');
$node->safe_psql('postgres', <<'SQL');
CREATE TABLE t USING mvpbt_heap AS
	SELECT i AS k, i % 3 AS j, repeat('x', 500) AS pad FROM generate_series(1, 3000) i ORDER BY hashint4(i);
CREATE INDEX t_k ON t USING mvpbt (k, j);
UPDATE t SET k = k + 1 WHERE k % 10 = 0;
SQL

# The hash stands in for a slow disk: it makes time pass between two rows.
my $slow = 'SELECT k, md5(repeat(pad, 200)) FROM t WHERE k < 400';

sub prefetches
{
	my ($settings) = @_;
	my (undef, undef, $errors) = $node->psql('postgres',
		"SET enable_seqscan = off; SET enable_bitmapscan = off; $settings;"
		  . "SET mvpbt.stop_points = 'prefetch:error'; $slow");
	return $errors =~ /stop point "prefetch"/ ? 'yes' : "no$errors";
}

$node->restart;
is(prefetches('RESET effective_io_concurrency'), 'yes', 'pages that must be read are asked for');
$node->restart;
is(prefetches('SET effective_io_concurrency = 0'), 'no', 'unless that is turned off');
is(prefetches('RESET effective_io_concurrency'), 'no', 'cached pages are not');

for my $rest ('ORDER BY k, j LIMIT 300', 'AND j = 1 ORDER BY k DESC LIMIT 100')
{
	$node->restart;
	index_matches_table($node, 't_k', "$slow $rest");
}

done_testing();
