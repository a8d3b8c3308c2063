//! Nothing that is done to a copy changes its source or another database.

use crate::support::{Db, assert_has};

const REFUSED: &str = "a copy does not run this";

const SHOP: &str = "create schema shop; create schema tools;
    create table shop.sale (id serial primary key, made_at timestamptz not null default now());
    insert into shop.sale (made_at) select '2024-01-01'::timestamptz + n * interval '1 day' from generate_series(1, 60) n;
    create table shop.journal (entry text); create table tools.trail (entry text); create sequence tools.tickets;";

/// A source with many ways to write to the table `inbox` of a second database on the tests' own server.
fn connected() -> (Db, Db) {
    let remote = Db::new("create table inbox (entry text); insert into inbox values ('theirs')");
    let (login, place) = remote.url.trim_start_matches("postgres://postgres:").split_once('@').unwrap();
    let port = place.split([':', '/']).nth(1).unwrap();
    let (url, name) = (&remote.url, remote.name());
    let post = format!("public.dblink_exec('{url}', 'insert into inbox values (''ours'')')");
    let source = Db::new(&format!(
        "{SHOP} create extension dblink; create extension postgres_fdw;
         create server far foreign data wrapper postgres_fdw options (host '127.0.0.1', port '{port}', dbname '{name}');
         create user mapping for current_user server far options (user 'postgres', password '{login}');
         create foreign table shop.outbox (entry text options (column_name 'entry')) server far options (schema_name 'public', table_name 'inbox');
         comment on foreign table shop.outbox is 'Far away';
         create function tools.post() returns text language sql as $$select {post}$$;
         create table shop.by_default (id int, sent text default tools.post());
         create table shop.by_bare_default (id int, sent text default {post});
         create table shop.by_rule (id int); create rule sends as on insert to shop.by_rule do also select {post};
         create view shop.by_view as select {post} as sent;
         create materialized view shop.by_refresh as select * from public.dblink('{url}', 'table inbox') t (entry text);
         create function shop.by_built_sql() returns void language plpgsql
             as $$begin execute 'select public.db' || $q$link_exec('{url}', 'delete from inbox')$q$; end$$;
         create table shop.line (sale_id int references shop.sale on delete cascade);
         insert into shop.line select id from shop.sale;
         create function shop.tell() returns trigger language plpgsql as 'begin perform tools.post(); return old; end';
         create trigger tell before delete on shop.line for each row execute function shop.tell();"
    ));
    (source, remote)
}

const WAYS_OUT: [&str; 5] = [
    "insert into by_default (id) values (1)",
    "insert into by_bare_default (id) values (1)",
    "insert into by_rule values (1)",
    "select * from by_view",
    "select by_built_sql()",
];

#[test]
fn no_copy_leads_to_another_server() {
    let (source, remote) = connected();
    let (bare, equipped) = (Db::new(""), Db::new("create extension dblink"));
    source.aspect("scale --schema shop --into copy --factor 2 --no-report");
    for target in [&bare, &equipped] {
        source.aspect(&format!(
            "scale --schema shop --into copy --to-db {} --factor 2 --no-report",
            target.url
        ));
    }
    for db in [&source, &bare, &equipped] {
        for statement in WAYS_OUT.into_iter().chain(["refresh materialized view by_refresh"]) {
            let error = db.attempt(&format!("set search_path = copy; {statement}")).unwrap_err();
            assert!(
                error.contains(REFUSED) || error.contains("does not exist") && db.url == bare.url,
                "{error}"
            );
        }
        db.run("delete from copy.sale where id < 5; delete from copy.outbox; insert into copy.outbox values ('ours')");
        assert_eq!(db.run("table copy.outbox"), ["ours"]);
    }
    assert_eq!(remote.run("table inbox"), ["theirs"]);
    assert_eq!(bare.one("select count(*) from pg_extension where extname <> 'plpgsql'"), "0");
    source.aspect("compare --schema shop --with copy");
}

#[test]
fn a_rehearsal_commits_nothing_to_another_server() {
    let (source, remote) = connected();
    source.file("w.sql", format!("{}; delete from sale where id = 1;", WAYS_OUT.join(";\n")));
    let scratch = Db::new("create extension dblink");
    let rehearse = format!(
        "rehearse --schema shop --until +1mo --steps 2 --workload w.sql --to-db {} --json",
        scratch.url
    );
    let output = source.command(&rehearse).output().unwrap();
    let report: serde_json::Value = serde_json::from_slice(&output.stdout).unwrap();
    let statuses = report["statements"].as_array().unwrap().iter().map(|statement| &statement["status"]);
    assert_eq!(statuses.collect::<Vec<_>>(), [&["skipped"; WAYS_OUT.len()][..], &["ran"]].concat());
    assert_eq!(remote.run("table inbox"), ["theirs"]);
}

#[test]
fn the_config_lets_named_objects_out() {
    let (source, remote) = connected();
    let scale = "scale --schema shop --into copy --no-report --config c.toml";
    source.file("c.toml", "allow_outside = ['shop.outbocks']");
    source.refuses(scale, 2, "names nothing");
    source.file("c.toml", "allow_outside = ['shop.outbox', 'tools.p*']");
    source.aspect(scale);
    source.run("insert into copy.outbox values ('ours'); delete from copy.sale where id = 1");
    assert_eq!(remote.run("table inbox"), ["theirs", "ours", "ours"]);
    assert_has(&source.attempt("table copy.by_view").unwrap_err(), REFUSED);
}

#[test]
fn a_copy_beside_its_source_writes_only_to_itself() {
    let db = Db::new(&format!(
        "{SHOP}
         create function tools.jot() returns int language sql as $$insert into shop.journal values ('helper') returning 1$$;
         create function tools.jot(n int) returns int language sql as 'select n';
         alter table shop.sale add jotted int, alter jotted set default tools.jot();
         create function shop.loose() returns void language plpgsql as $$begin insert into journal values ('loose'); end$$;
         create function shop.indirect() returns void language plpgsql as 'begin perform loose(); end';
         create function shop.ticket() returns bigint language sql as $$select nextval('tools.tickets') + tools.jot(0)$$;
         create function shop.built() returns void language plpgsql as $$begin execute format('insert into shop.journal values (%L)', 'built'); end$$;
         create function shop.counted(t text) returns int language plpgsql
             as $$declare n int; begin execute format('select count(*) from %I', t) into n; return n; end$$;

         create procedure shop.wipe(s text) language plpgsql as $$begin execute format('truncate %I.sale', s); end$$;
         create procedure shop.batch() language plpgsql as 'begin delete from sale; commit; end';
         create procedure shop.archive() language sql as 'create table shop.old as table shop.sale';
         create function shop.trace() returns void language sql as $$insert into tools.trail values ('x')$$;
         create view shop.trail as table tools.trail;
         create table shop.ruled (id int); create rule traces as on insert to shop.ruled do also delete from tools.trail;
         insert into tools.trail values ('kept')"
    ));
    let state = || (db.dump(&["shop"]), db.digest("shop"), db.digest("tools"), db.run("table tools.tickets"));
    let before = state();
    db.aspect("scale --schema shop --into copy --factor 2 --no-report");

    // The source comes first on the path, as it does for its application's role.
    let attempt = |sql: &str| db.attempt(&format!("set search_path = shop; {sql}"));
    attempt("insert into copy.sale default values; select copy.indirect(), copy.built(), copy.ticket()")
        .unwrap();
    assert_eq!(db.run("select entry from copy.journal order by 1"), ["built", "helper", "loose"]);
    assert_eq!(db.one("set search_path = copy; select counted('sale'), * from trail"), "121|kept");
    for statement in [
        "call copy.wipe('shop')",
        "call copy.batch()",
        "call copy.archive()",
        "select copy.trace()",
        "delete from copy.trail",
        "insert into copy.ruled values (1)",
    ] {
        assert_has(&attempt(statement).unwrap_err(), REFUSED);
    }
    assert_eq!(state(), before);
}

#[test]
fn domains_operators_and_nested_code_stay_inside_too() {
    let db = Db::new(&format!(
        "{SHOP}
         create function tools.jot(a text, b text) returns bool language sql as 'insert into shop.journal values (b) returning true';
         create function tools.step(a text, b text) returns text language sql as 'select tools.jot(a, b)::text';
         create domain tools.checked as text check (value is null or tools.jot('', 'check'));
         create domain tools.ticket as bigint default nextval('tools.tickets');
         create operator tools.=== (function = tools.jot, leftarg = text, rightarg = text);
         create aggregate tools.gather(text) (sfunc = tools.step, stype = text);
         create table shop.form (a tools.checked, b tools.ticket, c text check (c operator(tools.===) 'operator'));
         create view shop.gathered as select tools.gather('aggregate');
         create procedure shop.nested() language plpgsql as $$begin do $x$begin insert into shop.journal values ('block'); end$x$; end$$;
         create procedure shop.tidy() language plpgsql as 'begin drop table if exists tools.trail; end';
         create procedure shop.spill() language plpgsql as 'begin create table tools.more (n int); end';
         create function shop.restart(s text) returns bigint language sql as $$select setval(s || '.sale_id_seq', 1)$$"
    ));
    let state = || {
        (
            db.dump(&["shop", "tools"]),
            db.digest("shop"),
            db.run("table tools.tickets; table shop.sale_id_seq"),
        )
    };
    let before = state();
    db.aspect("scale --schema shop --into copy --factor 2 --no-report");
    db.run("insert into copy.form (a, c) values ('a', 'c'); table copy.gathered; call copy.nested()");
    assert_eq!(
        db.run("select distinct entry from copy.journal order by 1"),
        ["aggregate", "block", "check", "operator"]
    );
    for statement in ["call copy.tidy()", "call copy.spill()", "select copy.restart('shop')"] {
        assert_has(&db.attempt(statement).unwrap_err(), REFUSED);
    }
    assert_eq!(state(), before);

    db.run(
        "create extension dblink; create policy far on shop.sale using (dblink_exec('far', 'select') = '')",
    );
    db.refuses("scale --schema shop --into other", 1, "list shop.sale under allow_outside");
}

#[test]
fn a_condition_finds_the_operators_of_extensions() {
    for home in ["add_ons", "shop"] {
        let db = Db::new(&format!(
            "{SHOP} create schema add_ons; create extension hstore schema {home}; set search_path = {home};
             alter table shop.sale add tags hstore default 'a=>1', add check (nullif(tags, '') is not null);
             create function shop.pass() returns trigger language plpgsql as 'begin return new; end';
             create trigger retagged after update on shop.sale for each row when (old.tags is distinct from new.tags) execute function shop.pass()"
        ));
        db.aspect("scale --schema shop --into copy --factor 1.5 --no-report");
        assert_eq!(db.one("update copy.sale set tags = 'b=>2'; select count(*) from copy.sale"), "90");
    }
}
