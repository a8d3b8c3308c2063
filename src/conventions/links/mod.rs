//! Rules about which parents a row may have. Scalers and tools keep them by their choice of parents.

mod categories;
mod check;
mod paths;
mod subtypes;
mod trees;

use anyhow::Result;
use itertools::Itertools;

use self::check::RuleCheck;
use super::evidence::{Evidence, NO_CHANCE, TOLERANCE};
use crate::analysis::finding::Finding;
use crate::catalog::{Column, ColumnId};
use crate::model::{LinkId, NO_VALUE, Rule, RuleKind, TableId};
use crate::rules::broken_in_source;

pub fn find(evidence: &Evidence, table: TableId) -> Result<Vec<Finding>> {
    let source = evidence.source;
    if !evidence.grows(table) {
        return Ok(Vec::new());
    }
    let links = source.schema.links_from(table).filter(|&link| source.linked(link) > 0).collect_vec();
    let of_link = |&link: &LinkId| itertools::chain!(evidence.not_older(link), evidence.tree(link));
    let rules = itertools::chain!(
        links.iter().flat_map(of_link),
        evidence.either_or(&links),
        evidence.along_paths(table, &links),
        evidence.subtype(table)
    );
    let by_category = links.iter().flat_map(|&link| evidence.by_category(link));
    Ok(rules.map(|rule| finding(evidence, rule)).chain(by_category).collect())
}

pub(super) fn finding(evidence: &Evidence, rule: Rule) -> Finding {
    let finding = Finding::new(rule.name.clone(), rule.table, rule.of, RuleCheck::of(&rule));
    let (is_significant, frozen) = match &rule.kind {
        // Two parents that are drawn from many are rarely the same.
        RuleKind::Compare { left, .. } => {
            (f64::from(rule.of) >= NO_CHANCE * f64::from(evidence.data.values(left[0])), None)
        }
        // An application shows a row that is older than its parent, so that is worth a warning only.
        RuleKind::NotOlder { .. } => (false, None),
        &RuleKind::Subtype { link } => (finding.is_significant, Some(evidence.frozen(&rule.name, link))),
        _ => (finding.is_significant, None),
    };
    Finding {
        broken: rule.broken,
        is_significant,
        rules: [rule].into_iter().chain(frozen).collect(),
        ..finding
    }
}

impl Evidence<'_> {
    fn quoted(&self, table: TableId, column: ColumnId) -> String {
        crate::sql::ident(&self.column((table, column)).name)
    }

    /// The rule, if it holds and speaks of at least `least` rows.
    pub(super) fn test(&self, name: String, table: TableId, kind: RuleKind, least: u32) -> Option<Rule> {
        let mut rule = Rule::found(&name, table, kind);
        (rule.broken, rule.of) = broken_in_source(self.source, &rule, |_| true);
        (rule.of >= least && f64::from(rule.broken) <= TOLERANCE * f64::from(rule.of)).then_some(rule)
    }

    fn not_older(&self, link: LinkId) -> Option<Rule> {
        let (own, births) = (&self.data.schema().links[link], &self.data.source.births);
        let first_child = births[own.child].as_ref()?.iter().filter(|&&time| time != NO_VALUE).min()?;
        births[own.parent].as_ref()?.iter().max().filter(|&last_parent| last_parent > first_child)?;
        let column = |table: TableId| Some(self.column((table, self.analysis.time_columns[table]?)));
        let (child, parent) = (column(own.child)?, column(own.parent)?);
        let by_day = child.is_date() || parent.is_date();
        let time = |alias: &str, column: &Column| {
            let time = column.time_sql(&format!("{alias}.{}", crate::sql::ident(&column.name)))?;
            Some(time + if by_day { "::date" } else { "" })
        };
        let condition =
            time("c", child).zip(time("p", parent)).map(|(child, parent)| format!("{child} < {parent}"));
        let name = format!("a row is not older than its {}", own.name);
        Some(Rule { condition, ..self.test(name, own.child, RuleKind::NotOlder { link, by_day }, 1)? })
    }
}
