//! `aspect compare`.

use serde_json::Value;

use crate::support::{Db, assert_has, site, worst};

fn named<'a>(list: &'a Value, key: &str, name: &str) -> &'a Value {
    list.as_array()
        .unwrap()
        .iter()
        .find(|item| item[key] == name)
        .unwrap_or_else(|| panic!("no {name} in {list}"))
}

#[test]
fn a_bad_query_is_reported_in_its_row_and_the_rest_still_run() {
    let db = Db::site(100);
    db.aspect("scale --schema site --into big --factor 3");
    let queries = "\u{feff}-- name: qualified\r\nselect count(*) from site.users where email <> $$;$$;\r\n-- name: broken\r\nselect nothing;\r\n\
                   -- name: writes\r\ndelete from likes;\r\n-- name: sneaks\r\nwith d as (delete from likes returning 1) select * from d;\r\ncommit;\r\n\
                   -- name: slow\r\nselect pg_sleep(60);\r\n-- name: many\r\nselect * from generate_series(1, 5000), topics";
    db.file("q.sql", queries);
    let (before, compared) =
        (db.digest("site"), db.json("compare --schema site --with big --queries q.sql --timeout 2 --runs 2"));
    let on_copy = |name| &named(&compared["queries"], "name", name)["sides"][1];
    assert_eq!(
        (&on_copy("qualified")["result"]["value"], &on_copy("qualified")["result_growth"]),
        (&300.0.into(), &3.0.into())
    );
    assert_eq!(
        (
            &on_copy("many")["result"]["rows"],
            on_copy("many")["result"]["first_rows"].as_array().unwrap().len()
        ),
        (&30000.into(), 5)
    );
    for (name, words) in [
        ("broken", "does not exist"),
        ("writes", "read-only"),
        ("sneaks", "read-only"),
        ("slow", "timed out"),
    ] {
        assert_has(on_copy(name)["error"].as_str().unwrap(), words);
    }
    assert_eq!(db.digest("site"), before);
}

#[test]
fn a_copy_by_anyone_is_measured_and_its_differences_listed() {
    let (db, other) = (Db::site(100), Db::new(&site(200)));
    other.run(&format!(
        "alter database {} set work_mem = '64kB'; drop index site.comments_post_id_idx; update site.comments set score = score + 5, author_id = null where id % 2 = 0;
         update site.posts set comment_count = -1 where id % 4 = 0",
        other.name()
    ));
    let arguments = format!("compare --schema site --with-db {}", other.url);
    let copy = db.json(&arguments)["copies"][0].take();
    assert_eq!(copy["differences"].as_array().unwrap().len(), 2, "{}", copy["differences"]);
    assert_has(
        &copy["differences"].to_string(),
        "only the source has the index on comments USING btree (post_id)",
    );
    assert_has(&copy["differences"].to_string(), "work_mem");
    assert!(named(&copy["columns"], "column", "comments.score")["distance"].as_f64() > Some(0.3));
    assert!(named(&copy["columns"], "column", "comments.author_id")["null_share"][1].as_f64() > Some(0.49));
    assert_eq!(named(&copy["columns"], "column", "users.email")["distinct"], serde_json::json!([100, 200]));
    assert_eq!(
        named(&copy["rules"], "rule", "posts.comment_count counts comments.post_id")["broken"][1],
        0.25
    );
    db.refuses(&format!("{arguments} --max-error 0.05"), 1, "over --max-error");
    other.run("alter table site.users drop karma; drop table site.follows");
    db.refuses(&arguments, 1, "lacks the table follows, the column users.karma");

    db.aspect("scale --schema site --into busy --rows comments=2000");
    let copy = db.json("compare --schema site --with busy --max-error 0.1")["copies"][0].take();
    assert!(copy["expected"] == "run" && worst(&copy["fidelity"]) < 0.1);
}

#[test]
fn the_costliest_statements_are_a_workload() {
    let db = Db::site(100);
    db.aspect("scale --schema site --into big --factor 8");
    db.refuses("compare --schema site --with big --statements", 1, "CREATE EXTENSION");
    db.run("create extension pg_stat_statements; select pg_stat_statements_reset(0, (select oid from pg_database where datname = current_database()), 0)");
    for sql in [
        "select sum(score) from site.comments",
        "select * from site.likes where post_id = 5",
        "select interval '1 day' from site.users",
    ] {
        db.run(sql);
    }
    let queries = db.json("compare --schema site --with big --statements 30")["queries"].take();
    assert_eq!(
        named(&queries, "sql", "select sum(score) from site.comments")["sides"][1]["result_growth"],
        8.0
    );
    assert_has(
        named(&queries, "sql", "select * from site.likes where post_id = $1")["verdict"].as_str().unwrap(),
        "estimated cost",
    );
    assert_has(
        named(&queries, "sql", "select interval $1 from site.users")["verdict"].as_str().unwrap(),
        "skipped",
    );
}
