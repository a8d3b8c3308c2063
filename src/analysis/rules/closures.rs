//! Finds closure tables, which pair each row of a tree with all of its ancestors. No scaler rebuilds one, so they are
//! found for the check of the copy.

use itertools::Itertools;

use crate::model::{LinkId, NULL, Source};

/// So many rows must be in two or more pairs as the descendant, or the pattern may be chance.
const LEAST_BELOW: usize = 10;

/// In such a table, the ancestors of a row have one pair more each, from the root down to the row.
#[derive(Clone, Debug)]
pub struct Closure {
    pub name: String,
    pub ancestor: LinkId,
    pub descendant: LinkId,
    /// The pairs of a root: 1 if each row is paired with itself too, else 0.
    pub of_root: u32,
}

pub fn find(source: &Source) -> Vec<Closure> {
    let links = &source.schema.links;
    let may_be_end = |&link: &LinkId| {
        source.schema.grows(link)
            && links[link].child != links[link].parent
            && !source.fields[link].contains(&NULL)
    };
    let by_tables = (0..links.len())
        .filter(may_be_end)
        .into_group_map_by(|&link| (links[link].child, links[link].parent));
    let candidates = by_tables.into_values().sorted().flat_map(|ends| ends.into_iter().permutations(2));
    candidates.filter_map(|ends| closure(source, ends[0], ends[1])).collect()
}

fn closure(source: &Source, ancestor: LinkId, descendant: LinkId) -> Option<Closure> {
    let pairs_of = source.degrees(descendant);
    let of_root = *pairs_of.iter().min().filter(|&&pairs| pairs <= 1)?;
    let rows = source.fields[descendant].iter().zip(&source.fields[ancestor]);
    let levels = rows.map(|(&row, &above)| (row, pairs_of[above as usize]));
    // This rules out nearly all other tables at their first rows.
    if levels.clone().any(|(row, level)| level > pairs_of[row as usize]) {
        return None;
    }
    let expected = (0..)
        .zip(&pairs_of)
        .flat_map(|(row, &pairs)| (of_root..of_root + pairs).map(move |level| (row, level)));
    let below = pairs_of.iter().filter(|&&pairs| pairs >= 2).count();
    let [ancestors, descendants] = [ancestor, descendant].map(|link| &source.schema.links[link].name);
    let name = format!("{ancestors} lists all ancestors of {descendants}");
    (below >= LEAST_BELOW && levels.sorted_unstable().eq(expected)).then_some(Closure {
        name,
        ancestor,
        descendant,
        of_root,
    })
}
