//! Gives a copy's objects the source's owners and grants, and no others.

use anyhow::Result;
use itertools::Itertools;
use tokio_postgres::Client;

use super::Builder;
use super::citus::ONE_SHARD_AT_A_TIME;
use crate::source::ddl::Phase;
use crate::sql::ident;

pub const DEFAULT_GRANTS: &str = include_str!("../../../sql/publish/default_grants.sql");

/// The empty name is PUBLIC.
pub fn role(name: &str) -> String {
    if name.is_empty() { "public".into() } else { ident(name) }
}

pub async fn revoke_defaults(client: &Client, schemas: &[String]) -> Result<()> {
    let statements = client.query(DEFAULT_GRANTS, &[&schemas]).await?;
    for some in statements.chunks(100) {
        client.batch_execute(&some.iter().map(|row| row.get::<_, &str>(0)).join(";")).await?;
    }
    Ok(())
}

impl Builder<'_> {
    /// Nobody else can use the hidden schemas yet, so nothing is visible before the swap.
    pub(super) async fn give_access(&self, client: &Client, notes: &mut Vec<String>) -> Result<()> {
        let hidden = self.renamer.naming.targets();
        client.batch_execute(ONE_SHARD_AT_A_TIME).await?;
        revoke_defaults(client, &hidden).await?;
        let own: String = client.query_one("select current_user::text", &[]).await?.get(0);
        for statement in self.phase(&[Phase::Owner, Phase::Definer]) {
            let (alter, owner) =
                (self.renamer.printed(&statement.sql), statement.roles.iter().flatten().join(""));
            // Only a superuser can give objects to a role that cannot create any in their schema.
            let is_kept = owner == own
                || self.roles.get(&owner) == Some(&true)
                    && client.batch_execute(&format!("{alter} owner to {}", ident(&owner))).await.is_ok();
            if !is_kept && statement.phase == Phase::Definer {
                client.batch_execute(&format!("{alter} security invoker")).await?;
                let name = statement.sql.trim_start_matches("alter routine ");
                notes.push(format!("the function {name} runs with its caller's rights in the copy, since it could not be given to {owner}"));
            }
        }
        // A role that cannot enter the source's schema could enter one that the copy shares.
        let naming = self.build.naming;
        let is_shared =
            naming.targets().len() < naming.0.len() || naming.targets().contains(&"public".into());
        let grants = self.phase(&[Phase::Grant]).into_iter().filter(|grant| grant.has_usage || !is_shared);
        let statements = self
            .phase(&[Phase::Revoke])
            .into_iter()
            .chain(grants)
            .filter_map(|statement| self.sql(statement))
            .collect_vec();
        for some in statements.chunks(100) {
            if client.batch_execute(&some.join(";")).await.is_err() {
                for sql in some {
                    self.unless_left_out(client.batch_execute(sql).await.map_err(Into::into))?;
                }
            }
        }
        Ok(())
    }
}
