# From 16 on a standby can decode its WAL. mvpbt's conflict records are meant for
# queries, and must not cost it a slot.
use strict;
use warnings;

use Mvpbt::Test qw(:all);
use PostgreSQL::Test::Cluster;
use PostgreSQL::Test::Utils;
use Test::More;

my ($version) = run_command([qw(pg_config --version)]);
plan skip_all => 'needs PostgreSQL 16' if $version =~ /^PostgreSQL 15\b/;

my $primary = start_node('primary', init => { allows_streaming => 'logical' }, conf => 'autovacuum = off');
$primary->safe_psql('postgres', <<'SQL');
CREATE TABLE t (id int PRIMARY KEY WITH (mvpbt), v int) USING mvpbt_heap;
INSERT INTO t SELECT i, i FROM generate_series(1, 100) i;
CREATE PUBLICATION p FOR TABLE t;
CREATE EXTENSION pg_walinspect;
SQL
$primary->backup('base');
my $standby = PostgreSQL::Test::Cluster->new('standby');
$standby->init_from_backup($primary, 'base', has_streaming => 1);
$standby->start;

my $slot = Mvpbt::Session->new($standby);
$slot->start(q{SELECT slot_name FROM pg_create_logical_replication_slot('s', 'pgoutput')});
$standby->poll_query_until('postgres', 'SELECT restart_lsn IS NOT NULL FROM pg_replication_slots')
  or BAIL_OUT('no slot');
$primary->safe_psql('postgres', 'SELECT pg_log_standby_snapshot()');
$slot->result;
$slot->quit;

my $start = $primary->lsn('insert');
$primary->safe_psql('postgres', <<'SQL');
UPDATE t SET id = -id WHERE id <= 3;
DELETE FROM t WHERE id > 98;
VACUUM t;
SELECT mvpbt_evict('t_pkey');
SELECT mvpbt_merge('t_pkey');
INSERT INTO t VALUES (0, 0);
SQL
cmp_ok(
	$primary->safe_psql(
		'postgres', qq{SELECT count(*) FROM pg_get_wal_records_info('$start', pg_current_wal_flush_lsn())
		WHERE record_type = 'REUSE_PAGE'}),
	'>', 0,
	'the index has logged a conflict');
$primary->wait_for_catchup($standby);

is( $standby->safe_psql(
		'postgres', q{SELECT string_agg(chr(get_byte(data, 0)), '')
		FROM pg_logical_slot_get_binary_changes('s', NULL, NULL, 'proto_version', '1', 'publication_names', 'p')}
	) =~ tr/R//dr,
	'BUUUCBDDCBIC',
	'the slot still gives every change');
index_matches_table($standby, 't_pkey', 'SELECT id FROM t ORDER BY id');

done_testing();
