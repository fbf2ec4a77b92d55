# mvpbt_advice names the tables that would gain, the indexes that fall short and the
# holder of the oldest snapshot. It waits for no lock, and shows a role no secrets.
use strict;
use warnings;
use Mvpbt::Test qw(:all);
use Test::More;

my $node = start_node('main', init => { allows_streaming => 1 }, conf => "autovacuum = off\nmvpbt.max_workers = 0");

sub run_sql
{
	my ($sql) = @_;
	return $node->safe_psql('postgres', "$sql; SELECT pg_stat_force_next_flush() \\gset\n");
}

sub advice
{
	my ($kind, $columns) = @_;
	return run_sql("SELECT $columns FROM mvpbt_advice WHERE kind = '$kind' ORDER BY name COLLATE \"C\"");
}

sub holder_becomes
{
	my ($expected, $name) = @_;
	return ok(
		$node->poll_query_until(
			'postgres', q{SELECT string_agg(kind || ' ' || name, ', ') FROM mvpbt_advice WHERE statement IS NULL},
			$expected),
		$name);
}

# Runs the statements for that kind, as psql's \gexec does for a user.
sub follow
{
	my ($kind) = @_;
	return run_sql("SELECT DISTINCT statement FROM mvpbt_advice WHERE kind = '$kind' \\gexec\n");
}

is(run_sql('TABLE mvpbt_advice'), q{}, 'an empty database needs no advice');

run_sql(<<'SQL');
CREATE ROLE visitor LOGIN;
CREATE SCHEMA "it's ""odd""";
CREATE TABLE "it's ""odd""".queue (id int PRIMARY KEY) PARTITION BY RANGE (id);
CREATE TABLE lane PARTITION OF "it's ""odd""".queue DEFAULT;
CREATE TABLE quiet (id int PRIMARY KEY);
CREATE TABLE unread (id int PRIMARY KEY);
CREATE TABLE ascending (id text PRIMARY KEY);
CREATE TABLE scattered (id text PRIMARY KEY);
CREATE TABLE sales (id int, total int, filler char(1900) DEFAULT '', PRIMARY KEY (id) INCLUDE (total));
ALTER TABLE sales ALTER filler SET STORAGE PLAIN;
INSERT INTO lane SELECT generate_series(1, 12000);
INSERT INTO quiet TABLE lane;
INSERT INTO unread TABLE lane;
INSERT INTO ascending SELECT to_char(id, '00000') || string_agg(md5(id || '.' || i), '') FROM lane, generate_series(1, 24) i GROUP BY id ORDER BY id;
INSERT INTO scattered SELECT reverse(id) FROM ascending;
INSERT INTO sales SELECT id, 0 FROM lane WHERE id <= 5000;
UPDATE sales SET total = 1;
UPDATE sales SET total = 2;
DELETE FROM lane;
DELETE FROM unread;
SELECT FROM lane WHERE id = 1; SELECT FROM quiet WHERE id = 1; SELECT FROM sales WHERE id = 1
SQL
run_sql('ANALYZE ascending, scattered, sales');
is(advice('table', 'name, statement'), <<'ROWS' =~ s/\n\z//r, 'the tables that would gain, and no others');
public.lane|CALL public.mvpbt_adopt('"it''s ""odd""".queue');
public.sales|CALL public.mvpbt_adopt('public.sales');
public.scattered|CALL public.mvpbt_adopt('public.scattered');
ROWS
my @reasons = split /\n/, advice('table', 'reason');
like($reasons[0], qr/12000 dead row versions .* 12000 updates and deletes/, 'a queue');
like($reasons[1], qr/Index-only scans of sales_pkey visit the table/, 'a covering index on changing rows');
like($reasons[2], qr/scatter over the \d+ pages of scattered_pkey/, 'random keys');
is(run_sql(q{SET ROLE visitor; SELECT count(*) FROM mvpbt_advice WHERE name = 'public.scattered'}),
	0, 'the order of keys is not shown to a role that may not read them');

run_sql(<<'SQL');
CREATE INDEX "On heap" ON quiet USING mvpbt (id);
CREATE TABLE aware (id int) USING mvpbt_heap;
CREATE INDEX fine ON aware USING mvpbt (id);
CREATE INDEX switched_off ON aware USING mvpbt (id) WITH (version_aware = f, fillfactor = 50)
SQL
is(advice('index', 'name, reason, statement'), <<'ROWS' =~ s/\n\z//r, 'plain PBTs, each with its cause');
public."On heap"|It is a plain PBT, because its table uses heap.|CALL public.mvpbt_adopt('public.quiet');
public.switched_off|It is a plain PBT, because version_aware is off.|ALTER INDEX public.switched_off RESET (version_aware);
ROWS

my $locker = Mvpbt::Session->new($node);
$locker->query('BEGIN; LOCK lane, sales, scattered, quiet, aware; REINDEX INDEX fine');
is(run_sql(q{SET lock_timeout = 1; SELECT count(a::text) FROM mvpbt_advice a WHERE statement IS NOT NULL}),
	5, 'locked tables and indexes hold nothing up');
$locker->quit;

follow('table');
is(advice('table', 'name'), q{}, 'a table that has been adopted is not named again');
follow('index');
is(advice('index', 'statement'), 'REINDEX INDEX CONCURRENTLY public.switched_off;', 'the next step for an index');
follow('index');
is(run_sql('SELECT DISTINCT mode FROM mvpbt_stat_indexes'), 'mvpbt', 'after which all are version-aware');

# Each holder is older than the next, and is named until it lets go.
my $reader = Mvpbt::Session->new($node);
my $writer = Mvpbt::Session->new($node, 'template1');
my $elsewhere = Mvpbt::Session->new($node, 'template1');
my $snapshot = 'BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1';
$elsewhere->query($snapshot);
run_sql('SELECT txid_current()');
$reader->query($snapshot);
run_sql('SELECT txid_current()');
$writer->query('BEGIN; SELECT txid_current()');
run_sql(q{BEGIN; INSERT INTO aware VALUES (1); PREPARE TRANSACTION 'forgotten'});
holder_becomes('session ' . $reader->pid, 'a reader, but not one in another database');
like(advice('session', 'reason'), qr/3 transactions old .*idle in transaction, since/, 'with its age and state');
unlike(run_sql(q{SET ROLE visitor; SELECT reason FROM mvpbt_advice WHERE kind = 'session'}) || 'since',
	qr/idle|since/, 'which another role does not see');
run_sql('REVOKE SELECT ON pg_stat_activity FROM PUBLIC');
like(($node->psql('postgres', 'SET ROLE visitor; TABLE mvpbt_advice'))[2],
	qr/permission denied for view pg_stat_activity/, 'the view lends no privilege');
$reader->query("COMMIT; $snapshot");
holder_becomes('session ' . $writer->pid, 'a writer in any database, and not the snapshots that it holds back');
$_->quit for $reader, $writer, $elsewhere;
holder_becomes('prepared transaction forgotten', 'a prepared transaction');
run_sql(q{COMMIT PREPARED 'forgotten'; DROP TABLE ascending, scattered, sales});

$node->backup('base');
my $standby = PostgreSQL::Test::Cluster->new('replica');
$standby->init_from_backup($node, 'base', has_streaming => 1);
$standby->append_conf('postgresql.conf', "hot_standby_feedback = on\nwal_receiver_status_interval = 1");
$standby->start;
holder_becomes('standby replica', 'the feedback of a standby');
is($standby->psql('postgres', 'TABLE mvpbt_advice'), 0, 'where the view can be read too');
run_sql(q{SELECT pg_create_physical_replication_slot('kept')});
$standby->append_conf('postgresql.conf', 'primary_slot_name = kept');
$standby->restart;
holder_becomes('replication slot kept', 'a slot');
$standby->stop;

done_testing;
