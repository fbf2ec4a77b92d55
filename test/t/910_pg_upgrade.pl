# pg_upgrade keeps tables and indexes whole, with records in partitions and in
# PN. The old server is the one in MVPBT_OLD_BINDIR, or else the one under test.
use strict;
use warnings;

use File::Basename qw(dirname);
use Mvpbt::Test qw(start_node upgrade_target upgrade_ok index_matches_table);
use PostgreSQL::Test::Utils;
use Test::More;

my @indexes = qw(versioned plain);
my $old_bindir = $ENV{MVPBT_OLD_BINDIR};
my $old = start_node(
	'old',
	conf => 'autovacuum = off',
	install_path => $old_bindir && dirname($old_bindir));

sub change_rows
{
	my ($node, $round) = @_;

	$node->safe_psql(
		'postgres', qq{
		INSERT INTO $_ SELECT i, 'row ' || i FROM generate_series($round * 1000, $round * 1000 + 999) i;
		UPDATE $_ SET note = note || '+' WHERE id % 7 = $round;
		UPDATE $_ SET id = -id WHERE id % 11 = $round;
		DELETE FROM $_ WHERE id % 13 = $round;
		BEGIN;
		DELETE FROM $_ WHERE id % 5 = 0;
		INSERT INTO $_ VALUES (0, 'rolled back');
		ROLLBACK;
	}) for map { "${_}_table" } @indexes;
	return;
}

sub indexes_match
{
	my ($node, $when) = @_;

	index_matches_table($node, $_, "SELECT id, note FROM ${_}_table WHERE id > -100000", "$_ $when")
	  for @indexes;
	return;
}

$old->safe_psql(
	'postgres', q{
	CREATE TABLE versioned_table (id int, note text) USING mvpbt_heap;
	CREATE TABLE plain_table (id int, note text);
});
change_rows($old, 1);
$old->safe_psql('postgres',
	"CREATE INDEX $_ ON ${_}_table USING mvpbt (id) INCLUDE (note) WITH (automerge = off)")
  for @indexes;
change_rows($old, 2);
$old->safe_psql('postgres', "SELECT mvpbt_evict('$_')") for @indexes;
change_rows($old, 3);

# The filters of these types use the server's hash functions, some of which 18 replaces.
my @hashed = qw(bytea xid8 numeric);
$old->safe_psql('postgres', <<"SQL") for @hashed;
CREATE TABLE ${_}_table USING mvpbt_heap AS SELECT i::text::$_ AS k FROM generate_series(1, 600, 2) i;
CREATE INDEX ${_}_k ON ${_}_table USING mvpbt (k) WITH (automerge = off);
INSERT INTO ${_}_table SELECT i::text::$_ FROM generate_series(2, 600, 2) i;
SELECT mvpbt_evict('${_}_k');
SQL

$old->safe_psql('postgres', 'CREATE INDEX computed ON versioned_table USING mvpbt ((id % 10)); ANALYZE');
my $statistics = q{SELECT reltuples, n_distinct FROM pg_class JOIN pg_stats ON tablename = relname
	WHERE relname = 'computed'};
my $old_statistics = $old->safe_psql('postgres', $statistics);

my $in_pn = "SELECT sum(entries) > 0 FROM mvpbt_partitions('versioned') WHERE kind = 'active'";
my $rows = 'SELECT * FROM versioned_table ORDER BY id, note';
my $old_rows = $old->safe_psql('postgres', $rows);
is($old->safe_psql('postgres', $in_pn), 't', 'PN holds records before the upgrade');
$old->stop;

my $new = upgrade_target($old, 'new', conf => 'autovacuum = off');
note 'upgrading from ', $old->pg_version, ' to ', $new->pg_version;
upgrade_ok($old, $new);
$new->start;

is($new->safe_psql('postgres', $rows), $old_rows, 'the table keeps its rows');
indexes_match($new, 'after the upgrade');
index_matches_table(
	$new, "${_}_k",
	"SELECT (SELECT k FROM ${_}_table WHERE k = i::text::$_) FROM generate_series(0, 601) i",
	"filters of $_ let every key through") for @hashed;
SKIP:
{
	skip 'pg_upgrade carries statistics over from 18 on', 1 if $new->pg_version < 18;
	is($new->safe_psql('postgres', $statistics), $old_statistics || 'some', 'an index keeps its statistics');
}

# The way to the default of 18, for a cluster that came without checksums.
if ($new->safe_psql('postgres', 'SHOW data_checksums') eq 'off')
{
	$new->stop;
	command_ok([ qw(pg_checksums --enable --no-sync -D), $new->data_dir ], 'checksums can be turned on');
	$new->start;
}

change_rows($new, 4);
$new->safe_psql('postgres', "SELECT mvpbt_evict('$_'); SELECT mvpbt_merge('$_'); VACUUM ${_}_table")
  for @indexes;
indexes_match($new, 'after more changes, a merge and VACUUM');

done_testing;
