//! Adds a response to a pair of users, or takes one away. No post is ever added.

use crate::model::{Modification, NULL, Row, Triple};
use crate::tools::MoveSampler;
use crate::tools::tally::{Aim, OWN, Tally};

/// How many rows are searched for a response that belongs to a pair.
const SEARCH: usize = 256;

/// The responder and the author in one of a pair's members.
pub fn roles([u, v]: [Row; 2], member: usize) -> (Row, Row) {
    if member == 1 { (v, u) } else { (u, v) }
}

/// A pair that does not appear yet, and could in `member`.
pub fn new_pair(
    triple: &Triple,
    tally: &Tally<2>,
    member: usize,
    sampler: &mut MoveSampler,
) -> Option<[Row; 2]> {
    (0..16).find_map(|_| {
        let pair = any_pair(triple, member == usize::from(OWN), sampler)?;
        let (u, v) = roles(pair, member);
        (!tally.contains(&[u.min(v), u.max(v)]) && (u == v) == (member == usize::from(OWN))).then_some([u, v])
    })
}

/// Two users of whom the first could answer the second; or one user twice.
fn any_pair(triple: &Triple, same: bool, sampler: &mut MoveSampler) -> Option<[Row; 2]> {
    let data = sampler.data;
    if sampler.random.chance(0.05) {
        let [u, v] = [(); 2].map(|()| sampler.random.below(data.values(triple.author)));
        return Some([u, if same { u } else { v }]);
    } else if same && sampler.random.chance(0.5) {
        // Users with few posts are rarely drawn by their responses.
        let user = data.get(triple.author, sampler.any_row(triple.author)?);
        return (user != NULL).then_some([user; 2]);
    }
    let has_post = |row| data.get(triple.post, row) != NULL;
    let response = sampler.find(8, |sampler| sampler.any_row(triple.post), has_post)?;
    let author =
        Some(data.get(triple.author, data.get(triple.post, response))).filter(|&user| user != NULL)?;
    Some([if same { author } else { sampler.other_parent(triple.responder, response)? }, author])
}

/// Makes `responder` answer `author` once more, by any of the triple's three links.
pub fn bring(
    triple: &Triple,
    responder: Row,
    author: Row,
    sampler: &mut MoveSampler,
    modification: &mut Modification,
) -> Option<()> {
    // The last way is for schemas in which a response always has its post's user, and follows it.
    let way = sampler.random.below(if responder == author { 10 } else { 8 });
    let (link, row, parent) = (0..8).find_map(|_| {
        let (link, row, parent) = match way {
            0..=3 => {
                let post = sampler.child(triple.author, author)?;
                (triple.responder, sampler.child(triple.post, post)?, responder)
            }
            4..=6 => {
                let response = sampler.child(triple.responder, responder)?;
                let post = Some(sampler.data.get(triple.post, response)).filter(|&post| post != NULL)?;
                (triple.author, post, author)
            }
            8 | 9 => (triple.author, sampler.any_row(triple.author)?, author),
            _ => (
                triple.post,
                sampler.child(triple.responder, responder)?,
                sampler.child(triple.author, author)?,
            ),
        };
        sampler.fits(link, row, parent).then_some((link, row, parent))
    })?;
    sampler.send(modification, link, row, parent)
}

/// A response of `responder` to `author` that is none of `taken`.
fn response(
    triple: &Triple,
    responder: Row,
    author: Row,
    taken: &[Row],
    sampler: &mut MoveSampler,
) -> Option<Row> {
    let data = sampler.data;
    let (responses, posts) =
        (data.children(triple.responder, responder), data.children(triple.author, author));
    if responses.len() <= 3 * posts.len() {
        sampler.random.around(responses).take(SEARCH).find(|&row| {
            let post = data.get(triple.post, row);
            post != NULL && data.get(triple.author, post) == author && !taken.contains(&row)
        })
    } else {
        let to_posts = sampler.random.around(posts).flat_map(|post| data.children(triple.post, post));
        to_posts
            .take(SEARCH)
            .copied()
            .find(|row| data.get(triple.responder, *row) == responder && !taken.contains(row))
    }
}

/// Deletes the links of the responses that a plan takes away, and inserts those that it adds into them. An author
/// without a post gets one.
pub fn carry_out(
    triple: &Triple,
    tally: &Tally<2>,
    aims: Vec<Aim<2>>,
    sampler: &mut MoveSampler,
) -> Option<Modification> {
    let (mut freed, mut wanted) = (Vec::new(), Vec::new());
    for Aim { tuple, steps, .. } in aims {
        let pair = tuple.or_else(|| new_pair(triple, tally, steps[0].0, sampler))?;
        for (member, comes) in steps {
            let (responder, author) = roles(pair, member);
            match comes {
                true => wanted.push((responder, author)),
                false => freed.push(response(triple, responder, author, &freed, sampler)?),
            }
        }
    }
    let (mut modification, mut given) = (Modification::default(), Vec::<(Row, Row)>::new());
    for ((responder, author), &row) in wanted.into_iter().zip(&freed) {
        let own = given.iter().find(|gift| gift.0 == author).map(|gift| gift.1);
        let post = own.or_else(|| sampler.child(triple.author, author)).or_else(|| {
            let post = spare_post(triple, &freed, sampler, &mut modification)?;
            modification.replace(triple.author, post, author);
            given.push((author, post));
            Some(post)
        })?;
        modification.delete(triple.post, row).insert(triple.post, row, post);
        modification.delete(triple.responder, row).insert(triple.responder, row, responder);
    }
    Some(modification)
}

/// A post whose responses, those that are `freed` aside, `modification` moves to another post of its author.
fn spare_post(
    triple: &Triple,
    freed: &[Row],
    sampler: &mut MoveSampler,
    modification: &mut Modification,
) -> Option<Row> {
    let data = sampler.data;
    let has_fellows = |post| data.degree(triple.author, data.get(triple.author, post)) > 1;
    let posts = (0..8).filter_map(|_| sampler.any_row(triple.author).filter(|&post| has_fellows(post)));
    let post = posts.min_by_key(|&post| data.degree(triple.post, post))?;
    let fellows = data.children(triple.author, data.get(triple.author, post));
    let fellow = sampler.random.around(fellows).find(|&other| other != post)?;
    for &row in data.children(triple.post, post).iter().filter(|row| !freed.contains(row)) {
        modification.replace(triple.post, row, fellow);
    }
    Some(post)
}

/// Makes `responder` answer `author` once less.
pub fn take_away(
    triple: &Triple,
    responder: Row,
    author: Row,
    sampler: &mut MoveSampler,
    modification: &mut Modification,
) -> Option<()> {
    let (data, response) = (sampler.data, response(triple, responder, author, &[], sampler)?);
    match sampler.random.below(8) {
        0..4 => sampler.send_away(modification, triple.responder, response),
        4..7 => sampler.send_away(modification, triple.author, data.get(triple.post, response)),
        _ => sampler.send_away(modification, triple.post, response),
    }
}
