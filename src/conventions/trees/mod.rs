//! The columns that say where a row is in a tree: paths, nested sets, depths and the root's key.

mod find;
mod keep;
mod labels;

use anyhow::Result;
use itertools::Itertools;

pub use self::find::find;
use super::sql::{repeated_share, share};
use crate::analysis::finding::{At, ColumnValues, CopyTables, CopyView, Invariant};
use crate::catalog::{ColumnId, NestedSet};
use crate::model::LinkId;
use crate::sql::literal;

#[derive(Clone, Copy, Debug)]
struct TreeColumn {
    at: At,
    link: LinkId,
    part: TreePart,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum TreePart {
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
    /// This column of the row's root.
    RootKey(ColumnId),
}

/// What a path adds to the parent's.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Label {
    Column(ColumnId),
    /// The path lists only the ancestors.
    OfParent(ColumnId),
    /// A label that no other column holds.
    Own,
}

#[derive(Clone, Copy, Debug, PartialEq)]
struct PathForm {
    separator: &'static str,
    /// Whether a path begins with the separator, and whether it ends with it.
    leads: bool,
    trails: bool,
}

impl PathForm {
    /// The path of a row with this label under the path `above`.
    fn join(&self, above: &str, label: &str) -> String {
        let before = if above.is_empty() && !self.leads { "" } else { self.separator };
        let after = if self.trails { self.separator } else { "" };
        [self.open(above), before, label, after].concat()
    }

    /// A path without a separator at its end.
    fn open<'a>(&self, path: &'a str) -> &'a str {
        path.strip_suffix(self.separator).unwrap_or(path)
    }

    fn last_label<'a>(&self, path: &'a str) -> &'a str {
        self.open(path).rsplit(self.separator).next().unwrap_or_default()
    }
}

impl TreePart {
    /// The row's other columns that it is computed from.
    fn inputs(&self) -> Vec<ColumnId> {
        match *self {
            TreePart::Path(_, Label::Column(column) | Label::OfParent(column)) => vec![column],
            TreePart::RootKey(key) => vec![key],
            TreePart::Left(set) => Vec::from_iter(set.scope),
            TreePart::Right(set) => set.scope.into_iter().chain([set.left]).collect(),
            _ => Vec::new(),
        }
    }

    /// Whether the copies of a row never get the same value, within one tree.
    fn is_distinct(&self) -> bool {
        !matches!(
            self,
            TreePart::Depth(_)
                | TreePart::Name
                | TreePart::TreeNumber
                | TreePart::RootKey(_)
                | TreePart::Path(_, Label::OfParent(_))
        )
    }
}

impl Invariant for TreeColumn {
    fn check_sql(&self, tables: &dyn CopyTables) -> Option<String> {
        let TreeColumn { at: at @ (table, column), link, part } = *self;
        let described = &tables.catalog().tables[table].columns[column];
        let [own, above] = ["c", "p"].map(|alias| tables.name(alias, at));
        let [own_text, above_text] =
            ["c", "p"].map(|alias| format!("coalesce({}, '') collate \"C\"", described.text_sql(alias)));
        let broken = match part {
            TreePart::Depth(_) => format!("{own} <> {above} + 1"),
            TreePart::Steps(width) => format!("left({own_text}, -{width}) <> {above_text}"),
            TreePart::Path(form, _) => {
                format!("not starts_with({own_text}, rtrim({above_text}, {}))", literal(form.separator))
            }
            TreePart::TreeNumber => format!("{own} <> {above}"),
            TreePart::RootKey(key) => {
                format!("{own} <> coalesce({above}, {})", tables.name("p", (table, key)))
            }
            TreePart::Name => {
                let parent =
                    tables.identity(link).into_iter().map(|key| tables.name("p", (table, key))).join(", ");
                return tables.over_link(link, &repeated_share(&format!("{parent}, {own}"), "true"));
            }
            TreePart::Left(set) | TreePart::Right(set) if tables.catalog().links[link].tree.is_some() => {
                let scope = set.scope.map_or("0".into(), |scope| tables.name("c", (table, scope)));
                return Some(tables.over_table(table, &repeated_share(&format!("{scope}, {own}"), "true")));
            }
            TreePart::Left(_) => format!("{own} <= {above}"),
            TreePart::Right(set) => {
                format!("{own} >= {above} or {own} <= {}", tables.name("c", (table, set.left)))
            }
        };
        tables.over_link(link, &share(&broken))
    }

    fn column(&self, copy: &dyn CopyView) -> Result<Option<Box<dyn ColumnValues>>> {
        Ok(Some(Box::new(keep::TreeValues::new(copy, *self)?)))
    }
}
