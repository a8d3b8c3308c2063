//! Gives the columns that findings write their strategy, and notes those that findings rest on.

use super::ConstraintPlan;
use crate::analysis::Analysis;
use crate::analysis::finding::Writes;
use crate::model::{Rule, RuleKind};
use crate::rows::ColumnStrategy;

/// Unique keys are decided after this.
pub(super) fn assign(analysis: &Analysis, plan: &mut ConstraintPlan) {
    for finding in &analysis.findings {
        if let Writes::Column(column) = finding.writes
            && plan.strategies.columns[finding.table][column] == ColumnStrategy::Copy
        {
            plan.strategies.columns[finding.table][column] = ColumnStrategy::Derived;
        }
        plan.compared.extend(&finding.fixed);
    }
    for (link, described) in analysis.catalog.links.iter().enumerate().filter(|(_, link)| link.tree.is_some())
    {
        plan.rules.push(Rule::declared(&described.name, described.child, RuleKind::Frozen { link }));
    }
}
