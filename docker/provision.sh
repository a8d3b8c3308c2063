#!/usr/bin/env bash
# Fills the database `scaled` from a URL, a dump or the demo, unless it already holds a copy made with the same settings.
set -euo pipefail
shopt -s nullglob
here=$(dirname "$0")
folder=${ASPECT_DUMPS:-/dumps}
reports=${ASPECT_REPORTS:-/reports}
factor=${ASPECT_FACTOR:-}
schema=${ASPECT_SCHEMA:-}
source_url=${ASPECT_SOURCE_URL:-}
read -ra options <<<"${ASPECT_OPTIONS:-}"

sql() { psql --no-psqlrc --quiet --tuples-only --no-align --set ON_ERROR_STOP=1 "$@"; }

# Prints a dump of any format as SQL.
as_sql() {
    case $1 in
        *.dump) pg_restore --no-owner --no-acl --file - "$1" ;;
        *) gzip --decompress --stdout --force "$1" ;;
    esac
}

restore() {
    echo "Restoring $1"
    as_sql "$1" | LC_ALL=C awk -f "$here/portable.awk" | sql --dbname source >/dev/null
}

# Prints the schemas of a file that `--to-file` wrote, and nothing for any other dump.
schemas_of() {
    [[ $1 == *.dump ]] || sed -n '1s/^-- Made by Aspect\. Schemas: //p; q' < <(as_sql "$1" 2>/dev/null)
}

dumps=()
for file in "$folder"/*.dump "$folder"/*.sql "$folder"/*.sql.gz; do
    [[ $file == "$folder/queries.sql" ]] || dumps+=("$file")
done
config=("$folder"/aspect.tom[l])
queries=("$folder"/queries.sq[l])

settings=$({
    printf '%s\n' "$factor" "$schema" "${options[*]}" "${source_url##*@}"
    cat /dev/null "${dumps[@]}" "${config[@]}" "${queries[@]}"
} | sha256sum | cut -c -16)
if [[ $(sql --command "select shobj_description(oid, 'pg_database') from pg_database where datname = 'scaled'") == "Aspect $settings" ]]; then
    echo "The database \`scaled\` already holds this copy."
    exit
fi
sql --command "comment on database scaled is null"

# The target is named in full, so that the user's source is never sent this server's password.
quoted=${PGPASSWORD//\\/\\\\}
login="host=$PGHOST port=${PGPORT:-5432} user=$PGUSER password='${quoted//\'/\\\'}'"

if [[ -n $source_url ]]; then
    source=$source_url
else
    source="$login dbname=source"
    sql --command "drop database if exists source" --command "create database source"
    for dump in "${dumps[@]}"; do
        restore "$dump"
    done
    if ((${#dumps[@]} == 0)); then
        schema=public
        sql --dbname source --command "set aspect.users = 2000" --file "$here/demo.sql" >/dev/null
        ((${#queries[@]})) || queries=("$here/demo_queries.sql")
    elif own=$(schemas_of "${dumps[0]}") && [[ -n $own ]]; then
        # Such a file is a finished copy, so it is served as it is unless the settings ask for more.
        schema=${schema:-$own}
        [[ -n $factor || ${#options[@]} -gt 0 ]] || options=(--tools none)
        factor=${factor:-1}
    fi
    sql --dbname source --command "vacuum analyze"
fi

run() { env -u PGHOST -u PGPORT -u PGUSER -u PGPASSWORD -u PGDATABASE DATABASE_URL="$source" aspect "$@"; }

common=(--schema "${schema:-public}")
((${#config[@]} == 0)) || common+=(--config "${config[0]}")
run scale "${common[@]}" --to-db "$login dbname=scaled" --factor "${factor:-2.5}" --replace --html "$reports/report.html" "${options[@]}"
if ((${#queries[@]})); then
    run compare "${common[@]}" --with-db "$login dbname=scaled" --queries "${queries[0]}" --html "$reports/queries.html" >/dev/null
fi
sql --command "comment on database scaled is 'Aspect $settings'"
echo "The copy is ready in the database \`scaled\`, and its report in reports/."
