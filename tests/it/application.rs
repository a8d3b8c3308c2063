//! What applications rely on and no constraint declares.

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

use crate::support::{Db, assert_has};

/// One block of `application.sql`, in the schema `app`.
struct Convention {
    db: Db,
    claims: Vec<&'static str>,
}

impl Convention {
    fn new(name: &str) -> Convention {
        let blocks = include_str!("application.sql");
        let block = blocks.split_once(&format!("\n-- {name}\n")).unwrap().1.split("\n\n").next().unwrap();
        let db = Db::new(&format!(
            "create extension ltree; create schema app; set search_path = app, public;\n{block}"
        ));
        let claims = block.lines().filter_map(|line| line.strip_prefix("-- holds: ")).collect();
        let convention = Convention { db, claims };
        convention.holds_in("app");
        convention
    }

    fn holds_in(&self, schema: &str) {
        for claim in &self.claims {
            assert_eq!(self.db.one(&format!("set search_path = {schema}, public; {claim}")), "t", "{claim}");
        }
    }

    /// Returns the report's warnings.
    fn survives(&self, options: &str) -> serde_json::Value {
        println!("{options}");
        let report = self.db.json(&format!("scale --schema app --into copy --replace {options}"));
        self.holds_in("copy");
        report["warnings"].clone()
    }

    fn survives_every_mode(&self) {
        for options in ["--factor 2.5 --iterations 1 --no-finish", "--factor 0.4 --tools none", "--until +1y"]
        {
            assert_eq!(self.survives(options), serde_json::json!([]));
        }
        let report = self.db.json("subset --schema app --into share --share 0.3");
        self.holds_in("share");
        assert_eq!(report["warnings"], serde_json::json!([]));
    }
}

#[test]
fn references_without_a_key_are_followed() {
    Convention::new("references").survives_every_mode();
}

#[test]
fn users_are_followed_by_their_logins() {
    let logins = Convention::new("logins");
    logins.survives_every_mode();
    logins.db.aspect("subset --schema app --into part --where pages:id<30 --no-report");
    assert_eq!(logins.db.one("select count(*) from part.pages join part.principals on login = owner"), "29");
}

#[test]
fn trees_keep_their_paths_and_nested_sets() {
    Convention::new("trees").survives_every_mode();
}

#[test]
fn a_nested_set_holds_though_deleted_rows_left_gaps_in_it() {
    let gaps = Convention::new("gaps");
    gaps.survives_every_mode();
    gaps.db.aspect("subset --schema app --into part --where nodes:id%5=0 --no-report");
    gaps.holds_in("part");
}

#[test]
fn totals_and_repeated_columns_hold() {
    Convention::new("totals").survives_every_mode();
}

#[test]
fn counts_and_latest_posts_hold_across_tables() {
    let forum = Convention::new("forum");
    forum.survives_every_mode();
    forum.db.aspect("subset --schema app --into part --where users:id<20 --no-report");
    forum.holds_in("part");
}

#[test]
fn inherited_tables_keep_their_rows_and_their_own_revisions() {
    Convention::new("inheritance").survives_every_mode();
}

#[test]
fn inheritance_holds_over_several_layers() {
    Convention::new("layers").survives_every_mode();
}

#[test]
fn closure_tables_list_the_ancestors_that_the_copy_has() {
    Convention::new("closures").survives_every_mode();
}

#[test]
fn accounts_keep_what_they_are_looked_up_by_and_their_administrator() {
    Convention::new("accounts").survives_every_mode();
}

#[test]
fn projects_keep_their_parts_and_their_counters() {
    Convention::new("projects").survives_every_mode();
}

#[test]
fn a_smaller_copy_is_right_for_every_plausible_parent() {
    let db = Db::new(
        "create table shops (id int primary key); insert into shops select generate_series(1, 60);
         create table vans (id int primary key); insert into vans select generate_series(1, 61);
         create table trips (id int primary key, origin_id int); insert into trips select n, 3 + 3 * (n * 7 % 20) from generate_series(1, 200) n",
    );
    for command in ["scale --factor 0.4 --tools none", "subset --share 0.1"] {
        let report = db.json(&format!("{command} --into small --replace"));
        let parents = report["unfollowed"][0]["parents"].as_array().unwrap();
        assert!(parents.len() == 2 && parents.contains(&"shops".into()) && parents.contains(&"vans".into()));
        assert_eq!(report["unfollowed"][0]["config"], "");
        let named = "select bool_and(origin_id in (table small.shops) and origin_id in (table small.vans)) from small.trips";
        assert_eq!(db.one(named), "t");
    }
}

#[test]
fn a_kind_that_does_not_grow_leaves_the_other_kinds_their_copies() {
    let db = Db::new(
        "create table page (id int primary key, kind text not null, token uuid not null unique, parent_id int references page);
         insert into page select n, case n when 1 then 'root' else 'post' end, md5(n::text)::uuid, nullif(least(n - 1, 1), 0)
         from generate_series(1, 80) n;
         create table post (page_id int primary key references page); insert into post select id from page where id > 1;
         create table link (id serial primary key, page_id int not null references post); insert into link (page_id) table post",
    );
    db.aspect("scale --into copy --factor 3 --tools none");
    assert_eq!(db.one("select count(*), count(*) filter (where kind = 'post') from copy.page"), "238|237");
    assert_eq!(
        db.one("select count(*) from copy.post join copy.page on id = page_id where kind = 'post'"),
        "237"
    );
}

proptest! {
    #![proptest_config(Config { cases: 6, max_shrink_iters: 0, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    #[test]
    fn conventions_hold_at_any_size_and_seed(
        name in prop::sample::select(vec!["references", "trees", "totals", "inheritance", "layers", "logins"]),
        factor in prop::sample::select(vec![0.3, 0.7, 1.3, 3.0, 3.6]),
        scaler in prop::sample::select(vec!["auto", "dscaler", "rand"]),
        seed in 0..100,
    ) {
        // The simpler scalers may leave a page without revisions, or a row older than its parent, and warn of that.
        let warnings = Convention::new(name).survives(&format!("--factor {factor} --scaler {scaler} --seed {seed} --tools none"));
        // Scalers that sample each table alone leave some parents without children, and so without a latest one.
        let is_expected = |warning: &serde_json::Value| scaler != "auto" && warning.as_str().unwrap().contains("latest_id is NULL");
        prop_assert!(warnings.as_array().unwrap().iter().all(is_expected), "{}", warnings);
    }
}

#[test]
fn links_are_found_from_all_kinds_of_evidence() {
    let db = Db::new(
        "create table schema_migrations (version text primary key); insert into schema_migrations select generate_series(1, 200);
         create table decoys (id int primary key); insert into decoys select generate_series(1, 30);
         create table users (id int primary key, type int, fans int); insert into users select n, (n % 7 = 0)::int, 0 from generate_series(1, 40) n;
         create table team_users (id serial primary key, user_id int); insert into team_users (user_id) select 1 + n % 30 from generate_series(1, 90) n;
         create table repositories (id int primary key); insert into repositories select generate_series(1, 33);
         create table depots (id int primary key); insert into depots select generate_series(1, 70);
         create table choices (id int primary key, type text); insert into choices select n, case when n < 4 then 'JobPriority' else 'Other' end from generate_series(1, 9) n;
         create table jobs (id int primary key, poster_id int, repo_id int, org_id int, idol_id int, priority_id int, base int, mode_id int, reports_to int);
         insert into jobs select n, 1 + n % 30, 1 + n % 33, 7 * (1 + n % 5), 1 + n * n % 37, 1 + n % 3, 1 + n % 20, 1 + n % 4, nullif(n / 3, 0) from generate_series(1, 200) n;
         update users u set fans = (select count(*) from jobs where idol_id = u.id);
         create view routes as select j.id from jobs j join depots d on d.id = j.base",
    );
    let found = db.json("inspect");
    let links = found["links"].as_array().unwrap().iter();
    let links: Vec<_> =
        links.map(|link| format!("{} {}", link["name"], link["parent"]).replace('"', "")).collect();
    let expected = [
        "jobs.base depots",
        "jobs.idol_id users",
        "jobs.org_id users",
        "jobs.poster_id users",
        "jobs.priority_id choices",
        "jobs.repo_id repositories",
        "jobs.reports_to jobs",
        "team_users.user_id users",
    ];
    assert_eq!(links, expected);
    assert_eq!(found["links"][0]["evidence"][0], "the application's SQL joins them");
}

#[test]
fn a_doubtful_reference_is_named_with_the_line_that_follows_it() {
    let db = Db::new(
        "create table shop_types (id int primary key); insert into shop_types select generate_series(1, 90);
         create table vans (id int primary key); insert into vans select generate_series(1, 100);
         create table trips (id int primary key, type_id int, doc jsonb);
         insert into trips select n, 1 + n * 7 % 50, jsonb_build_object('via', array[1 + n % 90]) from generate_series(1, 200) n",
    );
    let report = db.aspect("scale --into small --factor 0.3 --tools none");
    assert_has(&report, "trips.type_id looks like a reference");
    let line = report.split_once("into the config: ").unwrap().1.lines().next().unwrap();
    let member = r#", { table = "trips", columns = ["doc"], member = ["via"], parent = "vans" }]"#;
    db.file("c.toml", format!("{}{member}", line.strip_suffix(']').unwrap()));
    let report = db.json("scale --into small --replace --factor 0.3 --tools none --config c.toml");
    assert_eq!(report["unfollowed"], serde_json::json!([]));
    let followed = "select bool_and(type_id in (table small.shop_types) and (doc #>> '{via,0}')::int in (table small.vans)) from small.trips";
    assert_eq!(db.one(followed), "t");
}

#[test]
fn a_uuid_within_a_text_is_named_with_the_line_that_keeps_its_row() {
    let db = Db::new(
        "create table blobs (id serial primary key, file_id text); insert into blobs (file_id) select md5(n::text)::uuid from generate_series(1, 60) n;
         create table files (id serial primary key, data text); insert into files (data) select 'store/' || file_id from blobs",
    );
    let report = db.aspect("scale --into small --factor 0.3 --tools none");
    assert_has(&report, "files.data looks like a reference");
    db.file("c.toml", report.split_once("into the config: ").unwrap().1.lines().next().unwrap());
    let report = db.json("scale --into small --replace --factor 0.3 --tools none --config c.toml");
    assert_eq!(report["unfollowed"], serde_json::json!([]));
    assert_eq!(
        db.one("select count(*) from small.files join small.blobs on data = 'store/' || file_id"),
        "18"
    );
}

#[test]
fn a_copy_that_breaks_a_total_is_refused_unless_that_is_waived() {
    let db = Db::new(
        "create table orders (id int primary key, total int check (total < 1000));
         create table lines (id serial primary key, order_id int not null references orders, price int);
         insert into orders select generate_series(1, 60);
         insert into lines (order_id, price) select id, id + k from orders, generate_series(1, 1 + id % 3) k;
         update orders o set total = (select sum(price) from lines where order_id = o.id)",
    );
    let waiver = r#"waive = ["orders.total sums price over lines.order_id"]"#;
    db.refuses("scale --into big --rows lines=300 --tools none", 1, waiver);
    assert_eq!(db.one("select count(*) from pg_namespace where nspname ~ '^(big|aspect_)'"), "0");
    db.file("c.toml", waiver);
    let report = db.aspect("scale --into big --rows lines=300 --tools none --config c.toml");
    assert_has(&report, "Warning: the rule \"orders.total sums price over lines.order_id\" is broken");
}

#[test]
fn tables_that_configure_an_application_keep_their_rows() {
    let db = Db::new(
        r#"create table "SequelizeMeta" (name text primary key); insert into "SequelizeMeta" select n || '.js' from generate_series(1, 9) n;
           create table things (id serial primary key); insert into things select generate_series(1, 60);
           create table markets (id serial primary key); insert into markets select generate_series(1, 60);
           create table site (id int primary key, home int references things); insert into site values (1, 1)"#,
    );
    let lookups = |options: &str| {
        db.json(&format!("scale --into big --replace --tools none {options}"))["lookups"].to_string()
    };
    assert_eq!(lookups("--factor 2 --also-keep markets"), r#"["SequelizeMeta","markets","site"]"#);
    assert_eq!(lookups("--factor 2 --keep markets"), r#"["SequelizeMeta","markets"]"#);
    assert_eq!(lookups("--rows site=2"), r#"["SequelizeMeta"]"#);
}

#[test]
fn the_next_insert_finds_a_free_key_however_its_sequence_is_reached() {
    let db = Db::new(
        "create schema app; set search_path = app;
         create sequence everything; create sequence owner_seq increment 50; create sequence numbers start 500;
         create table owner (id bigint primary key); insert into owner select generate_series(1, 90); select setval('owner_seq', 101);
         create table pets (id int primary key, number text unique default 'P-' || nextval('numbers'));
         insert into pets select nextval('everything') from generate_series(1, 70)",
    );
    db.aspect("scale --schema app --into big --factor 3 --no-report");
    let ahead = "select nextval('big.owner_seq') - 49 > (select max(id) from big.owner), nextval('big.everything') > max(id),
                        nextval('big.numbers') > max(substr(number, 3)::int) from big.pets";
    assert_eq!(db.one(ahead), "t|t|t");

    let (role, reader) = db.role("reader");
    db.run(&format!(
        "grant usage on schema app to {role}; grant select on all tables in schema app to {role}; grant create on database {} to {role}",
        db.name()
    ));
    let target = Db::new("");
    let report = reader.aspect(&format!("scale --schema app --to-db {} --factor 2", target.url));
    assert_has(&report, &format!("GRANT SELECT ON ALL SEQUENCES IN SCHEMA app TO {role}"));
    target.run("insert into app.pets values (-1)");
}

#[test]
fn values_that_have_no_new_ones_stay_as_they_are() {
    let db = Db::new(
        "create table t (id int primary key, token text not null, until date unique, amount numeric unique);
         create unique index on t (token) where token <> '';
         insert into t select n, case when n % 10 = 0 then md5(n::text) else '' end, '2020-01-01'::date + n, n + 0.5 from generate_series(1, 100) n;
         insert into t values (101, '', 'infinity', 0.25), (102, '', '2019-01-01', 'NaN')",
    );
    db.aspect("scale --into big --factor 2.5 --no-report");
    let counts = "select count(*), count(*) filter (where until = 'infinity'), bool_and(token ~ '^([0-9a-f]{32})?$') from big.t";
    assert_eq!(db.one(counts), "255|1|t");
}

#[test]
fn a_derived_size_is_lowered_to_what_fits() {
    let db = Db::new(
        "create table users (id int primary key); insert into users select generate_series(1, 100);
         create table follows (a int references users, b int references users, primary key (a, b), check (a <> b));
         insert into follows select n, 1 + (n + 7 * k) % 100 from generate_series(1, 100) n, generate_series(1, 6) k",
    );
    assert_has(&db.aspect("scale --into tiny --factor 0.02"), "`follows` has 2 rows in place of 12");
}

#[test]
fn a_tiny_copy_leaves_out_the_rows_that_a_key_has_no_room_for() {
    let db = Db::new(
        "create table users (id int primary key, created_at date not null);
         insert into users select n, date '2024-01-01' + n from generate_series(1, 100) n;
         create table teams (id int primary key, kind text not null);
         insert into teams select n, case when n % 2 = 0 then 'open' else 'closed' end from generate_series(1, 40) n;
         create table members (user_id int references users, team_id int references teams, primary key (user_id, team_id));
         insert into members select u, 2 * t from generate_series(1, 100) u, generate_series(1, 20) t where (u + t) % (7 + t % 6) = 0",
    );
    for seed in 0..4 {
        db.aspect(&format!("scale --into tiny --replace --factor 0.05 --keep= --tools none --seed {seed}"));
        let members = "select count(*) > 0 and bool_and(kind = 'open') from tiny.members join tiny.teams on id = team_id";
        assert_eq!(db.one(members), "t");
    }
}

#[test]
fn keys_in_arrays_are_followed_whatever_their_type() {
    for (key, value) in [("numeric(9)", "n"), ("char(5)", "'k' || 1000 + n"), ("varchar(9)", "'k' || n")] {
        let db = Db::new(&format!(
            "create table tags (id {key} primary key); insert into tags select {value} from generate_series(1, 60) n;
             create table notes (id serial primary key, tag_ids {key}[] not null);
             insert into notes (tag_ids) select array(select id from tags order by md5(id::text || n) limit 3) from generate_series(1, 40) n"
        ));
        for command in ["scale --factor 0.6 --tools none", "scale --factor 2", "subset --where notes:id<5"] {
            db.aspect(&format!("{command} --keep= --into copy --replace"));
            let followed = "select bool_and(tag in (table copy.tags)) from copy.notes, unnest(tag_ids) tag";
            assert_eq!(db.one(followed), "t", "{key}: {command}");
        }
    }
}
