//! Each kind of copy goes through each command that accepts one.

use crate::support::Db;

/// Events up to 2024-10-27, ten a day.
const DIARY: &str = "create schema app;
    create table app.person (id serial primary key, email text unique not null, created_at timestamptz not null);
    create table app.event (id serial primary key, person_id int not null references app.person, created_at timestamptz not null);
    insert into app.person (email, created_at)
    select n || '@mail.test', '2024-01-01Z'::timestamptz + (n - 1) * interval '5 days' from generate_series(1, 60) n;
    insert into app.event (person_id, created_at)
    select 1 + n * 31 % (1 + n / 10), '2024-01-01Z'::timestamptz + n * interval '12 hours' from generate_series(1, 599) n;";

/// Makes the schema `copy` beside its source, and makes it anew once the commands have had it.
fn goes_through_every_command(making: &str) {
    let db = Db::new(DIARY);
    db.file("masks.toml", "[columns.\"person.email\"]\nmask = 'email'");
    let make = format!("{making} --schema app --into copy");
    db.aspect(&make);
    let events = db.number("select count(*) from copy.event");
    is_accepted(&db, &db);
    db.aspect(&format!("{make} --replace"));
    assert_eq!(db.number("select count(*) from copy.event"), events);
}

/// The copy is the schema `copy` of `db`.
fn is_accepted(source: &Db, db: &Db) {
    let events = db.number("select count(*) from copy.event");
    for own in [source, db] {
        own.file("q.sql", "select count(*) from event where person_id = $1");
    }
    let compare = "compare --schema app --with copy --queries q.sql --runs 1 --html page.html";
    let compared = source.json(&format!("{compare} --with-db {}", db.url));
    assert_eq!(compared["queries"][0]["sides"][1]["status"], "ran", "{compared}");
    db.aspect(&format!("compare --schema copy --with app --with-db {}", source.url));
    for command in ["inspect", "checkup", "backtest", "profile --out profile.json"] {
        db.aspect(&format!("{command} --schema copy"));
    }
    for command in ["scale --factor 2", "scale --until +1mo", "subset --share 1", "snapshot --share 1"] {
        db.aspect(&format!("{command} --schema copy --into again --replace"));
        assert!(db.number("select count(*) from again.event") >= events, "{command}");
    }
    let scratch = Db::new("");
    db.aspect(&format!(
        "rehearse --schema copy --factor 2 --steps 2 --workload q.sql --to-db {}",
        scratch.url
    ));

    // These change it.
    db.aspect("tweak --schema copy --targets profile.json");
    db.run(&format!("alter database {} set aspect.clone = on", db.name()));
    db.aspect("grow --schema copy --until +2mo");
    assert!(db.number("select count(*) from copy.event") > events);
}

#[test]
fn a_larger_copy() {
    goes_through_every_command("scale --factor 1.5");
}

#[test]
fn a_smaller_copy_without_a_report() {
    goes_through_every_command("scale --factor 0.5 --tools none --no-report");
}

#[test]
fn a_copy_of_the_future() {
    goes_through_every_command("scale --until +3mo");
}

#[test]
fn a_masked_subset() {
    goes_through_every_command("subset --share 0.6 --config masks.toml");
}

#[test]
fn a_snapshot() {
    goes_through_every_command("snapshot --at 2024-08-01");
}

#[test]
fn a_masked_future_in_another_database() {
    let (source, db) = (Db::new(DIARY), Db::new(""));
    source.file("masks.toml", "[columns.\"person.email\"]\nmask = 'email'");
    source.aspect(&format!(
        "scale --schema app --until +3mo --config masks.toml --into copy --to-db {}",
        db.url
    ));
    assert_eq!(db.one("select count(*) from copy.person where email like '%mail.test'"), "0");
    is_accepted(&source, &db);
}

#[test]
fn a_restored_file() {
    let (source, db) = (Db::new(DIARY), Db::new(""));
    source.aspect("scale --schema app --factor 1.5 --into copy --to-file copy.sql");
    crate::file::restore(&db, &source.folder.path().join("copy.sql"));
    is_accepted(&source, &db);
}

#[test]
fn a_grown_clone() {
    let (source, db) = (Db::new(DIARY), Db::new(DIARY));
    db.run(&format!("alter schema app rename to copy; alter database {} set aspect.clone = on", db.name()));
    db.aspect("grow --schema copy --until +3mo");
    is_accepted(&source, &db);
}

#[test]
fn compare_moves_the_clock_to_the_end_of_a_future() {
    let db = Db::new(DIARY);
    db.aspect("scale --schema app --into later --until 2025-10-01 --no-report");
    db.file("q.sql", "select count(*) from event where created_at > now() - interval '30 days'");
    let compared = db.json("compare --schema app --with later --queries q.sql --runs 1");
    let [today, later] =
        [0, 1].map(|side| compared["queries"][0]["sides"][side]["result"]["value"].as_f64().unwrap());
    assert_eq!(today, 60.0);
    assert!((30.0..120.0).contains(&later), "{later}");
}
