//! Remembers what a copy held when it was published, so that nothing that others have added is dropped with it.

use anyhow::{Result, ensure};
use itertools::Itertools;
use sqlx::{AssertSqlSafe, PgConnection};

/// The most objects that an error names.
const NAMES_IN_AN_ERROR: usize = 20;

const CONTENTS: &str = include_str!("../../../sql/publish/contents.sql");

/// An object in a copy's schema that Aspect did not make.
pub struct Stranger {
    /// With its kind.
    pub name: String,
    /// Whether it belongs to a table, as an index does.
    pub is_part: bool,
}

pub async fn strangers(connection: &mut PgConnection, schema: &str) -> Result<Vec<Stranger>> {
    let sql = format!("{CONTENTS}{}", include_str!("../../../sql/publish/strangers.sql"));
    let rows = sqlx::query_as(AssertSqlSafe(sql)).bind(schema).fetch_all(connection).await?;
    Ok(rows.into_iter().map(|(name, is_part)| Stranger { name, is_part }).collect())
}

pub(super) async fn refuse_strangers(connection: &mut PgConnection, schema: &str) -> Result<()> {
    let strangers = strangers(connection, schema).await?;
    let mut names = strangers.iter().take(NAMES_IN_AN_ERROR).map(|stranger| &stranger.name).join("; ");
    if strangers.len() > NAMES_IN_AN_ERROR {
        names += &format!(" and {} more", strangers.len() - NAMES_IN_AN_ERROR);
    }
    ensure!(
        strangers.is_empty(),
        "cannot replace `{schema}`, since Aspect did not make these in it: {names}; move or drop them, drop the \
         schema yourself, or choose another name with --into"
    );
    Ok(())
}

/// Records a schema as a run's copy, with all that it holds now.
pub(super) async fn record(connection: &mut PgConnection, schema: &str, run: i64) -> Result<()> {
    let insert = format!(
        "{CONTENTS} insert into aspect.copy (name, namespace, run, objects)
         select nspname, oid, $2, array(select distinct key from content) from pg_namespace where nspname = $1"
    );
    sqlx::query("delete from aspect.copy where name = $1").bind(schema).execute(&mut *connection).await?;
    sqlx::query(AssertSqlSafe(insert)).bind(schema).bind(run).execute(connection).await?;
    Ok(())
}
