# What the TAP tests share: nodes with mvpbt, the comparison of an index with
# its table, and stop points.
package Mvpbt::Test;

use strict;
use warnings;

use Carp qw(croak);
use Exporter qw(import);
use Mvpbt::Session;
use PostgreSQL::Test::Cluster;
use PostgreSQL::Test::Utils;
use Test::More;

our @EXPORT_OK =
  qw(new_node start_node upgrade_target upgrade_ok index_matches_table hold_stop_point wait_at_stop_point);
our %EXPORT_TAGS = (all => \@EXPORT_OK);

# Returns a stopped node that preloads mvpbt. Options: buffer_size, conf (more
# lines for postgresql.conf), init (a hash of arguments for Cluster's init) and
# install_path (another server than the one under test).
sub new_node
{
	my ($name, %options) = @_;
	my $node = PostgreSQL::Test::Cluster->new($name, install_path => $options{install_path});

	$node->init(%{ $options{init} // {} });
	$node->append_conf('postgresql.conf', slurp_file('test/mvpbt.conf'));
	$node->append_conf('postgresql.conf', 'log_statement = none');
	$node->append_conf('postgresql.conf', "mvpbt.buffer_size = '$options{buffer_size}'")
	  if $options{buffer_size};
	$node->append_conf('postgresql.conf', $options{conf}) if $options{conf};
	return $node;
}

# As new_node, but running, and with the extension in database "postgres".
sub start_node
{
	my @arguments = @_;
	my $node = new_node(@arguments);

	$node->start;
	$node->safe_psql('postgres', 'CREATE EXTENSION mvpbt');
	return $node;
}

# As new_node, but with data checksums only if the old node has them, as
# pg_upgrade demands. From 18 on they are the default.
sub upgrade_target
{
	my ($old, $name, %options) = @_;
	my ($control) = run_command([ $old->installed_command('pg_controldata'), $old->data_dir ]);

	return new_node($name, %options, init => { no_data_checksums => scalar($control =~ /checksum version: +0/) });
}

# One test: pg_upgrade carries one stopped node's data over to another.
sub upgrade_ok
{
	my ($old, $new) = @_;

	return command_ok(
		[
			'pg_upgrade', '--no-sync',
			'--old-datadir' => $old->data_dir,
			'--new-datadir' => $new->data_dir,
			'--old-bindir' => $old->config_data('--bindir'),
			'--new-bindir' => $new->config_data('--bindir'),
			'--old-port' => $old->port,
			'--new-port' => $new->port,
			'--socketdir' => $new->host
		],
		'pg_upgrade succeeds');
}

# Returns a query's plan and rows with only the named kinds of scan enabled.
sub _run_with_scans
{
	my ($session, $sql, @enabled) = @_;
	my %on = map { $_ => 'on' } @enabled;
	my @scans = qw(seqscan indexscan indexonlyscan bitmapscan);

	$session->query(join ';', map { "SET enable_$_ = " . ($on{$_} // 'off') } @scans);
	my $plan = $session->query("EXPLAIN (COSTS OFF) $sql");
	my @rows = split /\n/, $session->query($sql);
	$session->query(join ';', map { "RESET enable_$_" } @scans);
	return ($plan, $sql =~ /\bORDER BY\b/i ? \@rows : [ sort @rows ]);
}

# One test: the query's plan uses the index, and its rows are those of a table
# scan, in the same order if it has an ORDER BY. $source is a node or a session.
# A session's open transaction is used as it is; otherwise both scans share a
# new snapshot.
sub index_matches_table
{
	my ($source, $index, $sql, $name) = @_;
	local $Test::Builder::Level = $Test::Builder::Level + 1;    ## no critic (ProhibitPackageVars)
	my $session = $source->isa('Mvpbt::Session') ? $source : Mvpbt::Session->new($source);
	my $idle = $session->query('SELECT now() = statement_timestamp()') eq 't';

	$session->query('BEGIN ISOLATION LEVEL REPEATABLE READ') if $idle;
	my ($index_plan, $index_rows) =
	  _run_with_scans($session, $sql, qw(indexscan indexonlyscan bitmapscan));
	my ($table_plan, $table_rows) = _run_with_scans($session, $sql, 'seqscan');
	$session->query('COMMIT') if $idle;
	$session->quit if $session != $source;

	$name //= $sql;
	my $uses_index = qr/Scan (?:Backward )?(?:using|on) "?\Q$index\E\b/;
	return like($index_plan, $uses_index, $name) if $index_plan !~ $uses_index;
	return unlike($table_plan, $uses_index, $name) if $table_plan =~ $uses_index;
	return is_deeply($index_rows, $table_rows, $name);
}

# Returns a session that holds back, until it quits, every process that has the
# stop point armed with "wait".
sub hold_stop_point
{
	my ($node, $point, $database) = @_;
	my $session = Mvpbt::Session->new($node, $database);

	$session->query("SELECT pg_advisory_lock(hashtext('$point'))");
	return $session;
}

# Waits until a process stands at a held stop point, and returns its pid.
sub wait_at_stop_point
{
	my ($node, $point) = @_;
	my $waiters = "FROM pg_locks WHERE locktype = 'advisory' AND NOT granted"
	  . " AND objid = hashtext('$point')::oid";

	$node->poll_query_until('postgres', "SELECT count(*) > 0 $waiters")
	  or croak "no process reached stop point $point";
	return $node->safe_psql('postgres', "SELECT min(pid) $waiters");
}

1;
