//! Replays some templates more often than others, so that the new rows bring a query to its target.

use std::sync::Arc;

use itertools::Itertools;

use super::{Replay, ReplayPlan, Sizing};
use crate::model::query::Query;
use crate::model::{Dataset, TableId};

/// The strongest leaning: the largest amount is then e to this power times as likely as an amount of 0.
const STEEPEST: f64 = 30.0;
const HALVINGS: usize = 30;
/// Leanings on one table disturb each other, so all are set several times.
const ROUNDS: usize = 4;

/// An amount that the new rows of a table should add up to.
#[derive(Clone, Debug, PartialEq)]
pub struct Leaning {
    table: TableId,
    /// What a copy of each source row adds.
    amounts: Arc<[f64]>,
    wanted: f64,
}

impl Leaning {
    /// For a query with one aggregate. It is laid on the joined table that gets the most new rows.
    pub fn towards(query: &Query, source: &Dataset, plan: &ReplayPlan) -> Option<Leaning> {
        let answer = query.answers.first()?;
        let target = answer.goal.overall(&answer.goal.wanted);
        let tree = &query.sums.first()?.tree;
        let node = tree.roots().into_iter().max_by_key(|&node| plan.new_rows[tree.nodes[node].table])?;
        let table = tree.nodes[node].table;
        let mut amounts = vec![0.0; source.rows(table) as usize];
        for sum in &query.sums {
            let tally = sum.first_cell / query.groups;
            // An average is on target where its total less the target times its rows is 0.
            let factor = query.tallies[tally].unit * if tally == answer.tally { 1.0 } else { -target };
            let rooted = sum.tree.rooted(node);
            for (amount, value) in
                amounts.iter_mut().zip(rooted.values(source, &rooted.subtotals(source), node))
            {
                *amount += factor * value as f64;
            }
        }
        let total = if answer.divisor.is_some() { 0.0 } else { target };
        Some(Leaning { table, wanted: total - amounts.iter().sum::<f64>(), amounts: amounts.into() })
    }
}

impl Replay {
    /// Shifts the `weights` of a table's slots between its templates, and keeps their sum.
    pub(super) fn lean(&self, plan: &ReplayPlan, table: TableId, weights: &mut [f32]) {
        let own = plan
            .leanings
            .iter()
            .filter_map(|leaning| Some((self.amounts_in(table, leaning)?, leaning.wanted)));
        let own = own.collect_vec();
        if own.is_empty() {
            return;
        }
        let templates = self.templates[table].rows.len();
        let mut before = vec![0.0; templates];
        for (slot, &weight) in weights.iter().enumerate() {
            before[slot % templates] += f64::from(weight);
        }
        let rows = if plan.sizing[table] == Sizing::Trend {
            before.iter().sum()
        } else {
            plan.new_rows[table] as f64
        };
        let mut after = before.clone();
        for (amounts, wanted) in own.iter().cycle().take(ROUNDS * own.len()) {
            after = tilted(&after, amounts, wanted / rows.max(1.0));
        }
        for (slot, weight) in weights.iter_mut().enumerate().filter(|(_, weight)| **weight > 0.0) {
            *weight *= (after[slot % templates] / before[slot % templates]) as f32;
        }
    }

    /// What a copy of each of a table's templates adds, with the parts that are copied with it. None if that is nothing.
    fn amounts_in(&self, table: TableId, leaning: &Leaning) -> Option<Vec<f64>> {
        let mut amounts = vec![0.0; self.templates[table].rows.len()];
        for &row in &self.templates[leaning.table].rows {
            let leader =
                |&(own, row): &(TableId, _)| self.leading_row(own, row).filter(|_| self.follows(own));
            let (top, top_row) = std::iter::successors(Some((leaning.table, row)), leader).last()?;
            if let Some(position) = self.templates[top].position(top_row).filter(|_| top == table) {
                amounts[position] += leaning.amounts[row as usize];
            }
        }
        amounts.iter().any(|&amount| amount != 0.0).then_some(amounts)
    }
}

/// The weights with the same sum that differ least from `weights`, and under which `amounts` have about this `mean`.
fn tilted(weights: &[f64], amounts: &[f64], mean: f64) -> Vec<f64> {
    let largest = amounts.iter().fold(f64::MIN_POSITIVE, |largest, amount| amount.abs().max(largest));
    let total: f64 = weights.iter().sum();
    let at = |slope: f64| {
        let raw = weights
            .iter()
            .zip(amounts)
            .map(|(weight, amount)| weight * (slope * amount / largest).exp())
            .collect_vec();
        let factor = total / raw.iter().sum::<f64>().max(f64::MIN_POSITIVE);
        raw.into_iter().map(|weight| weight * factor).collect_vec()
    };
    let (mut low, mut high) = (-STEEPEST, STEEPEST);
    for _ in 0..HALVINGS {
        let middle = low.midpoint(high);
        let reached: f64 = at(middle).iter().zip(amounts).map(|(weight, amount)| weight * amount).sum();
        if reached < mean * total { low = middle } else { high = middle }
    }
    at(low)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tilted_weights_keep_their_sum_and_reach_the_mean() {
        let weights = tilted(&[1.0, 3.0, 6.0], &[1.0, 0.0, 0.0], 0.4);
        for (actual, expected) in weights.into_iter().zip([4.0, 2.0, 4.0]) {
            assert!((actual - expected).abs() < 1e-5, "{actual} is not {expected}");
        }
    }

    #[test]
    fn a_mean_beyond_reach_gives_all_to_the_largest_amount() {
        assert!(tilted(&[5.0, 5.0], &[1.0, 2.0], 9.0)[1] > 9.999);
    }
}
