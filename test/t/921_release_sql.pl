# SQL written for release 1.0 works with the new library, both before and after
# ALTER EXTENSION mvpbt UPDATE. An updated extension is the same as a new one.
use strict;
use warnings;

use File::Basename qw(basename);
use Mvpbt::Release qw(:all);
use PostgreSQL::Test::Utils;
use Test::More;

my $node = start_old_node('sql');
my $source = old_source();
my %examples = map { basename($_) => join '', slurp_file($_) =~ /^```sql\n(.*?)^```$/msg }
  "$source/README.md", glob "$source/docs/*.md";
my @pages = grep { $examples{$_} } sort keys %examples;
is("@pages", 'README.md operations.md reference.md usage.md', "1.0's manual has examples");

# What the extension consists of: its members, their definitions and privileges.
my $members = <<'SQL';
SELECT pg_describe_object(classid, objid, 0), obj_description(objid, classid::regclass::name),
	CASE classid
	WHEN 'pg_proc'::regclass THEN
		(SELECT concat(pg_get_functiondef(oid), proacl) FROM pg_proc WHERE oid = objid)
	WHEN 'pg_class'::regclass THEN
		(SELECT concat(pg_get_viewdef(oid), relacl) FROM pg_class WHERE oid = objid)
	WHEN 'pg_opfamily'::regclass THEN
		concat(ARRAY(SELECT amopopr::regoperator::text FROM pg_amop WHERE amopfamily = objid ORDER BY 1),
			ARRAY(SELECT amproc::regprocedure::text FROM pg_amproc WHERE amprocfamily = objid ORDER BY 1))
	END
FROM pg_depend JOIN pg_extension e ON e.oid = refobjid
WHERE refclassid = 'pg_extension'::regclass AND deptype = 'e' AND extname = 'mvpbt' ORDER BY 1
SQL

sub members
{
	my ($database) = @_;
	return [ split /\n/, $node->safe_psql($database, $members) ];
}

# Each page gets a copy of the database in which 1.0 made the extension.
sub examples_run
{
	my ($when) = @_;

	for my $page (@pages)
	{
		$node->safe_psql('template1', 'CREATE DATABASE examples TEMPLATE postgres');
		my ($status, undef, $messages) =
		  $node->psql('examples', $examples{$page} =~ s/^CREATE EXTENSION mvpbt;$//mr);
		is($status, 0, "the examples of $page run $when") or diag $messages;
		is($node->safe_psql('examples', 'SELECT mvpbt_check(indexrelid) FROM mvpbt_stat_indexes'),
			'', 'and leave sound indexes');
		$node->safe_psql('template1', 'DROP DATABASE examples');
	}
	return;
}

my $settings = "SELECT name FROM pg_settings WHERE name LIKE 'mvpbt.%'";
my @old_settings = split /\n/, $node->safe_psql('postgres', $settings);
my $old_members = members('postgres');

$node = replace_library($node);
my %known = map { $_ => 1 } split /\n/, $node->safe_psql('postgres', $settings);
is_deeply([ grep { $known{$_} } @old_settings ], \@old_settings, "1.0's settings are all there");

$node->safe_psql('postgres', 'CREATE DATABASE pinned; CREATE DATABASE fresh');
$node->safe_psql('pinned', "CREATE EXTENSION mvpbt VERSION '1.0'");
is_deeply(members('pinned'), $old_members, "the script of version 1.0 still makes what 1.0 made");

examples_run('before the update');
$node->safe_psql('postgres', 'ALTER EXTENSION mvpbt UPDATE');
examples_run('after the update');

$node->safe_psql('fresh', 'CREATE EXTENSION mvpbt');
is_deeply(members('postgres'), members('fresh'), 'an updated extension is the same as a new one');

my $version = $node->safe_psql('postgres', "SELECT extversion FROM pg_extension WHERE extname = 'mvpbt'");
like(slurp_file('debian/changelog'), qr/\Amvpbt \(\Q$version\E\)/, 'the package has its version');
like(slurp_file('META.json'), qr/^  "version": "\Q$version\E\.\d+".*^      "version": "\Q$version\E\.\d+"/ms,
	'and so has META.json');

done_testing();
