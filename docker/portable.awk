# Makes pg_dump's SQL restorable into a new database on a server that has none of its roles.
# Rows pass through unchanged, and so does the text of the objects' definitions.

in_rows { print; if ($0 ~ /^\\\.\r?$/) in_rows = 0; next }

# Everything up to the closing dollar quote is a function's body.
quote != "" { print; if (index($0, quote)) quote = ""; next }
/^    AS \$/ && match($0, /\$[A-Za-z0-9_]*\$/) {
    quote = substr($0, RSTART, RLENGTH)
    if (index(substr($0, RSTART + RLENGTH), quote)) quote = ""
}

/^COPY .* FROM stdin;\r?$/ { in_rows = 1 }
/^(CREATE|COPY) / && !/^CREATE (DATABASE|OR REPLACE VIEW) / { has_begun = 1 }

# --clean starts by dropping what a new database does not have.
!has_begun && /^(DROP|ALTER|CREATE OR REPLACE VIEW) / { is_cleaning = 1 }
is_cleaning { is_cleaning = ($0 !~ /;\r?$/); next }

# --create makes and enters a database of its own.
/^(CREATE|ALTER|COMMENT ON) DATABASE .*;\r?$/ || /^\\connect / { next }

/^(ALTER .* OWNER TO|GRANT|REVOKE|ALTER DEFAULT PRIVILEGES|SET SESSION AUTHORIZATION) .*;\r?$/ { next }
/^SET (transaction_timeout|default_tablespace) = .*;\r?$/ { next }

/^CREATE SCHEMA public;/ { sub(/SCHEMA/, "SCHEMA IF NOT EXISTS") }

/^CREATE POLICY / { create_roles($0) }

{ print }

# Prints statements that make each missing role in the TO list of a policy.
function create_roles(policy,    name, role) {
    name = "(\"([^\"]|\"\")+\"|[^ ,;.\"]+)"
    if (!match(policy, "^CREATE POLICY " name " ON " name "\\." name "( AS RESTRICTIVE)?( FOR [A-Z]+)? TO ")) return
    policy = substr(policy, RLENGTH + 1)
    while (match(policy, "^" name)) {
        role = substr(policy, 1, RLENGTH)
        policy = substr(policy, RLENGTH + 1)
        gsub(/'/, "''", role)
        print "DO 'BEGIN CREATE ROLE " role " NOLOGIN; EXCEPTION WHEN duplicate_object OR reserved_name THEN NULL; END';"
        if (!sub(/^, /, "", policy)) return
    }
}
