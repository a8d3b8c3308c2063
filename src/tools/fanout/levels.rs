//! A link between growing tables, where it does not matter which parent has how many children.

use std::sync::Arc;

use rustc_hash::FxHashMap;

use super::{Counter, Goal};
use crate::model::{Cell, Change, Counts, Dataset, LinkId, Row, outside};
use crate::tools::MoveSampler;
use crate::tools::marks::{Marks, Net, add, degree_changes};

/// How many parents have at least n children, at position n.
pub fn of(data: &Dataset, link: LinkId) -> Vec<i64> {
    let degrees = (0..data.values(link)).map(|parent| (data.degree(link, parent) as usize, 1.0));
    crate::model::at_least(degrees).into_iter().map(|parents| parents as i64).collect()
}

/// How many parents have exactly n children, from the result of [`of`].
pub fn histogram(above: &[i64]) -> Counts {
    let exactly = (1..above.len()).map(|n| (n, above[n] - above.get(n + 1).unwrap_or(&0)));
    exactly.filter(|&(_, parents)| parents > 0).map(|(n, p)| (Cell(vec![n as u32]), p as u64)).collect()
}

/// One link. A parent with n children counts on the levels 1 to n, so a child that comes or goes
/// changes one level.
pub struct Levels {
    goal: Arc<Goal>,
    /// The parents on each level.
    above: Vec<i64>,
    missed: i64,
    /// The levels with too many parents, and with too few.
    surplus: Marks,
    deficit: Marks,
    /// Parents that reached each number of children. Some have left it since, which a draw checks.
    reached: FxHashMap<u32, Vec<Row>>,
}

impl Levels {
    pub fn new(data: &Dataset, goal: Arc<Goal>) -> Levels {
        let link = goal.link;
        let mut above = of(data, link);
        above.resize(above.len().max(goal.bands.len()), 0);
        let missed = (1..).zip(&above[1..]).map(|(level, &got)| outside(got, goal.band(level))).sum();
        let mut levels = Levels {
            goal,
            above,
            missed,
            surplus: Marks::default(),
            deficit: Marks::default(),
            reached: FxHashMap::default(),
        };
        for level in 1..levels.above.len() as u32 {
            levels.mark(level);
        }
        for parent in 0..data.values(link) {
            levels.reached.entry(data.degree(link, parent)).or_default().push(parent);
        }
        levels
    }

    fn mark(&mut self, level: u32) {
        let got = self.above[level as usize];
        let (low, high) = self.goal.band(level);
        self.surplus.set(level, got > high);
        self.deficit.set(level, got < low);
    }

    /// The change of each level, and of the children that are misplaced.
    #[inline]
    fn differences(&self, change: &Change) -> (Net<u32>, i64) {
        let mut net = Net::new();
        for (parent, by) in degree_changes(change, self.goal.link) {
            let old = change.data.degree(self.goal.link, parent);
            let new = old.wrapping_add_signed(by as i32);
            for level in old.min(new) + 1..=old.max(new) {
                add(&mut net, level, by.signum());
            }
        }
        let more = net.iter().map(|&(level, by)| {
            let got = self.above.get(level as usize).copied().unwrap_or(0);
            let band = self.goal.band(level);
            outside(got + by, band) - outside(got, band)
        });
        let more = more.sum();
        (net, more)
    }
}

impl Counter for Levels {
    fn histogram(&self) -> Counts {
        histogram(&self.above)
    }

    fn missed(&self) -> i64 {
        self.missed
    }

    fn more_missed(&self, change: &Change) -> i64 {
        self.differences(change).1
    }

    fn update(&mut self, change: &Change) {
        let (net, more) = self.differences(change);
        self.missed += more;
        for (level, by) in net {
            self.above.resize(self.above.len().max(level as usize + 1), 0);
            self.above[level as usize] += by;
            self.mark(level);
        }
        for (parent, by) in degree_changes(change, self.goal.link) {
            let degree = change.data.degree(self.goal.link, parent).wrapping_add_signed(by as i32);
            self.reached.entry(degree).or_default().push(parent);
        }
    }

    fn parent(&self, gives: bool, sampler: &mut MoveSampler) -> Option<Row> {
        let link = self.goal.link;
        let MoveSampler { data, guards, .. } = *sampler;
        let levels = if gives { &self.surplus } else { &self.deficit };
        sampler.random.around(levels.items()).take(16).find_map(|level| {
            let degree = if gives { level } else { level - 1 };
            let suits = |&parent: &Row| {
                data.degree(link, parent) == degree && (gives || guards.may_be_parent(data, link, parent))
            };
            sampler.random.around(self.reached.get(&degree)?).take(8).find(suits)
        })
    }
}
