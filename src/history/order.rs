//! The order in which tables are filled, and which parent each row follows.

use std::cmp::Reverse;

use itertools::Itertools;

use crate::model::{LinkId, NULL, Path, Row, RuleKind, Source, TableId};

pub struct Ordering {
    /// Parents before their children. A cycle is entered at the table that needs the others least.
    pub tables: Vec<TableId>,
    /// For each table, its links to earlier growing tables, tightest first.
    pub upward: Vec<Vec<LinkId>>,
    /// For each table, the self link whose trees are copied whole, with each row's depth.
    pub tree: Vec<Option<(LinkId, Vec<u32>)>>,
    /// For each table under a tenant, each row's tenant. A tenant is a root of the tightest links that rules keep rows within.
    pub tenants: Vec<Option<Vec<Row>>>,
}

/// A tree that holds more than this share of its table is too coarse a unit to sample.
const LARGEST_TREE: f64 = 0.05;

impl Ordering {
    pub fn of(source: &Source) -> Ordering {
        let schema = &source.schema;
        let count = schema.tables.len();
        let from = (0..count).map(|table| schema.links_from(table).collect_vec()).collect_vec();
        let (mut tables, mut place) = (Vec::new(), vec![usize::MAX; count]);
        while tables.len() < count {
            let waiting = |table: TableId| {
                let links = from[table].iter().map(|&link| &schema.links[link]);
                let open = links.filter(|link| link.parent != table && place[link.parent] == usize::MAX);
                let required = open.clone().filter(|link| !link.optional).count();
                (!schema.tables[table].lookup, required, open.count(), source.rows[table])
            };
            let next = (0..count).filter(|&table| place[table] == usize::MAX).min_by_key(|&t| waiting(t));
            let next = next.expect("a table is left");
            place[next] = tables.len();
            tables.push(next);
        }
        let upward = (0..count).map(|table| {
            let links = from[table].iter().copied();
            let links =
                links.filter(|&link| schema.grows(link) && place[schema.links[link].parent] < place[table]);
            let mut links = links.collect_vec();
            if links.len() > 1 {
                links.sort_by_cached_key(|&link| looseness(source, link));
            }
            links
        });
        let tree = (0..count).map(|table| {
            let own =
                from[table].iter().copied().filter(|&l| schema.grows(l) && schema.links[l].parent == table);
            own.sorted_by_key(|&link| Reverse(source.linked(link))).find_map(|link| small_trees(source, link))
        });
        let upward = upward.collect_vec();
        Ordering { tenants: tenants(source, &tables, &upward), upward, tree: tree.collect(), tables }
    }

    /// Every link once: table by table, then those that close a cycle.
    pub fn links(&self, source: &Source) -> Vec<LinkId> {
        let schema = &source.schema;
        let of_table = |&table: &TableId| {
            let to_lookups =
                schema.links_from(table).filter(|&l| schema.tables[schema.links[l].parent].lookup);
            let own = schema.links_from(table).filter(move |&link| schema.links[link].parent == table);
            let tree = self.tree[table].iter().map(|tree| tree.0);
            itertools::chain!(self.upward[table].iter().copied(), to_lookups, tree, own)
        };
        self.tables.iter().flat_map(of_table).chain(0..schema.links.len()).unique().collect()
    }
}

fn tenants(source: &Source, tables: &[TableId], upward: &[Vec<LinkId>]) -> Vec<Option<Vec<Row>>> {
    let links = &source.schema.links;
    let is_tenant = |table: TableId| {
        let ends_there = |path: &Path| path.last().is_some_and(|&link| links[link].parent == table);
        let mut rules = source.rules.iter().filter(|rule| rule.table != table);
        upward[table].is_empty()
            && rules.any(|rule| matches!(&rule.kind, RuleKind::SameRow { right, .. } if ends_there(right)))
    };
    let mut tenants: Vec<Option<Vec<Row>>> = vec![None; tables.len()];
    for &table in tables {
        tenants[table] = upward[table].first().and_then(|&link| match &tenants[links[link].parent] {
            Some(above) => Some(
                source.fields[link]
                    .iter()
                    .map(|&row| above.get(row as usize).copied().unwrap_or(NULL))
                    .collect(),
            ),
            None => is_tenant(links[link].parent).then(|| source.fields[link].clone()),
        });
    }
    tenants
}

/// Links that keep families come first, then those that most rows have, and among them those with the fewest children to a parent.
fn looseness(source: &Source, link: LinkId) -> (bool, bool, u64) {
    let linked = source.linked(link);
    let parents = source.have_children(link).iter().filter(|&&has| has).count().max(1);
    (
        !source.keeps_families(link),
        linked * 10 < source.fields[link].len() * 4,
        (linked as f64 / parents as f64).to_bits(),
    )
}

fn small_trees(source: &Source, link: LinkId) -> Option<(LinkId, Vec<u32>)> {
    let depths = source.depths(link)?;
    let mut sizes = vec![1u32; depths.len()];
    for row in
        (0..depths.len()).filter(|&row| depths[row] > 0).sorted_unstable_by_key(|&row| Reverse(depths[row]))
    {
        sizes[source.fields[link][row] as usize] += sizes[row];
    }
    (f64::from(*sizes.iter().max()?) <= LARGEST_TREE * depths.len() as f64).then_some((link, depths))
}
