//! The settings that can change an outcome: gives a private server the source's, and tells where two servers differ.

use std::collections::BTreeMap;

use anyhow::Result;
use itertools::Itertools;
use tokio_postgres::Client;

use crate::sql::{ident, literal};

/// A private server's cache is the source's, up to so many pages of 8 kB.
const MAX_SHARED_BUFFERS: u64 = 131_072;
/// More connections need more semaphores than some systems have.
const MAX_CONNECTIONS: u64 = 500;
/// Making a copy must not fail on these, so only the sessions that measure get them.
const FOR_SESSIONS: [&str; 2] = ["temp_file_limit", "default_transaction_isolation"];

struct Setting {
    /// None for a fact that nobody can set.
    value: Option<String>,
    /// With its unit.
    shown: String,
    is_of_server: bool,
}

pub struct Settings(BTreeMap<String, Setting>);

impl Settings {
    pub async fn read(client: &Client) -> Result<Settings> {
        let rows = client.query(include_str!("../../../sql/rehearse/settings.sql"), &[]).await?;
        let setting = |row: &tokio_postgres::Row| Setting {
            value: row.get("value"),
            shown: row.get("shown"),
            is_of_server: row.get("is_of_server"),
        };
        Ok(Settings(rows.iter().map(|row| (row.get("name"), setting(row))).collect()))
    }

    pub fn version(&self) -> &str {
        &self.0["server_version"].shown
    }

    fn values(&self, is_of_server: bool) -> impl Iterator<Item = (&str, &str)> {
        let own = self.0.iter().filter(move |(_, setting)| setting.is_of_server == is_of_server);
        own.filter_map(|(name, setting)| Some((name.as_str(), setting.value.as_deref()?)))
    }

    fn number(&self, name: &str) -> u64 {
        self.0.get(name).and_then(|setting| setting.value.as_ref()?.parse().ok()).unwrap_or(0)
    }

    /// The lines of postgresql.conf for a server that needs room for so many connections.
    pub fn configuration(&self, connections: u64) -> String {
        let theirs = self.number("max_connections");
        let ours = theirs.min(MAX_CONNECTIONS).max(connections);
        // The table of locks has room for the product of the two settings, and must be no smaller than the source's.
        let locks = self.number("max_locks_per_transaction") * theirs.div_ceil(ours).max(1);
        let lines = self.values(true).map(|(name, value)| match name {
            "shared_buffers" => format!("{name} = {}", self.number(name).min(MAX_SHARED_BUFFERS)),
            "max_connections" => format!("{name} = {ours}"),
            "max_locks_per_transaction" => format!("{name} = {locks}"),
            "wal_level" if value == "minimal" => format!("{name} = minimal\nmax_wal_senders = 0"),
            _ => format!("{name} = '{value}'"),
        });
        lines.chain(["autovacuum = off".into()]).join("\n")
    }

    /// Gives them to a new database. One that its server refuses is then among the differences.
    pub async fn give_to(&self, admin: &Client, database: &str) {
        for (name, value) in self.values(false).filter(|(name, _)| !FOR_SESSIONS.contains(name)) {
            let sql = format!("alter database {} set {} = {}", ident(database), ident(name), literal(value));
            _ = admin.batch_execute(&sql).await;
        }
    }

    /// The commands that give a session the rest.
    pub fn for_sessions(&self) -> Vec<String> {
        let own = self.values(false).filter(|(name, _)| FOR_SESSIONS.contains(name));
        own.map(|(name, value)| format!("set {name} = {}", literal(value))).collect()
    }

    /// A note for each setting that `copy` has otherwise. `has_sessions` says that it gets [`Settings::for_sessions`].
    pub fn differences(&self, copy: &Settings, has_sessions: bool) -> Vec<String> {
        let compared =
            self.0.iter().filter(|(name, _)| !(has_sessions && FOR_SESSIONS.contains(&name.as_str())));
        let (known, lacking): (Vec<_>, Vec<_>) = compared.partition(|(name, _)| copy.0.contains_key(*name));
        let note = |(name, own): (&String, &Setting)| {
            let (own, other) = (&own.shown, &copy.0[name].shown);
            (own != other).then(|| {
                format!("Difference: the setting {name} is {own} for the source and {other} for the copy.")
            })
        };
        let lacking = lacking.iter().map(|(name, _)| name).join(", ");
        let lacking =
            (!lacking.is_empty()).then(|| format!("Difference: the copy's server lacks {lacking}."));
        known.into_iter().filter_map(note).chain(lacking).collect()
    }
}
