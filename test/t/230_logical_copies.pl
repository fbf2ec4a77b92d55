# Dump and restore, logical replication, and a table sharded over two servers.
use strict;
use warnings;

use Mvpbt::Test qw(:all);
use PostgreSQL::Test::Utils;
use Test::More;

my $east = start_node('east', init => { allows_streaming => 'logical' });
my $west = start_node('west');

my $table = <<'SQL';
CREATE TABLE t (id int PRIMARY KEY, k int, v text) USING mvpbt_heap;
CREATE INDEX t_k ON t USING mvpbt (k DESC) INCLUDE (v) WITH (bloom_bits_per_key = 8);
CREATE UNIQUE INDEX t_v ON t USING mvpbt (lower(v)) WHERE k > 0;
SQL
my $rows = 'SELECT k, v FROM t WHERE k < 1000';
my $digest = "SELECT md5(string_agg(t::text, '' ORDER BY id)) FROM t";
$east->safe_psql('postgres',
	$table . 'INSERT INTO t SELECT g, g % 100, md5(g::text) FROM generate_series(1, 3000) g');

my $dump = PostgreSQL::Test::Utils::tempdir() . '/dump';
my $described = "SELECT pg_get_indexdef(indexrelid), amname FROM pg_index, pg_class c, pg_am a"
  . " WHERE indrelid = c.oid AND relam = a.oid AND relname = 't' ORDER BY 1";
command_ok([ qw(pg_dump --no-sync -Fd -j2 -f), $dump, $east->connstr('postgres') ], 'pg_dump');
for my $jobs (1, 2)
{
	my $database = "restored$jobs";

	$west->safe_psql('postgres', "CREATE DATABASE $database");
	command_ok([ 'pg_restore', "-j$jobs", '-d', $west->connstr($database), $dump ], "pg_restore -j$jobs");
	is($west->safe_psql($database, "$described; $digest"),
		$east->safe_psql('postgres', "$described; $digest"), 'same definitions and rows');
	my $session = Mvpbt::Session->new($west, $database);
	index_matches_table($session, 't_k', $rows, 'the restored index is right');
	$session->quit;
}

$east->safe_psql('postgres', 'CREATE PUBLICATION p FOR TABLE t');
$west->safe_psql('postgres',
	$table . 'CREATE SUBSCRIPTION s CONNECTION $$' . $east->connstr('postgres') . '$$ PUBLICATION p');
$west->wait_for_subscription_sync($east, 's');
$east->safe_psql('postgres', <<'SQL');
INSERT INTO t VALUES (0, 7, 'new');
UPDATE t SET k = k + 1 WHERE id % 3 = 0;
DELETE FROM t WHERE id % 10 = 1;
SQL
$east->wait_for_catchup('s');
is($west->safe_psql('postgres', $digest), $east->safe_psql('postgres', $digest),
	'changes replicate from and into mvpbt_heap');
index_matches_table($west, 't_k', $rows, 'and reach the index of the subscriber');

my $shard = 'CREATE INDEX shard_k ON shard USING mvpbt (k)';
$west->safe_psql('postgres', "CREATE TABLE shard (id int, k int) USING mvpbt_heap; $shard");
my ($host, $port) = ($west->host, $west->port);
$east->safe_psql('postgres', <<"SQL");
CREATE EXTENSION postgres_fdw;
CREATE SERVER west FOREIGN DATA WRAPPER postgres_fdw OPTIONS (host '$host', port '$port', dbname 'postgres');
CREATE USER MAPPING FOR CURRENT_USER SERVER west;
CREATE TABLE sharded (id int, k int) PARTITION BY HASH (id);
CREATE TABLE shard PARTITION OF sharded FOR VALUES WITH (MODULUS 2, REMAINDER 0) USING mvpbt_heap;
CREATE FOREIGN TABLE far PARTITION OF sharded FOR VALUES WITH (MODULUS 2, REMAINDER 1)
	SERVER west OPTIONS (table_name 'shard');
$shard;
INSERT INTO sharded SELECT g, g FROM generate_series(1, 2000) g ON CONFLICT DO NOTHING;
UPDATE sharded SET k = -k WHERE k BETWEEN 100 AND 199;
DELETE FROM sharded WHERE k BETWEEN -149 AND -100;
SQL
is($east->safe_psql('postgres', 'SELECT count(*) FROM sharded WHERE k < 0'), 50, 'a query spans the shards');
index_matches_table($_, 'shard_k', 'SELECT k FROM shard ORDER BY k', 'the shard on ' . $_->name)
  for $east, $west;

done_testing();
