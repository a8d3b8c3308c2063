//! Schemas made at random from many kinds of key, link and constraint. Each must scale to a valid copy.

use std::fmt::Write;

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

use crate::support::{Db, assert_has};

/// The declaration of a key, and its value for the row numbered `#`.
const KEYS: [(&str, &str); 7] = [
    ("int", "#"),
    ("bigint", "1000 + 7 * #"),
    ("smallint", "#"),
    ("numeric(9)", "#"),
    ("uuid", "md5((#)::text)::uuid"),
    ("varchar(9)", "'K-' || lpad((#)::text, 5, '0')"),
    ("char(5)", "translate(lpad((#)::text, 5, '0'), '0123456789', 'abcdefghij')"),
];

/// A table's key, its rows, and the kind and parent of each of its further parts.
type Table = (usize, u32, Vec<(u8, usize)>);

fn schema(tables: &[Table]) -> String {
    let (mut sql, mut later) = (
        String::from(
            "create extension btree_gist; create schema s; set search_path = s, public; select setseed(0.5);",
        ),
        String::new(),
    );
    for (at, (key, rows, parts)) in tables.iter().enumerate() {
        let ((kind, value), name) = (KEYS[*key], format!("t{at}"));
        _ = write!(
            sql,
            "create table {name} (id {kind} primary key, n int not null); insert into {name} select {}, n from generate_series(1, {rows}) n;",
            value.replace('#', "n")
        );
        for (part, &(choice, parent)) in parts.iter().enumerate() {
            let (parent, column) = (parent % (at + 1), format!("c{part}"));
            let ((parent_kind, parent_value), parent_rows, own) =
                (KEYS[tables[parent].0], tables[parent].1, format!("{name}_{part}"));
            let pick = |number: &str| parent_value.replace('#', &format!("({number})"));
            let any = pick(&format!("1 + (n * n + {part}) % {parent_rows}"));
            let link = format!("alter table {name} add {column} {parent_kind} references t{parent};");
            _ = match choice {
                0 if parent < at => write!(sql, "{link} update {name} set {column} = {any}; alter table {name} alter {column} set not null;"),
                0 | 1 if parent == at => write!(sql, "{link} update {name} set {column} = {} where n > 1; alter table {name} add check ({column} <> id);", pick("n / 2")),
                1 => write!(sql, "{link} update {name} set {column} = {any} where n % 3 > 0;"),
                // A cycle.
                2 => write!(later, "alter table t{parent} add {own} {kind} references {name} deferrable; update t{parent} set {own} = {} where n % 2 = 0; set constraints all immediate;",
                    value.replace('#', &format!("(1 + n % {rows})"))),
                3 => write!(sql, "create table {own} (id {kind} primary key references {name}); insert into {own} select id from {name} where n % 2 = 0;"),
                4 => write!(sql, "create table {own} (a {kind} references {name}, b {parent_kind} references t{parent}, primary key (a, b));
                    insert into {own} select distinct id, {} from {name}, generate_series(1, n % 4) k;", pick(&format!("1 + (n * k + 3) % {parent_rows}"))),
                5 => write!(sql, "create table {own} (a {kind} references {name}, b {kind} references {name}, unique (a, b), check (a < b));
                    insert into {own} select distinct least(x.id, y.id), greatest(x.id, y.id) from {name} x join {name} y on y.n = 1 + x.n * 5 % {rows} and x.n <> y.n;"),
                6 => write!(sql, "create table {own} (a {kind} references {name}, line smallint check (line > 0), primary key (a, line));
                    insert into {own} select id, k from {name}, generate_series(1, n % 4) k;
                    create table {own}_x (a {kind} not null references {name}, line smallint, foreign key (a, line) references {own}); insert into {own}_x table {own};"),
                7 => write!(sql, "alter table {name} add {column} text; update {name} set {column} = 'Name' || chr(65 + n % 26) || chr(97 + n / 26);
                    create unique index on {name} (lower({column})) where n % 5 > 0;"),
                8 => write!(sql, "create table {own} (a {kind} not null references {name}, r int4range, exclude using gist (a with =, r with &&));
                    insert into {own} select id, int4range(k, k + 1) from {name}, generate_series(1, n % 3) k;"),
                9 => write!(sql, "create table {own} (a {kind} references {name}, b {parent_kind} references t{parent}, doc json, check (num_nonnulls(a, b) = 1));
                    insert into {own} select case when n % 2 = 0 then id end, case when n % 2 = 1 then {any} end, '[]' from {name};"),
                10 => write!(sql, "alter table {name} add {column} text unique; update {name} set {column} = 'u' || n;
                    create table {own} (a text references {name} ({column}), day date, tag text, unique (a, tag)) partition by list (tag);
                    create table {own}_all partition of {own} default;
                    insert into {own} select {column}, '2024-01-01'::date + n, 'tag' || k from {name}, generate_series(1, 1 + n % 2) k;"),
                _ => write!(sql, "create table {own} (a {kind} references {name});"),
            };
        }
    }
    sql + &later
}

/// What applications rely on and no constraint declares: SQL that adds it to the table `@`, whose key has the type
/// `KEY`, and a claim that is then true of every copy.
const CONVENTIONS: [(&str, &str); 6] = [
    (
        "create table @_lines (id serial primary key, whole KEY not null references @, quantity int, price numeric(8, 2));
         insert into @_lines (whole, quantity, price) select id, 1 + n * k % 4, n * 37 % 101 + k / 4.0 from @, generate_series(1, 1 + n % 3) k;
         alter table @ add total numeric(12, 2); update @ set total = (select sum(quantity * price) from @_lines where whole = @.id);",
        "select bool_and(total = (select coalesce(sum(quantity * price), 0) from @_lines where whole = @.id)) from @",
    ),
    (
        "alter table @ add code text unique; update @ set code = 'C-' || 7 * n;
         create table @_items (id serial primary key, whole KEY not null references @, code text);
         insert into @_items (whole, code) select id, code from @, generate_series(1, 1 + n % 3);",
        "select bool_and(i.code = p.code) from @_items i join @ p on p.id = i.whole",
    ),
    (
        "create table @_notes (id serial primary key, @_id KEY not null);
         insert into @_notes (@_id) select id from @, generate_series(1, 1 + n % 3);",
        "select bool_and(@_id in (select id from @)) from @_notes",
    ),
    (
        "create table @_lists (id serial primary key, @_ids KEY[] not null);
         insert into @_lists (@_ids) select array_agg(id) from @, generate_series(0, 29) list where (n + list) % 11 = 0 group by list;",
        "select bool_and(member in (select id from @)) from @_lists, unnest(@_ids) member",
    ),
    (
        "alter table @ add draft jsonb; update @ set draft = jsonb_build_object('pk', id, 'state', 'open');",
        "select bool_and(draft -> 'pk' = to_jsonb(id)) from @",
    ),
    (
        "alter table @ add path text unique, add depth int, add numchild int;
         update @ set path = case when n <= 5 then '000' || n else '000' || 1 + n % 5 || lpad((n / 5)::text, 4, '0') end;
         update @ p set depth = length(path) / 4, numchild = (select count(*) from @ c where left(c.path, -4) = p.path);",
        "select bool_and(length(path) = 4 * depth and (depth = 1 or left(path, -4) in (select path from @))
                         and numchild = (select count(*) from @ c where left(c.path, -4) = p.path)) from @ p",
    ),
];

fn tables() -> impl Strategy<Value = Vec<Table>> {
    let parts = prop::collection::vec((0..12u8, 0..8usize), 1..4);
    prop::collection::vec((0..KEYS.len(), 20..70u32, parts), 2..5)
}

/// Every other table gets a time. The rest have none of their own.
fn add_times(db: &Db, tables: &[Table]) {
    for (at, table) in tables.iter().enumerate().step_by(2) {
        db.run(&format!(
            "alter table s.t{at} add created_at timestamp;
             update s.t{at} set created_at = '2023-01-01'::timestamp + n * interval '400 days' / {}",
            table.1
        ));
    }
}

proptest! {
    #![proptest_config(Config { cases: 16, max_shrink_iters: 0, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    #[test]
    fn any_schema_scales_to_a_valid_copy(
        tables in tables(),
        factor in prop::sample::select(vec![0.4, 0.7, 1.3, 2.0, 3.6]),
        scaler in prop::sample::select(vec!["auto", "auto", "dscaler", "rand"]),
        tweaking in prop::sample::select(vec!["", "", "--iterations 1 --no-finish"]),
    ) {
        let db = Db::new(&schema(&tables));
        let report = db.json(&format!("scale --schema s --into c --factor {factor} --scaler {scaler} --keep= {tweaking}"));
        // The constraints are the source's, so PostgreSQL has checked every row against them.
        prop_assert_eq!(db.dump(&["c"]).replace(" c.", " s.").replace("SCHEMA c", "SCHEMA s"), db.dump(&["s"]));
        for (table, size) in report["after"]["sizes"].as_object().unwrap() {
            prop_assert_eq!(&size["actual"], (db.number(&format!("select count(*) from s.{table}")) * factor).round());
        }
    }

    #[test]
    fn any_schema_is_carried_on_with_its_rows_as_they_are(
        tables in tables(),
        options in prop::sample::select(vec!["--until +1y", "--until +2y --factor 7", "--growth history --factor 2.5", "--until +3mo --tools fanout"]),
    ) {
        let db = Db::new(&schema(&tables));
        add_times(&db, &tables);
        let report = db.json(&format!("scale --schema s --into c --keep= {options}"));
        prop_assert_eq!(db.dump(&["c"]).replace(" c.", " s.").replace("SCHEMA c", "SCHEMA s"), db.dump(&["s"]));
        prop_assert!(db.number("select count(*) from c.t0") > db.number("select count(*) from s.t0"));
        for (table, rows) in report["rows"].as_object().unwrap() {
            prop_assert_eq!(rows, db.number(&format!("select count(*) from c.{table}")));
            let lost = db.one(&format!("select count(*) from (select t::text from s.{table} t except all select t::text from c.{table} t) x"));
            prop_assert_eq!(lost, "0", "{}", table);
            if options.starts_with("--growth") && *rows != (2.5 * db.number(&format!("select count(*) from s.{table}"))).round() {
                assert_has(&report["notes"].to_string(), &format!("{table} has {rows} rows in place of"));
            }
        }
    }

    #[test]
    fn any_schema_keeps_the_conventions_of_its_application(
        tables in tables(),
        conventions in prop::sample::subsequence(CONVENTIONS.to_vec(), 2..=4),
        options in prop::sample::select(vec!["--factor 0.6 --tools none", "--factor 2.5 --iterations 1 --no-finish", "--factor 3", "--until +1y"]),
    ) {
        let db = Db::new(&schema(&tables));
        add_times(&db, &tables);
        let mut claims = Vec::new();
        for ((at, table), (sql, claim)) in tables.iter().enumerate().cycle().zip(conventions) {
            let fill = |text: &str| text.replace('@', &format!("t{at}")).replace("KEY", KEYS[table.0].0);
            db.run(&format!("set search_path = s, public; {}", fill(sql)));
            claims.push(fill(claim));
        }
        db.aspect(&format!("scale --schema s --into c --keep= {options}"));
        for claim in claims {
            for schema in ["s", "c"] {
                prop_assert_eq!(db.one(&format!("set search_path = {schema}; {claim}")), "t", "in {}: {}", schema, claim);
            }
        }
    }
}

#[test]
fn chains_of_a_dense_schema_are_capped_and_reported() {
    let table = |at: usize| {
        let links = (at.saturating_sub(4)..at)
            .map(|parent| format!(", p{parent} int references t{parent}"))
            .collect::<String>();
        let values = (at.saturating_sub(4)..at)
            .map(|parent| format!(", 1 + n * {} % 20", parent + at))
            .collect::<String>();
        format!(
            "create table t{at} (id int primary key{links}); insert into t{at} select n{values} from generate_series(1, 20) n;"
        )
    };
    let db = Db::new(&(0..16).map(table).collect::<String>());
    let found = db.json("inspect");
    assert_eq!(found["chains"].as_array().unwrap().len(), 500);
    assert_has(&db.aspect("scale --into big --factor 2 --no-report"), "beyond the cap of 500");
}
