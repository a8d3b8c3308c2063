//! The scaler `continue`: the source's recent past is replayed into the future, and its rows live on.
//!
//! The rows of a *window* at the end of the source are the *templates*. The future is cut into *periods* of the
//! window's length, and each repeats the templates as often as their table's trend asks. A new row's parent is the
//! copy of its template's parent if that is a template too, and else that parent's successor.
//!
//! Whatever is drawn for a row depends only on the seed and on its table, template, period and repetition, and a row
//! looks only at those made before it. So where the sizes are left to the trends, the rows up to an earlier date are
//! the first of those up to a later one.

mod ageing;
mod alternatives;
pub mod block;
mod checks;
mod earlier;
mod fill;
mod history;
mod keys;
mod lapsed;
mod leaning;
mod members;
mod new_rows;
mod owners;
mod parents;
mod place;
mod purge;
mod quota;
mod shape;
mod succession;
mod timeline;
mod window;

use std::sync::{Arc, OnceLock};

use anyhow::Result;
use itertools::Itertools;
use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use self::ageing::TableAgeing;
pub use self::lapsed::has_lapsed;
pub use self::leaning::Leaning;
use self::members::Members;
use self::new_rows::NewRows;
use self::purge::Purge;
pub use self::shape::Shape;
use self::succession::Succession;
pub use self::succession::{Handover, is_tenant};
pub use self::timeline::{Kept, Timeline};
pub use self::window::Periods;
use self::window::Templates;
use super::lives::Lives;
use crate::model::EndlessList;
use crate::model::{CopyRow, FieldId, LinkId, NO_VALUE, NULL, Row, RuleKind, Source, TableId};
use crate::rules::evaluate;

/// The limits of what a [`ReplayRow`] can number.
pub const MAX_PERIODS: u32 = (1 << 12) - 2;
const MAX_REPETITIONS: u32 = 1 << 20;
pub const MAX_NEW_ROWS: u64 = 4_000_000_000;

/// The future that is asked for. Lists are by table unless they say otherwise.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct ReplayPlan {
    pub periods: Periods,
    /// For a purged table, how many more rows it holds than in the source.
    pub new_rows: Vec<u64>,
    pub sizing: Vec<Sizing>,
    /// Optional links, each with the share of the new rows that should have a parent on it.
    pub linked: Vec<(LinkId, f64)>,
    /// What the queries of `--match` need of the new rows.
    #[serde(skip)]
    pub leanings: Vec<Leaning>,
    /// The rate of new rows rises as this power of the database's age.
    pub powers: Vec<f64>,
    /// Whether the repetitions of a template are each made a microsecond after the one before.
    pub ticks: Vec<bool>,
    /// By link, as fitted to the source's past.
    pub handovers: Vec<Handover>,
}

/// How firmly a table is held to its number of new rows.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Sizing {
    /// It gets what its trend and its parents give, so the number is only a forecast.
    Trend,
    /// It has a share of a total, which its parents may change.
    Shared,
    /// It has just that size, or fewer rows where its keys leave no room.
    Derived,
    /// The user named its size, so that is met or refused.
    Named,
}

impl ReplayPlan {
    /// Whether a table may miss its number.
    pub fn is_open(&self, table: TableId) -> bool {
        matches!(self.sizing[table], Sizing::Trend | Sizing::Shared)
    }
}

/// A row of the copy. In period 0 it is the source's own.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
struct ReplayRow {
    period: u32,
    template: Row,
    repetition: u32,
}

/// What a row holds in a link. An attribute's value is held as the source row of that number.
type Parent = evaluate::Parent<ReplayRow>;

/// The source with the rows that come after it. A clone shares all that is large.
#[derive(Clone)]
pub struct Replay {
    pub source: Arc<Source>,
    pub timeline: Arc<Timeline>,
    pub periods: Periods,
    seed: u64,
    /// By link: whether a row's parent must be its template's, or a copy of that.
    is_fixed: Vec<bool>,
    /// By link.
    handovers: Vec<Handover>,
    /// By field: what each new row holds.
    fields: Vec<Arc<EndlessList>>,

    // These are by table.
    ticks: Vec<bool>,
    templates: Arc<[Templates]>,
    made: Vec<Arc<NewRows>>,
    lessons: Arc<[Lessons]>,
    ageing: Vec<TableAgeing>,
    members: Vec<Arc<Members>>,
    purges: Vec<Arc<Purge>>,
    may_lose_rows: Vec<bool>,
    /// The rows for which a rule left no room.
    left_out: Vec<u64>,
    /// The rows that the first templates made up for, since the last ones had no room for them.
    made_up: Vec<u64>,
}

/// What one table's past teaches, whichever date is asked for. Each part is worked out when it is first needed.
#[derive(Default)]
struct Lessons {
    lives: OnceLock<Lives>,
    succession: OnceLock<Succession>,
}

impl ReplayRow {
    fn source(row: Row) -> ReplayRow {
        ReplayRow { period: 0, template: row, repetition: 0 }
    }
}

impl Parent {
    fn of_source(value: u32) -> Parent {
        if value == NULL { Parent::Null } else { Parent::Row(ReplayRow::source(value)) }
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
        Parent::Row(ReplayRow { period: (bits >> 52) as u32, template: bits as Row, repetition })
    }
}

impl Replay {
    /// The source and its window, with no new row yet.
    pub fn new(
        source: Arc<Source>,
        timeline: impl Into<Arc<Timeline>>,
        plan: &ReplayPlan,
        seed: u64,
    ) -> Replay {
        let timeline = timeline.into();
        let tables = 0..source.rows.len();
        let of_table = |table: TableId| Templates::of(&source, &timeline, &plan.periods, table);
        let templates: Vec<Templates> =
            tables.clone().into_par_iter().with_max_len(1).map(of_table).collect();
        let mut is_fixed: Vec<bool> =
            (0..source.schema.links.len()).map(|link| !source.schema.grows(link)).collect();
        for rule in &source.rules {
            if let RuleKind::Frozen { link } | RuleKind::Family { link } = rule.kind {
                is_fixed[link] = true;
            }
        }
        Replay {
            periods: plan.periods.clone(),
            ticks: plan.ticks.clone(),
            fields: source.fields.iter().map(|_| Arc::default()).collect(),
            made: templates.iter().map(|templates| NewRows::new(templates.rows.len(), None).into()).collect(),
            ageing: tables.clone().map(|table| TableAgeing::new(&source, table)).collect(),
            lessons: tables.clone().map(|_| Lessons::default()).collect(),
            members: tables.clone().map(|_| Arc::default()).collect(),
            handovers: plan.handovers.clone(),
            purges: tables.clone().map(|_| Arc::default()).collect(),
            may_lose_rows: purge::may_lose_rows(&source, &timeline),
            left_out: vec![0; tables.len()],
            made_up: vec![0; tables.len()],
            templates: templates.into(),
            is_fixed,
            source,
            timeline,
            seed,
        }
    }

    /// Makes all new rows. The same arguments give the same rows.
    pub fn grow(
        source: &Arc<Source>,
        plan: &ReplayPlan,
        seed: u64,
        advance: &(dyn Fn(u64) + Sync),
    ) -> Result<Replay> {
        let empty = Replay::new(source.clone(), Timeline::of(source)?, plan, seed);
        empty.learn();
        fill::fill(empty, plan, None, advance)
    }

    /// Works out side by side the lessons that placing would ask for one by one.
    fn learn(&self) {
        let links = self.source.schema.links.iter().enumerate();
        let handing_on = links
            .filter(|&(link, _)| self.hands_on(link))
            .map(|(_, link)| link.parent)
            .unique()
            .collect_vec();
        rayon::join(
            || handing_on.par_iter().for_each(|&table| _ = self.succession(table)),
            || (0..self.lessons.len()).into_par_iter().for_each(|table| _ = self.lives(table)),
        );
    }

    /// How many new rows a rule left no room for.
    pub fn left_out(&self, table: TableId) -> u64 {
        self.left_out[table]
    }

    #[inline]
    fn shift_of(&self, table: TableId, row: ReplayRow) -> Shift {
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

    /// How far a row's time column lies after its template's.
    #[inline]
    fn birth_shift(&self, table: TableId, row: ReplayRow) -> i64 {
        let shift = self.shift_of(table, row);
        shift.length + if self.ticks[table] { shift.ticks } else { 0 }
    }

    /// What a row's time column holds, if it has one.
    #[inline]
    fn birth(&self, table: TableId, row: ReplayRow) -> Option<i64> {
        let birth = self.source.births[table].as_ref()?[row.template as usize];
        (birth != NO_VALUE).then(|| birth.saturating_add(self.birth_shift(table, row)))
    }

    /// When a template's copies in a period are made, by the timeline.
    #[inline]
    fn time(&self, table: TableId, template: Row, period: u32) -> i64 {
        let time = self.timeline.times[table].get(template as usize).copied().unwrap_or(i64::MIN);
        if period == 0 {
            time
        } else {
            self.periods.moved(table, time, self.templates[table].steps(template, period))
        }
    }

    /// Whether a source row was made in its table's window.
    #[inline]
    fn is_recent(&self, table: TableId, row: Row) -> bool {
        self.templates[table].position(row).is_some() && !self.templates[table].are_stale()
    }

    /// Whether the periods of a link's two tables are the same, as they are unless one is purged.
    #[inline]
    fn is_in_step(&self, link: LinkId) -> bool {
        let link = &self.source.schema.links[link];
        self.periods.lengths[link.child] == self.periods.lengths[link.parent]
    }

    /// How many copies a source row has in a period, as far as they are made.
    #[inline]
    fn copies(&self, table: TableId, row: Row, period: u32) -> u32 {
        let slot = self.templates[table].position(row).and_then(|at| self.made[table].slot(period, at));
        slot.map_or(0, |slot| self.made[table].copies(slot))
    }

    #[inline]
    fn slot_of(&self, table: TableId, row: ReplayRow) -> usize {
        let position = self.templates[table].position(row.template).unwrap_or(0);
        self.made[table].slot(row.period, position).unwrap_or(0)
    }

    /// A new row's place among those of its table.
    #[inline]
    fn number(&self, table: TableId, row: ReplayRow) -> u64 {
        u64::from(self.made[table].start(self.slot_of(table, row)) + row.repetition)
    }

    /// A row's place among all of its table: the source's, and then the new ones.
    #[inline]
    fn index(&self, table: TableId, row: ReplayRow) -> u64 {
        match row.period {
            0 => row.template.into(),
            _ => u64::from(self.source.rows[table]) + self.number(table, row),
        }
    }

    #[inline]
    fn held(&self, field: FieldId, table: TableId, row: ReplayRow) -> Parent {
        match row.period {
            0 => Parent::of_source(self.source.fields[field][row.template as usize]),
            _ => Parent::unpack(self.fields[field].get(self.number(table, row))),
        }
    }

    /// A table's new rows in the order of their times, also those that are gone again.
    fn made_rows(&self, table: TableId) -> impl Iterator<Item = ReplayRow> + '_ {
        (0..self.made[table].slots()).flat_map(move |slot| self.rows_in(table, slot))
    }

    /// The source's rows, and then the new ones.
    fn all_rows(&self, table: TableId) -> impl Iterator<Item = ReplayRow> + '_ {
        (0..self.source.rows[table]).map(ReplayRow::source).chain(self.made_rows(table))
    }

    /// The row that has this [`Replay::index`].
    fn row_at(&self, table: TableId, index: usize) -> ReplayRow {
        let Some(number) = (index as u64).checked_sub(self.source.rows[table].into()) else {
            return ReplayRow::source(index as Row);
        };
        let made = &self.made[table];
        let slot = made.slot_from(number as u32 + 1) - 1;
        let (period, position) = made.place(slot);
        ReplayRow {
            period,
            template: self.templates[table].rows[position],
            repetition: number as u32 - made.start(slot),
        }
    }

    fn rows_in(&self, table: TableId, slot: usize) -> impl Iterator<Item = ReplayRow> + use<> {
        let copies = self.made[table].copies(slot);
        // Most slots of a short future are empty, and finding a slot's place takes a division.
        let (period, position) = if copies > 0 { self.made[table].place(slot) } else { (0, 0) };
        let template = self.templates[table].rows[position];
        (0..copies).map(move |repetition| ReplayRow { period, template, repetition })
    }

    #[inline]
    fn copy_row(&self, table: TableId, row: ReplayRow) -> CopyRow {
        CopyRow {
            template: row.template,
            copy_index: self.made[table].copy_index(row.period, row.repetition),
        }
    }

    #[inline]
    fn replay_row(&self, table: TableId, row: CopyRow) -> ReplayRow {
        let (period, repetition) = self.made[table].of_copy_index(row.copy_index);
        ReplayRow { period, template: row.template, repetition }
    }

    /// The seed of all that is drawn for one row.
    #[inline]
    fn seed_of(&self, table: TableId, row: ReplayRow) -> u64 {
        xxhash_rust::xxh3::xxh3_64_with_seed(
            &Parent::Row(row).pack().to_le_bytes(),
            self.seed ^ (table as u64) << 40,
        )
    }

    /// A number from 0 to 1 that depends only on the seed, a table and a number.
    fn unit(&self, table: TableId, number: u64) -> f64 {
        super::lives::unit(self.seed, number << 16 ^ table as u64)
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
