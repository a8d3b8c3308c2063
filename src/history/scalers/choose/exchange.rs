//! Exchanges chosen rows for others until a table's rows add up to what the user's queries should give.
//!
//! Tools change only links, so what a query asks of one table alone can be met only here. For a join this gives the
//! tools rows with which the answer is within reach.

use itertools::Itertools;
use rayon::prelude::*;

use super::balance::Balance;
use super::is_category;
use super::limits::Limits;
use crate::history::ScaleRequest;
use crate::history::order::Ordering;
use crate::model::query::{JoinSum, Query};
use crate::model::{Dataset, NULL, Random, Row, Source, TableId};

/// So many rows that could go, and so many that could come, are weighed at once.
const CANDIDATES: usize = 16;
/// The search ends after so many draws in a row without a good exchange.
const PATIENCE: usize = 300;
/// What it would cost to exchange all rows, in squared relative errors. Each exchange parts a row from its relatives.
const PRICE: f64 = 0.003;
/// How much more an error matters where no link can mend it, and where the user stated the answer.
const STRESS: f64 = 4.0;
/// How much more an error in the rows' descendants matters than one in a query.
const DESCENDANTS: f32 = 2.0;

/// An amount that the chosen rows of each class should add up to.
struct Margin {
    /// For each source row, in units of the relative error that it makes.
    amounts: Vec<f32>,
    /// Empty where all rows are of one class.
    classes: Vec<u32>,
    /// For each class, what the chosen rows have over what they should.
    excess: Vec<f64>,
}

/// `may_come` says which rows can be added to the copy.
pub fn towards_queries(
    order: &ScaleRequest,
    ordering: &Ordering,
    table: TableId,
    limits: &mut Limits,
    may_come: &dyn Fn(usize) -> bool,
    copies: &mut [u32],
    random: &mut Random,
) {
    if order.queries.is_empty() {
        return;
    }
    let mut margins = margins_of_queries(order.queries, &Dataset::of_source(order.source), table, copies);
    let mut chosen =
        (0..).zip(&*copies).flat_map(|(row, &n)| std::iter::repeat_n(row, n as usize)).collect::<Vec<Row>>();
    if margins.is_empty() || chosen.is_empty() {
        return;
    }
    margins.extend(margins_of_links(order.source, table, chosen.len()));
    margins.extend(margins_of_descendants(order.source, ordering, table, chosen.len()));
    let least_gain = PRICE / chosen.len() as f64;
    let mut failures = 0;
    while failures < PATIENCE {
        let places = (0..CANDIDATES).map(|_| random.below(chosen.len() as u32) as usize);
        let places = places.filter(|&place| limits.can_spare(copies, chosen[place] as usize)).collect_vec();
        let comers = (0..CANDIDATES).map(|_| random.below(copies.len() as u32) as usize);
        let comers = comers.filter(|&row| may_come(row) && limits.can_repeat(copies, row)).collect_vec();

        let leaving =
            places.iter().map(|&place| Candidate::of(&margins, chosen[place] as usize)).collect_vec();
        let coming = comers.iter().map(|&row| Candidate::of(&margins, row)).collect_vec();
        let pairs = (0..leaving.len()).cartesian_product(0..coming.len());
        let best =
            pairs.map(|(a, b)| (leaving[a].gain_from(&coming[b]), a, b)).max_by(|a, b| a.0.total_cmp(&b.0));
        failures += 1;
        if let Some((_, a, b)) = best.filter(|best| best.0 > least_gain) {
            let (leaver, comer) = (chosen[places[a]] as usize, comers[b]);
            if limits.exchange(copies, leaver, comer) {
                for margin in &mut margins {
                    margin.add(leaver, -1.0);
                    margin.add(comer, 1.0);
                }
                chosen[places[a]] = comer as Row;
                failures = 0;
            }
        }
    }
}

/// A margin for each use of the table in a query's inner joins, with the part of the answer that goes through each row.
fn margins_of_queries(queries: &[Query], source: &Dataset, table: TableId, copies: &[u32]) -> Vec<Margin> {
    let sums = queries.iter().flat_map(|query| query.sums.iter().map(move |sum| (query, sum)));
    let uses = sums.flat_map(|(query, sum)| sum.tree.roots().into_iter().map(move |node| (query, sum, node)));
    let uses = uses.filter(|(_, sum, node)| sum.tree.nodes[*node].table == table).collect_vec();
    uses.into_par_iter()
        .filter_map(|(query, sum, node)| Margin::of_node(query, sum, node, source, copies))
        .collect()
}

/// Margins that keep what the choice of rows has reached: how many have a parent, and how many have few or many children.
fn margins_of_links(source: &Source, table: TableId, rows: usize) -> Vec<Margin> {
    let is_linked =
        |link: usize| source.fields[link].iter().map(|&parent| u32::from(parent != NULL)).collect_vec();
    let level = |link| {
        source
            .degrees(link)
            .into_iter()
            .map(|n| (2.0 * f64::from(n).ln_1p() / 2f64.ln()) as u32)
            .collect_vec()
    };
    let category =
        |link: usize| source.fields[link].iter().map(|&parent| parent.wrapping_add(1)).collect_vec();
    let (categories, others): (Vec<_>, Vec<_>) =
        source.schema.links_from(table).partition(|&link| is_category(source, link));
    let optional = others.into_iter().filter(|&link| source.fields[link].contains(&NULL));
    let divisions = optional.map(is_linked).chain(categories.into_iter().map(category));
    let divisions = divisions.chain(source.schema.links_into(table).map(level));
    let margin = |classes: Vec<u32>| {
        let mut sizes = vec![0.0f32; classes.iter().max().map_or(0, |&last| last as usize + 1)];
        classes.iter().for_each(|&class| sizes[class as usize] += 1.0);
        // A rare class weighs more, as its rows are mostly the busy ones.
        let amount = |&class: &u32| (classes.len() as f32 / sizes[class as usize]).sqrt() / rows as f32;
        Margin {
            amounts: classes.iter().map(amount).collect(),
            excess: vec![0.0; sizes.len()],
            classes: classes.clone(),
        }
    };
    divisions.map(margin).collect()
}

/// Margins that keep the children and grandchildren that the chosen rows bring along. Those of a busy row that is left
/// out would crowd on others.
fn margins_of_descendants(source: &Source, ordering: &Ordering, table: TableId, rows: usize) -> Vec<Margin> {
    let weight = DESCENDANTS * source.rows[table] as f32 / rows as f32;
    let margin = |(shares, strata): (Vec<f32>, Vec<u8>)| Margin {
        amounts: shares.into_iter().map(|share| share * weight).collect(),
        excess: vec![0.0; strata.iter().max().map_or(1, |&last| usize::from(last) + 1)],
        classes: strata.into_iter().map(u32::from).collect(),
    };
    // The first amount counts the rows themselves.
    Balance::new(source, ordering, table, None).into_amounts().skip(1).map(margin).collect()
}

impl Margin {
    fn of_node(
        query: &Query,
        sum: &JoinSum,
        node: usize,
        source: &Dataset,
        copies: &[u32],
    ) -> Option<Margin> {
        let tally = &query.tallies[sum.first_cell / query.groups];
        let wanted = tally.in_source.iter().map(|amount| amount.abs()).sum::<f64>() * tally.ratio.abs();
        let stress = |is_so: bool| if is_so { STRESS } else { 1.0 };
        let scale = tally.unit * stress(sum.tree.edges.is_empty()) * stress(query.has_target)
            / wanted.max(tally.unit);
        let tree = sum.tree.rooted(node);
        let amounts = tree
            .values(source, &tree.subtotals(source), node)
            .map(|value| (value as f64 * scale) as f32)
            .collect_vec();
        let classes =
            sum.offsets.as_deref().filter(|_| node == sum.rooted.root()).unwrap_or_default().to_vec();
        let excess = vec![0.0; if classes.is_empty() { 1 } else { query.groups }];
        let mut margin = Margin { amounts, classes, excess };
        for (row, &copies) in copies.iter().enumerate() {
            margin.add(row, f64::from(copies) - tally.ratio);
        }
        margin.amounts.iter().any(|&amount| amount != 0.0).then_some(margin)
    }

    fn class(&self, row: usize) -> usize {
        self.classes.get(row).map_or(0, |&class| class as usize)
    }

    fn add(&mut self, row: usize, copies: f64) {
        let class = self.class(row);
        self.excess[class] += copies * f64::from(self.amounts[row]);
    }
}

/// A row's part in each margin.
struct Candidate(Vec<Part>);

struct Part {
    class: usize,
    amount: f64,
    excess: f64,
}

impl Candidate {
    fn of(margins: &[Margin], row: usize) -> Candidate {
        let part = |margin: &Margin| {
            let class = margin.class(row);
            Part { class, amount: margin.amounts[row].into(), excess: margin.excess[class] }
        };
        Candidate(margins.iter().map(part).collect())
    }

    /// How far the sum of the squared errors falls if `comer` takes this row's place.
    fn gain_from(&self, comer: &Candidate) -> f64 {
        let fall = |excess: f64, more: f64| -more * (2.0 * excess + more);
        let gain = |(leaves, comes): (&Part, &Part)| match leaves.class == comes.class {
            true => fall(leaves.excess, comes.amount - leaves.amount),
            false => fall(leaves.excess, -leaves.amount) + fall(comes.excess, comes.amount),
        };
        self.0.iter().zip(&comer.0).map(gain).sum()
    }
}
