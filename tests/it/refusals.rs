//! Bad input gets one clear message, and changes nothing.

use crate::support::{Db, assert_has, text};

#[test]
fn bad_options_are_refused_before_any_work() {
    let db = Db::site(30);
    db.run("create schema bare; create schema mine; create table mine.t ()");
    for factor in ["0", "-1", "NaN", "1e12"] {
        db.refuses(&format!("scale --schema site --into x --factor {factor}"), 2, "--factor must be");
    }
    let check = |options: &str, code, words| db.refuses(&format!("scale {options}"), code, words);
    check("--schema sit --into x", 1, "did you mean `site`?");
    check("--schema bare --into x", 1, "has no tables");
    check("--schema site --into x --rows coments=5", 1, "did you mean `comments`?");
    check("--schema site --into x --keep nope", 1, "there is no table `nope`");
    check("--schema site --into x --tools linaer", 2, "did you mean `linear`?");
    check("--schema site --into site --replace", 2, "is the source");
    check("--schema site --into aspect", 2, "is reserved");
    check("--schema site", 2, "--into");
    check("--schema site --into mine", 1, "already exists");
    check("--schema site --into mine --replace", 1, "only what Aspect made");
    check("--schema site --into x --html no/such/folder.html", 1, "cannot write");
    assert_eq!(db.one("select count(*) from pg_namespace where nspname = 'aspect'"), "0");

    check("--schema site --into x --scaler rex --factor 1.5", 2, "whole number");
    check("--schema site --into x --empty users", 1, "to --empty");
    check("--schema site --into x --rows follows=5000", 1, "unique key");
    assert_eq!(db.one("select count(*) from aspect.run"), "0");
}

#[test]
fn no_message_or_side_table_holds_a_password() {
    let db = Db::site(30);
    let password = db.url.split([':', '@']).nth(2).unwrap();
    let closed = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
    for (url, words) in [
        (db.url.replace(password, "wrong-word"), "check the password"),
        (format!("postgres://u:wrong-word@{closed}/d"), "check that the server runs"),
    ] {
        let said = text(&db.command(&format!("inspect --db {url}")).output().unwrap().stderr);
        assert_has(&said, words);
        assert!(!said.contains("wrong-word") && said.lines().count() == 1, "{said}");
    }
    let output = db
        .command(&format!("scale --schema site --into x --to-db {}", db.url))
        .env("ASPECT_LOG", "pg_aspect=trace")
        .output()
        .unwrap();
    assert!(
        output.status.success()
            && !(text(&output.stderr) + &db.one("select r::text from aspect.run r")).contains(password)
    );
}

#[test]
fn replace_takes_only_a_copy_that_nothing_depends_on() {
    let db = Db::site(30);
    db.aspect("scale --schema site --into big --factor 2");
    let old = db.digest("big");
    db.refuses("scale --schema site --into big", 1, "add --replace");
    db.run("create view public.fans as table big.likes; create table public.notes (user_id bigint references big.users)");
    db.refuses("scale --schema site --into big --replace", 1, "view public.fans");
    db.refuses("scale --schema site --into big --replace", 1, "table public.notes");
    assert_eq!(db.digest("big"), old);
    db.run("drop view public.fans; drop table public.notes; drop schema big cascade; create schema big");
    db.refuses("scale --schema site --into big --replace", 1, "only what Aspect made");
}

#[test]
fn files_name_the_place_of_their_fault() {
    let db = Db::site(30);
    let config = |content: &str, words| {
        db.file("c.toml", content);
        db.refuses("scale --schema site --into x --config c.toml", 1, words);
    };
    config(
        "\n[columns.\"users.email\"]\nmsak = \"email\"",
        "line 3 (`msak = \"email\"`): unknown field `msak`",
    );
    config("[columns.\"users.email\"]\nnull_share = \"half\"", "line 2");
    config("[tables.user]\ntime = \"created_at\"", "did you mean `users`?");
    config("version = 2\nnew = 1", "version` is 2");
    config("[columns.\"users.email\"]\nmask = \"null\"", "NOT NULL");
    config("[targets.fanout.\"posts.author\"]\n1 = 5", "did you mean `posts.author_id`?");
    config("[targets.coappear.\"posts x users\"]\n1 = 5", "2 numbers");

    let profile = db.aspect("profile --schema site");
    let targets = |content: String, words| {
        db.file("p.json", content);
        db.refuses("scale --schema site --into x --targets p.json", 1, words);
    };
    targets(profile.replace("\"version\": 1", "\"version\": 9"), "`version` is 9");
    targets(profile.replace("\"users\": 30", "\"users\": \"many\""), "at `rows.users`");
    targets(
        profile.replace("\"users\": 30", "\"people\": 30"),
        "only the profile has people; only the schema has users",
    );
    targets("{".into(), "no JSON");

    db.file("p.json", format!("\u{feff}{}", profile.replace('\n', "\r\n")));
    db.file("c.toml", "\u{feff}version = 1\r\n[tables.users]\r\ntime = \"created_at\"\r\n");
    db.aspect("scale --schema site --into x --targets p.json --config c.toml");
    assert_eq!(db.digest("x"), db.digest("site"));
}

#[test]
fn what_cannot_grow_is_refused_with_its_remedy() {
    let db = Db::new(
        "create schema a; create table a.t (id smallint primary key); insert into a.t select generate_series(1, 9000);
         create schema b; create table b.u (id int primary key); create table b.p (id int primary key references b.u);
         insert into b.u select generate_series(1, 100); insert into b.p select generate_series(1, 50);
         create schema c; create table c.t (area box, exclude using gist (area with &&));
         insert into c.t select box(point(n, 0), point(n + 0.5, 1)) from generate_series(1, 50) n;",
    );
    db.refuses("scale --schema a --into x --factor 4", 1, "`t.id` (smallint) is too small");
    db.refuses("scale --schema b --into x --rows p=101", 1, "one-to-one");
    db.refuses(
        "scale --schema b --into x --until 2040-01-01",
        1,
        "no growing table has a usable time column",
    );
    db.refuses("scale --schema c --into x --factor 2", 1, "[columns.\"t.area\"] new_value");
    db.file("c.toml", "[columns.\"t.area\"]\nnew_value = \"value + point(0, 2 * copy)\"");
    db.aspect("scale --schema c --into x --factor 2.5 --config c.toml");
    assert_eq!(db.one("select count(*) from x.t"), "125");
}

#[test]
fn a_dry_run_refuses_what_the_run_would() {
    let db = Db::new(
        "create schema a; create table a.t (id int primary key); insert into a.t select generate_series(1, 3000);
         create schema b; create table b.pages (id int primary key, body text);
         insert into b.pages select n, repeat(md5(n::text), 4000) from generate_series(1, 100) n",
    );
    for dry_run in ["", "--dry-run"] {
        db.refuses(
            &format!("scale --schema a --into x --factor 1e6 {dry_run}"),
            1,
            "`t.id` (integer) is too small",
        );
        db.refuses(
            &format!("scale --schema b --into x --factor 2 --memory-limit 32MB {dry_run}"),
            1,
            "of memory",
        );
    }
}

#[test]
#[cfg(target_os = "linux")]
fn a_limit_on_the_address_space_counts_as_a_memory_limit() {
    let db = Db::site(30);
    let mut limited = crate::support::command("sh");
    limited.args(["-c", "ulimit -v 2000000; exec \"$@\"", "sh", env!("CARGO_BIN_EXE_aspect")]);
    limited.env("TOKIO_WORKER_THREADS", "2").env("MALLOC_ARENA_MAX", "2");
    limited.args(["scale", "--db", &db.url, "--schema=site", "--into=x", "--jobs=2", "--rows=comments=80M"]);
    assert_has(&text(&limited.output().unwrap().stderr), "of memory, and may use 1.");
}

#[test]
fn sizes_and_names_are_taken_as_people_type_them() {
    let db = Db::site(30);
    let rows =
        |options: &str| db.json(&format!("scale --schema site --into x --dry-run {options}"))["rows"].clone();
    assert_eq!(rows("--factor 10x"), rows("--factor 10"));
    assert_eq!(
        rows("--rows site.users=0.1k,Posts=1e3 --empty SITE.LIKES"),
        rows("--rows users=100,posts=1000 --empty likes")
    );
    for twice in ["users=40,users=50", "users=40,site.Users=50"] {
        db.refuses(&format!("scale --schema site --into x --rows {twice}"), 2, "names `users` twice");
    }
    db.refuses("scale --schema site --into x --until 03/04/2031", 2, "`03/04/2031` is ambiguous");

    db.file("c.toml", "[columns.\"site.Users.karma\"]\nmask_sql = \"7\"");
    db.aspect("scale --schema site --into x --config c.toml");
    assert_eq!(db.one("select min(karma), max(karma) from x.users"), "7|7");

    db.run("create schema two; create table two.\"Item\" (); create table two.item ()");
    db.refuses("scale --schema two --into y --empty ITEM", 1, "there is no table `ITEM`");
}
