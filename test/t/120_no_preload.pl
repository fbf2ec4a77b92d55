# Without shared_preload_libraries, whatever needs the buffer is refused, and
# the data can still be read and dropped.
use strict;
use warnings;

use Mvpbt::Test qw(:all);
use Test::More;

my $node = start_node('no_preload');
$node->safe_psql('postgres', <<'SQL');
CREATE TABLE kept (k int, v int) USING mvpbt_heap;
CREATE INDEX kept_k ON kept USING mvpbt (k);
INSERT INTO kept SELECT g, g FROM generate_series(1, 5000) g;
CREATE TABLE dropped USING mvpbt_heap AS TABLE kept;
CREATE INDEX ON dropped USING mvpbt (k);
CREATE TABLE freed USING mvpbt_heap AS TABLE kept;
CREATE INDEX freed_k ON freed USING mvpbt (k);
ANALYZE;
SQL
$node->append_conf('postgresql.conf', "shared_preload_libraries = ''");
$node->restart;

for my $sql (
	'INSERT INTO kept VALUES (0, 0)',
	'UPDATE kept SET k = -k WHERE v = 1',
	'DELETE FROM kept WHERE v = 1',
	'CREATE INDEX ON kept USING mvpbt (v)',
	'REINDEX INDEX kept_k',
	"SELECT mvpbt_evict('kept_k')",
	"SELECT mvpbt_merge('kept_k')",
	"SELECT * FROM mvpbt_partitions('kept_k')",
	"SELECT * FROM mvpbt_records('kept_k')")
{
	my (undef, undef, $errors) = $node->psql('postgres', $sql);
	like($errors, qr/ERROR:  mvpbt must be loaded via shared_preload_libraries\nHINT:/,
		"refused: $sql");
}

is($node->safe_psql('postgres', 'SELECT count(*) FROM kept'), 5000, 'the table can be read');
is($node->safe_psql('postgres', 'SELECT v FROM kept WHERE k = 77'), 77, 'also by the indexed column');
is($node->safe_psql('postgres', 'SELECT max(k) FROM kept'), 5000, 'also in its order');
is($node->psql('postgres', 'DROP TABLE dropped'), 0, 'a table can be dropped');
is($node->psql('postgres', 'DROP INDEX freed_k; DELETE FROM freed WHERE k < 10'),
	0, 'a table can be written once its index is dropped');

$node->append_conf('postgresql.conf', "shared_preload_libraries = 'mvpbt'");
$node->restart;
index_matches_table($node, 'kept_k', 'SELECT k FROM kept ORDER BY k',
	'the index is whole when the library is back');

done_testing();
