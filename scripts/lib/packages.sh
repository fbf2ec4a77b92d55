# shellcheck shell=bash
# Finds the server to build against, and installs missing Debian packages.

as_root() {
	if [ "$(id -u)" = 0 ]; then "$@"; else sudo "$@"; fi
}

apt_update_once() {
	[ -n "${apt_updated:-}" ] || as_root apt-get update -qq >&2
	apt_updated=yes
}

# Installs those of the named packages that are missing, and says which.
# Without dpkg it is up to the user to provide them.
need_packages() {
	local package missing=() status=0
	local no_cluster=/etc/postgresql-common/createcluster.d/mvpbt-no-cluster.conf

	command -v dpkg-query >/dev/null || return 0
	for package in "$@"; do
		[[ $(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null) == installed* ]] ||
			missing+=("$package")
	done
	[ ${#missing[@]} -gt 0 ] || return 0

	echo "Installing Debian packages: ${missing[*]}" >&2
	apt_update_once
	# A server package would otherwise create and start a cluster of its own.
	echo 'create_main_cluster = false' | as_root install -D -m 644 /dev/stdin "$no_cluster"
	as_root env DEBIAN_FRONTEND=noninteractive \
		apt-get install -qq --no-install-recommends --no-upgrade "${missing[@]}" >&2 || status=$?
	as_root rm -f "$no_cluster"
	return "$status"
}

# Prints the major version of an installed server that mvpbt supports, or
# failing that of the one that the distribution ships.
default_major() {
	local major
	for major in 15 16 17 18; do
		if [ -x "/usr/lib/postgresql/$major/bin/postgres" ]; then
			echo "$major"
			return
		fi
	done
	apt_update_once
	apt-cache depends postgresql | sed -n 's/.*Depends: postgresql-\([0-9]*\)$/\1/p'
}

# Exports PG_CONFIG, and installs what a build needs and the packages named.
# In a name, NN stands for the major version; such a package is left out when
# the server does not come from Debian.
need_server() {
	local bindir package major='' packages=()

	if [ -n "${PG_CONFIG:-}" ]; then
		bindir=$("$PG_CONFIG" --bindir)
	elif command -v dpkg-query >/dev/null; then
		bindir=/usr/lib/postgresql/$(default_major)/bin
	else
		bindir=$(pg_config --bindir)
	fi
	[[ ! $bindir =~ ^/usr/lib/postgresql/([0-9]+)/bin$ ]] || major=${BASH_REMATCH[1]}

	for package in gcc libc6-dev make liburing-dev libxxhash-dev \
		postgresql-NN postgresql-server-dev-NN "$@"; do
		[[ $package == *NN* && -z $major ]] || packages+=("${package/NN/$major}")
	done
	# From 18 on, a header of the server's that mvpbt needs includes ICU's.
	[ "${major:-0}" -lt 18 ] || packages+=(libicu-dev)
	need_packages "${packages[@]}"
	export PG_CONFIG=$bindir/pg_config
}
