# shellcheck shell=bash
# A throw-away directory and cluster, both removed when the script exits.

as_nobody=(setpriv --reuid=nobody --regid="$(id -g nobody)" --clear-groups)

# The server refuses to run as root.
unprivileged() {
	if [ "$(id -u)" = 0 ]; then
		HOME=$work "${as_nobody[@]}" "$@"
	else
		"$@"
	fi
}

# As unprivileged. Where the machine allows, the command can also borrow disks.
unprivileged_with_disks() {
	if [ "$(id -u)" = 0 ] && unshare --mount true 2>/dev/null; then
		need_packages mount e2fsprogs
		HOME=$work unshare --mount "${root:?}/scripts/lib/disk_keeper.pl" nobody "${as_nobody[@]}" "$@"
	else
		unprivileged "$@"
	fi
}

# Makes $work the current directory, and drops the settings that could lead a
# client to another server.
enter_work_directory() {
	local variable
	for variable in "${!PG@}"; do
		[[ $variable == PG_* ]] || unset "$variable"
	done
	umask 022
	work=$(mktemp -d "${TMPDIR:-/tmp}/mvpbt.XXXXXX")
	trap remove_work_directory EXIT
	trap 'exit 130' INT TERM HUP
	chmod 755 "$work"
	[ "$(id -u)" != 0 ] || chown nobody "$work"
	cd "$work" || exit
}

# Stops every server under $work: an interrupted TAP test leaves its own behind.
remove_work_directory() {
	local pid_file
	while IFS= read -r pid_file; do
		unprivileged pg_ctl stop -s -m immediate -D "${pid_file%/*}" 2>/dev/null || true
	done < <(find "$work" -name postmaster.pid)
	cd / && rm -rf "$work"
}

# Starts a cluster with the settings on standard input, and points clients at
# it. It listens only on a private socket, so the port cannot clash.
start_cluster() {
	unprivileged mkdir -m 700 "$work/socket"
	export PGHOST=$work/socket PGPORT=5432 PGUSER=postgres PGDATABASE=postgres
	unprivileged initdb --no-sync --auth=trust --username=postgres --encoding=UTF8 \
		--locale=C "$work/data" >/dev/null </dev/null
	{
		echo "listen_addresses = ''"
		echo "unix_socket_directories = '$PGHOST'"
		cat
	} >>"$work/data/postgresql.conf"
	unprivileged pg_ctl start -s -D "$work/data" -l "$work/server.log" || {
		cat "$work/server.log" >&2
		return 1
	}
}
