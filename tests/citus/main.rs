//! Runs where `ASPECT_CITUS_URL` names a coordinator with workers, and is reported as ignored elsewhere.

#[allow(dead_code)]
#[path = "../../src/connect/server.rs"]
mod server;
#[allow(dead_code)]
#[path = "../it/support.rs"]
mod support;

use itertools::Itertools;
use libtest_mimic::{Arguments, Trial};
use support::{Db, assert_has, unique};

type Test = (&'static str, fn(&Site));

const TABLES: [&str; 7] = ["countries", "events", "orders", "sessions", "tenants", "users", "visits"];

fn main() {
    let url = std::env::var("ASPECT_CITUS_URL").ok().filter(|url| !url.is_empty());
    let tests: [Test; 4] = [
        ("gets_the_same_rows_as_one_server", gets_the_same_rows_as_one_server),
        ("as_a_source_keeps_its_distribution", as_a_source_keeps_its_distribution),
        ("replaces_a_copy_beside_an_extension", replaces_a_copy_beside_an_extension),
        ("refuses_a_column_with_nulls", refuses_a_column_with_nulls),
    ];
    let trial = |(name, test): Test| {
        let (is_skipped, url) = (url.is_none(), url.clone().unwrap_or_default());
        let run = move || {
            test(&Site::new(&url));
            Ok(())
        };
        Trial::test(format!("citus_{name}"), run).with_ignored_flag(is_skipped)
    };
    // They share the cluster's one database.
    let arguments = Arguments { test_threads: Some(1), ..Arguments::from_args() };
    libtest_mimic::run(&arguments, tests.map(trial).into()).exit();
}

/// The shop on a server of its own, and a name for schemas in the cluster, which go when the test ends.
struct Site {
    db: Db,
    cluster: Db,
    copy: String,
}

impl Site {
    fn new(url: &str) -> Site {
        let db = Db::new(concat!("create schema shop; set search_path = shop;", include_str!("shop.sql")));
        Site { db, cluster: Db::at(url), copy: unique(&format!("citus_test_{}", std::process::id())) }
    }

    fn scale(&self, options: &str) -> String {
        format!("scale --schema shop --into {} --to-db {} {options}", self.copy, self.cluster.url)
    }

    /// The distribution column of each table that Citus holds.
    fn spread(&self, schema: &str) -> String {
        let sql = format!(
            "select relname || ':' || coalesce(column_to_column_name(logicalrelid, partkey), 'reference')
             from pg_dist_partition join pg_class c on c.oid = logicalrelid
             where relnamespace = '{schema}'::regnamespace and not relispartition order by relname"
        );
        self.cluster.run(&sql).join(" ")
    }
}

impl Drop for Site {
    fn drop(&mut self) {
        for suffix in ["", "_again"] {
            _ = self.cluster.attempt(&format!("drop schema if exists {}{suffix} cascade", self.copy));
        }
    }
}

fn rows(db: &Db, schema: &str) -> [Vec<String>; 7] {
    TABLES.map(|table| db.run(&format!("table {schema}.{table}")).into_iter().sorted().collect())
}

fn gets_the_same_rows_as_one_server(site: &Site) {
    let Site { db, cluster, copy } = site;
    db.aspect("scale --schema shop --into plain --factor 2.5");
    let report = db.aspect(&site.scale("--factor 2.5"));
    assert_eq!(rows(cluster, copy), rows(db, "plain"));
    assert_eq!(
        site.spread(copy),
        "countries:reference events:at orders:tenant_id sessions:tenant_id tenants:id users:tenant_id"
    );
    for name in ["users_email_key", "sessions_pkey", "sessions_during_excl", "events_session_id_fkey"] {
        assert_has(
            &report,
            &format!("Citus cannot declare the constraint {name}; a query found that it holds"),
        );
    }
    assert_has(&report, "the copy lacks it: CREATE TRIGGER keep");
    assert_has(&report, "`visits` stays on the coordinator");
    assert_has(
        &cluster.one(&format!("select pg_get_indexdef('{copy}.users_email_key'::regclass)")),
        "CREATE INDEX",
    );

    let order = format!("insert into {copy}.orders (tenant_id, user_id)");
    assert_has(&cluster.attempt(&format!("{order} values (1, -1)")).unwrap_err(), "violates foreign key");
    let user = cluster.one(&format!("select tenant_id || ', ' || id from {copy}.users limit 1"));
    db.file("join.sql", "select count(*) from events join sessions on id = session_id");
    let with = format!("--with {copy} --with-db {}", cluster.url);
    let compared =
        db.json(&format!("compare --schema shop {with} --max-error 0.05 --queries join.sql --runs 1"));
    let outcome = &compared["queries"][0]["sides"][1];
    assert_eq!(outcome["result"]["value"], db.number("select count(session_id) from plain.events"));
    assert_eq!(outcome["changes"][0], "its join now moves rows between the workers");
    let new = cluster.number(&format!("{order} values ({user}) returning id"));
    assert!(new > db.number("select max(id) from plain.orders"));
}

fn as_a_source_keeps_its_distribution(site: &Site) {
    let Site { db, cluster, copy } = site;
    db.file("own.toml", "[tables.sessions]\ndistribute = 'id'");
    db.aspect(&site.scale("--config own.toml --no-report"));
    assert_has(&site.spread(copy), "sessions:id");

    let scale = format!("scale --schema {copy} --factor 1.5 --no-report");
    cluster.aspect(&format!("{scale} --into {copy}_again"));
    assert_eq!(site.spread(&format!("{copy}_again")), site.spread(copy));
    cluster.aspect(&format!("{scale} --into back --to-db {}", db.url));
    assert_eq!(rows(db, "back"), rows(cluster, &format!("{copy}_again")));

    let estimate = cluster.json(&format!("{scale} --into {copy}_large --dry-run"));
    assert!(estimate["disk_bytes"].as_u64().unwrap() > 400_000, "{estimate}");
    cluster.aspect(&format!("profile --schema {copy} --out own.json"));
    cluster.refuses(&format!("tweak --schema {copy} --targets own.json"), 1, "cannot be tweaked in place");
}

fn replaces_a_copy_beside_an_extension(site: &Site) {
    let Site { db, cluster, copy } = site;
    // Moving a function first would make Citus go one shard at a time by itself.
    db.run("drop function shop.keep cascade");
    cluster.run(&format!("create schema {copy}; create extension seg schema {copy}"));
    db.aspect(&site.scale("--no-report"));
    db.aspect(&site.scale("--factor 2 --replace --no-report"));
    assert_eq!(
        cluster.one(&format!("select count(*) from {copy}.users join {copy}.countries on code = country")),
        "1200"
    );
}

fn refuses_a_column_with_nulls(site: &Site) {
    site.db.file("own.toml", "[tables.events]\ndistribute = 'session_id'");
    site.db.refuses(&site.scale("--config own.toml"), 1, "cannot distribute `events` by `session_id`");
}
