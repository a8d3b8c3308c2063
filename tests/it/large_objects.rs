//! Rows that hold large objects.

use crate::support::Db;

/// The first file takes several pieces, and the second is empty. `kind` holds oids of types.
const FILES: &str = "
    create extension lo;
    create schema app;
    create table app.files (id int primary key, body lo unique, preview oid, kind oid, digest text);
    insert into app.files
    select n, lo_from_bytea(0, content), case when n % 2 = 0 then lo_from_bytea(0, 'preview') end, 'text'::regtype, md5(content)
    from generate_series(1, 20) n,
         convert_to(repeat(n::text, case n when 1 then 524288 when 2 then 0 else n end), 'utf8') content;
    create trigger tidy before update or delete on app.files for each row execute function lo_manage(body);";

fn objects(db: &Db) -> f64 {
    db.number("select count(*) from pg_largeobject_metadata")
}

#[track_caller]
fn assert_own_files(db: &Db, schema: &str, rows: u32) {
    let sql = format!(
        "select count(distinct body), bool_and(md5(lo_get(body)) = digest), bool_and(lo_get(preview) = 'preview'),
                count(distinct preview) = count(preview), bool_and(kind = 'text'::regtype) from {schema}.files"
    );
    assert_eq!(db.one(&sql), format!("{rows}|t|t|t|t"));
}

#[test]
fn a_copy_beside_its_source_has_its_own_large_objects_and_leaves_no_orphans() {
    let db = Db::new(FILES);
    db.aspect("scale --schema app --into big --factor 2.5");
    assert_own_files(&db, "big", 50);
    db.run("delete from big.files where id % 3 = 0");
    assert_own_files(&db, "app", 20);

    db.run("create table public.kept as select body from big.files limit 1");
    db.aspect("scale --schema app --into big --factor 2 --replace");
    assert_own_files(&db, "big", 40);
    assert_eq!(objects(&db), 30.0 + 60.0 + 1.0);

    // A run that fails after its load, is resumed to fail again, and is dropped.
    db.run(
        "create function fail() returns event_trigger language plpgsql as $$ begin raise disk_full; end $$;
         create event trigger fail on ddl_command_end when tag in ('CREATE TRIGGER') execute function fail()",
    );
    for arguments in ["scale --schema app --into other --factor 2", "resume"] {
        assert!(!db.command(arguments).output().unwrap().status.success());
    }
    assert!(objects(&db) > 91.0);
    db.aspect("drop 3");
    assert_eq!(objects(&db), 91.0);
}

#[test]
fn another_database_gets_the_large_objects_with_their_grants() {
    let (source, target) = (Db::new(FILES), Db::new(""));
    let (role, reader) = source.role("reader");
    source.run(&format!("grant pg_read_all_data to {role}"));
    let scale = format!("scale --schema app --to-db {} --factor 2", target.url);
    reader.refuses(&format!("{scale} --dry-run"), 1, "may not read 20 large objects of `files.body`");

    let grants = format!(
        "select format('grant select on large object %s to {role};', oid) from pg_largeobject_metadata"
    );
    source.run(&source.run(&grants).concat());
    reader.aspect(&scale);
    assert_eq!(objects(&target), 60.0);
    assert_own_files(&target, "app", 40);
    assert_eq!(target.one(&format!("set role {role}; select count(lo_get(body)) from app.files")), "40");
}
