//! Rounds fractions of rows so that the sample stays true to the whole in everything that queries sum up.
//!
//! With heavy tails a plain sample is far off: a few users own most posts. Here each row has *measures*, and is
//! rounded whichever way leaves the smaller relative errors in their running sums, heaviest rows first.

use std::cmp::Reverse;

use itertools::Itertools;

use crate::history::order::Ordering;
use crate::model::{LinkId, NULL, Random, Source, TableId};

/// The most links of one table, in either direction, that are measured.
const MAX_LINKS: usize = 8;
const MAX_TRAITS: usize = 2;
const PERIODS: usize = 16;

pub struct Balance {
    amounts: Vec<Amount>,
    classes: Vec<Classes>,
}

/// Something that rows have much or little of, as shares of their stratum's total.
struct Amount {
    shares: Vec<f32>,
    /// Empty where all rows are of one stratum.
    strata: Vec<u8>,
    drifts: Vec<f64>,
}

/// A division of the rows.
struct Classes {
    of_row: Vec<u8>,
    weights: Vec<f64>,
    drifts: Vec<f64>,
}

impl Balance {
    pub fn new(
        source: &Source,
        ordering: &Ordering,
        table: TableId,
        tree: Option<&(LinkId, Vec<u32>)>,
    ) -> Balance {
        let (schema, rows) = (&source.schema, source.rows[table] as usize);
        let largest = |links: Vec<LinkId>| {
            links.into_iter().sorted_by_key(|&l| Reverse(source.fields[l].len())).take(MAX_LINKS)
        };
        let into = largest(schema.links_into(table).collect()).collect_vec();
        let degrees = into.iter().map(|&link| source.degrees(link)).collect_vec();

        let mut amounts = vec![vec![1.0; rows]];
        amounts.extend(degrees.iter().map(|degrees| degrees.iter().map(|&n| n as f32).collect_vec()));
        // Joins of two children, and grandchildren.
        for [a, b] in degrees.iter().take(5).array_combinations() {
            amounts.push(a.iter().zip(b).map(|(&a, &b)| a as f32 * b as f32).collect());
        }
        for &link in
            into.iter().filter(|&&link| ordering.upward[schema.links[link].child].first() == Some(&link))
        {
            for below in largest(schema.links_into(schema.links[link].child).collect()).take(4) {
                let mut sums = vec![0.0; rows];
                for (&parent, n) in
                    source.fields[link].iter().zip(source.degrees(below)).filter(|p| *p.0 != NULL)
                {
                    sums[parent as usize] += n as f32;
                }
                amounts.push(sums);
            }
        }
        if let Some((link, depths)) = tree {
            for row in (0..rows).filter(|&row| depths[row] > 0).sorted_by_key(|&row| Reverse(depths[row])) {
                amounts
                    .iter_mut()
                    .for_each(|amount| amount[source.fields[*link][row] as usize] += amount[row]);
            }
        }

        let level = |n: u32| if n < 8 { n as u8 } else { (3.0 * f64::from(n).log2()) as u8 };
        let mut classes =
            degrees.iter().map(|degrees| degrees.iter().map(|&n| level(n)).collect_vec()).collect_vec();
        classes.push((0..rows).map(|row| (row * PERIODS / rows) as u8).collect());
        for link in largest(schema.links_from(table).collect()) {
            let is_category = source.rows[schema.links[link].parent] <= super::CATEGORIES;
            let siblings = source.degrees(link);
            let class = |&parent: &u32| match parent {
                NULL => u8::MAX,
                _ if is_category => parent as u8,
                _ => level(siblings[parent as usize]) / 2,
            };
            classes.push(source.fields[link].iter().map(class).collect());
        }
        // The children of rows with like numbers, such as the comments of users with little reputation.
        let traits = (0..if source.traits[table].is_empty() { 0 } else { MAX_TRAITS })
            .map(|nth| (0..rows).map(|row| source.class(table, row, nth)).collect_vec());
        let by_trait = traits.cartesian_product(amounts.iter().skip(1).take(into.len().min(3)));
        let by_trait = by_trait.map(|(strata, amount)| Amount::new(amount.clone(), strata)).collect_vec();
        Balance {
            amounts: amounts
                .into_iter()
                .map(|amount| Amount::new(amount, Vec::new()))
                .chain(by_trait)
                .collect(),
            classes: classes.into_iter().map(Classes::new).collect(),
        }
    }

    /// Each amount as the rows' shares of their stratum's total, with the rows' strata unless there is only one.
    pub fn into_amounts(self) -> impl Iterator<Item = (Vec<f32>, Vec<u8>)> {
        self.amounts.into_iter().map(|amount| (amount.shares, amount.strata))
    }

    /// Heaviest first, so that light rows can make up for them; rows of like weight at random.
    pub fn in_order(&self, rows: &[usize], random: &mut Random) -> Vec<usize> {
        let mut rows = rows.to_vec();
        random.shuffle(&mut rows);
        let weight =
            |row: usize| self.amounts.iter().map(|amount| f64::from(amount.shares[row]).powi(2)).sum::<f64>();
        rows.sort_by_cached_key(|&row| Reverse((weight(row).log2() / 2.0) as i32));
        rows
    }

    pub fn round(&mut self, row: usize, expected: f64, random: &mut Random) -> u32 {
        let (down, fraction) = ((expected + 1e-9).floor(), (expected + 1e-9).fract());
        if fraction < 1e-6 {
            return down as u32;
        }
        // Half the rise of the squared errors if the row is rounded up and not down. A random threshold in place
        // of one half keeps the choice fair while the sums are even.
        let lean = random.unit() - fraction;
        let amounts = self
            .amounts
            .iter()
            .map(|a| f64::from(a.shares[row]) * (a.drifts[a.stratum(row)] + f64::from(a.shares[row]) * lean));
        let classes = self.classes.iter().map(|c| {
            let class = c.of_row[row] as usize;
            c.weights[class] * (c.drifts[class] + lean)
        });
        let up = amounts.chain(classes).sum::<f64>() < 0.0;
        let error = f64::from(u8::from(up)) - fraction;
        for amount in &mut self.amounts {
            let stratum = amount.stratum(row);
            amount.drifts[stratum] += error * f64::from(amount.shares[row]);
        }
        self.classes.iter_mut().for_each(|classes| classes.drifts[classes.of_row[row] as usize] += error);
        down as u32 + u32::from(up)
    }
}

impl Amount {
    fn new(shares: Vec<f32>, strata: Vec<u8>) -> Amount {
        let (mut amount, mut totals) = (Amount { shares, strata, drifts: vec![0.0; 256] }, [0.0f64; 256]);
        (0..amount.shares.len()).for_each(|row| totals[amount.stratum(row)] += f64::from(amount.shares[row]));
        // A stratum counts as no smaller than a twentieth of all, or its few rows would outweigh everything.
        let least = (totals.iter().sum::<f64>() / 20.0).max(1.0);
        for row in 0..amount.shares.len() {
            amount.shares[row] /= totals[amount.stratum(row)].max(least) as f32;
        }
        amount
    }

    fn stratum(&self, row: usize) -> usize {
        self.strata.get(row).map_or(0, |&stratum| stratum.into())
    }
}

impl Classes {
    fn new(of_row: Vec<u8>) -> Classes {
        let mut sizes = vec![0.0f64; 256];
        of_row.iter().for_each(|&class| sizes[class as usize] += 1.0);
        let weights = sizes.iter().map(|size| 0.1 / size.max(1.0) / of_row.len() as f64).collect();
        Classes { of_row, weights, drifts: vec![0.0; 256] }
    }
}
