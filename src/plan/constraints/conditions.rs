//! Keeps checks and the predicates of indexes. One keeps its truth for a row if the links that it reads keep what
//! it reads of them.

use super::{ConstraintPlanner, Mode};
use crate::catalog::{ColumnId, Comparison, Expression, Term};
use crate::model::{NO_VALUE, NULL, Path, Presence, Relation, RuleKind, TableId};
use crate::rows::ColumnStrategy;

/// A comparison of two columns that hold keys of one table.
struct KeyComparison {
    columns: [ColumnId; 2],
    paths: [Path; 2],
    key: (TableId, ColumnId),
    relation: Relation,
}

impl ConstraintPlanner<'_> {
    pub(super) fn keep_conditions(&mut self) {
        for (name, expression) in self.table().conditions() {
            self.keep_condition(name, expression);
        }
    }

    fn keep_condition(&mut self, name: &str, expression: &Expression) {
        let table = self.table();
        let mut read = Vec::new();
        for atom in expression.term.atoms() {
            match self.key_comparison(atom) {
                Some(comparison) => self.keep_comparison(name, comparison),
                None => read.extend(table.value_inputs(atom)),
            }
        }
        for column in table.inputs(expression) {
            if read.contains(&column) {
                self.freeze(name, column);
            }
            for link in self.links_of(column) {
                let as_is = |&parent: &u32| if parent == NULL { Presence::Never } else { Presence::Always };
                let presence = self.analysis.source.fields[link].iter().map(as_is).collect();
                self.add_rule(name, RuleKind::MayHaveParent { link, presence });
            }
        }
    }

    /// The term as a comparison that a rule can keep. It must hold for all of the source's rows.
    fn key_comparison(&self, term: &Term) -> Option<KeyComparison> {
        let Term::Compare(left, comparison, right) = term else { return None };
        let relation = match comparison {
            Comparison::Less => Relation::Less,
            Comparison::LessOrEqual => Relation::LessOrEqual,
            Comparison::Different => Relation::Different,
            Comparison::Equal => return None,
        };
        let columns = [self.ordered_column(left, relation)?, self.ordered_column(right, relation)?];
        let [(left, key), (right, other_key)] = columns.map(|column| self.origin(column));
        if key != other_key || left == right || !self.analysis.catalog.tables[key.0].is_key(&[key.1]) {
            return None;
        }
        let comparison = KeyComparison { columns, paths: [left, right], key, relation };
        let can_keep = if self.needs_sorting(&comparison) {
            let are_links = comparison.paths.iter().all(|path| !path.is_empty());
            are_links && (relation == Relation::LessOrEqual || self.always(columns, Relation::Different))
        } else {
            self.always(columns, relation)
        };
        can_keep.then_some(comparison)
    }

    /// The column that a side of a comparison is. A number that is cast to text has another order.
    fn ordered_column(&self, side: &Term, relation: Relation) -> Option<ColumnId> {
        let column = side.as_column()?;
        let is_reordered =
            matches!(side, Term::AsText(_)) && self.table().columns[column].wire_type.is_integer();
        (relation == Relation::Different || !is_reordered).then_some(column)
    }

    /// Whether only PostgreSQL knows the order of the keys.
    fn needs_sorting(&self, comparison: &KeyComparison) -> bool {
        let (table, key) = comparison.key;
        let is_number = self.scan[table].numbers[key]
            && !matches!(self.plan.strategies.columns[table][key], ColumnStrategy::Sql(_));
        comparison.relation != Relation::Different && !is_number
    }

    fn always(&self, [a, b]: [ColumnId; 2], relation: Relation) -> bool {
        let columns = &self.digest().columns;
        let mut pairs =
            columns[a].iter().zip(&columns[b]).filter(|(a, b)| **a != NO_VALUE && **b != NO_VALUE);
        pairs.all(|(a, b)| match relation {
            Relation::Less => a < b,
            Relation::LessOrEqual => a <= b,
            Relation::Different => a != b,
        })
    }

    fn keep_comparison(&mut self, name: &str, comparison: KeyComparison) {
        let mut relation = comparison.relation;
        if self.needs_sorting(&comparison) {
            self.sort_at_load(name, &comparison);
            if relation == Relation::LessOrEqual {
                return;
            }
            relation = Relation::Different;
        }
        let [left, right] = comparison.paths;
        let keys = self.scan[comparison.key.0].columns[comparison.key.1].clone();
        let new_keys_follow = !matches!(self.mode, Mode::Renumbered);
        self.add_rule(name, RuleKind::Compare { left, right, relation, keys, new_keys_follow });
    }

    /// Lets PostgreSQL put each pair in order as the row is loaded. A unique key must then not tell the two orders apart.
    fn sort_at_load(&mut self, name: &str, comparison: &KeyComparison) {
        let [a, b] = comparison.columns;
        self.plan.strategies.sorted.push((self.id, a, b));
        self.freeze(name, a);
        self.freeze(name, b);
        for rule in self.plan.rules.iter_mut().filter(|rule| rule.table == self.id) {
            if let RuleKind::Unique(unique) = &mut rule.kind {
                unique.unordered |= comparison.paths.iter().all(|path| unique.paths.contains(path));
            }
        }
    }
}
