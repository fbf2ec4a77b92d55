# An adoption or a reversion that fails, is cancelled or crashes at each of its
# steps leaves a table that works, and running it again leaves nothing behind.
use strict;
use warnings;

use Mvpbt::Test qw(:all);
use PostgreSQL::Test::Utils;
use Test::More;

my $node = start_node('main', conf => "autovacuum = off\nrestart_after_crash = on");
my $helpers = slurp_file('test/truth.sql') . slurp_file('test/moves.sql');

$node->safe_psql('postgres', <<'SQL');
CREATE TABLE t (id int PRIMARY KEY, v int);
CREATE INDEX t_v ON t (v);
CREATE TABLE kid (id int REFERENCES t);
INSERT INTO t SELECT i, i FROM generate_series(1, 300) i;
INSERT INTO kid VALUES (1);
SQL

sub description
{
	return $node->safe_psql('postgres', "$helpers SELECT pg_temp.description('t')");
}

sub interrupt
{
	my ($procedure, $point, $action) = @_;
	my %message = (error => qr/stop point/, cancel => qr/canceling/, crash => qr/connection/);
	my $offset = -s $node->logfile;
	my (undef, undef, $errors) =
	  $node->psql('postgres', "SET mvpbt.stop_points = '$point:$action'; CALL $procedure('t')");

	like($errors, $message{$action}, "$procedure: $action at $point");
	$node->wait_for_log(qr/ready to accept connections/, $offset) if $action eq 'crash';
	return;
}

# Writes to the table, sees that its keys hold, and compares its indexes with it.
my $exercise = <<'SQL';
UPDATE t SET v = v + 1 WHERE id % 7 = 0;
DELETE FROM t WHERE id % 11 = 0;
INSERT INTO t SELECT i, i FROM generate_series(1, 300) i ON CONFLICT (id) DO NOTHING;
DO $$ BEGIN INSERT INTO t VALUES (1); ASSERT false; EXCEPTION WHEN unique_violation THEN END $$;
DO $$ BEGIN DELETE FROM t; ASSERT false; EXCEPTION WHEN foreign_key_violation THEN END $$;
SELECT pg_temp.agrees('t_pkey', 'SELECT id FROM t WHERE id > 0'),
	pg_temp.agrees('t_v', 'SELECT v FROM t WHERE v > 0');
SQL

my %expected = (mvpbt_revert => description());
$node->safe_psql('postgres', "CALL mvpbt_adopt('t')");
$expected{mvpbt_adopt} = description();

for my $point (qw(planned locking leftover_dropped method_set created built validated swapped swap_committed))
{
	for my $action (qw(error cancel crash))
	{
		for my $procedure (qw(mvpbt_revert mvpbt_adopt))
		{
			interrupt($procedure, 'move_built', 'error') if $point eq 'leftover_dropped';
			interrupt($procedure, "move_$point", $action);
			is( $node->safe_psql(
					'postgres',
					"$helpers $exercise CALL $procedure('t'); $exercise SELECT pg_temp.description('t')"),
				"ok|ok\nok|ok\n$expected{$procedure}",
				'the table works, and a second run finishes');
		}
	}
}

$node->safe_psql('postgres', "CALL mvpbt_revert('t')");
interrupt('mvpbt_adopt', 'move_validated', 'error');
$node->safe_psql('postgres', "CALL mvpbt_revert('t')");
is(description(), $expected{mvpbt_revert}, 'reverting undoes half an adoption');

interrupt('mvpbt_adopt', 'move_created', 'error');
$node->safe_psql('postgres', "VACUUM FULL t; SELECT mvpbt_convert('t', keys => true)");
is(description(), $expected{mvpbt_adopt}, 'a conversion drops a copy, even one that was rebuilt');

done_testing();
