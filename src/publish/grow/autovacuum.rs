//! Vacuums a growing table when autovacuum would have, so that it keeps the dead rows that a real one has.

use anyhow::Result;
use itertools::Itertools;
use tokio_postgres::Client;

use crate::catalog::Catalog;
use crate::model::RowChanges;

/// For one table.
pub struct Autovacuum {
    is_enabled: bool,
    dead: Counter,
    inserted: Counter,
}

/// The rows of one kind since the last vacuum, and how many of them call for the next.
struct Counter {
    rows: u64,
    threshold: f64,
    scale_factor: f64,
}

impl Autovacuum {
    /// By table, with the settings of `client`'s database.
    pub async fn read(client: &Client, catalog: &Catalog) -> Result<Vec<Autovacuum>> {
        let names =
            catalog.tables.iter().map(|table| format!("{}.{}", table.schema, table.name)).collect_vec();
        let rows = client.query(include_str!("../../../sql/grow/autovacuum.sql"), &[&names]).await?;
        let of_table = |row: &tokio_postgres::Row| {
            let settings: Vec<f64> = row.get(1);
            let counter =
                |at: usize| Counter { rows: 0, threshold: settings[at], scale_factor: settings[at + 1] };
            Autovacuum { is_enabled: row.get(0), dead: counter(0), inserted: counter(2) }
        };
        Ok(rows.iter().map(of_table).collect())
    }

    /// Whether so many dead rows alone call for a vacuum.
    pub fn would_clear(&self, dead: u64, table_rows: u64) -> bool {
        self.is_enabled && Counter { rows: dead, ..self.dead }.is_full(table_rows)
    }

    /// Counts some changes to a table that had `rows` before them. Returns whether it is now to be vacuumed.
    pub fn is_due_after(&mut self, changes: RowChanges, rows: u64) -> bool {
        self.dead.rows += changes.deleted + changes.updated;
        self.inserted.rows += changes.inserted;
        let is_due = self.is_enabled && (self.dead.is_full(rows) || self.inserted.is_full(rows));
        if is_due {
            (self.dead.rows, self.inserted.rows) = (0, 0);
        }
        is_due
    }
}

impl Counter {
    fn is_full(&self, table_rows: u64) -> bool {
        self.threshold >= 0.0 && self.rows as f64 > self.threshold + self.scale_factor * table_rows as f64
    }
}
