//! `aspect rehearse` as the gate of a pull request.

use serde_json::Value;

use crate::rehearse::{SHOP, named};
use crate::support::{Db, assert_has, command, skip, text};

/// The report and the exit code.
fn gate(db: &Db, options: &str) -> (Value, i32) {
    let command = "rehearse --schema shop --tools none --factor 2 --steps 2 --json";
    let output = db.command(&format!("{command} --to-db {} {options}", Db::new("").url)).output().unwrap();
    let found = serde_json::from_slice(&output.stdout).unwrap_or_else(|_| panic!("{}", text(&output.stderr)));
    (found, output.status.code().unwrap())
}

fn failures(found: &Value) -> Vec<String> {
    let line =
        |own: &Value| format!("{} {}", own["kind"].as_str().unwrap(), own["subject"].as_str().unwrap());
    found["failures"].as_array().unwrap().iter().map(line).collect()
}

#[test]
fn a_migration_fails_as_it_would_in_production() {
    let db = Db::new(SHOP);
    db.file(
        "up.sql",
        "begin; create index concurrently on orders (total); alter table orders add n int; commit;
         do $$ begin assert (select count(*) from orders) < 3000, 'too many'; end $$;
         lock table orders;
         begin; alter table customers add n int;",
    );
    let (found, code) = gate(&db, "--migration up.sql");
    assert_eq!(code, 1);
    let statuses: Vec<_> = found["migrations"].as_array().unwrap().iter().map(|own| &own["status"]).collect();
    assert_eq!(statuses, ["failed", "skipped", "failed", "failed", "failed", "ran"]);
    let said = |at: usize| found["failures"][at]["text"].as_str().unwrap();
    assert_has(said(0), "cannot run inside a transaction block");
    assert_has(said(1), "(2×) on");
    assert_has(said(2), "only be used in transaction blocks");
    assert_has(said(3), "no COMMIT");
}

#[test]
fn the_workload_runs_before_and_after_the_migration() {
    let db = Db::new(SHOP);
    db.file(
        "app.sql",
        "-- name: old <b>|@all\nselect email from customers where id = 1;
         -- name: by customer\nselect count(*) from orders where customer_id = 7;
         -- name: by time\nselect max(created_at) from orders;
         -- name: new\nselect id from customers where address = $1;
         -- name: by key\nselect * from orders where id = 7;",
    );
    db.file(
        "up.sql",
        "alter table customers rename email to address; drop index orders_customer_id_idx; create index on orders (created_at)",
    );
    let (found, code) = gate(&db, "--workload app.sql --migration up.sql --markdown pr.md --junit tests.xml");
    let effects: Vec<_> =
        found["statements"].as_array().unwrap().iter().map(|own| &own["migration_effect"]).collect();
    assert_eq!(effects, ["broken", "worse", "better", "mended", "unchanged"]);
    assert_eq!((failures(&found), code), (vec!["broken_by_migration old <b>|@all".into()], 1));
    let new = named(&found["statements"], "name", "new");
    assert_has(new["migrated"]["steps"][0]["parameters"]["$1"].as_str().unwrap(), "@example.com");

    let comment = db.read("pr.md");
    assert!(
        comment.starts_with("### The rehearsal of shop failed\n\nThe migration breaks 1 of 5"),
        "{comment}"
    );
    assert_has(&comment, "by customer: worse");
    assert_has(&comment, "| AccessExclusiveLock | reads and writes of orders |");
    assert_has(&comment, "| old \\<b\\>\\|@\u{200b}all |");
    assert!(!comment.contains("example.com"));

    // The server reads the report as XML.
    let select =
        |path: &str| db.one(&format!("select xpath('{path}', $xml${}$xml$::xml)", db.read("tests.xml")));
    assert_eq!(select("count(//testcase)"), "{9}");
    assert_eq!(select("count(//failure) = //testsuite/@failures"), "{true}");
    assert_eq!(select("//testcase[failure]/@name = \"old <b>|@all\""), "{true}");
}

#[test]
fn a_budget_fails_on_an_error_and_a_statement_can_have_its_own() {
    let db = Db::new(SHOP);
    db.file(
        "app.sql",
        "-- name: report\n-- budget: 1h\nselect pg_sleep(0.03);
         -- name: strict\n-- budget: 5ms\nselect pg_sleep(0.01);
         -- name: common\nselect pg_sleep(0.03);
         -- name: typo\nselect nothing from orders;",
    );
    let (found, code) = gate(&db, "--workload app.sql");
    assert_eq!((failures(&found), code), (vec!["over_budget strict".into()], 1));
    let (found, _) = gate(&db, "--workload app.sql --budget 20ms");
    assert_eq!(failures(&found), ["over_budget strict", "over_budget common", "statement_fails typo"]);

    db.file("other.log", "[7] LOG:  duration: 1 ms  statement: select * from unrelated");
    let (found, code) = gate(&db, "--workload other.log --budget 20ms");
    assert_eq!((failures(&found), code), (vec!["nothing_ran ".into()], 1));
}

#[test]
fn a_migration_that_mends_a_statement_passes_the_budget() {
    let db = Db::new(&format!(
        "{SHOP}; create function shop.page() returns void language sql as 'select pg_sleep(60)'"
    ));
    db.file("app.sql", "select page()");
    db.file("up.sql", "create or replace function page() returns void language sql as 'select pg_sleep(0)'");
    let (found, code) = gate(&db, "--workload app.sql --migration up.sql --budget 1s --timeout 1s");
    assert_eq!((failures(&found), code), (Vec::new(), 0));
    assert!(found["statements"][0]["over_budget_at"].is_object());
}

#[test]
fn what_a_migration_makes_belongs_to_the_owner_of_the_tables() {
    let db = Db::new(SHOP);
    let ((owner, _), (web, _)) = (db.role("owner"), db.role("web"));
    db.run(&format!(
        "alter table shop.orders owner to {owner}; alter table shop.customers owner to {owner};
         grant usage on schema shop to {owner}, {web}; grant all on shop.orders to {web};
         alter default privileges for role {owner} in schema shop grant select on tables to {web}"
    ));
    db.file(
        "app.sql",
        format!(
            "set role {owner}; insert into audit default values;
             set role {web}; table audit; delete from audit"
        ),
    );
    db.file("up.sql", "create table audit (id serial)");
    let (found, _) = gate(&db, "--workload app.sql --migration up.sql");
    let after = |own: &Value| own["migrated"]["steps"][0]["status"].clone();
    assert_eq!(
        found["statements"].as_array().unwrap().iter().map(after).collect::<Vec<_>>(),
        ["ran", "ran", "failed"]
    );
}

#[test]
fn the_manuals_job_rehearses_the_new_migrations_of_a_branch() {
    if ["curl", "git"].iter().any(|program| command(program).arg("--version").output().is_err()) {
        return skip("curl or git");
    }
    let blocks =
        include_str!("../../docs/ci.md").split("```sh\n").filter_map(|rest| rest.split("```").next());
    let job = blocks.last().unwrap().replace("--schema app", "--schema shop --tools none");
    let db = Db::new(SHOP);
    // Packing the test's own binary would take long, so the archive has a link to it.
    let prepare = r#"
        mkdir -p dist/aspect-1 checkout/db/migrations
        ln -s "$ASPECT" dist/aspect-1/aspect
        (cd dist && tar czf aspect-1.tar.gz aspect-1 && sha256sum aspect-1.tar.gz > aspect-1.tar.gz.sha256)
        cd checkout && git init -q && git config user.name test && git config user.email test@example.com
        echo 'select sum(total) from orders where customer_id = $1' > db/workload.sql
        echo 'create table orders ()' > db/migrations/V1__applied.sql
        git add . && git commit -qm base && git tag base
        echo 'alter table orders rename total to amount' > db/migrations/V2__new.sql
        git add . && git commit -qm new"#;
    let folder = db.folder.path();
    let output = command("sh")
        .args(["-ec", &format!("{prepare}\n{job}")])
        .current_dir(folder)
        .envs([("ASPECT", env!("CARGO_BIN_EXE_aspect")), ("SOURCE_URL", &db.url), ("BASE", "base")])
        .env("ASPECT_ARCHIVE", format!("file://{}/dist/aspect-1.tar.gz", folder.display()))
        .output()
        .unwrap();
    assert_has(&text(&output.stderr), "error: the migration breaks query 1");
    assert_eq!(output.status.code(), Some(1));
    assert_has(&db.read("checkout/rehearsal.md"), "alter table orders rename total to amount");
}
