//! Keeps a life from breaking a constraint.
//!
//! All of a row's state columns come from one source row of its stage and kind, so a condition over those holds. Any
//! other column that such a condition reads must therefore be part of the kind. A table whose conditions cannot be kept
//! so does not change its states at all.

use anyhow::{Result, bail};
use itertools::Itertools;
use rustc_hash::FxHashMap;

use super::{Evidence, Share};
use crate::catalog::{ColumnId, Comparison, Expression, Table, Term, Unique};
use crate::model::{Ageing, Events, Life, NO_VALUE, Presence, Row, Rule, RuleKind, Source};

/// Whether an expression reads a column that changes with the row's state.
pub fn reads_state(table: &Table, life: &Life, expression: &Expression) -> bool {
    let is_state = |&column: &ColumnId| {
        matches!(life.ageing(column), Some(Ageing::Event(_) | Ageing::State | Ageing::Detail))
    };
    table.inputs(expression).iter().any(is_state)
}

/// The events that take a row out of a partial index, which has the `covered` rows.
pub fn closing_events(life: &Life, covered: &[bool]) -> Events {
    let of_covered =
        (0..).zip(covered).filter(|(_, covered)| **covered).fold(0, |all, (row, _)| all | life.happened(row));
    life.events_where(|_| true) & !of_covered
}

/// Whether an undeclared rule holds only of the states that rows are in today. Sessions belong to tenants that are
/// active, but a tenant on trial will be, and one that has left was.
pub fn rests_on_state(rule: &Rule, source: &Source, digests: &[crate::analysis::scan::Digest]) -> bool {
    let (table, marks): (_, Vec<u8>) = match &rule.kind {
        _ if rule.declared => return false,
        RuleKind::MayBeParent { link, allowed } => {
            (source.schema.links[*link].parent, allowed.iter().map(|&own| own.into()).collect())
        }
        RuleKind::MayHaveParent { link, presence }
            if !source.life(rule.table).detail_links.contains(link) =>
        {
            (rule.table, presence.iter().map(|&own| (own == Presence::Always).into()).collect())
        }
        _ => return false,
    };
    let life = source.life(table);
    let columns = &digests[table].columns;
    let is_function_of = |key: &dyn Fn(usize) -> i64| {
        let mut seen = FxHashMap::default();
        marks.iter().enumerate().all(|(row, mark)| *seen.entry(key(row)).or_insert(mark) == mark)
    };
    let state = |row: usize| {
        let nullable = life.details.iter().chain(life.touches.iter().map(|touch| &touch.column));
        let values = life.states.iter().map(|&column| columns[column][row].max(NO_VALUE + 1));
        let set = nullable.map(|&column| (columns[column][row] != NO_VALUE).into());
        values
            .chain(set)
            .chain([life.happened(row as Row).into()])
            .fold(life.kind(row as Row).into(), crate::spool::wire::combine)
    };
    !is_function_of(&|row| life.kind(row as Row).into()) && is_function_of(&state)
}

impl Evidence<'_> {
    pub(super) fn keep_constraints(&mut self) -> Result<()> {
        let table = self.table();
        let conjuncts = table.conditions().flat_map(|(name, condition)| {
            condition.term.conjuncts().into_iter().map(move |term| (name, term))
        });
        let conjuncts = conjuncts.collect_vec();
        for (_, term) in &conjuncts {
            self.drop_unsafe_touches(term);
        }
        // Keeping one condition may make a column part of the state, which another condition reads.
        let mut rounds = conjuncts.iter().chain(&conjuncts);
        let obstacle =
            rounds.find(|(_, term)| !self.keep_condition(term)).map(|(name, _)| *name).or_else(|| {
                let mut uniques = table.uniques.iter().zip(&self.digest().uniques);
                uniques
                    .find(|(unique, digest)| !self.can_keep_key(unique, &digest.covered))
                    .map(|(unique, _)| &*unique.name)
            });
        let Some(obstacle) = obstacle else { return Ok(()) };
        let is_stated =
            |&column: &ColumnId| self.stated(column).is_some() && self.life.ageing(column).is_some();
        if let Some(column) = self.free.iter().copied().find(is_stated) {
            bail!("a change of `{}` could break {obstacle}; take its `life` out", table.columns[column].name);
        }
        tracing::debug!(
            "the rows of {} keep their states, since a change could break {obstacle}",
            table.label
        );
        let Life { now, births, touches, retention, ownership, .. } = std::mem::take(&mut self.life);
        self.life = Life { now, births, touches, retention, ownership, ..Life::default() };
        Ok(())
    }

    fn is_birth(&self, column: ColumnId) -> bool {
        self.analysed.analysis.time_columns[self.id] == Some(column)
    }

    /// The two columns of times that a term only puts in order, the earlier first.
    fn ordered_times(&self, atom: &Term) -> Option<[ColumnId; 2]> {
        let Term::Compare(left, Comparison::Less | Comparison::LessOrEqual, right) = atom else {
            return None;
        };
        Some([left.as_column()?, right.as_column()?])
            .filter(|columns| columns.iter().all(|&column| self.is_time(column)))
    }

    /// A touch is only known to be at or after the row's birth and events.
    fn drop_unsafe_touches(&mut self, term: &Term) {
        let table = self.table();
        let is_safe = |column: ColumnId| {
            term.atoms().into_iter().all(|atom| match self.ordered_times(atom) {
                Some([earlier, later]) if later == column => {
                    let is_strict = matches!(atom, Term::Compare(_, Comparison::Less, _));
                    !is_strict
                        && (self.is_birth(earlier)
                            || matches!(self.life.ageing(earlier), Some(Ageing::Event(_))))
                }
                _ => {
                    !table.stored(&atom.columns()).contains(&column)
                        || atom.value_columns().is_empty()
                            && term.columns().iter().all(|&other| other == column || self.is_birth(other))
                }
            })
        };
        let unsafe_ones = self
            .life
            .touches
            .iter()
            .map(|touch| touch.column)
            .filter(|&column| !is_safe(column))
            .collect_vec();
        self.life.touches.retain(|touch| !unsafe_ones.contains(&touch.column));
    }

    /// Returns whether one part of a check or of an index's predicate keeps its truth.
    fn keep_condition(&mut self, term: &Term) -> bool {
        let table = self.table();
        let links = &self.analysed.analysis.catalog.links;
        let is_detail_link = |life: &Life, column: ColumnId| {
            life.detail_links.iter().any(|&link| links[link].columns == [column])
        };
        let changes = |life: &Life, column: ColumnId| {
            is_detail_link(life, column)
                || life.ageing(column).is_some_and(|ageing| !matches!(ageing, Ageing::Touch(_)))
        };
        if !table.stored(&term.columns()).into_iter().any(|column| changes(&self.life, column)) {
            return true;
        }
        for atom in term.atoms() {
            if let Some([earlier, later]) = self.ordered_times(atom) {
                if self.keep_order(earlier, later) {
                    continue;
                }
                return false;
            }
            let by_value = table.value_inputs(atom);
            for column in table.stored(&atom.columns()) {
                let is_kept = match (self.life.ageing(column), by_value.contains(&column)) {
                    (Some(Ageing::State), _) | (Some(_), false) => true,
                    (Some(Ageing::Detail), true) if !self.is_time(column) => {
                        self.life.details.retain(|&detail| detail != column);
                        self.life.states.push(column);
                        true
                    }
                    // Such as `valid_to = '9999-12-31'`.
                    (Some(Ageing::Event(_)), true) => self.tests_for_never(atom, column),
                    (Some(_), true) => false,
                    (None, false) => {
                        is_detail_link(&self.life, column)
                            || self.divide_kinds(column, &|value| (value != NO_VALUE).into())
                    }
                    (None, true) => self.has_few_values(column) && self.divide_kinds(column, &|value| value),
                };
                if !is_kept {
                    return false;
                }
            }
        }
        true
    }

    /// Whether a term compares an event's time with a constant, in a column that has one for "not yet".
    fn tests_for_never(&self, atom: &Term, column: ColumnId) -> bool {
        let is_equality = matches!(atom, Term::Compare(_, Comparison::Equal | Comparison::Different, _));
        is_equality && atom.columns() == [column] && !self.digest().columns[column].contains(&NO_VALUE)
    }

    /// Events come in an order that some source row has had, and never before the floor.
    fn keep_order(&mut self, earlier: ColumnId, later: ColumnId) -> bool {
        match [earlier, later].map(|column| self.life.ageing(column)) {
            [Some(Ageing::Event(_)), Some(Ageing::Event(_) | Ageing::Touch(_))] => true,
            [None, Some(Ageing::Touch(_))] => true,
            [None, Some(Ageing::Event(_))] if self.is_birth(earlier) => true,
            [None, Some(Ageing::Event(_))] => match &self.life.superseding {
                Some(superseding) => superseding.start == earlier,
                None => {
                    let times = self.times[earlier].to_vec().into_iter().enumerate();
                    let floor = |(row, time): (usize, i64)| {
                        (time + 1).max(self.life.floors.get(row).copied().unwrap_or(NO_VALUE))
                    };
                    self.life.floors = times.map(floor).collect();
                    true
                }
            },
            // The same order holds as in the template, but the condition may ask for it in some states only.
            [None, None] => {
                let [earlier, later] = [earlier, later].map(|column| &self.digest().columns[column]);
                earlier.iter().zip(later).all(|(a, b)| a < b || *b == NO_VALUE)
            }
            _ => false,
        }
    }

    /// A row holds a key from its birth until an event takes it out of the index. A row that comes into the index later
    /// might find its key taken, unless no two rows share one.
    fn can_keep_key(&self, unique: &Unique, covered: &[bool]) -> bool {
        let (table, life) = (self.table(), &self.life);
        let reads = |expression: &Expression| reads_state(table, life, expression);
        let is_in_items = unique.items.iter().any(|item| reads(&item.expression));
        let is_in_predicate = unique.predicate.as_ref().is_some_and(reads);
        if !is_in_items && !is_in_predicate {
            return true;
        }
        if let Some(superseding) = &life.superseding {
            let links = &self.analysed.analysis.catalog.links;
            let columns = unique.columns();
            let has_group = superseding
                .links
                .iter()
                .flat_map(|&link| &links[link].columns)
                .all(|column| columns.contains(column));
            let only_current = !is_in_predicate || closing_events(life, covered) != 0;
            return has_group && only_current && self.is_within_groups(superseding, &columns);
        }
        if !is_in_predicate {
            return true;
        }
        let closing = closing_events(life, covered);
        let mut by_kind = FxHashMap::<u16, Share>::default();
        for (row, &covered) in (0..).zip(covered).filter(|&(row, _)| life.happened(row) & closing == 0) {
            let share = by_kind.entry(life.kind(row)).or_default();
            *share = share.add(covered);
        }
        let is_held_from_birth = by_kind.values().all(|share| share.hits == 0 || share.hits == share.of);
        let never_repeats = |item: &crate::catalog::Item| {
            let column = item.expression.columns.first().copied().filter(|_| item.operator == "=");
            let is_own = |&column: &ColumnId| {
                !self.analysed.analysis.catalog.is_linked(self.id, column) && !self.is_time(column)
            };
            column.filter(is_own).is_some_and(|column| {
                self.digest().distinct_share(column) == 1.0 && self.digest().dictionaries[column].is_none()
            })
        };
        is_held_from_birth && closing != 0 || unique.items.iter().any(never_repeats)
    }
}
