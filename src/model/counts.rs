//! The value of a feature, its target, and the error between the two.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::Kind;

/// One thing that a feature counts.
///
/// | feature | cell | counts |
/// |---|---|---|
/// | fan-out | `[n]` | parents with n ≥ 1 children |
/// | linear | `[i, j]` | rows at the top of the chain's links `i..j`, leaf first, with a descendant at their bottom |
/// | coappear | `[v1, v2, ...]` | parent tuples that appear so often in each member |
/// | pairwise | `[x, y]`, `[x]` | ordered user pairs; users who answer themselves x times |
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub struct Cell(
    /// Numbers whose meaning the feature defines.
    pub Vec<u32>,
);

impl From<Cell> for String {
    fn from(cell: Cell) -> String {
        itertools::join(cell.0, ",")
    }
}

impl TryFrom<String> for Cell {
    type Error = String;

    fn try_from(text: String) -> Result<Cell, String> {
        let numbers: Result<_, _> = text.split(',').map(|n| n.trim().parse()).collect();
        numbers.map(Cell).map_err(|_| {
            format!("`{text}` is no cell: write whole numbers with commas between, such as \"1,0\"")
        })
    }
}

/// The value of one instance of a feature. Cells that count nothing are left out.
pub type Counts = BTreeMap<Cell, u64>;

/// Q1 to Q4 of one pairwise triple.
pub type Queries = [f64; 4];

/// What a schema measures: counts only, no row values.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Profile {
    /// Rows by table.
    pub rows: BTreeMap<String, u64>,
    /// The tables that do not grow.
    pub lookups: Vec<String>,
    /// Counts by kind and instance.
    pub features: BTreeMap<Kind, BTreeMap<String, Counts>>,
    /// Q1 to Q4 by triple.
    pub queries: BTreeMap<String, Queries>,
}

/// The value that one instance should have. Either whole neighbour of a fraction is no error.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Target {
    pub cells: BTreeMap<Cell, f64>,
    /// Fan-out only: each parent's number of children is multiplied by this.
    pub multiplier: f64,
}

/// What a whole copy should measure.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Targets {
    pub rows: BTreeMap<String, u64>,
    pub lookups: Vec<String>,
    /// Instances whose target counts nothing are left out, linear ones aside.
    pub features: BTreeMap<Kind, BTreeMap<String, Target>>,
    pub queries: BTreeMap<String, Queries>,
}

/// The whole numbers that a fractional target allows.
pub(crate) fn band(want: f64) -> (i64, i64) {
    ((want + 1e-9).floor() as i64, (want - 1e-9).ceil() as i64)
}

/// How far `got` is outside a band.
#[inline]
pub(crate) fn outside(got: i64, (low, high): (i64, i64)) -> i64 {
    (low - got).max(got - high).max(0)
}

/// How many parents have at least n children, at position n.
pub(crate) fn at_least(cells: impl Iterator<Item = (usize, f64)>) -> Vec<f64> {
    let mut above = vec![0.0];
    for (children, parents) in cells {
        above.resize(above.len().max(children + 1), 0.0);
        above[children] += parents;
    }
    for n in (1..above.len()).rev() {
        above[n - 1] += above[n];
    }
    above
}

impl Target {
    /// `counts` times `factor`.
    pub fn scaled(counts: &Counts, factor: f64) -> Target {
        let cells = counts.iter().map(|(cell, &n)| (cell.clone(), n as f64 * factor));
        Target { cells: cells.collect(), multiplier: 1.0 }
    }

    pub fn get(&self, cell: &Cell) -> f64 {
        self.cells.get(cell).copied().unwrap_or(0.0)
    }

    /// Fan-out only: the number of children.
    pub fn children(&self) -> f64 {
        self.cells.iter().map(|(cell, n)| f64::from(cell.0[0]) * n).sum::<f64>() * self.multiplier
    }

    /// Fan-out only: the number of children of each parent that has any, most first.
    pub fn by_rank(&self) -> impl Iterator<Item = f64> + '_ {
        let mut parents = 0.0f64;
        self.cells.iter().rev().flat_map(move |(cell, count)| {
            let before = parents.round();
            parents += count;
            std::iter::repeat_n(f64::from(cell.0[0]) * self.multiplier, (parents.round() - before) as usize)
        })
    }

    /// Fan-out only: the fewest and the most parents that should have at least n children, at position n.
    pub fn fanout_bands(&self) -> Vec<(i64, i64)> {
        let rounded = |pick: fn((i64, i64)) -> i64| {
            at_least(self.cells.iter().map(|(cell, &parents)| {
                (pick(band(f64::from(cell.0[0]) * self.multiplier)) as usize, parents)
            }))
        };
        let (low, high) = (rounded(|band| band.0), rounded(|band| band.1));
        let low = low.into_iter().chain(std::iter::repeat(0.0));
        low.zip(high).map(|(low, high)| (band(low).0, band(high).1)).collect()
    }

    /// The error of `got`, as docs/features.md defines it.
    pub fn error(&self, kind: Kind, got: &Counts) -> f64 {
        let count = |cell: &Cell| got.get(cell).map_or(0, |&n| n as i64);
        match kind {
            Kind::Fanout => {
                let bands = self.fanout_bands();
                let above = at_least(got.iter().map(|(cell, &n)| (cell.0[0] as usize, n as f64)));
                let moved: i64 = (1..bands.len().max(above.len()))
                    .map(|n| {
                        let got = above.get(n).map_or(0, |&parents| parents as i64);
                        outside(got, bands.get(n).copied().unwrap_or_default())
                    })
                    .sum();
                moved as f64 / self.children().max(1.0)
            }
            Kind::Linear => {
                let relative = self
                    .cells
                    .iter()
                    .map(|(cell, &want)| outside(count(cell), band(want)) as f64 / want.max(1.0));
                relative.sum::<f64>() / self.cells.len().max(1) as f64
            }
            Kind::Coappear | Kind::Pairwise => {
                let wanted = self.cells.iter().map(|(cell, &want)| outside(count(cell), band(want)));
                let unwanted = got.iter().filter(|(cell, _)| !self.cells.contains_key(cell));
                let missed = wanted.sum::<i64>() + unwanted.map(|(_, &n)| n as i64).sum::<i64>();
                missed as f64 / self.cells.values().sum::<f64>().max(1.0)
            }
        }
    }

    /// The relative error of query `index` (0 is Q1); none where nothing is expected.
    pub fn query_error(index: usize, got: f64, want: f64) -> Option<f64> {
        let missed = if index == 2 { (got - want).abs() } else { outside(got as i64, band(want)) as f64 };
        (want > 0.0).then(|| missed / want)
    }
}

impl Targets {
    /// What `profile` measures once its growing tables have `factor` times the rows.
    pub fn proportional(
        profile: &Profile,
        schema: &super::Schema,
        instances: &super::FeatureInstances,
        factor: f64,
    ) -> Targets {
        let mut targets = Targets { lookups: profile.lookups.clone(), ..Targets::default() };
        for (table, &rows) in &profile.rows {
            let factor = if profile.lookups.contains(table) { 1.0 } else { factor };
            targets.rows.insert(table.clone(), (rows as f64 * factor).round() as u64);
        }
        for (&kind, of_kind) in &profile.features {
            for (name, counts) in of_kind {
                let mut target = Target::scaled(counts, factor);
                if kind == Kind::Fanout && schema.field(name).is_some_and(|link| !schema.grows(link)) {
                    target = Target { multiplier: factor, ..Target::scaled(counts, 1.0) };
                }
                if let Some(chain) =
                    instances.chains.iter().find(|chain| kind == Kind::Linear && &chain.name == name)
                {
                    chain.stretches().for_each(|cell| _ = target.cells.entry(cell).or_default());
                }
                if !target.cells.is_empty() {
                    targets.features.entry(kind).or_default().insert(name.clone(), target);
                }
            }
        }
        for (name, [q1, q2, q3, q4]) in &profile.queries {
            targets.queries.insert(name.clone(), [q1 * factor, q2 * factor, *q3, q4 * factor]);
        }
        targets
    }
}
