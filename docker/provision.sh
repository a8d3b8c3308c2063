#!/usr/bin/env bash
# Fills the database `scaled` from a URL, a dump or the demo, unless it already holds a copy made with the same settings.
set -euo pipefail
shopt -s nullglob
here=$(dirname "$0")
sql() { psql --no-psqlrc --quiet --tuples-only --no-align --set ON_ERROR_STOP=1 "$@"; }

dumps=()
for file in /dumps/*.dump /dumps/*.sql /dumps/*.sql.gz; do
    [[ $file == /dumps/queries.sql ]] || dumps+=("$file")
done
settings=$({
    printf '%s\n' "$ASPECT_FACTOR" "$ASPECT_SCHEMA" "$ASPECT_OPTIONS" "${ASPECT_SOURCE_URL##*@}"
    cat /dev/null "${dumps[@]}" /dumps/aspect.tom[l] /dumps/queries.sq[l]
} | sha256sum | cut -c -16)
if [[ $(sql --command "select shobj_description(oid, 'pg_database') from pg_database where datname = 'scaled'") == "Aspect $settings" ]]; then
    echo "The database \`scaled\` already holds this copy."
    exit
fi
sql --command "comment on database scaled is null"

source=dbname=source
queries=(/dumps/queries.sq[l])
if [[ -n $ASPECT_SOURCE_URL ]]; then
    source=$ASPECT_SOURCE_URL
else
    sql --command "drop database if exists source" --command "create database source"
    for dump in "${dumps[@]}"; do
        echo "Restoring $dump"
        case $dump in
            *.dump) pg_restore --no-owner --no-acl --exit-on-error --dbname source "$dump" ;;
            # A plain dump names owners and grants for roles that this server lacks.
            *) zcat -f "$dump" | sed -E '/^COPY .* FROM stdin;\r?$/,/^\\\.\r?$/!{/^(ALTER .* OWNER TO|GRANT|REVOKE|ALTER DEFAULT PRIVILEGES) .*;\r?$/d}' |
                sql --dbname source >/dev/null ;;
        esac
    done
    if ((${#dumps[@]} == 0)); then
        ASPECT_SCHEMA=public
        sql --dbname source --command "set aspect.users = 2000" --file "$here/demo.sql" >/dev/null
        ((${#queries[@]})) || queries=("$here/demo_queries.sql")
    fi
    sql --dbname source --command "vacuum analyze"
fi

# The target is named in full, so that the user's source is never sent this server's password.
quoted=${PGPASSWORD//\\/\\\\}
login="host=$PGHOST user=$PGUSER password='${quoted//\'/\\\'}'"
[[ -n $ASPECT_SOURCE_URL ]] || source="$login $source"
run() { env -u PGHOST -u PGUSER -u PGPASSWORD -u PGDATABASE DATABASE_URL="$source" aspect "$@"; }

common=(--schema "$ASPECT_SCHEMA")
[[ ! -f /dumps/aspect.toml ]] || common+=(--config /dumps/aspect.toml)
read -ra options <<<"$ASPECT_OPTIONS"
run scale "${common[@]}" --to-db "$login dbname=scaled" --factor "$ASPECT_FACTOR" --replace --html /reports/report.html "${options[@]}"
if ((${#queries[@]})); then
    run compare "${common[@]}" --with-db "$login dbname=scaled" --queries "${queries[0]}" --html /reports/queries.html >/dev/null
fi
sql --command "comment on database scaled is 'Aspect $settings'"
echo "The copy is ready in the database \`scaled\`, and its report in reports/."
