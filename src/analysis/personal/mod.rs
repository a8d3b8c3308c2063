//! Finds the columns that hold personal data, by their names, their types and their values.

pub mod hints;
pub mod search;
pub mod sources;

use std::collections::BTreeMap;

use anyhow::Result;
use itertools::Itertools;

use self::search::Identifiers;
use self::sources::PersonalColumns;
use super::masks::{all_columns, fits};
use crate::catalog::{Catalog, ColumnId, WireType};
use crate::config::Mask;
use crate::model::TableId;
use crate::spool::Spool;
use crate::spool::leaves::{Leaf, Shape};
use crate::spool::scalar::Scalar;

/// About so many rows of a table show what form its values have.
const SAMPLE: u64 = 500;
/// A document with more personal members uses them as data, and is left to scrubbing.
const MOST_MEMBERS: usize = 30;

/// A column that looks personal, and how to mask it.
#[derive(Clone, Debug, Default)]
pub struct Suggestion {
    /// `None` where only a `mask_sql` can.
    pub mask: Option<Mask>,
    pub members: BTreeMap<String, Mask>,
}

pub type Suggestions = BTreeMap<(TableId, ColumnId), Suggestion>;

/// Links and generated columns are left out, since they follow the columns that they are made from.
pub fn find(catalog: &Catalog, spool: &Spool) -> Result<Suggestions> {
    let stands_alone = |&(table, column): &(TableId, ColumnId)| {
        let is_link = catalog.links.iter().any(|link| link.child == table && link.columns.contains(&column));
        !is_link && catalog.tables[table].columns[column].generated.is_none()
    };
    let candidates = all_columns(catalog).filter(stands_alone).into_group_map();
    let mut found = Suggestions::new();
    let mut identifiers = Identifiers::default();
    for (&table, columns) in &candidates {
        let samples = sample(catalog, spool, table)?;
        let suggest =
            |&column: &ColumnId| Some((column, whole_column(catalog, table, column, &samples[column])?));
        let personal = columns.iter().filter_map(suggest).collect_vec();
        let sources = PersonalColumns::new(catalog, table, personal.iter().copied());
        sources.add_spooled(spool, |_| true, &mut identifiers)?;
        for (column, mask) in personal {
            found.insert((table, column), Suggestion { mask, ..Suggestion::default() });
        }
    }
    for (&table, columns) in &candidates {
        let others = columns.iter().copied().filter(|&column| !found.contains_key(&(table, column)));
        let mentioning = mentions(catalog, spool, table, &others.collect_vec(), &identifiers)?;
        found.extend(mentioning.into_iter().map(|(column, suggestion)| ((table, column), suggestion)));
    }
    if !found.is_empty() {
        let is_vector = |&(table, column): &(TableId, ColumnId)| {
            Shape::of(&catalog.tables[table].columns[column]) == Shape::SearchVector
        };
        let emptied = Suggestion { mask: Some(Mask::Empty), ..Suggestion::default() };
        found.extend(
            all_columns(catalog).filter(stands_alone).filter(is_vector).map(|at| (at, emptied.clone())),
        );
    }
    Ok(found)
}

/// For each column of texts or arrays of them, some values from all over the table.
fn sample(catalog: &Catalog, spool: &Spool, table: TableId) -> Result<Vec<Vec<String>>> {
    let shapes = catalog.tables[table].columns.iter().map(Shape::of).collect_vec();
    let step = spool.rows(table).div_ceil(SAMPLE).max(1) as usize;
    let mut is_sampled = (0..step).map(|turn| turn == 0).cycle();
    let mut samples = vec![Vec::new(); shapes.len()];
    spool.each_row(table, |fields| {
        if is_sampled.next() == Some(true) {
            for ((shape, sample), value) in shapes.iter().zip(&mut samples).zip(fields) {
                let Some(bytes) = value.filter(|_| *shape.element() == Shape::Scalar(Scalar::Text)) else {
                    continue;
                };
                shape.each_leaf(bytes, |leaf| {
                    sample.extend((!leaf.text.is_empty()).then(|| leaf.text.into()))
                })?;
            }
        }
        Ok(())
    })?;
    Ok(samples)
}

/// The mask for a column whose values are personal as a whole: `Some(None)` if no preset fits its type.
fn whole_column(catalog: &Catalog, table: TableId, at: ColumnId, sample: &[String]) -> Option<Option<Mask>> {
    let table = &catalog.tables[table];
    let column = &table.columns[at];
    let shape = Shape::of(column);
    if *shape.element() == Shape::Scalar(Scalar::Inet) {
        return Some(Some(Mask::Ip));
    }
    let forms = sample.iter().filter_map(|text| hints::by_form(text)).counts();
    let by_form = forms.into_iter().find(|&(_, values)| 2 * values > sample.len()).map(|(form, _)| form);
    let by_name = hints::by_name(&table.name, &column.name)
        .filter(|&mask| sample.is_empty() || sample.iter().any(|text| could_be(mask, text)));
    let mask = by_name.or(by_form)?;
    match shape.element() {
        Shape::Json(_) if mask != Mask::Token => None,
        _ if fits(mask, column) => Some(Some(mask)),
        // Such as `has_phone` or `orders_to_this_address`.
        _ if !shape.holds_text() && column.wire_type != WireType::Numeric => None,
        _ => Some(fits(Mask::Null, column).then_some(Mask::Null)),
    }
}

/// Whether a value bears out what its name suggests. That of `email_subject` does not.
fn could_be(mask: Mask, text: &str) -> bool {
    match mask {
        Mask::Email => text.contains('@'),
        Mask::Phone => text.contains(|letter: char| letter.is_ascii_digit()),
        _ => true,
    }
}

/// Those of `columns` in whose texts or documents personal values occur.
fn mentions(
    catalog: &Catalog,
    spool: &Spool,
    table: TableId,
    columns: &[ColumnId],
    identifiers: &Identifiers,
) -> Result<BTreeMap<ColumnId, Suggestion>> {
    let table_columns = &catalog.tables[table].columns;
    let searched = columns.iter().filter(|&&at| fits(Mask::Scrub, &table_columns[at]));
    let searched = searched.map(|&at| (at, Shape::of(&table_columns[at]).with_documents())).collect_vec();
    let mut found = BTreeMap::<ColumnId, Suggestion>::new();
    spool.each_row(table, |fields| {
        let fields = fields.collect_vec();
        for (at, shape) in &searched {
            let Some(bytes) = fields[*at] else { continue };
            shape.each_leaf(bytes, |leaf| {
                let member = personal_member(&table_columns[*at].name, &leaf);
                let is_personal = member.is_some()
                    || hints::emails(leaf.text).next().is_some()
                    || !identifiers.find(leaf.text).is_empty();
                if is_personal {
                    let suggestion = found.entry(*at).or_default();
                    suggestion.mask = Some(Mask::Scrub);
                    let has_room = suggestion.members.len() < MOST_MEMBERS;
                    suggestion.members.extend(member.filter(|_| has_room));
                }
            })?;
        }
        Ok(())
    })?;
    Ok(found)
}

/// The JSON member that a leaf is the value of, if its name or its form is personal.
fn personal_member(column: &str, leaf: &Leaf) -> Option<(String, Mask)> {
    let (name, above) = leaf.path.split_last().filter(|_| !leaf.is_member_name && !leaf.text.is_empty())?;
    let owner = above.last().map_or(column, String::as_str);
    let by_name = hints::by_name(owner, name).filter(|&mask| could_be(mask, leaf.text));
    // Scrubbing finds addresses on its own, and one value that looks like a name says too little.
    let by_form = || hints::by_form(leaf.text).filter(|mask| ![Mask::Email, Mask::Name].contains(mask));
    let mask = by_name.or_else(by_form)?;
    // A member's name goes into the config, so one that is data must not.
    let is_plain = |name: &&String| {
        name.starts_with(char::is_alphabetic)
            && name.chars().all(|letter| letter.is_alphanumeric() || "_-".contains(letter))
    };
    let name = Some(name).filter(is_plain)?;
    Some((above.last().filter(is_plain).into_iter().chain([name]).join("."), mask))
}
