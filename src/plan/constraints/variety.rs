//! Finds the columns whose values should differ between the copies of a row, though no constraint says so.

use itertools::Itertools;

use super::ConstraintPlan;
use crate::analysis::Analysis;
use crate::analysis::scan::{Digest, Scan};
use crate::catalog::{ColumnId, Expression, Table, Times, WireType};
use crate::model::NO_VALUE;
use crate::rows::ColumnStrategy;

const MINUTE: i64 = 60_000_000;
/// Fewer values than this do not show whether a column repeats them.
const LEAST_VALUES: usize = 21;

pub(super) fn assign(analysis: &Analysis, scan: &Scan, is_later: bool, plan: &mut ConstraintPlan) {
    for (id, table) in analysis.catalog.tables.iter().enumerate() {
        if analysis.source.schema.tables[id].lookup {
            continue;
        }
        let compared = plan.compared.iter().filter(|at| at.0 == id).map(|at| at.1).collect();
        let strategies = &mut plan.strategies.columns[id];
        // Later rows have new times anyway, and any other strategy stays.
        let is_open = |column: ColumnId| {
            strategies[column] == ColumnStrategy::Copy
                && !(is_later && table.columns[column].wire_type.is_time())
        };
        for column in (Columns { table, digest: &scan[id], compared }).to_vary(is_open) {
            let strategy = &mut strategies[column];
            if *strategy == ColumnStrategy::Copy {
                *strategy = ColumnStrategy::Vary(None);
            }
        }
    }
}

struct Columns<'a> {
    table: &'a Table,
    digest: &'a Digest,
    /// Those that a rule compares with another table's.
    compared: Vec<ColumnId>,
}

impl Columns<'_> {
    fn to_vary(&self, is_open: impl Fn(ColumnId) -> bool) -> Vec<ColumnId> {
        // A time that is settled may still take others along.
        let has_open_time =
            (0..self.table.columns.len()).any(|column| self.is_stamp(column) && is_open(column));
        let matters =
            |&column: &ColumnId| if self.is_stamp(column) { has_open_time } else { is_open(column) };
        let candidates =
            (0..self.table.columns.len()).filter(matters).filter(|&column| self.may_vary(column));
        let (mut varied, others): (Vec<_>, Vec<_>) =
            candidates.partition(|&column| self.is_nearly_unique(column));
        let is_companion = |&other: &ColumnId| varied.iter().any(|&column| self.move_together(column, other));
        let companions = others.into_iter().filter(is_companion).collect_vec();
        varied.extend(companions);
        // A column that drops out may leave another alone under a check that they share.
        while let Some(at) = varied.iter().position(|&column| !self.is_safe(column, &varied)) {
            varied.remove(at);
        }
        varied
    }

    fn is_stamp(&self, column: ColumnId) -> bool {
        matches!(self.table.columns[column].wire_type, WireType::Timestamp | WireType::Timestamptz)
    }

    fn may_vary(&self, column: ColumnId) -> bool {
        let described = &self.table.columns[column];
        let mut items = self.table.uniques.iter().flat_map(|unique| &unique.items);
        let is_in_computed_key =
            items.any(|item| !item.plain && self.table.inputs(&item.expression).contains(&column));
        let has_tiny_step = self.is_stamp(column) && described.limit.is_none_or(|digits| digits >= 6);
        let may_leave_partition = self.table.partition_columns.contains(&column) && !has_tiny_step;
        described.generated.is_none()
            && described.times == Times::None
            && !is_in_computed_key
            && !self.compared.contains(&column)
            && !may_leave_partition
            && (self.is_stamp(column) || !self.table.is_keyed_on(column))
    }

    fn is_nearly_unique(&self, column: ColumnId) -> bool {
        let Some(least) = self.least_distinct_share(column) else { return false };
        let is_category = self.digest.dictionaries[column].is_some();
        self.digest.values(column).take(LEAST_VALUES).count() == LEAST_VALUES
            && self.digest.distinct_share(column) >= if is_category { least.max(0.9) } else { least }
    }

    /// The share of distinct values from which a column of this kind is varied, if it ever is.
    fn least_distinct_share(&self, column: ColumnId) -> Option<f64> {
        let described = &self.table.columns[column];
        let is_called_id = described.name.to_lowercase().ends_with("id");
        match &described.wire_type {
            WireType::Timestamp | WireType::Timestamptz => {
                let is_exact = self.digest.values(column).any(|time| time % MINUTE != 0);
                Some(if is_exact { 0.1 } else { 0.9 })
            }
            // No link was found for it. If no two rows share one, it is the row's own, as another system's id is.
            WireType::Text if described.name.ends_with("_id") => Some(1.0),
            WireType::Uuid => Some(if is_called_id { 1.0 } else { 0.9 }),
            WireType::Text => Some(0.5),
            WireType::Opaque(name) if name == "double precision" => Some(0.5),
            WireType::Int4 | WireType::Int8 => {
                (!is_called_id || described.sequence_max.is_some()).then_some(0.9)
            }
            _ => None,
        }
    }

    /// Times that are ever equal, or that a check compares, move together or not at all.
    fn move_together(&self, a: ColumnId, b: ColumnId) -> bool {
        if !self.is_stamp(a) || !self.is_stamp(b) {
            return false;
        }
        let mut pairs = self.digest.columns[a].iter().zip(&self.digest.columns[b]);
        let names_both =
            |condition: &Expression| condition.columns.contains(&a) && condition.columns.contains(&b);
        pairs.any(|(x, y)| x == y && *x != NO_VALUE)
            || self.table.conditions().any(|(_, condition)| names_both(condition))
    }

    /// Whether every condition keeps its truth when all of `varied` get new values.
    fn is_safe(&self, column: ColumnId, varied: &[ColumnId]) -> bool {
        let table = self.table;
        let described = &table.columns[column];
        let reads_it = |condition: &&Expression| table.value_inputs(&condition.term).contains(&column);
        if described.wire_type == WireType::Text {
            // Preflight tries a text's new values against its checks.
            return !table.uniques.iter().flat_map(|unique| &unique.predicate).any(|e| reads_it(&e));
        }
        let moves_alike =
            |other: &ColumnId| varied.contains(other) && table.columns[*other].limit == described.limit;
        let moves_whole = |condition: &Expression| {
            self.is_stamp(column)
                && condition.term.only_compares_columns()
                && condition.term.value_columns().iter().all(moves_alike)
        };
        let conditions = table.conditions().map(|(_, condition)| condition);
        described.domain_checks.is_empty() && conditions.filter(reads_it).all(moves_whole)
    }
}
