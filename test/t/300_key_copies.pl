# Keys keep their methods through pg_dump, pg_restore and pg_upgrade. The old
# server is the one in MVPBT_OLD_BINDIR, or else the one under test.
use strict;
use warnings;

use File::Basename qw(dirname);
use Mvpbt::Test qw(:all);
use PostgreSQL::Test::Utils;
use Test::More;

my $old_bindir = $ENV{MVPBT_OLD_BINDIR};
my $old = start_node('old', install_path => $old_bindir && dirname($old_bindir));
$old->safe_psql('postgres', <<'SQL');
SET default_table_access_method = mvpbt_heap;
CREATE TABLE t (id int PRIMARY KEY WITH (mvpbt), up int REFERENCES t, label name, kept int UNIQUE, spare int,
	UNIQUE (label) WITH (mvpbt, bloom_bits_per_key = 4) DEFERRABLE);
CREATE UNIQUE INDEX t_cover ON t USING mvpbt (kept) INCLUDE (up);
CREATE UNIQUE INDEX t_spare ON t USING mvpbt (spare);
ALTER TABLE t ADD UNIQUE USING INDEX t_spare, REPLICA IDENTITY FULL, CLUSTER ON t_pkey;
CREATE TABLE p (lane int, id int, tag text, PRIMARY KEY (lane, id) WITH (mvpbt)) PARTITION BY LIST (lane);
CREATE TABLE p0 PARTITION OF p FOR VALUES IN (0) USING heap;
CREATE TABLE p1 PARTITION OF p DEFAULT PARTITION BY LIST (lane);
CREATE TABLE p1a PARTITION OF p1 DEFAULT;
-- Not on p: in a parallel restore, the server's locks for attaching it can deadlock with a foreign key.
CREATE TABLE r (lane int, tag text) PARTITION BY LIST (lane);
CREATE UNIQUE INDEX r_tag ON r USING mvpbt (tag text_pattern_ops, lane);
CREATE TABLE r1 PARTITION OF r DEFAULT PARTITION BY LIST (lane);
CREATE TABLE r1a PARTITION OF r1 DEFAULT;
CREATE TABLE q (id int REFERENCES t) PARTITION BY LIST (id);
CREATE TABLE q1 PARTITION OF q DEFAULT;
INSERT INTO t SELECT i, nullif(i / 2, 0), i, i, i FROM generate_series(1, 500) i;
INSERT INTO p SELECT i % 2, i, i FROM generate_series(1, 500) i;
INSERT INTO r SELECT lane, tag FROM p;
SELECT format('CREATE TABLE kid%s (id int PRIMARY KEY WITH (mvpbt) REFERENCES t, kept int REFERENCES t (kept),
	lane int, FOREIGN KEY (lane, id) REFERENCES p)', i) FROM generate_series(1, 8) i \gexec
SQL

my $described = <<'SQL';
SELECT relname, amname, reloptions, pg_get_indexdef(c.oid) FROM pg_class c JOIN pg_am a ON a.oid = relam
WHERE relnamespace = 'public'::regnamespace ORDER BY relname COLLATE "C";
SELECT * FROM (SELECT conrelid::regclass::text, pg_get_constraintdef(oid), convalidated FROM pg_constraint
WHERE connamespace = 'public'::regnamespace AND contype <> 'n') c ORDER BY c::text COLLATE "C";
SQL
my $original = $old->safe_psql('postgres', $described);

sub is_whole
{
	my ($node, $database, $when) = @_;
	my $session = Mvpbt::Session->new($node, $database);

	is($session->query($described) . "\n", "$original\n", "$when: same definitions");
	is($session->query('SELECT mvpbt_check(indexrelid) FROM mvpbt_stat_indexes'), '', "$when: sound");
	index_matches_table($session, 't_pkey', 'SELECT id FROM t ORDER BY id', "$when: an mvpbt key");
	index_matches_table($session, 't_label_key', 'SELECT label FROM t ORDER BY label', "$when: of names");
	$session->query(q{CREATE EXTENSION amcheck; SELECT bt_index_check('t_kept_key', true)});
	like(($session->attempt('INSERT INTO t VALUES (1)'))[1], qr/violates unique/, "$when: unique");
	like(($session->attempt('INSERT INTO kid1 VALUES (1, 1, 0)'))[1], qr/violates foreign/, "$when: references");
	is($session->query('INSERT INTO p VALUES (1, 1), (1, 2) ON CONFLICT DO NOTHING RETURNING id'),
		2, "$when: upserts");
	$session->quit;
	return;
}

my $new = upgrade_target($old, 'new', conf => 'mvpbt.replace_btree = on');
my $dump = PostgreSQL::Test::Utils::tempdir() . '/dump';
command_ok([ qw(pg_dump --no-sync -Fd -f), $dump, $old->connstr('postgres') ], 'pg_dump');
$old->stop;

upgrade_ok($old, $new);
$new->append_conf('postgresql.conf', 'mvpbt.replace_btree = off');
$new->start;
is_whole($new, 'postgres', 'upgraded');

for my $jobs (1, 4)
{
	$new->safe_psql('postgres', "CREATE DATABASE restored$jobs");
	command_ok([ 'pg_restore', "-j$jobs", '-d', $new->connstr("restored$jobs"), $dump ], "pg_restore -j$jobs");
	is_whole($new, "restored$jobs", "restored by $jobs");
}

# The partition on heap follows its parent, so only the one B-tree is replaced.
$new->safe_psql('postgres', 'CREATE DATABASE replaced; ALTER DATABASE replaced SET mvpbt.replace_btree = on');
command_ok([ qw(pg_restore -j2 -d), $new->connstr('replaced'), $dump ], 'pg_restore with the setting');
unlike($new->safe_psql('replaced', $described), qr/btree/, 'leaves no B-tree');

$new->safe_psql('postgres', 'CREATE DATABASE bare');
like(
	($new->psql('bare', 'CREATE TABLE t (id int PRIMARY KEY WITH (mvpbt))'))[2],
	qr/unrecognized parameter "mvpbt"/,
	'a database without the extension refuses the marker');
is( $new->safe_psql(
		'bare', q{SET mvpbt.replace_btree = on;
		CREATE TABLE p (id int PRIMARY KEY REFERENCES p) PARTITION BY LIST (id);
		CREATE TABLE p1 PARTITION OF p DEFAULT;
		INSERT INTO p VALUES (1), (1) ON CONFLICT (id int4_ops) DO NOTHING RETURNING id}),
	1,
	'and is otherwise left alone');

done_testing();
