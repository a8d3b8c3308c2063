//! Finds the columns that follow from a self link.

use anyhow::Result;
use itertools::Itertools;

use super::{Label, PathForm, TreeColumn, TreePart};
use crate::analysis::finding::{Finding, Writes};
use crate::analysis::references::nested_sets::{self, Nesting};
use crate::analysis::references::trees::{may_be_path, step_width};
use crate::analysis::sample::texts;
use crate::catalog::{ColumnId, NestedSet, WireType};
use crate::conventions::evidence::Evidence;
use crate::model::{LinkId, NO_VALUE, NULL, Rule, RuleKind, TableId};

const SEPARATORS: [&str; 12] = ["/", ".", ",", " > ", " / ", "|", "::", ":", ">", " - ", "-", "\\"];
/// How many rows a form is tried on before all are.
const SAMPLE: usize = 40;

/// One self link without a cycle.
struct Tree<'a> {
    evidence: &'a Evidence<'a>,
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

pub fn find(evidence: &Evidence, table: TableId) -> Result<Vec<Finding>> {
    let schema = &evidence.source.schema;
    let mut found = Vec::new();
    for link in
        schema.links_from(table).filter(|&link| schema.grows(link) && schema.links[link].parent == table)
    {
        let Some(depths) = evidence.source.depths(link) else { continue };
        let parents = evidence.source.fields[link].iter().enumerate();
        let edges = parents.filter(|&(row, &parent)| parent != NULL && parent as usize != row);
        let edges = edges.map(|(row, &parent)| (row, parent as usize)).collect_vec();
        if edges.len() >= 2 {
            let tree = Tree { evidence, link, table, edges, depths };
            found.extend(itertools::chain!(
                tree.root_keys(),
                tree.nested_set(),
                tree.paths()?,
                tree.depth_columns()
            ));
        }
    }
    Ok(found)
}

impl Tree<'_> {
    fn judged(
        &self,
        column: ColumnId,
        what: &str,
        part: TreePart,
        verdicts: impl Iterator<Item = bool>,
    ) -> Option<Finding> {
        let words = format!(" is {what} in the tree of {}", self.evidence.catalog.links[self.link].name);
        let (at, link) = ((self.table, column), self.link);
        let reads = part.inputs().into_iter().map(|input| (self.table, input)).collect();
        let finding = self.evidence.judged(at, words, reads, TreeColumn { at, link, part }, verdicts)?;
        let rules = vec![Rule::declared(&finding.name, self.table, RuleKind::Acyclic { link })];
        Some(Finding {
            rules,
            reads_children: matches!(part, TreePart::Left(_) | TreePart::Right(_)),
            keeps_apart: part.is_distinct(),
            ..finding
        })
    }

    /// The columns that hold the key of the row's root. A root may have NULL in place of its own.
    fn root_keys(&self) -> Vec<Finding> {
        let Evidence { catalog, source, scan, .. } = self.evidence;
        let (link, columns) = (&catalog.links[self.link], &scan[self.table].columns);
        let &[key] = &link.keys[..] else { return Vec::new() };
        let mut roots = (0..self.depths.len()).collect_vec();
        for &(row, parent) in self.edges.iter().sorted_by_key(|edge| self.depths[edge.0]) {
            roots[row] = roots[parent];
        }
        let is_other_link = |column: ColumnId| {
            let mut links = source.schema.links_from(self.table).map(|other| &catalog.links[other]);
            !link.columns.contains(&column)
                && links.any(|other| other.columns == [column] && other.parent == self.table)
        };
        let as_root_key = |column: ColumnId| {
            let is_link = is_other_link(column);
            // In a flat tree, the parent is the root too, and only a root's own key tells the two columns apart.
            let is_telling = self.depths.contains(&2) || columns[column][roots[0]] != NO_VALUE;
            if column == key || !is_telling || !is_link && !self.is_settable(column) {
                return None;
            }
            let holds = |(row, &root): (usize, &usize)| {
                columns[column][row] == columns[key][root] || row == root && columns[column][row] == NO_VALUE
            };
            let finding = self.judged(
                column,
                "the root's key",
                TreePart::RootKey(key),
                roots.iter().enumerate().map(holds),
            )?;
            Some(Finding { writes: if is_link { Writes::Over(column) } else { finding.writes }, ..finding })
        };
        let has_trees = self.edges.iter().map(|edge| roots[edge.0]).unique().nth(2).is_some();
        (0..columns.len()).filter(|_| has_trees).filter_map(as_root_key).collect()
    }

    /// A column that no link fills, and that the table stores.
    fn is_settable(&self, column: ColumnId) -> bool {
        let is_generated = self.evidence.table(self.table).columns[column].generated.is_some();
        !is_generated && !self.evidence.catalog.is_linked(self.table, column)
    }

    fn depth_columns(&self) -> Vec<Finding> {
        let (table, digest) = (self.evidence.table(self.table), &self.evidence.scan[self.table]);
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
        self.evidence.plain[self.table].iter().filter_map(as_depth).collect()
    }

    fn nested_set(&self) -> Vec<Finding> {
        let digest = &self.evidence.scan[self.table];
        let Some(Nesting { set, parents, .. }) = nested_sets::find(self.evidence.table(self.table), digest)
        else {
            return Vec::new();
        };
        let verdicts = || self.edges.iter().map(|&(row, parent)| parents[row] as usize == parent);
        let numbers_trees = |&scope: &ColumnId| {
            let mut of_roots =
                (0..parents.len()).filter(|&row| parents[row] == NULL).map(|row| digest.columns[scope][row]);
            let is_integer = self.evidence.table(self.table).columns[scope].wire_type.is_integer();
            is_integer && self.is_settable(scope) && of_roots.all_unique()
        };
        // A table with one tree needs no scope, but would with more.
        let columns = &self.evidence.table(self.table).columns;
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

    fn paths(&self) -> Result<Vec<Finding>> {
        let Evidence { catalog, spool, .. } = self.evidence;
        let table = self.evidence.table(self.table);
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
            match self.joined(*column, values, &columns) {
                Some((path, Label::Column(label))) => {
                    found.extend(self.name(label).into_iter().chain([path]))
                }
                Some((path, _)) => found.push(path),
                None => found.extend(self.steps(*column, values)),
            }
        }
        Ok(found)
    }

    fn steps(&self, column: ColumnId, paths: &Texts) -> Option<Finding> {
        let width = step_width(paths.iter().flatten().map(String::as_str))?;
        let is_one_step = |&(row, parent): &(usize, usize)| {
            text(paths, row).strip_prefix(text(paths, parent)).is_some_and(|step| step.len() == width)
        };
        self.judged(column, "the path", TreePart::Steps(width), self.edges.iter().map(is_one_step))
    }

    fn joined(
        &self,
        column: ColumnId,
        paths: &Texts,
        columns: &[(ColumnId, Texts)],
    ) -> Option<(Finding, Label)> {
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
                Some((
                    self.judged(
                        column,
                        "the path",
                        TreePart::Path(form, label),
                        self.edges.iter().map(holds),
                    )?,
                    label,
                ))
            },
        )
    }

    /// A label that no constraint keeps apart from its siblings'.
    fn name(&self, column: ColumnId) -> Option<Finding> {
        let at = (self.table, column);
        let is_text = self.evidence.table(self.table).columns[column].wire_type == WireType::Text;
        if !is_text || !self.evidence.is_free(at) {
            return None;
        }
        let labels = &self.evidence.scan[self.table].columns[column];
        let siblings = self.edges.iter().map(|&(row, parent)| (parent, labels[row])).counts();
        let verdicts = self.edges.iter().map(|&(row, parent)| siblings[&(parent, labels[row])] == 1);
        self.judged(column, "unique among siblings", TreePart::Name, verdicts)
    }
}
