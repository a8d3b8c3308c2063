//! Tools from other crates, and shapes that are hard to tweak.

use serde_json::Value;

use crate::support::{Db, command, succeeded};

/// Runs the program of `examples/reciprocity.rs`, and returns the JSON that it prints.
fn with_reciprocity(db: &Db, arguments: &str) -> Value {
    let example = std::path::Path::new(env!("CARGO_BIN_EXE_aspect")).with_file_name("examples/reciprocity");
    let mut command = command(example);
    command.args(arguments.split_whitespace()).args(["--db", &db.url]).current_dir(db.folder.path());
    let output = command.output().expect("`cargo test` builds the examples");
    serde_json::from_str(&succeeded(output)).unwrap()
}

fn mutual_rows(db: &Db, schema: &str) -> f64 {
    db.number(&format!(
        "select count(*) from {schema}.follows a join {schema}.follows b
         on (b.follower_id, b.followed_id) = (a.followed_id, a.follower_id)"
    ))
}

/// The one entry of a JSON object.
fn only(object: &Value) -> &Value {
    let values: Vec<_> = object.as_object().unwrap().values().collect();
    assert_eq!(values.len(), 1, "{object}");
    values[0]
}

#[test]
fn an_added_tool_is_in_the_profile_and_the_report_and_grows_to_a_profile() {
    let db = Db::site(100);
    db.run("insert into site.follows select followed_id, follower_id from site.follows where follower_id % 5 = 0 on conflict do nothing");
    let mut profile = with_reciprocity(&db, "profile --schema site");
    let counted = only(&profile["features"]["reciprocity"])["0"].as_f64().unwrap();
    assert_eq!(counted, mutual_rows(&db, "site"));
    assert!(counted > 10.0);

    let wanted = counted + 30.0;
    for counts in profile["features"]["reciprocity"].as_object_mut().unwrap().values_mut() {
        counts["0"] = (wanted as u64).into();
    }
    db.file("more.json", profile.to_string());
    let report = with_reciprocity(&db, "scale --schema site --into x --targets more.json --factor 2 --json");
    let error = (mutual_rows(&db, "x") / (2.0 * wanted) - 1.0).abs();
    let reported = only(&report["after"]["features"]["reciprocity"]["instances"]).as_f64().unwrap();
    assert!((reported - error).abs() < 1e-9, "{reported} against {error}");
    let before = only(&report["before"]["reciprocity"]).as_f64().unwrap();
    assert!(before > 0.1 && error < before / 3.0, "{before} to {error}");

    db.refuses("scale --schema site --into y --targets more.json", 1, "features.reciprocity");
}

#[test]
fn an_edit_history_stays_mostly_by_the_posts_owners() {
    let db = Db::new(&include_str!("edit_history.sql").replace("USERS", "600"));
    db.aspect("snapshot --schema qa --into past --share 0.4");
    db.aspect("profile --schema qa --out now.json");
    let report = db.json("scale --schema past --into later --targets now.json");
    let [truth, snapshot, copy] = ["qa", "past", "later"].map(|schema| {
        db.number(&format!(
            "select avg((user_id = owner_id)::int) from {schema}.history join {schema}.posts p on p.id = post_id"
        ))
    });
    assert!(snapshot > truth + 0.08, "{snapshot} against {truth}");
    assert!((copy - truth).abs() < 0.03, "{copy} against {truth}");
    let errors = &report["after"]["features"]["pairwise"]["instances"];
    assert!(errors["history.post_id, history.user_id, posts.owner_id"].as_f64().unwrap() < 0.05, "{errors}");
}

#[test]
fn a_unique_key_over_a_parent_table_that_shrinks_to_one_row_is_tweaked() {
    let db = Db::new(
        "create schema app; set search_path = app;
         create table teams (id int primary key); insert into teams values (1), (2);
         create table rights (id int primary key); insert into rights select generate_series(1, 50);
         create table pages (id int primary key); insert into pages select generate_series(1, 60);
         create table grants (
             id int primary key, team_id int not null references teams, page_id int not null references pages,
             right_id int not null references rights, unique (team_id, page_id, right_id));
         insert into grants select n, 1 + n / 6, 1, 10 + n % 5 from generate_series(1, 7) n",
    );
    db.aspect("scale --schema app --into small --factor 0.3 --keep=");
    assert_eq!(db.one("select count(*) from small.grants"), "2");
}
