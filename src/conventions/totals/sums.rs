//! Finds sums over a row's children.

use anyhow::Result;
use itertools::Itertools;

use super::{Aggregate, Total};
use crate::analysis::finding::Finding;
use crate::conventions::amounts::{Amounts, LEAST_DISTINCT, SAMPLE, product, product_words};
use crate::conventions::evidence::{Evidence, TOLERANCE, uncomputed};
use crate::conventions::routes::Route;
use crate::model::{LinkId, NULL, Row, TableId};

/// The simplest formula comes first, and among those the one whose columns are called most like the total.
pub(super) fn find(evidence: &Evidence, table: TableId) -> Result<Vec<Finding>> {
    let Evidence { catalog, data, .. } = evidence;
    let links =
        evidence.source.schema.links_into(table).filter(|&link| evidence.grows(catalog.links[link].child));
    let links = links.collect_vec();
    let totals = if links.is_empty() { Vec::new() } else { Amounts::of_table(evidence, table)? };
    let mut found = Vec::new();
    for link in links.into_iter().filter(|_| !totals.is_empty()) {
        let parents = (0..data.rows(table)).filter(|&parent| data.degree(link, parent) > 0).collect_vec();
        let parents = parents.iter().step_by((parents.len() / SAMPLE) | 1).copied().collect_vec();
        // Where each row has one child, nothing tells a sum from a repeated value.
        if parents.iter().all(|&parent| data.degree(link, parent) < 2) {
            continue;
        }
        let child = catalog.links[link].child;
        let parts = Amounts::of_table(evidence, child)?;
        let families = if parts.is_empty() { Vec::new() } else { data.families(link, &parents) };
        for factors in itertools::chain(parts.iter().combinations(1), parts.iter().combinations(2)) {
            let sum = |rows: &Vec<Row>| rows.iter().map(|&row| product(&factors, row as usize)).sum();
            let sums: Vec<(usize, f64)> =
                parents.iter().zip(&families).map(|(&parent, rows)| (parent as usize, sum(rows))).collect();
            if sums.iter().unique_by(|sum| sum.1.to_bits()).count() < LEAST_DISTINCT {
                continue;
            }
            for total in &totals {
                let Some(plus) = addend(&sums, total, &totals) else { continue };
                let columns =
                    factors.iter().map(|factor| evidence.column((child, factor.column))).collect_vec();
                let is_generated = columns.iter().any(|column| column.generated.is_some());
                let distance =
                    strsim::levenshtein(&evidence.column((table, total.column)).name, &columns[0].name);
                let strangeness = (plus.is_some(), is_generated, factors.len(), distance);
                found.extend(
                    judged(evidence, link, &factors, total, plus).map(|finding| (strangeness, finding)),
                );
            }
        }
    }
    Ok(found.into_iter().sorted_by_key(|found| found.0).map(|found| found.1).collect())
}

/// The column, if any is needed, that makes up the difference between some parents' `sums` and their `total`.
fn addend<'a>(sums: &[(usize, f64)], total: &Amounts, all: &'a [Amounts]) -> Option<Option<&'a Amounts<'a>>> {
    let others = all.iter().filter(|other| other.column != total.column);
    std::iter::once(None).chain(others.map(Some)).find(|plus| {
        let expected = sums.iter().map(|&(row, sum)| (row, sum + plus.map_or(0.0, |plus| plus.or_zero(row))));
        total.agrees(&expected.collect_vec())
    })
}

fn judged(
    evidence: &Evidence,
    link: LinkId,
    factors: &[&Amounts],
    total: &Amounts,
    plus: Option<&Amounts>,
) -> Option<Finding> {
    let described = &evidence.catalog.links[link];
    let at = (described.parent, total.column);
    let mut expected = (0..evidence.source.rows[at.0] as usize)
        .map(|row| plus.map_or(0.0, |plus| plus.or_zero(row)))
        .collect_vec();
    for (child, &parent) in
        evidence.source.fields[link].iter().enumerate().filter(|(_, parent)| **parent != NULL)
    {
        expected[parent as usize] += product(factors, child);
    }
    let factors = factors.iter().map(|factor| factor.column).collect_vec();
    let mut words =
        format!(" sums {} over {}", product_words(evidence, described.child, &factors), described.name);
    if let Some(plus) = plus {
        words += &format!(", plus {}", evidence.column((at.0, plus.column)).name);
    }
    let route = Route { from: described.child, to: at.0, paths: vec![vec![link]] };
    let aggregate = Aggregate::Sum { factors, plus: plus.map(|plus| plus.column) };
    let verdicts = expected.iter().enumerate().map(|(row, &sum)| total.is_about(row, sum));
    let finding = Total::new(at, route, None, aggregate).finding(evidence, words, verdicts);
    if finding.broken_share() > TOLERANCE || evidence.column(at).generated.is_some() {
        return None;
    }
    // A row that is left without children keeps its value where a check forbids 0.
    Some(match evidence.takes_from(at, 1) {
        // The sums of plain replicas are not computed, so their parts must stay as they are.
        true => Finding {
            fixed: finding
                .reads
                .iter()
                .copied()
                .filter(|&input| !evidence.is_written(input) && input != at)
                .collect(),
            ..finding
        },
        false => Finding { rules: vec![evidence.frozen(&finding.name, link)], ..uncomputed(finding) },
    })
}
