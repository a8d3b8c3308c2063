//! Columns that count: a row's children, and its position among its siblings.

use anyhow::{Result, ensure};
use itertools::Itertools;
use rustc_hash::FxHashMap;

use crate::history::History;
use crate::model::{CopyRow, LinkId, Row, TableId};
use crate::spool::paged::PagedList;
use crate::spool::wire;

/// The number of children that each row has on a link.
pub struct Counter {
    pub children: PagedList,
    /// By source row.
    before: Vec<u32>,
    /// Plain replicas whose children point at the same rows, as they do at a lookup's.
    further_replicas: i64,
}

impl Counter {
    pub fn new(rows: &dyn History, link: LinkId) -> Counter {
        let source = rows.source();
        let described = &source.schema.links[link];
        let parents = rows.slots(described.child).filter_map(|child| rows.parent(link, child));
        Counter::of_owners(rows, described.parent, source.degrees(link), parents)
    }

    /// `owners` has a row of `table` for each counted row that has a slot, and `before` the source's counts.
    pub fn of_owners(
        rows: &dyn History,
        table: TableId,
        before: Vec<u32>,
        owners: impl Iterator<Item = CopyRow>,
    ) -> Counter {
        let mut children = rows.list();
        for slot in owners.filter_map(|owner| rows.slot(table, owner)) {
            children.increment(slot);
        }
        Counter { children, before, further_replicas: rows.sharing_replicas(table).into() }
    }

    /// A row's count, unless it is its template's.
    #[inline]
    pub fn value(&self, rows: &dyn History, table: TableId, row: CopyRow, old: Option<i64>) -> Option<i64> {
        Counter::with_drift(rows, row, old, self.before(row.template), self.now(rows, table, row)?)
    }

    /// The true count of a source row.
    #[inline]
    pub fn before(&self, row: Row) -> i64 {
        self.before[row as usize].into()
    }

    /// The true count of a row of the copy, unless it is of a plain replica.
    #[inline]
    pub fn now(&self, rows: &dyn History, table: TableId, row: CopyRow) -> Option<i64> {
        Some(
            self.children.get(rows.slot(table, row)?) as i64
                + self.before(row.template) * self.further_replicas,
        )
    }

    /// What a row stores in place of `old`, if anything. A count that has drifted stays as far off, except in a row
    /// that is new in time: the recent rows of a source may be off more often than the rest.
    #[inline]
    pub fn with_drift(
        rows: &dyn History,
        row: CopyRow,
        old: Option<i64>,
        before: i64,
        now: i64,
    ) -> Option<i64> {
        let old = old.unwrap_or(0);
        let new = if rows.is_later(row) { now } else { old + now - before };
        (new != old).then_some(new.max(0))
    }
}

/// The position of each slot among the rows with the same parents. `number` gives that of a source row.
pub fn positions(
    rows: &dyn History,
    links: &[LinkId],
    number: impl Fn(Row) -> Option<i64>,
    largest: i64,
) -> Result<PagedList> {
    let source = rows.source();
    let table = source.schema.links[links[0]].child;
    let least = (0..source.rows[table]).filter_map(&number).min().unwrap_or(0);
    let parent_slot = |link: LinkId, row| {
        let parent = rows.parent(link, row);
        parent
            .and_then(|parent| rows.slot(source.schema.links[link].parent, parent))
            .map_or(0, |slot| slot + 1)
    };
    let mut by_parent = rows.list();
    let mut by_parents = FxHashMap::<i64, u64>::default();
    let mut next = |row: CopyRow| match links {
        &[link] => by_parent.increment(parent_slot(link, row)),
        _ => {
            let parents = links.iter().map(|&link| parent_slot(link, row) as i64).fold(0, wire::combine);
            let siblings = by_parents.entry(parents).or_default();
            std::mem::replace(siblings, *siblings + 1)
        }
    };

    let mut positions = rows.list();
    let mut highest = 0;
    let mut assign = |(slot, row): (u64, CopyRow)| {
        let position = least + next(row) as i64;
        highest = highest.max(position);
        positions.set(slot, position as u64);
    };
    // The source's rows keep their positions in a copy that carries them on, and new ones follow as they come.
    let mut slots = rows.numbered(table).peekable();
    let contemporaries = slots.peeking_take_while(|&(_, row)| !rows.is_later(row));
    contemporaries.sorted_by_key(|(_, row)| number(row.template)).for_each(&mut assign);
    slots.for_each(assign);
    by_parent.check()?;
    ensure!(highest <= largest, "its type is too small for this size; widen it, or ask for fewer rows");
    Ok(positions)
}
