//! Computes the columns of a tree for a copy. A tree's whole table is held in memory for them.

use anyhow::{Context, Result, ensure};
use itertools::Itertools;
use rustc_hash::FxHashMap;

use super::labels::{Renaming, Wish};
use super::{Label, PathForm, TreeColumn, TreePart};
use crate::analysis::finding::{At, ColumnValues, CopyView, Value, fits};
use crate::catalog::{ColumnId, NestedSet, WireType};
use crate::error::Lasting;
use crate::model::{CopyRow, LinkId, MAX_ROWS_IN_MEMORY, NULL, Row, TableId};
use crate::spool::embedded;

const TOO_NARROW: Lasting =
    Lasting("the column has no room for the copy's values; widen it, or ask for fewer rows");

pub struct TreeValues {
    at: At,
    /// By a row's [`place`], its position in `values`.
    positions: Vec<u32>,
    /// As text; none where a row keeps its template's.
    values: Vec<Option<String>>,
}

/// One column of one tree in the copy. Rows are numbered by their positions in `rows`.
struct Tree<'a> {
    copy: &'a dyn CopyView,
    at: At,
    link: LinkId,
    rows: Vec<CopyRow>,
    /// By [`place`].
    positions: Vec<u32>,
    /// `NULL` for a root.
    parents: Vec<u32>,
}

/// Numbers all rows of a table: those of the plain replicas, then those that have a slot. The numbers may have holes.
fn place(copy: &dyn CopyView, table: TableId, row: CopyRow) -> usize {
    let source_rows = copy.source().rows[table] as usize;
    match copy.history().slot(table, row) {
        Some(slot) => copy.history().replicas(table) as usize * source_rows + slot as usize,
        None => row.copy_index as usize * source_rows + row.template as usize,
    }
}

impl TreeValues {
    pub(super) fn new(copy: &dyn CopyView, TreeColumn { at, link, part }: TreeColumn) -> Result<TreeValues> {
        ensure!(
            copy.history().count(at.0) <= MAX_ROWS_IN_MEMORY,
            Lasting("the tree has too many rows to hold in memory; ask for fewer")
        );
        let tree = Tree::new(copy, at, link);
        let values = match part {
            TreePart::Depth(top) => {
                tree.inherited(|_| Some(top), |above, _| above + 1).into_iter().map(text).collect()
            }
            TreePart::Steps(width) => tree.steps(width)?,
            TreePart::Path(form, label) => tree.paths(form, label)?,
            TreePart::Name => tree.renamed("-", |row| tree.old(row))?.into_iter().map(Some).collect(),
            TreePart::Left(set) => {
                tree.nested_set(set).into_iter().map(|ends| text(ends.map(|ends| ends[0]))).collect()
            }
            TreePart::Right(set) => {
                tree.nested_set(set).into_iter().map(|ends| text(ends.map(|ends| ends[1]))).collect()
            }
            TreePart::RootKey(key) => tree.root_keys(key),
            TreePart::TreeNumber => tree.tree_numbers()?,
        };
        let column = copy.column(at);
        let has_room =
            |text: &String| embedded::from_text(column, text).is_some_and(|value| fits(column, Some(&value)));
        ensure!(values.iter().flatten().all(has_room), TOO_NARROW);
        Ok(TreeValues { at, positions: tree.positions, values })
    }
}

impl ColumnValues for TreeValues {
    fn value(&self, copy: &dyn CopyView, row: CopyRow, _: Option<&[u8]>) -> Option<Value> {
        let at = self.at;
        let new = self.values[self.positions[place(copy, at.0, row)] as usize].as_ref()?;
        // An empty path may stand for NULL.
        let is_blank = new.is_empty() && copy.old(at, row.template).is_none();
        (!is_blank).then(|| embedded::from_text(copy.column(at), new))
    }
}

fn text(number: Option<i64>) -> Option<String> {
    number.map(|number| number.to_string())
}

impl<'a> Tree<'a> {
    fn new(copy: &'a dyn CopyView, at: At, link: LinkId) -> Tree<'a> {
        let rows = copy.rows(at.0).collect_vec();
        let mut positions = vec![NULL; rows.last().map_or(0, |&last| place(copy, at.0, last) + 1)];
        for (position, &row) in (0..).zip(&rows) {
            positions[place(copy, at.0, row)] = position;
        }
        let parent = |&row: &CopyRow| copy.parent(link, row).filter(|&parent| parent != row);
        let parents =
            rows.iter().map(|row| parent(row).map_or(NULL, |parent| positions[place(copy, at.0, parent)]));
        Tree { copy, at, link, parents: parents.collect(), rows, positions }
    }

    fn old(&self, row: usize) -> String {
        self.copy.old_text(self.at, self.rows[row].template).unwrap_or_default()
    }

    fn source_parent(&self, template: Row) -> Option<Row> {
        self.copy.source_parent(self.link, template).filter(|&parent| parent != template)
    }

    /// Each row before its descendants, and siblings in the order of `rank`.
    fn depth_first<K: Ord>(&self, rank: impl Fn(usize) -> K) -> Vec<usize> {
        let sorted =
            (0..self.rows.len()).sorted_by_cached_key(|&row| (self.parents[row], rank(row))).collect_vec();
        let children = |parent: u32| {
            let start = sorted.partition_point(|&row| self.parents[row] < parent);
            let end = sorted.partition_point(|&row| self.parents[row] <= parent);
            sorted[start..end].iter().rev().copied()
        };
        let mut order = Vec::with_capacity(sorted.len());
        let mut open = children(NULL).collect_vec();
        while let Some(row) = open.pop() {
            order.push(row);
            open.extend(children(row as u32));
        }
        order
    }

    /// A value for each row that follows from its parent's.
    fn inherited<T: Clone>(
        &self,
        of_root: impl Fn(usize) -> Option<T>,
        below: impl Fn(&T, usize) -> T,
    ) -> Vec<Option<T>> {
        let mut values = vec![None; self.rows.len()];
        for row in self.depth_first(|_| ()) {
            values[row] = match self.parents[row] {
                NULL => of_root(row),
                parent => values[parent as usize].as_ref().map(|above| below(above, row)),
            };
        }
        values
    }

    fn wish(&self, row: usize, label: String) -> Wish {
        let CopyRow { template, copy_index } = self.rows[row];
        let old_parent = self.source_parent(template).map(|template| CopyRow { template, copy_index: 0 });
        let is_settled = copy_index == 0 && self.rows.get(self.parents[row] as usize) == old_parent.as_ref();
        Wish { parent: self.parents[row], label, is_settled }
    }

    fn apart(&self, renaming: Renaming, label: impl Fn(usize) -> String) -> Result<Vec<String>> {
        renaming
            .apply((0..self.rows.len()).map(|row| self.wish(row, label(row))).collect())
            .context(TOO_NARROW)
    }

    fn renamed(&self, joiner: &'static str, label: impl Fn(usize) -> String) -> Result<Vec<String>> {
        let limit = self.copy.column(self.at).limit.map_or(usize::MAX, |limit| limit as usize);
        self.apart(Renaming::Suffix { joiner, limit }, label)
    }

    fn steps(&self, width: usize) -> Result<Vec<Option<String>>> {
        let bytes = || self.copy.olds(self.at).iter().flatten().flatten();
        let is_decimal = bytes().all(u8::is_ascii_digit);
        let is_lowercase = !is_decimal && !bytes().any(u8::is_ascii_uppercase);
        let step = |row: usize| {
            let path = self.old(row);
            let is_root = self.parents[row] == NULL && self.source_parent(self.rows[row].template).is_none();
            if is_root { path } else { path[path.len().saturating_sub(width)..].to_owned() }
        };
        let steps = self.apart(Renaming::Steps { width, is_decimal, is_lowercase }, step)?;
        Ok(self.inherited(|root| Some(steps[root].clone()), |above, row| format!("{above}{}", steps[row])))
    }

    fn paths(&self, form: PathForm, label: Label) -> Result<Vec<Option<String>>> {
        let labels = match label {
            Label::Column(column) | Label::OfParent(column) => {
                let label = |&row: &CopyRow| self.copy.new_text((self.at.0, column), row).unwrap_or_default();
                self.rows.iter().map(label).collect()
            }
            Label::Own => {
                // An `ltree` takes no hyphen before PostgreSQL 16.
                let takes_hyphen =
                    self.copy.column(self.at).wire_type == WireType::Text && form.separator != "-";
                self.renamed(if takes_hyphen { "-" } else { "_" }, |row| {
                    form.last_label(&self.old(row)).to_owned()
                })?
            }
        };
        let below = |above: &String, row: usize| match label {
            Label::OfParent(_) => form.join(above, &labels[self.parents[row] as usize]),
            _ => form.join(above, &labels[row]),
        };
        Ok(self.inherited(|root| Some(self.root_path(form, label, root, &labels[root])), below))
    }

    /// A root's path is its template's, with the new label if it ended in the old one.
    fn root_path(&self, form: PathForm, label: Label, root: usize, new_label: &str) -> String {
        let template = self.rows[root].template;
        let path = self.old(root);
        let old_label = match (label, self.source_parent(template)) {
            (Label::OfParent(_), None) => return path,
            (Label::OfParent(_), Some(_)) => {
                return if form.leads { form.separator.into() } else { String::new() };
            }
            (_, Some(_)) => return form.join("", new_label),
            (Label::Column(column), None) => {
                self.copy.old_text((self.at.0, column), template).unwrap_or_default()
            }
            (Label::Own, None) => form.last_label(&path).to_owned(),
        };
        let open = form.open(&path);
        match open.strip_suffix(&old_label) {
            Some(start) => [start, new_label, &path[open.len()..]].concat(),
            None => path,
        }
    }

    fn root_keys(&self, key: ColumnId) -> Vec<Option<String>> {
        let of_root = |root: usize| self.copy.new_text((self.at.0, key), self.rows[root]);
        let mut keys = self.inherited(of_root, |above, _| above.clone());
        // A root that has NULL in place of its own key keeps that.
        for root in
            self.parents.iter().positions(|&parent| parent == NULL).filter(|&root| self.old(root).is_empty())
        {
            keys[root] = Some(String::new());
        }
        keys
    }

    fn tree_numbers(&self) -> Result<Vec<Option<String>>> {
        let roots = self.parents.iter().positions(|&parent| parent == NULL).collect_vec();
        let wishes = roots.iter().map(|&root| self.wish(root, self.old(root))).collect();
        let numbers = Renaming::Suffix { joiner: "", limit: usize::MAX }.apply(wishes).context(TOO_NARROW)?;
        let of_root = |root: usize| Some(numbers[roots.binary_search(&root).ok()?].clone());
        Ok(self.inherited(of_root, |above, _| above.clone()))
    }

    /// Each row's left and right end. Siblings keep the order of their templates' left ends: the right ones may give
    /// another, once rows have moved.
    fn nested_set(&self, set: NestedSet) -> Vec<Option<[i64; 2]>> {
        let copy = self.copy;
        let left = (self.at.0, set.left);
        let old = |row: usize| copy.old_digest(left, self.rows[row].template);
        let first = set.first;
        let order = self.depth_first(|row| (self.rows[row].copy_index, old(row)));
        let mut sizes = vec![1; self.rows.len()];
        for &row in order.iter().rev().filter(|&&row| self.parents[row] != NULL) {
            sizes[self.parents[row] as usize] += sizes[row];
        }
        // The next free number within each scope, and below each row.
        let mut in_scope = FxHashMap::<Option<Vec<u8>>, i64>::default();
        let mut below = vec![0; self.rows.len()];
        let mut ends = vec![None; self.rows.len()];
        for row in order {
            let scope = || copy.new_value((self.at.0, set.scope?), self.rows[row]);
            let next = match self.parents[row] {
                NULL => in_scope.entry(scope()).or_insert(first),
                parent => &mut below[parent as usize],
            };
            let left = *next;
            *next += 2 * sizes[row];
            below[row] = left + 1;
            ends[row] = Some([left, left + 2 * sizes[row] - 1]);
        }
        ends
    }
}
