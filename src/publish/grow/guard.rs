//! What must be true of a database before anything in it is grown in place.

use anyhow::{Result, ensure};
use tokio_postgres::Client;

/// Fails unless the database is marked as a clone, and this role can change all tables of the schemas.
///
/// The mark is read from the catalog. The setting's value could come from the session or the role, which may be the
/// same ones that production is reached with.
pub async fn check(client: &Client, schemas: &[String]) -> Result<()> {
    let row = client.query_one(include_str!("../../../sql/grow/faults.sql"), &[&schemas]).await?;
    let (database, is_marked): (&str, bool) = (row.get(0), row.get(1));
    let (of_others, foreign): (Vec<&str>, Vec<&str>) = (row.get(2), row.get(3));
    ensure!(
        is_marked,
        "growing in place rewrites rows, and the database {database} is not marked as a clone. If it is one, run \
         ALTER DATABASE {database} SET aspect.clone = on; if not, make a copy with `aspect scale`"
    );
    ensure!(
        of_others.is_empty(),
        "this role does not own {}; connect as their owner, who can hold their triggers back",
        of_others.join(", ")
    );
    ensure!(
        foreign.is_empty(),
        "the rows of {} are on another server, which is no part of the clone; detach it",
        foreign.join(", ")
    );
    Ok(())
}
