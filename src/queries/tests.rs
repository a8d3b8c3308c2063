//! Which queries are taken, and why others are not.

use super::*;
use crate::analysis::Analysed;
use crate::analysis::tests::Fixture;

/// Ten users. The nth post is by user 1 + n % 5, and the nth of 60 comments is on post 1 + n % 20.
fn site() -> Analysed {
    Fixture::default()
        .table("users", "id,karma", 10, |n| format!("{n},{}", 7 * n))
        .key("id")
        .table("posts", "id,author,score", 30, |n| format!("{n},{},{}", 1 + n % 5, 100 + n % 4))
        .key("id")
        .table("comments", "id,post,writer", 60, |n| format!("{n},{},{}", 1 + n % 20, 1 + n % 7))
        .key("id")
        .link("posts.author", "users.id")
        .link("comments.post", "posts.id")
        .link("comments.writer", "users.id")
        .analysed()
}

/// The answer on the source to a query without terms, or why it cannot be matched.
fn answer(sql: &str) -> Result<f64, String> {
    let (site, values) = (site(), TermValues::new());
    let given = GivenQuery { name: "query".into(), sql: sql.into(), target: None };
    let bound =
        parse(sql, &site.analysis.catalog).and_then(|shape| Binder::new(&site, &values).bind(&given, &shape));
    bound.map(|bound| bound.query.tallies[0].in_source[0]).map_err(|reason| reason.to_string())
}

#[test]
fn joins_and_subqueries_are_counted_as_sql_counts_them() {
    for (sql, count) in [
        ("select count(*) from posts p join comments c on c.post = p.id", 60),
        ("select count(*) from comments, posts where post = posts.id", 60),
        ("select count(*) from posts a join posts b using (author)", 5 * 6 * 6),
        ("select count(*) from posts p where exists (select from comments where post = p.id)", 20),
        ("select count(*) from users u where not exists (select from posts where author = u.id)", 5),
        ("select count(*) from users where id in (select writer from comments)", 7),
        ("select count(distinct writer) from comments", 7),
        ("select count(distinct u.id) from users u join posts on author = u.id", 5),
        (
            "select sum(c.n) from posts p join (select post, count(*) n from comments group by 1) c on c.post = p.id",
            60,
        ),
        (
            "select count(*) from posts p join (select post, count(*) from comments group by 1) c on c.post = p.id",
            20,
        ),
    ] {
        assert_eq!(answer(sql), Ok(f64::from(count)), "{sql}");
    }
}

#[test]
fn a_query_that_cannot_be_matched_says_why() {
    for (sql, reason) in [
        ("select * from posts", "no count, sum or avg"),
        ("delete from posts", "not a single SELECT"),
        ("select count(*) from nothing", "`nothing` is not a table"),
        ("select count(*) from posts, users", "no link joins"),
        ("select count(*) from posts p left join comments on post = p.id", "outer join"),
        ("select count(*) from posts join users on score = karma", "posts.score = users.karma is no link"),
        (
            "select count(*) from posts join users u on author = u.id where score > karma",
            "both posts and users",
        ),
        ("select count(distinct score) from posts", "posts.score, which is no key"),
        (
            "select count(*) from comments, posts p, users u where post = p.id and author = u.id and writer = u.id",
            "circle",
        ),
        (
            "select count(*) from posts p where not exists (select from comments where post = p.id and p.score > 1)",
            "a row of another SELECT",
        ),
    ] {
        let refusal = answer(sql).unwrap_err();
        assert!(refusal.contains(reason), "{sql}: {refusal}");
    }
}

#[test]
fn counts_and_sums_grow_with_the_rows_and_averages_do_not() {
    let sql = "select kind, count(*), round(avg(x), 2), sum(x)::float8, sum(x) / count(*) from t group by 1";
    assert_eq!(grows_with_rows(sql), [None, Some(true), Some(false), Some(true), None]);
}
