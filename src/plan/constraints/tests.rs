//! Plans for small tables that are made in memory.

use super::{ConstraintPlan, Mode, decide};
use crate::analysis::tests::Fixture;
use crate::config::Config;
use crate::model::{Relation, RuleKind};
use crate::rows::ColumnStrategy;

fn plan(fixture: Fixture) -> ConstraintPlan {
    let analysed = fixture.analysed();
    decide(&analysed.analysis, &analysed.scan, &Config::default(), &[2.0, 2.0], Mode::Copy).unwrap()
}

fn orders() -> Fixture {
    Fixture::default().table("orders", "id", 30, |n| n.to_string()).key("id")
}

fn line_strategy(check: &str) -> ColumnStrategy {
    let lines = orders().table("lines", "o,line", 90, |n| format!("{},{}", (n + 2) / 3, 1 + n % 3));
    plan(lines.key("o,line").check(check).link("lines.o", "orders.id")).strategies.columns[1][1].clone()
}

#[test]
fn a_position_is_renumbered_unless_a_check_may_limit_it() {
    for check in ["(line > 0)", "(0 < line)", "((line >= 1) AND (o IS NOT NULL))"] {
        assert_eq!(line_strategy(check), ColumnStrategy::Renumber(vec![0]), "{check}");
    }
    for check in ["(line <= 3)", "(3 >= line)", "(line IS SOMETHING NEW)"] {
        assert_eq!(line_strategy(check), ColumnStrategy::Copy, "{check}");
    }
}

fn pair_rules(check: &str) -> Vec<RuleKind> {
    let pairs = orders().table("pairs", "a,b", 20, |n| format!("{n},{}", n + 5)).check(check);
    let plan = plan(pairs.link("pairs.a", "orders.id").link("pairs.b", "orders.id"));
    plan.rules.into_iter().map(|rule| rule.kind).collect()
}

#[test]
fn a_comparison_of_links_is_a_rule_and_anything_else_freezes_them() {
    let is_frozen = |kind: &RuleKind| matches!(kind, RuleKind::Frozen { .. });
    let is_less = |kind: &RuleKind| matches!(kind, RuleKind::Compare { left, relation: Relation::Less, .. } if *left == [0]);
    for check in ["(a < b)", "(b > a)"] {
        assert!(pair_rules(check).iter().any(is_less) && !pair_rules(check).iter().any(is_frozen), "{check}");
    }
    assert_eq!(pair_rules("((a + 1) < b)").iter().filter(|kind| is_frozen(kind)).count(), 2);
}
