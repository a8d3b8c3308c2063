#!/usr/bin/env bash
# Runs the tests against the oldest and the newest PostgreSQL that Aspect supports.
set -euo pipefail
servers=$(mktemp -d)
trap 'rm -rf "$servers"' EXIT
chmod 755 "$servers"

for version in 14 18; do
    programs=/usr/lib/postgresql/$version/bin
    if [[ ! -x $programs/initdb ]]; then
        micromamba create --quiet --yes --prefix "$servers/$version" --channel conda-forge "postgresql=$version"
        programs=$servers/$version/bin
    fi
    echo "PostgreSQL $version"
    ASPECT_PG_BIN=$programs cargo test --locked
done
