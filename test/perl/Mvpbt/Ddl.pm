# Random changes to the rows and the definition of one table, "t", which is at
# times a partition of "parent". All choices come from Perl's rand().
package Mvpbt::Ddl;

use strict;
use warnings;

use List::Util qw(min shuffle);
use Mvpbt::Session;
use Time::HiRes qw(sleep);

# Keys run from 0 to one less than this.
my $KEYS = 60;

# The indexes that can exist. ATTACH PARTITION builds t_w_idx, and t_extra goes
# with its column.
my %INDEXES = (
	t_k => { key => 'k', stored => 'v', definition => '(k) INCLUDE (v)' },
	t_u => { key => 'u', stored => 'id', definition => '(u) INCLUDE (id)', unique => 1 },
	t_partial =>
	  { key => 'v', stored => 'v', definition => '(v) WHERE w % 2 = 0', only => 'w % 2 = 0' },
	t_sum => { key => '(id + w) % 60', definition => '(((id + w) % 60))' },
	t_extra => { key => 'extra', stored => 'extra', definition => '(extra)' },
	t_w_idx => { key => 'w', stored => 'w' });

sub _any
{
	my @choices = @_;
	return $choices[ rand @choices ];
}

# Creates the tables on a node that has the extension and tablespace "other".
# $on_wait is called in the middle of a command, with the pid of a session that
# it waits for, or with 0.
sub new
{
	my ($class, $node, $on_wait) = @_;
	my $self = bless { on_wait => $on_wait, builds => 0, method => 'mvpbt_heap', deck => [] }, $class;

	$self->connect_to($node);
	$self->{writer}->query(<<"SQL");
CREATE TABLE parent (id int, k int, v int, u int, w int, note text) PARTITION BY RANGE (id);
CREATE INDEX ON parent USING mvpbt (w);
CREATE TABLE sibling PARTITION OF parent FOR VALUES FROM (MINVALUE) TO (0) USING mvpbt_heap;
CREATE TABLE t (LIKE parent) USING mvpbt_heap WITH (fillfactor = 70);
CREATE INDEX t_id ON t USING btree (id);
SQL
	$self->_create_index($_, '') for qw(t_k t_u t_partial t_sum);
	$self->{writer}->query($self->_insert(100));
	return $self;
}

# Goes on with the same tables on that node.
sub connect_to
{
	my ($self, $node) = @_;

	$self->{$_} = Mvpbt::Session->new($node) for qw(writer owner);
	$self->{writer}->query('SELECT setseed(' . rand() . ')');
	return;
}

sub disconnect
{
	my ($self) = @_;

	$self->_end_transaction;
	$self->{$_}->quit for qw(writer owner);
	return;
}

# How many statements have built an index so far.
sub builds
{
	my ($self) = @_;
	return $self->{builds};
}

sub indexes
{
	my ($self) = @_;
	my @names = sort keys %{ $self->{indexes} };
	return @names;
}

# Returns a query that compares the scans of an index for a random condition.
sub comparison
{
	my ($self, $name) = @_;
	my $index = $INDEXES{$name};
	my ($key, $low) = ($index->{key}, int rand $KEYS);
	my $table = $name eq 't_w_idx' && $self->{attached} ? _any('t', 'parent') : 't';
	my $index_only = $index->{stored} && $self->{method} eq 'mvpbt_heap' && rand() < 0.6;
	my $image = $index_only ? $index->{stored} : 'concat(ctid, id, note)';
	my $rows = "SELECT $key, $image FROM $table WHERE " . ($index->{only} // 'true') . " AND $key";
	my $list = join ',', map { int rand $KEYS } 1 .. 20;
	my $lookups =
	  "SELECT r.* FROM generate_series($low - 15, $low + 15) g, LATERAL ($rows = g OFFSET 0) r";
	my ($query, $ordered) = @{ _any(
			[ "$rows >= 0", 1 ],
			[ "$rows BETWEEN $low AND $low + 20", 1 ],
			["$rows IN ($list)"],
			([$lookups]) x ($index->{unique} ? 4 : 1)) };

	return sprintf "SELECT compare_scans('%s', '%s', %s%s);", $name, $query,
	  $index_only ? 'true' : 'false', $ordered ? ", '$key', '$key DESC'" : '';
}

sub _insert
{
	my ($self, $rows) = @_;

	# Most rows have no u, or there would be room for few.
	return "INSERT INTO t (id, k, v, w, u) SELECT pick(1000), "
	  . join(', ', ("pick($KEYS)") x 3)
	  . ", CASE WHEN random() < 0.6 THEN pick($KEYS) END"
	  . " FROM generate_series(1, $rows) ON CONFLICT DO NOTHING;";
}

sub _statement
{
	my ($self) = @_;
	my $some = 'WHERE id % 7 = ' . int rand 7;
	my $table = $self->{attached} ? 'parent' : 't';

	return _any(
		($self->_insert(25)) x 3,
		"DELETE FROM $table $some;",
		"DELETE FROM t WHERE u % 3 = " . int(rand 3) . ';',
		"UPDATE t SET note = pick(100) $some;",
		map({ "UPDATE $table SET $_ = pick($KEYS) $some;" } qw(k v w), $self->{extra} ? 'extra' : ()),
		"UPDATE $table SET u = NULL, id = " . ($self->{attached} ? '-1 - id' : 'id + 1') . " $some;");
}

# Changes some rows. The transaction may stay open until the next DDL.
sub change_rows
{
	my ($self) = @_;
	my $sql = $self->{open} ? '' : 'BEGIN;';

	for (0 .. rand 3)
	{
		$sql .= 'SAVEPOINT s;' . $self->_statement . (rand() < 0.15 ? 'ROLLBACK TO s;' : '');
	}
	$self->{writer}->query($sql);
	$self->{open} = 1;
	$self->_end_transaction if rand() < 0.75;
	return;
}

sub _end_transaction
{
	my ($self) = @_;

	$self->{writer}->query(rand() < 0.1 ? 'ROLLBACK' : 'COMMIT') if delete $self->{open};
	return;
}

# Runs DDL. While a concurrent command waits for a reader, rows change, and
# $on_wait must end that reader's transaction.
sub _run
{
	my ($self, $sql) = @_;
	my $pid = $self->{owner}->pid;

	$self->_end_transaction;
	$self->{owner}->start($sql);
	while ($sql =~ /CONCURRENTLY/)
	{
		my ($blocker, $done) = split /\|/,
		  $self->{writer}->query("SELECT (pg_blocking_pids(pid))[1], state = 'idle'"
			  . " AND query LIKE '%CONCURRENTLY%' FROM pg_stat_activity WHERE pid = $pid");

		last if $done eq 't';
		sleep 0.002;
		next if !$blocker || $blocker == $self->{writer}->pid;
		$self->{writer}->query($self->_statement) if $sql !~ /UNIQUE|DETACH/;
		$self->{on_wait}->($blocker);
	}
	my (undef, $errors) = $self->{owner}->result;
	die "$errors\nin: $sql\n" if $errors =~ /ERROR|FATAL|error:/;

	# The next command must not be taken for finished on the strength of this one.
	$self->{owner}->query('SELECT');
	return $sql;
}

sub _build
{
	my ($self, $sql) = @_;

	$self->_run($sql);
	$self->{builds}++;
	return $sql;
}

sub _create_index
{
	my ($self, $name, $how) = @_;
	my $unique = $INDEXES{$name}{unique} ? 'UNIQUE' : '';

	$self->_run('DELETE FROM t WHERE EXISTS (SELECT FROM t o WHERE o.u = t.u AND o.ctid < t.ctid)')
	  if $unique;
	my $sql =
	  $self->_build("CREATE $unique INDEX $how $name ON t USING mvpbt $INDEXES{$name}{definition}");
	$self->{indexes}{$name} = 1;
	return $sql;
}

# Rows change while the index is away: chains of updates that it would have
# prevented, and duplicates of a unique key. The server withholds a new index
# from old snapshots if it finds such chains, and VACUUM FULL takes them apart.
sub _replace_index
{
	my ($self, $name, $how) = @_;

	$self->_run("DROP INDEX $name") if delete $self->{indexes}{$name};
	$self->change_rows;
	$self->_run($self->_insert(20)) if $INDEXES{$name}{unique};
	$self->{on_wait}->(0);
	$self->change_rows;
	$self->_build('VACUUM FULL t') if !$how && rand() < 0.6;
	return $self->_create_index($name, $how);
}

# Alters t, and the tables that must have the same columns.
sub _alter_columns
{
	my ($self, $action) = @_;
	my @tables = ('parent', $self->{attached} ? () : 't');

	return $self->_build(join ';', map { "ALTER TABLE $_ $action" } @tables);
}

sub _toggle_column
{
	my ($self) = @_;

	if (delete $self->{extra})
	{
		delete $self->{indexes}{t_extra};
		return $self->_alter_columns('DROP COLUMN extra');
	}
	my $default = _any(7, 'NULL', "floor(random() * $KEYS)");
	my $sql = $self->_alter_columns("ADD COLUMN extra int DEFAULT $default");
	$self->{extra} = 1;
	return "$sql; " . $self->_replace_index('t_extra', '');
}

sub _toggle_partition
{
	my ($self) = @_;

	if (delete $self->{attached})
	{
		delete $self->{indexes}{t_w_idx};
		my $sql = $self->_run('ALTER TABLE parent DETACH PARTITION t ' . _any('', 'CONCURRENTLY'));
		$self->_run('DROP INDEX t_w_idx');
		return $sql;
	}
	$self->{attached} = $self->{indexes}{t_w_idx} = 1;
	return $self->_build('ALTER TABLE parent ATTACH PARTITION t FOR VALUES FROM (0) TO (MAXVALUE)');
}

# The table returns to mvpbt_heap within a few steps.
sub _toggle_method
{
	my ($self) = @_;

	$self->{method} = $self->{method} eq 'heap' ? 'mvpbt_heap' : 'heap';
	splice @{ $self->{deck} }, min(4, scalar @{ $self->{deck} }), 0, \&_toggle_method
	  if $self->{method} eq 'heap';
	return $self->_build("ALTER TABLE t SET ACCESS METHOD $self->{method}");
}

# Maintenance does not wait for an open transaction.
sub _maintain
{
	my ($self, @functions) = @_;
	my $calls = join ', ', map { "mvpbt_$_(i)" } @functions;
	my $sql = "SELECT $calls FROM unnest('{" . join(',', $self->indexes) . "}'::regclass[]) i";

	$self->{owner}->query($sql);
	return $sql;
}

sub _move
{
	my ($self) = @_;
	my $relation = _any('TABLE t', ('INDEX ' . _any($self->indexes)) x 2);
	my $tablespace = ($self->{moved}{$relation} ^= 1) ? 'other' : 'pg_default';

	return $self->_run("ALTER $relation SET TABLESPACE $tablespace");
}

sub _truncate
{
	my ($self) = @_;
	my $end = _any('COMMIT', 'COMMIT', 'ROLLBACK');

	return $self->_build('BEGIN; TRUNCATE t;' . $self->_insert(100) . $end);
}

my @ACTIONS = (
	(sub { $_[0]->_maintain('evict') }) x 5,
	(sub { $_[0]->_maintain('evict', 'merge') }) x 2,
	(sub { $_[0]->_maintain('merge') }) x 2,
	(sub { $_[0]->_replace_index(_any(qw(t_k t_partial t_sum)), '') }) x 2,
	(sub { $_[0]->_replace_index('t_u', '') }) x 2,
	sub { $_[0]->_replace_index(_any(qw(t_k t_partial t_sum)), 'CONCURRENTLY') },
	sub { $_[0]->_replace_index('t_u', 'CONCURRENTLY') },
	sub { $_[0]->_build('REINDEX TABLE t') },
	sub { $_[0]->_build('REINDEX INDEX ' . _any($_[0]->indexes)) },
	sub { $_[0]->_build('REINDEX INDEX CONCURRENTLY ' . _any($_[0]->indexes)) },
	sub { $_[0]->_alter_columns('ALTER ' . _any(qw(k v u)) . ' TYPE ' . _any(qw(int int8 numeric))) },
	sub { $_[0]->_run('VACUUM t') },
	sub { $_[0]->_run('VACUUM (FREEZE, ANALYZE, INDEX_CLEANUP ON) t') },
	sub { $_[0]->_build('VACUUM FULL t') },
	sub { $_[0]->_build('CLUSTER t USING t_id') },
	\&_truncate,
	\&_toggle_column,
	\&_toggle_partition,
	\&_toggle_method,
	\&_move);

# Runs one command, and returns its text. Each kind has its turn before any has
# another.
sub change_definition
{
	my ($self) = @_;

	$self->{deck} = [ shuffle @ACTIONS ] if !@{ $self->{deck} };
	return (shift @{ $self->{deck} })->($self);
}

1;
