//! Gives a copy's objects the source's owners and grants, and no others.

use std::collections::BTreeMap;

use anyhow::Result;
use itertools::Itertools;
use tokio_postgres::Client;

use super::Builder;
use super::citus::ONE_SHARD_AT_A_TIME;
use crate::catalog::definitions::{Kind, Section};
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

/// The roles of the target database.
pub struct Roles {
    current: String,
    /// Whether the current role can give the copy's objects to each.
    can_own: BTreeMap<String, bool>,
    /// The privilege MAINTAIN came with PostgreSQL 17.
    knows_maintain: bool,
}

impl Roles {
    pub async fn read(client: &Client, schemas: &[String]) -> Result<Roles> {
        let about = "select current_user::text, current_setting('server_version_num')::int >= 170000";
        let about = client.query_one(about, &[]).await?;
        let roles = client.query(include_str!("../../../sql/publish/roles.sql"), &[&schemas]).await?;
        let can_own = roles.iter().map(|row| (row.get(0), row.get(1))).collect();
        Ok(Roles { current: about.get(0), can_own, knows_maintain: about.get(1) })
    }

    /// Those of `names` that exist, as SQL, if there are any.
    pub fn list(&self, names: &[String]) -> Option<String> {
        let existing = names.iter().filter(|&name| name.is_empty() || self.can_own.contains_key(name));
        Some(existing.map(|name| role(name)).join(", ")).filter(|list| !list.is_empty())
    }

    fn can_own(&self, name: &str) -> bool {
        self.can_own.get(name) == Some(&true)
    }
}

impl Builder<'_> {
    /// Nobody else can use the hidden schemas yet, so nothing is visible before the swap.
    pub(super) async fn give_access(&self) -> Result<()> {
        let client = self.pool.get().await?;
        client.batch_execute(ONE_SHARD_AT_A_TIME).await?;
        revoke_defaults(&client, &self.renamer.naming.targets()).await?;
        for statement in self.build.ddl.section(Section::Access) {
            self.execute(&client, statement).await?;
            if let Kind::Owner { role, definer: Some(name) } = &statement.kind
                && *role != self.roles.current
                && self.is_left_out(statement.id)
                && !self.lacks_need(statement)
            {
                let alter = self.renamer.printed(&statement.sql);
                client.batch_execute(&format!("{alter} security invoker")).await?;
                self.note(format!(
                    "the function {name} runs with its caller's rights in the copy, since it could not be given to {role}"
                ));
            }
        }
        Ok(())
    }

    /// Completes the `start` of an owner's or a grant's statement. There is none where the target cannot take it.
    pub(super) fn access_sql(&self, kind: &Kind, start: &str) -> Option<String> {
        match kind {
            Kind::Owner { role, .. } if *role != self.roles.current && self.roles.can_own(role) => {
                Some(format!("{start} owner to {}", ident(role)))
            }
            Kind::Grant { is_maintain: true, .. } if !self.roles.knows_maintain => None,
            // A role that cannot enter the source's schema could enter one that the copy shares.
            Kind::Grant { has_usage: false, .. } if self.shares_a_schema() => None,
            Kind::Grant { role, is_grantable, .. } => {
                let option = if *is_grantable { " with grant option" } else { "" };
                Some(format!("{start} to {}{option}", self.roles.list(std::slice::from_ref(role))?))
            }
            _ => None,
        }
    }

    fn shares_a_schema(&self) -> bool {
        let targets = self.build.naming.targets();
        targets.len() < self.build.naming.0.len() || targets.contains(&"public".into())
    }
}
