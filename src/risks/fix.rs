//! What mends a risk.

use itertools::Itertools;
use serde::Serialize;

/// A command that waits for a lock makes all later statements wait, so it gives up soon.
pub const LOCK_TIMEOUT: &str = "SET lock_timeout = '2s'";

#[derive(Clone, Debug, Serialize)]
pub struct Fix {
    /// None where only the application can change.
    pub sql: Option<String>,
    pub text: String,
}

impl Fix {
    pub fn new(commands: impl IntoIterator<Item = String>, text: impl Into<String>) -> Fix {
        let sql = script(commands);
        Fix { sql: (!sql.is_empty()).then_some(sql), text: text.into() }
    }
}

pub fn script(commands: impl IntoIterator<Item = String>) -> String {
    commands.into_iter().map(|command| format!("{command};")).join("\n")
}

/// Builds an index without stopping writes. `definition` is what follows the table's name. All are SQL.
///
/// A partitioned table has no concurrent build. Its `partitions` are indexed first, and its own index adopts theirs.
pub fn create_index(name: Option<&str>, table: &str, partitions: &[String], definition: &str) -> Vec<String> {
    let name = name.map(|name| format!("{name} ")).unwrap_or_default();
    if partitions.is_empty() {
        return vec![format!("CREATE INDEX CONCURRENTLY {name}ON {table} {definition}")];
    }
    let of_partitions =
        partitions.iter().map(|own| format!("CREATE INDEX CONCURRENTLY ON {own} {definition}"));
    of_partitions.chain([format!("CREATE INDEX {name}ON {table} {definition}")]).collect()
}
