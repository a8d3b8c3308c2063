//! Analyses of small tables that are made in memory.

use itertools::Itertools;

use super::finding::Writes;
use super::scan::scan;
use super::{Analysed, references};
use crate::catalog::{Catalog, Check, Column, Expression, Item, Link, Origin, Table, Unique, WireType};
use crate::config::Config;
use crate::conventions::analyse;
use crate::spool::{Spool, wire};

/// Tables with their rows. A column is of texts if its first value is no number, and `""` is NULL.
#[derive(Default)]
pub struct Fixture {
    catalog: Catalog,
    rows: Vec<Vec<Vec<String>>>,
}

impl Fixture {
    /// `row` gives the values of the row with that number, from 1, with commas between.
    pub fn table(mut self, name: &str, columns: &str, rows: i64, row: impl Fn(i64) -> String) -> Fixture {
        let rows = (1..=rows).map(|n| row(n).split(',').map(String::from).collect_vec()).collect_vec();
        let column = |(name, first): (&str, &String)| {
            let wire_type = if first.parse::<i64>().is_ok() { WireType::Int8 } else { WireType::Text };
            Column { name: name.into(), wire_type, not_null: true, ..Column::default() }
        };
        let columns = columns.split(',').zip(&rows[0]).map(column).collect();
        self.catalog.tables.push(Table {
            name: name.into(),
            label: name.into(),
            columns,
            ..Table::default()
        });
        self.catalog.schemas = vec![String::new()];
        self.rows.push(rows);
        self
    }

    fn parse(&self, sql: &str) -> Expression {
        let columns = &self.catalog.tables.last().unwrap().columns;
        Expression::parse(sql, &columns.iter().map(|column| column.name.as_str()).collect_vec())
    }

    /// The last table's primary key.
    pub fn key(mut self, columns: &str) -> Fixture {
        let item = |name| Item { expression: self.parse(name), plain: true, operator: "=".into() };
        let items = columns.split(',').map(item).collect();
        let unique =
            Unique { name: "key".into(), primary: true, items, predicate: None, nulls_distinct: true };
        self.catalog.tables.last_mut().unwrap().uniques.push(unique);
        self
    }

    pub fn check(mut self, sql: &str) -> Fixture {
        let check = Check { name: "check".into(), expression: self.parse(sql) };
        self.catalog.tables.last_mut().unwrap().checks.push(check);
        self
    }

    /// A foreign key from `table.column` to another.
    pub fn link(mut self, column: &str, key: &str) -> Fixture {
        let [child, parent] = [column, key].map(|name| self.catalog.column(name).unwrap());
        self.catalog.add_link(Link::new(
            Origin::Declared,
            (child.0, vec![child.1]),
            (parent.0, vec![parent.1]),
        ));
        self
    }

    pub fn analysed(self) -> Analysed {
        let Fixture { mut catalog, rows } = self;
        let spool = Spool::new(rows.len()).unwrap();
        for (table, rows) in rows.iter().enumerate() {
            let mut tuples = Vec::new();
            for row in rows {
                wire::begin_row(&mut tuples, row.len());
                for (column, text) in catalog.tables[table].columns.iter().zip(row) {
                    wire::put(
                        &mut tuples,
                        wire::parse(&column.wire_type, text).filter(|_| !text.is_empty()).as_deref(),
                    );
                }
            }
            spool.push(table, &tuples).unwrap();
        }
        let config = Config::default();
        let scan = scan(&catalog, &spool).unwrap();
        let sizes = rows.iter().map(|rows| rows.len() as u64).collect_vec();
        references::find(&mut catalog, &scan, &spool, &sizes, &config).unwrap();
        let analysis = analyse(catalog, &scan, &spool, &config, Some(&[])).unwrap();
        Analysed { analysis, scan, spool: spool.into(), whole: None }
    }

    /// The names of the findings that a copy computes.
    fn computed(self) -> Vec<String> {
        let findings = self.analysed().analysis.findings.into_iter();
        findings.filter(|finding| finding.writes != Writes::Nothing).map(|finding| finding.name).collect()
    }

    fn links(self) -> Vec<String> {
        let catalog = self.analysed().analysis.catalog;
        catalog
            .links
            .iter()
            .map(|link| format!("{} {}", link.name, catalog.tables[link.parent].label))
            .collect()
    }
}

fn numbered(fixture: Fixture, name: &str, rows: i64, step: i64) -> Fixture {
    fixture.table(name, "id", rows, |n| (n * step).to_string()).key("id")
}

#[test]
fn a_reference_needs_more_than_small_numbers_that_happen_to_be_keys() {
    let parents = [("users", 50, 1), ("shops", 60, 1), ("vans", 40, 7)];
    let fixture = parents
        .into_iter()
        .fold(Fixture::default(), |all, (name, rows, step)| numbered(all, name, rows, step));
    let row = |n| format!("{n},{},{},{},{}", 1 + n % 30, 7 * (1 + n % 40), 1 + n % 5, 1 + n % 20);
    let links =
        fixture.table("trips", "id,created_by,carrier_id,status_id,shops", 100, row).key("id").links();
    assert_eq!(links, ["trips.carrier_id vans", "trips.created_by users"]);
}

#[test]
fn paths_are_a_tree_only_where_their_parents_are_there() {
    let path = |n: i64| if n <= 4 { format!("{n},d{n}") } else { format!("{n},d{}/f{n}", 1 + n % 4) };
    assert_eq!(Fixture::default().table("t", "id,path", 40, path).key("id").links(), ["t.path[tree] t"]);
    let files = Fixture::default().table("t", "id,path", 40, |n| format!("{n},d{}/f{n}", n % 4)).key("id");
    assert!(files.links().is_empty());
}

#[test]
fn a_sum_is_found_and_a_column_that_is_only_near_it_is_not() {
    let price = |line: i64| line * line % 23;
    let order =
        |n| format!("{n},{0},{1}", price(2 * n - 1) + price(2 * n), price(2 * n - 1) + price(2 * n) + n % 2);
    let orders = Fixture::default().table("orders", "id,total,guess", 40, order).key("id");
    let lines = orders.table("lines", "owner,price", 80, |n| format!("{},{}", (n + 1) / 2, price(n)));
    assert_eq!(
        lines.link("lines.owner", "orders.id").computed(),
        ["orders.total sums price over lines.owner"]
    );
}

#[test]
fn a_few_rows_of_a_kind_without_children_are_a_rule_where_all_others_have_some() {
    let forums =
        Fixture::default().table("forums", "id,type", 70, |n| format!("{n},{}", i64::from(n > 62))).key("id");
    let topics = forums.table("topics", "forum", 200, |n| (1 + n % 62).to_string());
    let source = topics.link("topics.forum", "forums.id").analysed().analysis.source;
    let rules = source.rules.iter().map(|rule| &rule.name).collect_vec();
    assert_eq!(rules, ["topics.forum points only at rows of some type"]);
}

#[test]
fn a_wide_table_of_numbers_has_no_tree() {
    let columns = (0..600).map(|column| format!("c{column}")).join(",");
    let row = |n: i64| (0..600).map(|column| column + n * (column % 2)).join(",");
    assert!(Fixture::default().table("wide", &columns, 30, row).links().is_empty());
}

#[test]
fn of_two_tables_that_a_profile_could_count_it_counts_the_one_that_it_names() {
    let owner = |n: i64| 1 + n * n % 29;
    let orders = |user| (1..=90).filter(|&n| owner(n) == user).count();
    let mut fixture = numbered(Fixture::default(), "users", 30, 1)
        .table("records", "id,user,num_orders", 30, |n| format!("{},{n},{}", 100 + n, orders(n)))
        .key("user")
        .link("records.user", "users.id");
    for name in ["baskets", "orders"] {
        fixture = fixture
            .table(name, "buyer", 90, |n| owner(n).to_string())
            .link(&format!("{name}.buyer"), "users.id");
    }
    assert_eq!(fixture.computed(), ["records.num_orders counts orders.buyer of its records.user"]);
}

/// Two trees, each a root with leaves whose numbers are `apart`. `name` would pass for a scope too.
fn two_nested_sets(ends: &str, apart: i64) -> Fixture {
    let row = |n: i64| match (n % 2, (n - 1) / 2) {
        (tree, 0) => format!("{n},{n},{tree},1,{}", 2 + 20 * apart),
        (tree, leaf) => format!(
            "{n},{},{tree},{},{}",
            if leaf == 7 { 2 - tree } else { n },
            leaf * apart,
            leaf * apart + 1
        ),
    };
    Fixture::default().table("t", &format!("id,name,tree,{ends}"), 40, row).key("id")
}

#[test]
fn a_nested_set_with_gaps_gets_the_scope_that_keeps_its_trees_whole() {
    for (ends, apart) in [("low,high", 2), ("lft,rgt", 4)] {
        let source = two_nested_sets(ends, apart).analysed().analysis.source;
        assert_eq!(source.degrees(0)[..3], [19, 19, 0], "{ends}");
    }
}

#[test]
fn sparse_ranges_are_no_nested_set_unless_they_are_called_one() {
    assert!(two_nested_sets("low,high", 4).links().is_empty());
}

#[test]
fn a_closure_table_pairs_each_row_with_all_of_its_ancestors() {
    let closures = |skipped: usize, missing: i64| {
        let line =
            |row: i64| std::iter::successors(Some(row), |&row| (row > 1).then_some(row / 2)).skip(skipped);
        let pairs = (1..=30).flat_map(|row| line(row).map(move |above| (above, row)));
        let pairs = pairs
            .filter(|&pair| pair != (1, missing))
            .map(|(above, row)| format!("{above},{row}"))
            .collect_vec();
        let fixture = numbered(Fixture::default(), "nodes", 30, 1)
            .table("lines", "up,down", pairs.len() as i64, |n| pairs[n as usize - 1].clone())
            .link("lines.up", "nodes.id")
            .link("lines.down", "nodes.id");
        fixture.computed()
    };
    let name = "lines.up lists all ancestors of lines.down";
    assert_eq!(closures(0, 0), [name]);
    assert_eq!(closures(1, 0), [name]);
    assert!(closures(0, 20).is_empty());
}
