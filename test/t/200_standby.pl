# A hot standby with a smaller buffer answers from the indexes while the primary
# evicts, merges and reuses extents, and goes on after promotion.
use strict;
use warnings;

use Mvpbt::Load;
use Mvpbt::Test qw(:all);
use PostgreSQL::Test::Cluster;
use PostgreSQL::Test::Utils;
use Test::More;

my $primary = start_node(
	'primary',
	buffer_size => '4MB',
	init => { allows_streaming => 1, extra => ['--data-checksums'] },
	conf => "shared_buffers = 32MB\nwal_keep_size = 1GB");
my $load = Mvpbt::Load->install($primary);
$primary->safe_psql('postgres', "SELECT pg_create_physical_replication_slot('standby', true)");
$primary->backup('base');

my $standby = PostgreSQL::Test::Cluster->new('standby');
$standby->init_from_backup($primary, 'base', has_streaming => 1);
$standby->append_conf('postgresql.conf', <<'CONF');
mvpbt.buffer_size = 1MB
primary_slot_name = standby
hot_standby_feedback = on
wal_receiver_status_interval = 1
max_standby_streaming_delay = -1
CONF
$standby->start;

my $lasting = Mvpbt::Session->new($standby);
my $begin = 'BEGIN ISOLATION LEVEL REPEATABLE READ';

sub lasting_agrees
{
	my ($name) = @_;
	return is(($lasting->attempt("$begin; CALL compare_whole(); COMMIT"))[1], '', $name);
}

sub configure
{
	my ($node, $setting) = @_;

	$node->append_conf('postgresql.conf', $setting);
	$node->reload;
	return;
}

# With no limit on the delay, a conflict holds up replay and cancels nothing.
sub read_under_load
{
	my ($when) = @_;
	my $readers = Mvpbt::Load->attach($standby);

	$load->start(qw(writer maintainer));
	$readers->start('reader');
	$load->run_until(committed => 500);
	$readers->run_until(compared => 60);
	$readers->stop("no scan on the standby differed, $when");
	$load->stop("the primary had no error, $when");
	$primary->wait_for_catchup($standby);
	$load->verify("the standby has every commit, $when", $standby);
	return lasting_agrees("so says a connection that stayed open, $when");
}

sub rewrite_versions
{
	return $primary->safe_psql('postgres', <<'SQL');
UPDATE items SET score = score + 1;
SELECT mvpbt_evict('items_include'), mvpbt_merge('items_include');
SQL
}

lasting_agrees('the standby answers from the backup');
$primary->poll_query_until('postgres', 'SELECT xmin IS NOT NULL FROM pg_replication_slots')
  or BAIL_OUT('no feedback');
$lasting->query("$begin; SELECT 1");
rewrite_versions() for 1 .. 3;
$primary->wait_for_catchup($standby);
is(($lasting->attempt('CALL compare_whole(); COMMIT'))[1],
	'', 'feedback keeps the versions of an old snapshot through merges');
read_under_load('with feedback');

configure($standby, 'hot_standby_feedback = off');
$primary->poll_query_until('postgres', 'SELECT xmin IS NULL FROM pg_replication_slots')
  or BAIL_OUT('feedback goes on');
read_under_load('without feedback');

# Replay stops if a page differs from the primary's. Heap's own records are left
# out: on any table, a lock on a frozen row that has a combo command id fails.
$primary->append_conf('postgresql.conf', "wal_consistency_checking = 'generic,btree'");
$primary->restart;
$load->start;
$load->run_until(committed => 60);
$load->stop('the load ran with wal_consistency_checking');
rewrite_versions();
$primary->safe_psql('postgres', 'VACUUM items');
$primary->wait_for_catchup($standby);
unlike(slurp_file($standby->logfile), qr/inconsistent page|PANIC/, 'replay gave the same pages');

$primary->stop('immediate');
$standby->promote;
$load->verify('the promoted standby has every commit', $standby);
my $promoted = Mvpbt::Load->attach($standby);
$promoted->start;
$promoted->run_until(committed => 200);
$promoted->stop('it takes the load');
$promoted->verify('and stays sound');
lasting_agrees('the connection that stayed open agrees');
$lasting->quit;

done_testing();
