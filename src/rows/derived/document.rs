//! Arrays and JSON documents that hold keys, or repeat other columns.

use itertools::Itertools;
use rustc_hash::FxHashMap;

use super::{At, RowGenerator};
use crate::analysis::derived::{Derived, Formula, Route};
use crate::catalog::{ColumnId, Reference};
use crate::model::{CopyRow, Row};
use crate::spool::embedded::{Container, Inner};

pub struct Document {
    container: Container,
    /// By path, the column that a member repeats.
    members: FxHashMap<Vec<String>, (Route, ColumnId)>,
    references: FxHashMap<Vec<String>, Parents>,
}

/// The rows that a reference may point at.
struct Parents {
    key: At,
    by_key: FxHashMap<String, Row>,
    /// The source rows that have a copy.
    kept: Vec<Row>,
}

impl Document {
    pub fn new(generator: &RowGenerator, at: At, members: &[Derived]) -> Option<Document> {
        let member = |derived: &Derived| match &derived.formula {
            Formula::Member { path, route, column } if (derived.table, derived.column) == at => {
                Some((path.clone(), (route.clone(), *column)))
            }
            _ => None,
        };
        let references =
            generator.analysis.catalog.references.iter().filter(|known| (known.child, known.column) == at);
        Some(Document {
            container: Container::of(generator.column(at))?,
            members: members.iter().filter_map(member).collect(),
            references: references
                .map(|known| (known.path.clone(), Parents::new(generator, known)))
                .collect(),
        })
    }

    pub fn value(&self, generator: &RowGenerator, row: CopyRow, old: &[u8]) -> Option<Vec<u8>> {
        let mut stand_ins = FxHashMap::default();
        self.container.rewrite(old, |inner| {
            self.repeated(generator, row, inner).or_else(|| {
                let parents = self.references.get(&inner.path)?;
                let template = *parents.by_key.get(&inner.text)?;
                let template = match generator.copy.contemporaries(parents.key.0, template) {
                    0 => {
                        let of_path = stand_ins.entry(inner.path.clone());
                        *of_path
                            .or_insert_with(|| parents.stand_ins(self, old, &inner.path))
                            .get(&template)?
                    }
                    _ => template,
                };
                // Later rows go on pointing at the source's.
                let copy_index = row.copy_index % generator.copy.contemporaries(parents.key.0, template);
                generator.new_text(parents.key, CopyRow { template, copy_index })
            })
        })
    }

    /// The new value of the column that a member repeats, if it did so in the source.
    fn repeated(&self, generator: &RowGenerator, row: CopyRow, inner: &Inner) -> Option<String> {
        let (route, column) = self.members.get(&inner.path)?;
        let original = (route.to, *column);
        let before =
            generator.old_text(original, route.in_source(&generator.analysis.source, row.template)?)?;
        let now = route.follow(row, |link, row| generator.parent(link, row))?;
        generator.new_text(original, now).filter(|_| before == inner.text)
    }
}

impl Parents {
    fn new(generator: &RowGenerator, reference: &Reference) -> Parents {
        let key = (reference.parent, reference.key);
        let rows = 0..generator.analysis.source.rows[reference.parent];
        Parents {
            key,
            by_key: rows.clone().filter_map(|row| Some((generator.old_text(key, row)?, row))).collect(),
            kept: rows.filter(|&row| generator.copy.contemporaries(reference.parent, row) > 0).collect(),
        }
    }

    /// For each row that a value points at and the copy lacks, the nearest that it has and the value does not name.
    fn stand_ins(&self, document: &Document, value: &[u8], path: &[String]) -> FxHashMap<Row, Row> {
        let named = document.container.contents(value).into_iter().filter(|inner| inner.path == path);
        let named = named.filter_map(|inner| self.by_key.get(&inner.text).copied()).unique();
        let (mut taken, lacking): (Vec<Row>, Vec<Row>) =
            named.partition(|row| self.kept.binary_search(row).is_ok());
        let mut stand_ins = FxHashMap::default();
        for row in lacking {
            let (before, after) = self.kept.split_at(self.kept.partition_point(|&kept| kept < row));
            let mut nearest = before.iter().rev().chain(after).copied();
            if let Some(other) = nearest.clone().find(|other| !taken.contains(other)).or(nearest.next()) {
                taken.push(other);
                stand_ins.insert(row, other);
            }
        }
        stand_ins
    }
}
