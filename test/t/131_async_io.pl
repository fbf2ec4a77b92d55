# From 18 on the server reads ahead, perhaps in other processes, and checks a
# checksum on every page by default. mvpbt writes some pages past its buffers.
use strict;
use warnings;

use Mvpbt::Load;
use Mvpbt::Test qw(:all);
use PostgreSQL::Test::Utils;
use Test::More;

my ($version) = run_command([qw(pg_config --version)]);
plan skip_all => 'needs PostgreSQL 18' if $version =~ /^PostgreSQL 1[5-7]\b/;

# The table is several times as large as shared_buffers, so every scan reads.
my $node = start_node(
	'async_io',
	buffer_size => '4MB',
	init => { allows_streaming => 1 },
	conf => "shared_buffers = 2MB\nmax_connections = 20\nautovacuum = off");
is($node->safe_psql('postgres', 'SHOW data_checksums'), 'on', 'pages have checksums');
$node->safe_psql('postgres', 'CREATE EXTENSION pg_prewarm');
my $load = Mvpbt::Load->install($node);

sub scans_agree
{
	my ($when) = @_;
	my $bitmap = Mvpbt::Session->new($node);
	my $rows = 'SELECT count(*), sum(hashtext(pad)) FROM t WHERE id > 100';
	my $truth = $bitmap->query("SET enable_indexscan = off; SET enable_bitmapscan = off; $rows");

	$bitmap->query('SET enable_bitmapscan = on; SET enable_seqscan = off');
	like($bitmap->query("EXPLAIN $rows"), qr/Bitmap Index Scan on t_pkey/, "$when: a bitmap scan");
	is($bitmap->query($rows), $truth, "$when: has the rows");
	$bitmap->quit;
	index_matches_table($node, 't_k', 'SELECT k FROM t ORDER BY k', "$when: so has the index alone");
	is($node->safe_psql('postgres', q{SELECT mvpbt_check(indexrelid) FROM pg_index WHERE indrelid = 't'::regclass}),
		'', "$when: sound");
	return;
}

sub build_and_change
{
	$node->safe_psql('postgres', <<'SQL');
DROP TABLE IF EXISTS t, u;
CREATE TABLE t USING mvpbt_heap AS
SELECT i AS id, md5(i::text) AS k, repeat(md5(i::text), 6) AS pad FROM generate_series(1, 20000) i;
ALTER TABLE t ADD PRIMARY KEY (id) WITH (mvpbt);
CREATE INDEX CONCURRENTLY t_k ON t USING mvpbt (k);
UPDATE t SET k = k || '+' WHERE id % 7 = 0;
DELETE FROM t WHERE id % 11 = 0;
VACUUM (ANALYZE, FREEZE) t;
INSERT INTO t SELECT -id, k, pad FROM t WHERE id % 9 = 0;
CREATE UNLOGGED TABLE u (id int PRIMARY KEY WITH (mvpbt)) USING mvpbt_heap;
INSERT INTO u SELECT id FROM t;
SELECT mvpbt_evict('u_pkey');
SQL
	return;
}

# The build's own reads are under way when its expression raises.
sub fail_a_build
{
	my ($when) = @_;
	my $session = Mvpbt::Session->new($node);

	like(
		($session->attempt('CREATE INDEX ON t USING mvpbt ((1 / (id - 9001)))'))[1],
		qr/\A[^\n]*division by zero\s*\z/,
		"$when: a build fails cleanly");
	$session->query('SELECT count(*) FROM t');
	$session->quit;
	return;
}

# Reads the blank end of the file into shared buffers just before it is written.
sub read_ahead_of_a_write
{
	my $hold = hold_stop_point($node, 'extent_write');
	my $merger = Mvpbt::Session->new($node);

	$node->safe_psql('postgres', <<'SQL');
CREATE INDEX t_fresh ON t USING mvpbt (reverse(k)) WITH (automerge = off);
DELETE FROM t WHERE id % 100 = 1;
SELECT mvpbt_evict('t_fresh');
SQL
	$merger->start(q{SET mvpbt.merge_step_size = '16MB';
		SET mvpbt.stop_points = 'extent_write:wait'; SELECT mvpbt_merge('t_fresh')});
	wait_at_stop_point($node, 'extent_write');
	$node->safe_psql('postgres', q{SELECT pg_prewarm('t_fresh')});
	$hold->quit;
	$merger->result;
	$merger->quit;
	return;
}

my @methods = split /\n/,
  $node->safe_psql('postgres', q{SELECT unnest(enumvals) FROM pg_settings WHERE name = 'io_method'});
for my $conf ((map { "io_method = $_" } @methods), "io_method = worker\ndebug_io_direct = data")
{
	my $when = $conf =~ s/\n/, /r;

	$node->stop;
	$node->append_conf('postgresql.conf', $conf);
	SKIP:
	{
		skip "this system cannot start a server with $when", 1 if !$node->start(fail_ok => 1);
		build_and_change();
		fail_a_build($when);
		read_ahead_of_a_write();
		scans_agree($when);
		$load->start(qw(writer maintainer));
		$load->run_until(committed => 50);
		$node->command_ok([ qw(pg_basebackup --no-sync --checkpoint=fast --target=blackhole -X none) ],
			"$when: a backup under load finds every checksum right");
		$load->stop("$when: the load ran");
		$load->verify("$when: and left sound indexes");
		$node->stop;
		command_ok([ 'pg_checksums', '--check', '-D', $node->data_dir ], "$when: so does pg_checksums");
	}
}

done_testing();
