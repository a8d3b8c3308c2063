//! The mask presets. A masked value depends only on where its real value first occurs, so it cannot be traced
//! back; equal values stay equal, and different ones different.

use std::collections::BTreeMap;
use std::sync::LazyLock;

use anyhow::{Context, Result, ensure};
use fake::locales::{Data, EN};
use itertools::Itertools;
use rustc_hash::{FxHashMap, FxHashSet};

use crate::analysis::links;
use crate::analysis::scan::Scan;
use crate::catalog::{Catalog, ColumnId};
use crate::config::{Config, Mask};
use crate::model::{NO_VALUE, TableId};
use crate::spool::Spool;
use crate::spool::wire::{self, Rows};

fn words(list: &[&'static str]) -> Vec<&'static str> {
    let plain = list.iter().copied().filter(|word| word.bytes().all(|byte| byte.is_ascii_alphabetic()));
    plain.unique_by(|word| word.to_lowercase()).collect()
}

static FIRST: LazyLock<Vec<&str>> = LazyLock::new(|| words(EN::NAME_FIRST_NAME));
static LAST: LazyLock<Vec<&str>> = LazyLock::new(|| words(EN::NAME_LAST_NAME));
static LOREM: LazyLock<Vec<&str>> = LazyLock::new(|| words(EN::LOREM_WORD));

/// A column, with those that point at it.
struct Family {
    mask: Mask,
    name: String,
    limit: usize,
    real: FxHashSet<i64>,
    made: FxHashMap<i64, String>,
    next: usize,
}

impl Family {
    /// The nth value, of about `length` characters where the preset has no length of its own.
    fn make(&self, n: usize, length: usize) -> Option<String> {
        let pick = |list: &[&'static str], n: usize| list[n * 7919 % list.len()];
        let round = |period: usize| if n < period { String::new() } else { (n / period).to_string() };
        let (first, last) = (pick(&FIRST, n), pick(&LAST, n + n / FIRST.len()));
        let (full, short) = match self.mask {
            Mask::Email => (format!("{first}.{last}{n}@example.com").to_lowercase(), format!("u{n}@x.test")),
            Mask::Phone => (format!("+1555{n:07}"), format!("{n:07}")),
            Mask::Name if self.name.contains("first") => {
                (format!("{first}{}", round(FIRST.len())), format!("N{n}"))
            }
            Mask::Name if self.name.contains("last") => {
                (format!("{}{}", pick(&LAST, n), round(LAST.len())), format!("N{n}"))
            }
            Mask::Name => (format!("{first} {last}{}", round(FIRST.len() * LAST.len())), format!("N{n}")),
            _ => {
                let mut text = format!("{} {n}", pick(&LOREM, n));
                for word in (1..).map(|at| pick(&LOREM, n + at * (1 + n % 11))) {
                    if text.len() + word.len() >= length {
                        break;
                    }
                    text = format!("{word} {text}");
                }
                (text, n.to_string())
            }
        };
        [full, short].into_iter().find(|text| text.len() <= self.limit)
    }

    fn masked(&mut self, digest: i64, length: usize) -> Option<&str> {
        while !self.made.contains_key(&digest) {
            let text = self.make(self.next, length)?;
            self.next += 1;
            if !self.real.contains(&wire::hash(text.as_bytes()))
                && !self.real.contains(&wire::hash(text.to_lowercase().as_bytes()))
            {
                self.made.insert(digest, text);
            }
        }
        Some(&self.made[&digest])
    }
}

/// Replaces the values of every column that has a preset. Returns whether there was any.
pub fn apply(catalog: &Catalog, scan: &Scan, spool: &Spool) -> Result<bool> {
    let root = |mut at: (TableId, ColumnId)| {
        for _ in 0..catalog.links.len() {
            let key = |link: &crate::catalog::Link| {
                Some((link.parent, link.keys[link.columns.iter().position(|&c| c == at.1)?]))
            };
            at = catalog.links.iter().filter(|link| link.child == at.0).find_map(key).unwrap_or(at);
        }
        at
    };
    let (mut families, mut members) = (BTreeMap::new(), BTreeMap::<TableId, BTreeMap<ColumnId, _>>::new());
    for (id, table) in catalog.tables.iter().enumerate() {
        for (at, column, mask) in
            table.columns.iter().enumerate().filter_map(|(at, c)| Some((at, c, c.mask?)))
        {
            let key = if mask == Mask::Null { (id, at) } else { root((id, at)) };
            let (name, (real, made, next)) =
                (catalog.tables[key.0].columns[key.1].name.to_lowercase(), Default::default());
            let family =
                families.entry(key).or_insert(Family { mask, name, limit: usize::MAX, real, made, next });
            family.limit = family.limit.min(column.limit.map_or(usize::MAX, |limit| limit as usize));
            family.real.extend(scan[id].values(at));
            members.entry(id).or_default().insert(at, key);
        }
    }
    for (&id, columns) in &members {
        let (chunks, mut row) = (spool.chunks(id), 0);
        spool.clear(id);
        for chunk in chunks {
            let mut out = Vec::new();
            for fields in Rows(&chunk?) {
                wire::begin_row(&mut out, fields.clone().count());
                for (at, mut value) in fields.enumerate() {
                    if let (Some(bytes), Some(family)) =
                        (value, columns.get(&at).and_then(|key| families.get_mut(key)))
                    {
                        let short = || {
                            format!(
                                "`{}` is too short for its mask; give it a `mask_sql`",
                                catalog.column_name(id, at)
                            )
                        };
                        value = match family.mask {
                            Mask::Null => None,
                            _ => Some(
                                family
                                    .masked(scan[id].columns[at][row], bytes.len())
                                    .with_context(short)?
                                    .as_bytes(),
                            ),
                        };
                    }
                    wire::put(&mut out, value);
                }
                row += 1;
            }
            spool.push(id, &out)?;
        }
    }
    Ok(!members.is_empty())
}

/// Fails where a `mask_sql` breaks NOT NULL, a unique key or a link.
pub fn check(catalog: &Catalog, scan: &Scan, config: &Config) -> Result<()> {
    for (name, _) in config.columns.iter().filter(|(_, own)| own.mask_sql.is_some()) {
        let Some((id, at)) = catalog.column(name) else { continue };
        let (table, digest) = (&catalog.tables[id], &scan[id]);
        let fault = |what: &str| format!("the `mask_sql` of `{name}` {what}; change it in the config");
        ensure!(
            !table.columns[at].not_null || !digest.columns[at].contains(&NO_VALUE),
            fault("gives NULL in a NOT NULL column")
        );
        for (unique, own) in table.uniques.iter().zip(&digest.uniques) {
            let reads = unique.items.iter().any(|item| table.inputs(&item.expression).contains(&at));
            let key = |row: usize| {
                let parts = unique.items.iter().zip(&own.items);
                let part = |(item, values): (&crate::catalog::Item, &Vec<i64>)| match item.plain
                    || table.is_masked(&item.expression)
                {
                    true => digest.of(&item.expression.columns, row),
                    false => values[row],
                };
                Some(parts.map(part).fold(0, wire::combine))
                    .filter(|&key| key != NO_VALUE && own.covered.get(row) != Some(&false))
            };
            ensure!(
                !reads || (0..digest.rows as usize).filter_map(key).all_unique(),
                fault(&format!("repeats values under the unique key {}", unique.name))
            );
        }
        for link in catalog.links.iter().filter(|link| link.child == id && link.columns.contains(&at)) {
            ensure!(
                links::orphans(catalog, scan, link).0 == 0,
                fault("no longer matches the key that it points at")
            );
        }
    }
    Ok(())
}
