//! Keys and constraints that need new values or particular parents.

use crate::support::{Db, assert_has};

#[test]
fn every_kind_of_key_scales_up_and_down_without_a_config() {
    let db = Db::new("create extension citext; create extension btree_gist; create extension ltree");
    for (name, sql) in kinds() {
        db.run(&format!("create schema {name}; set search_path = {name}, public; {sql}"));
        let briefly = "--iterations 1 --no-finish";
        for (factor, scaler, tweaking) in [(2.5, "auto", ""), (0.5, "auto", ""), (0.6, "rand", briefly)] {
            // PostgreSQL holds each row against the constraints, or the run fails.
            let options = format!("--factor {factor} --scaler {scaler} --keep= {tweaking}");
            let report = db.json(&format!("scale --schema {name} --into big --replace {options}"));
            for (table, size) in report["after"]["sizes"].as_object().unwrap() {
                let rows = db.number(&format!("select count(*) from {name}.{table}"));
                assert_eq!(size["actual"], (rows * factor).round(), "{name}.{table}");
            }
        }
    }
}

fn kinds() -> impl Iterator<Item = (&'static str, &'static str)> {
    include_str!("keys.sql").split("\n-- ").skip(1).map(|kind| kind.split_once('\n').unwrap())
}

#[test]
fn a_copy_of_a_copy_gets_keys_that_neither_has() {
    let db = Db::new(
        "create extension ltree;
         create table a (id uuid primary key, hash bytea unique, mac macaddr unique, path ltree unique, doc jsonb);
         create unique index on a ((doc ->> 'code'));
         create table pairs (low uuid references a, high uuid references a, check (low < high));
         create table b (id uuid primary key);
         insert into a select md5('a' || n)::uuid, sha256(int4send(n)), left(md5('m' || n), 12)::macaddr, ('top.n' || n)::ltree,
                              jsonb_build_object('code', 'c' || n) from generate_series(1, 60) n;
         insert into pairs select id, next from (select id, lead(id) over (order by id) as next from a) t where next is not null;
         insert into b select md5('b' || n)::uuid from generate_series(1, 60) n",
    );
    db.aspect("scale --into twice --factor 2 --keep= --no-report");
    db.aspect("scale --schema twice --into again --factor 3 --keep= --no-report");
    assert_eq!(db.one("select (select count(*) from again.a), count(*) from again.b"), "360|360");
}

#[test]
fn subtypes_find_parents_of_their_kind_at_any_seed() {
    let db = Db::new(kinds().find(|kind| kind.0 == "subtypes").unwrap().1);
    for seed in 0..8 {
        db.aspect(&format!(
            "scale --into big --replace --factor 2.5 --keep= --tools none --no-report --seed {seed}"
        ));
        assert_eq!(db.one("select count(*) from big.person"), "500");
    }
}

#[test]
fn a_link_that_is_never_null_stays_so() {
    let db = Db::new(kinds().find(|kind| kind.0 == "domain_keys").unwrap().1);
    db.aspect("scale --into big --factor 2.5 --keep= --iterations 1 --no-finish --no-report");
    assert_eq!(db.one("select count(a), count(s) from big.b"), "2250|2250");
}

#[test]
fn tables_that_have_no_room_to_grow_are_lookups() {
    let db = Db::new(
        "create type plan as enum ('free', 'paid');
         create table limits (plan plan primary key, seats int); insert into limits values ('free', 1), ('paid', 9);
         create table settings (id int primary key check (id = 1), motto text); insert into settings values (1, 'Hi');
         create table seats (id serial primary key); insert into seats select generate_series(1, 100)",
    );
    assert_eq!(db.json("scale --into big --factor 3")["lookups"], serde_json::json!(["limits", "settings"]));
}

#[test]
fn columns_that_a_check_ties_together_are_refused_until_each_has_a_new_value() {
    let db = Db::new(
        "create table t (id int primary key, code text not null unique check (code = 'R' || id));
         insert into t select n, 'R' || n from generate_series(1, 100) n",
    );
    db.refuses("scale --into big --factor 2", 1, "new_value");
    db.run("create sequence codes");
    db.file("c.toml", "columns.\"t.id\".new_value = \"nextval('codes')\"");
    db.refuses("scale --into big --factor 2 --config c.toml", 1, "read-only");
    db.file(
        "c.toml",
        r#"columns."t.id".new_value = "value + 100 * copy"
           columns."t.code".new_value = "'R' || substr(value, 2)::int + 100 * copy""#,
    );
    db.aspect("scale --into big --factor 2 --config c.toml");
    assert_eq!(db.one("select count(*), max(id) from big.t"), "200|200");
}

#[test]
fn optional_links_into_an_empty_table_become_null() {
    let db = Db::new(
        "create table visits (id int primary key); insert into visits select generate_series(1, 50);
         create table orders (id int primary key, visit int references visits); insert into orders select id, id from visits",
    );
    db.aspect("scale --into big --factor 2 --empty visits");
    assert_eq!(
        db.one("select count(*), count(visit), (select count(*) from big.visits) from big.orders"),
        "100|0|0"
    );
    db.run("alter table orders add check (visit is not null or id < 0)");
    db.refuses("scale --into other --empty visits", 1, "add `orders` to --empty");
}

#[test]
fn one_profile_fits_a_schema_and_its_copy_though_a_parent_is_elsewhere() {
    let db = Db::new(
        "create schema ref; create table ref.units (id int primary key); insert into ref.units values (1), (2);
         create table parts (id int primary key, unit int references ref.units);
         insert into parts select n, 1 + n % 2 from generate_series(1, 60) n",
    );
    db.aspect("profile --keep ref.units --out p.json");
    db.aspect("scale --into big --factor 2");
    assert_has(&db.aspect("tweak --schema big --targets p.json"), "Lookups, which keep their rows: units");
}
