# The masks that DDL puts on a backend's caches outlast the loss of those
# caches, are seen by no other backend, and end with the statement.
use strict;
use warnings;

use Mvpbt::Test qw(:all);
use Test::More;

my $node = start_node('masks', conf => 'autovacuum = off');
$node->safe_psql('postgres', <<'SQL');
SET default_table_access_method = mvpbt_heap;
CREATE TABLE t (id int PRIMARY KEY WITH (mvpbt));
INSERT INTO t VALUES (1);
CREATE TABLE p (lane int, id int, PRIMARY KEY (lane, id) WITH (mvpbt)) PARTITION BY LIST (lane);
CREATE TABLE p1 PARTITION OF p DEFAULT;
CREATE TABLE kid (id int);
CREATE MATERIALIZED VIEW m AS TABLE t;
CREATE UNIQUE INDEX m_id ON m USING mvpbt (id);
INSERT INTO t VALUES (2);
SQL

my $definition = q{SELECT pg_get_indexdef('m_id'::regclass)};
my $truth = 'CREATE UNIQUE INDEX m_id ON public.m USING mvpbt (id)';
# More messages than the server's queue holds make a backend drop every cache.
my $flood = 'BEGIN; CREATE TABLE wide (' . join(', ', map { "c$_ int" } 1 .. 1500) . '); DROP TABLE wide; COMMIT;';
my $holder = Mvpbt::Session->new($node);
my $worker = Mvpbt::Session->new($node);

sub wait_until_blocked
{
	my ($session) = @_;

	$node->poll_query_until('postgres', 'SELECT cardinality(pg_blocking_pids(' . $session->pid . ')) > 0')
	  or BAIL_OUT('not blocked');
	return;
}

sub start_blocked
{
	my ($sql) = @_;

	$holder->query('BEGIN; LOCK t');
	$worker->start($sql);
	wait_until_blocked($worker);
	return;
}

for my $sql (
	'ALTER TABLE kid ADD FOREIGN KEY (id) REFERENCES t',
	'ALTER TABLE t ADD UNIQUE (id) WITH (mvpbt)',
	'ALTER TABLE p ALTER id TYPE bigint, ADD FOREIGN KEY (id) REFERENCES t',
	'REFRESH MATERIALIZED VIEW CONCURRENTLY m')
{
	start_blocked($sql);
	is($node->safe_psql('postgres', $definition), $truth, "others see no mask: $sql");
	$node->safe_psql('postgres', "SELECT pg_cancel_backend(" . $worker->pid . ')');
	like(($worker->result)[1], qr/canceling statement/, 'it is cancelled');
	$holder->query('COMMIT');
	is($worker->query($definition), $truth, 'and leaves none');

	start_blocked($sql);
	$node->safe_psql('postgres', $flood x 2);
	$holder->query('COMMIT');
	is(($worker->result)[1], '', 'it outlasts the loss of every cache');
	is($worker->query($definition), $truth, 'and leaves none');
}
index_matches_table($worker, 'm_id', 'SELECT id FROM m ORDER BY id');

# nextval waits under another resource owner than the statement's.
$worker->query(<<'SQL');
CREATE SEQUENCE numbers;
CREATE MATERIALIZED VIEW numbered AS SELECT nextval('numbers') n;
CREATE UNIQUE INDEX ON numbered USING mvpbt (n);
SET lock_timeout = 1;
SQL
$holder->query('BEGIN; ALTER SEQUENCE numbers RESTART');
like(
	($worker->attempt('REFRESH MATERIALIZED VIEW CONCURRENTLY numbered'))[1],
	qr/lock timeout/,
	'an error under another resource owner is reported as it is');
$holder->query('COMMIT');
$worker->query('RESET lock_timeout');
index_matches_table($worker, 'numbered_n_idx', 'SELECT n FROM numbered ORDER BY n');

# The assignment is evaluated without planner or executor.
$worker->query(<<'SQL');
CREATE TABLE seen (definition text);
CREATE FUNCTION look() RETURNS event_trigger LANGUAGE plpgsql AS $$
DECLARE
	definition text := pg_get_indexdef('public.m_id'::regclass);
BEGIN
	INSERT INTO public.seen VALUES (definition);
	IF tg_tag = 'CREATE INDEX' THEN RAISE 'refused'; END IF;
END $$;
CREATE EVENT TRIGGER look_first ON ddl_command_start EXECUTE FUNCTION look();
CREATE EVENT TRIGGER look_last ON ddl_command_end EXECUTE FUNCTION look();
SQL
like(($worker->attempt('CREATE UNIQUE INDEX ON p USING mvpbt (id, lane)'))[1], qr/refused/, 'an event trigger fails');
$worker->query(<<'SQL');
CREATE TABLE p2 PARTITION OF p FOR VALUES IN (2) PARTITION BY LIST (id);
ALTER TABLE kid ADD FOREIGN KEY (id) REFERENCES t;
REFRESH MATERIALIZED VIEW CONCURRENTLY m;
DROP EVENT TRIGGER look_first, look_last;
SQL
is($worker->query('SELECT DISTINCT definition FROM seen'), $truth, 'event triggers see no mask');

# An upsert waits for a partition's index while a concurrent build adds another.
my $builder = Mvpbt::Session->new($node);
$holder->query('BEGIN; ALTER INDEX p1_pkey SET TABLESPACE pg_default');
for ([ $worker, 'INSERT INTO p VALUES (1, 1) ON CONFLICT DO NOTHING' ],
	[ $builder, 'CREATE UNIQUE INDEX CONCURRENTLY ON p1 USING mvpbt (id)' ])
{
	my ($session, $sql) = @$_;

	$session->start($sql);
	wait_until_blocked($session);
}
$holder->query('COMMIT');
is(($worker->result)[1], '', 'an upsert masks an index that is new to it');
is(($builder->result)[1], '', 'which is then built');
$builder->quit;

# A change to a masked row is not lost on the backend that masked it.
start_blocked('ALTER TABLE kid ADD FOREIGN KEY (id) REFERENCES t');
$node->safe_psql('postgres', 'ALTER OPERATOR CLASS public.int2_ops USING mvpbt RENAME TO short_ops');
$holder->query('COMMIT');
is(($worker->result)[1], '', 'a class is renamed amid a statement');
like($worker->query(q{SELECT pg_describe_object(tableoid, oid, 0) FROM pg_opclass WHERE opcname = 'short_ops'}),
	qr/short_ops for access method mvpbt/, 'which then sees the new name');
$_->quit for $holder, $worker;

done_testing();
