//! What must stay true of a copy's links: declared constraints, and rules found in the source's rows.
//!
//! Every list of values here has one entry for each row of the *source*. A row of the copy takes the
//! entry of the source row that it is modelled on.

use super::{LinkId, TableId};

/// Links to follow from a row, one after the other. The empty path leads to the row itself. A rule says
/// nothing of a row whose path meets a NULL.
pub type Path = Vec<LinkId>;

/// Something that scalers and tools must not break.
#[derive(Clone, Debug)]
pub struct Rule {
    /// For people: the constraint's name, or the rule in words.
    pub name: String,
    /// Whether PostgreSQL would refuse a row that breaks it.
    pub declared: bool,
    /// The share that breaks it in the source, among the rows of which it says something.
    pub broken: f64,
    /// The table whose rows it is about, where every path begins.
    pub table: TableId,
    pub kind: RuleKind,
}

#[derive(Clone, Debug)]
pub enum RuleKind {
    /// A child's time is not before its parent's. Both lists are in one unit; `NO_VALUE` is NULL.
    NotOlder { link: LinkId, child: Vec<i64>, parent: Vec<i64> },
    /// Two paths lead to the same row.
    SameRow { left: Path, right: Path },
    /// Two paths lead to rows with the same plain value; each list belongs to the table at its path's end.
    SameValue { left: Path, right: Path, left_values: Vec<i64>, right_values: Vec<i64> },
    /// The keys of the rows at the ends of two paths, in one table, compare so. `ranks` orders that
    /// table's source rows by key; copies of one row are ordered as `Layout` orders them.
    Compare { left: Path, right: Path, relation: Relation, ranks: Vec<u32> },
    /// Only some rows of the parent table may be pointed at.
    MayBeParent { link: LinkId, allowed: Vec<bool> },
    /// Which rows have a parent.
    MayHaveParent { link: LinkId, presence: Vec<Presence> },
    /// No two rows of one class lead to the same rows by all of `paths`. Class `NULL` is exempt. With
    /// `per_copy`, rows of different ordinals get different values in some column, and never clash.
    Unique { paths: Vec<Path>, classes: Vec<u32>, per_copy: bool },
    /// Rows that share their parents on all of `links` shared them in the source too, and are modelled
    /// on different rows. Whatever held among siblings in the source then holds in the copy.
    Siblings { links: Vec<LinkId> },
    /// A row's parent is a copy of the parent that it has in the source.
    Frozen { link: LinkId },
    /// Following a self link never leads back to the row.
    Acyclic { link: LinkId },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Relation {
    Less,
    LessOrEqual,
    Different,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Presence {
    Never,
    Free,
    Always,
}
