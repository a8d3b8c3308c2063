//! Keeps responses by a post's own author so, when the post or the response moves.
//!
//! In an edit history most rows are such *self-responses*. A post that changes its author and leaves them behind
//! turns each into a response between two users, and single moves hardly ever find the way back.

use super::MoveSampler;
use crate::model::{Dataset, LinkId, NULL, Row, Triple};

/// A post with more responses than this moves without any of them.
const MAX_RESPONSES: u32 = 64;

/// The author of the post that a response is to.
#[inline]
pub fn addressee(data: &Dataset, triple: &Triple, response: Row) -> Option<Row> {
    let post = Some(data.get(triple.post, response)).filter(|&post| post != NULL)?;
    Some(data.get(triple.author, post)).filter(|&author| author != NULL)
}

#[inline]
pub fn is_self_response(data: &Dataset, triple: &Triple, response: Row) -> bool {
    addressee(data, triple, response) == Some(data.get(triple.responder, response))
}

impl MoveSampler<'_> {
    /// The entries that have to change along with `row`'s move to `parent`, as (link, row, new parent).
    pub(crate) fn self_responses(&self, link: LinkId, row: Row, parent: u32) -> Vec<(LinkId, Row, u32)> {
        let data = self.data;
        let old = data.get(link, row);
        let mut entries = Vec::new();
        if old == NULL || parent == NULL {
            return entries;
        }
        for triple in self.graph.triples(link) {
            if link == triple.author && data.degree(triple.post, row) <= MAX_RESPONSES {
                let responses = data.children(triple.post, row).iter();
                let by_author = responses.filter(|&&response| data.get(triple.responder, response) == old);
                entries.extend(by_author.map(|&response| (triple.responder, response, parent)));
            } else if link == triple.post && is_self_response(data, triple, row) {
                entries.push((triple.responder, row, data.get(triple.author, parent)));
            }
        }
        entries.retain(|&(link, row, user)| user != NULL && self.fits(link, row, user));
        entries
    }

    /// Whether `row` is a self-response that would be none with another parent on `link`.
    pub(crate) fn is_tied_to_author(&self, link: LinkId, row: Row) -> bool {
        let mut triples = self.graph.triples(link).iter();
        triples.any(|triple| triple.responder == link && is_self_response(self.data, triple, row))
    }

    /// Sorts links so that those come first whose moves take others along: posts' authors, and responders last.
    pub(crate) fn order_of_moving(&self, link: LinkId) -> i32 {
        let triples = self.graph.triples(link);
        let is_author = triples.iter().any(|triple| triple.author == link);
        let is_responder = triples.iter().any(|triple| triple.responder == link);
        i32::from(is_responder) - 2 * i32::from(is_author)
    }
}
