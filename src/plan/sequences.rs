//! Moves each sequence past the keys that it may give, also where a function, a trigger or the application calls it.
//!
//! Nothing in the catalog says which those are. A sequence that has given a column's numbers stands at or above the
//! largest of them, and moving one too far does no harm.

use anyhow::Result;
use itertools::Itertools;

use crate::analysis::Analysed;
use crate::analysis::names::{is_table_of, snake};
use crate::catalog::definitions::{Kind, SchemaDdl, Section, Statement};
use crate::catalog::sequence::Sequence;
use crate::catalog::{Catalog, ColumnId, Table, WireType};
use crate::model::TableId;
use crate::sql::{ident, literal};

/// The last number in a text, as in `SO-50012`.
const LAST_NUMBER: &str = "([0-9]{1,18})[^0-9]*$";

/// A column of keys that no sequence of its own keeps up with.
struct Numbered {
    table: TableId,
    column: ColumnId,
    is_text: bool,
    largest: i64,
}

/// Adds the statements that move the sequences, and a note on those that cannot be read.
pub fn advance(analysed: &Analysed, ddl: &mut SchemaDdl) -> Result<()> {
    let catalog = &analysed.analysis.catalog;
    let rising = catalog.sequences.iter().filter(|sequence| sequence.increment > 0).collect_vec();
    let is_plain = |sequence: &&Sequence| fills_number(catalog, sequence);
    let has_others = !rising.iter().all(is_plain);
    let columns = numbered(analysed, has_others)?;
    for sequence in rising {
        for column in fed_by(catalog, sequence, &columns) {
            push(ddl, statement(&catalog.tables[column.table], column, sequence));
        }
    }
    let unreadable =
        catalog.sequences.iter().filter_map(|sequence| Some((sequence.grant.as_ref()?, &sequence.printed)));
    for (grant, names) in unreadable.into_group_map().into_iter().sorted() {
        ddl.notes.push(format!(
            "this role could not read the sequence {}, so the copy's goes on from the largest key that it is known to fill, \
             or else starts over; to carry its value over, run {grant}",
            names.iter().join(", ")
        ));
    }
    Ok(())
}

fn fills(sequence: &Sequence, table: &Table, column: ColumnId) -> bool {
    sequence.fills.iter().any(|(oid, name)| *oid == table.oid && *name == table.columns[column].name)
}

/// Whether it is the default of a column of numbers, as the sequence of a `serial` is.
fn fills_number(catalog: &Catalog, sequence: &Sequence) -> bool {
    catalog.tables.iter().any(|table| {
        let numbers = table.columns.iter().positions(|column| column.wire_type != WireType::Text);
        numbers.into_iter().any(|column| fills(sequence, table, column))
    })
}

/// Texts are read only where some sequence's use is not known.
fn numbered(analysed: &Analysed, with_texts: bool) -> Result<Vec<Numbered>> {
    let catalog = &analysed.analysis.catalog;
    let last_number = regex::Regex::new(LAST_NUMBER)?;
    let mut found = Vec::new();
    for (table, described) in catalog.tables.iter().enumerate() {
        for (column, own) in described.columns.iter().enumerate() {
            let has_default = catalog.sequences.iter().any(|sequence| fills(sequence, described, column));
            let is_key = described.is_keyed_on(column) && !catalog.is_linked(table, column);
            let is_text = own.wire_type == WireType::Text;
            let is_number = own.wire_type.is_integer() || own.wire_type == WireType::Numeric;
            let largest = if is_text && with_texts && (is_key || has_default) {
                let values = analysed.spool.column(table, column)?;
                values.texts().filter_map(|text| last_number.captures(text)?[1].parse().ok()).max()
            } else if is_number && is_key && !has_default && analysed.scan[table].numbers[column] {
                analysed.scan[table].values(column).max()
            } else {
                None
            };
            found.extend(largest.map(|largest| Numbered { table, column, is_text, largest }));
        }
    }
    Ok(found)
}

fn fed_by<'a>(catalog: &Catalog, sequence: &Sequence, columns: &'a [Numbered]) -> Vec<&'a Numbered> {
    let table = |column: &Numbered| &catalog.tables[column.table];
    // Some libraries take a block of numbers for each call.
    let reach = sequence.last.map(|last| last.saturating_add(sequence.increment));
    let is_ahead = |column: &Numbered| reach.is_some_and(|reach| column.largest <= reach);
    let is_near =
        |column: &Numbered| is_ahead(column) && reach.is_some_and(|reach| column.largest >= reach / 2);
    let is_named = |column: &Numbered| {
        let is_main_key = table(column).primary_key().is_some_and(|key| key.contains(&column.column));
        let is_free = sequence.fills.is_empty();
        is_free && names_table(sequence, table(column)) && (is_near(column) || is_main_key && !column.is_text)
    };
    let known =
        columns.iter().filter(|column| fills(sequence, table(column), column.column) || is_named(column));
    let known = known.collect_vec();
    if !known.is_empty() || fills_number(catalog, sequence) {
        return known;
    }
    // Such as one sequence for all tables.
    columns.iter().filter(|column| if column.is_text { is_near(column) } else { is_ahead(column) }).collect()
}

/// Such as `owner_seq`, `seq_owner` and `owners_id_seq`.
fn names_table(sequence: &Sequence, table: &Table) -> bool {
    let is_filler = |word: &&str| ["seq", "sequence", "sq", "s", "gen", "id", "pk"].contains(word);
    let name = snake(&sequence.name).split('_').filter(|word| !is_filler(word)).join("_");
    is_table_of(&table.name, &name) || is_table_of(&name, &snake(&table.name))
}

fn statement(table: &Table, column: &Numbered, sequence: &Sequence) -> String {
    let name = ident(&table.columns[column.column].name);
    let number = match column.is_text {
        true => format!("pg_catalog.substring({name}::text, {})::bigint", literal(LAST_NUMBER)),
        false => name,
    };
    // A library that takes blocks may use the numbers below the one that it is given.
    let margin = sequence.increment - 1;
    let Sequence { printed, max, .. } = sequence;
    format!(
        "select pg_catalog.setval('{}'::regclass, least(top + {margin}, {max})::bigint) \
         from (select max({number})::numeric as top from {}) t, {printed} s where top >= s.last_value",
        printed.replace('\'', "''"),
        table.qualified(),
    )
}

/// After the statements that give the sequences their values.
fn push(ddl: &mut SchemaDdl, sql: String) {
    let id = ddl.statements.iter().map(|statement| statement.id + 1).max().unwrap_or(0);
    let section = Section::AfterRows;
    let at = ddl.statements.partition_point(|statement| statement.section <= section);
    ddl.statements.insert(at, Statement { section, ..Statement::new(id, Kind::SequenceAdvance, sql) });
}
