//! Joins along links as a tree, and their totals in a dataset.
//!
//! A row's *value* is the product of its own weights and of what each branch below it gives. With weights of 0 and 1
//! that is the number of joined rows that it is part of. All is in whole numbers, so that a total which is kept up
//! to date change by change equals one that is counted anew.

use std::sync::Arc;

use super::{Change, Dataset, LinkId, NULL, Row, TableId};

/// A number for each source row of a table: 0 or 1 for a filter, and otherwise an amount.
pub type Weights = Arc<[i32]>;

/// One use of a table in a query.
#[derive(Clone, Debug)]
pub struct Node {
    pub table: TableId,
    pub weights: Vec<Weights>,
}

/// What a row makes of the summed values of the rows at the far end of an edge.
#[derive(Clone, Debug, PartialEq)]
pub enum Effect {
    /// An inner join, which reads the same from both ends.
    Join,
    /// A join to a parent, which gives this number where the link is NULL.
    JoinOr(i32),
    Exists,
    NotExists,
    /// The number at that position, or the last one: a weight that goes by a row's count of children.
    ByCount(Weights),
}

#[derive(Clone, Debug)]
pub struct Edge {
    pub near: usize,
    pub far: usize,
    pub link: LinkId,
    /// Whether the far end holds the link.
    pub to_children: bool,
    pub effect: Effect,
}

#[derive(Clone, Debug, Default)]
pub struct JoinTree {
    pub nodes: Vec<Node>,
    pub edges: Vec<Edge>,
    /// A node that is outside of all subqueries.
    pub anchor: usize,
}

/// A tree that hangs from one of its nodes. Nodes keep their numbers.
#[derive(Clone, Debug)]
pub struct RootedTree {
    pub nodes: Vec<Node>,
    /// For each node, the edges that lead away from the root.
    pub branches: Vec<Vec<Edge>>,
    /// The nodes, each before those below it.
    pub order: Vec<usize>,
}

/// For each node that is reached as children: the sum of their values under each parent. Empty for other nodes.
pub type Subtotals = Vec<Vec<i128>>;

impl Edge {
    /// The edge as it leads away from `node`, if it touches that.
    pub fn from(&self, node: usize) -> Option<Edge> {
        let reversed =
            || Edge { near: self.far, far: self.near, to_children: !self.to_children, ..self.clone() };
        if self.near == node { Some(self.clone()) } else { (self.far == node).then(reversed) }
    }
}

impl JoinTree {
    /// The nodes that inner joins lead to from the anchor. Any of them can be the root.
    pub fn roots(&self) -> Vec<usize> {
        let rooted = self.rooted(self.anchor);
        let mut roots = vec![self.anchor];
        for edge in rooted.edges() {
            if edge.effect == Effect::Join && roots.contains(&edge.near) {
                roots.push(edge.far);
            }
        }
        roots
    }

    /// Leaves out the nodes that no edges lead to.
    pub fn rooted(&self, root: usize) -> RootedTree {
        let mut branches = vec![Vec::new(); self.nodes.len()];
        let mut order = vec![root];
        let mut done = 0;
        while let Some(&node) = order.get(done) {
            for edge in self.edges.iter().filter_map(|edge| edge.from(node)) {
                if !order.contains(&edge.far) {
                    order.push(edge.far);
                    branches[node].push(edge);
                }
            }
            done += 1;
        }
        RootedTree { nodes: self.nodes.clone(), branches, order }
    }
}

impl RootedTree {
    pub fn root(&self) -> usize {
        self.order[0]
    }

    /// Each edge before those below it.
    pub fn edges(&self) -> impl DoubleEndedIterator<Item = &Edge> {
        self.order.iter().flat_map(|&node| &self.branches[node])
    }

    /// The product of a row's own weights.
    #[inline]
    pub fn weight(&self, data: &Dataset, node: usize, row: Row) -> i128 {
        let Node { table, weights } = &self.nodes[node];
        weights.iter().map(|weights| i128::from(weights[data.template(*table, row)])).product()
    }

    /// A row's value after a change. `subtotal` gives the sum of a node's values under a parent.
    pub fn value(
        &self,
        change: &Change,
        subtotal: &impl Fn(usize, Row) -> i128,
        node: usize,
        row: Row,
    ) -> i128 {
        let mut value = self.weight(change.data, node, row);
        for edge in &self.branches[node] {
            if value == 0 {
                break;
            }
            let beyond = if edge.to_children {
                Some(subtotal(edge.far, row))
            } else {
                let parent = change.after(edge.link, row);
                (parent != NULL).then(|| self.value(change, subtotal, edge.far, parent))
            };
            value = value.wrapping_mul(edge.effect.apply(beyond));
        }
        value
    }

    pub fn subtotals(&self, data: &Dataset) -> Subtotals {
        let mut subtotals = vec![Vec::new(); self.nodes.len()];
        for edge in self.edges().rev().filter(|edge| edge.to_children) {
            let mut sums = vec![0i128; data.values(edge.link) as usize];
            for (&parent, value) in data.column(edge.link).iter().zip(self.values(data, &subtotals, edge.far))
            {
                if parent != NULL {
                    sums[parent as usize] = sums[parent as usize].wrapping_add(value);
                }
            }
            subtotals[edge.far] = sums;
        }
        subtotals
    }

    /// The value of each row of a node.
    pub fn values(&self, data: &Dataset, subtotals: &Subtotals, node: usize) -> impl Iterator<Item = i128> {
        let unchanged = Change { data, edits: &[] };
        let subtotal = |node: usize, parent: Row| subtotals[node][parent as usize];
        (0..data.rows(self.nodes[node].table)).map(move |row| self.value(&unchanged, &subtotal, node, row))
    }
}

impl Effect {
    /// `beyond` is none where the link is NULL.
    #[inline]
    fn apply(&self, beyond: Option<i128>) -> i128 {
        let sum = beyond.unwrap_or(0);
        match self {
            Effect::Join => sum,
            Effect::JoinOr(otherwise) => beyond.unwrap_or((*otherwise).into()),
            Effect::Exists => (sum != 0).into(),
            Effect::NotExists => (sum == 0).into(),
            Effect::ByCount(weights) => weights[(sum as usize).min(weights.len() - 1)].into(),
        }
    }
}
