# shellcheck shell=bash
# Builds the drivers of the key_value benchmark. Needs packages.sh, and PG_CONFIG.

# Builds those whose source is in the absolute directory $1, in the new directory $2.
build_key_value() {
	need_packages libwiredtiger-dev libtcmalloc-minimal4
	mkdir "$2"
	MAKEFLAGS='' make -s -C "$2" -f "$1/Makefile" PG_CONFIG="$PG_CONFIG" >&2
}
