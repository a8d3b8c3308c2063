//! Finds the rows among people that are none: those that an application makes itself, and finds again by their names.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;
use itertools::Itertools;

use super::{Suggestions, hints};
use crate::analysis::names::is_kind;
use crate::catalog::{Catalog, ColumnId};
use crate::config::Mask;
use crate::model::TableId;
use crate::spool::{Spool, wire};
use crate::sql::ident;

/// A login or a name that has only common words, and one of these, is the application's own.
const OWN_WORDS: [&str; 8] = ["system", "anonymous", "ghost", "guest", "bot", "deleted", "nobody", "unknown"];
/// A column with more values does not tell kinds of rows apart.
const MOST_KINDS: usize = 20;
/// A row is alone of its kind only beside a kind with so many.
const CROWD: usize = 5;

/// Gives the masks of a table's names and logins a condition that leaves such rows as they are.
pub fn exempt(catalog: &Catalog, spool: &Spool, table: TableId, found: &mut Suggestions) -> Result<()> {
    let own = &catalog.tables[table];
    let masked_as = |masks: &[Mask]| {
        let has_mask = |at: &ColumnId| {
            found.get(&(table, *at)).and_then(|own| own.mask).is_some_and(|mask| masks.contains(&mask))
        };
        (0..own.columns.len()).filter(has_mask).collect_vec()
    };
    let names = masked_as(&[Mask::Name, Mask::Username]);
    if names.is_empty() {
        return Ok(());
    }
    let credentials = masked_as(&[Mask::Username, Mask::Email, Mask::Password]);
    let logins = masked_as(&[Mask::Username]);

    let mut conditions = Vec::new();
    for at in (0..own.columns.len()).filter(|&at| is_kind(&own.columns[at].name) && !credentials.is_empty()) {
        let kinds = lone_kinds(catalog, spool, (table, at), &credentials)?;
        conditions.extend(is_none_of(&own.columns[at].name, &kinds));
    }
    if let Some(&[key]) = own.primary_key().as_deref() {
        let column = &own.columns[key];
        let keys = spool.column(table, key)?;
        let negative = keys.iter().flatten().filter(|bytes| wire::number(&column.wire_type, bytes) < Some(0));
        let is_exception = |count: usize| count > 0 && count * CROWD <= spool.rows(table) as usize;
        if column.wire_type.is_integer() && is_exception(negative.count()) {
            conditions.push(format!("{} >= 0", ident(&column.name)));
        }
    }
    for at in names {
        let mut conditions = conditions.clone();
        if logins.contains(&at) {
            let values = spool.column(table, at)?;
            let built_in = values.texts().filter(|login| is_built_in(login)).map(String::from).collect();
            conditions.extend(is_none_of(&own.columns[at].name, &built_in));
        }
        found.entry((table, at)).or_default().when =
            (!conditions.is_empty()).then(|| conditions.join(" and "));
    }
    Ok(())
}

fn is_built_in(login: &str) -> bool {
    let lower = login.to_lowercase();
    // The twin of `AnonymousUser` in lower case is one word.
    let is_common = || hints::is_common(login) || lower.strip_suffix("user").is_some_and(hints::is_common);
    OWN_WORDS.iter().any(|word| lower.contains(word)) && is_common()
}

/// The values of a column that only one row has, and that one without a way to log in.
fn lone_kinds(
    catalog: &Catalog,
    spool: &Spool,
    (table, kind): (TableId, ColumnId),
    credentials: &[ColumnId],
) -> Result<BTreeSet<String>> {
    let wire_type = &catalog.tables[table].columns[kind].wire_type;
    let mut kinds = BTreeMap::<String, (usize, bool)>::new();
    spool.each_row(table, |fields| {
        let fields = fields.collect_vec();
        if let Some(value) = fields[kind].and_then(|bytes| wire::text(wire_type, bytes))
            && kinds.len() <= MOST_KINDS
        {
            let (rows, can_log_in) = kinds.entry(value).or_default();
            *rows += 1;
            *can_log_in |= credentials.iter().any(|&at| fields[at].is_some_and(|bytes| !bytes.is_empty()));
        }
        Ok(())
    })?;
    let has_people =
        kinds.len() <= MOST_KINDS && kinds.values().any(|&(rows, can_log_in)| rows >= CROWD && can_log_in);
    Ok(kinds
        .into_iter()
        .filter(|(_, kind)| has_people && *kind == (1, false))
        .map(|(value, _)| value)
        .collect())
}

fn is_none_of(column: &str, values: &BTreeSet<String>) -> Option<String> {
    let quoted = values.iter().map(|value| format!("'{}'", value.replace('\'', "''"))).join(", ");
    (!values.is_empty()).then(|| format!("{} not in ({quoted})", ident(column)))
}
