//! Adds an appearance to a tuple of parents, or takes one away.

use std::cmp::Reverse;

use super::{Tuple, tuple};
use crate::model::{Change, Group, LinkId, Modification, NULL, Random, Row};
use crate::tools::MoveSampler;
use crate::tools::tally::{Aim, Step, Tally};

/// How many of a parent's children are searched for one that belongs to a tuple.
const SEARCH: usize = 128;
/// How often the link that is the better to change is changed.
const PREFERENCE: f64 = 0.9;

/// The tuple that an aim names, or else a new one.
pub fn tuple_of(aim: &Aim<4>, group: &Group, tally: &Tally<4>, sampler: &mut MoveSampler) -> Option<Tuple> {
    aim.tuple.or_else(|| new_tuple(&group.members[aim.steps.first()?.member], tally, sampler))
}

/// A tuple that does not appear yet: the parents of some row, with one of them exchanged.
fn new_tuple(links: &[LinkId], tally: &Tally<4>, sampler: &mut MoveSampler) -> Option<Tuple> {
    (0..4).find_map(|_| {
        let row = sampler.any_row(links[0])?;
        let exchanged = sampler.random.below(links.len() as u32) as usize;
        let mut tuple = [0; 4];
        for (place, &link) in links.iter().enumerate() {
            let parent = sampler.data.get(link, row);
            tuple[place] =
                if place == exchanged || parent == NULL { sampler.other_parent(link, row)? } else { parent };
        }
        (!tally.contains(&tuple)).then_some(tuple)
    })
}

/// Some of a member's rows that have these parents.
fn rows_of<'a, 'data: 'a>(
    links: &'a [LinkId],
    parents: &'a Tuple,
    sampler: &mut MoveSampler<'data>,
) -> impl Iterator<Item = Row> + use<'a, 'data> {
    let view = Change { data: sampler.data, edits: &[] };
    let rows = links.iter().zip(parents).map(|(&link, &parent)| view.data.children(link, parent));
    let rows = sampler.random.around(rows.min_by_key(|rows| rows.len()).unwrap_or_default());
    rows.take(SEARCH).filter(move |&row| tuple(&view, links, row) == Some(*parents))
}

/// Deletes the links of the rows that a plan takes away, and inserts the tuples that it adds into them.
pub fn carry_out(
    group: &Group,
    tally: &Tally<4>,
    aims: Vec<Aim<4>>,
    sampler: &mut MoveSampler,
) -> Option<Modification> {
    let mut freed = vec![Vec::new(); group.members.len()];
    let mut wanted = Vec::new();
    for aim in aims {
        let tuple = tuple_of(&aim, group, tally, sampler)?;
        for Step { member, adds } in aim.steps {
            if adds {
                wanted.push((member, tuple));
            } else {
                let row = rows_of(&group.members[member], &tuple, sampler)
                    .find(|row| !freed[member].contains(row))?;
                freed[member].push(row);
            }
        }
    }
    let mut modification = Modification::default();
    for (member, tuple) in wanted {
        let row = freed[member].pop()?;
        for (&link, parent) in group.members[member].iter().zip(tuple) {
            modification.delete(link, row).insert(link, row, parent);
        }
    }
    Some(modification)
}

/// Gives a row the parents of `tuple`; mostly a row that has one of them already.
pub fn bring(
    group: &Group,
    member: usize,
    tuple: &Tuple,
    sampler: &mut MoveSampler,
    modification: &mut Modification,
) -> Option<()> {
    let data = sampler.data;
    let links = &group.members[member];
    let shared = place(links, |link| members_with(group, link), sampler.random);
    let differing =
        |row| links.iter().zip(tuple).filter(move |&(&link, &parent)| data.get(link, row) != parent);
    let anywhere = sampler.random.chance(0.1);
    let row = (0..8).find_map(|_| {
        let row = if anywhere {
            sampler.any_row(links[0])?
        } else {
            sampler.child(links[shared], tuple[shared])?
        };
        let can_move = differing(row).all(|(&link, &parent)| sampler.fits(link, row, parent));
        (can_move && differing(row).next().is_some()).then_some(row)
    })?;
    differing(row).try_for_each(|(&link, &parent)| sampler.send(modification, link, row, parent))
}

/// Gives a row of `tuple` another parent.
pub fn take_away(
    group: &Group,
    member: usize,
    tuple: &Tuple,
    sampler: &mut MoveSampler,
    modification: &mut Modification,
) -> Option<()> {
    let links = &group.members[member];
    let row = rows_of(links, tuple, sampler).next()?;
    let changed = place(links, |link| Reverse(members_with(group, link)), sampler.random);
    sampler.send_away(modification, links[changed], row)
}

/// A change to a link disturbs a tuple in each member that has it. So it is quicker to judge, and likelier to pass,
/// where those are few.
fn members_with(group: &Group, link: LinkId) -> usize {
    group.members.iter().filter(|links| links.contains(&link)).count()
}

/// The place of one of a member's links, and mostly of one that ranks highest.
fn place<K: Ord>(links: &[LinkId], rank: impl Fn(LinkId) -> K, random: &mut Random) -> usize {
    let drawn = random.below(links.len() as u32) as usize;
    let higher = (0..links.len()).filter(|&other| rank(links[other]) > rank(links[drawn]));
    higher.max_by_key(|&other| rank(links[other])).filter(|_| random.chance(PREFERENCE)).unwrap_or(drawn)
}
