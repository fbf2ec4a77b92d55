# pg-boss and graphile-worker, as npm has them, install and run on mvpbt with every
# constraint in place. They also go on working after a move over and a move back.
use strict;
use warnings;
use Mvpbt::Test qw(:all);
use PostgreSQL::Test::Utils;
use Test::More;

plan skip_all => 'MVPBT_SKIP_NPM is set' if $ENV{MVPBT_SKIP_NPM};

my %SCHEMAS = ('pg-boss' => 'pgboss', 'graphile-worker' => 'graphile_worker');

# One script provokes the first, and graphile-worker learns from the second that it is new.
my $EXPECTED = qr/constraint "queue_dead_letter_fkey"|migrations" does not exist/;
my $node = start_node('main');

# pg-boss hides the errors of a fetch, so the server's log is read too.
sub works
{
	my ($queue, $database, $run, $name) = @_;
	my $start = -s $node->logfile;
	local $ENV{PGDATABASE} = $database;
	local $ENV{PGUSER} = 'app';

	$node->command_ok([ 'node', "test/queues/$queue.js", $run ], "$queue $name");
	is_deeply([ grep { !/$EXPECTED/ } slurp_file($node->logfile, $start) =~ /\b(?:ERROR|WARNING): .*/g ],
		[], 'with no error in the log');
	return;
}

# The methods of the tables and indexes that hold data.
sub methods
{
	my ($schema, $database) = @_;
	return $node->safe_psql($database, <<"SQL");
SELECT string_agg(DISTINCT amname, ' ' ORDER BY amname) FROM pg_class JOIN pg_am a ON a.oid = relam
WHERE relnamespace = '$schema'::regnamespace AND relkind IN ('r', 'i')
SQL
}

sub constraints
{
	my ($schema, $database) = @_;
	return $node->safe_psql($database, <<"SQL");
SELECT conrelid::regclass::text, conname, contype, conkey, confrelid::regclass, condeferrable, convalidated
FROM pg_constraint WHERE connamespace = '$schema'::regnamespace ORDER BY 1, 2
SQL
}

sub is_on_mvpbt
{
	my ($schema, $database) = @_;

	is(methods($schema, $database), 'mvpbt mvpbt_heap', 'every table and index is ours');
	is($node->safe_psql($database, q{SELECT DISTINCT mode FROM mvpbt_stat_indexes}), 'mvpbt', 'and version-aware');
	is($node->safe_psql($database, 'SELECT mvpbt_check(indexrelid) FROM mvpbt_stat_indexes'), q{}, 'and sound');
	return;
}

sub call_on_each_table
{
	my ($procedure, $schema, $database) = @_;
	return $node->safe_psql($database, <<"SQL");
SET ROLE app;
SELECT format('CALL $procedure(%s)', oid) FROM pg_class
WHERE relnamespace = '$schema'::regnamespace AND relkind IN ('r', 'p') AND NOT relispartition \\gexec
SQL
}

$node->safe_psql('postgres', 'CREATE ROLE app LOGIN');
for my $queue (sort keys %SCHEMAS)
{
	my $schema = $SCHEMAS{$queue};
	my ($born, $moved) = ("${schema}_born", "${schema}_moved");

	$node->safe_psql('template1', "CREATE DATABASE $_ OWNER app TEMPLATE postgres") for $born, $moved;
	$node->safe_psql($born, <<"SQL");
ALTER DATABASE $born SET default_table_access_method = mvpbt_heap;
ALTER DATABASE $born SET mvpbt.replace_btree = on;
SQL
	works($queue, $born, 1, 'installs and runs on mvpbt');
	is_on_mvpbt($schema, $born);

	works($queue, $moved, 1, 'installs and runs on B-tree');
	is(constraints($schema, $born), constraints($schema, $moved), 'with the same constraints');

	call_on_each_table('mvpbt_adopt', $schema, $moved);
	is_on_mvpbt($schema, $moved);
	works($queue, $moved, 2, 'runs after mvpbt_adopt');

	call_on_each_table('mvpbt_revert', $schema, $moved);
	is(methods($schema, $moved), 'btree heap', 'mvpbt_revert leaves nothing of ours');
	works($queue, $moved, 3, 'runs after mvpbt_revert');
}

done_testing;
