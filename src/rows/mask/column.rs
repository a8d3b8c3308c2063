//! Masks the values of one column.

use std::collections::BTreeMap;

use anyhow::{Context, Result};
use itertools::Itertools;

use super::masker::{Demands, Masker};
use crate::analysis::personal::hints;
use crate::analysis::personal::search::Identifiers;
use crate::catalog::{Catalog, ColumnId, WireType};
use crate::config::{Config, Mask};
use crate::model::TableId;
use crate::spool::leaves::{Leaf, Shape};

pub struct MaskedColumn {
    pub table: TableId,
    pub column: ColumnId,
    mask: Mask,
    shape: Shape,
    /// The presets of JSON members, by the last names of their paths.
    members: BTreeMap<Vec<String>, Mask>,
    demands: Demands,
}

impl MaskedColumn {
    /// `None` for a column without a preset.
    pub fn new(catalog: &Catalog, config: &Config, table: TableId, column: ColumnId) -> Option<MaskedColumn> {
        let own = &catalog.tables[table].columns[column];
        let mask = own.mask?;
        let entry = config.mask_entry(&catalog.column_name(table, column));
        let members = entry.into_iter().flat_map(|entry| &entry.members);
        let members: BTreeMap<_, _> =
            members.map(|(path, &mask)| (path.split('.').map(String::from).collect(), mask)).collect();
        let opens_documents = mask == Mask::Scrub || !members.is_empty();
        let shape = if opens_documents { Shape::of(own).with_documents() } else { Shape::of(own) };
        Some(MaskedColumn { table, column, mask, shape, members, demands: demands(catalog, table, column) })
    }

    /// Tells the masker of a value, and `identifiers` of what lies within it.
    pub fn note(&self, bytes: &[u8], masker: &mut Masker, identifiers: &mut Identifiers) -> Result<()> {
        let is_nested = !matches!(self.shape, Shape::Scalar(_) | Shape::SearchVector);
        self.shape.each_leaf(bytes, |leaf| {
            let mask = self.mask_of(&leaf);
            if is_nested {
                identifiers.add(leaf.text, Some(mask), (self.table, self.column));
            }
            if ![Mask::Scrub, Mask::Empty, Mask::Null].contains(&mask) {
                masker.note(mask, leaf.text, self.demands);
            }
        })
    }

    /// What the copy holds in place of a value; `None` is NULL.
    pub fn replace(
        &self,
        bytes: &[u8],
        masker: &mut Masker,
        identifiers: &Identifiers,
    ) -> Result<Option<Vec<u8>>> {
        match self.mask {
            Mask::Null => return Ok(None),
            Mask::Empty => return Ok(self.shape.empty(bytes)),
            _ => {}
        }
        let mut replace = |leaf: Leaf| match self.mask_of(&leaf) {
            Mask::Scrub => scrub(leaf.text, self.demands.limit, masker, identifiers),
            mask => masker.mask(mask, leaf.text, self.demands).context(TOO_SHORT).map(Some),
        };
        Ok(Some(self.shape.rewrite(bytes, &mut replace)?.unwrap_or_else(|| bytes.to_vec())))
    }

    /// A member's preset also holds for all that lies within the member. The deepest and longest path counts.
    fn mask_of(&self, leaf: &Leaf) -> Mask {
        if leaf.is_member_name {
            return Mask::Scrub;
        }
        let paths =
            (1..=leaf.path.len()).rev().flat_map(|end| (0..end).map(move |start| &leaf.path[start..end]));
        paths.filter_map(|path| self.members.get(path)).next().copied().unwrap_or(self.mask)
    }

    /// The same for a value as a statement spells it.
    pub fn replace_text(
        &self,
        text: &str,
        masker: &mut Masker,
        identifiers: &Identifiers,
    ) -> Result<Option<String>> {
        Ok(match self.mask {
            Mask::Null => None,
            Mask::Scrub => scrub(text, None, masker, identifiers)?.or_else(|| Some(text.into())),
            mask => masker.mask(mask, text, self.demands),
        })
    }
}

/// The text with the masks of the addresses and known values in it, or `None` if it has none.
pub fn scrub(
    text: &str,
    limit: Option<u32>,
    masker: &mut Masker,
    identifiers: &Identifiers,
) -> Result<Option<String>> {
    let emails = hints::emails(text).map(|place| (place, Mask::Email));
    let known = identifiers.find(text).into_iter().map(|(place, found)| (place, found.kind));
    let places = emails.chain(known).sorted_by_key(|(place, _)| (place.start, std::cmp::Reverse(place.end)));
    let mut scrubbed = String::new();
    let mut done = 0;
    for (place, mask) in places {
        if place.end > done {
            let start = place.start.max(done);
            scrubbed += &text[done..start];
            scrubbed += &masker.mask(mask, &text[start..place.end], Demands::default()).context(TOO_SHORT)?;
            done = place.end;
        }
    }
    if done == 0 {
        return Ok(None);
    }
    scrubbed += &text[done..];
    let limit = limit.map_or(usize::MAX, |limit| limit as usize);
    Ok(Some(scrubbed.chars().take(limit).collect()))
}

const TOO_SHORT: &str = "it is too short for its mask; give it a `mask_sql`";

fn demands(catalog: &Catalog, table: TableId, at: ColumnId) -> Demands {
    let own = &catalog.tables[table];
    let column = &own.columns[at];
    let is_link = catalog.links.iter().any(|link| {
        link.child == table && link.columns.contains(&at) || link.parent == table && link.keys.contains(&at)
    });
    let is_checked = own.checks.iter().any(|check| own.inputs(&check.expression).contains(&at));
    let limit = match &column.wire_type {
        WireType::Text => column.limit,
        // The catalog has no limit for the elements of an array such as `character varying(20)[]`.
        WireType::Opaque(name) if name.starts_with("character") => {
            name.split(['(', ')']).nth(1).and_then(|limit| limit.parse().ok())
        }
        _ => None,
    };
    Demands {
        limit,
        is_unique: own.is_keyed_on(at) || is_link,
        ignores_case: column.loose_equality,
        keeps_order: own.is_keyed_on(at) || is_link || is_checked,
    }
}
