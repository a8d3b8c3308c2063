//! Fan-out: how many parents have n children, on each link.

mod categories;
mod levels;
pub mod metric;
mod ranks;

use std::sync::Arc;

use anyhow::Result;
use itertools::Itertools;

use self::categories::Categories;
use self::levels::Levels;
use super::marks::Readers;
use super::{Feature, MoveSampler, TargetContext, Tool, Turn};
use crate::model::{Change, Counts, Dataset, FieldId, LinkId, Modification, NULL, Row};

pub const NAME: &str = "fanout";

#[derive(Default)]
pub struct Fanout {
    goals: Vec<Arc<Goal>>,
}

struct Goal {
    name: String,
    link: LinkId,
    /// The fewest and the most parents that should have at least n children.
    bands: Vec<(i64, i64)>,
    /// The children that the link should have, which errors are divided by.
    children: f64,
    /// On a link into a lookup: the fewest and the most children of each parent.
    by_parent: Option<Vec<(i64, i64)>>,
}

impl Goal {
    #[inline]
    fn band(&self, level: u32) -> (i64, i64) {
        self.bands.get(level as usize).copied().unwrap_or_default()
    }
}

impl Tool for Fanout {
    fn name(&self) -> &str {
        NAME
    }

    fn generate(&mut self, context: &TargetContext) -> Result<()> {
        let goal = |&link: &LinkId| {
            let name = context.source.schema().links[link].name.clone();
            let target = context.target(NAME, &name)?;
            let by_parent = (!context.source.schema().grows(link))
                .then(|| categories::bands(context.source, link, target));
            Some(Arc::new(Goal {
                name,
                link,
                bands: if by_parent.is_some() { Vec::new() } else { target.fanout_bands() },
                children: target.children().max(1.0),
                by_parent,
            }))
        };
        self.goals = context.instances.fanouts.iter().filter_map(goal).collect();
        Ok(())
    }

    fn calculate(&self, data: &Dataset) -> Box<dyn Feature> {
        let counter = |goal: Arc<Goal>| -> Box<dyn Counter> {
            match &goal.by_parent {
                Some(bands) => Box::new(Categories::new(data, goal.link, bands)),
                None => Box::new(Levels::new(data, goal)),
            }
        };
        Box::new(Histograms {
            goals: self.goals.clone(),
            readers: Readers::of(self.goals.iter().map(|goal| [goal.link])),
            links: self.goals.iter().map(|goal| counter(goal.clone())).collect(),
        })
    }

    fn tweak(&self, turn: &mut dyn Turn) -> Result<()> {
        let sampler = turn.scout();
        let mut goals = self.goals.iter().sorted_by_key(|goal| sampler.order_of_moving(goal.link));
        goals.try_for_each(|goal| ranks::match_ranks(goal, turn))
    }
}

/// The statistics of one link.
trait Counter: Send + Sync {
    fn histogram(&self) -> Counts;
    /// The children that are misplaced.
    fn missed(&self) -> i64;
    /// How many more would be after a change.
    fn more_missed(&self, change: &Change) -> i64;
    fn update(&mut self, change: &Change);
    /// A parent that should give a child away (`gives`), or take one.
    fn parent(&self, gives: bool, sampler: &mut MoveSampler) -> Option<Row>;
}

struct Histograms {
    goals: Vec<Arc<Goal>>,
    links: Vec<Box<dyn Counter>>,
    readers: Readers,
}

impl Feature for Histograms {
    fn fields(&self) -> Vec<FieldId> {
        self.readers.fields()
    }

    fn statistics(&self) -> Vec<(String, Counts)> {
        self.goals.iter().zip(&self.links).map(|(goal, link)| (goal.name.clone(), link.histogram())).collect()
    }

    fn error(&self, instance: usize) -> f64 {
        self.links[instance].missed() as f64 / self.goals[instance].children
    }

    fn validate(&self, change: &Change, predict: &mut dyn FnMut(usize, f64)) {
        for instance in self.readers.touched(change) {
            let link = &self.links[instance];
            predict(
                instance,
                (link.missed() + link.more_missed(change)) as f64 / self.goals[instance].children,
            );
        }
    }

    fn update(&mut self, change: &Change) {
        for instance in self.readers.touched(change) {
            self.links[instance].update(change);
        }
    }

    /// Moves one child away from a parent with too many, or to one with too few, or both.
    fn propose(&self, instance: usize, sampler: &mut MoveSampler) -> Option<Modification> {
        let counter = &self.links[instance];
        let data = sampler.data;
        let link = self.goals[instance].link;
        // Now and then one of the two is left open, for when rules keep them apart.
        let (giver, taker) = match (counter.parent(true, sampler), counter.parent(false, sampler)) {
            (giver @ Some(_), Some(_)) if sampler.random.chance(0.1) => (giver, None),
            (Some(_), taker @ Some(_)) if sampler.random.chance(0.1) => (None, taker),
            both => both,
        };
        let to_null = data.schema().is_optional(link) && sampler.random.chance(0.5);
        let (row, parent) = match (giver, taker) {
            (Some(giver), Some(taker)) => (sampler.movable_child(link, giver, taker)?, taker),
            (Some(giver), None) if to_null => (sampler.movable_child(link, giver, NULL)?, NULL),
            (Some(giver), None) => {
                let row = sampler.child(link, giver)?;
                (row, sampler.other_parent(link, row)?)
            }
            (None, Some(taker)) => {
                let wanted = |row| (data.get(link, row) == NULL) == to_null;
                let row = sampler.find(8, |sampler| sampler.any_row(link), wanted)?;
                let suggested = sampler.guards.suggest(data, link, row, sampler.random);
                (row, suggested.filter(|_| sampler.random.chance(0.5)).unwrap_or(taker))
            }
            (None, None) => return None,
        };
        // Where rules keep the giver's children from the taker, the lack can pass through other parents.
        let mut modification = Modification::step(giver.is_none() && sampler.guards.is_timed(data, link));
        modification.replace(link, row, parent);
        sampler.fits(link, row, parent).then_some(modification)
    }
}
