//! Q1 to Q4, the four queries that go with each triple: their values, targets and forecast.

use itertools::Itertools;

use super::NAME;
use super::metric::response_growth;
use crate::model::{Counts, Dataset, Queries, Sizes, Trend, Triple};
use crate::tools::responders;

/// The queries' values. `pairs` are the triple's pairwise counts, if it has any.
pub fn count(data: &Dataset, triple: &Triple, pairs: Option<&Counts>) -> Queries {
    let has_response = |&post: &u32| data.degree(triple.post, post) > 0;
    let users = 0..data.values(triple.author);
    let answered = users.filter(|&user| data.children(triple.author, user).iter().any(has_response));
    let [few, responders] =
        responders::totals(&responders::distinct(data, triple.post, triple.responder).collect_vec());
    let of_two_users = pairs.into_iter().flatten().filter(|(cell, _)| cell.0.len() == 2);
    let ordered_pairs: u64 = of_two_users.map(|(_, pairs)| pairs).sum();
    let posts = data.values(triple.post).max(1);
    [answered.count() as f64, few as f64, responders as f64 / f64::from(posts), (ordered_pairs / 2) as f64]
}

/// The values as they follow from the other targets. Further responses to a post come from the users who
/// answered it already, unless a unique key forbids that.
pub fn resize([q1, q2, q3, _]: Queries, triple: &Triple, sizes: &Sizes) -> Queries {
    let responses = response_growth(triple, sizes);
    let posts = sizes.parent_growth(triple.post);
    let users = sizes.parent_growth(triple.author);
    let is_once = sizes.most_sharing(&[triple.post, triple.responder]).is_some();
    let responders = if is_once { responses } else { responses.min(posts.max(users)) };
    let cells = sizes.targets.get(NAME, &triple.name).into_iter().flat_map(|target| &target.cells);
    let ordered_pairs = cells.filter(|(cell, _)| cell.0.len() == 2).map(|(_, pairs)| pairs);
    [
        q1 * users.min(posts).min(responses),
        q2 * posts.min(responses),
        q3 * responders / posts.max(f64::MIN_POSITIVE),
        ordered_pairs.map(|pairs| pairs / 2.0).sum(),
    ]
}

/// What `factor` plain replicas would measure. Q3 is a mean, and stays.
pub fn replicated([q1, q2, q3, q4]: Queries, factor: f64) -> Queries {
    [q1 * factor, q2 * factor, q3, q4 * factor]
}

/// Extends the values of each snapshot along with the number of responses. Of Q3, the sum is extended.
pub fn forecast(past: &[Queries], responses: &Trend, posts: &Trend) -> Queries {
    let extend = |query: usize| responses.extend(&past.iter().map(|values| values[query]).collect_vec());
    let responders = past.iter().zip(&posts.sizes).map(|(values, posts)| values[2] * posts).collect_vec();
    [extend(0), extend(1), responses.extend(&responders) / posts.next.max(1.0), extend(3)]
}
