//! Adds a response to a pair of users, or takes one away. No post is ever added.

use crate::model::{Modification, NULL, Row, Triple};
use crate::tools::MoveSampler;
use crate::tools::self_responses::{addressee, is_self_response};
use crate::tools::tactics::Tactic;
use crate::tools::tally::{Aim, SELF, Step, Tally};

/// How many rows are searched for a response that belongs to a pair.
const SEARCH: usize = 256;

/// The responder and the author in one of a pair's members.
pub fn roles([u, v]: [Row; 2], member: usize) -> (Row, Row) {
    if member == 1 { (v, u) } else { (u, v) }
}

/// The pair that an aim names, or else one that does not appear yet and could.
pub fn pair_of(
    aim: &Aim<2>,
    triple: &Triple,
    tally: &Tally<2>,
    sampler: &mut MoveSampler,
) -> Option<[Row; 2]> {
    if aim.tuple.is_some() {
        return aim.tuple;
    }
    let member = aim.steps.first()?.member;
    let is_one_user = member == usize::from(SELF);
    (0..16).find_map(|_| {
        let (u, v) = roles(any_pair(triple, is_one_user, sampler)?, member);
        let is_new = !tally.contains(&[u.min(v), u.max(v)]);
        (is_new && (u == v) == is_one_user).then_some([u, v])
    })
}

/// Two users of whom the first could answer the second; or one user twice.
fn any_pair(triple: &Triple, is_one_user: bool, sampler: &mut MoveSampler) -> Option<[Row; 2]> {
    let data = sampler.data;
    if data.values(triple.author) == 0 {
        return None;
    }
    if sampler.random.chance(0.05) {
        let [u, v] = [(); 2].map(|()| sampler.random.below(data.values(triple.author)));
        return Some([u, if is_one_user { u } else { v }]);
    }
    // Users with few posts are rarely drawn by their responses.
    if is_one_user && sampler.random.chance(0.5) {
        let user = data.get(triple.author, sampler.any_row(triple.author)?);
        return (user != NULL).then_some([user; 2]);
    }
    let has_post = |row| data.get(triple.post, row) != NULL;
    let response = sampler.find(8, |sampler| sampler.any_row(triple.post), has_post)?;
    let author = addressee(data, triple, response)?;
    let responder = if is_one_user { author } else { sampler.other_parent(triple.responder, response)? };
    Some([responder, author])
}

/// Makes `responder` answer `author` once more, by any of the triple's three links.
pub fn bring(
    triple: &Triple,
    responder: Row,
    author: Row,
    sampler: &mut MoveSampler,
    modification: &mut Modification,
) -> Option<()> {
    let tactic = sampler.choose(&[
        (Tactic::BringByResponder, 4.0),
        (Tactic::BringByAuthor, 3.0),
        (Tactic::BringByPost, 1.0),
        (Tactic::BringByAnyPost, if responder == author { 2.0 } else { 0.0 }),
    ]);
    let (link, row, parent) = (0..8).find_map(|_| {
        let (link, row, parent) = match tactic {
            Tactic::BringByResponder => {
                let post = sampler.child(triple.author, author)?;
                (triple.responder, sampler.child(triple.post, post)?, responder)
            }
            Tactic::BringByAuthor => {
                let response = sampler.child(triple.responder, responder)?;
                let post = Some(sampler.data.get(triple.post, response)).filter(|&post| post != NULL)?;
                (triple.author, post, author)
            }
            // The post brings its own responses along.
            Tactic::BringByAnyPost => (triple.author, sampler.any_row(triple.author)?, author),
            _ => {
                let response = sampler.child(triple.responder, responder)?;
                (triple.post, response, sampler.child(triple.author, author)?)
            }
        };
        sampler.fits(link, row, parent).then_some((link, row, parent))
    })?;
    sampler.send(modification, link, row, parent)
}

/// Makes `responder` answer `author` once less.
pub fn take_away(
    triple: &Triple,
    responder: Row,
    author: Row,
    sampler: &mut MoveSampler,
    modification: &mut Modification,
) -> Option<()> {
    let response = find_response(triple, responder, author, &[], sampler)?;
    let post = sampler.data.get(triple.post, response);
    match sampler.choose(&[
        (Tactic::TakeByResponder, 4.0),
        (Tactic::TakeByAuthor, 3.0),
        (Tactic::TakeByPost, 1.0),
    ]) {
        Tactic::TakeByResponder => sampler.send_away(modification, triple.responder, response),
        Tactic::TakeByAuthor => sampler.send_away(modification, triple.author, post),
        _ => sampler.send_away(modification, triple.post, response),
    }
}

/// Gives some response to the author of its post. Where that user has a response to another's post, the two trade.
pub fn make_self_response(triple: &Triple, sampler: &mut MoveSampler) -> Option<Modification> {
    let data = sampler.data;
    let link = triple.responder;
    let is_to_another = |row| data.get(link, row) != NULL && !is_self_response(data, triple, row);
    let response = sampler.find(8, |sampler| sampler.any_row(link), is_to_another)?;
    let author = addressee(data, triple, response).filter(|&author| sampler.fits(link, response, author))?;
    let responder = data.get(link, response);
    let mut modification = Modification::of(link, response, author);
    let mut by_author = sampler.random.around(data.children(link, author)).take(16);
    if let Some(partner) = by_author.find(|&row| is_to_another(row) && sampler.fits(link, row, responder)) {
        modification.replace(link, partner, responder);
    }
    Some(modification)
}

/// A response of `responder` to `author` that is none of `taken`.
fn find_response(
    triple: &Triple,
    responder: Row,
    author: Row,
    taken: &[Row],
    sampler: &mut MoveSampler,
) -> Option<Row> {
    let data = sampler.data;
    let responses = data.children(triple.responder, responder);
    let posts = data.children(triple.author, author);
    if responses.len() <= 3 * posts.len() {
        let mut candidates = sampler.random.around(responses).take(SEARCH);
        return candidates.find(|&row| addressee(data, triple, row) == Some(author) && !taken.contains(&row));
    }
    let to_posts =
        sampler.random.around(posts).take(SEARCH).flat_map(|post| data.children(triple.post, post));
    let mut candidates = to_posts.take(SEARCH).copied();
    candidates.find(|&row| data.get(triple.responder, row) == responder && !taken.contains(&row))
}

/// Deletes the links of the responses that a plan takes away, and inserts those that it adds into them. An author
/// without a post gets one.
pub fn carry_out(
    triple: &Triple,
    tally: &Tally<2>,
    aims: Vec<Aim<2>>,
    sampler: &mut MoveSampler,
) -> Option<Modification> {
    let mut freed = Vec::new();
    let mut wanted = Vec::new();
    for aim in aims {
        let pair = pair_of(&aim, triple, tally, sampler)?;
        for Step { member, adds } in aim.steps {
            let (responder, author) = roles(pair, member);
            if adds {
                wanted.push((responder, author));
            } else {
                freed.push(find_response(triple, responder, author, &freed, sampler)?);
            }
        }
    }
    let mut modification = Modification::default();
    let mut given_posts = std::collections::BTreeMap::new();
    for ((responder, author), &row) in wanted.into_iter().zip(&freed) {
        let post = match given_posts.get(&author).copied().or_else(|| sampler.child(triple.author, author)) {
            Some(post) => post,
            None => {
                let post = spare_post(triple, &freed, sampler, &mut modification)?;
                modification.replace(triple.author, post, author);
                given_posts.insert(author, post);
                post
            }
        };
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
    let responses = |post| data.children(triple.post, post);
    let posts = (0..8).filter_map(|_| sampler.any_row(triple.author).filter(|&post| has_fellows(post)));
    let post =
        posts.min_by_key(|&post| responses(post).len()).filter(|&post| responses(post).len() <= SEARCH)?;
    let fellows = data.children(triple.author, data.get(triple.author, post));
    let fellow = sampler.random.around(fellows).find(|&other| other != post)?;
    for &row in responses(post).iter().filter(|row| !freed.contains(row)) {
        modification.replace(triple.post, row, fellow);
    }
    Some(post)
}
