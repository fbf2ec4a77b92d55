# An mvpbt key as replica identity, on the publisher and on the subscriber.
use strict;
use warnings;

use Mvpbt::Test qw(:all);
use Test::More;

my $conf = "default_table_access_method = mvpbt_heap\nmvpbt.replace_btree = on";
my $publisher = start_node('publisher', conf => $conf, init => { allows_streaming => 'logical' });
plan skip_all => 'an assertion in this release takes any key but a B-tree for a fault'
  if $publisher->safe_psql('postgres',
	q{SELECT current_setting('debug_assertions')::bool
		AND current_setting('server_version_num')::int <@ '{[160000,160004],[170000,170000]}'::int4multirange}) eq 't';
my $subscriber = start_node('subscriber', conf => $conf);
my @tables = qw(keyed indexed tree keyless);

$_->safe_psql('postgres', <<'SQL') for $publisher, $subscriber;
CREATE TABLE keyed (id int PRIMARY KEY, tag text, v int);
CREATE TABLE indexed (id int, tag text NOT NULL, v int);
CREATE UNIQUE INDEX indexed_tag ON indexed (tag);
ALTER TABLE indexed REPLICA IDENTITY USING INDEX indexed_tag;
CREATE TABLE tree (id int PRIMARY KEY, tag text, v int) PARTITION BY RANGE (id);
CREATE TABLE low PARTITION OF tree FOR VALUES FROM (0) TO (100);
CREATE TABLE rest PARTITION OF tree DEFAULT;
CREATE TABLE keyless (id int, tag text, v int);
CREATE INDEX keyless_tag ON keyless (tag);
ALTER TABLE keyless REPLICA IDENTITY FULL;
SQL
$publisher->safe_psql('postgres',
	join('', map { "INSERT INTO $_ SELECT i, i, 0 FROM generate_series(1, 200) i;" } @tables)
	  . 'CREATE PUBLICATION p FOR ALL TABLES WITH (publish_via_partition_root)');
$subscriber->safe_psql('postgres',
	'CREATE SUBSCRIPTION s CONNECTION $$' . $publisher->connstr('postgres') . '$$ PUBLICATION p');
$subscriber->wait_for_subscription_sync($publisher, 's');

sub replicates
{
	my ($round, $when) = @_;
	my $rows = join '', map { "TABLE $_ ORDER BY id;" } @tables;

	$publisher->safe_psql(
		'postgres', join '', map {
			qq{UPDATE $_ SET v = v + 1 WHERE id % 3 = $round;
			UPDATE $_ SET id = id + 1000, tag = tag || '+' WHERE id % 7 = $round;
			DELETE FROM $_ WHERE id % 11 = $round;}
		} @tables);
	$publisher->wait_for_catchup('s');
	is($subscriber->safe_psql('postgres', $rows), $publisher->safe_psql('postgres', $rows), $when);
	return;
}

my $btrees = q{SELECT string_agg(relname, ' ') FROM pg_class c JOIN pg_am a ON a.oid = relam
	WHERE amname = 'btree' AND relnamespace = 'public'::regnamespace};
is($subscriber->safe_psql('postgres', $btrees), '', 'every index is mvpbt');
replicates(0, 'updates and deletes find their rows');

$subscriber->safe_psql('postgres', 'VACUUM FULL pg_opclass');
replicates(1, 'after the worker has lost its cached operator classes');

$_->safe_psql(
	'postgres', q{CREATE EXTENSION citext; SELECT mvpbt_add_opclass('citext_ops');
	ALTER TABLE indexed ALTER tag TYPE citext}) for $subscriber, $publisher;
replicates(2, 'with a class that is newer than the worker');
is($subscriber->safe_psql('postgres', $btrees), '', 'which is mvpbt\'s too');

index_matches_table($subscriber, 'keyed_pkey', 'SELECT id FROM keyed ORDER BY id');
unlike(PostgreSQL::Test::Utils::slurp_file($subscriber->logfile), qr/ERROR/, 'the worker never failed');

# In 16 and 17, only a B-tree spares the subscriber a table scan for each such row.
my $notice = ($subscriber->psql('postgres', 'CREATE INDEX keyless_id ON keyless (id); CREATE INDEX ON keyed (v)'))[2];
my $searches = $subscriber->pg_version >= 16 && $subscriber->pg_version < 18;
is($subscriber->safe_psql('postgres', $btrees), $searches ? 'keyless_id' : '', 'a B-tree stays if the worker needs it');
like($notice, $searches ? qr/"keyless_id" stays a B-tree: a subscription needs it/ : qr/^$/, 'with a notice');

my $round = 3;
for my $procedure (qw(mvpbt_revert mvpbt_adopt))
{
	$_->safe_psql('postgres', join '', map { "CALL $procedure('$_');" } @tables) for $publisher, $subscriber;
	replicates($round++, "after $procedure on both sides");
}
unlike(PostgreSQL::Test::Utils::slurp_file($subscriber->logfile), qr/ERROR/, 'the worker follows the moves');

done_testing();
