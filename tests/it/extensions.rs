//! Extensions, in a schema of their own that is on the role's search path, as hosted servers have them.

use crate::support::{Db, assert_has, skip};

/// A database with these extensions and this SQL. None if the server lacks one of them.
fn hosted(extensions: &[&str], sql: &str) -> Option<Db> {
    let db = Db::new("create schema extensions; create schema app");
    for name in extensions {
        if db.run(&format!("select from pg_available_extensions where name = '{name}'")).is_empty() {
            skip(name);
            return None;
        }
        db.run(&format!("create extension {name} schema extensions"));
    }
    db.run(&format!("alter database {} set search_path = public, extensions", db.name()));
    db.run(sql);
    Some(db)
}

/// Copies `app` beside itself and into another database, and asks both copies.
#[track_caller]
fn assert_copies_answer(db: &Db, query: &str, expected: &str) {
    let other = Db::new("");
    db.aspect("scale --schema app --into big --factor 2.5");
    db.aspect(&format!("scale --schema app --to-db {} --factor 2.5", other.url));
    assert_eq!(db.one(&format!("set search_path = big, extensions; {query}")), expected);
    assert_eq!(other.one(&format!("set search_path = app, extensions; {query}")), expected);
    assert_eq!(other.dump(&["app"]), db.dump(&["app"]));
}

/// What a query that gives one number answers on the source and on the copy, in `compare`.
fn compared(db: &Db, query: &str) -> Vec<f64> {
    db.file("q.sql", query);
    let comparison = db.json("compare --schema app --with big --queries q.sql --runs 1");
    let sides = comparison["queries"][0]["sides"].as_array().unwrap();
    sides.iter().map(|side| side["result"]["value"].as_f64().unwrap_or_else(|| panic!("{side}"))).collect()
}

#[test]
fn the_roles_search_path_holds_when_reading_building_measuring_and_running_queries() {
    let sql = "
        create function app.slug(text) returns text language plpgsql immutable as $$ begin return lower(unaccent($1)); end $$;
        create function app.touch() returns trigger language plpgsql as $$ begin return new; end $$;
        create table app.users (id int primary key, email citext unique, tags hstore, slug text generated always as (app.slug(email)) stored);
        insert into app.users select n, 'Usér' || n || '@x.org', hstore('a', 'b') from generate_series(1, 40) n;
        create trigger touch before update on app.users for each row when (old.tags is distinct from new.tags) execute function app.touch();";
    let Some(db) = hosted(&["citext", "hstore", "unaccent"], sql) else { return };
    assert_copies_answer(&db, "select count(*) from users where slug like 'user%' and tags ? 'a'", "100");
    assert_eq!(compared(&db, "select count(*) from app.users where email = 'usér7@x.org'"), [1.0, 1.0]);
}

#[test]
fn postgis_geometries_and_their_index_are_copied() {
    let sql = "
        create table app.places (id int primary key, spot geometry(point, 4326) not null check (st_x(spot) >= 0), area geography);
        insert into app.places select n, st_setsrid(st_point(n % 2, 50), 4326), st_point(n, 0) from generate_series(1, 40) n;
        create index on app.places using gist (spot);";
    let Some(db) = hosted(&["postgis"], sql) else { return };
    assert_copies_answer(
        &db,
        "select count(*), count(distinct st_astext(area)) from places where st_y(spot) = 50",
        "100|40",
    );
    assert_eq!(
        compared(&db, "select count(*) from places where spot && st_makeenvelope(0, 49, 2, 51, 4326)"),
        [40.0, 100.0]
    );
}

#[test]
fn pgvector_embeddings_and_their_index_are_copied() {
    let sql = "
        create table app.items (id int primary key, embedding vector(3));
        insert into app.items select n, array[n / 3.0, 0.1, -1]::vector from generate_series(1, 40) n;
        create index on app.items using hnsw (embedding vector_l2_ops);";
    let Some(db) = hosted(&["vector"], sql) else { return };
    assert_copies_answer(&db, "select count(*), count(distinct embedding) from items", "100|40");
    assert_eq!(compared(&db, "select min(embedding <-> '[1,0.1,-1]') from items"), [0.0, 0.0]);
}

#[test]
fn rows_of_inheriting_tables_in_another_schema_are_read_as_the_roots() {
    let db = Db::new(
        "create schema app; create schema chunks;
         create table app.metrics (at timestamptz not null, value int);
         create table chunks.first () inherits (app.metrics); create table chunks.second (extra text) inherits (chunks.first);
         insert into chunks.first select '2020-01-01', n from generate_series(1, 30) n;
         insert into chunks.second select '2021-01-01', n from generate_series(31, 40) n",
    );
    assert_has(&db.aspect("scale --schema app --into big --factor 2"), "that inherit from metrics");
    assert_eq!(db.one("select count(*), count(distinct value) >= 40 from big.metrics"), "80|t");
    db.aspect("compare --schema app --with big --factor 2 --max-error 0");
    db.run("create table app.near () inherits (app.metrics)");
    db.refuses("scale --schema app --into other", 1, "add chunks to --schema");
}
