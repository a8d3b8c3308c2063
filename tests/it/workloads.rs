//! What `rehearse` and `compare` read: logs, scripts, migration files, and the values of parameters.

use serde_json::Value;

use crate::rehearse::SHOP;
use crate::support::{Db, assert_has};

const QUEUE: &str = "
    create schema shop;
    create table shop.teams (id int primary key, name text not null, settings jsonb, tags text[], created_at timestamptz not null);
    create table shop.jobs (id int primary key, team_id int not null references shop.teams, state varchar(9) not null,
                            is_sent bool not null, size int not null, created_at timestamptz not null);
    create index on shop.jobs (id) where state in ('new', 'retry');
    create index on shop.jobs (created_at) where not is_sent;
    create index on shop.teams using gin (to_tsvector('german', name));
    insert into shop.teams
    select n, 'team' || n, jsonb_build_object('plan', 'p' || n % 3, 'seats', 5, 'mail', jsonb_build_object('lang', 'l' || n % 2)),
           array['t' || n % 5], timestamptz '2022-01-01Z' + n * interval '1 day'
    from generate_series(1, 40) n;
    insert into shop.jobs
    select n, 1 + n % 40, case when n > 790 then 'new' else 'done' end, n <= 790, n % 40,
           timestamptz '2022-03-01Z' + n * interval '6 hours'
    from generate_series(1, 800) n;";

fn rehearse(db: &Db, options: &str) -> Value {
    crate::rehearse::rehearse(db, &format!("--factor 2 --steps 2 --show-rows {options}"))
}

/// Today's step of each statement. All must have run.
fn today(found: &Value) -> Vec<&Value> {
    let statements = found["statements"].as_array().unwrap();
    for statement in statements {
        assert_eq!(statement["status"], "ran", "{statement}");
    }
    statements.iter().map(|statement| &statement["steps"][0]).collect()
}

fn step_of<'a>(found: &'a Value, words: &str) -> &'a Value {
    let mut statements = found["statements"].as_array().unwrap().iter();
    let statement = statements.find(|statement| statement["sql"].as_str().unwrap().contains(words));
    &statement.unwrap_or_else(|| panic!("no `{words}` in {found}"))["steps"][0]
}

#[test]
fn a_log_from_a_container_saved_as_utf_16_keeps_its_statements_whole() {
    let db = Db::new(SHOP);
    let log = "\u{feff}db-1  | [7] LOG:  duration: 2 ms  statement: select count(*) as whole from orders\r
web-1 | GET /orders\r
db-1  | \twhere id <= 3\r
db-1  | [8] LOG:  duration: 3 ms  bind S_1: select count(*) as typed from orders where created_at > $1 - interval '1 day'\r
db-1  | [8] DETAIL:  parameters: $1 = '2023-01-01 00:00:00+00'\r
db-1  | [9] LOG:  duration: 1 ms  execute <unnamed>: select count(*) as cut from customers where email = $1\r
db-1  | [9] DETAIL:  parameters: $1 = 'c17@e...'\r
db-1  | [9] LOG:  duration: 1 ms  statement: delete from orders where id = 99999\r
db-1  | [9] ERROR:  canceling statement due to statement timeout\r
db-1  | [9] STATEMENT:  select count(*) as slow from customers where email <> E'\\303\\251'\r\n";
    db.file("server.log", log.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<u8>>());
    let found = rehearse(&db, "--workload server.log");
    assert_eq!(today(&found).len(), 5);
    for (name, count) in [("whole", 3.0), ("typed", 2.0), ("cut", 1.0), ("slow", 200.0)] {
        assert_eq!(step_of(&found, name)["result"]["value"], count, "{name}");
    }
    assert_ne!(step_of(&found, "delete")["parameters"]["$1"], "99999");
}

#[test]
fn parameters_get_what_an_application_would_send() {
    let db = Db::new(QUEUE);
    db.file(
        "app.sql",
        "select id as polled from jobs where state = $1 order by id limit 1;
         select id as unsent from jobs where is_sent = $1 order by created_at;
         select count(*) as member from teams where settings -> $1 ->> $2 = $3;
         select count(*) as tagged from teams where $1 = any (tags);
         select count(*) as days from generate_series($1::date, $2::date, $3);
         select size > $1 as twin, date_trunc($2, created_at), count(*) from jobs group by size > 30, date_trunc($3, created_at);
         select count(*) as retried from jobs where team_id = $1 and size = 21;
         select count(*) as searched from teams where to_tsvector($1, name) @@ plainto_tsquery($2, $3);
         select count(*) as within from teams where name like $1 || $2 || $3;
         select count(*) as holding from teams where tags @> array[$1];
         select count(*) as seated from teams where (settings ->> $1)::int >= $2;
         \\set name 007
         select count(*) as kept from teams where name = :'name';",
    );
    let found = rehearse(&db, "--workload app.sql");
    assert_eq!(today(&found).len(), 12);
    let value = |words: &str, name: &str| step_of(&found, words)["parameters"][name].as_str().unwrap();
    assert_eq!(value("polled", "$1"), "'new'");
    assert_eq!(value("unsent", "$1"), "'false'");
    assert_eq!((value("member", "$1"), value("member", "$2")), ("'mail'", "'lang'"));
    assert_eq!((value("twin", "$1"), value("twin", "$2")), ("30", value("twin", "$3")));
    assert_eq!(value("kept", ":name"), "'007'");
    assert_eq!(value("searched", "$1"), "'german'");
    for (name, count) in [
        ("member", 20.0),
        ("tagged", 8.0),
        ("days", 8.0),
        ("retried", 20.0),
        ("searched", 1.0),
        ("within", 40.0),
        ("holding", 8.0),
        ("seated", 40.0),
    ] {
        assert_eq!(step_of(&found, name)["result"]["value"], count, "{name}");
    }
}

#[test]
fn the_statements_of_a_transaction_are_about_the_same_rows() {
    let db = Db::new(QUEUE);
    db.file(
        "app.sql",
        "begin; delete from jobs where team_id = :team; delete from teams where id = :team; commit;
         begin; update jobs set state = $1 where team_id = $2; delete from jobs where team_id = $1; delete from teams where id = $1; commit;",
    );
    assert_eq!(today(&rehearse(&db, "--workload app.sql")).len(), 2);
}

#[test]
fn a_folder_of_migrations_runs_as_its_tools_would_run_it() {
    let db = Db::new(QUEUE);
    std::fs::create_dir_all(db.folder.path().join("pending")).unwrap();
    db.file("widen.psql", "alter table :which alter size type bigint;");
    db.file(
        "pending/9_seed.sql",
        "\\set which jobs\n\\if :{?which}\n\\ir ../widen.psql\n\\else\ndrop table jobs;\n\\endif
         create table shop.extra (name text);\ncopy extra from stdin;\nit's\n\\.
         select format('alter table teams add %I int', name) from extra \\gexec
         create rule twice as on delete to extra do also (update teams set name = name; update jobs set size = size);",
    );
    db.file(
        "pending/10_fill.sql",
        "-- +goose Up\ncreate temp table few on commit drop as select 1 as id;\nupdate teams set \"it's\" = 1 where id in (table few);
         -- +goose Down\nalter table teams alter id type bigint;",
    );
    let found = rehearse(&db, "--migration pending");
    let migrations = found["migrations"].as_array().unwrap();
    assert!(migrations.iter().all(|migration| migration["status"] == "ran"), "{migrations:?}");
    let rewriting = migrations.iter().filter(|migration| migration["rewrite"] == true);
    assert_eq!(
        rewriting.map(|migration| &migration["sql"]).collect::<Vec<_>>(),
        ["alter table jobs alter size type bigint"]
    );
    assert_has(migrations.last().unwrap()["sql"].as_str().unwrap(), "update teams");

    db.file("pending/11_other.sql", "select 1;\n\\connect other");
    db.refuses("rehearse --factor 2 --migration pending", 1, "\\connect");
}

#[test]
fn a_guess_is_drawn_from_the_rows_that_the_role_sees_or_else_is_marked() {
    let db = Db::new(QUEUE);
    let (web, _) = db.role("web");
    db.run(&format!(
        "alter table shop.jobs enable row level security;
         create policy own on shop.jobs to {web} using (id = 3);
         grant usage on schema shop to {web}; grant select on shop.jobs to {web}"
    ));
    db.file(
        "app.sql",
        format!(
            "-- name: hopeless\nselect count(*) from teams where name = $1 and id < 0;
             -- name: everybody's\nselect count(*) from jobs;
             -- name: local\nbegin; set local role {web}; select count(*) from jobs; commit;
             set role {web};\n-- name: own\nselect count(*) as own from jobs where id = $1;"
        ),
    );
    let found = rehearse(&db, "--workload app.sql");
    let marks: Vec<_> =
        found["statements"].as_array().unwrap().iter().map(|own| &own["matches_no_row"]).collect();
    assert_eq!(marks, [true, false, false, false]);
    assert_eq!(step_of(&found, "local")["result"]["value"], 1.0);
    assert_eq!(step_of(&found, "own")["parameters"]["$1"], "'3'");
    assert_has(&found["notes"].to_string(), "\\set: `hopeless`.");
    assert_has(&found["notes"].to_string(), "the application's role: `everybody's`.");
}
