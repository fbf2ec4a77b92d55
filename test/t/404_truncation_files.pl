# A file is cut down while a base backup copies it, and across the border of two
# of its segments.
use strict;
use warnings;

use File::Copy qw(copy);
use Mvpbt::Test qw(:all);
use PostgreSQL::Test::Cluster;
use PostgreSQL::Test::Utils;
use Test::More;

my $node = start_node(
	'origin',
	init => { allows_streaming => 1 },
	conf => "autovacuum = off\nmvpbt.max_workers = 0\nwal_keep_size = 1GB");
my $session = Mvpbt::Session->new($node);
my $insert = 'INSERT INTO t SELECT k, repeat(md5(k::text), 8) FROM generate_series(1, 3000) k';
my $rows = 'SELECT k, left(note, 8) FROM t WHERE k > 0';

$session->query(<<"SQL");
CREATE TABLE t (k int, note text) USING mvpbt_heap;
CREATE INDEX t_k ON t USING mvpbt (k) INCLUDE (note) WITH (automerge = off);
$insert
SQL
my $path = $session->query("SELECT pg_relation_filepath('t_k')");
my $file = $node->data_dir . "/$path";

# The backup may meet the file at any of these moments.
my $kept = PostgreSQL::Test::Utils::tempdir;
my @moments = (
	[ long => "$insert; SELECT mvpbt_evict('t_k')" ],
	[ cut => "DELETE FROM t; SELECT mvpbt_evict('t_k'); SELECT mvpbt_merge('t_k'); VACUUM t" ],
	[ regrown => $insert ]);
$session->query("SELECT pg_backup_start('test', true)");
for my $moment (@moments)
{
	$node->safe_psql('postgres', $moment->[1]);
	copy($file, "$kept/$moment->[0]") or BAIL_OUT("cannot copy $file: $!");
}
cmp_ok(-s "$kept/cut", '<', (-s "$kept/long") / 4, 'the file is cut during the backup');
my $label = $session->query('SELECT labelfile FROM pg_backup_stop(false)');
$session->quit;
$node->stop('immediate');
$node->backup_fs_cold('base');

for my $name (map { $_->[0] } @moments)
{
	my $restored = PostgreSQL::Test::Cluster->new($name);

	$restored->init_from_backup($node, 'base');
	append_to_file($restored->data_dir . '/backup_label', "$label\n");
	copy("$kept/$name", $restored->data_dir . "/$path") or BAIL_OUT("cannot restore $path: $!");
	$restored->start;
	index_matches_table($restored, 't_k', $rows, "a backup with the $name file has the rows");
	is($restored->safe_psql('postgres', "SELECT count(*) FROM t; SELECT mvpbt_check('t_k')"), 3000, 'and is sound');
	$restored->stop;
}

# Free space need not take room on the disk.
append_to_file("$file.1", '');
(truncate($file, 2**30) && truncate("$file.1", 2**20)) or BAIL_OUT("cannot lengthen $file: $!");
$node->start;
my $writer = Mvpbt::Session->new($node);
$writer->query('BEGIN');
index_matches_table($writer, 't_k', $rows, 'a session knows the file with two segments');
$node->safe_psql('postgres', 'VACUUM (TRUNCATE off) t');
is(-s "$file.1", 0, 'VACUUM empties the second');
$writer->query("$insert; SELECT mvpbt_evict('t_k')");
cmp_ok(-s $file, '<', 2**23, 'the file then grows from its new end');
index_matches_table($writer, 't_k', $rows, 'and the session goes on');
$writer->query('COMMIT');
$writer->quit;
$node->stop('immediate');
$node->start;
index_matches_table($node, 't_k', $rows, 'recovery repeats it');
is($node->safe_psql('postgres', "SELECT mvpbt_check('t_k')"), '', 'and leaves a sound index');

done_testing();
