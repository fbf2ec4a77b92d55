# The blocks fenced as "sql" in the README and the manual run without an error.
# Each page gets a new database and one session.
use strict;
use warnings;

use Mvpbt::Test qw(new_node);
use PostgreSQL::Test::Utils;
use Test::More;

my $node = new_node('main');
$node->start;

my %examples = map { $_ => join '', slurp_file($_) =~ /^```sql\n(.*?)^```$/msg } 'README.md',
  glob 'docs/*.md';
like($examples{'README.md'}, qr/CALL mvpbt_adopt\b/, 'the README has an example');

for my $page (grep { $examples{$_} } sort keys %examples)
{
	$node->safe_psql('postgres', 'CREATE DATABASE examples');
	$node->safe_psql('examples', 'CREATE EXTENSION mvpbt')
	  if $examples{$page} !~ /CREATE EXTENSION mvpbt/;

	my ($status, undef, $messages) = $node->psql('examples', $examples{$page});
	is($status, 0, "the examples of $page run") or diag $messages;
	$node->safe_psql('postgres', 'DROP DATABASE examples');
}

done_testing;
