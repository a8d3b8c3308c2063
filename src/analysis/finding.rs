//! Something that an application keeps true, as the rest of Aspect sees it. `conventions` has the kinds.

use std::fmt::Debug;
use std::sync::Arc;

use anyhow::Result;

use super::Analysis;
use super::scan::UniqueDigest;
use crate::catalog::{Catalog, Column, ColumnId, Link, Unique, WireType};
use crate::history::History;
use crate::model::{CopyRow, LinkId, NULL, Row, Rule, Source, TableId};
use crate::spool::{Values, embedded, wire};

pub type At = (TableId, ColumnId);

/// What was found in a source, and what a copy must do to keep it.
#[derive(Clone, Debug)]
pub struct Finding {
    /// In words. `inspect`, the report and the config call it so.
    pub name: String,
    pub table: TableId,
    /// The table whose rows show it only together with all their children.
    pub owner: TableId,
    /// How many source rows break it, and of how many it says something.
    pub broken: u32,
    pub of: u32,
    /// Whether chance cannot explain it. If no source row breaks it either, a copy that does is refused.
    pub is_significant: bool,
    /// The column that a formula gives, whether or not a copy computes it.
    pub explains: Option<ColumnId>,
    pub writes: Writes,
    /// The columns that it is about. Those of a finding that writes are at hand for computing it.
    pub reads: Vec<At>,
    /// Whether the column that it writes changes when a row loses children.
    pub reads_children: bool,
    /// The columns whose values must stay those of their templates.
    pub fixed: Vec<At>,
    /// What scalers and tools must not break.
    pub rules: Vec<Rule>,
    /// Unique keys that no index declares, each with its table.
    pub keys: Vec<(TableId, Unique, UniqueDigest)>,
    /// Whether the copies of a row never get the same value in the column that it writes.
    pub keeps_apart: bool,
    /// The source rows that no smaller copy goes without.
    pub kept_rows: Vec<(TableId, Row)>,
    /// What a subset must take.
    pub needs: Vec<Need>,
    pub invariant: Arc<dyn Invariant>,
}

/// What a copy computes of a finding's table.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Writes {
    Nothing,
    Column(ColumnId),
    /// A column that has a strategy of its own, such as a link or a key, for the rows that get no value here.
    Over(ColumnId),
    Table,
}

#[derive(Clone, Debug)]
pub enum Need {
    /// The first row that meets a condition on `c`.
    Row(TableId, String),
    /// With each parent on a link, its children that meet a condition on `c`.
    Children(LinkId, String),
    /// With each child, its parent on a link that the catalog does not have.
    Parents(Link),
}

/// How a finding is computed and checked. It is asked only for what the finding [`Writes`].
pub trait Invariant: Debug + Send + Sync {
    /// A query for the share of a copy's rows that break it; none where SQL cannot tell.
    fn check_sql(&self, tables: &dyn CopyTables) -> Option<String>;

    /// Where it says that a column counts all of its row's children on one link: that link.
    fn counted_link(&self) -> Option<LinkId> {
        None
    }

    /// The columns that it reads are ready when this is called.
    fn column(&self, _copy: &dyn CopyView) -> Result<Option<Box<dyn ColumnValues>>> {
        Ok(None)
    }

    fn table(&self, _copy: &dyn CopyView) -> Result<Option<Box<dyn TableRows>>> {
        Ok(None)
    }
}

/// A value in its column's binary format, or NULL.
pub type Value = Option<Vec<u8>>;

pub trait ColumnValues: Send + Sync {
    /// A row's value, unless it is to keep the one that it would have anyway. `old` is its template's.
    fn value(&self, copy: &dyn CopyView, row: CopyRow, old: Option<&[u8]>) -> Option<Value>;

    /// Where the column is a link: the row that it names in place of the one that the scaler chose.
    fn parent(&self, copy: &dyn CopyView, link: LinkId, row: CopyRow) -> Option<CopyRow> {
        copy.parent(link, row)
    }
}

/// What a row of a computed table has in place of its template's value.
pub enum Cell {
    Number(i64),
    /// This column of this row of the copy.
    Of(At, CopyRow),
}

/// Takes a row, and the cells in which it differs from its template. Its copy index is 0 only if the source has it.
pub type VisitRow<'a> = &'a mut dyn FnMut(CopyRow, &[(ColumnId, Cell)]) -> Result<()>;

pub trait TableRows: Send + Sync {
    fn count(&self) -> u64;

    fn each(&self, visit: VisitRow) -> Result<()>;
}

/// The tables of a finished copy, for SQL.
pub trait CopyTables {
    fn catalog(&self) -> &Catalog;

    fn relation(&self, table: TableId) -> String;

    /// A table that may be joined by any of its links, with the columns that `sql` names.
    fn joinable(&self, table: TableId, sql: &str) -> String;
}

/// A copy as it is being written. Values that are read here hold whichever scaler made the rows.
pub trait CopyView {
    fn analysis(&self) -> &Analysis;

    fn history(&self) -> &dyn History;

    /// Whether the source's rows are a selection, in which a parent may lack children that its values still count.
    fn is_of_selection(&self) -> bool;

    /// The source's values of a column that some finding reads.
    fn olds(&self, at: At) -> &Values;

    /// The value that a row of the copy has in such a column, in the format of `wire_type`.
    fn new_value_as(&self, at: At, row: CopyRow, wire_type: &WireType) -> Value;

    /// A row's parent, also where the link is itself computed.
    fn written_parent(&self, link: LinkId, row: CopyRow) -> Option<CopyRow>;
}

impl dyn CopyView + '_ {
    pub fn source(&self) -> &Source {
        &self.analysis().source
    }

    pub fn column(&self, (table, column): At) -> &Column {
        &self.analysis().catalog.tables[table].columns[column]
    }

    pub fn parent(&self, link: LinkId, row: CopyRow) -> Option<CopyRow> {
        self.history().parent(link, row)
    }

    pub fn source_parent(&self, link: LinkId, row: Row) -> Option<Row> {
        Some(self.source().fields[link][row as usize]).filter(|&parent| parent != NULL)
    }

    pub fn old(&self, at: At, row: Row) -> Option<&[u8]> {
        self.olds(at).get(row as usize)
    }

    pub fn old_digest(&self, at: At, row: Row) -> i64 {
        wire::digest(self.column(at), self.old(at, row))
    }

    pub fn old_text(&self, at: At, row: Row) -> Option<String> {
        embedded::text(self.column(at), self.old(at, row)?)
    }

    pub fn new_value(&self, at: At, row: CopyRow) -> Value {
        self.new_value_as(at, row, &self.column(at).wire_type)
    }

    pub fn new_digest(&self, at: At, row: CopyRow) -> i64 {
        wire::digest(self.column(at), self.new_value(at, row).as_deref())
    }

    pub fn new_text(&self, at: At, row: CopyRow) -> Option<String> {
        embedded::text(self.column(at), &self.new_value(at, row)?)
    }

    /// All of a table's rows: those of the plain replicas, then those that have a slot.
    pub fn rows(&self, table: TableId) -> impl Iterator<Item = CopyRow> {
        let templates = self.source().rows[table];
        let replica = move |copy_index| (0..templates).map(move |template| CopyRow { template, copy_index });
        (0..self.history().replicas(table)).flat_map(replica).chain(self.history().slots(table))
    }
}

/// Whether a column's type takes a value.
pub fn fits(column: &Column, value: Option<&[u8]>) -> bool {
    match (value, column.limit) {
        (None, _) => !column.not_null,
        (Some(text), Some(limit)) if column.wire_type == WireType::Text => {
            String::from_utf8_lossy(text).chars().count() <= limit as usize
        }
        _ => true,
    }
}

impl Finding {
    /// One that no source row breaks, and that asks nothing of a copy yet.
    pub fn new(name: String, table: TableId, of: u32, invariant: impl Invariant + 'static) -> Finding {
        Finding {
            name,
            table,
            owner: table,
            broken: 0,
            of,
            is_significant: of >= Rule::CONVINCING_ROWS,
            explains: None,
            writes: Writes::Nothing,
            reads: Vec::new(),
            reads_children: false,
            fixed: Vec::new(),
            rules: Vec::new(),
            keys: Vec::new(),
            keeps_apart: false,
            kept_rows: Vec::new(),
            needs: Vec::new(),
            invariant: Arc::new(invariant),
        }
    }

    /// The column that a copy computes.
    pub fn written(&self) -> Option<At> {
        match self.writes {
            Writes::Column(column) | Writes::Over(column) => Some((self.table, column)),
            Writes::Nothing | Writes::Table => None,
        }
    }

    /// Whether it holds only of the rows as they are today, in a copy in which they change and go.
    pub fn passes_with_age(&self, source: &Source) -> bool {
        if source.lives.is_empty() {
            return false;
        }
        let ages = |&(table, column): &At| source.life(table).ageing(column).is_some();
        let is_dropped = |rule: &Rule| source.rules.iter().all(|kept| kept.name != rule.name);
        let loses_rows = !self.needs.is_empty() && source.is_purged(self.table);
        self.writes == Writes::Nothing
            && (loses_rows
                || self.reads.iter().chain(&self.fixed).any(ages)
                || self.rules.iter().any(is_dropped))
    }

    pub fn broken_share(&self) -> f64 {
        f64::from(self.broken) / f64::from(self.of.max(1))
    }
}
