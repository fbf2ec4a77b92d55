# Physical copies taken under load: a base backup, point-in-time recovery,
# recovery without the library, and pg_rewind.
use strict;
use warnings;

use Mvpbt::Load;
use Mvpbt::Test qw(:all);
use PostgreSQL::Test::Cluster;
use PostgreSQL::Test::Utils;
use Test::More;

my $origin = start_node(
	'origin',
	buffer_size => '4MB',
	init => { allows_streaming => 1, has_archiving => 1, extra => ['--data-checksums'] },
	conf => "shared_buffers = 32MB\nwal_keep_size = 1GB");
my $load = Mvpbt::Load->install($origin);

sub from_backup
{
	my ($name, $conf, @options) = @_;
	my $node = PostgreSQL::Test::Cluster->new($name);

	$node->init_from_backup($origin, 'base', @options);
	$node->append_conf('postgresql.conf', "archive_mode = off\n$conf");
	$node->start;
	return $node;
}

sub run_load
{
	my ($runner, $name) = @_;

	$runner->start(qw(writer maintainer));
	$runner->run_until(committed => 150);
	return $runner->stop($name);
}

$load->start(qw(writer maintainer));
$load->run_until(committed => 150);
$origin->backup('base');
$load->run_until(committed => 150);
$load->stop('the load ran during the backup');

my $restored = from_backup('restored', '');
Mvpbt::Load->attach($restored)->verify('a base backup is sound');
$restored->stop;

my $digest = "SELECT md5(string_agg(items::text, '' ORDER BY id)) FROM items";
my $at_target = $origin->safe_psql('postgres', $digest);
$origin->safe_psql('postgres', <<'SQL');
SELECT pg_create_restore_point('target');
DELETE FROM items WHERE id % 2 = 0;
SELECT mvpbt_evict(index::regclass), mvpbt_merge(index::regclass) FROM probes;
SQL
my $segment = $origin->safe_psql('postgres', 'SELECT pg_walfile_name(pg_switch_wal())');
$origin->poll_query_until('postgres', "SELECT last_archived_wal >= '$segment' FROM pg_stat_archiver")
  or BAIL_OUT('WAL is not archived');

my $recovered = from_backup('recovered', <<'CONF', has_restoring => 1, standby => 0);
shared_preload_libraries = ''
recovery_target_name = target
recovery_target_action = promote
CONF
ok($recovered->poll_query_until('postgres', 'SELECT NOT pg_is_in_recovery()'),
	'recovery finishes without the library');
$recovered->append_conf('postgresql.conf', "shared_preload_libraries = 'mvpbt'");
$recovered->restart;
is($recovered->safe_psql('postgres', $digest), $at_target, 'it stopped at the target');
$load->verify('the indexes are as at the target', $recovered);
$recovered->stop;

my $successor = from_backup('successor', '', has_streaming => 1);
$origin->wait_for_catchup($successor);
$successor->promote;
run_load($load, 'the old primary diverges');
my $successor_load = Mvpbt::Load->attach($successor);
run_load($successor_load, 'and so does the new one');
$origin->stop;
command_ok([ 'pg_checksums', '--check', '-D', $origin->data_dir ], 'every page has its checksum');
command_ok(
	[
		'pg_rewind', '--no-sync', '--target-pgdata', $origin->data_dir,
		'--source-server', $successor->connstr('postgres')
	],
	'pg_rewind runs');
$origin->append_conf('postgresql.conf', 'port = ' . $origin->port);
$origin->enable_streaming($successor);
$origin->start;
$successor->wait_for_catchup($origin);
$successor_load->verify('the rewound server has the commits of the new primary', $origin);

done_testing();
