# Random aggregates and unordered scans on vectors agree with the table, with
# rows in PN, in several partitions, in an unfinished merge and in history.
use strict;
use warnings;
use Test::More;
use Mvpbt::Test qw(:all);

my $seed = $ENV{MVPBT_SEED} // 1;
my $queries = 28 * ($ENV{MVPBT_ROUNDS} // 1);

my $node = start_node(
	'main',
	init => { allows_streaming => 1 },
	conf => "mvpbt.max_workers = 0\nmax_parallel_workers_per_gather = 0\njit = off\nshared_buffers = 16MB");
my $sessions = 0;

sub connect_to
{
	my ($server) = @_;
	my $session = Mvpbt::Session->new($server);

	$session->query('SELECT setseed(1.0 / ' . (100 * $seed + ++$sessions) . ')');
	return $session;
}

sub snapshot_on
{
	my ($server, $level) = @_;
	my $session = connect_to($server);

	$session->query('BEGIN ISOLATION LEVEL ' . ($level // 'REPEATABLE READ') . '; SELECT 1');
	return $session;
}

sub reports_agree
{
	my ($session, $name, $above) = @_;
	local $Test::Builder::Level = $Test::Builder::Level + 1;    ## no critic (ProhibitPackageVars)

	return is($session->query("SELECT compare_reports($queries, '" . ($above // q{}) . q{')}), 'ok', $name);
}

my $writer = connect_to($node);
$writer->query('\i test/differential/reports.sql');
$writer->query('CALL add_rows(6000)');

# Rows are ordered by numbers, by numbers and keys, by keys alone, and by abbreviations.
for my $key ('k', 'j DESC, word, k', 'word, k', 'tag DESC')
{
	my $include = join ', ', grep { $key !~ /\b$_\b/ } qw(k j big kind price mixed day at clock f word flag);

	$writer->query("DROP INDEX IF EXISTS r_i;
		CREATE INDEX r_i ON r USING mvpbt ($key) INCLUDE ($include) WITH (automerge = off); ANALYZE r");
	my $oldest = snapshot_on($node);
	$writer->query(q{CALL change_rows(); SELECT mvpbt_evict('r_i'); CALL change_rows()});
	my $middle = snapshot_on($node, 'SERIALIZABLE');
	$writer->query(q{SELECT mvpbt_evict('r_i'), mvpbt_merge('r_i'); CALL change_rows(); SELECT mvpbt_evict('r_i')});
	$writer->query(q{BEGIN; CALL change_rows(); SELECT mvpbt_evict('r_i'); CALL change_rows()});
	reports_agree($writer, "($key): a transaction's own changes");
	reports_agree($middle, "($key): a serializable reader, beside open changes");
	$writer->query('COMMIT');

	$writer->query(q{SET mvpbt.merge_step_size = '32kB'; SET mvpbt.stop_points = 'merge_published:error'});
	$writer->attempt(q{SELECT mvpbt_merge('r_i')}) for 1 .. 2;
	$writer->query('RESET ALL');
	isnt($writer->query('SELECT count(*) FROM mvpbt_stat_merges'), 0, "($key): a merge is unfinished");
	reports_agree($oldest, "($key): the oldest reader");
	reports_agree($writer, "($key): a new reader");

	# The reader stops behind its first run, and all its partitions are replaced.
	for my $reader ($oldest, $writer)
	{
		my $report = 'SELECT kind, count(*), sum(price), max(word) FROM r GROUP BY kind';
		my $hold = hold_stop_point($node, 'sweep_refill');

		$reader->start("SET mvpbt.stop_points = 'sweep_refill:wait'; SET cpu_operator_cost = 0.00001;
			SELECT difference('$report', 'Vector Aggregate'); RESET ALL");
		wait_at_stop_point($node, 'sweep_refill');
		$node->safe_psql('postgres', q{UPDATE r SET big = 1 WHERE id % 11 = 0; SELECT mvpbt_evict('r_i'), mvpbt_merge('r_i')})
		  for 1 .. 2;
		$hold->quit;
		is_deeply([ $reader->result ], [ q{}, q{} ], "($key): partitions are merged away in mid-scan");
	}
	$_->quit for $oldest, $middle;
	is($writer->query(q{SELECT mvpbt_check('r_i')}), q{}, "($key): the index is sound");
}

$writer->query('DROP INDEX r_i;
	CREATE INDEX r_i ON r USING mvpbt (k) INCLUDE (j, big, kind, price, mixed, day, at, clock, f, word, flag)');

# Each adds a row that the other's report would have counted.
my @skewed = map { snapshot_on($node, 'SERIALIZABLE') } 0 .. 1;
for my $i (0 .. 1)
{
	like(
		$skewed[$i]->query(
			'SET LOCAL cpu_operator_cost = 0.00001; SET LOCAL enable_seqscan = off;
			 EXPLAIN ANALYZE SELECT count(*) FROM r WHERE kind = 999'),
		qr/Vector Aggregate.*Blocks Skipped: [1-9]/s,
		'a serializable report skips blocks');
	$skewed[$i]->query("INSERT INTO r (k, kind) VALUES ($i, 999)");
}
$skewed[0]->query('COMMIT');
like(($skewed[1]->attempt('COMMIT'))[1], qr/could not serialize/, 'and still meets its conflicts');
$_->quit for @skewed;

$node->backup('base');
my $standby = PostgreSQL::Test::Cluster->new('standby');
$standby->init_from_backup($node, 'base', has_streaming => 1);
$standby->start;
$writer->query(q{CALL change_rows(); SELECT mvpbt_evict('r_i'); CALL change_rows()});
$node->wait_for_catchup($standby);
my $follower = connect_to($standby);
reports_agree($follower, 'on a standby');
$follower->quit;

# Freezing takes timestamps that this snapshot would need, so the table decides.
my $behind = snapshot_on($standby);
$writer->query(q{CALL add_rows(500); SELECT mvpbt_evict('r_i'), txid_current()});
$node->wait_for_catchup($standby);
like(
	$behind->query(
		'SET LOCAL cpu_operator_cost = 0.00001; SET LOCAL enable_seqscan = off; EXPLAIN ANALYZE SELECT sum(price) FROM r'),
	qr/Vector Aggregate.*Heap Fetches: [1-9]/s,
	'an old snapshot on a standby asks the table');
reports_agree($behind, 'and gets its answers');
$behind->quit;
$standby->stop;

$writer->query(
	'SET max_parallel_workers_per_gather = 2; SET parallel_setup_cost = 0; SET parallel_tuple_cost = 0;
	 SET seq_page_cost = 0; SET random_page_cost = 0; CALL add_rows(20000); ANALYZE r; BEGIN; CALL change_rows()');
reports_agree($writer, 'in parallel', 'Gather.*');
$writer->quit;
done_testing();
