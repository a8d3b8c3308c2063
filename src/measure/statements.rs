//! Plans the statements that measure a schema, so that work which instances share is done once.
//!
//! Every statement returns rows of (part, cell, count). Keys are grouped column by column: PostgreSQL
//! folds the halves of a bigint together before hashing it, which makes packed pairs slower.

use std::collections::{BTreeMap, BTreeSet};

use itertools::Itertools;

use super::tables::{Tables, aliased, is_set};
use crate::model::{FeatureInstances, Group, LinkId, Schema, TableId};

/// What the rows of one part of a statement count.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Part {
    Rows(TableId),
    /// Parents by their number of children.
    Fanout(LinkId),
    /// The rows at the top of two or more links that have a descendant at their bottom.
    Stretch(Vec<LinkId>),
    /// Parent tuples by cell, for the group at this position.
    Coappear(usize),
    /// Posts by their number of distinct responders.
    Responders {
        post: LinkId,
        responder: LinkId,
    },
    /// For the triple at this position: unordered user pairs by `x,y`, and users by `x` answers to themselves.
    Pairs(usize),
    /// An instance of the added tool at this position.
    Added {
        tool: usize,
        instance: usize,
    },
}

#[derive(Default)]
pub struct Statement {
    with: Vec<String>,
    selects: Vec<String>,
    pub parts: Vec<Part>,
    /// A guess at the work, to run the longest statements first.
    pub cost: u64,
}

impl Statement {
    /// Adds a step. PostgreSQL keeps the rows of one that is read twice, and inlines any other.
    fn step(&mut self, select: String) -> String {
        let name = format!("s{}", self.with.len());
        self.with.push(format!("{name} as ({select})"));
        name
    }

    /// Adds a part that counts the rows of `from`, by `cell` if that has any columns.
    fn count(&mut self, part: Part, cell: &[String], from: &str) {
        let number = self.parts.len();
        self.selects.push(match cell.join(", ") {
            cell if cell.is_empty() => format!("select {number}, '0', count(*) from {from}"),
            cell => format!("select {number}, concat_ws(',', {cell}), count(*) from {from} group by {cell}"),
        });
        self.parts.push(part);
    }

    pub fn sql(&self) -> String {
        let with = if self.with.is_empty() { "" } else { "with " };
        format!("{with}{}\n{}", self.with.join(",\n"), self.selects.join("\nunion all "))
    }
}

/// The statements for all of `instances`, longest first.
pub fn plan(tables: Tables, schema: &Schema, instances: &FeatureInstances) -> Vec<Statement> {
    let mut statements = Vec::new();
    for table in 0..tables.catalog.tables.len() {
        let mut statement = Statement { cost: weight(tables, table), ..Statement::default() };
        statement.count(Part::Rows(table), &[], &tables.relation(table));
        statements.push(statement);
    }

    // Q1 is the stretch from a response to its post's author.
    let mut stretches: BTreeSet<_> = instances.triples.iter().map(|t| vec![t.post, t.author]).collect();
    for links in instances.chains.iter().map(|chain| &chain.links) {
        stretches.extend((0..links.len()).map(|start| links[start..].to_vec()));
    }
    let firsts = stretches.iter().map(|links| links[0]).chain(instances.fanouts.iter().copied());
    statements.extend(firsts.unique().map(|link| from_link(tables, link, &stretches)));

    statements.extend(instances.groups.iter().enumerate().map(|(n, group)| coappear(tables, n, group)));

    let mut responses: BTreeMap<_, Vec<_>> = BTreeMap::new();
    for (n, triple) in instances.triples.iter().enumerate() {
        responses.entry((triple.post, triple.responder)).or_default().push((n, triple.author));
    }
    statements.extend(responses.iter().map(|(&(post, by), authors)| pairwise(tables, post, by, authors)));

    for (tool, (_, metric)) in instances.added.iter().enumerate() {
        for instance in 0..metric.instances(schema).len() {
            if let Some(query) = metric.sql(instance, &tables) {
                statements.push(added(Part::Added { tool, instance }, &query));
            }
        }
    }

    statements.sort_by_key(|statement| std::cmp::Reverse(statement.cost));
    statements
}

/// Runs a tool's own query, whose rows have a cell and a count.
fn added(part: Part, query: &str) -> Statement {
    let query = query.trim_end().trim_end_matches(';');
    let select = format!(
        "select 0, cell::text, sum(n)::bigint from ({query}\n) counted (cell, n) group by 2 having sum(n) > 0"
    );
    Statement { selects: vec![select], parts: vec![part], cost: 1, ..Statement::default() }
}

fn weight(tables: Tables, table: TableId) -> u64 {
    tables.catalog.tables[table].heap_bytes / 8192 + 1
}

/// A link's fan-out, and every stretch that begins with it.
fn from_link(tables: Tables, link: LinkId, stretches: &BTreeSet<Vec<LinkId>>) -> Statement {
    let child = tables.catalog.links[link].child;
    let mut statement = Statement { cost: 3 * weight(tables, child), ..Statement::default() };
    let value = tables.value(link, "c");
    let parents = statement.step(format!(
        "select {}, count(*) as n from {} c where {} group by {}",
        aliased(&value, "k"),
        tables.rows(child, &[link], None),
        is_set(&value),
        value.join(", "),
    ));
    statement.count(Part::Fanout(link), &["n".into()], &parents);
    climb(tables, &mut statement, &[link], &parents, stretches);
    statement
}

/// Follows every stretch that continues `path`, from the step that holds the keys at its top.
fn climb(
    tables: Tables,
    statement: &mut Statement,
    path: &[LinkId],
    reached: &str,
    stretches: &BTreeSet<Vec<LinkId>>,
) {
    let longer = stretches.range(path.to_vec()..).take_while(|links| links.starts_with(path));
    let onward = longer.filter_map(|links| links.get(path.len()).copied()).dedup().collect_vec();
    if onward.is_empty() {
        return;
    }
    let last = path[path.len() - 1];
    let table = tables.catalog.links[last].parent;
    statement.cost += (1 + onward.len() as u64) * weight(tables, table);
    let rows = statement.step(format!(
        "select {} from {reached} r join {} p on {}",
        onward.iter().flat_map(|&link| tables.value(link, "p")).join(", "),
        tables.rows(table, &onward, Some(last)),
        tables.compare(last, &tables.named(last, "r.k"), "=", &tables.named(last, "p.k")),
    ));
    for link in onward {
        let (value, path) = (tables.value(link, "c"), [path, &[link]].concat());
        let (keys, set) = (aliased(&value, "k"), is_set(&value));
        let above = statement.step(format!("select distinct {keys} from {rows} c where {set}"));
        statement.count(Part::Stretch(path.clone()), &[], &above);
        climb(tables, statement, &path, &above, stretches);
    }
}

fn coappear(tables: Tables, position: usize, group: &Group) -> Statement {
    let mut statement = Statement::default();
    let (mut members, mut width) = (Vec::new(), 0);
    for (m, links) in group.members.iter().enumerate() {
        let child = tables.catalog.links[links[0]].child;
        let parents = links.iter().flat_map(|&link| tables.value(link, "c")).collect_vec();
        let (keys, rows) = (aliased(&parents, "k"), tables.rows(child, links, None));
        members.push(format!("select {m} as m, {keys} from {rows} c where {}", is_set(&parents)));
        width = parents.len();
        statement.cost += 6 * weight(tables, child);
    }
    let counts = (0..members.len()).map(|m| format!("count(*) filter (where m = {m}) as v{m}")).join(", ");
    let tuples = statement.step(format!(
        "select {counts} from ({}) members group by {}",
        members.join(" union all "),
        (0..width).map(|n| format!("k_{n}")).join(", "),
    ));
    let cell = (0..members.len()).map(|m| format!("v{m}")).collect_vec();
    statement.count(Part::Coappear(position), &cell, &tuples);
    statement
}

/// The triples that share their responses, and differ only in which link names the post's author.
fn pairwise(tables: Tables, post: LinkId, responder: LinkId, triples: &[(usize, LinkId)]) -> Statement {
    let link = &tables.catalog.links[post];
    let cost = (6 + 6 * triples.len() as u64) * weight(tables, link.child);
    let mut statement = Statement { cost, ..Statement::default() };

    let (to, by) = (tables.value(post, "c"), tables.value(responder, "c"));
    let both = [&to[..], &by[..]].concat();
    let responses = statement.step(format!(
        "select {}, {}, count(*)::int as n from {} c where {} group by {}",
        aliased(&to, "k"),
        aliased(&by, "u"),
        tables.rows(link.child, &[post, responder], None),
        is_set(&both),
        both.join(", "),
    ));
    let by_post = tables.named(post, "k").join(", ");
    let posts = statement.step(format!("select count(*) as n from {responses} group by {by_post}"));
    statement.count(Part::Responders { post, responder }, &["n".into()], &posts);

    let authors = triples.iter().map(|&(_, author)| author).collect_vec();
    let answered = statement.step(format!(
        "select r.n, {}, {} from {responses} r join {} p on {}",
        tables.named(responder, "r.u").join(", "),
        authors.iter().flat_map(|&author| tables.value(author, "p")).join(", "),
        tables.rows(link.parent, &authors, Some(post)),
        tables.compare(post, &tables.named(post, "r.k"), "=", &tables.named(post, "p.k")),
    ));
    for &(position, author) in triples {
        let (u, v) = (tables.named(responder, "a.u"), tables.value(author, "a"));
        let (up, down) = (tables.compare(author, &u, "<=", &v), tables.compare(author, &u, ">=", &v));
        let unordered = u.iter().zip(&v).map(|(u, v)| {
            format!("case when {up} then {u} else {v} end, case when {up} then {v} else {u} end")
        });
        let pairs = statement.step(format!(
            "select coalesce(sum(n) filter (where {up}), 0) as x, \
             case when not bool_or({up} and {down}) then coalesce(sum(n) filter (where {down}), 0) end as y \
             from {answered} a where {} group by {}",
            is_set(&v),
            unordered.format(", "),
        ));
        statement.count(Part::Pairs(position), &["x".into(), "y".into()], &pairs);
    }
    statement
}
