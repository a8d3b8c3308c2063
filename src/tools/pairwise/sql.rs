//! Counts the pairs of each triple in SQL, and with them Q1 to Q4.

use std::collections::BTreeMap;

use itertools::Itertools;

use super::NAME;
use crate::model::counting::{Counted, CountingPlan, Part, aliased, is_set};
use crate::model::{Cell, Counts, LinkId, Queries, Schema, Triple};
use crate::tools::linear;

/// Unordered pairs of users by `x,y`, and users by `x` answers to themselves.
fn pairs_part(instance: usize) -> Part {
    Part::new(NAME, &[instance])
}

/// Posts by their number of distinct responders.
fn responders_part(post: LinkId, responder: LinkId) -> Part {
    Part::new("responders of a post", &[post, responder])
}

pub fn plan(plan: &mut CountingPlan, triples: &[Triple]) {
    let mut by_responses: BTreeMap<_, Vec<_>> = BTreeMap::new();
    for (instance, triple) in triples.iter().enumerate() {
        by_responses.entry((triple.post, triple.responder)).or_default().push((instance, triple.author));
    }
    for (&(post, responder), authors) in &by_responses {
        plan_responses(plan, post, responder, authors);
    }
    // Q1 is the stretch from a response to its post's author.
    let stretches = triples.iter().map(|triple| vec![triple.post, triple.author]);
    let uncounted = stretches.filter(|links| !plan.counts(&linear::sql::part(links))).collect();
    linear::sql::plan(plan, &uncounted);
}

/// The feature counts each pair in both orders.
pub fn ordered_pairs(counted: &Counted, instance: usize) -> Counts {
    let mut ordered = Counts::new();
    for (cell, &count) in &counted.0[&pairs_part(instance)] {
        *ordered.entry(cell.clone()).or_default() += count;
        if let [x, y] = cell.0[..] {
            *ordered.entry(Cell(vec![y, x])).or_default() += count;
        }
    }
    ordered
}

pub fn queries(counted: &Counted, schema: &Schema, instance: usize, triple: &Triple) -> Queries {
    let of_two_users = counted.0[&pairs_part(instance)].iter().filter(|(cell, _)| cell.0.len() == 2);
    let pairs: u64 = of_two_users.map(|(_, count)| count).sum();
    let posts = &counted.0[&responders_part(triple.post, triple.responder)];
    let few: u64 = posts.iter().filter(|(cell, _)| cell.0[0] <= 10).map(|(_, count)| count).sum();
    let responders: u64 = posts.iter().map(|(cell, count)| u64::from(cell.0[0]) * count).sum();
    let all_posts = counted.total(&Part::rows(schema.links[triple.post].parent)).max(1);
    let authors = counted.total(&linear::sql::part(&[triple.post, triple.author]));
    [authors as f64, few as f64, responders as f64 / all_posts as f64, pairs as f64]
}

/// The triples that share their responses, and differ only in which link names the post's author.
fn plan_responses(plan: &mut CountingPlan, post: LinkId, responder: LinkId, triples: &[(usize, LinkId)]) {
    let CountingPlan { tables, schema, .. } = *plan;
    let link = &schema.links[post];
    let cost = (6 + 6 * triples.len() as u64) * tables.weight(link.child);
    let statement = plan.add(cost);

    let (to, by) = (tables.value(post, "c"), tables.value(responder, "c"));
    let both = [&to[..], &by[..]].concat();
    let responses = statement.step(format!(
        "select {}, {}, count(*)::int as n from {} c where {} group by {}",
        aliased(&to, "k"),
        aliased(&by, "u"),
        tables.rows(link.child, &[post, responder], None),
        is_set(&both),
        both.join(", "),
    ));
    let by_post = tables.named(post, "k").join(", ");
    let posts = statement.step(format!("select count(*) as n from {responses} group by {by_post}"));
    statement.count(responders_part(post, responder), &["n".into()], &posts);

    let authors = triples.iter().map(|&(_, author)| author).collect_vec();
    let answered = statement.step(format!(
        "select r.n, {}, {} from {responses} r join {} p on {}",
        tables.named(responder, "r.u").join(", "),
        authors.iter().flat_map(|&author| tables.value(author, "p")).join(", "),
        tables.rows(link.parent, &authors, Some(post)),
        tables.compare(post, &tables.named(post, "r.k"), "=", &tables.named(post, "p.k")),
    ));
    for &(instance, author) in triples {
        let (u, v) = (tables.named(responder, "a.u"), tables.value(author, "a"));
        let (up, down) = (tables.compare(author, &u, "<=", &v), tables.compare(author, &u, ">=", &v));
        let unordered = u.iter().zip(&v).map(|(u, v)| {
            format!("case when {up} then {u} else {v} end, case when {up} then {v} else {u} end")
        });
        let pairs = statement.step(format!(
            "select coalesce(sum(n) filter (where {up}), 0) as x, \
             case when not bool_or({up} and {down}) then coalesce(sum(n) filter (where {down}), 0) end as y \
             from {answered} a where {} group by {}",
            is_set(&v),
            unordered.format(", "),
        ));
        statement.count(pairs_part(instance), &["x".into(), "y".into()], &pairs);
    }
}
