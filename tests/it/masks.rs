//! Masks, the search for what they leave, and the strict setting.

mod config;
mod search;
mod written;

use crate::support::{Db, assert_has, succeeded};

const SITE: &str = "
    create table users (id int primary key, email varchar(60) not null unique, login varchar(12) not null unique,
        first_name text, last_name text, seen_from inet, born date, salary numeric(7, 2), password text,
        aliases text[], prefs jsonb, search tsvector not null);
    insert into users
    select n, 'real' || n || '@corp.test', 'real.' || n, 'Realfirst' || n, 'Reallast' || n, ('198.51.100.' || n)::inet,
           date '1980-01-01' + 100 * n, 99999.99 - n, 'pbkdf2_sha256$600000$realsalt' || n || '$' || md5(n::text),
           array['real' || n || '@corp.test', null],
           jsonb_build_object('theme', 'dark', 'home', jsonb_build_object('street', n || ' Real Street', 'floor', 1.50)),
           to_tsvector('simple', 'Reallast' || n)
    from generate_series(1, 60) n;
    create table notes (id int primary key, user_id int not null references users, contact text, body text);
    insert into notes
    select n, n, 'real' || n || '@corp.test', 'Ask Realfirst' || 61 - n || ' Reallast' || 61 - n || ' <real' || 61 - n || '@corp.test>.'
    from generate_series(1, 30) n;";

fn everything(db: &Db, schema: &str) -> String {
    db.run(&format!("table {schema}.users; table {schema}.notes")).join("\n").to_lowercase()
}

#[test]
fn the_written_config_hides_everything_and_keeps_each_form() {
    let db = Db::new(SITE);
    db.aspect("inspect --write-config c.toml");
    let salary = "[columns.\"users.salary\"]\nmask = \"number\"";
    db.file("c.toml", db.read("c.toml").replace("# strict = true", "strict = true") + salary);
    let report = db.json("subset --into copy --share 1 --config c.toml --no-report");
    assert_eq!(report["leaks"].as_array().unwrap().len(), 0);
    assert!(!everything(&db, "copy").contains("real"));
    let checks = [
        r"u.email ~ '^[a-z.0-9]+@example\.com$' and u.login ~ '^[a-z0-9]+$'",
        "u.aliases = array[u.email, null]::text[]",
        "u.seen_from << '10.0.0.0/8'",
        "abs(u.born - s.born) between 1 and 30",
        "u.salary between 0.89 * s.salary and s.salary",
        r"u.password ~ '^pbkdf2_sha256\$600000\$\w+\$[0-9a-f]{32}$' and u.password <> s.password",
        "u.prefs #- '{home,street}' = s.prefs #- '{home,street}' and u.prefs #>> '{home,street}' ~ '^[0-9]+ '",
        "u.search = ''",
    ];
    for check in checks {
        assert_eq!(
            db.one(&format!("select bool_and({check}) from copy.users u join users s using (id)")),
            "t",
            "{check}"
        );
    }
    let agree = "select bool_and(n.contact = own.email and n.body = format('Ask %s %s <%s>.', u.first_name, u.last_name, u.email))
                 from copy.notes n join copy.users own on own.id = n.user_id join copy.users u on u.id = 61 - n.id";
    assert_eq!(db.one(agree), "t");
}

#[test]
fn a_secret_gives_the_same_masks_on_every_night_and_is_not_stored() {
    let db = Db::new(SITE);
    db.file("c.toml", "columns.\"*.*mail\".mask = \"email\"\ncolumns.\"users.login\".mask_sql = \"left(md5(login || 'pepper'), 12)\"");
    let masks = |secret: &str| {
        let mut command = db.command("scale --into copy --replace --config c.toml --no-report --tools none");
        succeeded(command.env("ASPECT_MASK_SECRET", secret).output().unwrap());
        db.run("select email from copy.users where id > 40 order by id")
    };
    let first = masks("swordfish");
    db.run("delete from users where id between 31 and 40");
    assert_eq!(masks("swordfish\n"), first);
    assert!(masks("another").iter().all(|mask| !first.contains(mask)));
    assert_eq!(db.one("select count(*) from aspect.run r where r::text ~ 'pepper|swordfish'"), "0");
}

#[test]
fn values_that_remain_are_replaced_and_strict_needs_every_column_listed() {
    let db = Db::new(SITE);
    let masks = r#"
        columns."users.email".mask_sql = "'user' || id || '@example.com'"
        columns."users.*_name".mask = "name"
        columns."users.aliases".mask = "empty"
        columns."notes.contact".mask = "null""#;
    db.file("c.toml", masks);
    // The notes of the first ten users mention users who are not in the subset.
    let subset = "subset --into copy --replace --where users:id<=10 --config c.toml --no-report";
    let report = db.aspect(subset);
    assert_has(&report, "the real values of users.email were also replaced in notes.body");
    assert_has(&report, "the real values of users.last_name were also replaced in notes.body");
    assert!(!report.to_lowercase().contains("corp.test"));
    let replaced = "select count(*) from copy.notes where body ~ ('^Ask .* <user' || 61 - id || '@example') and body !~* 'real'";
    assert_eq!(db.one(replaced), "10");

    db.run("drop schema copy cascade");
    db.file("c.toml", format!("strict = true\npass = [\"users.*\", \"notes.*id\"]{masks}"));
    db.refuses(subset, 1, "neither masks nor passes notes.body;");
    db.file("c.toml", format!("strict = true\npass = [\"users.*\", \"notes.*\"]{masks}"));
    db.aspect(subset);
    assert_eq!(db.one(replaced), "10");
}

#[test]
fn dates_under_a_key_or_a_check_move_together() {
    let db = Db::new(
        "create table stays (arrives date primary key, leaves timestamptz not null, check (leaves > arrives));
         insert into stays select day, day + interval '30 hours' from generate_series(date '2024-01-01', '2024-03-01', '1 day') day",
    );
    db.file("c.toml", "columns.\"stays.*\".mask = \"date\"");
    db.aspect("subset --into copy --share 1 --config c.toml --no-report");
    assert_eq!(
        db.one("select count(*), max(arrives) - min(arrives), min(arrives) <> '2024-01-01' from copy.stays"),
        "61|60|t"
    );
}

#[test]
fn a_preset_that_cannot_fit_is_refused() {
    let db = Db::new(SITE);
    for (entry, words) in [
        (r#"columns."users.born".mask = "email""#, "makes no values of type date"),
        (r#"columns."users.id".mask = "number""#, "would repeat values"),
        (r#"columns."users.born".members.year = "number""#, "makes no values of type date"),
        (r#"columns."*.email".null_share = 0.5"#, "a wildcard takes only masks"),
    ] {
        db.file("c.toml", entry);
        db.refuses("scale --into copy --config c.toml", 1, words);
    }
}

#[test]
fn reports_show_masks_and_statements_find_their_rows() {
    use std::os::unix::fs::PermissionsExt;

    let db = Db::new(SITE);
    db.aspect("inspect --write-config c.toml");
    let by_sql = "mask_sql = \"'user' || id\"";
    db.file("c.toml", db.read("c.toml").replace("mask = \"username\"", by_sql));
    db.aspect("scale --into copy --factor 2 --config c.toml --no-report");
    db.file(
        "q.sql",
        "select upper(last_name) from users order by id;
         select id from users where email = 'real7@corp.test' and login = 'real.7';
         -- name: relatives of real8@corp.test
         select id from users where last_name = $1;",
    );
    let compared = db.json("compare --with copy --config c.toml --queries q.sql --runs 1 --html c.html");
    for query in compared["queries"].as_array().unwrap() {
        assert_ne!(query["sides"][1]["result"]["rows"], 0, "{query}");
    }
    // The copy's run knows which columns it masked.
    let without_config = db.aspect("compare --with copy --queries q.sql --runs 1 --json");
    db.file(
        "server.log",
        "2024-03-01 10:00:00.123 UTC [100] LOG:  duration: 12.5 ms  statement: \
         select id + 7000 from users where email = 'real7@corp.test' and first_name = 'Realfirst7'\n",
    );
    let rehearsed = db.aspect(
        "rehearse --factor 2 --steps 2 --config c.toml --workload server.log --show-rows --html r.html",
    );
    assert_has(&rehearsed, "7007");
    let shown = [compared.to_string(), without_config, rehearsed, db.read("c.html"), db.read("r.html")]
        .concat()
        .to_lowercase();
    for real in ["corp.test", "reallast", "realfirst", "real.7"] {
        assert!(!shown.contains(real), "{real}");
    }
    let page = db.folder.path().join("r.html").metadata().unwrap();
    assert_eq!(page.permissions().mode() & 0o077, 0);
}
