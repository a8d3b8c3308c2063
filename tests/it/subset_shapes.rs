//! Choosing rows of partitioned and inheriting tables, of long chains, and of sources that break their own keys.

use crate::support::{Db, assert_has, succeeded};

fn run(db: &Db, command: &str, selection: &[&str]) -> String {
    succeeded(
        db.command(&format!("{command} --into part --replace --no-report")).args(selection).output().unwrap(),
    )
}

/// The partitions are made in the reverse of their order, and their rows have the same places.
const READINGS: &str = "create table meter (id int primary key); insert into meter select generate_series(1, 40);
    create table reading (id int primary key, meter_id int references meter, is_odd boolean) partition by range (id);
    do $$begin for n in reverse 29..0 loop
        execute format('create table reading_%s partition of reading for values from (%s) to (%s)', n, 40 * n, 40 * n + 40);
    end loop; end$$;
    insert into reading select n, 1 + n * n % 39, n in (3, 555, 1190) from generate_series(0, 1199) n";

#[test]
fn rows_of_partitions_are_told_apart() {
    let db = Db::new(READINGS);
    run(&db, "subset", &["--where", "meter: id = 2"]);
    assert_eq!(
        db.run("select id from part.reading order by 1"),
        db.run("select id from reading where meter_id = 2 order by 1")
    );
    for options in ["--factor 0.05", "--share 0.5 --factor 0.1"] {
        run(&db, &format!("scale {options} --tools none"), &["--pin", "reading: is_odd"]);
        assert_eq!(
            db.run("select id from part.reading where is_odd order by 1"),
            ["3", "555", "1190"],
            "{options}"
        );
    }
}

#[test]
fn a_table_stands_for_those_that_inherit_from_it() {
    let db = Db::new(
        "create table log (n int); create table log_old () inherits (log); create table log_oldest (why text) inherits (log_old);
         create table other (n int); insert into other select generate_series(1, 50);
         insert into log select generate_series(1, 9); insert into log_old select generate_series(10, 99);
         insert into log_oldest select generate_series(100, 400)",
    );
    let kept = || db.run("select n from part.log order by 1");
    run(&db, "subset", &["--where", "log: log.n % 90 = 0"]);
    assert_eq!(kept(), ["90", "180", "270", "360"]);
    run(
        &db,
        "subset",
        &["--where", "log: n % 90 = 0", "--where", "log_oldest: n > 300", "--pin", "log_old: n = 101"],
    );
    assert_eq!(kept(), ["90", "101", "360"]);
    run(&db, "scale --factor 2 --empty log_old", &[]);
    assert_eq!(db.one("select count(*) from part.log_old"), "0");
    run(&db, "scale --factor 2 --keep log", &[]);
    assert_eq!(kept().len(), 400);
}

#[test]
fn a_share_of_a_chain_is_its_beginning() {
    let db = Db::new(
        "create table author (id int primary key); insert into author select generate_series(1, 200);
         create table version (id int primary key, previous_id int references version, author_id int references author);
         insert into version select n, nullif(n - 1, 0), 1 + n * 7 % 200 from generate_series(1, 4000) n",
    );
    for change in ["", "drop table author cascade"] {
        db.run(change);
        run(&db, "subset --share 0.1 --keep=", &[]);
        let versions = db.number("select count(*) from part.version");
        assert!((180.0..=530.0).contains(&versions), "{versions} after `{change}`");
    }
    // It brings all before it and all after it.
    run(&db, "subset", &["--where", "version: id = 1500"]);
    assert_eq!(db.one("select count(*) from part.version"), "4000");
}

#[test]
fn a_key_that_the_source_breaks_is_not_validated() {
    let db = Db::new(
        "create table club (id int primary key); insert into club select generate_series(1, 60);
         create table member (id int primary key, club_id int not null references club);
         create table sponsor (id int primary key, club_id int references club);
         create table visit (id int, club_id int references club) partition by hash (id);
         create table visit_all partition of visit for values with (modulus 1, remainder 0);
         insert into member select n, 1 + n % 60 from generate_series(1, 180) n;
         insert into visit table member; insert into sponsor select * from member where club_id > 5;
         set session_replication_role = replica; delete from club where id <= 5",
    );
    for (command, selection) in [
        ("subset", &["--where", "member: id < 100", "--pin", "visit: id = 1"][..]),
        ("scale --factor 2.5", &[]),
    ] {
        assert_has(&run(&db, command, selection), "member_club_id_fkey");
        let keys = "select conname, convalidated from pg_constraint where contype = 'f' and connamespace = 'part'::regnamespace order by 1";
        assert_eq!(db.run(keys), ["member_club_id_fkey|f", "sponsor_club_id_fkey|t"]);
    }
}

#[test]
fn a_chain_is_not_followed_by_a_query_for_each_link() {
    let db = Db::new(
        "create schema app; create extension pg_stat_statements;
         create table app.step (id int primary key, previous_id int references app.step, made_at timestamptz not null);
         insert into app.step select n, nullif(n - 1, 0), '2024-01-01'::timestamptz + n * interval '1 hour' from generate_series(1, 30000) n",
    );
    run(&db, "subset --schema app --share 0.1", &[]);
    let queries = db.number(
        "select sum(calls) from pg_stat_statements join pg_database d on d.oid = dbid
         where datname = current_database() and query like '%ctid%'",
    );
    assert!((1.0..2000.0).contains(&queries), "{queries}");
}
