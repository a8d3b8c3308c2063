//! Decides what each column of a copy is made from, and which rules keep the declared constraints.

mod conditions;
mod derived;
mod key;
mod later;
mod lives;
mod origins;
#[cfg(test)]
mod tests;
mod uniques;
mod variety;

use std::sync::Arc;

use anyhow::{Result, ensure};

pub use self::later::MovingColumns;
use self::origins::providers;
use crate::analysis::Analysis;
use crate::analysis::scan::{Digest, Scan};
use crate::catalog::{ColumnId, Table};
use crate::config::Config;
use crate::model::{LinkId, Path, Rule, RuleKind, TableId};
use crate::rows::{ColumnStrategy, Strategies};

/// What kind of run the constraints must hold in.
#[derive(Clone, Copy)]
pub enum Mode<'a> {
    /// New rows may get new values.
    Copy,
    /// As `Copy`, and the source's rows get new whole-number keys too.
    Renumbered,
    /// The source's rows stay as they are, and new ones are made later.
    Later(&'a MovingColumns),
    /// The rows are there, and only their links change.
    InPlace,
}

/// How a copy keeps its constraints.
#[derive(Clone, Debug, Default)]
pub struct ConstraintPlan {
    pub strategies: Strategies,
    /// What scalers and tools must not break, beside the rules that the analysis found.
    pub rules: Vec<Rule>,
    /// The columns that a rule compares by their source values, which must therefore stay as they are.
    compared: Vec<(TableId, ColumnId)>,
}

impl ConstraintPlan {
    /// Hands the rules to the source, where the guards read them.
    pub fn adopt(self, analysis: &mut Analysis) -> Strategies {
        Arc::make_mut(&mut analysis.source).rules.extend(self.rules);
        self.strategies
    }
}

/// `growth` has the factor of each table.
pub fn decide(
    analysis: &Analysis,
    scan: &Scan,
    config: &Config,
    growth: &[f64],
    mode: Mode,
) -> Result<ConstraintPlan> {
    let tables = &analysis.catalog.tables;
    let mut plan = ConstraintPlan::default();
    plan.strategies.columns =
        tables.iter().map(|table| vec![ColumnStrategy::Copy; table.columns.len()]).collect();
    origins::assign(analysis, scan, &mut plan)?;
    if let Mode::Later(later) = mode {
        for &(table, column) in &later.calendar_days {
            plan.strategies.columns[table][column] = ColumnStrategy::Copy;
        }
    }
    assign_attributes(analysis, &mut plan.strategies);
    derived::assign(analysis, &mut plan);
    assign_configured(analysis, config, &mut plan.strategies)?;
    for id in 0..tables.len() {
        let mut planner = ConstraintPlanner { analysis, scan, growth, mode, id, plan: &mut plan };
        planner.keep_uniques();
        if let Mode::Later(later) = mode {
            planner.keep_superseding(later);
        }
        planner.keep_conditions();
        planner.keep_references();
    }
    variety::assign(analysis, scan, matches!(mode, Mode::Later(_)), &mut plan);
    if let Mode::Later(later) = mode {
        for id in 0..tables.len() {
            ConstraintPlanner { analysis, scan, growth, mode, id, plan: &mut plan }.gain_values(later);
        }
    }
    Ok(plan)
}

/// The columns whose values tools choose.
fn assign_attributes(analysis: &Analysis, strategies: &mut Strategies) {
    let attributes = analysis.source.schema.attributes.iter().zip(&analysis.attributes);
    for (field, (attribute, (column, _))) in (analysis.catalog.links.len()..).zip(attributes) {
        strategies.columns[attribute.table][*column] = ColumnStrategy::Attribute(field);
    }
}

/// The columns that have a `new_value` in the config.
fn assign_configured(analysis: &Analysis, config: &Config, strategies: &mut Strategies) -> Result<()> {
    for (name, settings) in &config.columns {
        let (Some(sql), Some((table, column))) = (&settings.new_value, analysis.catalog.column(name)) else {
            continue;
        };
        ensure!(
            providers(strategies, table, column).is_empty(),
            "in the config: `{name}` is a link; put its `new_value` on the key that it points at"
        );
        strategies.columns[table][column] = ColumnStrategy::Sql(sql.clone());
    }
    Ok(())
}

/// Adds one table's share to a plan.
struct ConstraintPlanner<'a> {
    analysis: &'a Analysis,
    scan: &'a Scan,
    growth: &'a [f64],
    mode: Mode<'a>,
    id: TableId,
    plan: &'a mut ConstraintPlan,
}

impl<'a> ConstraintPlanner<'a> {
    fn table(&self) -> &'a Table {
        &self.analysis.catalog.tables[self.id]
    }

    fn digest(&self) -> &'a Digest {
        &self.scan[self.id]
    }

    fn strategy(&self, column: ColumnId) -> &ColumnStrategy {
        &self.plan.strategies.columns[self.id][column]
    }

    fn set_strategy(&mut self, column: ColumnId, strategy: ColumnStrategy) {
        self.plan.strategies.columns[self.id][column] = strategy;
    }

    fn add_rule(&mut self, name: &str, kind: RuleKind) {
        self.plan.rules.push(Rule::declared(name, self.id, kind));
    }

    /// The links that give a column its value.
    fn links_of(&self, column: ColumnId) -> Vec<LinkId> {
        providers(&self.plan.strategies, self.id, column).iter().map(|&(link, _)| link).collect()
    }

    fn origin(&self, column: ColumnId) -> (Path, (TableId, ColumnId)) {
        origins::origin(self.analysis, &self.plan.strategies, (self.id, column))
    }

    /// Whether a column is of a link but names no row on its own, as a tenant without a table or the kind of a
    /// subtype does.
    fn can_pin(&self, column: ColumnId) -> bool {
        let (path, (table, key)) = self.origin(column);
        !path.is_empty() && !self.analysis.catalog.tables[table].is_key(&[key])
    }

    /// Makes rows keep their value in such a column, whichever parent they get.
    fn pin(&mut self, name: &str, column: ColumnId) {
        let (right, (table, key)) = self.origin(column);
        let left_values = self.digest().columns[column].clone();
        let right_values = self.scan[table].columns[key].clone();
        self.add_rule(name, RuleKind::SameValue { left: Path::new(), right, left_values, right_values });
        self.plan.compared.push((table, key));
    }

    /// Keeps tools from changing the links that give a column its value.
    fn freeze(&mut self, name: &str, column: ColumnId) {
        if self.can_pin(column) {
            self.pin(name, column);
        }
        for link in self.links_of(column) {
            self.add_rule(name, RuleKind::Frozen { link });
        }
    }

    /// Freezes the links that others rest on: the type of a polymorphic link, and in place any key that is pointed at.
    fn keep_references(&mut self) {
        for link in &self.analysis.catalog.links {
            if let Some((type_column, _)) = link.when
                && link.child == self.id
            {
                self.freeze(&link.name, type_column);
            }
            if matches!(self.mode, Mode::InPlace) && link.parent == self.id {
                for &key in &link.keys {
                    if let Some(&first) = self.links_of(key).first() {
                        self.add_rule(&link.name, RuleKind::Frozen { link: first });
                    }
                }
            }
        }
    }
}
