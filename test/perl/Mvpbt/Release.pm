# Clusters that release 1.0 writes and the library under test then opens.
# scripts/test provides 1.0's source, from the git history.
#
#   my $node = start_old_node('name');    # skips the file if 1.0 cannot be built
#   ...                                   # 1.0 writes
#   $node = replace_library($node, 'immediate');
package Mvpbt::Release;

use strict;
use warnings;

use Carp qw(croak);
use Cwd qw(getcwd);
use Exporter qw(import);
use Fcntl qw(LOCK_EX);
use File::Basename qw(dirname);
use IPC::Run;
use Mvpbt::Test qw(start_node);
use PostgreSQL::Test::Cluster;
use PostgreSQL::Test::Utils;
use Test::More;

our @EXPORT_OK = qw(old_source start_old_node replace_library);
our %EXPORT_TAGS = (all => \@EXPORT_OK);

my $HOME = getcwd() . '/release-1.0';

sub _build
{
	# Without optimization it compiles in half the time.
	local $ENV{COPT} = '-O0';
	my $bindir;

	mkdir $HOME;
	system_or_bail('tar', '-C', $HOME, '-xf', "$HOME.tar");
	IPC::Run::run([ "$HOME/scripts/stage", "$HOME/server" ], \undef, \$bindir)
	  or croak 'could not build release 1.0';
	chomp $bindir;
	symlink dirname($bindir), "$HOME/installed" or croak "could not link to $bindir: $!";
	return;
}

# Returns the directory of 1.0's source. The first test of a run to ask builds
# it, for a copy of the server under test.
sub old_source
{
	plan skip_all => 'release 1.0 is built from the git history, which this tree lacks'
	  if !-e "$HOME.tar";
	my ($version) = run_command([qw(pg_config --version)]);
	plan skip_all => 'release 1.0 builds for PostgreSQL 15 and 17 only' if $version !~ /^PostgreSQL 1[57]\b/;

	open my $lock, '<', "$HOME.tar" or croak "could not open $HOME.tar: $!";
	flock $lock, LOCK_EX or croak "could not lock $HOME.tar: $!";
	_build() if !-e "$HOME/installed";
	close $lock;
	return $HOME;
}

# As Mvpbt::Test's start_node, with 1.0's library and extension.
sub start_old_node
{
	my ($name, %options) = @_;
	return start_node($name, %options, install_path => old_source() . '/installed');
}

# Stops a node of 1.0 in the given mode, by default "fast". Returns a running
# node that has the same data and the new library. The extension stays at 1.0.
sub replace_library
{
	my ($old, $mode) = @_;
	my $new = PostgreSQL::Test::Cluster->new($old->name . '_new');

	$old->stop($mode);
	rename $old->data_dir, $new->data_dir or croak "could not move the data: $!";
	$new->append_conf('postgresql.conf', 'port = ' . $new->port);
	$new->start;
	return $new;
}

1;
