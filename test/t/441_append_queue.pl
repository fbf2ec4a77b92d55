# Writers that wait for an index's append lock share a WAL record, and do not
# depend on the one that takes their records along.
use strict;
use warnings;

use Mvpbt::Test qw(:all);
use PostgreSQL::Test::Utils;
use Test::More;

my $node = start_node('queue', conf => "autovacuum = off\nwal_level = replica\nmvpbt.max_workers = 0");
my ($first, @writers) = map { Mvpbt::Session->new($node) } 0 .. 4;
my $key = 0;

$first->query(<<'SQL');
CREATE TABLE t (k int, note text) USING mvpbt_heap;
CREATE INDEX t_k ON t USING mvpbt (k) INCLUDE (note);
INSERT INTO t VALUES (0);
SQL

# Each writer inserts a row while another holds the append lock. Returns the
# number of WAL records that they need, and their messages.
sub insert_in_queue
{
	my (@notes) = @_;
	my $hold = hold_stop_point($node, 'append_locked');
	my $start = $first->query('SELECT pg_current_wal_insert_lsn()');

	$first->query("SET mvpbt.stop_points = 'append_locked:wait'");
	$first->start('INSERT INTO t VALUES (' . ++$key . ')');
	wait_at_stop_point($node, 'append_locked');
	$writers[$_]->start('INSERT INTO t VALUES (' . ++$key . ", $notes[$_])") for keys @writers;
	$node->poll_query_until('postgres', "SELECT count(*) = 4 FROM pg_stat_activity WHERE wait_event = 'MvpbtBuffer'")
	  or BAIL_OUT('the writers do not wait');
	$hold->quit;
	my $messages = join '', map { ($_->result)[1] } $first, @writers;
	my $end = $first->query('SELECT pg_current_wal_insert_lsn()');
	$first->query(q{SELECT pg_logical_emit_message(true, 'flush', '')});
	my ($dump) = run_command([ 'pg_waldump', '-p', $node->data_dir . '/pg_wal', '-s', $start, '-e', $end ]);
	return (scalar(() = $dump =~ /^rmgr: Generic/mg) - 1, $messages);
}

sub has_rows
{
	my ($count, $when) = @_;

	is($node->safe_psql('postgres', "SELECT count(*), (SELECT count(*) FROM mvpbt_check('t_k')) FROM t"),
		"$count|0", "$count rows, $when");
	index_matches_table($node, 't_k', 'SELECT k, note FROM t WHERE k >= 0', "the index has them $when");
	return;
}

my $wide = "(SELECT string_agg(md5(i::text), '') FROM generate_series(1, 10) i)";

is_deeply([ insert_in_queue(('NULL') x 4) ], [ 1, '' ], 'four writers share a record');
is((insert_in_queue($wide, 'NULL', $wide, 'NULL'))[1], '', 'rows that are too wide for the queue go beside others');
has_rows(11, 'after the queue');

# Whichever gets the lock first takes all the records, and loses them.
$_->query("SET mvpbt.stop_points = 'append_grouped:error'") for @writers;
is(scalar(() = (insert_in_queue(('NULL') x 4))[1] =~ /append_grouped/g), 1, 'a failure takes no other writer with it');
has_rows(15, 'after that failure');
$_->query('RESET mvpbt.stop_points') for @writers;
is_deeply([ insert_in_queue(('NULL') x 4) ], [ 1, '' ], 'the queue works again');

$_->quit for $first, @writers;
$node->stop('immediate');
$node->start;
has_rows(20, 'after a crash');

done_testing();
