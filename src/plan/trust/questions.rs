//! Questions that a workload asks of a database, answered in memory.

use itertools::Itertools;
use rustc_hash::FxHashSet;

use crate::analysis::Analysed;
use crate::catalog::ColumnId;
use crate::model::{DAY, LinkId, NO_VALUE, NULL, Row, Source, TableId};

/// Tables with fewer rows are asked nothing.
const LEAST_ROWS: u32 = 100;
/// The links that are asked about, and the columns of each table.
const MOST_LINKS: usize = 24;
const MOST_COLUMNS: usize = 6;
/// How many parents count as the busiest.
const BUSIEST: usize = 10;

/// The real data or a copy of it.
pub struct World<'a> {
    pub rows: &'a Source,
    /// For each table and row, the real row whose plain values it has.
    pub templates: Vec<Vec<Row>>,
}

/// A condition on a plain column: its values from the first number to the second.
#[derive(Clone, Copy, PartialEq)]
pub struct Filter(ColumnId, i64, i64);

pub enum Question {
    /// The rows that meet a condition.
    Filtered(TableId, Filter),
    /// The children of the parents that meet one.
    Joined(LinkId, Filter),
    /// The size of the join of two children of one parent.
    Star(LinkId, LinkId),
    ChildrenOfBusiest(LinkId),
    SquaredFanouts(LinkId),
    DaysWithRows(TableId),
    RowsOfLastDays(TableId, i64),
    /// The newest quarter of the children, with the oldest quarter of the parents or else the newest.
    NewChildren {
        link: LinkId,
        of_oldest: bool,
    },
    /// The parents on the first link that share one on the second with the busiest.
    Reach(LinkId, LinkId),
}

/// The questions that suit a source.
pub fn draw(truth: &Analysed) -> Vec<Question> {
    let source = &truth.analysis.source;
    let links = &source.schema.links;
    let is_large = |table: TableId| {
        source.rows[table] >= LEAST_ROWS && !source.schema.tables[table].lookup && !source.is_purged(table)
    };
    let filters = (0..source.rows.len()).map(|table| filters(truth, table)).collect_vec();
    let mut questions = Vec::new();
    for table in (0..source.rows.len()).filter(|&table| is_large(table)) {
        questions.extend(filters[table].iter().map(|&filter| Question::Filtered(table, filter)));
        if source.births[table].is_some() {
            questions.push(Question::DaysWithRows(table));
            questions.extend([7, 30, 365].map(|days| Question::RowsOfLastDays(table, days)));
        }
    }
    let asked = (0..links.len()).filter(|&link| is_large(links[link].child) && is_large(links[link].parent));
    let asked = asked.k_largest_by_key(MOST_LINKS, |&link| (source.linked(link), link)).collect_vec();
    for &link in &asked {
        let (child, parent) = (links[link].child, links[link].parent);
        questions.extend(filters[parent].iter().step_by(3).map(|&filter| Question::Joined(link, filter)));
        questions.extend([Question::ChildrenOfBusiest(link), Question::SquaredFanouts(link)]);
        if source.births[child].is_some() && source.births[parent].is_some() {
            questions.extend([true, false].map(|of_oldest| Question::NewChildren { link, of_oldest }));
        }
        for &other in asked.iter().filter(|&&other| other != link) {
            if links[other].parent == parent && other > link {
                questions.push(Question::Star(link, other));
            }
            if links[other].child == child {
                questions.push(Question::Reach(link, other));
            }
        }
    }
    questions
}

/// Common values, and the upper half and tenth of whole numbers.
fn filters(truth: &Analysed, id: TableId) -> Vec<Filter> {
    let catalog = &truth.analysis.catalog;
    let (table, digest) = (&catalog.tables[id], &truth.scan[id]);
    let is_plain = |&at: &ColumnId| {
        let is_link = catalog.links.iter().any(|link| link.child == id && link.columns.contains(&at));
        // No snapshot can show what a row held in a column that ages.
        let ages = truth.analysis.source.life(id).ageing(at).is_some();
        !is_link && !ages && !table.is_keyed_on(at) && !table.columns[at].tells_time()
    };
    let mut filters = Vec::new();
    for column in (0..table.columns.len()).filter(is_plain).take(MOST_COLUMNS) {
        let sample =
            digest.values(column).step_by(digest.rows as usize / 2000 + 1).sorted_unstable().collect_vec();
        let common =
            sample.iter().dedup_with_count().filter(|&(rows, _)| rows * 50 > sample.len()).k_largest(3);
        filters.extend(common.map(|(_, &value)| Filter(column, value, value)));
        if digest.numbers[column] && !sample.is_empty() {
            let above = |tenths: usize| {
                Filter(column, sample[sample.len() * tenths / 10].saturating_add(1), i64::MAX)
            };
            filters.extend([above(5), above(9)].into_iter().dedup());
        }
    }
    filters
}

impl Question {
    pub fn family(&self) -> &'static str {
        match self {
            Question::Filtered(..) => "filters",
            Question::Joined(..) | Question::Star(..) => "joins",
            Question::ChildrenOfBusiest(_) | Question::SquaredFanouts(_) => "skew",
            Question::DaysWithRows(_) | Question::RowsOfLastDays(..) => "time",
            Question::NewChildren { .. } => "ages",
            Question::Reach(..) => "reach",
        }
    }

    /// The table whose rows it counts.
    pub fn table(&self, source: &Source) -> TableId {
        match *self {
            Question::Filtered(table, _)
            | Question::DaysWithRows(table)
            | Question::RowsOfLastDays(table, _) => table,
            Question::Joined(link, _)
            | Question::Star(link, _)
            | Question::ChildrenOfBusiest(link)
            | Question::SquaredFanouts(link)
            | Question::NewChildren { link, .. }
            | Question::Reach(link, _) => source.schema.links[link].child,
        }
    }

    /// Whether the answers of replicas add up.
    pub fn is_additive(&self) -> bool {
        !matches!(self, Question::ChildrenOfBusiest(_) | Question::DaysWithRows(_) | Question::Reach(..))
    }

    pub fn answer(&self, world: &World, truth: &Analysed) -> f64 {
        let source = world.rows;
        let meets = |table: TableId, Filter(column, from, to): Filter| {
            let values = &truth.scan[table].columns[column];
            world.templates[table].iter().map(move |&row| (from..=to).contains(&values[row as usize]))
        };
        let degrees = |link: LinkId| source.degrees(link).into_iter().map(f64::from);
        match *self {
            Question::Filtered(table, filter) => meets(table, filter).filter(|&meets| meets).count() as f64,
            Question::Joined(link, filter) => {
                let parents = degrees(link).zip(meets(source.schema.links[link].parent, filter));
                parents.filter(|parent| parent.1).map(|parent| parent.0).sum()
            }
            Question::Star(a, b) => degrees(a).zip(degrees(b)).map(|(a, b)| a * b).sum(),
            Question::ChildrenOfBusiest(link) => {
                source.degrees(link).into_iter().k_largest(BUSIEST).map(f64::from).sum()
            }
            Question::SquaredFanouts(link) => degrees(link).map(|degree| degree * degree).sum(),
            Question::DaysWithRows(table) => {
                births(source, table).map(|time| time.div_euclid(DAY)).collect::<FxHashSet<_>>().len() as f64
            }
            Question::RowsOfLastDays(table, days) => {
                let since = births(source, table).max().unwrap_or(0).saturating_sub(days * DAY);
                births(source, table).filter(|&time| time > since).count() as f64
            }
            Question::NewChildren { link, of_oldest } => new_children(source, link, of_oldest),
            Question::Reach(a, b) => reach(source, a, b),
        }
    }
}

fn births(source: &Source, table: TableId) -> impl Iterator<Item = i64> {
    source.births_of(table).iter().copied().filter(|&time| time != NO_VALUE)
}

fn new_children(source: &Source, link: LinkId, of_oldest: bool) -> f64 {
    let quartile = |table: TableId, quarters: usize| {
        let sample = births(source, table)
            .step_by(source.rows[table] as usize / 4000 + 1)
            .sorted_unstable()
            .collect_vec();
        sample.get(sample.len() * quarters / 4).copied().unwrap_or(0)
    };
    let (child, parent) = (source.schema.links[link].child, source.schema.links[link].parent);
    let (Some(children), Some(parents)) = (&source.births[child], &source.births[parent]) else { return 0.0 };
    let newest = quartile(child, 3);
    let ages = if of_oldest { i64::MIN..=quartile(parent, 1) } else { quartile(parent, 3) + 1..=i64::MAX };
    let rows = children.iter().zip(&source.fields[link]);
    rows.filter(|&(&born, &row)| born > newest && row != NULL && ages.contains(&parents[row as usize]))
        .count() as f64
}

fn reach(source: &Source, a: LinkId, b: LinkId) -> f64 {
    let pairs =
        source.fields[a].iter().zip(&source.fields[b]).filter(|pair| *pair.0 != NULL && *pair.1 != NULL);
    let pairs = pairs.map(|(&a, &b)| (a as usize, b as usize));
    let size = |link: LinkId| source.rows[source.schema.links[link].parent] as usize;
    let mut degrees = vec![0u32; size(a)];
    pairs.clone().for_each(|(a, _)| degrees[a] += 1);
    let busiest = (0..degrees.len()).k_largest_by_key(BUSIEST, |&row| degrees[row]).collect_vec();
    let mut is_shared = vec![false; size(b)];
    pairs.clone().filter(|pair| busiest.contains(&pair.0)).for_each(|(_, b)| is_shared[b] = true);
    let mut is_reached = vec![false; size(a)];
    pairs.filter(|pair| is_shared[pair.1]).for_each(|(a, _)| is_reached[a] = true);
    is_reached.into_iter().filter(|&is_reached| is_reached).count() as f64
}
