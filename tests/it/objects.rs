//! A copy has the source's objects, refers only to itself, and shows its rows to nobody new.

use crate::support::{Db, assert_has, succeeded};

const OBJECTS: &str = include_str!("objects.sql");
const BOTH: &str = "app,Billing ü";

fn scale(db: &Db, options: &str) -> String {
    succeeded(db.command(&format!("scale {options}")).args(["--schema", BOTH]).output().unwrap())
}

#[test]
fn another_database_gets_the_same_dump_from_a_read_only_role() {
    let (source, target) = (Db::new(OBJECTS), Db::new(""));
    let (role, reader) = source.role("reader");
    source.run(&format!(
        "grant pg_read_all_data to {role}; alter role {role} connection limit 2; alter role {role} set default_transaction_read_only = on;
         alter role {role} set statement_timeout = '10min'; alter role {role} set search_path = nowhere"
    ));
    let refused =
        reader.command(&format!("scale --to-db {}", target.url)).args(["--schema", BOTH]).output().unwrap();
    assert_has(&String::from_utf8_lossy(&refused.stderr), "row security would hide rows of room_use");
    source.run(&format!("alter role {role} bypassrls"));
    for options in ["--factor 2.5", "--factor 0.5 --replace"] {
        scale(&reader, &format!("--to-db {} --jobs 2 {options}", target.url));
        assert_eq!(
            target.dump(&["app", "\"Billing ü\"", "ref"]),
            source.dump(&["app", "\"Billing ü\"", "ref"])
        );
    }
    assert_eq!(target.one("table app.sizes_again"), "120");
    assert_eq!(source.one("select count(*) from pg_namespace where nspname like 'aspect%'"), "0");
}

#[test]
fn a_copy_beside_its_source_does_not_reach_it() {
    let db = Db::new(OBJECTS);
    scale(&db, "--into big --factor 3.5 --empty log_more");
    assert_eq!(db.one("select count(*) from big_app.log"), "1", "no trigger fires during the load");
    db.run("insert into big_app.team values (gen_random_uuid(), 'new-1')");
    assert_eq!(db.one("select (select count(*) from big_app.log), (select count(*) from app.log)"), "2|1");
    db.run("set search_path = app; insert into \"big_Billing ü\".bill select team_id, 999, person_id from \"big_Billing ü\".bill limit 1");
    assert_eq!(db.one("select (select count(*) from big_app.log), (select count(*) from app.log)"), "3|1");
    assert_eq!(db.one("select count(*) from big_app.\"Per\"\"son\" p join big_app.\"Per\"\"son\" b on b.id = p.boss_id where b.team_id <> p.team_id"), "0");

    db.run("drop schema app, \"Billing ü\" cascade; drop table ref.region");
    assert_eq!(
        db.one(
            "select (big_app.first_boss()).id is not null, big_app.quadruple(2), people from big_app.sizes"
        ),
        "t|8|840"
    );
    assert_eq!(db.one("select count(*) from pg_constraint where contype = 'f' and convalidated and connamespace::regnamespace::text ~ 'big_'"), "8");
    let insert = "insert into big_app.\"Per\"\"son\" (team_id, email, size) select id, 'new@x.test', 1 from big_app.team limit 1 returning id, label";
    assert_eq!(db.one(insert), "850|app.team");
}

#[test]
fn public_goes_into_the_public_of_an_empty_database() {
    let schema = "create extension citext; create type kind as enum ('a'); create table t (id serial primary key, name citext unique, k kind);
                  create function f(kind) returns bigint language sql as 'select count(*) from t'; create view v as select f('a');
                  insert into t (name) select 'Name' || n from generate_series(1, 50) n";
    let (source, target) = (Db::new(schema), Db::new(""));
    source.aspect(&format!("scale --to-db {} --factor 2", target.url));
    source.refuses(&format!("scale --to-db {}", target.url), 1, "add --replace");
    source.aspect(&format!("scale --to-db {} --factor 3 --replace", target.url));
    assert_eq!(target.one("table v"), "150");
    assert_eq!(target.dump(&["public"]), source.dump(&["public"]));
    source.aspect("scale --into big --factor 2");
    assert_eq!(source.one("select count(*) from big.t where name = 'NAME1'"), "1");
}

#[test]
fn no_superuser_is_needed_and_only_the_sources_readers_can_read() {
    let db = Db::site(30);
    let [(maker, as_maker), (reader, as_reader), (stranger, as_stranger)] =
        ["maker", "reader", "stranger"].map(|stem| db.role(stem));
    db.run(&format!(
        "grant create on database {} to {maker}; grant usage on schema site to {maker}, {reader}; grant select on all tables in schema site to {maker};
         grant select on site.posts to {reader}; grant select (id) on site.users to {reader};
         alter default privileges for role {maker} grant select on tables to {stranger}, {reader};
         alter default privileges for role {maker} grant usage on schemas to {stranger}",
        db.name()
    ));
    as_maker.aspect("scale --schema site --into big --factor 2");
    assert_eq!(as_reader.one("select count(*), (select count(id) from big.users) from big.posts"), "180|60");
    assert_has(&as_reader.attempt("select email from big.users").unwrap_err(), "permission denied");
    assert_has(&as_stranger.attempt("table big.posts").unwrap_err(), "permission denied");
    assert_eq!(as_stranger.one("select count(*) from aspect.run"), "0");
}
