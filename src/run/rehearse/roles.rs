//! The source's roles, so that statements run under the application's policies and settings.

use std::collections::BTreeSet;

use anyhow::{Result, ensure};
use tokio_postgres::Client;

use crate::error::{Usage, unknown};
use crate::sql::literal;
use crate::workload::Unit;

pub struct Roles {
    /// That of `--role`.
    chosen: Option<String>,
    /// Each with its role, or none for every role, and the command that sets it. The weakest come first.
    settings: Vec<(Option<String>, String)>,
    /// No copy has them, but the tables that a migration makes need them.
    pub default_privileges: serde_json::Value,
}

impl Roles {
    pub async fn read(source: &Client, chosen: Option<&str>) -> Result<Roles> {
        if let Some(chosen) = chosen {
            let rows =
                source.query("select rolname::text from pg_roles where rolname !~ '^pg_'", &[]).await?;
            let names: BTreeSet<&str> = rows.iter().map(|row| row.get(0)).collect();
            let complaint = unknown("role", chosen, names.iter().copied());
            let complaint = complaint.replace("`aspect inspect`", "`\\du` in psql");
            ensure!(names.contains(chosen), Usage(format!("--role: {complaint}")));
        }
        let rows = source.query(include_str!("../../../sql/rehearse/role_settings.sql"), &[]).await?;
        let setting = |row: &tokio_postgres::Row| {
            let (name, value) = (literal(row.get("name")), literal(row.get("value")));
            // A server of another version may lack the setting.
            let is_known = format!("{name} like '%.%' or current_setting({name}, true) is not null");
            (row.get("role"), format!("select set_config({name}, {value}, false) where {is_known}"))
        };
        let defaults =
            source.query_one(include_str!("../../../sql/rehearse/default_privileges.sql"), &[]).await?;
        Ok(Roles {
            default_privileges: defaults.get(0),
            chosen: chosen.map(String::from),
            settings: rows.iter().map(setting).collect(),
        })
    }

    /// Gives a unit its role, and the settings that a session of that role starts with.
    pub fn assign(&self, unit: &mut Unit) {
        // `--role` overrules a recording, but not the `SET ROLE` of a script.
        if self.chosen.is_some() && (unit.role.is_none() || unit.calls.is_some()) {
            unit.role.clone_from(&self.chosen);
        }
        let own = self.settings.iter().filter(|(role, _)| role.is_none() || *role == unit.role);
        let own: Vec<String> = own.map(|(_, command)| command.clone()).collect();
        unit.settings.splice(0..0, own);
    }
}

/// Gives a private server the source's roles. The copies then get the source's owners, grants and policies.
pub async fn create(source: &Client, admin: &Client) -> Result<()> {
    for row in source.query(include_str!("../../../sql/rehearse/roles.sql"), &[]).await? {
        // `postgres` is there already, and another version has other predefined roles.
        _ = admin.batch_execute(row.get(0)).await;
    }
    Ok(())
}
