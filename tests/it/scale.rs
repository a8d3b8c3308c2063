//! The main job.

use crate::support::{Db, aspect, assert_has, succeeded, text, worst};

#[test]
fn copies_have_exact_sizes_valid_keys_and_the_sources_shape() {
    let db = Db::site(300);
    let source = db.digest("site");
    for (factor, most) in [(2.5, 0.02), (3.0, 0.0), (0.5, 0.06)] {
        let report = db.json(&format!("scale --schema site --into big --factor {factor} --replace"));
        assert!(worst(&report["after"]) <= most, "{factor}: {}", report["after"]["features"]);
        for table in ["users", "posts", "comments", "likes", "follows"] {
            let rows = |schema| db.number(&format!("select count(*) from {schema}.{table}"));
            assert_eq!(rows("big"), (rows("site") * factor).round());
        }
        assert_eq!(db.run("table big.topics"), db.run("table site.topics"));
        assert_eq!(
            db.dump(&["big"]).replace("big.", "site.").replace("SCHEMA big", "SCHEMA site"),
            db.dump(&["site"])
        );
        assert_eq!(db.one("select count(*) from big.posts p where comment_count <> (select count(*) from big.comments where post_id = p.id)"), "0");
        assert_eq!(db.one("select count(*) from big.comments c join big.posts p on p.id = post_id where c.created_at < p.created_at"), "0");
        assert_eq!(db.one("select bool_and(relallvisible = relpages and reltuples > 0) from pg_class where relnamespace = 'big'::regnamespace and relkind = 'r'"), "t");
        db.run("insert into big.users (email, karma, created_at) values ('new@example.com', 0, now())");
    }
    assert_eq!(db.digest("site"), source);
    assert_eq!(db.one("select count(*) from pg_namespace where nspname like 'aspect\\_%'"), "0");
}

#[test]
fn the_report_agrees_with_plain_sql() {
    let db = Db::site(200);
    let report = db.json("scale --schema site --into big --factor 1.5 --tools none");
    let pairs = "select count(distinct (least(c.author_id, p.author_id), greatest(c.author_id, p.author_id)))
                 from comments c join posts p on p.id = post_id where c.author_id <> p.author_id";
    let answers = report["after"]["queries"].as_array().unwrap();
    let q4 = answers
        .iter()
        .find(|answer| answer["query"] == "Q4" && answer["triple"].as_str().unwrap().starts_with("comments"))
        .unwrap();
    assert_eq!(q4["actual"], db.number(&format!("set search_path = big; {pairs}")));
    assert_eq!(q4["expected"], 1.5 * db.number(&format!("set search_path = site; {pairs}")));
    // Without tools, what was counted in memory before is what SQL measures after.
    for (kind, errors) in report["after"]["features"].as_object().unwrap() {
        assert_eq!(errors["instances"], report["before"][kind]);
    }
    assert_eq!(report["rows_modified"], 0);
}

#[test]
fn a_seed_gives_the_same_rows_at_any_number_of_jobs() {
    let db = Db::site(150);
    for (name, options) in [("a", "--jobs 1"), ("b", "--jobs 4"), ("c", "--seed 7")] {
        db.aspect(&format!("scale --schema site --into {name} --factor 2.3 {options}"));
    }
    assert_eq!(db.digest("a"), db.digest("b"));
    assert_ne!(db.digest("a"), db.digest("c"));
}

#[test]
fn one_table_grows_among_the_same_parents() {
    let db = Db::site(200);
    let rows = 3 * db.number("select count(*) from site.comments") as u32 + 17;
    let report = db.json(&format!("scale --schema site --into busy --rows comments={rows}"));
    assert_eq!(db.number("select count(*) from busy.comments"), f64::from(rows));
    assert_eq!(db.run("table busy.users"), db.run("table site.users"));
    let busiest = |schema| db.number(&format!("select max(comment_count) from {schema}.posts"));
    assert!((busiest("busy") / busiest("site") - 3.0).abs() < 0.1);
    assert!(worst(&report["after"]) < 0.03, "{}", report["after"]["features"]);
    assert!(report["before"]["coappear"]["posts x users"].as_f64() < Some(0.05), "{}", report["before"]);

    // A user likes a post only once, so the target cannot be as asked.
    let report = db.json("scale --schema site --into liked --rows likes=20000");
    assert_eq!(db.one("select count(*) from liked.likes"), "20000");
    assert_has(&report["repairs"].to_string(), "unique key");
    // Children follow their parent where no factor is given.
    db.aspect("scale --schema site --into more --rows users=400 --tools none");
    assert_eq!(db.one("select count(*) from more.posts"), "1200");
}

#[test]
fn children_that_outgrow_their_parents_stay_within_one_replica() {
    let db = Db::site(200);
    let comments = 7.3 * db.number("select count(*) from site.comments");
    let report = db.json(&format!(
        "scale --schema site --into big --factor 4.5 --rows comments={comments:.0} --tools none"
    ));
    assert!(report["before"]["coappear"]["posts x users"].as_f64() < Some(0.15), "{}", report["before"]);
}

#[test]
fn inspect_finds_the_shapes_and_rules() {
    let db = Db::site(200);
    let found = db.json("inspect --schema site");
    assert_has(&found["chains"].to_string(), "comments.post_id > posts.author_id");
    assert_eq!(found["pairwise_triples"].as_array().unwrap().len(), 2);
    assert_eq!(found["coappear_groups"][0]["members"].as_array().unwrap().len(), 2);
    assert_has(&found["rules"].to_string(), "posts.comment_count counts comments.post_id");
    let lookups = |found: &serde_json::Value| {
        found["tables"].as_array().unwrap().iter().filter(|table| table["lookup"] == true).count()
    };
    assert_eq!((lookups(&found), lookups(&db.json("inspect --schema site --keep="))), (1, 0));
}

#[test]
fn a_dry_run_estimates_and_writes_nothing() {
    let db = Db::site(1000);
    let estimate = db.json("scale --schema site --into big --factor 8 --dry-run");
    assert_eq!(db.one("select count(*) from pg_namespace where nspname in ('big', 'aspect')"), "0");
    let report = db.json("scale --schema site --into big --factor 8 --no-report");
    assert_eq!(estimate["rows"], report["rows"]);
    let disk = db.number("select sum(pg_total_relation_size(oid)) from pg_class where relnamespace = 'big'::regnamespace and relkind = 'r'");
    assert!((estimate["disk_bytes"].as_f64().unwrap() / disk - 1.0).abs() < 0.3, "{estimate} against {disk}");
    db.refuses(
        "scale --schema site --into huge --rows users=1000000 --memory-limit 100MB",
        1,
        "rows would fit",
    );
    // Room for the process, and for little of the source.
    db.refuses("scale --schema site --into huge --memory-limit 24MB", 1, "a source of about");
}

#[test]
fn the_demo_needs_no_server_and_says_how_to_install_one() {
    let shown = succeeded(aspect().args(["demo", "--users", "100"]).output().unwrap());
    assert_has(&shown, "site_scaled has");
    assert_has(&shown, "New rows have times up to");
    let missing = aspect().arg("demo").env("ASPECT_PG_BIN", "/nonexistent").output().unwrap();
    assert_has(&text(&missing.stderr), "apt install postgresql");
    assert_has(&succeeded(aspect().args(["completions", "bash"]).output().unwrap()), "--factor");
}

#[test]
fn the_benchmark_times_both_and_leaves_no_copy() {
    let db = Db::site(100);
    let bench = db.json("bench --schema site --factor 2 --runs 2");
    assert_eq!(bench["baseline_seconds"].as_array().unwrap().len(), 2);
    assert_eq!(bench["aspect_seconds"].as_array().unwrap().len(), 2);
    assert_eq!(db.one("select count(*) from pg_namespace where nspname like 'aspect\\_%'"), "0");
}

#[test]
fn a_smaller_copy_keeps_most_tenants_whole_whichever_it_leaves_out() {
    let db = Db::new(
        "create schema app; set search_path = app;
         create table tenants (id int primary key, slug text not null unique);
         create table users (id int primary key, tenant_id int not null references tenants, invited_by int references users);
         insert into tenants select n, 'shop-' || n from generate_series(1, 40) n;
         insert into users (id, tenant_id)
         select row_number() over (order by nth, t), t from generate_series(1, 40) t, generate_series(1, 30 + t) nth;
         update users set invited_by = tenant_id where id > 40 and id % 3 = 0",
    );
    for seed in 0..4 {
        db.aspect(&format!(
            "scale --schema app --into half --replace --factor 0.5 --tools none --no-report --seed {seed}"
        ));
        let whole = db.number(
            "select count(*) from half.tenants t
             where (select count(*) from half.users where tenant_id = t.id) = (select count(*) from app.users where tenant_id = t.id)",
        );
        assert!(whole >= 16.0, "with seed {seed}, {whole} of 20 tenants are whole");
    }
}
