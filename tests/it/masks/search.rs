//! The real values of masked columns, wherever else a copy holds them.

use crate::support::{Db, assert_has};

const MEMBERS: &str = "
    create table members (id int primary key, mail text not null unique, nick text not null unique);
    insert into members select n, 'Hidden' || n || '@Inner.test', 'hiddennick' || n from generate_series(1, 40) n;";
const MASKS: &str =
    "columns.\"members.mail\".mask = \"email\"\ncolumns.\"members.nick\".mask = \"username\"\n";

fn masked(sql: &str) -> Db {
    let db = Db::new(&format!("{MEMBERS}{sql}"));
    db.file("c.toml", MASKS);
    db
}

#[test]
fn each_form_of_a_value_becomes_that_form_of_its_mask() {
    let forms = "lower(mail), upper(mail), '/go?to=' || replace(lower(mail), '@', '%40'), md5(lower(mail)),
                 sha256(convert_to(mail, 'utf8')), 'cc @' || nick || '.', array[mail], jsonb_build_object(mail, nick),
                 format('a:1:{s:2:\"to\";s:%s:\"%s\";}', length(mail), mail), xmlelement(name to, mail)::text,
                 hstore('by', mail), row(mail, id)::pair, array[row(nick, id)::pair],
                 nick::name, nick::tsquery, encode(sha512(convert_to(mail, 'utf8')), 'hex'),
                 translate(encode(convert_to('to ' || mail, 'utf8'), 'base64'), E'\\n', '')";
    let db = masked(&format!(
        "create extension hstore schema pg_catalog; create type pair as (who text, n int);
         create table traces (id, a, b, c, d, e, f, g, h, i, j, k, l, m, n, o, p, q) as select id, {forms} from members;
         alter table traces add words tsvector; update traces set words = to_tsvector('simple', 'ask ' || a)"
    ));
    let report = db.aspect("subset --into copy --share 1 --config c.toml");
    assert_has(&report, "members.mail were also replaced in traces.a, traces.b");
    let differing = format!(
        "set search_path = copy;
         select (a, b, c, d, e, f, g, h, i, j, k, l, m, n, o, p, q)::text from traces except select ({forms})::text from members"
    );
    assert_eq!(db.run(&differing), [""; 0]);
    assert_eq!(db.run("select distinct words from copy.traces"), ["'ask':1"]);
}

#[test]
fn large_objects_and_definitions_are_scrubbed_also_of_rows_that_are_left_out() {
    let db = masked(
        "create table files (id int primary key, content oid, sent_to text default 'hidden31@inner.test');
         insert into files values (1, lo_from_bytea(0, convert_to(repeat('x ', 131068) || 'Hidden32@Inner.test, bye', 'utf8')), null);
         comment on column files.content is 'ring hiddennick33 on +44 20 7946 0018';
         create function is_boss(who text) returns bool language sql as $$
             -- As hidden34@inner.test asked.
             select who = 'Hidden1@Inner.test' $$;
         create materialized view bosses as select id from members where mail = 'Hidden2@Inner.test';
         create policy own on members using (nick = 'hiddennick35')",
    );
    db.aspect("subset --into copy --where members:id<9 --keep files --config c.toml --no-report");
    let file = db.one("select right(convert_from(lo_get(content), 'utf8'), 60) from copy.files");
    assert!(file.starts_with([' ', 'x']) && file.ends_with("@example.com, bye"), "{file}");
    let definitions = db.dump(&["copy"]).to_lowercase()
        + &db.one("select prosrc from pg_proc where oid = 'copy.is_boss'::regproc");
    assert!(!definitions.contains("hidden") && !definitions.contains("7946"), "{definitions}");
    assert_eq!(
        db.run("select id from copy.members where copy.is_boss(mail) union all table copy.bosses"),
        ["1", "2"]
    );
}

#[test]
fn the_conditions_of_a_subset_do_not_stay_beside_it() {
    let (db, target) = (masked(""), Db::new(""));
    let selection = "--where members:mail='Hidden7@Inner.test' --pin members:nick='hiddennick8'";
    let report = db.aspect(&format!("subset --to-db {} {selection} --config c.toml --json", target.url));
    assert_eq!(target.run("select id from members order by id"), ["7", "8"]);
    let stored = target.one("select r from aspect.run r") + &report;
    assert!(!stored.contains("Hidden7") && !stored.contains("hiddennick8"), "{stored}");
}

#[test]
fn what_cannot_be_replaced_stops_the_run() {
    let db = masked(
        "create schema crm; create table crm.leads as select mail from members;
         create materialized view leads as table crm.leads",
    );
    let scale = "scale --into copy --config c.toml --no-report";
    db.refuses(scale, 1, "[columns.\"members.mail\"] still occur in crm.leads");
    db.run("drop materialized view leads; create view sales as select 1 as \"hidden3@inner.test\"");
    db.refuses(scale, 1, "a name in the definition of sales: rename it");
}

#[test]
fn logins_that_are_words_are_replaced_only_where_they_stand_for_people() {
    let db = masked(
        "update members set nick = (array['admin', 'rose', 'bill', 'mark', 'pat'])[id] where id <= 5;
         create table tasks (id int primary key, role text, created_by text, title text);
         insert into tasks select n, (array['admin', 'guest', 'bill'])[1 + n % 3], (array['rose', 'mark'])[1 + n % 2],
                                  'mark the bill for @pat' from generate_series(1, 30) n",
    );
    db.aspect("subset --into copy --share 1 --config c.toml --no-report");
    let sound = "select bool_and(t.role = s.role and t.created_by in (select nick from copy.members)
                                 and t.title = 'mark the bill for @' || (select nick from copy.members where id = 5))
                 from copy.tasks t join tasks s using (id)";
    assert_eq!(db.one(sound), "t");
}
