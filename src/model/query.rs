//! A user's query as a feature: what it adds up, and what its answers should be in a copy.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::joins::{JoinTree, RootedTree, Subtotals};
use super::{Dataset, Row, TableId};

/// A query's *cells* are numbered by tally and then by group. A query without `GROUP BY` has one group.
#[derive(Clone, Debug)]
pub struct Query {
    pub name: String,
    /// Whether the user stated the answer, in place of the source's.
    pub has_target: bool,
    pub groups: usize,
    pub tallies: Vec<Tally>,
    pub sums: Vec<JoinSum>,
    /// One for each aggregate.
    pub answers: Vec<Answer>,
}

/// A count or a sum in each group.
#[derive(Clone, Debug, Default)]
pub struct Tally {
    /// The amount that 1 stands for in its whole numbers.
    pub unit: f64,
    /// By group.
    pub in_source: Vec<f64>,
    /// What the dataset should have, over what the source has.
    pub ratio: f64,
}

/// Adds the values of a tree's root to some cells of one tally.
#[derive(Clone, Debug)]
pub struct JoinSum {
    pub tree: JoinTree,
    pub rooted: RootedTree,
    pub first_cell: usize,
    /// For each source row of the root, how many cells after the first its own comes.
    pub offsets: Option<Arc<[u32]>>,
}

#[derive(Clone, Debug)]
pub struct Answer {
    pub tally: usize,
    /// The tally that an average is divided by.
    pub divisor: Option<usize>,
    pub goal: Goal,
}

/// What an aggregate should be in each group.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Goal {
    pub wanted: Vec<f64>,
    /// How much each group matters: 1 for a sum, and its rows for an average.
    pub weights: Vec<f64>,
    /// A miss up to this is none. A count cannot be closer than the nearest whole number.
    pub slack: f64,
    pub is_average: bool,
}

impl Goal {
    #[inline]
    pub fn miss(&self, group: usize, value: f64) -> f64 {
        self.weights[group] * ((value - self.wanted[group]).abs() - self.slack).max(0.0)
    }

    /// What the summed misses are divided by, so that an answer of nothing has an error of about 1.
    pub fn scale(&self) -> f64 {
        let scale: f64 =
            self.wanted.iter().zip(&self.weights).map(|(wanted, weight)| wanted.abs() * weight).sum();
        if scale > 0.0 { scale } else { 1.0 }
    }

    /// One number for all groups: their total, or for an average their weighted mean.
    pub fn overall(&self, values: &[f64]) -> f64 {
        let total: f64 = values.iter().zip(&self.weights).map(|(value, weight)| value * weight).sum();
        if self.is_average { total / self.weights.iter().sum::<f64>().max(1.0) } else { total }
    }

    pub fn error(&self, values: &[f64]) -> f64 {
        values.iter().enumerate().map(|(group, &value)| self.miss(group, value)).sum::<f64>() / self.scale()
    }
}

impl JoinSum {
    #[inline]
    pub fn cell(&self, data: &Dataset, row: Row) -> usize {
        let template = || data.template(self.rooted.nodes[self.rooted.root()].table, row);
        self.first_cell + self.offsets.as_ref().map_or(0, |offsets| offsets[template()] as usize)
    }
}

impl Query {
    pub fn reads(&self, table: TableId) -> bool {
        self.sums.iter().flat_map(|sum| &sum.tree.nodes).any(|node| node.table == table)
    }

    /// The total of each cell, with the subtotals of each sum.
    pub fn count(&self, data: &Dataset) -> (Vec<i128>, Vec<Subtotals>) {
        let mut totals = vec![0i128; self.tallies.len() * self.groups];
        let mut all_subtotals = Vec::new();
        for sum in &self.sums {
            let subtotals = sum.rooted.subtotals(data);
            for (row, value) in (0..).zip(sum.rooted.values(data, &subtotals, sum.rooted.root())) {
                let total = &mut totals[sum.cell(data, row)];
                *total = total.wrapping_add(value);
            }
            all_subtotals.push(subtotals);
        }
        (totals, all_subtotals)
    }

    /// An aggregate's value in one group, from the total of each cell. An average of no rows counts as 0.
    #[inline]
    pub fn value(&self, answer: &Answer, group: usize, total: impl Fn(usize) -> i128) -> f64 {
        let amount = |tally: usize| total(tally * self.groups + group) as f64 * self.tallies[tally].unit;
        amount(answer.tally) / answer.divisor.map_or(1.0, |divisor| amount(divisor).max(1.0))
    }

    /// The mean error of its aggregates.
    pub fn error(&self, totals: &[i128]) -> f64 {
        let error = |answer: &Answer| {
            let values: Vec<_> =
                (0..self.groups).map(|group| self.value(answer, group, |cell| totals[cell])).collect();
            answer.goal.error(&values)
        };
        self.answers.iter().map(error).sum::<f64>() / self.answers.len() as f64
    }

    /// Aims counts and sums at `factor` times the source's, and averages at the source's. A `target` takes the
    /// place of the answer over all groups.
    pub fn aim(&mut self, factor: f64, target: Option<f64>) {
        for answer in &mut self.answers {
            let amounts = &self.tallies[answer.tally].in_source;
            let rows = answer.divisor.map(|divisor| &self.tallies[divisor].in_source);
            let goal = &mut answer.goal;
            goal.is_average = rows.is_some();
            goal.weights = rows.cloned().unwrap_or_else(|| vec![1.0; self.groups]);
            goal.wanted = match rows {
                Some(rows) => amounts.iter().zip(rows).map(|(amount, rows)| amount / rows.max(1.0)).collect(),
                None => amounts.iter().map(|amount| amount * factor).collect(),
            };
            let overall = goal.overall(&goal.wanted);
            let stretch = target.filter(|_| overall != 0.0).map_or(1.0, |target| target / overall);
            for wanted in &mut goal.wanted {
                *wanted = target.filter(|_| self.groups == 1).unwrap_or(*wanted * stretch);
            }
            self.tallies[answer.tally].ratio = factor * stretch;
            if let Some(divisor) = answer.divisor {
                self.tallies[divisor].ratio = factor;
            }
        }
    }

    /// The same query for the source together with this `share` of a future's new rows. `templates` has the source row
    /// that each row is modelled on, by table.
    pub fn for_block(&self, templates: &[Vec<Row>], share: f64) -> Query {
        fn spread<T: Copy>(values: &[T], templates: &[Row]) -> Arc<[T]> {
            templates.iter().map(|&template| values[template as usize]).collect()
        }
        let mut query = self.clone();
        for answer in query.answers.iter_mut().filter(|answer| answer.divisor.is_none()) {
            for (wanted, today) in answer.goal.wanted.iter_mut().zip(&self.tallies[answer.tally].in_source) {
                *wanted = today + share * (*wanted - today);
            }
        }
        for sum in &mut query.sums {
            for node in &mut sum.tree.nodes {
                node.weights =
                    node.weights.iter().map(|weights| spread(weights, &templates[node.table])).collect();
            }
            let root = sum.rooted.root();
            sum.rooted = sum.tree.rooted(root);
            sum.offsets =
                sum.offsets.as_ref().map(|offsets| spread(offsets, &templates[sum.tree.nodes[root].table]));
        }
        query
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A sum and an average of 30 in 3 rows and 10 in 2 rows.
    fn sum_and_average() -> Query {
        let tally = |in_source: [f64; 2]| Tally { unit: 1.0, in_source: in_source.into(), ratio: 1.0 };
        let answer = |tally, divisor| Answer { tally, divisor, goal: Goal::default() };
        Query {
            name: String::new(),
            has_target: false,
            groups: 2,
            tallies: vec![tally([30.0, 10.0]), tally([30.0, 10.0]), tally([3.0, 2.0])],
            sums: Vec::new(),
            answers: vec![answer(0, None), answer(1, Some(2))],
        }
    }

    #[test]
    fn a_sum_follows_the_factor_and_an_average_does_not() {
        let mut query = sum_and_average();
        query.aim(0.5, None);
        assert_eq!(query.answers[0].goal.wanted, [15.0, 5.0]);
        assert_eq!(query.answers[1].goal.wanted, [10.0, 5.0]);
        assert_eq!(query.error(&[15, 5, 20, 5, 2, 1]), 0.0);
        assert_eq!(query.error(&[0; 6]), 1.0);
    }

    #[test]
    fn a_target_is_shared_out_among_the_groups() {
        let mut query = sum_and_average();
        query.aim(0.5, Some(16.0));
        assert_eq!(query.answers[0].goal.wanted, [12.0, 4.0]);
        assert_eq!(query.answers[1].goal.wanted, [20.0, 10.0]);
    }
}
