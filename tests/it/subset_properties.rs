//! Subsets of schemas made at random, held against the rule worked out in memory.

use std::collections::BTreeSet;

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

use crate::subset::run;
use crate::support::Db;

const ROWS: usize = 40;
/// The type of a key, and its value for the row numbered `#`.
const KEYS: [(&str, &str); 3] =
    [("int", "7 * #"), ("uuid", "md5((#)::text)::uuid"), ("text", "'it''s ' || #")];

/// A table and a row's number, from 1.
type Row = (usize, usize);

#[derive(Clone, Copy, Debug, PartialEq)]
enum Kind {
    Plain,
    Composite,
    /// The child's key is the link.
    Extension,
}

/// Links go from any table to any, so some are self links and some close cycles.
#[derive(Clone, Debug)]
struct Link {
    child: usize,
    parent: usize,
    kind: Kind,
    /// Only every so manyth row has a parent.
    every: usize,
    step: usize,
}

#[derive(Debug)]
struct Schema {
    keys: Vec<usize>,
    links: Vec<Link>,
}

impl Link {
    fn is_extension(&self) -> bool {
        self.kind == Kind::Extension && self.child != self.parent
    }

    fn parent_of(&self, row: usize) -> Option<usize> {
        match self.is_extension() {
            true => Some(1 + (row + self.step) % ROWS),
            false => row.is_multiple_of(self.every).then(|| 1 + (row * row + self.step) % ROWS),
        }
    }

    fn sql(&self, column: &str, (key_type, key): (&str, &str)) -> String {
        let Link { child, parent, .. } = self;
        let parents =
            (1..=ROWS).map(|row| self.parent_of(row).map_or("null".into(), |parent| parent.to_string()));
        let number = format!("((array[{}]::int[])[n])", parents.collect::<Vec<_>>().join(","));
        let constraints = match self.kind {
            Kind::Composite => format!("add foreign key ({column}, {column}_n) references t{parent} (id, n)"),
            _ if self.is_extension() => {
                format!(
                    "add foreign key ({column}) references t{parent}, add unique ({column}), alter {column} set not null"
                )
            }
            _ => format!("add foreign key ({column}) references t{parent}"),
        };
        format!(
            "alter table t{child} add {column} {key_type}, add {column}_n int;
             update t{child} set {column} = {}, {column}_n = {number}; alter table t{child} {constraints};",
            key.replace('#', &number)
        )
    }
}

impl Schema {
    fn create(&self) -> Db {
        let tables = self.keys.iter().enumerate().map(|(at, &key)| {
            let (key_type, key) = KEYS[key];
            format!(
                "create table t{at} (id {key_type} primary key, n int not null, unique (id, n));
                 insert into t{at} select {}, n from generate_series(1, {ROWS}) n;",
                key.replace('#', "n")
            )
        });
        let db = Db::new(&tables.collect::<String>());
        for (at, link) in self.links.iter().enumerate() {
            db.run(&link.sql(&format!("c{at}"), KEYS[self.keys[link.parent]]));
        }
        db
    }

    /// Each row that has a parent, with that parent and the link.
    fn pairs(&self) -> impl Iterator<Item = (Row, Row, &Link)> {
        self.links.iter().flat_map(|link| {
            (1..=ROWS)
                .filter_map(move |row| Some(((link.child, row), (link.parent, link.parent_of(row)?), link)))
        })
    }

    fn with_descendants(&self, rows: BTreeSet<Row>) -> BTreeSet<Row> {
        close(rows, self.pairs().map(|(child, parent, _)| (parent, child)).collect())
    }

    fn with_what_they_need(&self, rows: BTreeSet<Row>) -> BTreeSet<Row> {
        let parents = self.pairs().map(|(child, parent, _)| (child, parent));
        let extensions =
            self.pairs().filter(|pair| pair.2.is_extension()).map(|(child, parent, _)| (parent, child));
        close(rows, parents.chain(extensions).collect())
    }

    /// The copy's rows, each of which must be the source's in every column.
    fn copied(&self, db: &Db) -> BTreeSet<Row> {
        let of_table = |table: usize| {
            assert_eq!(db.run(&format!("table part.t{table} except all table t{table}")), [""; 0]);
            db.run(&format!("select n from part.t{table}"))
                .into_iter()
                .map(move |n| (table, n.parse().unwrap()))
        };
        (0..self.keys.len()).flat_map(of_table).collect()
    }
}

/// `rows`, and all that `steps` lead to from them.
fn close(mut rows: BTreeSet<Row>, steps: Vec<(Row, Row)>) -> BTreeSet<Row> {
    while let Some(&(_, next)) = steps.iter().find(|(from, to)| rows.contains(from) && !rows.contains(to)) {
        rows.insert(next);
    }
    rows
}

fn schemas() -> impl Strategy<Value = Schema> {
    let kind = prop::sample::select(&[Kind::Plain, Kind::Plain, Kind::Composite, Kind::Extension][..]);
    let link = (0..4usize, 0..4usize, kind, 1..6usize, 0..ROWS)
        .prop_map(|(child, parent, kind, every, step)| Link { child, parent, kind, every, step });
    (prop::collection::vec(0..KEYS.len(), 4), prop::collection::vec(link, 3..7))
        .prop_map(|(keys, links)| Schema { keys, links })
}

proptest! {
    #![proptest_config(Config { cases: 8, max_shrink_iters: 0, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    #[test]
    fn a_subset_has_exactly_the_rows_that_have_a_reason(schema in schemas(), table in 0..4usize, pin in (0..4usize, 1..=ROWS)) {
        let db = schema.create();
        let selection = ["--where", &format!("t{table}: n <= 3"), "--pin", &format!("t{}: n = {}", pin.0, pin.1)];
        run(&db, "subset --into part --keep= --no-report", &selection);
        let mut expected = schema.with_descendants((1..=3).map(|row| (table, row)).collect());
        expected.insert(pin);
        prop_assert_eq!(schema.copied(&db), schema.with_what_they_need(expected));
    }

    #[test]
    fn a_share_holds_all_that_its_rows_need(schema in schemas(), share in prop::sample::select(&[0.1, 0.4, 1.0][..])) {
        let db = schema.create();
        db.aspect(&format!("subset --into part --keep= --share {share}"));
        let copied = schema.copied(&db);
        prop_assert_eq!(&schema.with_what_they_need(copied.clone()), &copied);
        prop_assert!(copied.len() as f64 >= 0.7 * share * (4 * ROWS) as f64, "{} rows", copied.len());
        prop_assert!(share == 1.0 || copied.len() < 4 * ROWS);
    }
}
