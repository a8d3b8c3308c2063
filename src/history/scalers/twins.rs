//! Which row stands in for a source row that lacks a copy. It is the same on every link, so that a user who comments on
//! their own post still does, and it is as busy and as old, so that attributes stay correlated across links.

use std::cmp::Reverse;

use itertools::Itertools;

use crate::history::order::Ordering;
use crate::model::{Dataset, NULL, Row, TableId};

/// The most kinds of children that tell rows apart.
const KINDS: usize = 5;
/// A row with fewer children is better served by a parent with just that much room.
const BUSY: u32 = 8;
/// How many ranks up and down a twin is looked for.
const REACH: usize = 100;

/// For each busy source row, a row with more copies that is like it; `NULL` where there is none.
pub fn twins(data: &Dataset, ordering: &Ordering, table: TableId) -> Vec<Row> {
    let (source, rows) = (&data.source, data.source.rows[table] as usize);
    // The children on each link, with the roots of trees apart from the other rows: questions and answers.
    let mut kinds = Vec::new();
    for link in source.schema.links_into(table) {
        let (tree, mut degrees) =
            (&ordering.tree[source.schema.links[link].child], [vec![0u32; rows], vec![0; rows]]);
        for (row, &parent) in source.fields[link].iter().enumerate().filter(|(_, parent)| **parent != NULL) {
            degrees[usize::from(tree.as_ref().is_some_and(|tree| tree.1[row] > 0))][parent as usize] += 1;
        }
        kinds.extend(degrees);
    }
    kinds.sort_by_cached_key(|degrees| Reverse(degrees.iter().sum::<u32>()));
    kinds.truncate(KINDS);
    let level = |children: u32| 2.0 * (children as f32).ln_1p() / 2f32.ln();
    let children = |row: usize| kinds.iter().map(|degrees| degrees[row]).sum::<u32>();
    let birth = |row: usize| source.births[table].as_ref().map_or(0, |births| births[row]);
    let busy = (0..rows)
        .filter(|&row| children(row) >= BUSY)
        .sorted_by_key(|&row| (Reverse(children(row)), birth(row)));
    let wanted = data.rows(table).div_ceil(rows.max(1) as u32) as usize;
    let (whole, lacking): (Vec<usize>, Vec<usize>) =
        busy.partition(|&row| data.copies(table, row).len() >= wanted);

    let (mut twins, mut taken) = (vec![NULL; rows], vec![0.0f32; whole.len()]);
    // Each row that has all its copies should stand in for this many.
    let share = lacking.len() as f32 / whole.len().max(1) as f32;
    for (rank, &row) in lacking.iter().enumerate() {
        let unlikeness = |&at: &usize| {
            let busy: f32 =
                kinds.iter().map(|degrees| (level(degrees[row]) - level(degrees[whole[at]])).abs()).sum();
            // A newer row could not be the parent of all that this one was.
            let newer = if birth(whole[at]) > birth(row) { 6.0 } else { 0.0 };
            (busy
                + newer
                + source.distance(table, row, whole[at]) as f32
                + 12.0 * (taken[at] + 1.0 - share.max(1.0)).max(0.0))
            .to_bits()
        };
        let middle = rank * whole.len() / lacking.len();
        if let Some(at) =
            (middle.saturating_sub(REACH)..whole.len().min(middle + REACH)).min_by_key(unlikeness)
        {
            (twins[row], taken[at]) = (whole[at] as Row, taken[at] + 1.0);
        }
    }
    twins
}
