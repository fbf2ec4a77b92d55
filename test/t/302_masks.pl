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

sub start_blocked
{
	my ($sql) = @_;

	$holder->query('BEGIN; LOCK t');
	$worker->start($sql);
	$node->poll_query_until('postgres', 'SELECT cardinality(pg_blocking_pids(' . $worker->pid . ')) > 0')
	  or BAIL_OUT("not blocked: $sql");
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

# A change to a masked row is not lost on the backend that masked it.
start_blocked('ALTER TABLE kid ADD FOREIGN KEY (id) REFERENCES t');
$node->safe_psql('postgres', 'ALTER OPERATOR CLASS public.int2_ops USING mvpbt RENAME TO short_ops');
$holder->query('COMMIT');
is(($worker->result)[1], '', 'a class is renamed amid a statement');
like($worker->query(q{SELECT pg_describe_object(tableoid, oid, 0) FROM pg_opclass WHERE opcname = 'short_ops'}),
	qr/short_ops for access method mvpbt/, 'which then sees the new name');
$_->quit for $holder, $worker;

done_testing();
