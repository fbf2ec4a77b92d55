# What pg_dump and pg_upgrade make of moved tables. The old server is the one in
# MVPBT_OLD_BINDIR, or else the one under test.
use strict;
use warnings;

use File::Basename qw(dirname);
use Mvpbt::Test qw(:all);
use PostgreSQL::Test::Utils;
use Test::More;

my $old_bindir = $ENV{MVPBT_OLD_BINDIR};
my $old = start_node('old', install_path => $old_bindir && dirname($old_bindir));
my $space = PostgreSQL::Test::Utils::tempdir;

$old->safe_psql('postgres', <<"SQL");
CREATE TABLESPACE other LOCATION '$space';
CREATE TABLE t (id int PRIMARY KEY WITH (fillfactor = 50) USING INDEX TABLESPACE other,
	up int REFERENCES t, code name NOT NULL, seat int UNIQUE DEFERRABLE);
CREATE UNIQUE INDEX t_code ON t (code);
CREATE INDEX t_sum ON t ((id + up)) TABLESPACE other;
ALTER INDEX t_sum ALTER COLUMN 1 SET STATISTICS 3;
COMMENT ON INDEX t_pkey IS 'kept';
ALTER TABLE t CLUSTER ON t_pkey, REPLICA IDENTITY USING INDEX t_code;
CREATE TABLE p (id int PRIMARY KEY REFERENCES t, code name REFERENCES t (code)) PARTITION BY HASH (id);
CREATE TABLE p0 PARTITION OF p FOR VALUES WITH (MODULUS 2, REMAINDER 0);
CREATE TABLE p1 PARTITION OF p FOR VALUES WITH (MODULUS 2, REMAINDER 1);
CREATE INDEX ON p (code);
CREATE TABLE kid (id int REFERENCES p);
CREATE MATERIALIZED VIEW m AS SELECT generate_series(1, 9) AS id;
CREATE UNIQUE INDEX ON m (id);
INSERT INTO t SELECT i, 1, i, i FROM generate_series(1, 200) i;
INSERT INTO p SELECT id, code FROM t;
CREATE OPERATOR CLASS own_ops FOR TYPE int USING btree AS OPERATOR 1 <, OPERATOR 2 <=, OPERATOR 3 =,
	OPERATOR 4 >=, OPERATOR 5 >, FUNCTION 1 btint4cmp(int, int);
CREATE INDEX t_own ON t (up own_ops);
SQL

# Without the lines that hold a random key.
sub dump_of
{
	my ($node, $database) = @_;
	my ($out, $errors) = run_command([ 'pg_dump', '--schema-only', $node->connstr($database) ]);

	BAIL_OUT($errors) if $errors;
	return $out =~ s/^(\\(un)?restrict|-- Dumped from) .*$//mgr;
}

sub move_all
{
	my ($node, $procedure) = @_;
	return ($node->psql('postgres', join('', map { "CALL $procedure('$_');" } qw(t p kid m)), on_error_die => 1))[2];
}

my $aware = "SELECT count(*) FROM mvpbt_stat_indexes WHERE mode = 'mvpbt'";
my $original = dump_of($old, 'postgres');

like(move_all($old, 'mvpbt_adopt'), qr/NOTICE:  index "t_own" stays a B-tree: .*mvpbt_add_opclass/,
	'a notice says why an index stays');
is($old->safe_psql('postgres', $aware), 9, 'all others move');
my $adopted = dump_of($old, 'postgres');

$old->safe_psql('postgres', 'CREATE DATABASE restored');
$old->safe_psql('restored', $adopted =~ s/^SET transaction_timeout.*//mr);    # new in 17
is(dump_of($old, 'restored'), $adopted, 'a dump of adopted tables restores');
is($old->safe_psql('restored', $aware), 9, 'with version-aware indexes');
move_all($old, 'mvpbt_revert');
is(dump_of($old, 'postgres'), $original, 'reverted tables dump as they first did');

# Two clusters of one version cannot share a tablespace's directory.
$old->safe_psql('postgres', <<'SQL');
DROP DATABASE restored;
ALTER INDEX ALL IN TABLESPACE other SET TABLESPACE pg_default;
DROP TABLESPACE other;
SQL
$original = dump_of($old, 'postgres');
move_all($old, 'mvpbt_adopt');
$adopted = dump_of($old, 'postgres');
$old->stop;

my $new = upgrade_target($old, 'new');
upgrade_ok($old, $new);
$new->start;
is(dump_of($new, 'postgres'), $adopted, 'and keeps the definitions');
is($new->safe_psql('postgres', 'SELECT mvpbt_check(indexrelid) FROM mvpbt_stat_indexes'), '', 'and the indexes');

move_all($new, 'mvpbt_revert');
is(dump_of($new, 'postgres'), $original, 'the tables go back on the new server');
is($new->psql('postgres', 'DROP EXTENSION mvpbt'), 0, 'and no longer need the extension');

done_testing();
