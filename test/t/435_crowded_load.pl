# The random load with no room for PN's trees, so that reads search logs and ask
# for evictions, beside a standby without feedback, for which versions are kept.
# The primary is killed, and loses its power if the machine gives a disk.
use strict;
use warnings;

use Mvpbt::Disk;
use Mvpbt::Load;
use Mvpbt::Test qw(:all);
use PostgreSQL::Test::Cluster;
use Test::More;

my ($disk) = Mvpbt::Disk->new(1024);
my $primary = new_node(
	'primary',
	buffer_size => '1MB',
	init => { allows_streaming => 1 },
	conf => "shared_buffers = 32MB\nwal_keep_size = 256MB");
$disk->take_node($primary) if $disk;
$primary->start;
$primary->safe_psql('postgres', 'CREATE EXTENSION mvpbt');
my $load = Mvpbt::Load->install($primary);

# Its PNs take 90 of the buffer's 96 nodes.
$primary->safe_psql('postgres', <<'SQL');
CREATE TABLE ballast (k int) USING mvpbt_heap WITH (autovacuum_enabled = off);
SELECT format('CREATE INDEX ON ballast USING mvpbt ((k + %s)) WITH (automerge = off)', i)
FROM generate_series(1, 90) i \gexec
INSERT INTO ballast VALUES (0);
SQL
$primary->backup('base');
my $standby = PostgreSQL::Test::Cluster->new('standby');
$standby->init_from_backup($primary, 'base', has_streaming => 1);
$standby->append_conf('postgresql.conf',
	"max_standby_streaming_delay = -1\nwal_retrieve_retry_interval = 50ms");
$standby->start;
my $readers = Mvpbt::Load->attach($standby);

sub fill_buffer
{
	my ($node) = @_;

	return $node->safe_psql('postgres', <<'SQL');
SET enable_seqscan = off;
SELECT format('SELECT FROM ballast WHERE k + %s = 0', i) FROM generate_series(1, 90) i \gexec
SQL
}

for my $end ('kill', 'power cut')
{
	$primary->wait_for_catchup($standby);
	fill_buffer($_) for $primary, $standby;
	$load->start;
	$readers->start('reader');
	$load->run_until(committed => 150);
	$readers->run_until(compared => 10);
	$end ne 'kill' && $disk ? $disk->cut_power : $primary->stop('immediate');
	is($load->collect, '', "no scan differed before the $end");
	$readers->stop('nor on the standby');
	$primary->start;
	fill_buffer($primary);
	$load->verify('nothing is lost or added');
}
$primary->safe_psql('postgres', 'INSERT INTO ballast VALUES (1)');
$primary->wait_for_catchup($standby);
$load->verify('the standby has every commit', $standby);
$load->log_is_clean('no process failed by itself');

done_testing();
