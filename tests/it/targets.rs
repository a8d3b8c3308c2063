//! Profiles, history, the user's targets, the other scalers, and tweaking in place.

use crate::support::{Db, assert_has, command, succeeded, worst};

#[test]
fn every_scaler_grows_a_snapshot_to_a_profile_of_the_present() {
    let db = Db::site(300);
    db.aspect("snapshot --schema site --into past --share 0.5");
    assert_eq!(db.one("select count(*) from (table past.comments except table site.comments) x"), "0");
    assert!((db.number("select count(*) from past.users") / 150.0 - 1.0).abs() < 0.3);
    db.aspect("profile --schema site --out now.json");
    assert!(!db.read("now.json").contains("member") && !db.read("now.json").contains("travel"));
    for (scaler, most) in [("auto", 0.04), ("dscaler", 0.04), ("rand", 0.1)] {
        let report =
            db.json(&format!("scale --schema past --into {scaler} --targets now.json --scaler {scaler}"));
        let measured = &db.json(&format!("compare --schema site --with {scaler} --factor 1"))["copies"][0];
        assert_eq!(measured["fidelity"]["features"], report["after"]["features"]);
        assert!(worst(&report["after"]) < most, "{scaler}: {}", report["turns"]);
        assert!(
            measured["rules"].as_array().unwrap().iter().all(|rule| rule["broken"][1] == 0.0),
            "{}",
            measured["rules"]
        );
    }
    assert_eq!(
        worst(&db.json("scale --schema site --into rex --factor 2 --scaler rex --tools none")["after"]),
        0.0
    );
}

#[test]
fn a_copy_of_the_future_keeps_the_present_and_adds_later_rows() {
    let db = Db::site(200);
    db.aspect("scale --schema site --into later --until 2026-01-01");
    let kept = "select count(*) from site.users old join later.users new using (id, email, created_at) where new.karma >= old.karma";
    assert_eq!(db.one(kept), "200");
    let new = "select count(*) > 50, bool_and(created_at between (select max(created_at) from site.users) and '2026-01-02') from later.users where id > 200";
    assert_eq!(db.one(new), "t|t");
    assert_eq!(db.one("select count(*) from later.comments c join later.posts p on p.id = post_id where c.created_at < p.created_at"), "0");
    assert!(db.number("select correlation from pg_stats where (schemaname, tablename, attname) = ('later', 'comments', 'created_at')") > 0.99);
    db.refuses("scale --schema site --into x --until 2023-01-01", 2, "aspect snapshot");
}

#[test]
fn backtest_measures_three_kinds_of_target_and_sweeps() {
    let db = Db::site(40);
    let trials = db.json("backtest --schema site --to 1 --sweep --html b.html")["trials"].take();
    let count = |key: &str, value: &str| {
        trials.as_array().unwrap().iter().filter(|trial| trial[key] == value).count()
    };
    assert_eq!((count("targets", "forecast"), count("targets", "proportional")), (1, 1));
    assert!(["dscaler", "rex", "rand"].iter().all(|scaler| count("scaler", scaler) > 6));
    assert!(trials[0]["after"]["pairwise"].as_f64() < trials[0]["before"]["pairwise"].as_f64());
    assert_has(&db.read("b.html"), "worst order");
    assert_eq!(db.one("select count(*) from pg_namespace where nspname = 'aspect'"), "0");
}

#[test]
fn the_config_sets_targets_null_shares_and_frequencies() {
    let db = Db::site(100);
    db.run("alter table site.users add plan text, add note text; update site.users set plan = case when id % 10 = 0 then 'pro' else 'free' end, note = 'n' || id % 7");
    db.file(
        "c.toml",
        r#"ignore = ["a row is not older than its posts.author_id"]
           [targets.fanout."posts.author_id"]
           3 = 200
           [columns."users.plan"]
           frequencies = { pro = 0.3, "team's" = 0.2 }
           [columns."users.note"]
           null_share = 0.25
           [columns."comments.author_id"]
           null_share = 0.5"#,
    );
    db.aspect("scale --schema site --into x --factor 2 --config c.toml --tools nulls,frequencies,fanout");
    assert_eq!(
        db.run("select plan, count(*) from x.users group by 1 order by 1"),
        ["free|100", "pro|60", "team's|40"]
    );
    assert_eq!(db.one("select count(*) from x.users where note is null"), "50");
    assert!((db.number("select avg((author_id is null)::int) from x.comments") - 0.5).abs() < 0.01);
    assert_eq!(db.run("select distinct count(*) from x.posts group by author_id"), ["3"]);
}

#[test]
fn tweak_changes_links_in_place_and_nothing_else() {
    let db = Db::site(200);
    db.aspect("profile --schema site --out p.json");
    db.aspect("scale --schema site --into rough --factor 1.5 --scaler rand --tools none");
    db.run(
        "create function rough.no() returns trigger language plpgsql as 'begin raise exception ''fired''; end';
         create trigger no before update on rough.comments for each row execute function rough.no()",
    );
    let rest = || db.run("select id, score, created_at from rough.comments order by id");
    let (before, report) = (rest(), db.json("tweak --schema rough --targets p.json"));
    assert!(
        report["turns"][0]["errors"]["pairwise"].as_f64().unwrap() > 0.3 && worst(&report["after"]) < 0.12,
        "{}",
        report["turns"]
    );
    assert_eq!(rest(), before);
    assert_eq!(db.one("select count(*) from rough.posts p where comment_count <> (select count(*) from rough.comments where post_id = p.id)"), "0");
    assert_has(&db.attempt("update rough.comments set score = 0").unwrap_err(), "fired");
}

#[test]
fn another_crate_adds_a_tool() {
    let db = Db::site(200);
    db.file(
        "c.toml",
        "[tools.reciprocity]\nfrom = \"follows.follower_id\"\nto = \"follows.followed_id\"\nshare = 0.4",
    );
    let example =
        std::path::Path::new(env!("CARGO_BIN_EXE_aspect")).with_file_name("examples").join("reciprocity");
    let arguments =
        ["scale", "--schema", "site", "--into", "x", "--factor", "2", "--config", "c.toml", "--db", &db.url];
    let output = command(example)
        .args(arguments)
        .current_dir(db.folder.path())
        .output()
        .expect("`cargo test` builds the examples");
    assert_has(&succeeded(output), "reciprocity");
    let mutual = "select avg((exists (select from x.follows b where (b.follower_id, b.followed_id) = (a.followed_id, a.follower_id)))::int) from x.follows a";
    assert!((db.number(mutual) - 0.4).abs() < 0.02, "{}", db.number(mutual));
}
