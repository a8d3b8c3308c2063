//! Adds an appearance to a tuple of parents, or takes one away.

use super::{Tuple, tuple};
use crate::model::{Change, Group, LinkId, Modification, NULL, Row};
use crate::tools::Scout;
use crate::tools::tally::{Aim, Tally};

/// How many of a parent's children are searched for one that belongs to a tuple.
const SEARCH: usize = 128;

/// A tuple that does not appear yet: the parents of some row, with one of them exchanged.
pub fn new_tuple(links: &[LinkId], tally: &Tally<4>, scout: &mut Scout) -> Option<Tuple> {
    (0..4).find_map(|_| {
        let row = scout.any_row(links[0])?;
        let (mut tuple, at) = ([0; 4], scout.random.below(links.len() as u32) as usize);
        for (place, &link) in links.iter().enumerate() {
            let own = scout.data.get(link, row);
            tuple[place] = if place == at || own == NULL { scout.other_parent(link, row)? } else { own };
        }
        (!tally.contains(&tuple)).then_some(tuple)
    })
}

/// Some of a member's rows that have these parents.
fn rows_of<'a, 'data: 'a>(
    links: &'a [LinkId],
    parents: &'a Tuple,
    scout: &mut Scout<'data>,
) -> impl Iterator<Item = Row> + use<'a, 'data> {
    let view = Change { data: scout.data, edits: &[] };
    let rows = links.iter().zip(parents).map(|(&link, &parent)| view.data.children(link, parent));
    let rows = scout.random.around(rows.min_by_key(|rows| rows.len()).unwrap_or_default());
    rows.take(SEARCH).filter(move |&row| tuple(&view, links, row) == Some(*parents))
}

/// Deletes the links of the rows that a plan takes away, and inserts the tuples that it adds into them.
pub fn carry_out(
    group: &Group,
    tally: &Tally<4>,
    aims: Vec<Aim<4>>,
    scout: &mut Scout,
) -> Option<Modification> {
    let (mut freed, mut wanted) = (vec![Vec::new(); group.members.len()], Vec::new());
    for Aim { tuple, steps, .. } in aims {
        let tuple = tuple.or_else(|| new_tuple(&group.members[steps[0].0], tally, scout))?;
        for (member, comes) in steps {
            if comes {
                wanted.push((member, tuple));
            } else {
                let row = rows_of(&group.members[member], &tuple, scout)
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
    links: &[LinkId],
    tuple: &Tuple,
    scout: &mut Scout,
    modification: &mut Modification,
) -> Option<()> {
    let data = scout.data;
    let at = scout.random.below(links.len() as u32) as usize;
    let differing =
        |row| links.iter().zip(tuple).filter(move |&(&link, &parent)| data.get(link, row) != parent);
    let anywhere = scout.random.chance(0.1);
    let row = (0..8).find_map(|_| {
        let row = if anywhere { scout.any_row(links[0])? } else { scout.child(links[at], tuple[at])? };
        let can_move = differing(row).all(|(&link, &parent)| scout.fits(link, row, parent));
        (can_move && differing(row).next().is_some()).then_some(row)
    })?;
    differing(row).try_for_each(|(&link, &parent)| scout.send(modification, link, row, parent))
}

/// Gives a row of `tuple` another parent.
pub fn take_away(
    links: &[LinkId],
    tuple: &Tuple,
    scout: &mut Scout,
    modification: &mut Modification,
) -> Option<()> {
    let row = rows_of(links, tuple, scout).next()?;
    let link = scout.random.pick(links)?;
    scout.send_away(modification, link, row)
}
