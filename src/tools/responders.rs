//! Responders: how many distinct users respond to a post, as Q2 and Q3 count them. The other features leave that
//! open where only some responses have a user.

use anyhow::Result;
use itertools::Itertools;

use super::marks::{Net, Readers, add};
use super::{Feature, MoveSampler, TargetContext, Tool};
use crate::model::{
    Cell, Cells, Change, Counts, Dataset, FieldId, LinkId, Modification, NULL, Row, Triple, band, outside,
};

pub const NAME: &str = "responders";

/// Q2 counts the posts with at most so many responders.
const FEW: u32 = 10;

#[derive(Default)]
pub struct Responders {
    goals: Vec<Goal>,
}

#[derive(Clone)]
struct Goal {
    name: String,
    post: LinkId,
    responder: LinkId,
    /// The posts with few responders, and the responders summed over all posts.
    wants: [f64; 2],
}

impl Tool for Responders {
    fn name(&self) -> &str {
        NAME
    }

    fn generate(&mut self, context: &TargetContext) -> Result<()> {
        let links = &context.source.schema().links;
        let goals =
            context.instances.triples.iter().filter_map(|&Triple { ref name, post, responder, .. }| {
                let [_, few, mean, _] = *context.targets.queries.get(name)?;
                let posts = f64::from(context.rows(links[post].parent));
                let name = format!("{}, {}", links[post].name, links[responder].name);
                (mean > 0.0).then_some(Goal { name, post, responder, wants: [few, mean * posts] })
            });
        self.goals = goals.unique_by(|goal| (goal.post, goal.responder)).collect();
        Ok(())
    }

    fn targets(&self) -> Vec<(String, Cells)> {
        let cells =
            |goal: &Goal| (2..).zip(goal.wants).map(|(query, want)| (Cell(vec![query]), want)).collect();
        self.goals.iter().map(|goal| (goal.name.clone(), cells(goal))).collect()
    }

    fn calculate(&self, data: &Dataset) -> Box<dyn Feature> {
        let count = |goal: &Goal| {
            let of_post = distinct(data, goal.post, goal.responder).collect_vec();
            Posts { goal: goal.clone(), totals: totals(&of_post), of_post }
        };
        Box::new(Distributions {
            readers: Readers::of(self.goals.iter().map(|goal| [goal.post, goal.responder])),
            instances: self.goals.iter().map(count).collect(),
        })
    }
}

/// The number of distinct responders to each post.
pub fn distinct(data: &Dataset, post: LinkId, responder: LinkId) -> impl Iterator<Item = u32> {
    let mut last_post_of = vec![NULL; data.values(responder) as usize];
    (0..data.values(post)).map(move |row| {
        let mut responders = 0;
        for &response in data.children(post, row) {
            let user = data.get(responder, response);
            if user != NULL && last_post_of[user as usize] != row {
                last_post_of[user as usize] = row;
                responders += 1;
            }
        }
        responders
    })
}

/// The posts with few responders, and the responders of all.
pub fn totals(of_post: &[u32]) -> [i64; 2] {
    [of_post.iter().copied().map(is_few).sum(), of_post.iter().copied().map(i64::from).sum()]
}

fn is_few(responders: u32) -> i64 {
    (1..=FEW).contains(&responders).into()
}

/// One instance.
struct Posts {
    goal: Goal,
    /// The distinct responders of each post.
    of_post: Vec<u32>,
    /// What [`Goal::wants`] is held against.
    totals: [i64; 2],
}

impl Posts {
    /// How the responders of each post change, and the totals afterwards.
    fn effect(&self, change: &Change) -> (Net<Row>, [i64; 2]) {
        let Goal { post, responder, .. } = self.goal;
        let data = change.data;
        let mut more_responses = Net::new();
        for row in change.rows(&[post, responder]) {
            add(&mut more_responses, (data.get(post, row), data.get(responder, row)), -1);
            add(&mut more_responses, (change.after(post, row), change.after(responder, row)), 1);
        }
        let mut more_responders = Net::new();
        for ((to, user), more) in more_responses {
            // A user starts or stops being a responder unless one of their responses to the post stays.
            let leaving = (-more).max(0) as usize;
            if to != NULL
                && user != NULL
                && more != 0
                && !self.has_more_responses_than(leaving, to, user, data)
            {
                add(&mut more_responders, to, more.signum());
            }
        }
        let [mut few, mut all] = self.totals;
        for &(to, more) in &more_responders {
            let before = self.of_post[to as usize];
            few += is_few(before.wrapping_add_signed(more as i32)) - is_few(before);
            all += more;
        }
        (more_responders, [few, all])
    }

    /// Looks through the post's responses or the user's, whichever are fewer.
    #[inline]
    fn has_more_responses_than(&self, count: usize, post: Row, user: Row, data: &Dataset) -> bool {
        let to_post = data.children(self.goal.post, post);
        let by_user = data.children(self.goal.responder, user);
        let (rows, column, wanted) = if to_post.len() <= by_user.len() {
            (to_post, data.column(self.goal.responder), user)
        } else {
            (by_user, data.column(self.goal.post), post)
        };
        rows.iter().filter(|&&row| column[row as usize] == wanted).nth(count).is_some()
    }

    fn error(&self, totals: [i64; 2]) -> f64 {
        let relative = |(got, want): (i64, f64)| outside(got, band(want)) as f64 / want.max(1.0);
        totals.into_iter().zip(self.goal.wants).map(relative).sum::<f64>() / 2.0
    }
}

struct Distributions {
    instances: Vec<Posts>,
    readers: Readers,
}

impl Feature for Distributions {
    fn fields(&self) -> Vec<FieldId> {
        self.readers.fields()
    }

    /// The cell of each total is the number of its query.
    fn statistics(&self) -> Vec<(String, Counts)> {
        let cells =
            |totals: [i64; 2]| (2..).zip(totals).map(|(query, n)| (Cell(vec![query]), n as u64)).collect();
        self.instances.iter().map(|posts| (posts.goal.name.clone(), cells(posts.totals))).collect()
    }

    fn error(&self, instance: usize) -> f64 {
        self.instances[instance].error(self.instances[instance].totals)
    }

    fn validate(&self, change: &Change, predict: &mut dyn FnMut(usize, f64)) {
        for instance in self.readers.touched(change) {
            let posts = &self.instances[instance];
            predict(instance, posts.error(posts.effect(change).1));
        }
    }

    fn update(&mut self, change: &Change) {
        for instance in self.readers.touched(change) {
            let posts = &mut self.instances[instance];
            let (changed, totals) = posts.effect(change);
            for (post, by) in changed {
                posts.of_post[post as usize] = posts.of_post[post as usize].wrapping_add_signed(by as i32);
            }
            posts.totals = totals;
        }
    }

    /// Gathers responders on posts that have some, or spreads them to posts that have none.
    fn propose(&self, instance: usize, sampler: &mut MoveSampler) -> Option<Modification> {
        let Posts { goal, of_post, totals } = &self.instances[instance];
        let data = sampler.data;
        let has_user = |row: Row| data.get(goal.responder, row) != NULL;
        let any_row = |sampler: &mut MoveSampler| sampler.any_row(goal.post);
        let mut modification = Modification::default();
        if sampler.random.chance(0.3) {
            let row = sampler.find(32, any_row, has_user)?;
            sampler.send_away(&mut modification, goal.responder, row)?;
            return Some(modification);
        }
        let gathers = totals[0] as f64 > goal.wants[0];
        let can_leave = |row: Row| {
            let responders = of_post.get(data.get(goal.post, row) as usize).copied().unwrap_or(0);
            has_user(row) && if gathers { responders == 1 } else { responders > 1 }
        };
        let row = sampler.find(64, any_row, can_leave)?;
        let other_post = |sampler: &mut MoveSampler| sampler.other_parent(goal.post, row);
        let post = sampler.find(8, other_post, |post| (of_post[post as usize] > 0) == gathers)?;
        sampler.send(&mut modification, goal.post, row, post)?;
        Some(modification)
    }
}
