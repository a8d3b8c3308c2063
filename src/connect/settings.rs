//! The settings under which Aspect works: for a whole session, or for one transaction only.

use tokio_postgres::error::SqlState;
use tokio_postgres::{Client, Error, SimpleQueryMessage};

/// Each statement sees the newest state, so an idle transaction holds no snapshot.
pub const READ_ONLY: &str = "isolation level read committed, read only";

/// It goes first and alone, before a short timeout can stop anything longer.
pub(super) const NO_TIMEOUT: &str = "set statement_timeout = 0";
/// How often a statement is sent that the role's own timeout cancels.
pub(super) const TRIES: usize = 1000;

/// Ends the statements of a killed process, which frees their locks for a resumed run. Servers on some systems, such
/// as Windows, refuse it, and Aspect goes on without.
pub(super) const WATCH_CLIENT: &str = "client_connection_check_interval = 500";

pub(super) fn sql(is_local: bool) -> String {
    include_str!("../../sql/session.sql").replace(":is_local", &is_local.to_string())
}

pub(super) async fn start_session(client: &Client) -> Result<(), Error> {
    ask(client, NO_TIMEOUT).await?;
    ask(client, &sql(false)).await?;
    _ = client.batch_execute(&format!("set {WATCH_CLIENT}")).await;
    Ok(())
}

/// Begins a transaction without a statement timeout. It has no snapshot yet.
pub async fn begin(client: &Client, mode: &str) -> Result<(), Error> {
    match client.batch_execute(&format!("begin {mode}; set local statement_timeout = 0")).await {
        Err(error) if error.code() == Some(&SqlState::QUERY_CANCELED) => begin_anew(client, mode).await,
        done => done,
    }
}

/// As [`begin`], in place of the open transaction.
///
/// The old transaction ends in the message that begins the new one. So a pooler never sees the connection idle, and
/// does not hand the server's connection, with the driver's prepared statements, to another client.
pub async fn begin_anew(client: &Client, mode: &str) -> Result<(), Error> {
    ask(client, &format!("rollback; begin {mode}; set local statement_timeout = 0")).await.map(drop)
}

/// Gives the open transaction Aspect's settings. This is a query, so it takes the transaction's snapshot.
pub async fn set_local(client: &Client) -> Result<(), Error> {
    client.batch_execute(&sql(true)).await?;
    if client
        .batch_execute(&format!("savepoint watch; set local {WATCH_CLIENT}; release watch"))
        .await
        .is_err()
    {
        client.batch_execute("rollback to watch; release watch").await?;
    }
    Ok(())
}

/// The first value that `sql` gives, if any. It is sent again if the role's statement timeout cancels it, and is not
/// prepared, so it is safe outside a transaction.
pub(super) async fn ask(client: &Client, sql: &str) -> Result<String, Error> {
    let mut answer = client.simple_query(sql).await;
    for _ in 1..TRIES {
        if !answer.as_ref().is_err_and(|error| error.code() == Some(&SqlState::QUERY_CANCELED)) {
            break;
        }
        answer = client.simple_query(sql).await;
    }
    let value = answer?.iter().find_map(|message| match message {
        SimpleQueryMessage::Row(row) => row.get(0).map(String::from),
        _ => None,
    });
    Ok(value.unwrap_or_default())
}

/// The schemas on the search path that the role has by default, and then those of extensions, since PostgreSQL
/// prints `IS DISTINCT FROM` and `NULLIF` without the schema of their operator. `client` must be in a transaction.
pub async fn role_path(client: &Client) -> Result<Vec<String>, Error> {
    client.batch_execute("savepoint path; set local search_path to default").await?;
    let sql = "select pg_catalog.current_schemas(false)::pg_catalog.text[] || array(
                   select distinct nspname::pg_catalog.text from pg_catalog.pg_extension
                   join pg_catalog.pg_namespace n on n.oid = extnamespace where nspname <> 'pg_catalog' order by 1)";
    let schemas = client.query_one(sql, &[]).await?;
    client.batch_execute("rollback to path; release path").await?;
    Ok(schemas.get(0))
}
