//! The scaler `continue`: the source stays as it is, and its recent past is replayed into the future.
//!
//! The rows of a *window* at the end of the source are the *templates*. The future is cut into *periods* of the
//! window's length, and each repeats the templates as often as their table's trend asks. A new row's parent is the
//! copy of its template's parent if that is a template too, and else that parent's successor.
//!
//! Memory holds one number for each template and period. The new rows' links are in temporary files.

mod alternatives;
pub mod block;
mod checks;
mod keys;
mod lapsed;
mod place;
mod quota;
mod succession;
mod timeline;
mod window;

use std::sync::Arc;

use anyhow::Result;
use serde::{Deserialize, Serialize};

pub use self::lapsed::has_lapsed;
pub use self::timeline::Timeline;
pub use self::window::Periods;
use self::window::Templates;
use crate::model::{CopyRow, FieldId, LinkId, NO_VALUE, NULL, Row, Source, TableId};
use crate::spool::paged::PagedList;

/// The limits of what a [`Replay`] can number.
pub const MAX_PERIODS: u32 = (1 << 12) - 2;
const MAX_REPETITIONS: u32 = 1 << 20;
pub const MAX_NEW_ROWS: u64 = 4_000_000_000;

/// The future that is asked for. Each list is by table.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Outlook {
    pub periods: Periods,
    pub new_rows: Vec<u64>,
    pub sizing: Vec<Sizing>,
    /// Optional links, each with the share of the new rows that should have a parent on it.
    pub linked: Vec<(LinkId, f64)>,
    /// The logarithm of how much the rate of new rows grew within the window.
    pub trends: Vec<f64>,
    /// Whether the repetitions of a template are each made a microsecond after the one before.
    pub ticks: Vec<bool>,
}

/// How firmly a table is held to its number of new rows.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Sizing {
    /// Its size follows from its trend and its parents.
    Open,
    /// It has just that size, or fewer rows where its keys leave no room.
    Derived,
    /// The user named its size, so that is met or refused.
    Named,
}

impl Outlook {
    pub fn is_open(&self, table: TableId) -> bool {
        self.sizing[table] == Sizing::Open
    }
}

/// A row of the copy. In period 0 it is the source's own.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
struct Replay {
    period: u32,
    template: Row,
    repetition: u32,
}

/// What a row holds in a link. An attribute's value is held as the source row of that number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Parent {
    Unplaced,
    Null,
    Row(Replay),
}

/// The source with the rows that come after it.
pub struct Continuation {
    pub source: Arc<Source>,
    pub timeline: Timeline,
    pub periods: Periods,
    seed: u64,
    ticks: Vec<bool>,
    templates: Vec<Templates>,
    /// By table: how many new rows come before those of each period and template, and once more for the end.
    starts: Vec<Vec<u32>>,
    /// By table: the first copy index of each period, and once more for the end.
    first_copy_indexes: Vec<Vec<u32>>,
    /// By field: what each new row holds.
    fields: Vec<PagedList>,
}

impl Replay {
    fn source(row: Row) -> Replay {
        Replay { period: 0, template: row, repetition: 0 }
    }
}

impl Parent {
    fn of_source(value: u32) -> Parent {
        if value == NULL { Parent::Null } else { Parent::Row(Replay::source(value)) }
    }

    #[inline]
    fn row(self) -> Option<Replay> {
        if let Parent::Row(row) = self { Some(row) } else { None }
    }

    #[inline]
    fn pack(self) -> u64 {
        match self {
            Parent::Unplaced => 0,
            Parent::Null => 1,
            Parent::Row(row) => {
                2 + (u64::from(row.period) << 52 | u64::from(row.repetition) << 32 | u64::from(row.template))
            }
        }
    }

    #[inline]
    fn unpack(packed: u64) -> Parent {
        let Some(bits) = packed.checked_sub(2) else {
            return if packed == 0 { Parent::Unplaced } else { Parent::Null };
        };
        let repetition = (bits >> 32) as u32 % MAX_REPETITIONS;
        Parent::Row(Replay { period: (bits >> 52) as u32, template: bits as Row, repetition })
    }
}

impl Continuation {
    /// The source and its window, with no new row yet.
    pub fn new(source: Arc<Source>, timeline: Timeline, outlook: &Outlook, seed: u64) -> Continuation {
        let tables = source.rows.len();
        let templates = (0..tables).map(|table| Templates::of(&source, &timeline, &outlook.periods, table));
        Continuation {
            templates: templates.collect(),
            periods: outlook.periods.clone(),
            ticks: outlook.ticks.clone(),
            starts: vec![vec![0]; tables],
            first_copy_indexes: vec![vec![0, 1]; tables],
            fields: source.fields.iter().map(|_| PagedList::sequential()).collect(),
            source,
            timeline,
            seed,
        }
    }

    /// Makes all new rows. The same arguments give the same rows.
    pub fn grow(
        source: &Arc<Source>,
        outlook: &Outlook,
        seed: u64,
        advance: &dyn Fn(u64),
    ) -> Result<Continuation> {
        let empty = Continuation::new(source.clone(), Timeline::of(source)?, outlook, seed);
        place::fill(empty, outlook, advance)
    }

    /// Fails if a temporary file has failed so far.
    pub fn check(&self) -> Result<()> {
        self.fields.iter().try_for_each(PagedList::check)
    }

    pub fn new_rows(&self, table: TableId) -> u64 {
        self.starts[table].last().map_or(0, |&rows| rows.into())
    }

    pub fn rows(&self, table: TableId) -> u64 {
        u64::from(self.source.rows[table]) + self.new_rows(table)
    }

    pub fn last_copy_index(&self, table: TableId) -> u32 {
        self.first_copy_indexes[table].last().map_or(0, |end| end - 1)
    }

    /// The source rows that new ones are modelled on.
    pub fn templates(&self, table: TableId) -> &[Row] {
        &self.templates[table].rows
    }

    /// A source row's place among the templates.
    #[inline]
    pub fn template_position(&self, table: TableId, row: Row) -> Option<usize> {
        self.templates[table].position(row)
    }

    /// A table's new rows in the order of their times.
    pub fn each_new_row(&self, table: TableId) -> impl Iterator<Item = CopyRow> + '_ {
        self.replays(table).map(move |row| self.copy_row(table, row))
    }

    /// A row's place among the new rows of its table; none for a source row.
    #[inline]
    pub fn new_number(&self, table: TableId, row: CopyRow) -> Option<u64> {
        (row.copy_index > 0).then(|| self.number(table, self.replay(table, row)))
    }

    /// The parent of a row on a link. For an attribute, `template` is the number of its value.
    #[inline]
    pub fn parent(&self, field: FieldId, row: CopyRow) -> Option<CopyRow> {
        let table = self.source.schema.field_table(field);
        let parent = self.held(field, table, self.replay(table, row)).row()?;
        Some(match self.source.schema.links.get(field) {
            Some(link) => self.copy_row(link.parent, parent),
            None => CopyRow { template: parent.template, copy_index: 0 },
        })
    }

    /// How a row's times lie after its template's.
    #[inline]
    pub fn shift(&self, table: TableId, row: CopyRow) -> Shift {
        self.shift_of(table, self.replay(table, row))
    }

    #[inline]
    fn shift_of(&self, table: TableId, row: Replay) -> Shift {
        if row.period == 0 {
            return Shift::default();
        }
        let steps = self.templates[table].steps(row.template, row.period);
        let time = match self.periods.monthly[table] {
            true => self.timeline.times[table][row.template as usize],
            false => 0,
        };
        let length = self.periods.moved(table, time, steps)
            - time
            - self.templates[table].lead(row.template, row.repetition);
        Shift { steps, length, ticks: row.repetition.into() }
    }

    /// What a row's time column holds, if it has one.
    #[inline]
    fn birth(&self, table: TableId, row: Replay) -> Option<i64> {
        let birth = self.source.births[table].as_ref()?[row.template as usize];
        let shift = self.shift_of(table, row);
        let ticks = if self.ticks[table] { shift.ticks } else { 0 };
        (birth != NO_VALUE).then(|| birth.saturating_add(shift.length + ticks))
    }

    /// How many copies a source row has in a period, as far as they are made.
    #[inline]
    fn copies(&self, table: TableId, row: Row, period: u32) -> u32 {
        let Some(position) = self.templates[table].position(row) else { return 0 };
        let slot = (period as usize - 1) * self.templates[table].rows.len() + position;
        self.starts[table].get(slot + 1).map_or(0, |end| end - self.starts[table][slot])
    }

    #[inline]
    fn number(&self, table: TableId, row: Replay) -> u64 {
        let templates = &self.templates[table];
        let position = templates.position(row.template).unwrap_or(0);
        let slot = (row.period as usize - 1) * templates.rows.len() + position;
        u64::from(self.starts[table][slot] + row.repetition)
    }

    #[inline]
    fn held(&self, field: FieldId, table: TableId, row: Replay) -> Parent {
        match row.period {
            0 => Parent::of_source(self.source.fields[field][row.template as usize]),
            _ => Parent::unpack(self.fields[field].get(self.number(table, row))),
        }
    }

    fn replays(&self, table: TableId) -> impl Iterator<Item = Replay> + '_ {
        (0..self.starts[table].len() - 1).flat_map(move |slot| self.replays_in(table, slot))
    }

    /// The copies of one template in one period.
    fn replays_in(&self, table: TableId, slot: usize) -> impl Iterator<Item = Replay> + use<> {
        let templates = &self.templates[table].rows;
        let period = (slot / templates.len()) as u32 + 1;
        let template = templates[slot % templates.len()];
        let copies = self.starts[table][slot + 1] - self.starts[table][slot];
        (0..copies).map(move |repetition| Replay { period, template, repetition })
    }

    #[inline]
    fn copy_row(&self, table: TableId, row: Replay) -> CopyRow {
        let copy_index = self.first_copy_indexes[table][row.period as usize] + row.repetition;
        CopyRow { template: row.template, copy_index }
    }

    #[inline]
    fn replay(&self, table: TableId, row: CopyRow) -> Replay {
        let firsts = &self.first_copy_indexes[table];
        let period = firsts.partition_point(|&first| first <= row.copy_index) - 1;
        Replay { period: period as u32, template: row.template, repetition: row.copy_index - firsts[period] }
    }
}

/// How far a new row's times lie after its template's.
#[derive(Clone, Copy, Debug, Default)]
pub struct Shift {
    /// In periods, for times that move by whole months.
    pub steps: i64,
    /// In microseconds.
    pub length: i64,
    /// The further microseconds that tell the repetitions of one template apart.
    pub ticks: i64,
}
