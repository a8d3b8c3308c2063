//! A closure table pairs each row of a tree with all of its ancestors. A copy writes it anew from its own tree.

use anyhow::Result;
use itertools::Itertools;
use rustc_hash::FxHashMap;

use super::evidence::{Evidence, LEAST_ROWS};
use crate::analysis::finding::{
    At, Cell, CopyTables, CopyView, Finding, Invariant, Need, TableRows, VisitRow, Writes,
};
use crate::catalog::ColumnId;
use crate::model::{CopyRow, LinkId, NULL, Row, TableId};

#[derive(Clone, Debug)]
struct Closure {
    table: TableId,
    /// The links to the ancestor and to the descendant.
    ends: [LinkId; 2],
    /// The pairs of a root: 1 if each row is paired with itself too, else 0.
    of_root: u32,
    /// Each source row's parent, and the self link that says the same, if there is one.
    parents: Vec<Row>,
    self_link: Option<LinkId>,
    /// The columns that hold the steps between a pair's rows, each with what it adds to them.
    distances: Vec<(ColumnId, i64)>,
    /// The columns of whole numbers that tell the pairs apart.
    keys: Vec<ColumnId>,
}

pub fn find(evidence: &Evidence, table: TableId) -> Result<Vec<Finding>> {
    let Evidence { catalog, source, .. } = evidence;
    let may_be_end = |&link: &LinkId| {
        let described = &catalog.links[link];
        source.schema.grows(link)
            && described.parent != table
            && described.columns.len() == 1
            && !source.fields[link].contains(&NULL)
    };
    let pairs =
        source.schema.links_from(table).filter(may_be_end).permutations(2).map(|ends| [ends[0], ends[1]]);
    let mut pairs = pairs.filter(|ends| catalog.links[ends[0]].parent == catalog.links[ends[1]].parent);
    let Some(closure) = pairs.find_map(|ends| read(evidence, table, ends)) else { return Ok(Vec::new()) };

    let (described, [ancestor, descendant]) = (evidence.table(table), closure.ends);
    let ends = closure.ends.map(|link| catalog.links[link].columns[0]);
    let is_kept = |columns: Vec<ColumnId>| {
        ends.iter().all(|end| columns.contains(end)) || closure.keys.iter().any(|key| columns.contains(key))
    };
    // A new pair takes its other values from an old one, and nothing may point at it.
    let can_write = described.uniques.iter().all(|unique| is_kept(unique.columns()))
        && source.schema.links_into(table).next().is_none()
        && source
            .schema
            .links_from(table)
            .all(|link| closure.ends.contains(&link) || !source.schema.grows(link));
    let name =
        format!("{} lists all ancestors of {}", evidence.link_name(ancestor), evidence.link_name(descendant));
    let owner = catalog.links[descendant].parent;
    let own_keys = closure.keys.iter().map(|&key| (table, key));
    Ok(vec![Finding {
        owner,
        writes: if can_write { Writes::Table } else { Writes::Nothing },
        reads: closure
            .ends
            .iter()
            .map(|&link| (owner, catalog.links[link].keys[0]))
            .chain(own_keys)
            .collect(),
        rules: closure
            .ends
            .iter()
            .chain(&closure.self_link)
            .map(|&link| evidence.frozen(&name, link))
            .collect(),
        needs: vec![Need::Children(descendant, "true".into())],
        ..Finding::new(name, table, source.rows[owner], closure)
    }])
}

/// In such a table, the ancestors of a row have one pair more each, from the root down to the row.
fn read(evidence: &Evidence, table: TableId, ends: [LinkId; 2]) -> Option<Closure> {
    let source = evidence.source;
    let pairs_of = source.degrees(ends[1]);
    let of_root = *pairs_of.iter().min().filter(|&&pairs| pairs <= 1)?;
    let pairs = source.fields[ends[0]].iter().zip(&source.fields[ends[1]]);
    let steps = pairs
        .clone()
        .map(|(&above, &row)| i64::from(pairs_of[row as usize]) - i64::from(pairs_of[above as usize]));
    // This rules out nearly all other tables at their first rows.
    if steps.clone().any(|steps| steps < 0)
        || pairs_of.iter().filter(|&&pairs| pairs >= 2).count() < LEAST_ROWS
    {
        return None;
    }
    let levels = pairs.clone().map(|(&above, &row)| (row, pairs_of[above as usize]));
    let expected = (0..)
        .zip(&pairs_of)
        .flat_map(|(row, &pairs)| (of_root..of_root + pairs).map(move |level| (row, level)));
    if !levels.sorted_unstable().eq(expected) {
        return None;
    }
    let mut parents = vec![NULL; pairs_of.len()];
    for ((&above, &row), _) in pairs.zip(steps.clone()).filter(|(_, steps)| *steps == 1) {
        parents[row as usize] = above;
    }
    let nodes = evidence.catalog.links[ends[0]].parent;
    let is_tree =
        |&link: &LinkId| source.schema.links[link].parent == nodes && source.fields[link] == parents;
    let numbers = evidence.plain[table]
        .iter()
        .copied()
        .filter(|&column| evidence.column((table, column)).wire_type.is_integer());
    let as_distance = |column: ColumnId| {
        let offsets = evidence.scan[table].columns[column]
            .iter()
            .zip(steps.clone())
            .map(|(value, steps)| value.wrapping_sub(steps));
        Some((column, offsets.dedup().exactly_one().ok()?))
    };
    Some(Closure {
        table,
        ends,
        of_root,
        self_link: source.schema.links_from(nodes).find(is_tree),
        distances: numbers.clone().filter_map(as_distance).collect(),
        keys: numbers.filter(|&column| evidence.table(table).is_key(&[column])).collect(),
        parents,
    })
}

impl Invariant for Closure {
    /// The share of the tree's rows whose pairs are not those of one line of ancestors.
    fn check_sql(&self, tables: &dyn CopyTables) -> Option<String> {
        let [ancestor, descendant] = self.ends.map(|link| &tables.catalog().links[link]);
        let [above, own] = [ancestor, descendant].map(|link| tables.name("c", (self.table, link.columns[0])));
        let of_root = self.of_root;
        Some(format!(
            "with pairs as (select {above} as above, {own} as own from {} c), \
             levels as (select own, count(*) as level from pairs group by own), \
             lines as (select own, count(*) as pairs, count(distinct level) as levels, max(level) as lowest \
                 from (select p.own, coalesce(l.level, 0) as level from pairs p left join levels l on l.own = p.above) t \
                 group by own) \
             select avg(coalesce(l.levels <> l.pairs or l.lowest <> l.pairs - 1 + {of_root}, {of_root} > 0)::int) \
             from {} t left join lines l on l.own = {}",
            tables.joinable(self.table, ""),
            tables.joinable(descendant.parent, ""),
            tables.name("t", (descendant.parent, descendant.keys[0])),
        ))
    }

    fn table(&self, copy: &dyn CopyView) -> Result<Option<Box<dyn TableRows>>> {
        let links = self.ends.map(|link| &copy.analysis().catalog.links[link]);
        let nodes = copy.rows(links[0].parent).collect_vec();
        let places: FxHashMap<CopyRow, usize> = nodes.iter().copied().zip(0..).collect();
        // Without a parent column, a row goes under the same copy of its nearest ancestor, or else under that itself.
        let nearest = |row: CopyRow| {
            let above =
                |&template: &Row| Some(self.parents[template as usize]).filter(|&parent| parent != NULL);
            let mut ancestors = std::iter::successors(above(&row.template), above);
            ancestors.find_map(|template| {
                [row.copy_index, 0]
                    .into_iter()
                    .find_map(|copy_index| places.get(&CopyRow { template, copy_index }))
            })
        };
        let parent = |&row: &CopyRow| match self.self_link {
            Some(link) => places.get(&copy.parent(link, row)?).copied(),
            None => nearest(row).copied(),
        };
        let fields = self.ends.map(|link| &copy.source().fields[link]);
        let last_key = |&key: &ColumnId| {
            (0..fields[0].len() as Row).map(|row| copy.old_digest((self.table, key), row)).max()
        };
        Ok(Some(Box::new(Pairs {
            ends: links.map(|link| (link.columns[0], (link.parent, link.keys[0]))),
            parents: nodes.iter().map(parent).collect(),
            nodes,
            templates: fields[0].iter().copied().zip(fields[1].iter().copied()).zip(0..).collect(),
            last_key: self.keys.iter().filter_map(last_key).max().unwrap_or(0),
            closure: self.clone(),
        })))
    }
}

struct Pairs {
    closure: Closure,
    /// The columns of the ancestor and of the descendant, each with the key that it holds.
    ends: [(ColumnId, At); 2],
    nodes: Vec<CopyRow>,
    /// By position in `nodes`.
    parents: Vec<Option<usize>>,
    /// The source's rows by their ancestor and descendant.
    templates: FxHashMap<(Row, Row), Row>,
    last_key: i64,
}

impl Pairs {
    /// Each with the steps between its rows.
    fn all(&self) -> impl Iterator<Item = ([CopyRow; 2], i64)> {
        (0..self.nodes.len()).flat_map(move |row| {
            let line = std::iter::successors(Some(row), |&row| self.parents[row]).take(self.nodes.len());
            let pairs = line.map(move |above| [self.nodes[above], self.nodes[row]]).zip(0..);
            pairs.skip(1 - self.closure.of_root as usize)
        })
    }
}

impl TableRows for Pairs {
    fn count(&self) -> u64 {
        self.all().count() as u64
    }

    fn each(&self, visit: VisitRow) -> Result<()> {
        let mut key = self.last_key;
        for (pair, steps) in self.all() {
            let template = self.templates.get(&(pair[0].template, pair[1].template));
            let ends = self.ends.iter().zip(pair).map(|(&(column, key), row)| (column, Cell::Of(key, row)));
            let distances =
                self.closure.distances.iter().map(|&(column, offset)| (column, Cell::Number(steps + offset)));
            let mut cells = ends.chain(distances).collect_vec();
            let is_new = template.is_none() || pair.iter().any(|row| row.copy_index > 0);
            if is_new {
                key += 1;
                cells.extend(self.closure.keys.iter().map(|&column| (column, Cell::Number(key))));
            }
            visit(CopyRow { template: template.copied().unwrap_or(0), copy_index: is_new.into() }, &cells)?;
        }
        Ok(())
    }
}
