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
    for sql in ["select * from site.likes where post_id = $1", "select interval $1 from site.users"] {
        let query = named(&queries, "sql", sql);
        assert_eq!(query["sides"][1]["status"], "ran", "{query}");
        assert!(query["parameters"]["$1"].is_string());
        assert_has(query["sides"][1]["explain"].as_str().unwrap(), "actual rows=");
    }
}

#[test]
fn a_statement_of_several_lines_stays_whole_in_a_collectors_log() {
    let db = Db::new(crate::rehearse::SHOP);
    db.aspect("scale --schema shop --into big --tools none --no-report");
    let first = "LOG:  duration: 12.5 ms  statement: select count(*) from customers";
    let syslog = "Mar  1 10:00:00 db postgres[100]:";
    let of_docker = format!("db-1  | 2024-03-01 10:00:00.123 UTC [100] {first}\ndb-1  | \twhere id = 5\n");
    let of_syslog = format!("{syslog} [3-1] {first}\n{syslog} [3-2] #011where id = 5\n");
    let as_utf_16 = format!("\u{feff}{of_docker}").encode_utf16().flat_map(u16::to_be_bytes).collect();
    for log in [of_docker.into_bytes(), of_syslog.into_bytes(), as_utf_16] {
        db.file("server.log", log);
        let compared = db.json("compare --schema shop --with big --queries server.log --runs 1");
        assert_eq!(compared["queries"][0]["sides"][0]["result"]["value"], 1.0);
    }
}

#[test]
fn a_recorded_query_on_partitions_gets_a_value_that_leaves_some_to_scan() {
    let db = Db::new(
        "create extension pg_stat_statements; create schema app;
         create table app.events (id int, at timestamptz) partition by range (at);
         create table app.early partition of app.events for values from ('2020-01-01') to ('2021-01-01');
         create table app.late partition of app.events for values from ('2021-01-01') to ('2030-01-01');
         insert into app.events select n, timestamptz '2020-06-01' + n * interval '1 day' from generate_series(1, 500) n",
    );
    db.aspect("scale --schema app --into big --factor 3 --tools none --no-report");
    db.run("select count(*) from app.events where at > '2020-07-01'");
    let queries = db.json("compare --schema app --with big --statements 20 --runs 1")["queries"].take();
    let query = named(&queries, "sql", "select count(*) from app.events where at > $1");
    assert_has(query["sides"][1]["explain"].as_str().unwrap(), "Seq Scan on late");
}

#[test]
fn aspects_own_statements_are_left_out_and_hidden_ones_are_told_of() {
    let db = Db::new(&format!("create extension pg_stat_statements; {}", crate::rehearse::SHOP));
    db.aspect("scale --schema shop --into big --factor 3");
    let (name, reader) = db.role("reader");
    db.run(&format!(
        "grant usage on schema shop, big to {name}; grant select on all tables in schema shop, big to {name}"
    ));
    db.run("select count(*) from shop.orders where created_at > '2022-01-01'");
    let compare = "compare --schema shop --with big --statements 50";

    reader.aspect(compare);
    let unseen = reader.aspect(compare);
    assert!(unseen.starts_with("No query was left to run."), "{unseen}");
    assert_has(&unseen, &format!("GRANT pg_read_all_stats TO {name}"));

    db.aspect(compare);
    let queries = db.json(compare)["queries"].take();
    let reads: Vec<_> = queries
        .as_array()
        .unwrap()
        .iter()
        .map(|query| query["sql"].as_str().unwrap())
        .filter(|sql| !sql.starts_with("insert"))
        .collect();
    assert_eq!(reads, ["select count(*) from shop.orders where created_at > $1"]);
}
