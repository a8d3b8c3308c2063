//! Finds the texts and documents in which personal values occur among others.

use std::collections::BTreeMap;

use anyhow::Result;
use itertools::Itertools;

use super::Suggestion;
use super::columns::{by_values, names_public_value};
use super::hints;
use super::identifiers::Identifiers;
use super::named_rows::{field_names, naming_column};
use super::repetition::Repetition;
use super::search::{self, Reach};
use crate::analysis::masks::{fits, row_name};
use crate::catalog::{Catalog, ColumnId, Table};
use crate::config::Mask;
use crate::model::TableId;
use crate::spool::Spool;
use crate::spool::leaves::{Leaf, Shape};

/// A column with more members than this uses them as data.
const MOST_MEMBERS: usize = 2000;
const VALUES_A_MEMBER: usize = 20;
const LONGEST_MEMBER_VALUE: usize = 4096;

/// What the values of one column have shown so far.
struct Survey {
    at: ColumnId,
    shape: Shape,
    named_by: Option<ColumnId>,
    has_hits: bool,
    repetition: Repetition,
    /// Some values of each member, by the last two names of its path.
    members: BTreeMap<Vec<String>, Vec<String>>,
}

/// Those of `columns` in whose texts or documents personal values occur.
pub fn find(
    catalog: &Catalog,
    spool: &Spool,
    table: TableId,
    columns: &[ColumnId],
    identifiers: &Identifiers,
) -> Result<BTreeMap<ColumnId, Suggestion>> {
    let own = &catalog.tables[table];
    let survey = |&at: &ColumnId| Survey {
        at,
        shape: Shape::opened(&own.columns[at]),
        named_by: naming_column(own, at),
        has_hits: false,
        repetition: Repetition::default(),
        members: BTreeMap::new(),
    };
    let mut surveys =
        columns.iter().filter(|&&at| fits(Mask::Scrub, &own.columns[at])).map(survey).collect_vec();
    spool.each_row(table, |fields| {
        let fields = fields.collect_vec();
        for survey in &mut surveys {
            let Some(bytes) = fields[survey.at] else { continue };
            let name =
                survey.named_by.map_or(Vec::new(), |at| row_name(&own.columns[at].wire_type, fields[at]));
            survey.shape.clone().each_leaf(bytes, |leaf| survey.add(&name, &leaf, identifiers))?;
        }
        Ok(())
    })?;
    let mut found = BTreeMap::new();
    for survey in surveys {
        let fields = survey.named_by.map(|at| field_names(catalog, spool, (table, at))).transpose()?;
        let suggestion = survey.suggestion(own, &fields.unwrap_or_default(), identifiers);
        found.extend(suggestion.map(|suggestion| (survey.at, suggestion)));
    }
    Ok(found)
}

impl Survey {
    fn add(&mut self, row_name: &[String], leaf: &Leaf, identifiers: &Identifiers) {
        self.has_hits = self.has_hits || !search::find(leaf.text, identifiers, Reach::All).is_empty();
        if leaf.is_member_name || leaf.text.is_empty() {
            return;
        }
        let path = row_name.iter().chain(leaf.path).tail(2).cloned().collect_vec();
        if path.is_empty() {
            self.repetition.add(leaf.text, identifiers);
        } else if self.members.len() < MOST_MEMBERS || self.members.contains_key(&path) {
            let values = self.members.entry(path).or_default();
            if values.len() < VALUES_A_MEMBER && leaf.text.len() <= LONGEST_MEMBER_VALUE {
                values.push(leaf.text.into());
            }
        }
    }

    /// `fields` has what the names of rows stand for, where they are keys.
    fn suggestion(
        &self,
        table: &Table,
        fields: &BTreeMap<String, String>,
        identifiers: &Identifiers,
    ) -> Option<Suggestion> {
        let column = &table.columns[self.at];
        let repeated = self.repetition.of_column(&column.name).filter(|known| fits(known.kind, column));
        if let Some(known) = repeated.filter(|_| self.members.is_empty()) {
            return Some(Suggestion { mask: Some(known.kind), ..Suggestion::default() });
        }
        let mut members = BTreeMap::new();
        let mut is_personal = self.has_hits;
        for (path, values) in &self.members {
            let meant = path.iter().map(|name| fields.get(name).unwrap_or(name).clone()).collect_vec();
            let Some(mask) = member_mask(&column.name, &meant, values, identifiers) else { continue };
            is_personal = true;
            // A member's name goes into the config, so one that is data must not.
            let is_plain = |name: &&String| {
                let is_word = name.chars().all(|letter| letter.is_alphanumeric() || "_- ".contains(letter));
                is_word
                    && !hints::looks_random(name)
                    && search::find(name, identifiers, Reach::All).is_empty()
            };
            if path.last().is_some_and(|name| is_plain(&name)) {
                members.insert(path.iter().filter(is_plain).join("."), mask);
            }
        }
        let named_by = self.named_by.map(|at| table.columns[at].name.clone());
        is_personal.then_some(Suggestion { mask: Some(Mask::Scrub), members, named_by, when: None })
    }
}

fn member_mask(column: &str, path: &[String], values: &[String], identifiers: &Identifiers) -> Option<Mask> {
    let name = path.last()?;
    let by_name = values.iter().find_map(|text| hints::by_member(column, path, text));
    // Scrubbing finds addresses on its own, and few values that look like names say too little.
    let is_telling = |mask: &Mask| match mask {
        Mask::Email | Mask::Ip => false,
        Mask::Name => values.iter().unique().count() >= 5,
        _ => true,
    };
    let by_form = || by_values(values).filter(is_telling);
    let is_random = || 2 * values.iter().filter(|text| hints::looks_random(text)).count() > values.len();
    let secret = || (!names_public_value(name) && is_random()).then_some(Mask::Token);
    let repeated = || {
        let mut repetition = Repetition::default();
        values.iter().for_each(|text| repetition.add(text, identifiers));
        Some(repetition.of_column(name)?.kind)
    };
    by_name.or_else(by_form).or_else(secret).or_else(repeated)
}
