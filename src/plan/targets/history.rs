//! Targets from the source's own past: counts are fitted on snapshots, and extrapolated.

use std::collections::BTreeSet;
use std::sync::Arc;

use anyhow::{Result, bail, ensure};
use itertools::Itertools;

use super::{BaseCounts, profile};
use crate::model::{Cell, Cells, Dataset, FeatureInstances, Kind, NO_VALUE, Source, TableId, at_least};
use crate::scalers::snapshot;

/// The snapshots that are fitted hold these shares of the source's rows.
const SHARES: [f64; 4] = [0.55, 0.7, 0.85, 1.0];

pub struct History<'a> {
    source: &'a Source,
    instances: &'a FeatureInstances,
    /// When the first row was made.
    pub first: i64,
    /// The time and counts of each snapshot; the last is the source.
    past: Vec<(i64, BaseCounts)>,
}

/// Fails unless each growing table has a time column, or a parent that has one.
pub fn check_times(source: &Source) -> Result<()> {
    let schema = &source.schema;
    let mut dated = source.births.iter().map(Option::is_some).collect_vec();
    for _ in &schema.tables {
        schema
            .links
            .iter()
            .for_each(|link| dated[link.child] |= dated[link.parent] && !schema.tables[link.parent].lookup);
    }
    let lacking = (0..dated.len()).filter(|&t| !dated[t] && !schema.tables[t].lookup && source.rows[t] > 0);
    let lacking = lacking.map(|table| &schema.tables[table].name).collect_vec();
    if let Some(example) = lacking.first() {
        bail!(
            "no usable time column in {}; name one in the config, as in [tables.\"{example}\"] time = \"created_at\", \
             or list such tables in --keep",
            lacking.iter().join(", ")
        );
    }
    Ok(())
}

/// The times by which these shares of the rows that have a time were made.
pub fn times_of(source: &Source, shares: &[f64]) -> Result<Vec<i64>> {
    let growing = source.births.iter().zip(&source.schema.tables).filter(|(_, table)| !table.lookup);
    let mut times = growing.filter_map(|(births, _)| births.as_ref()).flatten().copied().collect_vec();
    times.retain(|&time| time != NO_VALUE && time.unsigned_abs() < 1 << 62);
    if times.is_empty() {
        check_times(source)?;
        bail!("no growing table has rows with a time; give --keep fewer tables");
    }
    times.sort_unstable();
    Ok(shares
        .iter()
        .map(|share| times[((share * times.len() as f64).ceil() as usize).clamp(1, times.len()) - 1])
        .collect())
}

impl<'a> History<'a> {
    pub fn of(source: &'a Arc<Source>, instances: &'a FeatureInstances) -> Result<History<'a>> {
        check_times(source)?;
        let cuts = times_of(source, &SHARES)?;
        ensure!(
            cuts[0] < cuts[cuts.len() - 1],
            "most rows have the same time, so there is no history to fit; name other time columns in the config, \
             as in [tables.NAME] time = \"created_at\""
        );
        let measure = |cut: i64| {
            let data = Dataset::new(source.clone(), snapshot::at(source, cut));
            (cut, BaseCounts::from(&profile(&data, instances)))
        };
        Ok(History {
            source,
            instances,
            first: times_of(source, &[0.0])?[0],
            past: cuts.into_iter().map(measure).collect(),
        })
    }

    /// When the last row was made.
    pub fn last(&self) -> i64 {
        self.past[self.past.len() - 1].0
    }

    fn sizes(&self, table: TableId) -> Vec<f64> {
        self.past
            .iter()
            .map(|(_, base_counts)| base_counts.rows[&self.source.schema.tables[table].name])
            .collect()
    }

    /// Rows that each table gains in a microsecond, as it did between the last three snapshots.
    fn rates(&self) -> Vec<f64> {
        let times = self.past.iter().map(|(time, _)| *time as f64).collect_vec();
        let from = usize::from(times[1] < times[times.len() - 1]);
        (0..self.source.rows.len())
            .map(|table| slope(&times[from..], &self.sizes(table)[from..]).max(0.0))
            .collect()
    }

    pub fn rows_at(&self, time: i64) -> Vec<f64> {
        let later = (time - self.last()) as f64;
        self.rates()
            .iter()
            .zip(&self.source.rows)
            .map(|(rate, &rows)| (f64::from(rows) + rate * later).round())
            .collect()
    }

    /// When the tables will hold `more` rows in all than now.
    pub fn time_of(&self, more: f64) -> i64 {
        self.last().saturating_add((more / self.rates().iter().sum::<f64>()) as i64)
    }

    /// The counts that the tables will have at these sizes.
    pub fn forecast(&self, rows: &[f64]) -> BaseCounts {
        let (schema, now) = (&self.source.schema, &self.past[self.past.len() - 1].1);
        let child = |link: usize| schema.links[link].child;
        let trend = |tables: &[TableId]| {
            let sizes = tables.iter().map(|&table| self.sizes(table)).collect_vec();
            Trend {
                sizes: (0..self.past.len()).map(|at| sizes.iter().map(|sizes| sizes[at]).sum()).collect(),
                next: tables.iter().map(|&table| rows[table]).sum(),
            }
        };
        let mut base_counts = BaseCounts {
            rows: schema.tables.iter().map(|table| table.name.clone()).zip(rows.iter().copied()).collect(),
            ..BaseCounts::default()
        };
        let mut fit = |kind, name: &String, fit: &dyn Fn(&[&Cells]) -> Cells| {
            let none = Cells::new();
            let of = |base_counts: &'_ BaseCounts| {
                base_counts.features.get(&kind).is_some_and(|all| all.contains_key(name))
            };
            if of(now) {
                let past =
                    self.past.iter().map(|(_, b)| if of(b) { &b.features[&kind][name] } else { &none });
                base_counts.features.entry(kind).or_default().insert(name.clone(), fit(&past.collect_vec()));
            }
        };
        for &link in &self.instances.fanouts {
            let (children, parents) = (trend(&[child(link)]), trend(&[schema.links[link].parent]));
            fit(Kind::Fanout, &schema.links[link].name, &|past| by_rank(past, &children, &parents));
        }
        for chain in &self.instances.chains {
            let top = |cell: &Cell| trend(&[child(chain.links[cell.0[1] as usize - 1])]);
            fit(Kind::Linear, &chain.name, &|past| by_cell(past, &top));
        }
        for group in &self.instances.groups {
            let members = |cell: &Cell| {
                let using = group.members.iter().zip(&cell.0).filter(|(_, n)| **n > 0);
                trend(&using.map(|(links, _)| child(links[0])).collect_vec())
            };
            fit(Kind::Coappear, &group.name, &|past| by_cell(past, &members));
        }
        for triple in &self.instances.triples {
            fit(Kind::Pairwise, &triple.name, &|past| by_cell(past, &|_| trend(&[child(triple.post)])));
        }
        for (triple, name) in
            self.instances.triples.iter().map(|t| (t, &t.name)).filter(|t| now.queries.contains_key(t.1))
        {
            let (responses, posts) = (trend(&[child(triple.post)]), trend(&[child(triple.author)]));
            let past =
                |q: usize| self.past.iter().map(move |(_, b)| b.queries.get(name).map_or(0.0, |all| all[q]));
            let mut queries = [0, 1, 2, 3].map(|q| responses.extend(&past(q).collect_vec()));
            let responders = past(2).zip(&posts.sizes).map(|(mean, posts)| mean * posts).collect_vec();
            queries[2] = responses.extend(&responders) / posts.next.max(1.0);
            base_counts.queries.insert(name.clone(), queries);
        }
        base_counts
    }
}

/// The size that a count is fitted against, in each snapshot and in the copy.
struct Trend {
    sizes: Vec<f64>,
    next: f64,
}

/// A count's own slope is trusted by half once the count is this large; smaller ones mostly grow in proportion.
const TRUST: f64 = 20.0;

impl Trend {
    fn growth(&self) -> f64 {
        self.next / self.sizes[self.sizes.len() - 1].max(1.0)
    }

    /// Goes on from the last count along the line through all of them.
    fn extend(&self, counts: &[f64]) -> f64 {
        let (size, count) = (self.sizes[self.sizes.len() - 1], counts[counts.len() - 1]);
        if self.sizes[0] >= size {
            return count * self.growth();
        }
        let trust = count / (count + TRUST);
        let slope = trust * slope(&self.sizes, counts) + (1.0 - trust) * count / size;
        (count + slope * (self.next - size)).max(0.0)
    }
}

/// The least-squares slope.
fn slope(x: &[f64], y: &[f64]) -> f64 {
    let mean = x.iter().sum::<f64>() / x.len() as f64;
    let spread: f64 = x.iter().map(|x| (x - mean).powi(2)).sum();
    if spread > 0.0 { x.iter().zip(y).map(|(x, y)| (x - mean) * y).sum::<f64>() / spread } else { 0.0 }
}

fn by_cell(past: &[&Cells], trend: &dyn Fn(&Cell) -> Trend) -> Cells {
    let cells: BTreeSet<&Cell> = past[past.len() - 1].keys().collect();
    let counts = |cell| past.iter().map(|cells| cells.get(cell).copied().unwrap_or(0.0)).collect_vec();
    cells.into_iter().map(|cell| (cell.clone(), trend(cell).extend(&counts(cell)))).collect()
}

/// Fan-out is fitted on how many parents have at least n children. That cannot reach past the busiest parent,
/// so where few parents are left, each rank's number of children is fitted instead.
fn by_rank(past: &[&Cells], children: &Trend, parents: &Trend) -> Cells {
    const FEW: f64 = 30.0;
    let above =
        past.iter().map(|cells| at_least(cells.iter().map(|(c, &n)| (c.0[0] as usize, n)))).collect_vec();
    let now = &above[above.len() - 1];
    let mut next = vec![0.0; now.len()];
    if parents.growth() > 1.0 {
        for level in (1..now.len()).take_while(|&level| now[level] >= FEW) {
            next[level] =
                children.extend(&above.iter().map(|a| a.get(level).copied().unwrap_or(0.0)).collect_vec());
        }
    }
    let ranks = if parents.growth() > 1.0 { (4.0 * FEW).min(now[0]) } else { now[0] };
    let fitted = next.iter().rposition(|&parents| parents > 0.0).unwrap_or(0);
    let degree = |above: &Vec<f64>, rank: usize| above[1..].partition_point(|&n| n > rank as f64) as f64;
    let degrees =
        (0..ranks as usize).map(|rank| children.extend(&above.iter().map(|a| degree(a, rank)).collect_vec()));
    let by_ranks = at_least(degrees.map(|degree| (degree.round() as usize, 1.0)));
    next.resize(next.len().max(by_ranks.len()) + 1, 0.0);
    (fitted + 1..by_ranks.len()).for_each(|level| next[level] = by_ranks[level]);
    (2..next.len()).for_each(|level| next[level] = next[level].min(next[level - 1]));
    let exactly = (1..next.len() - 1).map(|n| (Cell(vec![n as u32]), next[n] - next[n + 1]));
    exactly.filter(|&(_, parents)| parents > 0.0).collect()
}
