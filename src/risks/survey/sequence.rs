//! The source's sequences, and where they stand.

use anyhow::Result;
use itertools::Itertools;
use serde::Deserialize;
use tokio_postgres::types::Type;

use super::{Column, Survey, Table};

#[derive(Debug, Deserialize)]
pub struct Sequence {
    oid: u32,
    pub label: String,
    /// These two are SQL.
    pub printed: String,
    schema: String,
    pub start: i64,
    pub increment: i64,
    /// Its least value, if it falls.
    pub limit: i64,
    pub cycles: bool,
    may_select: bool,
    may_use: bool,
    /// The table's oid and the name of each column that owns it, or names it in its default.
    pub fills: Vec<(u32, String)>,
    /// Its last value, and whether that was given out, which it was not after a RESTART. None if it cannot be read.
    #[serde(skip)]
    pub state: Option<(i64, bool)>,
}

impl Sequence {
    pub fn fills(&self, table: &Table, column: &Column) -> bool {
        self.fills.iter().any(|(oid, name)| *oid == table.oid && *name == column.name)
    }
}

pub(super) async fn read(survey: &Survey, schemas: &[String]) -> Result<Vec<Sequence>> {
    let oids = survey.tables.iter().map(|table| table.oid).collect_vec();
    let sql = include_str!("../../../sql/risks/sequences.sql");
    let mut sequences: Vec<Sequence> =
        survey.ask(sql, &[(&schemas, Type::TEXT_ARRAY), (&oids, Type::OID_ARRAY)]).await?;
    for sequence in &mut sequences {
        sequence.state = state(survey, sequence).await?;
    }
    Ok(sequences)
}

async fn state(survey: &Survey, sequence: &Sequence) -> Result<Option<(i64, bool)>> {
    let sql = match sequence.may_select {
        true => format!("select json_build_array(last_value, is_called) from {}", sequence.printed),
        // With USAGE alone, a sequence that was restarted and not called since shows nothing.
        false => format!(
            "select json_build_array(last, true) from pg_sequence_last_value({}::oid) last where last is not null",
            sequence.oid
        ),
    };
    let mut states = Vec::new();
    if sequence.may_use {
        let Some(found) = survey.unless_refused(&sequence.label, survey.ask(&sql, &[]).await)? else {
            return Ok(None);
        };
        states = found;
    }
    if states.is_empty() {
        let grant = survey.grant("SEQUENCES", &sequence.schema);
        survey.cannot_see(&sequence.label, "the role may not read where this sequence stands", Some(grant));
    }
    Ok(states.pop())
}
