# Readers keep old snapshots, their own and imported ones, across random DML and
# DDL: on the primary, on a standby with and without feedback, and through its
# promotion. Each reader's index scans must equal its table scans.
# MVPBT_SEED selects other commands, and MVPBT_ROUNDS multiplies their number.
# Timing has a say too, so the log lists the commands that were run.
use strict;
use warnings;

use Mvpbt::Ddl;
use Mvpbt::Load;
use Mvpbt::Test qw(:all);
use PostgreSQL::Test::Cluster;
use PostgreSQL::Test::Utils;
use Test::More;
use Time::HiRes qw(sleep);

my $STEPS = 33 * ($ENV{MVPBT_ROUNDS} // 1);
my $CHECK = 'SELECT mvpbt_check(indexrelid) FROM mvpbt_stat_indexes';

# Recovery may also cancel a reader while another imports its snapshot.
my $CONFLICT =
  qr/conflict with recovery|could not import the|invalid snapshot id|snapshot \S+ does not/;

srand Mvpbt::Load::seed();

my $primary = start_node(
	'primary',
	init => { allows_streaming => 1 },
	conf => "autovacuum = off\nshared_buffers = 16MB\nallow_in_place_tablespaces = on");
$primary->safe_psql('postgres',
	slurp_file('test/differential/scans.sql')
	  . "SELECT pg_create_physical_replication_slot('standby', true)");
$primary->backup('base');

my $standby = PostgreSQL::Test::Cluster->new('standby');
$standby->init_from_backup($primary, 'base', has_streaming => 1);
$standby->append_conf('postgresql.conf', <<'CONF');
primary_slot_name = standby
hot_standby_feedback = on
wal_receiver_status_interval = 1
max_standby_streaming_delay = 0
CONF
$standby->start;
$primary->safe_psql('postgres', "CREATE TABLESPACE other LOCATION ''");

my ($ddl, @readers, %counts, @problems);
my %watchers = map { $_->name => Mvpbt::Session->new($_) } $primary, $standby;
my $last_command = 'none';

# Waits until the standby, while there is one, has replayed everything. The
# message flushes the WAL of maintenance, which commits nothing.
sub catch_up
{
	return if !$watchers{primary};
	$watchers{primary}->query("SELECT pg_logical_emit_message(true, '', '')");
	my $lsn = $watchers{primary}->query('SELECT pg_current_wal_flush_lsn()');
	my $deadline = time + $PostgreSQL::Test::Utils::timeout_default;

	while (1)
	{
		my ($replayed, $errors) =
		  $watchers{standby}->attempt("SELECT pg_last_wal_replay_lsn() >= '$lsn'");

		last if $replayed eq 't';
		BAIL_OUT("the standby does not catch up: $errors") if time > $deadline;
		$watchers{standby} = Mvpbt::Session->new($standby) if $errors =~ /FATAL|error:/;
		sleep 0.002;
	}
	return;
}

# Returns the output of SQL in a reader's transaction, or nothing if recovery
# has cancelled the reader, which then has no snapshot.
sub ask
{
	my ($reader, $sql) = @_;
	my ($output, $errors) = $reader->{session}->attempt($sql);

	return $output if $errors eq '';
	if ($errors =~ $CONFLICT && $reader->{node} == $standby)
	{
		$counts{standby}{cancelled}++;
	}
	else
	{
		push @problems, "after $last_command: $errors";
	}
	$reader->{session}->quit;
	$reader->{session} = Mvpbt::Session->new($reader->{node});
	$reader->{has_snapshot} = 0;
	return;
}

# Gives a reader a new snapshot, or that of another reader of its node.
sub renew
{
	my ($reader, $may_import) = @_;
	my ($donor) =
	  grep { $_ != $reader && $_->{node} == $reader->{node} && $_->{has_snapshot} } @readers;
	my $exported =
	  $may_import && $donor && rand() < 0.3 && ask($donor, 'SELECT pg_export_snapshot()');
	my $end = $reader->{has_snapshot} ? 'COMMIT;' : '';
	my $take = $exported ? "SET TRANSACTION SNAPSHOT '$exported'" : 'SELECT';

	return if !defined ask($reader, "$end BEGIN ISOLATION LEVEL REPEATABLE READ; $take");
	$reader->{has_snapshot} = 1;
	$reader->{imported} = $exported;
	$reader->{builds} = $exported ? $donor->{builds} : $ddl->builds;
	return;
}

# The savepoint gives back the table's lock, so that DDL need not wait. Only an
# index that may be newer than the snapshot may be declined.
sub compare
{
	my ($reader) = @_;
	my $comparisons = join '', map { $ddl->comparison($_) } $ddl->indexes;
	my $name = $reader->{node}->name;

	return if !$reader->{has_snapshot};
	my $verdicts = ask($reader, "SAVEPOINT s; $comparisons ROLLBACK TO s; RELEASE s") // return;
	my $older = $reader->{builds} < $ddl->builds;

	for my $verdict (split /\n/, $verdicts)
	{
		if ($verdict eq 'same')
		{
			$counts{$name}{used}++;
			$counts{$name}{older}++ if $older;
			$counts{$name}{imported}++ if $reader->{imported};
		}
		elsif ($verdict =~ /^other plan/ && $older)
		{
			$counts{$name}{declined}++;
		}
		else
		{
			push @problems, "$name, after $last_command: $verdict";
		}
	}
	return;
}

# A concurrent build lists the transactions to wait for only once, so a snapshot
# imported meanwhile escapes it and misses rows, in a B-tree too.
sub renew_some
{
	my ($waited_for) = @_;

	catch_up();
	for my $reader (@readers)
	{
		my $in_the_way = $reader->{session}->pid == $waited_for;

		renew($reader, !$waited_for)
		  if $in_the_way || !$reader->{has_snapshot} || rand() < $reader->{restless};
	}
	return;
}

sub add_readers
{
	my ($node) = @_;

	push @readers,
	  map { { node => $node, session => Mvpbt::Session->new($node), restless => $_ } } 0.1, 0.5;
	return;
}

sub remove_readers
{
	my ($node) = @_;

	$_->{session}->quit for grep { $_->{node} == $node } @readers;
	@readers = grep { $_->{node} != $node } @readers;
	return;
}

sub run_phase
{
	my ($phase) = @_;
	my %nodes = map { $_->{node}->name => $_->{node} } @readers;

	for (1 .. $STEPS)
	{
		renew_some(0);
		$ddl->change_rows;
		$last_command = $ddl->change_definition;
		note $last_command;
		$ddl->change_rows if rand() < 0.5;
		catch_up();
		compare($_) for @readers;
	}
	note $_ for @problems;
	is((splice @problems)[0] // '', '', "$phase: every scan equals the table's");
	for my $name (sort keys %nodes)
	{
		my %count = (used => 0, older => 0, declined => 0, %{ delete $counts{$name} // {} });

		note "$name: ", join ', ', map { "$count{$_} $_" } sort keys %count;
		cmp_ok($count{used}, '>', $count{declined},
			"$phase: most scans on the $name used the index");
		cmp_ok($count{older}, '>', 0, "$phase: some of them from before a build");
		is($nodes{$name}->safe_psql('postgres', $CHECK), '', "$phase: the indexes of the $name are sound");
	}
	return;
}

$ddl = Mvpbt::Ddl->new($primary, \&renew_some);
$primary->poll_query_until('postgres', 'SELECT xmin IS NOT NULL FROM pg_replication_slots')
  or BAIL_OUT('no feedback');
add_readers($_) for $primary, $standby;
run_phase('with feedback');

# Now nothing holds back the primary's horizon.
remove_readers($primary);
$standby->append_conf('postgresql.conf', 'hot_standby_feedback = off');
$standby->reload;
$primary->poll_query_until('postgres', 'SELECT xmin IS NULL FROM pg_replication_slots')
  or BAIL_OUT('feedback goes on');
run_phase('without feedback');

# Readers that the last changes have cancelled start again before the promotion.
$ddl->change_rows;
$ddl->disconnect;
catch_up();
compare($_) for @readers;
renew_some(0);
$_->quit for delete @watchers{qw(primary standby)};
$primary->stop('immediate');
$standby->promote;
$ddl->connect_to($standby);
$last_command = 'the promotion';
compare($_) for @readers;
run_phase('after promotion');

$ddl->disconnect;
remove_readers($standby);
done_testing();
