# A statement claims the gap that its ascending unique keys go into. They then
# share WAL records, and stay unique whatever others do meanwhile.
use strict;
use warnings;

use Mvpbt::Test qw(:all);
use PostgreSQL::Test::Utils;
use Test::More;

my $node = start_node('gaps',
	conf => "autovacuum = off\nwal_level = replica\nmvpbt.max_workers = 0\ndeadlock_timeout = 50ms");
my ($loader, $rival, $watcher) = map { Mvpbt::Session->new($node) } 1 .. 3;

$watcher->query(<<'SQL');
CREATE FUNCTION pause_at(i int, last int) RETURNS int LANGUAGE sql AS $$
	SELECT pg_advisory_xact_lock_shared(1) WHERE i = last;
	SELECT i
$$;
SQL

sub new_table
{
	my ($columns) = @_;

	$columns //= 'k int PRIMARY KEY WITH (mvpbt), v int';
	$watcher->query("DROP TABLE IF EXISTS t; CREATE TABLE t ($columns) USING mvpbt_heap");
	return;
}

# Returns once the session waits for that kind of lock.
sub await
{
	my ($session, $event) = @_;
	my $sql = 'SELECT wait_event FROM pg_stat_activity WHERE pid = ' . $session->pid;
	my $deadline = time + $PostgreSQL::Test::Utils::timeout_default;

	while ($watcher->query("SELECT pg_sleep(0.005); $sql") !~ /$event/)
	{
		BAIL_OUT("no wait for $event") if time > $deadline;
	}
	return;
}

# Starts a transaction that loads the keys 1 to 200, and stops it before 100.
sub start_load
{
	my ($more_columns) = @_;

	$more_columns //= '';
	$watcher->query('SELECT pg_advisory_lock(1)');
	$loader->query('BEGIN');
	$loader->start("INSERT INTO t SELECT pause_at(i, 100) $more_columns FROM generate_series(1, 200) i");
	await($loader, 'advisory');
	return;
}

# Lets the load go on, ends its transaction, and returns its messages.
sub end_load
{
	my ($ending) = @_;

	$watcher->query('SELECT pg_advisory_unlock(1)');
	my $messages = ($loader->result)[1];
	$loader->query($ending);
	return $messages;
}

sub has_rows
{
	my ($count, $name) = @_;

	is($watcher->query('SELECT count(*), count(DISTINCT k), (SELECT count(*) FROM mvpbt_check(\'t_pkey\')) FROM t'),
		"$count|$count|0", $name);
	index_matches_table($watcher, 't_pkey', 'SELECT k FROM t WHERE k IS NOT NULL ORDER BY k', "$name: index");
	return;
}

sub generic_records_of
{
	my ($sql) = @_;
	my $start = $loader->query('SELECT pg_current_wal_insert_lsn()');

	$loader->query($sql);
	my $end = $loader->query('SELECT pg_current_wal_insert_lsn()');
	$loader->query(q{SELECT pg_logical_emit_message(true, 'flush', '')});
	my ($dump) = run_command([ 'pg_waldump', '-p', $node->data_dir . '/pg_wal', '-s', $start, '-e', $end ]);
	return scalar(() = $dump =~ /^rmgr: Generic/mg);
}

sub shares_records
{
	my ($sql, $name) = @_;
	my $records = generic_records_of($sql);

	return ok($records > 0 && $records < 100, "$name: $records records");
}

sub load
{
	my ($from, $to) = @_;
	return "INSERT INTO t SELECT generate_series($from, $to)";
}

new_table();
shares_records(load(10_001, 15_000), 'INSERT shares WAL records');
shares_records(load(1, 5000), 'below other keys too');
append_to_file($node->basedir . '/keys', join "\n", 20_001 .. 25_000);
shares_records("COPY t (k) FROM '" . $node->basedir . "/keys'", 'and so does COPY');
has_rows(15_000, 'after three loads');
like(($loader->attempt(load(9000, 10_001)))[1], qr/\(10001\) already exists/, 'a key in PN ends the gap');
$watcher->query("SELECT mvpbt_evict('t_pkey')");
like(($loader->attempt(load(19_000, 20_001)))[1], qr/\(20001\) already exists/, 'so does one in a partition');
for my $again (30_001, 30_016, 30_050, 30_100)
{
	like(
		($loader->attempt(load(30_001, 30_100) . " UNION ALL SELECT $again"))[1],
		qr/\($again\) already exists/,
		"a statement finds its own key $again");
	$watcher->query("SELECT mvpbt_evict('t_pkey')");
}

$loader->query('BEGIN; SAVEPOINT s');
$loader->attempt('INSERT INTO t SELECT i, 1 / (40100 - i) FROM generate_series(40001, 40200) i');
$loader->query('ROLLBACK TO s');
$rival->query('INSERT INTO t VALUES (40050)');
$loader->query('COMMIT');
has_rows(15_001, 'a savepoint gives its keys back');

new_table('k text PRIMARY KEY WITH (mvpbt), v int UNIQUE WITH (mvpbt)');
shares_records('INSERT INTO t SELECT i, i FROM generate_series(1001, 3000) i', 'two keys, one of them text');
has_rows(2000, 'with a key of text');

for my $key ('PRIMARY KEY WITH (mvpbt)', 'PRIMARY KEY WITH (mvpbt) DEFERRABLE INITIALLY DEFERRED')
{
	for my $ending (qw(COMMIT ROLLBACK))
	{
		new_table("k int $key");
		start_load();
		$rival->start(load(50, 99));
		await($rival, 'transactionid');
		is(end_load($ending), '', "$key: a load goes on beside a rival that waits");
		like(($rival->result)[1], $ending eq 'COMMIT' ? qr/duplicate key/ : qr/^$/, "which heeds its $ending");
		has_rows($ending eq 'COMMIT' ? 200 : 50, "after that $ending");
	}
}

new_table();
start_load();
$rival->query('INSERT INTO t VALUES (150)');
like(end_load('ROLLBACK'), qr/\(150\) already exists/, 'a rival takes a key in the gap without a wait');
has_rows(1, 'and keeps it');

new_table();
start_load();
$rival->start('INSERT INTO t SELECT generate_series(200, 1, -1)');
await($rival, 'transactionid');
like(end_load('COMMIT') . ($rival->result)[1], qr/deadlock/, 'opposite orders deadlock, as in a B-tree');
has_rows(200, 'and one of the two wins');

# If the upsert missed the row at first, the other key would raise.
new_table('k int UNIQUE WITH (mvpbt), v int PRIMARY KEY WITH (mvpbt), n int');
start_load(', i');
$rival->start('INSERT INTO t VALUES (50, 50) ON CONFLICT (k) DO UPDATE SET n = 1 RETURNING n');
await($rival, 'transactionid');
end_load('COMMIT');
is_deeply([ $rival->result ], [ 1, '' ], 'an upsert finds a row that waits in the gap');

# The rival has found its key free, and has yet to append it.
new_table();
my $hold = hold_stop_point($node, 'unique_checked');
$rival->query("SET mvpbt.stop_points = 'unique_checked:wait'");
$rival->start('INSERT INTO t VALUES (150)');
await($rival, 'advisory');
$loader->start(load(1, 200));
await($loader, 'MvpbtBuffer');
$hold->quit;
$rival->result;
$rival->query('RESET mvpbt.stop_points');
like(($loader->result)[1], qr/\(150\) already exists/, 'no gap is claimed behind the back of a rival');

for my $point (qw(gap_announced gap_claimed))
{
	new_table();
	$hold = hold_stop_point($node, $point);
	$loader->query("SET mvpbt.stop_points = '$point:wait'");
	$loader->start(load(1, 200));
	await($loader, 'advisory');
	$rival->query('INSERT INTO t VALUES (150)');
	$hold->quit;
	like(($loader->result)[1], qr/\(150\) already exists/, "a rival comes at $point");
}
$loader->query('RESET mvpbt.stop_points');

new_table();
start_load();
$rival->query("SET mvpbt.stop_points = 'append_logged:error'");
like(($rival->attempt('INSERT INTO t VALUES (50)'))[1], qr/append_logged/, "a rival fails amid the owner's records");
$rival->query('RESET mvpbt.stop_points');
$watcher->query("SELECT mvpbt_evict('t_pkey')");
end_load('COMMIT');
has_rows(200, 'and loses none of them');

new_table();
$watcher->query(<<'SQL');
CREATE FUNCTION meddle() RETURNS trigger LANGUAGE plpgsql SET enable_seqscan = off AS $$
BEGIN
	IF NEW.k = 100 THEN
		NEW.v := (SELECT count(*) FROM t WHERE k > 0);
	ELSIF NEW.k = 300 THEN
		BEGIN
			INSERT INTO t VALUES (299);
		EXCEPTION WHEN unique_violation THEN
			NEW.v := -1;
		END;
	ELSIF NEW.k = 500 THEN
		DELETE FROM t WHERE ctid = (SELECT max(ctid) FROM t);
	END IF;
	RETURN NEW;
END $$;
CREATE TRIGGER meddle BEFORE INSERT ON t FOR EACH ROW EXECUTE FUNCTION meddle();
SQL
$loader->query(load(1, 600));
is($watcher->query('SELECT v FROM t WHERE v IS NOT NULL ORDER BY k'), "99\n-1", 'a trigger finds the rows so far');
has_rows(599, 'and can delete them');

new_table();
start_load();
$watcher->query('SELECT pg_terminate_backend(' . $loader->pid . ', 60000), pg_advisory_unlock(1)');
$loader->result;
$loader->quit;
$loader = Mvpbt::Session->new($node);
shares_records(load(1001, 3000), "a claim ends with its owner's process");

# A rival puts half a load in the log, and commits.
$watcher->query('TRUNCATE t');
start_load();
$rival->query(load(1001, 3000));
$node->stop('immediate');
$_->quit for $loader, $rival, $watcher;
$node->start;
$watcher = Mvpbt::Session->new($node);
has_rows(2000, 'after a crash');
$watcher->query(load(1, 200));
has_rows(2200, 'the keys of a crashed load are free');
$watcher->quit;

done_testing();
