//! Reads the statements that `pg_stat_statements` has recorded.

use anyhow::{Context, Result};
use tokio_postgres::Client;

use super::client::{Call, Transaction};
use super::prepared::{declared, prepared};
use super::recorded::Recorded;
use crate::text;
use crate::workload::unit::Protocol;

/// Aspect's own queries on users' tables hold this comment, so that they are never taken for the workload.
pub const OWN_MARK: &str = "/* aspect */";

const REMEDY: &str = "cannot read pg_stat_statements; add it to shared_preload_libraries and CREATE EXTENSION it, \
                      or give the statements in a file";

pub async fn read(client: &Client, notes: &mut Vec<String>) -> Result<Recorded> {
    let home =
        "select extnamespace::regnamespace::text from pg_extension where extname = 'pg_stat_statements'";
    let home: String = client.query_opt(home, &[]).await?.context(REMEDY)?.get(0);
    // Older versions of the extension have no column `toplevel`. Plans are counted only with `track_planning`.
    let sql = format!(
        "select query, calls, mean_exec_time, queryid is null as is_hidden, quote_ident(current_user) as role,
                (select rolname::text from pg_roles where oid = userid) as caller,
                plans between 1 and calls / 2 as reuses_plan
         from {home}.pg_stat_statements s
         where dbid = (select oid from pg_database where datname = current_database())
           and query is not null and to_jsonb(s) -> 'toplevel' is distinct from 'false'
         order by total_exec_time desc"
    );
    let rows = client.query(&sql, &[]).await.context(REMEDY)?;
    let (hidden, visible): (Vec<_>, Vec<_>) = rows.iter().partition(|row| row.get("is_hidden"));
    if let Some(row) = hidden.first() {
        notes.push(format!(
            "This role cannot see {} statements of other roles in pg_stat_statements; `GRANT pg_read_all_stats TO {}` shows them.",
            text::count(hidden.len() as u64),
            row.get::<_, &str>("role")
        ));
    }
    let mut recorded = Recorded::default();
    for row in visible {
        let sql = row.get::<_, &str>("query").trim();
        // A statement that was prepared in SQL is listed under its `PREPARE name AS`.
        let call = match prepared(sql) {
            Some((_, query)) => Call { protocol: Protocol::Prepared, ..Call::of(query) },
            None if row.get("reuses_plan") => Call { protocol: Protocol::Prepared, ..Call::of(sql) },
            None => Call::of(declared(sql).unwrap_or(sql)),
        };
        let calls = vec![Call { ms: row.get("mean_exec_time"), ..call }];
        let transaction = Transaction { calls, role: row.get("caller"), settings: Vec::new() };
        recorded.add("", transaction, row.get::<_, i64>("calls") as u64);
    }
    Ok(recorded)
}
