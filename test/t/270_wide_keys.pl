# PN's tree stays shallow and whole under the widest keys, in whatever order
# they come, in the shared buffer, in a private tree, and after a crash.
use strict;
use warnings;

use Mvpbt::Test qw(:all);
use Test::More;

my $ROWS = 600;
my %orders = (
	rising => 'i',
	falling => '-i',
	inward => 'CASE WHEN i % 2 = 0 THEN i ELSE 9999 - i END',
	'towards a key' => 'CASE WHEN i <= 20 THEN i * 400 ELSE 4399 - i / 2 END');

my $node = start_node('main', buffer_size => '256MB', conf => 'mvpbt.max_workers = 0');
my $session = Mvpbt::Session->new($node);
$session->query(
	q{CREATE FUNCTION wide(int, int) RETURNS text IMMUTABLE LANGUAGE sql AS $$
		SELECT to_char($1 + 10000, 'FM00000') || left(string_agg(md5(g::text), ''), $2 - 5)
		FROM generate_series(1, 100) g $$});

my @tables;
for my $order (sort keys %orders)
{
	for my $kind ('', 'TEMP')
	{
		my $table = 't' . $order =~ s/ //gr . lc $kind;

		$session->query(
			qq{CREATE $kind TABLE $table (k text COLLATE "C") USING mvpbt_heap;
			CREATE INDEX ${table}_k ON $table USING mvpbt (k) WITH (automerge = off);
			INSERT INTO $table SELECT wide($orders{$order}, 2998 - i % 3 * 150) FROM generate_series(1, $ROWS) i});
		index_matches_table($session, "${table}_k", "SELECT md5(k) FROM $table WHERE k > '' ORDER BY k DESC",
			"$order keys $kind");
		next if $kind;
		push @tables, $table;

		# A leaf for each row at worst, and fewer inner nodes than leaves
		my $nodes = $session->query("SELECT pn_bytes / 8192 FROM mvpbt_stat_indexes WHERE relname = '$table'");
		ok($nodes >= $ROWS / 2 && $nodes < 2 * $ROWS, "they take $nodes nodes");
	}
}
$session->quit;

$node->stop('immediate');
$node->start;
for my $table (@tables)
{
	index_matches_table($node, "${table}_k", "SELECT md5(k) FROM $table WHERE k > '' ORDER BY k", "$table after a crash");
	is($node->safe_psql('postgres', "SELECT mvpbt_evict('${table}_k') \\gset\nSELECT mvpbt_check('${table}_k')"),
		'', 'and as a partition');
}

done_testing;
