# The seeded concurrent load of test/load, and the checks that go with it.
# MVPBT_SEED selects another sequence of operations.
package Mvpbt::Load;

use strict;
use warnings;

use Carp qw(croak);
use IPC::Run;
use List::Util qw(sum0);
use PostgreSQL::Test::Utils;
use Test::More;
use Time::HiRes qw(sleep);

my %CLIENTS = (writer => 4, reader => 2, maintainer => 1);

sub seed
{
	return $ENV{MVPBT_SEED} // 1;
}

# Creates the load's tables on a node that has the extension. Their merges take
# many steps, and their files shrink for a few pages.
sub install
{
	my ($class, $node) = @_;

	$node->safe_psql('postgres',
		    "ALTER DATABASE postgres SET deadlock_timeout = '50ms';"
		  . "ALTER DATABASE postgres SET mvpbt.merge_step_size = '16kB';"
		  . 'SELECT setseed(1.0 / (1 + ' . seed() . '));'
		  . slurp_file('test/load/schema.sql')
		  . slurp_file('test/load/compare.sql'));
	return $class->attach($node);
}

# Returns a load for a node that has the tables already, such as a standby.
sub attach
{
	my ($class, $node) = @_;
	return bless { node => $node, runs => 0, clients => [], tickets => [] }, $class;
}

# Starts the clients of the given roles, by default all.
sub start
{
	my ($self, @roles) = @_;
	my $node = $self->{node};

	$self->{clients} = [];
	for my $role (@roles ? @roles : sort keys %CLIENTS)
	{
		my $output = $node->basedir . "/$role.out";
		my $seed = seed() * 1_000_000 + $self->{runs}++;
		my @command = (
			$node->installed_command('pgbench'), '--no-vacuum', '--time=86400',
			"--client=$CLIENTS{$role}", "--random-seed=$seed",
			"--file=test/load/$role.pgbench", $node->connstr('postgres'));

		push @{ $self->{clients} },
		  { output => $output, process => IPC::Run::start(\@command, \undef, '&>', $output) };
	}
	return;
}

sub _output
{
	my ($self) = @_;
	return join '', map { slurp_file($_->{output}) } @{ $self->{clients} };
}

# How often the clients have reported each event since start().
sub count
{
	my ($self, $event) = @_;
	my @numbers = $self->_output =~ /^NOTICE:  $event (\d+)$/mg;
	return $event eq 'committed' ? scalar @numbers : sum0(@numbers);
}

# Lets the load run until it has reported an event so many more times.
sub run_until
{
	my ($self, $event, $more) = @_;
	my $target = $self->count($event) + $more;
	my $deadline = time + $PostgreSQL::Test::Utils::timeout_default;

	while ($self->count($event) < $target)
	{
		croak 'the load failed: ' . $self->_errors if $self->_errors;
		croak "the load never reached $target $event" if time > $deadline;
		sleep 0.05;
	}
	return;
}

sub _errors
{
	my ($self) = @_;
	my $output = $self->_output =~ s/^NOTICE: .*\n//mgr;
	return $output =~ /\berror:/ ? $output : '';
}

# Waits for the clients, which end by themselves when their server dies, and
# returns the errors that the server sent them.
sub collect
{
	my ($self) = @_;

	$_->{process}->finish for @{ $self->{clients} };
	push @{ $self->{tickets} }, $self->_output =~ /^NOTICE:  committed (\d+)$/mg;
	return $self->_errors =~ /\bERROR: / ? $self->_errors : '';
}

# One test: the clients finish their transactions, and none has had an error.
sub stop
{
	my ($self, $name) = @_;

	# To pgbench, this signal says that its time is up.
	$_->{process}->signal('ALRM') for @{ $self->{clients} };
	$self->collect;
	return is($self->_errors, '', $name);
}

sub acknowledged
{
	my ($self) = @_;
	return scalar @{ $self->{tickets} };
}

# One test: on the node, by default the load's own, the indexes are sound and
# agree with the table. They hold each commit that stopped clients were told of,
# and nothing that was rolled back.
sub verify
{
	my ($self, $name, $node) = @_;
	my $tickets = join ',', @{ $self->{tickets} };
	my (undef, $problems, $errors) = ($node // $self->{node})->psql(
		'postgres', <<"SQL");
BEGIN ISOLATION LEVEL REPEATABLE READ;
CALL compare_whole();
SELECT index || ': ' || mvpbt_check(index::regclass)
FROM (SELECT index FROM probes UNION SELECT 'receipts_ticket') indexes;
WITH indexed AS (
	SELECT unnest(rows) AS receipt
	FROM scan('SELECT ticket AS key, doomed FROM receipts WHERE ticket > 0',
		'Index Only Scan', 'receipts_ticket', 0))
(SELECT format('(%s,f) is missing', unnest('{$tickets}'::bigint[]))
	EXCEPT SELECT receipt || ' is missing' FROM indexed)
UNION ALL
(SELECT receipt || ' was rolled back' FROM indexed
	EXCEPT ALL SELECT receipts || ' was rolled back' FROM receipts WHERE NOT doomed);
COMMIT;
SQL
	return is($problems . $errors, '', $name);
}

# One test: the server's log shows no crash but by SIGKILL, and no error but
# those that concurrent writers must expect.
sub log_is_clean
{
	my ($self, $name) = @_;
	my $expected = qr/deadlock detected|could not serialize|canceling autovacuum/;
	my @lines = grep { /ERROR: |PANIC: |TRAP: |leak|by signal (?!9)/ && !/$expected/ }
	  split /\n/, slurp_file($self->{node}->logfile);

	return is(join("\n", @lines), '', $name);
}

1;
