# Under random concurrent changes and maintenance, with a small buffer, no kind
# of index scan differs from a table scan, for new snapshots or old ones.
use strict;
use warnings;

use Mvpbt::Load;
use Mvpbt::Test qw(:all);
use Test::More;

my $node = start_node('random', buffer_size => '4MB');
my $load = Mvpbt::Load->install($node);

sub old_snapshot
{
	my ($sql) = @_;
	my $session = Mvpbt::Session->new($node);

	$session->query("BEGIN ISOLATION LEVEL REPEATABLE READ; $sql");
	return $session;
}

sub still_agrees
{
	my ($session, $name) = @_;
	my (undef, $errors) = $session->attempt('CALL compare_whole(); CALL compare_some(30, 0)');

	return is($errors, '', $name);
}

sub history_partitions
{
	return $node->safe_psql('postgres',
		"SELECT count(*) FROM mvpbt_partitions('items_include') WHERE kind = 'history'");
}

$load->start;
$load->run_until(committed => 700);

my $reader = old_snapshot('SELECT 1');
$load->run_until(committed => 500);
my $writer = old_snapshot('INSERT INTO receipts VALUES (txid_current(), true)');
$load->run_until(committed => 500);
$node->safe_psql('postgres', "SELECT mvpbt_evict('items_include'), mvpbt_merge('items_include')");
cmp_ok(history_partitions(), '>', 0, 'pinned versions are set aside');
still_agrees($reader, 'an old reader sees its own versions');
$reader->quit;

$load->run_until(committed => 300);
still_agrees($writer, 'so does an old writer, once the older snapshot has gone');
$writer->quit;

$load->run_until(committed => 500);
$load->run_until(compared => 1);
$load->run_until(maintained => 1);
$load->stop('no scan differed from the table');
$load->verify('the indexes are sound afterwards');
note $load->count('compared') . ' comparisons';

$node->restart;
$load->verify('and after a restart');

$node->safe_psql('postgres', 'ALTER SYSTEM SET mvpbt.gc = off');
$node->reload;
$load->start;
$load->run_until(committed => 300);
$load->stop('no scan differed without garbage collection');
$load->verify('the indexes are sound without it');
$load->log_is_clean('no process failed');

done_testing();
