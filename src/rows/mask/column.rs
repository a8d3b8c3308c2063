//! Decides what becomes of each value of one column.

use anyhow::Result;
use itertools::Itertools;

use super::masker::Demands;
use super::members::Members;
use super::scrubber::Scrubber;
use crate::analysis::masks::{ConditionField, all_columns, is_masked, row_name};
use crate::analysis::personal::hints;
use crate::analysis::personal::identifiers::Identifier;
use crate::analysis::personal::search::{Hit, Reach};
use crate::catalog::{Catalog, ColumnId, Link, WireType};
use crate::config::{Config, Mask};
use crate::model::TableId;
use crate::spool::leaves::{Leaf, Shape};
use crate::spool::scalar::Scalar;
use crate::spool::wire;

/// The fields of a spooled row.
type Row<'a> = &'a [Option<&'a [u8]>];

pub struct MaskedColumn {
    pub at: (TableId, ColumnId),
    pub name: String,
    pub shape: Shape,
    pub search: Search,
    mask: Option<Mask>,
    pub members: Members,
    named_by: Option<(ColumnId, WireType)>,
    condition: Option<ConditionField>,
    keys: Vec<HeldKey>,
    is_link: bool,
    /// Where it has a `mask_sql`, all columns that have one. What an expression makes of their values is the user's choice.
    masked_by_sql: Vec<(TableId, ColumnId)>,
    demands: Demands,
}

/// What the search for other columns' real values has made of a column.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Search {
    Untouched,
    Mentions,
    /// It repeats the logins or names of a masked column, so also those that may be words are replaced.
    Repeats,
}

/// A masked key that only some of a column's values are.
struct HeldKey {
    mask: Mask,
    /// For a polymorphic link, the type column and its value.
    rows: Option<(ColumnId, WireType, String)>,
    /// The member of a document that holds it.
    path: Vec<String>,
}

/// What the rest of its row says about a value.
struct Setting<'a> {
    /// `None` also where the mask's condition is not met.
    mask: Option<Mask>,
    name: Vec<String>,
    keys: Vec<&'a HeldKey>,
}

enum Treatment {
    Keep,
    Preset(Mask),
    Scrub(Reach),
}

impl MaskedColumn {
    pub fn new(catalog: &Catalog, config: &Config, table: TableId, at: ColumnId) -> MaskedColumn {
        let own = &catalog.tables[table];
        let column = &own.columns[at];
        let entry = config.mask_entry(&catalog.column_name(table, at)).filter(|_| column.mask.is_some());
        let members = entry.map(|entry| Members::new(&entry.members)).unwrap_or_default();
        let named_by = entry.and_then(|entry| own.column(entry.named_by.as_ref()?));
        let has_sql = |&(table, at): &(TableId, ColumnId)| {
            catalog.tables[table].columns[at].mask.is_none() && is_masked(catalog, config, table, at)
        };
        let is_opened = matches!(column.mask, None | Some(Mask::Scrub | Mask::Token))
            || !members.is_empty()
            || column.wire_type == WireType::Printed;
        MaskedColumn {
            at: (table, at),
            name: column.name.clone(),
            shape: if is_opened { Shape::opened(column) } else { Shape::of(column) },
            search: Search::Untouched,
            mask: column.mask,
            members,
            named_by: named_by.map(|naming| (naming, own.columns[naming].wire_type.clone())),
            condition: ConditionField::of(own, config, at),
            keys: held_keys(catalog, table, at),
            is_link: catalog.is_linked(table, at),
            masked_by_sql: match has_sql(&(table, at)) {
                true => all_columns(catalog).filter(has_sql).collect(),
                false => Vec::new(),
            },
            demands: demands(catalog, table, at),
        }
    }

    /// Whether it has a preset of its own, or that of its key.
    pub fn is_masked(&self) -> bool {
        self.mask.is_some()
    }

    pub fn has_presets(&self) -> bool {
        self.is_masked() || !self.keys.is_empty()
    }

    /// Whether some of the source's words stay in it.
    pub fn keeps_words(&self) -> bool {
        matches!(self.mask, None | Some(Mask::Scrub))
    }

    /// Whether nothing has replaced its values, or some of them.
    pub fn has_source_values(&self) -> bool {
        !self.has_presets() && self.masked_by_sql.is_empty() && self.search == Search::Untouched
    }

    /// With which the paths of a row's members begin, in a table of names and values.
    pub fn row_name(&self, row: Row) -> Vec<String> {
        self.named_by.as_ref().map_or(Vec::new(), |(at, wire_type)| row_name(wire_type, row[*at]))
    }

    fn setting(&self, row: Row) -> Setting<'_> {
        let is_in_row = |key: &&HeldKey| {
            key.rows.as_ref().is_none_or(|(at, wire_type, wanted)| {
                row[*at].and_then(|bytes| wire::text(wire_type, bytes)).as_ref() == Some(wanted)
            })
        };
        Setting {
            mask: self.mask.filter(|_| self.condition.is_none_or(|field| field.is_met(row))),
            name: self.row_name(row),
            keys: self.keys.iter().filter(is_in_row).collect(),
        }
    }

    fn treatment(&self, setting: &Setting, leaf: &Leaf, scrubber: &Scrubber) -> Treatment {
        let follow_key = |mask: Mask| match scrubber.masker.is_kept(mask, leaf.text) {
            true => Treatment::Keep,
            false if mask == Mask::Scrub => Treatment::Scrub(Reach::All),
            false => Treatment::Preset(mask),
        };
        if let Some(key) = setting.keys.iter().find(|key| key.path == leaf.path && !leaf.is_member_name) {
            return follow_key(key.mask);
        }
        let mask = match setting.mask {
            None if self.shape.holds_text() || !self.has_presets() => return Treatment::Scrub(Reach::Known),
            None => return Treatment::Keep,
            Some(_) if leaf.is_member_name => Mask::Scrub,
            Some(mask) if self.is_link => return follow_key(mask),
            Some(mask) => self.member_mask(mask, &[&setting.name[..], leaf.path].concat(), leaf.text),
        };
        if mask == Mask::Scrub { Treatment::Scrub(Reach::All) } else { Treatment::Preset(mask) }
    }

    fn member_mask(&self, own: Mask, path: &[String], text: &str) -> Mask {
        let listed = self.members.at(path).map(|(_, mask)| mask);
        let by_name = || (own == Mask::Scrub).then(|| hints::by_member(&self.name, path, text)).flatten();
        listed.or_else(by_name).unwrap_or(own)
    }

    /// What is to be replaced within a leaf.
    pub fn hits<'a>(&self, text: &'a str, reach: Reach, scrubber: &Scrubber) -> Vec<Hit<'a>> {
        let repeated = (self.search == Search::Repeats).then(|| scrubber.identifiers.whole(text)).flatten();
        let mut hits = match repeated {
            Some(known) => {
                // Binary values have such characters around their words.
                let value = text.trim_matches(char::is_control);
                let start = text.len() - text.trim_start_matches(char::is_control).len();
                vec![Hit {
                    place: start..start + value.len(),
                    value: value.into(),
                    kind: known.kind,
                    known: Some(known),
                }]
            }
            None => scrubber.find(text, reach),
        };
        if !self.masked_by_sql.is_empty() {
            let is_made =
                |known: Identifier| known.hash.is_some() || self.masked_by_sql.contains(&known.origin);
            hits.retain(|hit| !hit.known.is_some_and(is_made));
        }
        hits
    }

    /// Tells the masker of a row's value, and the search of what lies within it.
    pub fn note(&self, row: Row, scrubber: &mut Scrubber) -> Result<()> {
        let Some(bytes) = row[self.at.1] else { return Ok(()) };
        let setting = self.setting(row);
        let is_nested = !matches!(self.shape, Shape::Scalar(_) | Shape::TextOrJson | Shape::SearchVector);
        self.shape.each_leaf(bytes, |leaf| {
            if let Some(mask) = self.mask.filter(|_| setting.mask.is_none()) {
                return scrubber.masker.keep(mask, leaf.text);
            }
            match self.treatment(&setting, &leaf, scrubber) {
                Treatment::Preset(mask) => {
                    // The values of a whole column are known already, and so are those of keys.
                    let path = [&setting.name[..], leaf.path].concat();
                    let is_member = (is_nested || !path.is_empty()) && setting.keys.is_empty();
                    if is_member && hints::identifies(mask, &path, leaf.text) {
                        scrubber.identifiers.add(leaf.text, Some(mask), self.at, None);
                    }
                    if ![Mask::Empty, Mask::Null].contains(&mask) {
                        scrubber.masker.note(mask, leaf.text, self.demands);
                    }
                }
                // A real value that is repeated here needs a mask that fits here too.
                Treatment::Scrub(Reach::Known) if !self.has_presets() => {
                    for hit in self.hits(leaf.text, Reach::Known, scrubber) {
                        if hit.place.len() == leaf.text.len() {
                            scrubber.masker.note(hit.kind, &hit.value, self.demands);
                        }
                    }
                }
                _ => {}
            }
        })
    }

    /// What the copy holds in place of a row's value; `None` is NULL.
    pub fn replace(&self, row: Row, scrubber: &mut Scrubber) -> Result<Option<Vec<u8>>> {
        let Some(bytes) = row[self.at.1] else { return Ok(None) };
        let setting = self.setting(row);
        match setting.mask {
            Some(Mask::Null) => return Ok(None),
            Some(Mask::Empty) => return Ok(self.shape.empty(bytes)),
            _ => {}
        }
        let new = self.shape.rewrite(bytes, &mut |leaf| self.replace_leaf(&setting, &leaf, scrubber))?;
        Ok(Some(new.unwrap_or_else(|| bytes.to_vec())))
    }

    /// The same for a value as a statement spells it, which does not say what row it is in.
    pub fn replace_text(&self, text: &str, scrubber: &mut Scrubber) -> Result<Option<String>> {
        if self.mask == Some(Mask::Null) {
            return Ok(None);
        }
        let keys = self.keys.iter().filter(|key| key.rows.is_none() || scrubber.masker.knows(text)).collect();
        let mask = self.mask.filter(|&mask| !scrubber.masker.is_kept(mask, text));
        let setting = Setting { mask, name: Vec::new(), keys };
        let shape = if matches!(self.shape, Shape::Json(_)) {
            Shape::TextOrJson
        } else {
            Shape::Scalar(Scalar::Text)
        };
        let new = shape.rewrite(text.as_bytes(), &mut |leaf| self.replace_leaf(&setting, &leaf, scrubber))?;
        Ok(Some(new.map(String::from_utf8).transpose()?.unwrap_or_else(|| text.into())))
    }

    fn replace_leaf(
        &self,
        setting: &Setting,
        leaf: &Leaf,
        scrubber: &mut Scrubber,
    ) -> Result<Option<String>> {
        let new = match self.treatment(setting, leaf, scrubber) {
            Treatment::Keep => None,
            Treatment::Preset(mask) => {
                let new = scrubber.mask(mask, leaf.text, self.demands)?;
                if self.keeps_words() {
                    scrubber.vouch_for(&new);
                }
                return Ok(Some(new));
            }
            Treatment::Scrub(reach) => {
                let hits = self.hits(leaf.text, reach, scrubber);
                scrubber.replace(leaf.text, &hits)?
            }
        };
        let limit = self.demands.limit.map_or(usize::MAX, |limit| limit as usize);
        Ok(new.map(|new| new.chars().take(limit).collect()))
    }
}

fn held_keys(catalog: &Catalog, table: TableId, at: ColumnId) -> Vec<HeldKey> {
    let mask = |parent: TableId, key: ColumnId| catalog.tables[parent].columns[key].mask;
    let of_link = |link: &Link| {
        let (types, value) = link.when.as_ref().filter(|_| link.child == table)?;
        let key = link.keys[link.columns.iter().position(|&column| column == at)?];
        let rows = Some((*types, catalog.tables[table].columns[*types].wire_type.clone(), value.clone()));
        Some(HeldKey { mask: mask(link.parent, key)?, rows, path: Vec::new() })
    };
    let references = catalog.references.iter().filter(|held| (held.child, held.column) == (table, at));
    let embedded = references.filter_map(|held| {
        Some(HeldKey { mask: mask(held.parent, held.key)?, rows: None, path: held.path.clone() })
    });
    catalog.links.iter().filter_map(of_link).chain(embedded).collect_vec()
}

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
