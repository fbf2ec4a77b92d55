# A small file system of the test's own, which can fill up or lose its power.
# scripts/lib/disk_keeper.pl mounts it, and removes it when the test ends.
package Mvpbt::Disk;

use strict;
use warnings;

use Carp qw(croak);
use IO::Socket::UNIX;
use PostgreSQL::Test::Utils;

# A disk must outlast the END block that stops the nodes.
my @disks;

# Returns a disk, or else undef and the reason why this machine gives none.
sub new
{
	my ($class, $megabytes) = @_;
	my $path = $ENV{MVPBT_DISK_KEEPER}
	  or return (undef, 'mounting a disk needs root, with the right to make a mount namespace');
	my $keeper = IO::Socket::UNIX->new(Type => SOCK_SEQPACKET, Peer => $path)
	  or croak "could not connect to $path: $!";
	my $self = bless { keeper => $keeper }, $class;
	my ($outcome, $text) = $self->_ask("make $megabytes");

	return (undef, "this machine mounts no disk image ($text)") if $outcome ne 'ok';
	$self->{directory} = $text;
	push @disks, $self;
	return ($self);
}

sub _ask
{
	my ($self, $request) = @_;

	syswrite $self->{keeper}, $request;
	my $answer;
	# The end of a child process interrupts the wait.
	1 while !defined sysread($self->{keeper}, $answer, 4096) && $!{EINTR};
	croak 'the disk keeper has gone' if !$answer;
	return split ' ', join(' ', split ' ', $answer), 2;
}

sub directory
{
	my ($self) = @_;
	return $self->{directory};
}

# Moves a stopped node's data to the disk, and turns fsync on. Its log stays.
sub take_node
{
	my ($self, $node) = @_;
	my $data = "$self->{directory}/data";

	$node->append_conf('postgresql.conf', "fsync = on\nrecovery_init_sync_method = syncfs");
	system_or_bail('mv', $node->data_dir, $data);
	symlink $data, $node->data_dir or croak "could not link to $data: $!";
	system_or_bail('sync', '--file-system', $data);
	$self->{node} = $node;
	return;
}

# Ends the node's processes and loses what they had not synced. The node is
# then stopped, and will recover when it is started.
sub cut_power
{
	my ($self) = @_;
	my $node = $self->{node};
	my ($outcome, $text) = $self->_ask('cut');

	croak "could not cut the power: $text" if $outcome ne 'ok';
	# After a real cut, no process would have the id that these files name.
	unlink $node->data_dir . '/postmaster.pid', $node->host . '/.s.PGSQL.' . $node->port . '.lock';
	$node->stop('immediate', fail_ok => 1);
	return;
}

# Takes all the free space but so many kilobytes.
sub fill
{
	my ($self, $spare) = @_;
	my $ballast = "$self->{directory}/ballast";

	open my $file, '>>', $ballast or croak "could not open $ballast: $!";
	# Syncing frees what the file system had set aside for delayed writes.
	for my $size (65_536, 4096)
	{
		system_or_bail('sync', '--file-system', $ballast);
		1 while syswrite $file, "\0" x $size;
		croak "could not fill the disk: $!" if !$!{ENOSPC};
	}
	truncate $file, (-s $file) - 1024 * $spare or croak "could not truncate $ballast: $!";
	close $file;
	return;
}

# Gives back what fill() took.
sub make_room
{
	my ($self) = @_;

	unlink "$self->{directory}/ballast" or croak "could not remove the ballast: $!";
	system_or_bail('sync', '--file-system', $self->{directory});
	return;
}

1;
