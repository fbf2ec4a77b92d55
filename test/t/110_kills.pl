# The server is killed at random moments of the random load, every third time by
# a power cut if the machine gives a disk. No acknowledged commit goes missing
# and no aborted change appears. scripts/soak runs this for longer, through
# MVPBT_SOAK_KILLS and MVPBT_SOAK_SECONDS.
use strict;
use warnings;

use Mvpbt::Disk;
use Mvpbt::Load;
use Mvpbt::Test qw(:all);
use Test::More;
use Time::HiRes qw(sleep time);

my $least_kills = $ENV{MVPBT_SOAK_KILLS} // 6;
my $least_seconds = $ENV{MVPBT_SOAK_SECONDS} // 0;
my $longest_run = $least_seconds ? $least_seconds / $least_kills : 2;

my ($disk, $why_no_disk) = Mvpbt::Disk->new(4096);
my $power_cuts = 0;
my $node = new_node(
	'kills',
	buffer_size => '4MB',
	init => { extra => ['--data-checksums'] },
	conf => 'restart_after_crash = on');
$disk->take_node($node) if $disk;
$node->start;
$node->safe_psql('postgres', 'CREATE EXTENSION mvpbt');
my $load = Mvpbt::Load->install($node);

# In turn: the postmaster goes down with its children, it starts afresh after
# SIGKILL to them, and the power fails.
sub kill_and_recover
{
	my ($turn) = @_;

	if ($turn == 2 && $disk)
	{
		$disk->cut_power;
		$power_cuts++;
		$node->start;
		return;
	}
	if ($turn == 0)
	{
		$node->stop('immediate');
		$node->start;
		return;
	}
	my $offset = -s $node->logfile;
	kill 'KILL', split /\n/, $node->safe_psql('postgres',
		'SELECT pid FROM pg_stat_activity WHERE pid <> pg_backend_pid()');
	$node->wait_for_log(qr/ready to accept connections/, $offset);
	return;
}

srand Mvpbt::Load::seed();
my ($started, $kills, $compared) = (time, 0, 0);
while ($kills < $least_kills || time - $started < $least_seconds)
{
	$load->start;
	$load->run_until(committed => 20);
	sleep rand $longest_run;
	kill_and_recover(++$kills % 3);
	is($load->collect, '', "no scan differed before kill $kills") or last;
	$compared += $load->count('compared');

	# A check rebuilds every PN; sometimes leave that to the racing clients.
	next if $kills % 4 == 1;
	$load->verify("nothing is lost or added after kill $kills") or last;
}
$load->verify('the indexes are sound at the end');
$load->log_is_clean('no process failed by itself');

my $summary = sprintf 'seed %d: %d s, %d kills, %s, %d acknowledged commits, %d scans compared, %s',
  Mvpbt::Load::seed(), time - $started, $kills,
  $disk ? "$power_cuts of them power cuts" : "NO POWER CUTS: $why_no_disk",
  $load->acknowledged, $compared,
  Test::More->builder->is_passing ? 'no difference' : 'FAILED';
$least_seconds ? diag $summary : note $summary;

done_testing();
