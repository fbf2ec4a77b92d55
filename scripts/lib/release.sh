# shellcheck shell=bash
# The source of release 1.0, for the tests of upgrades from it.

release_commit=58b7057cfd51b41725a735832745ddb247d0028c

# Writes that source, as a tar archive, from the history of checkout $1 to file
# $2. Writes nothing if the checkout has no history that goes back so far.
archive_release() {
	local git=(git -c safe.directory="$1" -C "$1")
	[ -e "$1/.git" ] || return 0
	need_packages git
	if "${git[@]}" cat-file -e "$release_commit^{commit}" 2>/dev/null; then
		"${git[@]}" archive "$release_commit" >"$2"
	fi
}
