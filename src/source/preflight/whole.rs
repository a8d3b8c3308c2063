//! Finds new values for a key that is a whole number.

use anyhow::{Result, bail};
use itertools::Itertools;

use super::At;
use super::vary::{Found, Varying};
use crate::catalog::{Column, WireType};
use crate::error::KeyTooSmall;
use crate::model::{NO_VALUE, NULL, RuleKind, line};
use crate::rows::{ColumnStrategy, FreeNumbers};
use crate::spool::wire;
use crate::text::count;

/// Keys that lie on average this far apart for each copy are not counted up, but drawn or made from a time.
const SPARSE: i64 = 1000;

/// The largest whole number that a column can hold.
fn largest(column: &Column) -> i64 {
    let of_digits = column.limit.filter(|_| column.wire_type == WireType::Numeric);
    let of_digits = of_digits.and_then(|digits| 10i64.checked_pow(digits)).map(|end| end - 1);
    itertools::chain!([wire::largest(&column.wire_type)], of_digits, column.sequence_max)
        .min()
        .unwrap_or(i64::MAX)
}

/// A strategy, with the least and the greatest number that it can give.
struct Candidate {
    strategy: ColumnStrategy,
    from: i64,
    to: i64,
}

impl Varying<'_> {
    /// `values` has each row's number, and `numbers` the distinct ones, ascending.
    pub(super) async fn whole(&self, values: &[i64], numbers: &[i64]) -> Result<Found> {
        let most = i64::from(self.most);
        let (least, greatest) = (numbers[0], numbers[numbers.len() - 1]);
        if !self.is_key && self.column().sequence_max.is_none() {
            let is_sparse = greatest.saturating_sub(least) / numbers.len() as i64 > 10 * most;
            let fits = is_sparse && greatest < largest(self.column()) - most;
            return Ok(if fits { Ok(ColumnStrategy::Stride(1)) } else { Err(String::new()) });
        }
        let narrowest =
            self.takers.iter().copied().min_by_key(|&taker| largest(self.preflight.column(taker)));
        let narrowest = narrowest.unwrap_or(self.at);
        let holds = largest(self.preflight.column(narrowest));
        let mut why = String::new();
        let mut needs = i64::MAX;
        for Candidate { strategy, from, to } in self.candidates(values, numbers)? {
            needs = needs.min(to);
            if to > holds {
                continue;
            }
            let spread = (0..=20)
                .map(|step| (i128::from(from) + (i128::from(to) - i128::from(from)) * step / 20) as i64);
            let tried =
                itertools::chain!(spread, from..=to.min(from.saturating_add(20)), [0.clamp(from, to)]);
            match self.try_all(&tried.map(|n| n.to_string()).collect_vec()).await? {
                Ok(()) => return Ok(Ok(strategy)),
                Err(refusal) => why = refusal,
            }
        }
        if holds < needs {
            self.refuse_size(narrowest, needs, holds)?;
        }
        Ok(self.in_further_ranges(numbers, holds).await?.ok_or(why))
    }

    /// The ways to number the rows, the most natural first.
    fn candidates<'n>(
        &self,
        values: &[i64],
        numbers: &'n [i64],
    ) -> Result<impl Iterator<Item = Candidate> + Send + use<'n>> {
        let history = self.preflight.history;
        let (least, greatest) = (numbers[0], numbers[numbers.len() - 1]);
        // In a scaled copy, rows with one number share their new ones.
        let bound = |rows: u64, copies: u32| match history.periods().is_some() {
            true => rows.max(1),
            false => rows.min(numbers.len() as u64 * u64::from(copies)).max(1),
        };
        let needed = bound(history.new_rows(self.at.0), self.most);
        let appended = move |free: FreeNumbers| Candidate {
            from: free.nth(0),
            to: free.nth(needed - 1),
            strategy: ColumnStrategy::Append(free),
        };
        let (mut candidates, mut gaps_beside) = (Vec::new(), None);
        if self.preflight.renumber {
            let to = least.saturating_add_unsigned(bound(history.count(self.at.0), self.most + 1) - 1);
            candidates.push(Candidate { strategy: ColumnStrategy::Dense, from: least, to });
        } else {
            let orphans = self.orphans()?;
            let of_sequence = self.last_of_sequence()?;
            let next = of_sequence.unwrap_or(greatest).max(greatest).saturating_add(1);
            candidates.extend(self.nearby(values, numbers));
            candidates.push(appended(FreeNumbers::new(next, orphans.iter().copied())));
            gaps_beside = (!self.is_ordered() && of_sequence.is_none()).then_some(orphans);
        }
        // A type that is nearly full, or a row with a huge key, leaves only the gaps. They are seldom asked for.
        let in_gaps = move |orphans: Vec<i64>| {
            appended(FreeNumbers::new(least, numbers.iter().copied().chain(orphans)))
        };
        Ok(candidates.into_iter().chain(gaps_beside.into_iter().map(in_gaps)))
    }

    /// Sparse keys stay near their template's, and those that hold the row's time move with it.
    fn nearby(&self, values: &[i64], numbers: &[i64]) -> Option<Candidate> {
        let wide_gaps =
            numbers.windows(2).filter(|pair| pair[1].saturating_sub(pair[0]) > SPARSE * i64::from(self.most));
        let is_sparse = numbers.len() > 1 && wide_gaps.count() >= numbers.len() / 2;
        if !is_sparse || self.column().sequence_max.is_some() {
            return None;
        }
        let births = self.preflight.analysis.source.births_of(self.at.0).iter();
        let point = |(&birth, &key): (&i64, &i64)| {
            (birth != NO_VALUE && key != NO_VALUE).then_some((birth as f64, key as f64))
        };
        let fitted = line(&births.zip(values.iter()).filter_map(point).collect_vec());
        let per_microsecond = if fitted.fit > 0.99 { fitted.slope.max(0.0) } else { 0.0 };
        let history = self.preflight.history;
        let keeps_order =
            if history.periods().is_some() { per_microsecond > 0.0 } else { !self.is_ordered() };
        let time = history.periods().map_or(0, |periods| periods.until - periods.last);
        let further = (time as f64 * per_microsecond) as u64 + history.new_rows(self.at.0);
        let to = numbers[numbers.len() - 1].saturating_add_unsigned(further);
        keeps_order.then_some(Candidate {
            strategy: ColumnStrategy::Nearby { per_microsecond },
            from: numbers[0],
            to,
        })
    }

    /// Whether a check compares two of the table's keys, so that new ones must be above the old.
    fn is_ordered(&self) -> bool {
        let source = &self.preflight.analysis.source;
        source.rules.iter().any(|rule| match &rule.kind {
            RuleKind::Compare { left, relation, .. } if relation.is_order() => {
                left.last().map_or(rule.table, |&link| source.schema.links[link].parent) == self.at.0
            }
            _ => false,
        })
    }

    /// The values that point at no row. They must point at none in the copy either.
    fn orphans(&self) -> Result<Vec<i64>> {
        let fields = &self.preflight.analysis.source.fields;
        let mut orphans = Vec::new();
        for &(table, column) in self.takers {
            let ColumnStrategy::Link(providers) = &self.strategies.columns[table][column] else { continue };
            if !self.preflight.numbers.with_orphans.contains(&(table, column)) {
                continue;
            }
            let wire_type = &self.preflight.column((table, column)).wire_type;
            let values = self.preflight.spool.column(table, column)?;
            let has_no_parent = |row: usize| providers.iter().all(|&(link, _)| fields[link][row] == NULL);
            let lost = values.iter().enumerate().filter(|&(row, _)| has_no_parent(row));
            orphans.extend(lost.filter_map(|(_, value)| wire::text(wire_type, value?)?.parse::<i64>().ok()));
        }
        Ok(orphans)
    }

    /// The greatest number that other columns on the same sequence have, or have been given so far.
    fn last_of_sequence(&self) -> Result<Option<i64>> {
        let Some(sequence) = self.column().sequence else { return Ok(None) };
        let mut last = None;
        for (table, described) in self.preflight.analysis.catalog.tables.iter().enumerate() {
            let on_sequence =
                described.columns.iter().enumerate().filter(|(_, other)| other.sequence == Some(sequence));
            for (column, other) in on_sequence.filter(|&(column, _)| (table, column) != self.at) {
                let values = self.preflight.spool.column(table, column)?;
                last = last.max(
                    values.iter().flatten().filter_map(|bytes| wire::number(&other.wire_type, bytes)).max(),
                );
                if let ColumnStrategy::Append(free) = &self.strategies.columns[table][column] {
                    last = last.max(Some(free.nth(self.preflight.history.new_rows(table)) - 1));
                }
            }
        }
        Ok(last)
    }

    /// The source's numbers again, a round step higher for each copy. That keeps the last digits, which is what
    /// most checks on a key look at.
    async fn in_further_ranges(&self, numbers: &[i64], holds: i64) -> Result<Option<ColumnStrategy>> {
        let most = i64::from(self.most);
        let (least, greatest) = (numbers[0], numbers[numbers.len() - 1]);
        let step = (greatest.saturating_sub(least) / 100 + 1).saturating_mul(100);
        if step.checked_mul(most).and_then(|more| more.checked_add(greatest)).is_none_or(|last| last > holds)
        {
            return Ok(None);
        }
        let old = numbers.iter().step_by(numbers.len().div_ceil(50)).chain([&greatest]);
        let new = old.flat_map(|n| [n + step, n + step * most]).map(|n| n.to_string()).collect_vec();
        Ok(self.try_all(&new).await?.is_ok().then_some(ColumnStrategy::Stride(step)))
    }

    fn refuse_size(&self, narrowest: At, needs: i64, holds: i64) -> Result<()> {
        let catalog = &self.preflight.analysis.catalog;
        let may_renumber = !self.preflight.renumber && self.preflight.history.periods().is_none();
        let column = catalog.column_name(narrowest.0, narrowest.1);
        let message = format!(
            "`{column}` ({}) is too small for this size: it would need keys up to {} and holds {}; widen it or its \
             sequence, ask for fewer rows, {}or add `{}` to --keep",
            self.preflight.column(narrowest).type_name,
            count(needs as u64),
            count(holds as u64),
            if may_renumber { "give --renumber, " } else { "" },
            catalog.tables[self.at.0].label,
        );
        bail!(KeyTooSmall { column, message })
    }
}
