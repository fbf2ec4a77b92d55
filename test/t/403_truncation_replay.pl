# Recovery and pg_rewind meet a file that was cut down, and whose growth is not
# in the WAL.
use strict;
use warnings;

use Mvpbt::Test qw(:all);
use PostgreSQL::Test::Cluster;
use PostgreSQL::Test::Utils;
use Test::More;

my $primary = start_node(
	'primary',
	init => { allows_streaming => 1 },
	conf => "autovacuum = off\nmvpbt.max_workers = 0\nwal_keep_size = 1GB");

sub sql
{
	my ($sql) = @_;
	return $primary->safe_psql('postgres', $sql);
}

sub insert
{
	my ($table, $rows) = @_;
	return sql("INSERT INTO $table SELECT k, repeat(md5(k::text), 8) FROM generate_series(1, $rows) k");
}

sub create
{
	my ($table, $method) = @_;

	sql("CREATE TABLE $table (k int, note text) USING $method");
	insert($table, 3000);
	return sql("CREATE INDEX ${table}_k ON $table USING mvpbt (k) INCLUDE (note) WITH (automerge = off)");
}

sub emptying
{
	my ($table) = @_;
	return "DELETE FROM $table; SELECT mvpbt_evict('${table}_k'); SELECT mvpbt_merge('${table}_k'); VACUUM $table";
}

sub is_sound
{
	my ($node, $table, $name) = @_;

	return subtest $name => sub {
		index_matches_table($node, "${table}_k", "SELECT k, left(note, 8) FROM $table WHERE k > 0");
		is($node->safe_psql('postgres', "SELECT mvpbt_check('${table}_k')"), '', 'sound');
	};
}

create('short', 'heap');
create('rewound', 'mvpbt_heap');
$primary->backup('base');
my $standby = PostgreSQL::Test::Cluster->new('standby');
$standby->init_from_backup($primary, 'base', has_streaming => 1);
$standby->start;

# The file is cut behind a log's extent, whose end the standby has never had.
insert('short', 840);
$primary->psql('postgres', "SET mvpbt.stop_points = 'extent_allocated:error'; SELECT mvpbt_merge('short_k')");
my $size = "SELECT pg_relation_size('short_k')";
my $before = sql($size);
sql('VACUUM short');
cmp_ok(sql($size), '<', $before, 'the file is cut');
insert('short', 1);
$primary->wait_for_catchup($standby);
cmp_ok($standby->safe_psql('postgres', $size), '<', sql($size), 'to more than the standby has');
$standby->restart;
insert('short', 100);
$primary->wait_for_catchup($standby);
is_sound($standby, 'short', 'a restarted standby finds the pages that come next');

# The old primary cuts off blocks that the new one needs, and takes them again.
$standby->promote;
sql(emptying('rewound'));
insert('rewound', 840);
$primary->stop;
my $settings = slurp_file($primary->data_dir . '/postgresql.conf');
command_ok(
	[ 'pg_rewind', '--no-sync', '--target-pgdata' => $primary->data_dir, '--source-server' => $standby->connstr('postgres') ],
	'pg_rewind succeeds');
$primary->append_conf('postgresql.conf', $settings);
$primary->enable_streaming($standby);
$primary->start;
$standby->wait_for_catchup($primary);
is_sound($primary, 'rewound', 'a rewound server has all the pages');
$standby->stop;
$primary->promote;

# Without page images, replay misses a page until it meets the truncation.
$primary->append_conf('postgresql.conf', "full_page_writes = off\nwal_writer_delay = 10s");
$primary->restart;
create('crashed', 'mvpbt_heap');
insert('crashed', 1);
sql('CHECKPOINT');
my $hold = hold_stop_point($primary, 'file_truncated');
my $cutter = Mvpbt::Session->new($primary);
$cutter->query("SET mvpbt.stop_points = 'file_truncated:wait'");
$cutter->start(emptying('crashed'));
wait_at_stop_point($primary, 'file_truncated');

# A stop point's own crash would flush the WAL first. Only a standby checks for missing pages.
$primary->stop('immediate');
$primary->set_standby_mode;
ok($primary->start(fail_ok => 1), 'recovery succeeds right after a truncation');
$primary->promote;
insert('crashed', 100);
is_sound($primary, 'crashed', 'with a sound index');

done_testing();
