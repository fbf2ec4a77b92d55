#!/usr/bin/perl
# Usage: unshare --mount disk_keeper.pl USER COMMAND...
#
# Runs COMMAND, and meanwhile lends small ext4 file systems to USER's tests,
# which may not mount. test/perl/Mvpbt/Disk.pm is the client. Each connection to
# the socket in MVPBT_DISK_KEEPER has one disk for as long as it lasts:
#
#   make MEGABYTES   makes and mounts the disk
#   cut              cuts its power, and mounts what is left
#
# The answer is "ok DIRECTORY" or "failed REASON". A client names no path and no
# process, and cannot touch an image: all are in a directory that only root can
# change. The mounts are in a namespace of their own, which ends with the run.
use strict;
use warnings;

use Cwd qw(realpath);
use File::Temp qw(tempdir);
use IO::Select;
use IO::Socket::UNIX;
use POSIX qw(WNOHANG);
use Time::HiRes qw(sleep);

# The ioctl that shuts a file system down, and its flag to write nothing more.
my ($SHUTDOWN, $NO_FLUSH) = (0x8004587D, 2);

my ($user, @command) = @ARGV;
my ($uid, $gid) = (getpwnam $user)[ 2, 3 ];
my $home = realpath(tempdir('mvpbt-disks.XXXXXX', TMPDIR => 1, CLEANUP => 1));
my %disks;    # each client's mount point
my $made = 0;

sub run
{
	my @arguments = @_;
	my $pid = open(my $pipe, '-|') // die "could not fork: $!\n";

	if (!$pid)
	{
		open STDERR, '>&', \*STDOUT or POSIX::_exit(1);
		exec @arguments or POSIX::_exit(1);
	}
	my $output = join '', <$pipe>;
	close $pipe or die "$arguments[0]: $output\n";
	return;
}

sub mount
{
	my ($disk) = @_;
	return run('mount', '-t', 'ext4', '-o', 'loop,nosuid,nodev,noexec,noinit_itable', "$disk.image", $disk);
}

sub is_mounted
{
	my ($disk) = @_;
	return scalar grep { index($_, " $disk ") > 0 } do { local @ARGV = '/proc/self/mounts'; <> };
}

# Signals the processes that work in a directory of the disk, as all those of a
# server do whose data is there. Returns their number.
sub signal_users
{
	my ($disk, $signal) = @_;
	return kill $signal, map { m{(\d+)} } grep { index(readlink($_) // '', "$disk/") == 0 } glob '/proc/[0-9]*/cwd';
}

sub unmount
{
	my ($disk, $signal) = @_;

	for (1 .. 300)
	{
		signal_users($disk, $signal);
		return if eval { run('umount', $disk); 1 };
		sleep 0.1;
	}
	die "the disk stays in use\n";
}

sub make
{
	my ($disk, $megabytes) = @_;

	mkdir $disk or die "could not make $disk: $!\n";
	run('truncate', '-s', "${megabytes}M", "$disk.image");
	run('mkfs.ext4', '-q', '-m', '0', '-b', '4096', '-E', "root_owner=$uid:$gid,lazy_journal_init=1", "$disk.image");
	return mount($disk);
}

# The processes go first, so that none sees the file system fail. What they
# wrote and did not sync is still only in memory, and is lost.
sub cut
{
	my ($disk) = @_;

	open my $directory, '<', $disk or die "could not open $disk: $!\n";
	# On a bare mount point, the call would shut down the machine's file system.
	die "the disk is not mounted\n" if (stat $directory)[0] == (stat $home)[0];
	signal_users($disk, 'KILL');
	ioctl $directory, $SHUTDOWN, my $flags = pack 'L', $NO_FLUSH or die "could not shut the disk down: $!\n";
	close $directory;
	unmount($disk, 'KILL');
	return mount($disk);
}

# After SIGQUIT a server that was left running frees its shared memory.
sub remove
{
	my ($disk) = @_;

	eval { unmount($disk, 'QUIT'); 1 } or run('umount', '--lazy', $disk) if is_mounted($disk);
	unlink "$disk.image";
	return;
}

sub answer
{
	my ($client, $request) = @_;

	if (!$disks{$client} && $request =~ /\Amake ([1-9][0-9]{0,3})\z/)
	{
		my $megabytes = $1;
		make($disks{$client} = "$home/" . ++$made, $megabytes);
	}
	elsif ($disks{$client} && $request eq 'cut') { cut($disks{$client}); }
	else { die "bad request\n"; }
	return "ok $disks{$client}";
}

sub serve
{
	my ($listener, $sockets) = @_;

	for my $socket ($sockets->can_read(0.1))
	{
		if ($socket == $listener)
		{
			$sockets->add($listener->accept // ());
		}
		elsif (sysread $socket, my $request, 100)
		{
			syswrite $socket, eval { answer($socket, $request) } // "failed $@";
		}
		else
		{
			$sockets->remove($socket);
			remove(delete $disks{$socket}) if $disks{$socket};
		}
	}
	return;
}

chmod 0755, $home;
local $ENV{MVPBT_DISK_KEEPER} = "$home/socket";
my $child_umask = umask 077;
my $listener = IO::Socket::UNIX->new(Type => SOCK_SEQPACKET, Local => $ENV{MVPBT_DISK_KEEPER}, Listen => 8)
  or die "could not listen in $home: $!\n";
chown $uid, $gid, $ENV{MVPBT_DISK_KEEPER};

my $child = fork // die "could not fork: $!\n";
if (!$child)
{
	umask $child_umask;
	exec @command or POSIX::_exit(127);
}
local $ENV{PATH} = "$ENV{PATH}:/usr/sbin:/sbin";
local $SIG{PIPE} = 'IGNORE';
local @SIG{qw(INT TERM HUP)} = (sub { kill 'TERM', $child if $child }) x 3;

my $sockets = IO::Select->new($listener);
serve($listener, $sockets) while waitpid($child, WNOHANG) == 0;
my $status = $?;
undef $child;
remove($_) for values %disks;
exit($status == 0 ? 0 : 1);
