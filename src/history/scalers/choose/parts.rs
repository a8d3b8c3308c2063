//! A part is copied exactly as often as its parent. The table's other rows make up its size, as far as they can.

use itertools::Itertools;

use crate::history::scalers::ScaleRequest;
use crate::model::{NULL, Random, RuleKind, TableId};

pub fn follow_parents(order: &ScaleRequest, table: TableId, copies: &mut [Vec<u32>], random: &mut Random) {
    let source = &**order.source;
    let least = super::least_copies(order, table);
    let before = copies[table].clone();
    let mut is_part = vec![false; least.len()];
    // For each row, how many copies the parent has that it would come with.
    let mut of_parent = vec![u32::MAX; least.len()];
    for rule in source.rules.iter().filter(|rule| rule.table == table) {
        let RuleKind::Parts { link, rows } = &rule.kind else { continue };
        for (row, &parent) in source.fields[*link].iter().enumerate().filter(|(_, parent)| **parent != NULL) {
            let wanted = copies[source.schema.links[*link].parent][parent as usize];
            of_parent[row] = of_parent[row].min(wanted);
            if rows[row] {
                is_part[row] = true;
                copies[table][row] = wanted.max(least[row]);
            }
        }
    }
    if !is_part.contains(&true) {
        return;
    }
    let copies = &mut copies[table];
    let mut others = is_part.iter().positions(|&is_part| !is_part).collect_vec();
    random.shuffle(&mut others);
    let mut missing =
        i64::from(order.rows[table]) - copies.iter().map(|&copies| i64::from(copies)).sum::<i64>();
    // A table that does not grow has each row at most once.
    let most = if order.rows[table] <= source.rows[table] { 1 } else { u32::MAX };
    while missing != 0 {
        let step = missing.signum();
        others.retain(|&row| {
            if step > 0 { copies[row] < most && of_parent[row] > 0 } else { copies[row] > least[row] }
        });
        if others.is_empty() {
            break;
        }
        // Those that are furthest from their parents' copies come first.
        others.sort_by_key(|&row| step * (i64::from(copies[row]) - i64::from(of_parent[row])));
        for &row in others.iter().take(missing.unsigned_abs() as usize) {
            copies[row] = copies[row].saturating_add_signed(step as i32);
            missing -= step;
        }
    }
    if missing != 0 && order.named.contains(&table) {
        *copies = before;
    }
}
