# Every type, operator class and kind of collation, at the sizes where something
# changes, as key and as INCLUDE column: each kind of scan against the table.
# MVPBT_SEED selects other values, MVPBT_ROUNDS repeats the test with the seeds
# that follow, and MVPBT_CASES is a pattern for the names of the cases to run.
use strict;
use warnings;

use Mvpbt::Load;
use Mvpbt::Test qw(:all);
use PostgreSQL::Test::Utils;
use Test::More;

my $BEGIN = 'BEGIN ISOLATION LEVEL REPEATABLE READ';

# The buffer holds every PN, so only the test evicts.
my $node = start_node(
	'types',
	buffer_size => '256MB',
	conf => "autovacuum = off\nmvpbt.max_workers = 0\nshared_buffers = 128MB\nmax_wal_size = 1GB");
my ($writer, $old_reader);

sub connect_sessions
{
	($writer, $old_reader) = map { Mvpbt::Session->new($node, 'types') } 1 .. 2;
	return;
}

sub disconnect_sessions
{
	$_->quit for $writer, $old_reader;
	return;
}

# One test: the code returns no text and raises no error. The other cases go on
# even if this one has crashed the server.
sub finds_nothing
{
	my ($name, $code) = @_;
	my $found = eval { $code->() } // $@;

	return 1 if is($found, '', $name);
	disconnect_sessions();
	$node->stop('immediate', fail_ok => 1);
	$node->start;
	connect_sessions();
	return 0;
}

sub reseed
{
	my ($session, $seed, $id) = @_;
	return $session->query("SELECT setseed(hashint8($seed * 10000::int8 + $id) / 2.0 ^ 31)");
}

# Leaves rows in a built partition or a merged one, in an evicted one, in history
# and in PN, and compares a new snapshot and one that needs the history.
sub run_case
{
	my ($seed, $id) = @_;
	my $each = "FROM case_indexes WHERE id = $id";
	my $turn = $seed + $id;

	reseed($_, $seed, $id) for $writer, $old_reader;
	$writer->query("CALL build($id); CALL change($id, 1, $turn)");
	$old_reader->query("$BEGIN; SELECT 1");
	$writer->query(<<"SQL");
SELECT mvpbt_evict(index::regclass) $each;
CALL change($id, 2, $turn + 1);
SELECT mvpbt_evict(index::regclass) $each;
SELECT mvpbt_merge(index::regclass) $each AND pick(2) = 0;
CALL change($id, 3, $turn + 2);
SELECT mvpbt_evict(index::regclass) $each;
CALL change($id, 4, $turn + 3);
SQL
	return $old_reader->query("SELECT problems($id, 1); COMMIT")
	  . $writer->query("$BEGIN; SELECT problems($id, 3); COMMIT");
}

sub check_coverage
{
	is( $writer->query(
			    'SELECT opcname FROM classes'
			  . ' WHERE NOT EXISTS (SELECT FROM pg_index WHERE indclass[0] = classes.oid)'),
		'',
		'every operator class has had a case');
	is( $writer->query(
			    "SELECT type FROM cases WHERE refused = 0 AND type = ANY ('{text,bytea,numeric,"
			  . "jsonb,tsquery,oidvector,int2vector,int8[],pair}'::regtype[])"),
		'',
		'the sizes went past the limit');
	return is(
		$writer->query(
			    'SELECT kind FROM case_indexes, mvpbt_partitions(index::regclass) WHERE entries > 0'
			  . ' GROUP BY kind HAVING count(DISTINCT index) > 0.8 * (SELECT count(*) FROM case_indexes)'
			  . ' ORDER BY kind::text'),
		"active\nhistory\nmain",
		'rows were in PN, in history and in main partitions');
}

sub run_round
{
	my ($seed) = @_;

	$node->safe_psql('postgres',
		"CREATE DATABASE types TEMPLATE template0 ENCODING 'UTF8'");
	$node->safe_psql('types', join '', 'CREATE EXTENSION mvpbt;',
		map { slurp_file("test/differential/$_.sql") } qw(scans values types));
	connect_sessions();
	is($writer->query('SELECT type FROM column_types EXCEPT SELECT type FROM recipes'),
		'', 'every type has a recipe for its values');

	my $list = $writer->query("SELECT id, concat_ws(' ', type, class, collation_name,"
		  . " nullif(sizes, 'thresholds'), arrival) FROM cases ORDER BY id");
	my @cases =
	  grep { $_->[1] =~ ($ENV{MVPBT_CASES} // qr/./) } map { [ split /\|/ ] } split /\n/, $list;
	my @sound = grep {
		my ($id, $name) = @$_;
		finds_nothing("seed $seed: $name", sub { run_case($seed, $id) });
	} @cases;
	check_coverage() if @sound == @cases && !defined $ENV{MVPBT_CASES};

	disconnect_sessions();
	$node->restart;
	connect_sessions();
	for (@sound)
	{
		my ($id, $name) = @$_;
		reseed($writer, -$seed, $id);
		finds_nothing(
			"seed $seed: $name, with PN rebuilt from its log",
			sub { $writer->query("$BEGIN; SELECT problems($id, 0); COMMIT") });
	}
	disconnect_sessions();
	return $node->safe_psql('postgres', 'DROP DATABASE types');
}

run_round(Mvpbt::Load::seed() + $_) for 0 .. ($ENV{MVPBT_ROUNDS} // 1) - 1;

done_testing();
