# Inspection finds no fault while partitions come and go, on a standby too.
use strict;
use warnings;
use Test::More;
use Mvpbt::Test qw(:all);

my $primary = start_node(
	'primary',
	buffer_size => '4MB',
	init => { allows_streaming => 1 });
$primary->safe_psql('postgres', <<'SQL');
CREATE TABLE t (id int, k int) USING mvpbt_heap;
INSERT INTO t SELECT i, i FROM generate_series(1, 20000) i;
CREATE INDEX t_k ON t USING mvpbt (k) INCLUDE (id);
CREATE PROCEDURE churn() LANGUAGE plpgsql AS $$
BEGIN
  FOR round IN 1..100 LOOP
    UPDATE t SET k = k + 1 WHERE id % 40 = round % 40;
    COMMIT;
    PERFORM mvpbt_evict('t_k');
    IF round % 2 = 0 THEN PERFORM mvpbt_merge('t_k'); END IF;
    COMMIT;
  END LOOP;
END $$;
SQL
$primary->backup('base');
my $standby = PostgreSQL::Test::Cluster->new('standby');
$standby->init_from_backup($primary, 'base', has_streaming => 1);
$standby->append_conf('postgresql.conf', 'max_standby_streaming_delay = -1');
$standby->start;

my $inspect = <<'SQL';
SELECT mvpbt_check('t_k');
SELECT count(*) FROM mvpbt_partitions('t_k') WHERE kind = 'active';
SELECT count(*) >= 20000 FROM mvpbt_records('t_k');
SQL
my $writer = Mvpbt::Session->new($primary);
$writer->start('CALL churn()');
for my $round (1 .. 8)
{
	is($_->safe_psql('postgres', $inspect), "1\nt", $_->name . " round $round")
	  for $primary, $standby;
}
is(($writer->result)[1], q{}, 'the writer met no error');

# The stuck job holds the eviction lock.
my $hold = hold_stop_point($primary, 'evict_sealed');
$writer->query(
	q{DELETE FROM t WHERE id = 1; ALTER INDEX t_k SET (automerge = off)});
$writer->query(q{INSERT INTO t VALUES (1, 1)});
$writer->query(q{SET mvpbt.stop_points = 'evict_sealed:wait'});
$writer->start(q{SELECT mvpbt_evict('t_k')});
wait_at_stop_point($primary, 'evict_sealed');
is($primary->safe_psql('postgres', $inspect),
	"1\nt", 'inspection does not wait for an eviction');
$hold->quit;
$writer->result;
$writer->quit;

done_testing();
