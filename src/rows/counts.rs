//! A row's position among its siblings.

use anyhow::{Result, ensure};
use itertools::Itertools;
use rustc_hash::FxHashMap;

use crate::history::History;
use crate::model::EndlessList;
use crate::model::{CopyRow, LinkId, Row};
use crate::spool::wire;

/// The position of each slot among the rows with the same parents. `number` gives that of a source row.
pub fn positions(
    rows: &dyn History,
    links: &[LinkId],
    number: impl Fn(Row) -> Option<i64>,
    largest: i64,
) -> Result<EndlessList> {
    let source = rows.source();
    let table = source.schema.links[links[0]].child;
    let least = (0..source.rows[table]).filter_map(&number).min().unwrap_or(0);
    let parent_slot = |link: LinkId, row| {
        let parent = rows.parent(link, row);
        parent
            .and_then(|parent| rows.slot(source.schema.links[link].parent, parent))
            .map_or(0, |slot| slot + 1)
    };
    let mut by_parent = EndlessList::default();
    let mut by_parents = FxHashMap::<i64, u64>::default();
    let mut next = |row: CopyRow| match links {
        &[link] => by_parent.increment(parent_slot(link, row)),
        _ => {
            let parents = links.iter().map(|&link| parent_slot(link, row) as i64).fold(0, wire::combine);
            let siblings = by_parents.entry(parents).or_default();
            std::mem::replace(siblings, *siblings + 1)
        }
    };

    let mut positions = EndlessList::default();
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
    ensure!(highest <= largest, "its type is too small for this size; widen it, or ask for fewer rows");
    Ok(positions)
}
