//! Which rows a copy has, with the template and the parents of each. [`History`] is the one way to ask.

mod block;
pub mod fitted;
mod lives;
pub mod order;
pub mod replay;
mod scalers;
pub mod snapshot;

pub use self::lives::Aged;
use self::replay::{Periods, Shift};
pub use self::scalers::{ScaleRequest, Scaler, check_rex, replicas};
use crate::model::{Ageing, CopyRow, FieldId, LinkId, Row, Source, TableId};

pub type Rows<'a> = Box<dyn Iterator<Item = CopyRow> + 'a>;

/// The rows of a copy, whatever made them.
///
/// A row is of one of two kinds. A *contemporary* has the times of its template: the source's own rows are such, and
/// all rows of a scaled copy. A *later* row is made after the source's last one. A history that has no later rows
/// leaves the methods about them as they are.
///
/// Any source row may be missing from a copy, but no row points at one that is missing.
pub trait History: Send + Sync {
    fn source(&self) -> &Source;

    /// How many rows a table has.
    fn count(&self, table: TableId) -> u64;

    /// How many rows of a copy index above 0 were made. Each may need a key of its own.
    fn new_rows(&self, table: TableId) -> u64;

    fn last_copy_index(&self, table: TableId) -> u32;

    /// How many contemporaries a source row has, itself included. Their copy indexes count from 0.
    fn contemporaries(&self, table: TableId, template: Row) -> u32;

    /// A row's parent on a link. For an attribute, `template` is the number of its value.
    fn parent(&self, field: FieldId, row: CopyRow) -> Option<CopyRow>;

    /// A number for each row whose links or children may differ from its template's: all but those of plain replicas.
    /// The numbers may have holes.
    fn slot(&self, table: TableId, row: CopyRow) -> Option<u64>;

    /// The rows that have a [`History::slot`], in its order. Later rows come last.
    fn slots(&self, table: TableId) -> Rows<'_>;

    /// Whether a table has all of the source's rows, and never loses a row at any date.
    fn keeps_rows(&self, _table: TableId) -> bool {
        false
    }

    /// Whether the source's rows have their own parents on a link, at any date.
    fn keeps_parents(&self, _link: LinkId) -> bool {
        false
    }

    /// How many plain replicas a table has. They take the lowest copy indexes.
    fn replicas(&self, _table: TableId) -> u32 {
        0
    }

    /// How many plain replicas of other tables point at the rows that have a slot in this one, as they do at a lookup's.
    fn sharing_replicas(&self, _table: TableId) -> u32 {
        0
    }

    /// The time in which later rows are made.
    fn periods(&self) -> Option<&Periods> {
        None
    }

    /// A table's later rows in the order of their times. Those before `first_slot` may be left out.
    fn later_rows(&self, _table: TableId, _first_slot: u64) -> Rows<'_> {
        Box::new(std::iter::empty())
    }

    /// How many later rows of its table were made before a row, those that are gone included; none for a contemporary.
    fn later_number(&self, _table: TableId, _row: CopyRow) -> Option<u64> {
        None
    }

    /// The source rows that later ones are modelled on.
    fn later_templates(&self, _table: TableId) -> &[Row] {
        &[]
    }

    /// A source row's place among the [`History::later_templates`].
    fn template_position(&self, _table: TableId, _row: Row) -> Option<usize> {
        None
    }

    /// When each source row was made, in a table that gets later rows.
    fn source_times(&self, _table: TableId) -> &[i64] {
        &[]
    }

    /// How far a row's times lie after its template's.
    fn shift(&self, _table: TableId, _row: CopyRow) -> Shift {
        Shift::default()
    }

    /// What a row holds at the copy's date in a column that ages, where age has changed that.
    fn aged(&self, _table: TableId, _ageing: Ageing, _row: CopyRow) -> Option<Aged> {
        None
    }
}

impl dyn History + '_ {
    pub fn is_later(&self, row: CopyRow) -> bool {
        row.copy_index > 0 && self.periods().is_some()
    }

    /// The rows that have a slot, each with it.
    pub fn numbered(&self, table: TableId) -> impl Iterator<Item = (u64, CopyRow)> {
        self.slots(table).filter_map(move |row| Some((self.slot(table, row)?, row)))
    }

    /// Whether some row has no parent on a link.
    pub fn has_nulls(&self, link: LinkId) -> bool {
        self.slots(self.source().schema.links[link].child).any(|row| self.parent(link, row).is_none())
    }
}
