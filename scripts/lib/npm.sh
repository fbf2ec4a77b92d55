# shellcheck shell=bash
# Installs the npm packages that tests and benchmarks run. Needs packages.sh.

# Puts the versions that directory $1 pins under the new directory $2, and lets
# node find them. None of their install scripts runs.
install_from_npm() {
	command -v npm >/dev/null || need_packages nodejs npm
	mkdir "$2"
	cp "$1"/package{,-lock}.json "$2"
	npm ci --prefix "$2" --ignore-scripts --prefer-offline --no-audit --no-fund --loglevel=error >&2
	export NODE_PATH=$2/node_modules${NODE_PATH:+:$NODE_PATH}
}
