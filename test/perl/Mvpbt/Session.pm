# A connection that stays open between statements, to hold a snapshot, a lock
# or a cursor. Results are text as from safe_psql: rows in lines, "|" between
# columns.
package Mvpbt::Session;

use strict;
use warnings;

use Carp qw(croak);
use IPC::Run;
use PostgreSQL::Test::Utils;

my $END_MARK = '-- end of result --';

sub new
{
	my ($class, $node, $database) = @_;
	my $self = bless { in => '', out => '', err => '' }, $class;

	$self->{timer} = IPC::Run::timeout($PostgreSQL::Test::Utils::timeout_default);
	$self->{psql} = IPC::Run::start(
		[
			$node->installed_command('psql'), '-XAtq',
			'-d', $node->connstr($database // 'postgres'), '-f', '-'
		],
		\$self->{in}, \$self->{out}, \$self->{err}, $self->{timer});
	$self->{pid} = $self->query('SELECT pg_backend_pid()');
	return $self;
}

sub pid
{
	my ($self) = @_;
	return $self->{pid};
}

# Sends SQL without waiting for it to end. Collect it with result().
sub start
{
	my ($self, $sql) = @_;
	local $SIG{PIPE} = 'IGNORE';

	$self->{timer}->start;
	$self->{in} .= "$sql\n;\n\\echo '$END_MARK'\n\\warn '$END_MARK'\n";
	$self->{psql}->pump_nb while length $self->{in} && $self->{psql}->pumpable;
	return;
}

# Waits for what start() sent, and returns its output and its messages. Also
# returns when the connection is lost.
sub result
{
	my ($self) = @_;
	my $end = qr/\n?\Q$END_MARK\E\n\z/;

	$self->{timer}->start;
	$self->{psql}->pump
	  while ($self->{out} !~ $end || $self->{err} !~ $end) && $self->{psql}->pumpable;

	my @result = map { s/$end//r } @{$self}{qw(out err)};
	@{$self}{qw(out err)} = ('', '');
	return @result;
}

# Runs SQL that may fail, and returns its output and its messages.
sub attempt
{
	my ($self, $sql) = @_;
	$self->start($sql);
	return $self->result;
}

# Runs SQL and returns its output. Dies if it fails.
sub query
{
	my ($self, $sql) = @_;
	my ($out, $err) = $self->attempt($sql);

	croak "$err\nin: $sql"
	  if $err =~ /\b(?:ERROR|FATAL|PANIC|error):/ || !$self->{psql}->pumpable;
	return $out;
}

# Disconnects, which rolls back an open transaction.
sub quit
{
	my ($self) = @_;
	my $psql = delete $self->{psql} or return;
	local $SIG{PIPE} = 'IGNORE';

	$self->{timer}->start;
	$psql->finish;
	return;
}

1;
