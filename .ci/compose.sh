#!/usr/bin/env bash
# Brings the real compose file up on stand-ins for the official images, and queries the copies.
set -euo pipefail
if ! docker info >/dev/null 2>&1; then
    echo "skipped: the compose test needs Docker"
    exit
fi
compose=(docker compose)
docker compose version >/dev/null 2>&1 || compose=(docker-compose)
place=$(mktemp -d)
export COMPOSE_PROJECT_NAME=aspect-test ASPECT_IMAGE=aspect-test ASPECT_PORT=55433
export RUST_IMAGE=aspect-test-rust POSTGRES_IMAGE=aspect-test-postgres
# The stand-in builds Aspect unoptimized, where all tools would take many minutes.
export ASPECT_OPTIONS='--tools fanout --no-finish'
finish() {
    local status=$?
    ((status == 0)) || "${compose[@]}" logs --tail 40 || true
    "${compose[@]}" down --volumes || true
    rm -rf "$place"
}

# Debian with a compiler and PostgreSQL serves as both. The Rust one also gets this machine's toolchain and crates.
root=$place/root
debootstrap --variant=minbase --include=gcc,libc6-dev,ca-certificates bookworm "$root" >/dev/null
printf '#!/bin/sh\nexit 101\n' >"$root/usr/sbin/policy-rc.d"
chmod +x "$root/usr/sbin/policy-rc.d"
chroot "$root" sh -c 'apt-get update -qq && DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends postgresql' >/dev/null 2>&1
install .ci/stand-in.sh "$root/usr/local/bin/start-postgres"
path=/usr/local/bin:/usr/bin:/bin:/usr/sbin:/sbin:/usr/lib/postgresql/15/bin
tar -C "$root" -c . | docker import --change "ENV PATH=$path" --change 'ENTRYPOINT ["start-postgres"]' - "$POSTGRES_IMAGE"
mkdir "$root/rust" "$root/.cargo"
cp -r "$(rustc --print sysroot)"/{bin,lib} "$root/rust"
cargo vendor --quiet --locked "$root/crates" >/dev/null
printf '[source.crates-io]\nreplace-with = "here"\n[source.here]\ndirectory = "/crates"\n[profile.release]\nopt-level = 0\nlto = false\n' >"$root/.cargo/config.toml"
tar -C "$root" -c . | docker import --change "ENV PATH=/rust/bin:$path" - "$RUST_IMAGE"

mkdir "$place/clone"
git ls-files -z | xargs -0 cp --parents --target-directory "$place/clone"
cd "$place/clone"
trap finish EXIT
ask() { psql --no-psqlrc --tuples-only --no-align "postgres://postgres:aspect@127.0.0.1:$ASPECT_PORT/scaled" --command "$1"; }
up() {
    "${compose[@]}" up --detach "$@"
    [[ $(docker wait "$("${compose[@]}" ps --all --quiet copy)") == 0 ]]
}

up --build
[[ $(ask 'select count(*) from users') == 5000 ]]
grep -q 'Error by iteration' reports/report.html
grep -q 'feed size' reports/queries.html
[[ $("${compose[@]}" exec -T service id -u) != 0 ]]
"${compose[@]}" exec -T service aspect serve --health 127.0.0.1:8080 --probe

up
[[ $(ask 'select count(*) from aspect.run') == 1 ]]

job=$(ask "select aspect.submit('public', 'small', 0.1, tools => 'none')")
until [[ $(ask "select finished_at is not null from aspect.jobs where id = $job") == t ]]; do sleep 1; done
[[ $(ask 'select count(*) from small.users') == 500 ]]

printf 'create table t (id int primary key);\nALTER TABLE t OWNER TO someone;\nCOPY t FROM stdin;\n1\n2\n\\.\n' | gzip >dumps/mine.sql.gz
echo ASPECT_FACTOR=4 >.env
up
[[ $(ask 'select count(*) from t') == 8 ]]

printf 'ASPECT_FACTOR=7\nASPECT_SOURCE_URL=postgres://postgres:aspect@db/source\n' >.env
up
[[ $(ask 'select count(*) from t') == 14 ]]
echo "the compose file works"
