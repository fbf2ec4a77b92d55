# Partitions are written through io_uring, and without it where it is refused.
use strict;
use warnings;

use Config;
use Mvpbt::Test qw(:all);
use PostgreSQL::Test::Utils;
use Test::More;

my $IO_URING_SETUP = 425;
my ($prctl) = map { { x86_64 => 157, aarch64 => 167 }->{$_} } $Config{archname} =~ /^(\w+)-linux/;
plan skip_all => 'needs Linux on x86-64 or ARM64' unless $prctl;

my $node = start_node('io_method');
$node->safe_psql('postgres',
	'CREATE TABLE t USING mvpbt_heap AS SELECT md5(g::text) AS k FROM generate_series(1, 60000) g');

# Builds the index anew, and returns the writes that the backend's ring has
# completed, and its errors.
sub build_with
{
	my ($method) = @_;
	my $session = Mvpbt::Session->new($node);
	my (undef, $errors) = $session->attempt(<<"SQL");
SET client_min_messages = warning;
SET mvpbt.io_method = $method;
DROP INDEX IF EXISTS t_k;
CREATE INDEX t_k ON t USING mvpbt (k)
SQL
	my @rings = grep { (readlink($_) // '') =~ /io_uring/ } glob '/proc/' . $session->pid . '/fd/*';
	my ($writes) = map { slurp_file(s{/fd/}{/fdinfo/}r) =~ /^CqTail:\s*(\d+)/m } @rings;

	$session->quit;
	return ($writes // 0, $errors);
}

# As a container would: from now on io_uring_setup fails with EPERM, in this
# process and in the servers that it starts.
sub refuse_io_uring
{
	my $filter = pack '(SCCL)*',
	  0x20, 0, 0, 0,                  # load the call's number
	  0x15, 0, 1, $IO_URING_SETUP,    # skip a line if it is another
	  0x06, 0, 0, 0x0005_0001,        # fail with EPERM
	  0x06, 0, 0, 0x7fff_0000;        # allow
	my $program = pack 'S x![P] P', 4, $filter;

	syscall($prctl, 38, 1, 0, 0, 0) == 0 or BAIL_OUT("PR_SET_NO_NEW_PRIVS: $!");
	syscall($prctl, 22, 2, $program, 0, 0) == 0 or BAIL_OUT("PR_SET_SECCOMP: $!");
	return;
}

my $all = 'SELECT k FROM t ORDER BY k';

SKIP:
{
	my $parameters = "\0" x 120;
	skip 'this system refuses io_uring', 2 if syscall($IO_URING_SETUP, 1, $parameters) < 0;

	cmp_ok((build_with('auto'))[0], '>', 0, 'auto writes through io_uring');
	index_matches_table($node, 't_k', $all, 'what it wrote is right');
}

is_deeply([ build_with('sync') ], [ 0, '' ], 'sync does not');
index_matches_table($node, 't_k', $all, 'what sync wrote is right');

$node->stop;
refuse_io_uring();
$node->start;

like((build_with('io_uring'))[1], qr/could not use io_uring: Operation not permitted/,
	'io_uring on demand reports the refusal');
is_deeply([ build_with('auto') ], [ 0, '' ], 'auto falls back by itself');
index_matches_table($node, 't_k', $all, 'what the fallback wrote is right');

done_testing();
