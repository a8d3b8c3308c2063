//! Makes a feature of a query's shape, the values of its terms and the source's links.

use anyhow::{Result, anyhow, ensure};
use itertools::Itertools;

use super::GivenQuery;
use super::shape::{Aggregate, NodeTerm, Product, Shape, TermKind, TermValues, Values};
use super::tree::TreeBuilder;
use crate::analysis::Analysed;
use crate::model::Dataset;
use crate::model::joins::{JoinTree, RootedTree};
use crate::model::query::{Answer, Goal, JoinSum, Query, Tally};

const MAX_GROUPS: usize = 100_000;
/// Only the groups of a tree's root are counted in one pass. Each of the others takes a tree of its own.
const MAX_TREES: usize = 64;

pub struct Binder<'a> {
    analysed: &'a Analysed,
    values: &'a TermValues,
    source: Dataset,
    /// For each link, how many siblings a child has on average.
    crowding: Vec<f64>,
}

/// A query that can be matched. It has yet to be [aimed](Query::aim).
pub struct Bound {
    pub query: Query,
    pub given: GivenQuery,
    pub shape: Shape,
    /// The labels of each of the shape's groups. A group's number counts through them, the first fastest.
    pub labels: Vec<Vec<String>>,
}

impl<'a> Binder<'a> {
    pub fn new(analysed: &'a Analysed, values: &'a TermValues) -> Binder<'a> {
        let source = &analysed.analysis.source;
        let crowding = |link| {
            let squares: f64 = source.degrees(link).iter().map(|&children| f64::from(children).powi(2)).sum();
            squares / source.linked(link).max(1) as f64
        };
        let crowding = (0..source.schema.links.len()).map(crowding).collect();
        Binder { analysed, values, source: Dataset::of_source(source), crowding }
    }

    /// Fails with the reason why the query cannot be matched.
    pub fn bind(&self, given: &GivenQuery, shape: &Shape) -> Result<Bound> {
        self.check(given, shape)?;
        let labels: Vec<Vec<String>> =
            shape.groups.iter().map(|own| Ok(self.groups(own)?.1.to_vec())).collect::<Result<_>>()?;
        let groups = labels.iter().fold(1, |groups: usize, own| groups.saturating_mul(own.len().max(1)));
        ensure!(groups <= MAX_GROUPS, "it has more than {MAX_GROUPS} groups");
        let mut query = Query {
            name: given.name.clone(),
            has_target: given.target.is_some(),
            groups,
            tallies: Vec::new(),
            sums: Vec::new(),
            answers: Vec::new(),
        };
        for aggregate in &shape.aggregates {
            let mut add = |product| self.add_tally(&mut query, shape, aggregate, product);
            let tally = add(&aggregate.total)?;
            let divisor = aggregate.divisor.as_ref().map(add).transpose()?;
            let is_count = divisor.is_none()
                && aggregate.total.terms.iter().all(|own| own.term.kind == TermKind::Filter);
            let goal = Goal { slack: if is_count { 0.5 } else { 0.0 }, ..Goal::default() };
            query.answers.push(Answer { tally, divisor, goal });
        }
        let totals = query.count(&self.source).0;
        for (tally, totals) in query.tallies.iter_mut().zip(totals.chunks(groups)) {
            tally.in_source = totals.iter().map(|&total| total as f64 * tally.unit).collect();
        }
        Ok(Bound { query, given: given.clone(), shape: shape.clone(), labels })
    }

    fn check(&self, given: &GivenQuery, shape: &Shape) -> Result<()> {
        let catalog = &self.analysed.analysis.catalog;
        ensure!(
            given.target.is_none() || shape.aggregates.len() == 1,
            "it has a target and several aggregates; give each a query of its own"
        );
        ensure!(
            shape.uses.iter().any(|own| !self.source.schema().tables[own.table].lookup),
            "it reads only lookups, which keep their rows"
        );
        for term in shape.terms() {
            let masked = term
                .columns
                .iter()
                .find(|&&column| catalog.tables[term.table].columns[column].mask.is_some());
            if let Some(&column) = masked {
                return Err(anyhow!("it reads {}, which is masked", catalog.column_name(term.table, column)));
            }
        }
        Ok(())
    }

    fn values(&self, own: &NodeTerm) -> Result<&Values> {
        self.values[&own.term].as_ref().map_err(|reason| anyhow!("{reason}"))
    }

    fn groups(&self, own: &NodeTerm) -> Result<(&[u32], &[String])> {
        let Values::Groups { of_rows, labels } = self.values(own)? else {
            unreachable!("a group has labels")
        };
        Ok((of_rows, labels))
    }

    /// Returns the tally's number.
    fn add_tally(
        &self,
        query: &mut Query,
        shape: &Shape,
        aggregate: &Aggregate,
        product: &Product,
    ) -> Result<usize> {
        let mut builder = TreeBuilder::new(self.analysed, shape, &product.scopes)?;
        let mut tally = Tally { unit: 1.0, ..Tally::default() };
        for own in shape.filters.iter().chain(&product.terms) {
            if let Values::Numbers { weights, unit } = self.values(own)? {
                builder.weigh(own.node, &own.term, weights);
                tally.unit *= unit;
            }
        }
        let mut keys = Vec::new();
        let mut stride = 1;
        for own in &shape.groups {
            let (of_rows, labels) = self.groups(own)?;
            let (node, of_rows) = builder.grouped_node(own.node, &own.term, of_rows);
            keys.push(GroupKey { node, of_rows, groups: labels.len(), stride });
            stride *= labels.len();
        }
        if let Some(column) = aggregate.distinct {
            builder.count_once(column)?;
        }
        query.sums.extend(self.sums(&builder.tree, keys, query.tallies.len() * query.groups)?);
        query.tallies.push(tally);
        Ok(query.tallies.len() - 1)
    }

    fn sums(&self, tree: &JoinTree, mut keys: Vec<GroupKey>, first_cell: usize) -> Result<Vec<JoinSum>> {
        let roots = tree.roots();
        let at_root =
            keys.iter().positions(|key| roots.contains(&key.node)).max_by_key(|&at| keys[at].groups);
        let at_root = at_root.map(|at| keys.remove(at));
        let cheapest = || roots.iter().copied().min_by_key(|&root| self.cost(&tree.rooted(root)) as u64);
        let root = at_root.as_ref().map(|key| key.node).or_else(cheapest).unwrap_or(tree.anchor);
        let offsets = at_root.map(|key| key.of_rows.iter().map(|group| group * key.stride as u32).collect());
        ensure!(
            keys.iter().map(|key| key.groups).product::<usize>() <= MAX_TREES,
            "beside those of one table, it has more than {MAX_TREES} groups"
        );

        let mut trees = vec![(tree.clone(), first_cell)];
        for key in &keys {
            let with_group = |((mut tree, cell), group): ((JoinTree, usize), usize)| {
                let is_in = key.of_rows.iter().map(|&own| i32::from(own as usize == group));
                tree.nodes[key.node].weights.push(is_in.collect());
                (tree, cell + group * key.stride)
            };
            trees = trees.into_iter().cartesian_product(0..key.groups).map(with_group).collect();
        }
        let sum = |(tree, first_cell): (JoinTree, usize)| JoinSum {
            rooted: tree.rooted(root),
            tree,
            first_cell,
            offsets: Option::clone(&offsets),
        };
        Ok(trees.into_iter().map(sum).collect())
    }

    /// About how many rows must be looked at after a change. Where a parent's value can change, all its children must.
    fn cost(&self, tree: &RootedTree) -> f64 {
        let spreading = tree.edges().filter(|edge| !edge.to_children && !tree.branches[edge.far].is_empty());
        spreading.map(|edge| self.crowding[edge.link]).sum()
    }
}

/// What a query groups by in one node.
struct GroupKey {
    node: usize,
    /// The group of each source row.
    of_rows: Vec<u32>,
    groups: usize,
    /// How many cells apart its groups are.
    stride: usize,
}
