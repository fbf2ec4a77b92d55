# When the buffer fills, the worker evicts the largest PN first, and writers
# and readers go on meanwhile.
use strict;
use warnings;

use Mvpbt::Test qw(:all);
use Test::More;

my $node = start_node(
	'eviction_order',
	buffer_size => '1MB',
	conf => "autovacuum = off\nmvpbt.stop_points = 'evict_sealed:wait'");
my $hold = hold_stop_point($node, 'evict_sealed');
my $session = Mvpbt::Session->new($node);
my @tables = map { "t$_" } 1 .. 12;

$session->query(<<"SQL") for @tables;
CREATE TABLE $_ (k text) USING mvpbt_heap;
CREATE INDEX ${_}_k ON $_ USING mvpbt (k) WITH (automerge = off)
SQL

sub add_rows
{
	my ($table, $count) = @_;
	return $session->query("INSERT INTO $table SELECT md5(random()::text) FROM generate_series(1, $count)");
}

my $full = 'SELECT used_bytes > evict_threshold_bytes FROM mvpbt_stat_buffer';

# The largest is neither the first nor the last to be created or written.
until ($session->query($full) eq 't')
{
	add_rows($_, $_ eq 't7' ? 30 : 10) for @tables;
}
my $worker = wait_at_stop_point($node, 'evict_sealed');
is($session->query("SELECT backend_type, query FROM pg_stat_activity WHERE pid = $worker"),
	'mvpbt worker|evicting t7_k', 'the worker takes the largest PN');

add_rows('t7', 10);
index_matches_table($node, 't7_k', 'SELECT k FROM t7 ORDER BY k', 'the index works meanwhile');

$hold->quit;
ok($node->poll_query_until('postgres', "SELECT count(*) > 0 FROM mvpbt_partitions('t7_k') WHERE kind = 'main'"),
	'the PN becomes a partition');
ok($node->poll_query_until('postgres', $full, 'f'), 'and the buffer has room again');
$session->quit;

done_testing();
