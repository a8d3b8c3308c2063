//! Fan-out: how many parents have n children, on each link.

pub mod generate;
mod ranks;

use std::sync::Arc;

use anyhow::Result;
use rustc_hash::FxHashMap;

use super::marks::{Marks, Net, Readers, add, degree_changes};
use super::{Brief, Feature, Scout, Tool, Turn};
use crate::model::{Cell, Change, Counts, Dataset, FieldId, Kind, LinkId, Modification, NULL, Row, outside};

#[derive(Default)]
pub struct Fanout {
    goals: Vec<Arc<Goal>>,
}

struct Goal {
    name: String,
    link: LinkId,
    /// The fewest and the most parents that should have at least n children.
    bands: Vec<(i64, i64)>,
    children: f64,
}

impl Goal {
    #[inline]
    fn band(&self, level: u32) -> (i64, i64) {
        self.bands.get(level as usize).copied().unwrap_or_default()
    }
}

impl Tool for Fanout {
    fn name(&self) -> &str {
        Kind::Fanout.name()
    }

    fn generate(&mut self, brief: &Brief) -> Result<()> {
        let goal = |&link: &LinkId| {
            let name = brief.source.schema().links[link].name.clone();
            let target = brief.target(Kind::Fanout, &name)?;
            Some(Arc::new(Goal {
                name,
                link,
                bands: target.fanout_bands(),
                children: target.children().max(1.0),
            }))
        };
        self.goals = brief.shapes.fanouts.iter().filter_map(goal).collect();
        Ok(())
    }

    fn calculate(&self, data: &Dataset) -> Box<dyn Feature> {
        Box::new(Histograms {
            readers: Readers::of(self.goals.iter().map(|goal| [goal.link])),
            links: self.goals.iter().map(|goal| Levels::new(data, goal.clone())).collect(),
        })
    }

    fn tweak(&self, turn: &mut dyn Turn) -> Result<()> {
        self.goals.iter().try_for_each(|goal| ranks::match_ranks(goal, turn))
    }
}

/// How many parents have each number of children above 0.
pub fn count(data: &Dataset, link: LinkId) -> Counts {
    histogram(&levels(data, link))
}

/// How many parents have at least n children, at position n.
fn levels(data: &Dataset, link: LinkId) -> Vec<i64> {
    let degrees = (0..data.values(link)).map(|parent| (data.degree(link, parent) as usize, 1.0));
    crate::model::at_least(degrees).into_iter().map(|parents| parents as i64).collect()
}

fn histogram(above: &[i64]) -> Counts {
    let exactly = (1..above.len()).map(|n| (n, above[n] - above.get(n + 1).unwrap_or(&0)));
    exactly.filter(|&(_, parents)| parents > 0).map(|(n, p)| (Cell(vec![n as u32]), p as u64)).collect()
}

struct Histograms {
    links: Vec<Levels>,
    readers: Readers,
}

/// One link. A parent with n children counts on the levels 1 to n, so a child that comes or goes
/// changes one level.
struct Levels {
    goal: Arc<Goal>,
    above: Vec<i64>,
    missed: i64,
    surplus: Marks,
    deficit: Marks,
    /// Parents that reached each number of children. Some have left it since, which a draw checks.
    reached: FxHashMap<u32, Vec<Row>>,
}

impl Levels {
    fn new(data: &Dataset, goal: Arc<Goal>) -> Levels {
        let (link, mut above) = (goal.link, levels(data, goal.link));
        above.resize(above.len().max(goal.bands.len()), 0);
        let missed = (1..).zip(&above[1..]).map(|(level, &got)| outside(got, goal.band(level))).sum();
        let (surplus, deficit, reached) = Default::default();
        let mut levels = Levels { goal, above, missed, surplus, deficit, reached };
        (1..levels.above.len() as u32).for_each(|level| levels.mark(level));
        for parent in 0..data.values(link) {
            levels.reached.entry(data.degree(link, parent)).or_default().push(parent);
        }
        levels
    }

    fn mark(&mut self, level: u32) {
        let (got, (low, high)) = (self.above[level as usize], self.goal.band(level));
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
            (old.min(new) + 1..=old.max(new)).for_each(|level| add(&mut net, level, by.signum()));
        }
        let more = net.iter().map(|&(level, by)| {
            let (got, band) = (self.above.get(level as usize).copied().unwrap_or(0), self.goal.band(level));
            outside(got + by, band) - outside(got, band)
        });
        let more = more.sum();
        (net, more)
    }

    /// A parent that should give a child away (`gives`), or take one.
    fn parent(&self, gives: bool, scout: &mut Scout) -> Option<Row> {
        let (link, data, guards) = (self.goal.link, scout.data, scout.guards);
        let levels = if gives { &self.surplus } else { &self.deficit };
        scout.random.around(levels.items()).take(16).find_map(|level| {
            let degree = level - u32::from(!gives);
            let parents = scout.random.around(self.reached.get(&degree)?);
            parents
                .take(8)
                .find(|&p| data.degree(link, p) == degree && (gives || guards.may_be_parent(data, link, p)))
        })
    }
}

impl Feature for Histograms {
    fn fields(&self) -> Vec<FieldId> {
        self.readers.fields()
    }

    fn statistics(&self) -> Vec<(String, Counts)> {
        self.links.iter().map(|levels| (levels.goal.name.clone(), histogram(&levels.above))).collect()
    }

    fn error(&self, instance: usize) -> f64 {
        self.links[instance].missed as f64 / self.links[instance].goal.children
    }

    fn validate(&self, change: &Change, predict: &mut dyn FnMut(usize, f64)) {
        for instance in self.readers.touched(change) {
            let levels = &self.links[instance];
            predict(instance, (levels.missed + levels.differences(change).1) as f64 / levels.goal.children);
        }
    }

    fn update(&mut self, change: &Change) {
        for instance in self.readers.touched(change) {
            let levels = &mut self.links[instance];
            let (net, more) = levels.differences(change);
            levels.missed += more;
            for (level, by) in net {
                levels.above.resize(levels.above.len().max(level as usize + 1), 0);
                levels.above[level as usize] += by;
                levels.mark(level);
            }
            for (parent, by) in degree_changes(change, levels.goal.link) {
                let degree = change.data.degree(levels.goal.link, parent).wrapping_add_signed(by as i32);
                levels.reached.entry(degree).or_default().push(parent);
            }
        }
    }

    /// Moves one child from a level with too many parents, or to one with too few, or both.
    fn propose(&self, instance: usize, scout: &mut Scout) -> Option<Modification> {
        let (levels, data) = (&self.links[instance], scout.data);
        let link = levels.goal.link;
        let (giver, taker) = match (levels.parent(true, scout), levels.parent(false, scout)) {
            (giver @ Some(_), Some(_)) if scout.random.chance(0.1) => (giver, None),
            (Some(_), taker @ Some(_)) if scout.random.chance(0.1) => (None, taker),
            both => both,
        };
        let to_null = data.schema().is_optional(link) && scout.random.chance(0.5);
        let (row, parent) = match (giver, taker) {
            (Some(giver), Some(taker)) => (scout.movable_child(link, giver, taker)?, taker),
            (Some(giver), None) if to_null => (scout.movable_child(link, giver, NULL)?, NULL),
            (Some(giver), None) => {
                let row = scout.child(link, giver)?;
                (row, scout.other_parent(link, row)?)
            }
            (None, Some(taker)) => {
                let wanted = |row| (data.get(link, row) == NULL) == to_null;
                let row = scout.find(8, |scout| scout.any_row(link), wanted)?;
                let suggested = scout.guards.suggest(data, link, row, scout.random);
                (row, suggested.filter(|_| scout.random.chance(0.5)).unwrap_or(taker))
            }
            (None, None) => return None,
        };
        scout.fits(link, row, parent).then(|| Modification::of(link, row, parent))
    }
}
