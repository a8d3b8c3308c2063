//! Responders: how many distinct users respond to a post, as Q2 and Q3 count them. The other features leave that
//! open where only some responses have a user.

use anyhow::Result;
use itertools::Itertools;
use smallvec::SmallVec;

use super::marks::{Net, Readers, add};
use super::{Feature, MoveSampler, TargetContext, Tool};
use crate::model::{
    Cell, Cells, Change, Counts, Dataset, FieldId, LinkId, Modification, NULL, Row, band, outside,
};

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
        "responders"
    }

    fn generate(&mut self, context: &TargetContext) -> Result<()> {
        let links = &context.source.schema().links;
        let goals = context.instances.triples.iter().filter_map(|triple| {
            let [_, few, mean, _] =
                *context.targets.queries.get(&triple.name).filter(|queries| queries[2] > 0.0)?;
            let (post, responder) = (triple.post, triple.responder);
            let name = format!("{}, {}", links[post].name, links[responder].name);
            Some(Goal {
                name,
                post,
                responder,
                wants: [few, mean * f64::from(context.rows(links[post].parent))],
            })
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
    // The last post that each user was counted for.
    let mut seen = vec![NULL; data.values(responder) as usize];
    (0..data.values(post)).map(move |row| {
        let users = data.children(post, row).iter().map(|&response| data.get(responder, response));
        users.filter(|&user| user != NULL && std::mem::replace(&mut seen[user as usize], row) != row).count()
            as u32
    })
}

/// The posts with few responders, and the responders of all.
pub fn totals(of_post: &[u32]) -> [i64; 2] {
    [of_post.iter().copied().map(is_few).sum(), of_post.iter().copied().map(i64::from).sum()]
}

fn is_few(responders: u32) -> i64 {
    (1..=FEW).contains(&responders).into()
}

struct Posts {
    goal: Goal,
    of_post: Vec<u32>,
    totals: [i64; 2],
}

impl Posts {
    /// How the responders of each post change, and the totals afterwards.
    fn effect(&self, change: &Change) -> (Net<Row>, [i64; 2]) {
        let (&Goal { post, responder, .. }, data) = (&self.goal, change.data);
        let mut rows: SmallVec<[Row; 4]> =
            change.on(post).chain(change.on(responder)).map(|edit| edit.row).collect();
        rows.sort_unstable();
        rows.dedup();
        let mut pairs = Net::new();
        for row in rows {
            add(&mut pairs, (data.get(post, row), data.get(responder, row)), -1);
            add(&mut pairs, (change.after(post, row), change.after(responder, row)), 1);
        }
        let mut posts = Net::new();
        for ((to, user), by) in
            pairs.into_iter().filter(|&((to, user), by)| to != NULL && user != NULL && by != 0)
        {
            let (rows, link, parent) = match (data.children(post, to), data.children(responder, user)) {
                (to_post, by_user) if to_post.len() <= by_user.len() => (to_post, responder, user),
                (_, by_user) => (by_user, post, to),
            };
            // The pair comes or goes unless one of its responses stays.
            let stays = rows.iter().filter(|&&row| data.get(link, row) == parent).nth((-by).max(0) as usize);
            if stays.is_none() {
                add(&mut posts, to, by.signum());
            }
        }
        let mut totals = self.totals;
        for &(to, by) in &posts {
            let old = self.of_post[to as usize];
            totals = [totals[0] + is_few(old.wrapping_add_signed(by as i32)) - is_few(old), totals[1] + by];
        }
        (posts, totals)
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
        let (Posts { goal, of_post, totals }, data) = (&self.instances[instance], sampler.data);
        let (mut modification, gathers) = (Modification::default(), totals[0] as f64 > goal.wants[0]);
        let responders = |row: Row| of_post.get(data.get(goal.post, row) as usize).copied().unwrap_or(0);
        let has_user = |row: Row| data.get(goal.responder, row) != NULL;
        let any_row = |sampler: &mut MoveSampler| sampler.any_row(goal.post);
        if sampler.random.chance(0.3) {
            let row = sampler.find(32, any_row, has_user)?;
            sampler.send_away(&mut modification, goal.responder, row)?;
        } else {
            let row = sampler
                .find(64, any_row, |row| has_user(row) && responders(row).min(2) == 2 - u32::from(gathers))?;
            let other = |sampler: &mut MoveSampler| sampler.other_parent(goal.post, row);
            let post = sampler.find(8, other, |post| (of_post[post as usize] > 0) == gathers)?;
            sampler.send(&mut modification, goal.post, row, post)?;
        }
        Some(modification)
    }
}
