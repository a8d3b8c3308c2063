//! The columns that say where a row is in a tree: paths, nested sets and depths.

use anyhow::Result;
use itertools::Itertools;

use super::{Derived, Finder, Formula};
use crate::analysis::references::nested_sets::{self, Nesting};
use crate::analysis::references::trees::{may_be_path, step_width};
use crate::analysis::sample::texts;
use crate::catalog::{ColumnId, NestedSet, WireType};
use crate::model::{LinkId, NULL, TableId};

const SEPARATORS: [&str; 12] = ["/", ".", ",", " > ", " / ", "|", "::", ":", ">", " - ", "-", "\\"];
/// How many rows a form is tried on before all are.
const SAMPLE: usize = 40;

#[derive(Clone, Debug, PartialEq)]
pub enum TreePart {
    /// With that of a root.
    Depth(i64),
    /// The parent's path and a step of this width.
    Steps(usize),
    Path(PathForm, Label),
    /// A label of a path, which is unique among siblings.
    Name,
    Left(NestedSet),
    Right(NestedSet),
    /// What tells the trees of a nested set apart: each root has its own number, and its descendants share it.
    TreeNumber,
}

/// What a path adds to the parent's.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Label {
    Column(ColumnId),
    /// The path lists only the ancestors.
    OfParent(ColumnId),
    /// A label that no other column holds.
    Own,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct PathForm {
    pub separator: &'static str,
    /// Whether a path begins with the separator, and whether it ends with it.
    pub leads: bool,
    pub trails: bool,
}

impl PathForm {
    /// The path of a row with this label under the path `above`.
    pub fn join(&self, above: &str, label: &str) -> String {
        let before = if above.is_empty() && !self.leads { "" } else { self.separator };
        let after = if self.trails { self.separator } else { "" };
        [self.open(above), before, label, after].concat()
    }

    /// A path without a separator at its end.
    pub fn open<'a>(&self, path: &'a str) -> &'a str {
        path.strip_suffix(self.separator).unwrap_or(path)
    }

    pub fn last_label<'a>(&self, path: &'a str) -> &'a str {
        self.open(path).rsplit(self.separator).next().unwrap_or_default()
    }
}

impl TreePart {
    /// The row's other columns that it is computed from.
    pub fn inputs(&self) -> Vec<ColumnId> {
        match *self {
            TreePart::Path(_, Label::Column(column) | Label::OfParent(column)) => vec![column],
            TreePart::Left(set) => Vec::from_iter(set.scope),
            TreePart::Right(set) => set.scope.into_iter().chain([set.left]).collect(),
            _ => Vec::new(),
        }
    }

    /// Whether the copies of a row never get the same value, within one tree.
    pub fn is_distinct(&self) -> bool {
        !matches!(
            self,
            TreePart::Depth(_)
                | TreePart::Name
                | TreePart::TreeNumber
                | TreePart::Path(_, Label::OfParent(_))
        )
    }
}

/// One self link without a cycle.
struct Tree<'a> {
    finder: &'a Finder<'a>,
    link: LinkId,
    table: TableId,
    /// Each row that has a parent, with it.
    edges: Vec<(usize, usize)>,
    depths: Vec<u32>,
}

type Texts = Vec<Option<String>>;

fn text(texts: &Texts, row: usize) -> &str {
    texts[row].as_deref().unwrap_or_default()
}

impl Finder<'_> {
    pub(super) fn tree_columns(&self, table: TableId) -> Result<Vec<Derived>> {
        let schema = &self.source.schema;
        let mut found = Vec::new();
        for link in
            schema.links_from(table).filter(|&link| schema.grows(link) && schema.links[link].parent == table)
        {
            let Some(depths) = self.source.depths(link) else { continue };
            let parents = self.source.fields[link].iter().enumerate();
            let edges = parents.filter(|&(row, &parent)| parent != NULL && parent as usize != row);
            let edges = edges.map(|(row, &parent)| (row, parent as usize)).collect_vec();
            if edges.len() >= 2 {
                let tree = Tree { finder: self, link, table, edges, depths };
                found.extend(itertools::chain!(tree.nested_set(), tree.paths()?, tree.depth_columns()));
            }
        }
        Ok(found)
    }
}

impl Tree<'_> {
    fn judged(
        &self,
        column: ColumnId,
        what: &str,
        part: TreePart,
        verdicts: impl Iterator<Item = bool>,
    ) -> Option<Derived> {
        let words = format!(" is {what} in the tree of {}", self.finder.catalog.links[self.link].name);
        self.finder.judged((self.table, column), words, Formula::Tree { link: self.link, part }, verdicts)
    }

    /// A column that no link fills, and that the table stores.
    fn is_settable(&self, column: ColumnId) -> bool {
        let is_generated = self.finder.table(self.table).columns[column].generated.is_some();
        !is_generated && !self.finder.catalog.is_linked(self.table, column)
    }

    fn depth_columns(&self) -> Vec<Derived> {
        let (table, digest) = (self.finder.table(self.table), &self.finder.scan[self.table]);
        let is_deep = self.depths.iter().any(|&depth| depth > 1);
        let as_depth = |&column: &ColumnId| {
            // With only two levels, any flag or kind would pass for a depth.
            let is_telling = is_deep || crate::analysis::names::is_depth(&table.columns[column].name);
            if !is_telling || !table.columns[column].wire_type.is_integer() || !self.is_settable(column) {
                return None;
            }
            [0, 1].into_iter().find_map(|top| {
                let pairs = digest.columns[column].iter().zip(&self.depths);
                let verdicts = pairs.map(|(&value, &depth)| value == top + i64::from(depth));
                self.judged(column, "the depth", TreePart::Depth(top), verdicts)
            })
        };
        self.finder.plain[self.table].iter().filter_map(as_depth).collect()
    }

    fn nested_set(&self) -> Vec<Derived> {
        let digest = &self.finder.scan[self.table];
        let Some(Nesting { set, parents, .. }) = nested_sets::find(self.finder.table(self.table), digest)
        else {
            return Vec::new();
        };
        let verdicts = || self.edges.iter().map(|&(row, parent)| parents[row] as usize == parent);
        let numbers_trees = |&scope: &ColumnId| {
            let mut of_roots =
                (0..parents.len()).filter(|&row| parents[row] == NULL).map(|row| digest.columns[scope][row]);
            let is_integer = self.finder.table(self.table).columns[scope].wire_type.is_integer();
            is_integer && self.is_settable(scope) && of_roots.all_unique()
        };
        // A table with one tree needs no scope, but would with more.
        let columns = &self.finder.table(self.table).columns;
        let set = NestedSet {
            scope: set.scope.or(columns.iter().position(|column| column.name == "tree_id")),
            ..set
        };
        let found = [
            set.scope
                .filter(numbers_trees)
                .and_then(|scope| self.judged(scope, "the root's number", TreePart::TreeNumber, verdicts())),
            self.judged(set.left, "the left end", TreePart::Left(set), verdicts()),
            self.judged(set.right, "the right end", TreePart::Right(set), verdicts()),
        ];
        found.into_iter().flatten().collect()
    }

    fn paths(&self) -> Result<Vec<Derived>> {
        let Finder { catalog, spool, .. } = self.finder;
        let table = self.finder.table(self.table);
        let all = 0..table.columns.len();
        let paths = all
            .clone()
            .filter(|&column| may_be_path(table, column) && self.is_settable(column))
            .collect_vec();
        let may_be_label = |&column: &ColumnId| paths.contains(&column) || table.is_key(&[column]);
        let columns = all.filter(|column| !paths.is_empty() && may_be_label(column));
        let read = |column| anyhow::Ok((column, texts(catalog, spool, self.table, column)?));
        let columns: Vec<(ColumnId, Texts)> = columns.map(read).try_collect()?;

        let mut found = Vec::new();
        for (column, values) in columns.iter().filter(|(column, _)| paths.contains(column)) {
            let Some(path) = self.joined(*column, values, &columns).or_else(|| self.steps(*column, values))
            else {
                continue;
            };
            if let Formula::Tree { part: TreePart::Path(_, Label::Column(label)), .. } = path.formula {
                found.extend(self.name(label));
            }
            found.push(path);
        }
        Ok(found)
    }

    fn steps(&self, column: ColumnId, paths: &Texts) -> Option<Derived> {
        let width = step_width(paths.iter().flatten().map(String::as_str))?;
        let is_one_step = |&(row, parent): &(usize, usize)| {
            text(paths, row).strip_prefix(text(paths, parent)).is_some_and(|step| step.len() == width)
        };
        self.judged(column, "the path", TreePart::Steps(width), self.edges.iter().map(is_one_step))
    }

    fn joined(&self, column: ColumnId, paths: &Texts, columns: &[(ColumnId, Texts)]) -> Option<Derived> {
        let others = columns.iter().filter(|other| other.0 != column);
        let labels = others
            .flat_map(|(other, values)| [(Label::Column(*other), values), (Label::OfParent(*other), values)]);
        let forms = itertools::iproduct!(SEPARATORS, [false, true], [false, true]);
        let forms = forms.map(|(separator, leads, trails)| PathForm { separator, leads, trails });
        let step = (self.edges.len() / SAMPLE) | 1;
        itertools::iproduct!(labels.chain([(Label::Own, paths)]), forms).find_map(
            |((label, values), form)| {
                let holds = |&(row, parent): &(usize, usize)| {
                    let added = match label {
                        Label::Column(_) => text(values, row),
                        Label::OfParent(_) => text(values, parent),
                        Label::Own => form.last_label(text(paths, row)),
                    };
                    !added.is_empty() && form.join(text(paths, parent), added) == text(paths, row)
                };
                // Under empty paths alone, every column would pass for a path of one label.
                let has_two_labels = || self.edges.iter().any(|&(_, parent)| !text(paths, parent).is_empty());
                let is_likely = self.edges.iter().step_by(step).filter(|edge| !holds(edge)).nth(2).is_none();
                if !is_likely || !has_two_labels() {
                    return None;
                }
                self.judged(column, "the path", TreePart::Path(form, label), self.edges.iter().map(holds))
            },
        )
    }

    /// A label that no constraint keeps apart from its siblings'.
    fn name(&self, column: ColumnId) -> Option<Derived> {
        let at = (self.table, column);
        let is_text = self.finder.table(self.table).columns[column].wire_type == WireType::Text;
        if !is_text || !self.finder.is_free(at) {
            return None;
        }
        let labels = &self.finder.scan[self.table].columns[column];
        let siblings = self.edges.iter().map(|&(row, parent)| (parent, labels[row])).counts();
        let verdicts = self.edges.iter().map(|&(row, parent)| siblings[&(parent, labels[row])] == 1);
        self.judged(column, "unique among siblings", TreePart::Name, verdicts)
    }
}
