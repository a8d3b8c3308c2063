//! Puts statements in an order in which each has what it needs.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use anyhow::{Result, bail};

use super::{Kind, Section, Statement, StatementId};

/// Sorts statements whose ids are their positions. One that needs a statement of a later section moves there.
pub fn sort(mut statements: Vec<Statement>) -> Result<Vec<Statement>> {
    let mut missing: Vec<usize> = statements.iter().map(|statement| statement.needs.len()).collect();
    let mut dependents = vec![Vec::new(); statements.len()];
    for statement in &statements {
        for &need in &statement.needs {
            dependents[need].push(statement.id);
        }
    }

    let priority =
        |statement: &Statement| Reverse((statement.section, statement.kind.turn().1, statement.id));
    let mut ready: BinaryHeap<_> = statements.iter().filter(|s| s.needs.is_empty()).map(priority).collect();
    let mut places = vec![None; statements.len()];
    let mut placed = 0;
    while let Some(Reverse((section, _, id))) = ready.pop() {
        places[id] = Some(placed);
        placed += 1;
        for &dependent in &dependents[id] {
            let statement = &mut statements[dependent];
            statement.section = statement.section.max(earliest_after(section));
            missing[dependent] -= 1;
            if missing[dependent] == 0 {
                ready.push(priority(statement));
            }
        }
    }

    if let Some(stuck) = places.iter().position(Option::is_none) {
        let circular = &statements[on_cycle(&statements, &places, stuck)];
        bail!("`{}` depends on itself through other objects; drop one of them", circular.summary());
    }
    let is_late_table =
        |s: &&Statement| matches!(s.kind, Kind::Table { .. }) && s.section > Section::BeforeRows;
    if let Some(table) = statements.iter().find(is_late_table) {
        bail!(
            "`{}` depends on a key of another table, so it cannot be made before the rows",
            table.summary()
        );
    }
    statements.sort_by_key(|statement| places[statement.id]);
    Ok(statements)
}

/// The first section in which a statement of `section` is sure to be done.
fn earliest_after(section: Section) -> Section {
    match section {
        Section::Indexes => Section::Keys,
        Section::Validations => Section::AfterRows,
        serial => serial,
    }
}

/// Follows unmet needs for so long that it must have entered a cycle.
fn on_cycle(statements: &[Statement], places: &[Option<usize>], start: StatementId) -> StatementId {
    let unmet = |id: StatementId| statements[id].needs.iter().copied().find(|&need| places[need].is_none());
    (0..statements.len()).fold(start, |id, _| unmet(id).unwrap_or(id))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn statements(kinds: Vec<(Kind, Vec<StatementId>)>) -> Vec<Statement> {
        let numbered = kinds.into_iter().enumerate();
        numbered
            .map(|(id, (kind, needs))| Statement { needs, ..Statement::new(id, kind, format!("s{id}")) })
            .collect()
    }

    fn table() -> Kind {
        Kind::Table { partition_key: None }
    }

    fn index() -> Kind {
        Kind::Index { unique: None, is_partitioned: false }
    }

    #[test]
    fn a_view_waits_for_the_key_that_it_needs() {
        let kinds =
            vec![(Kind::View, vec![1]), (Kind::KeyOnIndex, vec![2]), (index(), vec![3]), (table(), vec![])];
        let sorted = sort(statements(kinds)).unwrap();
        let found: Vec<_> = sorted.iter().map(|statement| (statement.id, statement.section)).collect();
        assert_eq!(
            found,
            [(3, Section::BeforeRows), (2, Section::Indexes), (1, Section::Keys), (0, Section::Keys)]
        );
    }

    #[test]
    fn a_cycle_is_named_by_one_of_its_members() {
        let kinds = vec![(Kind::Comment, vec![1]), (Kind::View, vec![1])];
        assert!(sort(statements(kinds)).unwrap_err().to_string().starts_with("`s1` depends on itself"));
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: prop::test_runner::RngSeed::Fixed(1), ..ProptestConfig::default() })]
        #[test]
        fn needs_come_first_and_sections_stay_together(picks in prop::collection::vec((0..5usize, any::<usize>()), 1..30)) {
            let kinds = [Kind::View, index(), Kind::KeyOnIndex, Kind::Validation, Kind::Trigger];
            let count = picks.len();
            let drawn = picks.iter().enumerate().map(|(id, &(kind, need))| {
                let later = id + 1 + need % count;
                (kinds[kind].clone(), if later < count { vec![later] } else { vec![] })
            });
            let sorted = sort(statements(drawn.collect())).unwrap();
            prop_assert!(sorted.is_sorted_by_key(|statement| statement.section));
            for (at, statement) in sorted.iter().enumerate() {
                for &need in &statement.needs {
                    let earlier = sorted[..at].iter().find(|other| other.id == need);
                    prop_assert!(earlier.is_some_and(|other| earliest_after(other.section) <= statement.section));
                }
            }
        }
    }
}
