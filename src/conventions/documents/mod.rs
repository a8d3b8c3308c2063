//! Arrays and JSON documents that hold keys, or repeat other columns.

mod members;

use anyhow::Result;
use itertools::Itertools;
use rustc_hash::FxHashMap;

use self::members::Member;
use super::evidence::Evidence;
use crate::analysis::finding::{At, ColumnValues, CopyTables, CopyView, Finding, Invariant, Value, Writes};
use crate::catalog::Reference;
use crate::model::{CopyRow, Row, TableId};
use crate::spool::embedded::{Container, Inner};

#[derive(Debug)]
struct Contents {
    at: At,
    members: Vec<Member>,
    references: Vec<Reference>,
}

struct Document {
    container: Container,
    /// By path.
    members: FxHashMap<Vec<String>, Member>,
    references: FxHashMap<Vec<String>, Parents>,
}

/// The rows that a reference may point at.
struct Parents {
    key: At,
    by_key: FxHashMap<String, Row>,
    /// The source rows that have a copy.
    kept: Vec<Row>,
}

pub fn find(evidence: &Evidence, table: TableId) -> Result<Vec<Finding>> {
    let mut found = Vec::new();
    for (column, described) in evidence.table(table).columns.iter().enumerate() {
        let Some(container) = Container::of(described).filter(|_| described.generated.is_none()) else {
            continue;
        };
        let at = (table, column);
        let repeating = if container.is_json() { evidence.members(at, &container)? } else { Vec::new() };
        let mut members = Vec::new();
        for (member, finding) in repeating {
            members.extend((!evidence.config.ignore.contains(&finding.name)).then_some(member));
            found.push(finding);
        }
        let references = evidence.catalog.references.iter().filter(|known| (known.child, known.column) == at);
        let originals = members.iter().map(|member| (member.route.to, member.original));
        let reads = originals.chain(references.clone().map(|known| (known.parent, known.key))).collect_vec();
        if !reads.is_empty() {
            let name =
                format!("{} holds values of other columns", evidence.catalog.column_name(table, column));
            let contents = Contents { at, members, references: references.cloned().collect() };
            found.push(Finding {
                explains: Some(column),
                writes: Writes::Column(column),
                reads,
                ..Finding::new(name, table, 0, contents)
            });
        }
    }
    Ok(found)
}

impl Invariant for Contents {
    /// Each member and each reference has a check of its own.
    fn check_sql(&self, _: &dyn CopyTables) -> Option<String> {
        None
    }

    fn column(&self, copy: &dyn CopyView) -> Result<Option<Box<dyn ColumnValues>>> {
        let Some(container) = Container::of(copy.column(self.at)) else { return Ok(None) };
        let members = self.members.iter().map(|member| (member.path.clone(), member.clone())).collect();
        let references = self.references.iter().map(|known| (known.path.clone(), Parents::new(copy, known)));
        Ok(Some(Box::new(Document { container, members, references: references.collect() })))
    }
}

impl ColumnValues for Document {
    fn value(&self, copy: &dyn CopyView, row: CopyRow, old: Option<&[u8]>) -> Option<Value> {
        self.rewritten(copy, row, old?).map(Some)
    }
}

impl Document {
    fn rewritten(&self, copy: &dyn CopyView, row: CopyRow, old: &[u8]) -> Option<Vec<u8>> {
        let mut stand_ins = FxHashMap::default();
        self.container.rewrite(old, |inner| {
            self.repeated(copy, row, inner).or_else(|| {
                let parents = self.references.get(&inner.path)?;
                let template = *parents.by_key.get(&inner.text)?;
                let template = match copy.history().contemporaries(parents.key.0, template) {
                    0 => {
                        let of_path = stand_ins.entry(inner.path.clone());
                        *of_path
                            .or_insert_with(|| parents.stand_ins(self, old, &inner.path))
                            .get(&template)?
                    }
                    _ => template,
                };
                // Later rows go on pointing at the source's.
                let copy_index = row.copy_index % copy.history().contemporaries(parents.key.0, template);
                copy.new_text(parents.key, CopyRow { template, copy_index })
            })
        })
    }

    /// The new value of the column that a member repeats, if it did so in the source.
    fn repeated(&self, copy: &dyn CopyView, row: CopyRow, inner: &Inner) -> Option<String> {
        let Member { route, original, .. } = self.members.get(&inner.path)?;
        let original = (route.to, *original);
        let before = copy.old_text(original, route.in_source(copy.source(), row.template)?)?;
        let now = route.follow(row, |link, row| copy.parent(link, row))?;
        copy.new_text(original, now).filter(|_| before == inner.text)
    }
}

impl Parents {
    fn new(copy: &dyn CopyView, reference: &Reference) -> Parents {
        let key = (reference.parent, reference.key);
        let rows = 0..copy.source().rows[reference.parent];
        Parents {
            key,
            by_key: rows.clone().filter_map(|row| Some((copy.old_text(key, row)?, row))).collect(),
            kept: rows.filter(|&row| copy.history().contemporaries(reference.parent, row) > 0).collect(),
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
