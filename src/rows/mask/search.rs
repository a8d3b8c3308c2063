//! Searches the columns for the real values of the masked ones.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;
use itertools::Itertools;
use rayon::prelude::*;

use super::Masking;
use super::column::MaskedColumn;
use super::leaks::Leak;
use crate::analysis::masks::all_columns;
use crate::analysis::personal::hints;
use crate::analysis::personal::repetition::Repetition;
use crate::analysis::personal::search::Reach;
use crate::analysis::personal::words::Vocabulary;
use crate::catalog::{Catalog, ColumnId, WireType};
use crate::config::Mask;
use crate::model::TableId;
use crate::spool::Spool;
use crate::spool::leaves::Shape;
use crate::spool::scalar::Scalar;

/// What the search found in one column.
#[derive(Clone, Default)]
pub(super) struct Find {
    /// The masked columns whose values it holds.
    origins: BTreeSet<(TableId, ColumnId)>,
    pub repeats_values: bool,
}

pub(super) type Finds = BTreeMap<(TableId, ColumnId), Find>;

/// Searches the columns that `is_wanted`.
pub(super) fn find(
    masking: &Masking,
    spool: &Spool,
    is_wanted: impl Fn(&MaskedColumn) -> bool + Sync,
) -> Result<Finds> {
    if masking.scrubber.identifiers.is_empty() {
        return Ok(Finds::new());
    }
    let may_hold = may_hold_real_values(&masking.catalog);
    let search = |(table, columns): (TableId, &Vec<MaskedColumn>)| {
        // Any other number would equal some phone number by chance.
        let is_phone = |column: &MaskedColumn| hints::by_name("", &column.name) == Some(Mask::Phone);
        let searched = columns
            .iter()
            .filter(|column| is_wanted(column) && (may_hold(&column.shape) || is_phone(column)));
        find_in(masking, spool, table, &searched.collect_vec())
    };
    let finds: Vec<Finds> = masking.columns.par_iter().enumerate().map(search).collect::<Result<_>>()?;
    Ok(finds.into_iter().flatten().collect())
}

fn find_in(masking: &Masking, spool: &Spool, table: TableId, columns: &[&MaskedColumn]) -> Result<Finds> {
    let scrubber = &masking.scrubber;
    let mut finds = vec![Find::default(); columns.len()];
    let mut repetitions = columns.iter().map(|_| Repetition::default()).collect_vec();
    let shapes = columns.iter().map(|column| (column.at.1, &column.shape)).collect_vec();
    each_text(spool, table, &shapes, |nth, text| {
        let hits = columns[nth].hits(text, Reach::Known, scrubber);
        finds[nth].origins.extend(hits.iter().filter_map(|hit| Some(scrubber.real_value(hit)?.origin)));
        repetitions[nth].add(text, &scrubber.identifiers);
    })?;
    for (column, find, repetition) in itertools::izip!(columns, &mut finds, &repetitions) {
        // An enum's labels are the application's own words.
        let is_label = masking.catalog.tables[table].columns[column.at.1].wire_type == WireType::Label;
        if let Some(known) =
            repetition.of_column(&column.name).filter(|_| !is_label && column.has_source_values())
        {
            find.origins.insert(known.origin);
            find.repeats_values = true;
        }
    }
    let finds = columns.iter().map(|column| column.at).zip(finds);
    Ok(finds.filter(|(_, find)| !find.origins.is_empty()).collect())
}

/// Both ends of a link must have the same values replaced.
pub(super) fn follow_links(catalog: &Catalog, finds: &mut Finds) {
    let mut pairs = Vec::new();
    for link in catalog.links.iter().filter(|link| link.when.is_none()) {
        for (&column, &key) in link.columns.iter().zip(&link.keys) {
            pairs.push([(link.child, column), (link.parent, key)]);
            pairs.push([(link.parent, key), (link.child, column)]);
        }
    }
    let repeats =
        |finds: &Finds, at: &(TableId, ColumnId)| finds.get(at).is_some_and(|find| find.repeats_values);
    while let Some([from, to]) = pairs.iter().find(|[from, to]| repeats(finds, from) && !repeats(finds, to)) {
        finds.insert(*to, finds[from].clone());
    }
}

/// Generated columns are left out, since they follow those that they are made from.
pub(super) fn leaks(catalog: &Catalog, finds: &Finds) -> Vec<Leak> {
    let mut leaks = Vec::new();
    for (&(table, column), find) in finds {
        let found_in = catalog.column_name(table, column);
        let remedy =
            format!("add [columns.\"{found_in}\"] with mask = \"empty\", \"null\" or \"text\" to the config");
        let origins =
            find.origins.iter().filter(|_| catalog.tables[table].columns[column].generated.is_none());
        leaks.extend(origins.map(|&origin| Leak::new(catalog, origin, &found_in, &remedy)));
    }
    leaks
}

/// The words of all that is spooled and that no preset replaces as a whole.
pub fn vocabulary(catalog: &Catalog, spool: &Spool) -> Result<Vocabulary> {
    let may_hold = may_hold_real_values(catalog);
    let mut vocabulary = Vocabulary::default();
    for (id, table) in catalog.tables.iter().enumerate() {
        let shapes = table.columns.iter().map(Shape::opened).collect_vec();
        // A token may be the hash of a real value.
        let is_kept = |at: ColumnId| matches!(table.columns[at].mask, None | Some(Mask::Scrub | Mask::Token));
        let kept = shapes.iter().enumerate().filter(|&(at, shape)| is_kept(at) && may_hold(shape));
        each_text(spool, id, &kept.collect_vec(), |_, text| vocabulary.add(text))?;
    }
    super::large_objects::each_text(spool, |text| vocabulary.add(text))?;
    Ok(vocabulary)
}

/// Any text may, and a UUID or an IP address where some masked column has that type.
fn may_hold_real_values(catalog: &Catalog) -> impl Fn(&Shape) -> bool + Sync + use<> {
    let columns = all_columns(catalog).map(|(table, at)| &catalog.tables[table].columns[at]);
    let mut masked = columns
        .filter(|column| column.mask.is_some_and(|mask| mask != Mask::Null))
        .map(Shape::of)
        .collect_vec();
    masked.retain(|shape| matches!(shape, Shape::Scalar(Scalar::Uuid | Scalar::Inet)));
    move |shape| shape.holds_text() || masked.contains(shape.element())
}

/// `visit` gets a position in `columns`, and a leaf of that column.
fn each_text(
    spool: &Spool,
    table: TableId,
    columns: &[(ColumnId, &Shape)],
    mut visit: impl FnMut(usize, &str),
) -> Result<()> {
    if columns.is_empty() {
        return Ok(());
    }
    spool.each_row(table, |fields| {
        let fields = fields.collect_vec();
        for (nth, (column, shape)) in columns.iter().enumerate() {
            if let Some(bytes) = fields[*column] {
                shape.each_leaf(bytes, |leaf| visit(nth, leaf.text))?;
            }
        }
        Ok(())
    })
}
