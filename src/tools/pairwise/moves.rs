//! Adds a response to a pair of users, or takes one away. No post is ever added.

use crate::model::{Modification, NULL, Row, Triple};
use crate::tools::Scout;

/// How many rows are searched for a response that belongs to a pair.
const SEARCH: usize = 256;

/// Two users of whom one could answer the other; or one user twice.
pub fn new_pair(triple: &Triple, same: bool, scout: &mut Scout) -> Option<[Row; 2]> {
    let data = scout.data;
    if same && scout.random.chance(0.5) {
        // Users with few posts are rarely drawn by their responses.
        let user = data.get(triple.author, scout.any_row(triple.author)?);
        return (user != NULL).then_some([user; 2]);
    }
    let has_post = |row| data.get(triple.post, row) != NULL;
    let response = scout.find(8, |scout| scout.any_row(triple.post), has_post)?;
    let author =
        Some(data.get(triple.author, data.get(triple.post, response))).filter(|&user| user != NULL)?;
    Some([if same { author } else { scout.other_parent(triple.responder, response)? }, author])
}

/// Makes `responder` answer `author` once more, by any of the triple's three links.
pub fn bring(
    triple: &Triple,
    responder: Row,
    author: Row,
    scout: &mut Scout,
    modification: &mut Modification,
) -> Option<()> {
    // The last way is for schemas in which a response always has its post's user, and follows it.
    let way = scout.random.below(if responder == author { 10 } else { 8 });
    let (link, row, parent) = (0..8).find_map(|_| {
        let (link, row, parent) = match way {
            0..=3 => {
                let post = scout.child(triple.author, author)?;
                (triple.responder, scout.child(triple.post, post)?, responder)
            }
            4..=6 => {
                let response = scout.child(triple.responder, responder)?;
                let post = Some(scout.data.get(triple.post, response)).filter(|&post| post != NULL)?;
                (triple.author, post, author)
            }
            8 | 9 => (triple.author, scout.any_row(triple.author)?, author),
            _ => {
                (triple.post, scout.child(triple.responder, responder)?, scout.child(triple.author, author)?)
            }
        };
        scout.fits(link, row, parent).then_some((link, row, parent))
    })?;
    scout.send(modification, link, row, parent)
}

/// Makes `responder` answer `author` once less.
pub fn take_away(
    triple: &Triple,
    responder: Row,
    author: Row,
    scout: &mut Scout,
    modification: &mut Modification,
) -> Option<()> {
    let data = scout.data;
    let (responses, posts) =
        (data.children(triple.responder, responder), data.children(triple.author, author));
    let response = if responses.len() <= 3 * posts.len() {
        scout.random.around(responses).take(SEARCH).find(|&row| {
            let post = data.get(triple.post, row);
            post != NULL && data.get(triple.author, post) == author
        })?
    } else {
        let to_posts = scout.random.around(posts).flat_map(|post| data.children(triple.post, post));
        *to_posts.take(SEARCH).find(|&&row| data.get(triple.responder, row) == responder)?
    };
    match scout.random.below(8) {
        0..4 => scout.send_away(modification, triple.responder, response),
        4..7 => scout.send_away(modification, triple.author, data.get(triple.post, response)),
        _ => scout.send_away(modification, triple.post, response),
    }
}
