#!/usr/bin/env bash
# What the compose file needs of the official PostgreSQL image's entry point.
set -euo pipefail
as_postgres=(setpriv --reuid postgres --regid postgres --init-groups)
if [[ ! -f $PGDATA/PG_VERSION ]]; then
    install -d -o postgres -m 700 "$PGDATA"
    "${as_postgres[@]}" initdb --encoding UTF8 --locale C.UTF-8
    echo 'host all all all scram-sha-256' >>"$PGDATA/pg_hba.conf"
    printf "alter role postgres password '%s'\ncreate database %s\n" "$POSTGRES_PASSWORD" "$POSTGRES_DB" | "${as_postgres[@]}" postgres --single
fi
exec "${as_postgres[@]}" postgres -c 'listen_addresses=*'
