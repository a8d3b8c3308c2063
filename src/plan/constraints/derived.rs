//! Gives the derived columns their strategy, and adds the rules that their formulas rest on.

use super::ConstraintPlan;
use crate::analysis::Analysis;
use crate::analysis::derived::{ChosenChild, Formula};
use crate::model::{Rule, RuleKind};
use crate::rows::ColumnStrategy;

/// For the columns that are no links. Unique keys are decided after this.
pub(super) fn assign(analysis: &Analysis, plan: &mut ConstraintPlan) {
    let catalog = &analysis.catalog;
    for reference in &catalog.references {
        plan.strategies.columns[reference.child][reference.column] = ColumnStrategy::Derived;
    }
    for derived in &analysis.derived {
        let strategy = &mut plan.strategies.columns[derived.table][derived.column];
        if derived.is_computed && *strategy == ColumnStrategy::Copy {
            *strategy = ColumnStrategy::Derived;
        }
        let is_time = catalog.tables[derived.table].columns[derived.column].wire_type.is_time();
        let mut add = |table, kind| plan.rules.push(Rule::declared(&derived.name, table, kind));
        match derived.formula {
            Formula::Tree { link, .. } if derived.is_computed => {
                add(derived.table, RuleKind::Acyclic { link })
            }
            // A row that got another parent's time could be older than its other parents.
            Formula::Repeat { link, .. } if is_time => add(derived.table, RuleKind::Frozen { link }),
            Formula::Sum { link, .. } if !derived.is_computed => {
                add(catalog.links[link].child, RuleKind::Frozen { link })
            }
            Formula::Child(ChosenChild { pointer: Some(link), .. }) => {
                add(derived.table, RuleKind::Frozen { link })
            }
            _ => {}
        }
        // The sums of plain replicas are not computed, so their parts must stay as they are.
        let is_sum = matches!(derived.formula, Formula::Sum { .. });
        if is_sum || !derived.is_computed {
            plan.compared.extend(derived.inputs(catalog));
            plan.compared.push((derived.table, derived.column));
        }
    }
    let trees = catalog.links.iter().enumerate().filter(|(_, link)| link.tree.is_some()).map(|(id, _)| id);
    for link in trees.chain(analysis.source.subtypes()) {
        let described = &catalog.links[link];
        plan.rules.push(Rule::declared(&described.name, described.child, RuleKind::Frozen { link }));
    }
}

/// For the links that point at a row's own child. Until now they were planned as any other link.
pub(super) fn assign_pointers(analysis: &Analysis, plan: &mut ConstraintPlan) {
    for derived in analysis.derived.iter().filter(|derived| derived.is_computed) {
        let Formula::Child(ChosenChild { route, value, pointer: Some(_), .. }) = &derived.formula else {
            continue;
        };
        let columns = &mut plan.strategies.columns;
        if !matches!(columns[route.from][*value], ColumnStrategy::Sql(_)) {
            columns[derived.table][derived.column] = ColumnStrategy::Derived;
        }
    }
}
