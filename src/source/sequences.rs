//! Reads where the sequences that a copy gets stand.

use anyhow::{Context, Result};
use itertools::Itertools;
use tokio_postgres::Client;
use tokio_postgres::types::Json;

use crate::catalog::definitions::SchemaDdl;
use crate::catalog::sequence::Sequence;

pub async fn read(client: &Client, ddl: &SchemaDdl) -> Result<Vec<Sequence>> {
    let schemas = ddl.names.keys().collect_vec();
    let rows = client.query(include_str!("../../sql/catalog/sequences.sql"), &[&schemas]).await;
    let mut sequences = Vec::new();
    for row in rows.context("cannot read the sequences")? {
        let Json(sequence): Json<Sequence> = row.try_get(0)?;
        if ddl.names[&sequence.schema].get(&sequence.name) == Some(&None) {
            sequences.push(sequence);
        }
    }
    Ok(sequences)
}
