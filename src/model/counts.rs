//! The value of a feature, its target, and the error between the two.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::{Cells, Metric, spread};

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
    /// Counts by tool and instance.
    pub features: BTreeMap<String, BTreeMap<String, Counts>>,
    /// Q1 to Q4 by triple.
    pub queries: BTreeMap<String, Queries>,
}

/// The value that one instance should have. Either whole neighbour of a fraction is no error.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Target {
    /// The count that each cell should have.
    pub cells: Cells,
    /// Fan-out only: each parent's number of children is multiplied by this.
    pub(crate) multiplier: f64,
}

/// What a whole copy should measure.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Targets {
    pub rows: BTreeMap<String, u64>,
    pub lookups: Vec<String>,
    /// By tool and instance.
    pub features: BTreeMap<String, BTreeMap<String, Target>>,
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
    /// A target of these counts.
    pub fn new(cells: Cells) -> Target {
        Target { cells, multiplier: 1.0 }
    }

    /// `counts` times `factor`.
    pub(crate) fn scaled(counts: &Counts, factor: f64) -> Target {
        let cells = counts.iter().map(|(cell, &n)| (cell.clone(), n as f64 * factor));
        Target::new(cells.collect())
    }

    /// The count that a cell should have.
    pub fn get(&self, cell: &Cell) -> f64 {
        self.cells.get(cell).copied().unwrap_or(0.0)
    }

    /// The cells with the multiplier worked in, so that they compare with counts.
    pub(crate) fn plain_cells(&self) -> Cells {
        if self.multiplier == 1.0 {
            return self.cells.clone();
        }
        let mut cells = Cells::new();
        for (cell, &parents) in &self.cells {
            spread(&mut cells, &[f64::from(cell.0[0]) * self.multiplier], parents);
        }
        cells
    }

    /// Fan-out only: the number of children.
    pub(crate) fn children(&self) -> f64 {
        self.cells.iter().map(|(cell, n)| f64::from(cell.0[0]) * n).sum::<f64>() * self.multiplier
    }

    /// Fan-out only: the number of children of each parent that has any, most first.
    pub(crate) fn by_rank(&self) -> impl Iterator<Item = f64> + '_ {
        let mut parents = 0.0f64;
        self.cells.iter().rev().flat_map(move |(cell, count)| {
            let before = parents.round();
            parents += count;
            std::iter::repeat_n(f64::from(cell.0[0]) * self.multiplier, (parents.round() - before) as usize)
        })
    }

    /// Fan-out only: the fewest and the most parents that should have at least n children, at position n.
    pub(crate) fn fanout_bands(&self) -> Vec<(i64, i64)> {
        let rounded = |pick: fn((i64, i64)) -> i64| {
            at_least(self.cells.iter().map(|(cell, &parents)| {
                (pick(band(f64::from(cell.0[0]) * self.multiplier)) as usize, parents)
            }))
        };
        let (low, high) = (rounded(|band| band.0), rounded(|band| band.1));
        let low = low.into_iter().chain(std::iter::repeat(0.0));
        low.zip(high).map(|(low, high)| (band(low).0, band(high).1)).collect()
    }

    /// How far the count of one cell is from this target.
    pub(crate) fn missed(&self, cell: &Cell, counts: &Counts) -> i64 {
        let count = counts.get(cell).map_or(0, |&n| n as i64);
        outside(count, band(self.get(cell)))
    }

    /// The sum of the differences in all cells, over the sum of the target.
    pub(crate) fn share_missed(&self, counts: &Counts) -> f64 {
        let unwanted = counts.keys().filter(|cell| !self.cells.contains_key(cell));
        let missed: i64 = self.cells.keys().chain(unwanted).map(|cell| self.missed(cell, counts)).sum();
        missed as f64 / self.cells.values().sum::<f64>().max(1.0)
    }

    /// The relative error of query `index` (0 is Q1); none where nothing is expected.
    pub(crate) fn query_error(index: usize, got: f64, want: f64) -> Option<f64> {
        let missed = if index == 2 { (got - want).abs() } else { outside(got as i64, band(want)) as f64 };
        (want > 0.0).then(|| missed / want)
    }
}

impl Targets {
    /// The target of one instance of a tool's feature.
    pub fn get(&self, tool: &str, instance: &str) -> Option<&Target> {
        self.features.get(tool)?.get(instance)
    }

    pub fn insert(&mut self, tool: &str, instance: String, target: Target) {
        self.features.entry(tool.into()).or_default().insert(instance, target);
    }
}

impl Profile {
    /// The counts of one instance of a tool's feature.
    pub fn get(&self, tool: &str, instance: &str) -> Option<&Counts> {
        self.features.get(tool)?.get(instance)
    }

    /// Notes an instance's counts, unless they are empty and its metric leaves such out.
    pub fn insert(&mut self, tool: &str, metric: &dyn Metric, instance: String, counts: Counts) {
        if metric.keeps_zeros() || !counts.is_empty() {
            self.features.entry(tool.into()).or_default().insert(instance, counts);
        }
    }
}
