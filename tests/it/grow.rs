//! Growing a clone in place.

use std::process::Stdio;

use crate::support::{Db, Process, Session, assert_has, site, wait_for};

const GROW: &str = "grow --schema site --until +1y --seed 3";

fn marked(db: Db) -> Db {
    db.run(&format!("alter database {} set aspect.clone = on", db.name()));
    db
}

/// A digest of each table's rows, in any order.
fn rows(db: &Db, schema: &str) -> Vec<String> {
    let tables = format!(
        "select relname from pg_class where relnamespace = '{schema}'::regnamespace and relkind in ('r', 'm') order by 1"
    );
    let digest = |table: &String| {
        db.one(&format!("select '{table} ' || count(*) || ' ' || md5(coalesce(string_agg(t::text, ',' order by t::text), '')) from {schema}.{table} t"))
    };
    db.run(&tables).iter().map(digest).collect()
}

#[test]
fn only_the_databases_own_mark_lets_it_grow() {
    let db = Db::site(60);
    let before = db.digest("site");
    let (role, as_role) = db.role("marked");
    db.run(&format!("alter role {role} superuser; alter role {role} set aspect.clone = on; alter role {role} in database {} set aspect.clone = on", db.name()));
    as_role.refuses(GROW, 1, "is not marked as a clone");
    db.run(&format!("alter database {} set aspect.clone = off", db.name()));
    Db::at(&format!("{}?options=-caspect.clone%3Don", db.url)).refuses(GROW, 1, "is not marked as a clone");
    assert_eq!(db.one("select to_regnamespace('aspect') is null"), "t");

    let db = marked(db);
    db.role("stranger").1.refuses(GROW, 1, "does not own site.comments");
    db.file("masks.toml", "[columns.\"users.karma\"]\nmask = 'null'");
    db.refuses(&format!("{GROW} --config masks.toml"), 2, "cannot mask");
    db.refuses("grow --schema site --factor 0.5", 2, "keeps every row");
    db.aspect(&format!("{GROW} --dry-run"));
    assert_eq!(db.digest("site"), before);
}

#[test]
fn an_owner_grows_a_schema_to_the_rows_of_a_copy_and_again() {
    let db = marked(Db::new(""));
    let (role, owner) = db.role("owner");
    db.run(&format!("grant create on database {} to {role}", db.name()));
    owner.run(&format!(
        "{}; create function refuse() returns trigger language plpgsql as $$ begin raise 'a trigger fired'; end $$;
         create trigger refuse before insert or update or delete on posts for each row execute function refuse();
         create trigger always before insert on comments execute function refuse();
         alter table comments enable always trigger always;
         create rule ignore as on insert to likes do instead nothing;
         create materialized view busy as select count(*) from posts;
         do $$ begin execute (select format('comment on constraint %I on site.posts is ''kept''', min(conname::text))
                              from pg_constraint where contype = 'f' and conrelid = 'site.posts'::regclass); end $$",
        site(150)
    ));
    let definitions = db.dump(&["site"]);
    for _ in 0..2 {
        let copy = owner.json("scale --schema site --into copy --until +1y --seed 3 --replace --no-report");
        let posts = db.number("select count(*) from site.posts");
        let report = owner.json(GROW);
        assert_eq!(rows(&db, "site"), rows(&db, "copy"));
        assert_eq!((&report["rows"], &report["until"]), (&copy["rows"], &copy["until"]));
        assert_eq!(report["warnings"], serde_json::json!([]));
        assert_eq!(posts + report["changes"]["posts"]["inserted"].as_f64().unwrap(), report["rows"]["posts"]);
        assert_eq!(db.dump(&["site"]), definitions);
    }
    assert_eq!(
        db.one("select nextval(pg_get_serial_sequence('site.posts', 'id')) > max(id) from site.posts"),
        "t"
    );
    assert_eq!(db.one("select reltuples = (select count(*) from site.posts) from pg_class where oid = 'site.posts'::regclass"), "t");
    assert_eq!(db.one("select count(*) from pg_namespace where nspname like 'aspect_work%'"), "0");
}

#[test]
fn finished_rows_stay_in_place_and_partitions_are_added() {
    let db = marked(Db::new(
        "create schema app; set search_path = app;
         create table events (id bigint generated always as identity, at date not null, body oid, primary key (id, at)) partition by range (at);
         create table events_2023 partition of events for values from ('2023-01-01') to ('2024-01-01');
         create table events_2024 partition of events for values from ('2024-01-01') to ('2025-01-01');
         create index on events_2024 (at);
         create table marks (event_id bigint, at date, foreign key (event_id, at) references events);
         insert into events (at, body) select '2023-01-01'::date + n, lo_from_bytea(0, 'x') from generate_series(0, 700) n;
         insert into marks select id, at from events where id % 2 = 0;
         create function refuse() returns trigger language plpgsql as $$ begin raise 'a trigger fired'; end $$;
         create trigger refuse after insert on events for each row execute function refuse();",
    ));
    let versions = "select string_agg(xmin::text || ctid, '' order by id) from app.events where id <= 701";
    let before = db.one(versions);
    db.aspect("grow --schema app --until 2025-10-01");
    assert_eq!(db.one(versions), before);
    assert_eq!(db.one("select count(*) > 200 from app.events_2025"), "t");
    assert_eq!(db.one("select count(*) from pg_indexes where tablename = 'events_2025'"), "2");
    assert_eq!(
        db.one("select count(distinct body) = count(*) and bool_and(lo_get(body) = 'x') from app.events"),
        "t"
    );
    assert_has(&db.attempt("insert into app.marks values (0, '2025-02-02')").unwrap_err(), "foreign key");
    assert_has(
        &db.attempt("insert into app.events (at) values ('2025-02-02')").unwrap_err(),
        "a trigger fired",
    );
}

/// Kills a run in the transaction of its first DDL statement that is like `statement`.
fn killed_at(db: &Db, command: &str, statement: &str) {
    db.run(&format!(
        "create function public.hold() returns event_trigger language plpgsql as
             $$ begin if current_query() like '{statement}' then perform pg_advisory_xact_lock(7); end if; end $$;
         create event trigger hold on ddl_command_end execute function public.hold();
         alter event trigger hold enable always"
    ));
    let holder = Session::open(&db.url).unwrap();
    holder.query("select pg_advisory_lock(7)").unwrap();
    let mut process =
        Process(db.command(command).stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap());
    let waiting = "select count(*) from pg_stat_activity where datname = current_database() and wait_event = 'advisory'";
    wait_for(statement, || {
        assert!(process.0.try_wait().unwrap().is_none(), "the run never came to {statement}");
        db.number(waiting) > 0.0
    });
    drop(process);
    wait_for("the server to notice", || db.number(waiting) == 0.0);
    db.run("drop function public.hold cascade");
}

/// With a trigger on `posts`, so that each of its batches has DDL to be held at.
fn clone_with_copy() -> Db {
    let db = marked(Db::site(80));
    db.run("create trigger quiet before update on site.posts for each row execute function suppress_redundant_updates_trigger()");
    db.aspect("scale --schema site --into copy --until +1y --seed 3 --no-report");
    db
}

#[test]
fn a_killed_run_resumes_to_the_same_rows() {
    for statement in ["create  table%new_%", "%enable  trigger quiet%", "%validate constraint%"] {
        let db = clone_with_copy();
        let definitions = db.dump(&["site"]);
        killed_at(&db, GROW, statement);
        db.refuses(GROW, 1, "`aspect resume 2` continues it");
        assert_has(&db.aspect("resume"), "were inserted");
        assert_eq!(rows(&db, "site"), rows(&db, "copy"), "{statement}");
        assert_eq!(db.dump(&["site"]), definitions, "{statement}");
    }
}

/// Tickets close within two months, and sessions are purged after three.
fn helpdesk() -> Db {
    marked(Db::new(
        "create schema app; set search_path = app; select setseed(0.5);
         create table tickets (id serial primary key, created_at timestamp not null, closed_at timestamp, status text not null);
         insert into tickets (created_at, closed_at, status)
         select t, nullif(least(t + wait, '2024-01-01'), '2024-01-01'), case when t + wait < '2024-01-01' then 'closed' else 'open' end
         from (select t, random() * interval '60 days' from generate_series('2021-01-01'::timestamp, '2023-12-31', '12 hours') t) x (t, wait);
         create table sessions (id serial primary key, ticket_id int not null references tickets, created_at timestamp not null);
         insert into sessions (ticket_id, created_at) select id, created_at + interval '1 hour' from tickets, generate_series(1, 4) order by 2;
         delete from sessions where created_at < '2023-10-03';
         create table notes (ticket_id int not null references tickets, at timestamp not null, body text) partition by range (at);
         create table notes_2023 partition of notes for values from ('2021-01-01') to ('2023-07-01');
         create table notes_2024 partition of notes for values from ('2023-07-01') to ('2024-01-01');
         insert into notes select id, created_at + interval '3 hours', md5(id::text) from tickets where id % 3 = 0;
         create view recent as select count(*) from tickets where created_at > now() - interval '1 week';
         create trigger quiet before update on tickets for each row execute function suppress_redundant_updates_trigger()",
    ))
}

#[test]
fn rows_change_state_and_are_purged_as_in_a_copy() {
    let db = helpdesk();
    db.aspect("scale --schema app --into copy --until +6mo --no-report");
    let changes = db.json("grow --schema app --until +6mo")["changes"].clone();
    assert_eq!(rows(&db, "app"), rows(&db, "copy"));
    assert!((1..200).contains(&changes["tickets"]["updated"].as_u64().unwrap()), "{changes}");
    assert!(changes["sessions"]["deleted"].as_u64().unwrap() > 500, "{changes}");
}

#[test]
fn a_run_whose_rows_were_changed_stops_and_can_be_dropped() {
    let db = helpdesk();
    let keys =
        "select count(*) from pg_constraint where contype = 'f' and connamespace = 'app'::regnamespace";
    killed_at(&db, "grow --schema app --until +6mo", "%enable  trigger quiet%");
    // That of the partitioned table is dropped, and the other is only silenced.
    assert_eq!(db.one(keys), "1");
    db.run("update app.tickets set status = status || '!'");
    db.refuses("resume", 1, "someone else has changed its rows");
    db.aspect("drop 1");
    assert_eq!(db.one(&format!("{keys} and conparentid = 0")), "2");
}

#[test]
fn silenced_keys_stay_in_place_and_a_row_that_breaks_one_is_found() {
    let keys = "select string_agg(oid || ' ' || convalidated, ',' order by conname) from pg_constraint
                where contype = 'f' and connamespace = 'site'::regnamespace";
    let db = clone_with_copy();
    let before = db.one(keys);
    db.aspect(GROW);
    assert_eq!(db.one(keys), before);

    let db = clone_with_copy();
    killed_at(&db, GROW, "%enable  trigger quiet%");
    db.run("set session_replication_role = replica; update site.likes set user_id = -1 where ctid = '(0,1)'; reset all");
    db.refuses("resume", 1, "violates foreign key constraint");
    assert_eq!(db.run("select conrelid::regclass from pg_constraint where not convalidated"), ["site.likes"]);
}

#[test]
fn a_deferrable_key_is_not_silenced() {
    let db = clone_with_copy();
    db.run("alter table site.posts add unique (id, created_at) deferrable");
    killed_at(&db, GROW, "%enable  trigger quiet%");
    assert_eq!(
        db.one(
            "select count(*) from pg_constraint where contype = 'f' and conrelid = 'site.likes'::regclass"
        ),
        "0"
    );
}

#[test]
fn a_tree_is_numbered_anew_under_its_unique_keys() {
    let db = marked(Db::new(
        "create schema app; set search_path = app;
         create table nodes (id serial primary key, parent_id int references nodes, lft int not null unique, rgt int not null unique,
                             created_at timestamp not null);
         insert into nodes (parent_id, lft, rgt, created_at) values (null, 1, 602, '2021-01-01');
         insert into nodes (parent_id, lft, rgt, created_at)
         select 1, 2 * n, 2 * n + 1, '2021-01-01'::timestamp + n * interval '3 days' from generate_series(1, 300) n;
         create table paths (ancestor_id int references nodes, descendant_id int references nodes, depth int not null,
                             primary key (ancestor_id, descendant_id));
         insert into paths select id, id, 0 from nodes union all select 1, id, 1 from nodes where id > 1",
    ));
    db.aspect("scale --schema app --into copy --until +1y --no-report --keep=");
    assert!(
        db.json("grow --schema app --until +1y --keep=")["changes"]["nodes"]["updated"].as_u64().unwrap() > 0
    );
    assert_eq!(rows(&db, "app"), rows(&db, "copy"));
}

#[test]
fn the_steps_of_a_rehearsal_add_up_to_the_rows_of_a_copy() {
    for size in ["--until +1y", "--until +1y --factor 2", "--factor 1.5 --growth history"] {
        let db = helpdesk();
        db.aspect(&format!("scale --schema app --into copy {size} --no-report"));
        let rehearsal = db.json(&format!("rehearse --schema app --clone {} {size} --steps 4", db.url));
        assert_eq!(rehearsal["steps"].as_array().unwrap().len(), 4, "{rehearsal}");
        assert_eq!(rows(&db, "app"), rows(&db, "copy"), "{size}");
        // Rows that stay as they are keep the transaction of their step.
        assert_eq!(db.one("select count(distinct xmin::text) from app.notes"), "4", "{size}");
    }
}

#[test]
fn what_a_step_commits_reaches_neither_the_next_nor_the_clone() {
    let db = helpdesk();
    db.aspect("scale --schema app --into copy --until +1y --no-report");
    let view = db.one("select pg_get_viewdef('app.recent')");
    db.file("workload.sql", "table recent; update tickets set status = 'spam' where id = 5");
    db.file("migration.sql", "alter table tickets add column due date; delete from sessions");
    let rehearse = "rehearse --schema app --until +1y --steps 3 --workload workload.sql --migration migration.sql --clients 1";
    let rehearsal = db.json(&format!("{rehearse} --clone {}", db.url));
    assert_eq!(rehearsal["steps"].as_array().unwrap().len(), 3, "{rehearsal}");
    assert_eq!(rows(&db, "app"), rows(&db, "copy"));
    assert_eq!(db.one("select pg_get_viewdef('app.recent')"), view);
    assert_eq!(db.one("select count(*) from pg_namespace where nspname like 'aspect_work%'"), "0");

    db.run(&format!("alter database {} reset aspect.clone", db.name()));
    db.refuses(&format!("{rehearse} --clone {}", db.url), 1, "is not marked as a clone");
}

#[test]
fn new_rows_fill_the_room_of_purged_ones() {
    let db = helpdesk();
    let bytes_a_row = || db.number("select pg_relation_size('app.sessions') / count(*) from app.sessions");
    let before = bytes_a_row();
    db.aspect("grow --schema app --until +6mo");
    assert!(bytes_a_row() < 1.3 * before, "{before} and {}", bytes_a_row());
}
