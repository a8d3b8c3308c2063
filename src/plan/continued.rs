//! The plan of a copy that carries its source on in time.

use std::sync::Arc;

use anyhow::{Result, ensure};
use itertools::{Itertools, izip};

use super::constraints::{self, Mode, MovingColumns};
use super::future::{self, FuturePlan, columns};
use super::request::{Growth, Request};
use super::targets::history::{self, History};
use super::targets::{self, BaseCounts, sizes};
use super::{Plan, profile_rows};
use crate::analysis::finding::Finding;
use crate::analysis::{Analysed, lives};
use crate::catalog::Column;
use crate::config::Config;
use crate::error::Usage;
use crate::history::replay::{Periods, Replay, Sizing, Timeline, has_lapsed};
use crate::history::{History as _, Scaler};
use crate::model::{Dataset, FeatureInstances, Source, Targets};
use crate::rows::Strategies;
use crate::text;
use crate::tools::{fanout, queries};

/// The tools that set a column's shares as the config asks. They have no work without it.
const COLUMN_TOOLS: [&str; 2] = ["nulls", "frequencies"];
/// The least number of new rows that tools work on at once.
const BLOCK_ROWS: u64 = 4_000_000;

impl Plan {
    /// There is none where the request asks for a table that is smaller than the source's.
    pub(super) fn continued(
        analysed: &mut Analysed,
        instances: &FeatureInstances,
        request: &Request,
    ) -> Result<Option<(Plan, Strategies)>> {
        find_lives(analysed, &request.config)?;
        let source = analysed.analysis.source.clone();
        let profile_rows = profile_rows(&source, instances, request)?;
        let timeline = Timeline::of(&source)?;
        let habits = table_habits(analysed, &timeline)?;
        let Some(FuturePlan { replay, range }) =
            future::plan(&source, timeline, habits, request, profile_rows.as_deref())?
        else {
            let problem =
                "the scaler `continue` keeps every row; ask for at least the source's size, or name another";
            ensure!(request.scaler != Some(Scaler::Continue), Usage(problem.into()));
            drop(source);
            Arc::make_mut(&mut analysed.analysis.source).lives.clear();
            return Ok(None);
        };
        let rows =
            source.rows.iter().zip(&replay.new_rows).map(|(&old, new)| u64::from(old) + new).collect_vec();
        let growth = rows
            .iter()
            .zip(&source.rows)
            .map(|(&rows, &old)| rows as f64 / f64::from(old.max(1)))
            .collect_vec();
        let source_rows: u64 = source.rows.iter().map(|&rows| u64::from(rows)).sum();
        let lasting =
            source.rules.iter().filter(|rule| !lives::rests_on_state(rule, &source, &analysed.scan));
        let rules_found = lasting.map(|rule| rule.name.clone()).unique().collect_vec();
        drop(source);
        let strategies = decide_later(analysed, &request.config, &growth, &replay.periods)?;
        if replay.sizing.contains(&Sizing::Named) && !(0..rows.len()).any(|table| replay.is_open(table)) {
            sizes::check(&analysed.analysis.source, &rows)?;
        }

        let has_targets = request.targets.is_some()
            || !request.config.targets.is_empty()
            || request.growth == Some(Growth::Proportional)
            || request.other_scaler().is_some();
        let sets_shares = request.config.columns.values().any(|column| column.has_target());
        let mut default_tools =
            if sets_shares { COLUMN_TOOLS.map(String::from).to_vec() } else { Vec::new() };
        default_tools.extend((!request.queries.is_empty()).then(|| queries::NAME.into()));
        let mut plan = Plan {
            scaler: Scaler::Continue,
            replay: Some(replay),
            range,
            default_tools: (!has_targets).then_some(default_tools),
            block_rows: BLOCK_ROWS.max(4 * source_rows),
            share: 1.0,
            growth,
            ..Plan::default()
        };
        let catalog = &analysed.analysis.catalog;
        let of_tables = analysed.analysis.source.lives.iter().enumerate();
        plan.notes
            .extend(of_tables.filter_map(|(table, life)| lives::retention_sentence(catalog, table, life)));
        let is_kept = |name: &String| analysed.analysis.source.rules.iter().any(|rule| rule.name == *name);
        let lapsed = rules_found.iter().filter(|name| !is_kept(name));
        plan.notes.extend(lapsed.map(|name| {
            format!("the source's recent rows no longer keep the rule that {name}, so new rows do not")
        }));
        plan.notes.extend(request.other_scaler().map(|scaler| {
            format!(
                "only the scaler `continue` makes rows with later times, so it stands in for `{}`",
                scaler.name()
            )
        }));
        plan.aim(&analysed.analysis.source, instances, request, &rows)?;
        plan.aim_at_linked_rows(&analysed.analysis.source);
        Ok(Some((plan, strategies)))
    }

    /// Takes over the sizes that the scaler reached, and notes where they fall short.
    pub fn reached(&mut self, data: &Replay, instances: &FeatureInstances, request: &Request) -> Result<()> {
        let tables = &data.source.schema.tables;
        let rows = (0..tables.len()).map(|table| data.count(table)).collect_vec();
        let planned = tables.iter().map(|table| self.targets.rows[&table.name]).collect_vec();
        for (id, (table, &rows, &planned)) in izip!(tables, &rows, &planned).enumerate() {
            let is_exact = self.replay.as_ref().is_some_and(|replay| !replay.is_open(id));
            let leeway = if is_exact { 0 } else { 5 + planned / 50 };
            let missing = planned.saturating_sub(rows);
            if (if is_exact { missing } else { missing.min(data.left_out(id)) }) > leeway {
                let (rows, planned) = (text::count(rows), text::count(planned));
                self.notes.push(format!(
                    "{} has {rows} rows in place of {planned}, since its keys leave no more room",
                    table.name
                ));
            }
        }
        if rows != planned {
            self.aim(&data.source, instances, request, &rows)?;
        }
        Ok(())
    }

    /// Tells the scaler how many new rows need a parent for the fan-out targets to be within reach.
    fn aim_at_linked_rows(&mut self, source: &Source) {
        let Some(replay) = &mut self.replay else { return };
        for (id, link) in source.schema.links.iter().enumerate().filter(|(_, link)| link.optional) {
            let Some(target) = self.targets.get(fanout::NAME, &link.name) else { continue };
            let lacking = target.children() - source.linked(id) as f64;
            replay.linked.push((id, lacking / replay.new_rows[link.child].max(1) as f64));
        }
    }

    /// Whether any tool will run.
    pub fn is_tweaked(&self, request: &Request) -> bool {
        request.tweaking.tools.as_ref().or(self.default_tools.as_ref()).is_none_or(|tools| !tools.is_empty())
    }

    /// Sets the targets for these sizes. A copy that no tool tweaks and no profile describes has only the sizes.
    fn aim(
        &mut self,
        source: &Arc<Source>,
        instances: &FeatureInstances,
        request: &Request,
        rows: &[u64],
    ) -> Result<()> {
        let tables = &source.schema.tables;
        (self.targets, self.repairs) = if self.is_tweaked(request) || request.targets.is_some() {
            let rows = rows.iter().map(|&rows| rows as f64).collect_vec();
            targets::generate(
                &base_counts(source, instances, request, &rows)?,
                source,
                instances,
                &rows,
                &request.config,
            )?
        } else {
            let lookups = tables.iter().filter(|table| table.lookup).map(|table| table.name.clone());
            let sizes = tables.iter().map(|table| table.name.clone()).zip(rows.iter().copied());
            (Targets { rows: sizes.collect(), lookups: lookups.collect(), ..Targets::default() }, Vec::new())
        };
        self.block_targets = self.targets.clone();
        Ok(())
    }
}

/// The counts of the profile, or else those that the history forecasts at these sizes, or else the source's.
pub fn base_counts(
    source: &Arc<Source>,
    instances: &FeatureInstances,
    request: &Request,
    rows: &[f64],
) -> Result<BaseCounts> {
    match &request.targets {
        Some(profile) => Ok(BaseCounts::from(profile)),
        // No snapshot can be taken of a table that has no time of its own or of a parent.
        None if history::check_times(source).is_err() || request.growth == Some(Growth::Proportional) => {
            Ok(BaseCounts::from(&targets::profile(&Dataset::of_source(source), instances)))
        }
        None => Ok(History::of(source, instances)?.forecast(rows)),
    }
}

pub fn table_habits(analysed: &Analysed, timeline: &Timeline) -> Result<future::TableHabits> {
    Ok(columns::table_habits(analysed, &columns::time_columns(analysed, timeline.first, timeline.last)?))
}

/// Gives the source the lives of its rows, unless it has them.
pub fn find_lives(analysed: &mut Analysed, config: &Config) -> Result<()> {
    if analysed.analysis.source.lives.is_empty() {
        let lives = lives::find(analysed, config)?;
        Arc::make_mut(&mut analysed.analysis.source).lives = lives;
    }
    Ok(())
}

/// Forgets what is true only of the states that rows are in today.
fn drop_passing_findings(Analysed { analysis, scan, .. }: &mut Analysed) {
    let source = Arc::make_mut(&mut analysis.source);
    let mut rules = std::mem::take(&mut source.rules);
    // A purged row is not replayed with its parent, and takes one that is made at its own time. So a time that it
    // repeats is no reason to keep its template's parent.
    let repeats_time = |finding: &&Finding| {
        let column = finding.written().map(|(table, column)| &analysis.catalog.tables[table].columns[column]);
        source.is_purged(finding.table) && !finding.reads_children && column.is_some_and(Column::is_time)
    };
    let untied = analysis.findings.iter().filter(repeats_time).map(|finding| &finding.name).collect_vec();
    rules.retain(|rule| !lives::rests_on_state(rule, source, scan) && !untied.contains(&&rule.name));
    source.rules = rules;
    analysis.unindexed.retain(|&(id, _), _| {
        let table = &analysis.catalog.tables[id];
        let mut predicates = table.uniques.iter().flat_map(|unique| &unique.predicate);
        !predicates.any(|predicate| lives::reads_state(table, source.life(id), predicate))
    });
}

/// Decides how the constraints are kept in rows that are made later, and adds their rules to the source.
pub fn decide_later(
    analysed: &mut Analysed,
    config: &Config,
    growth: &[f64],
    periods: &Periods,
) -> Result<Strategies> {
    find_lives(analysed, config)?;
    drop_passing_findings(analysed);
    let timeline = Timeline::of(&analysed.analysis.source)?;
    drop_lapsed_rules(&mut analysed.analysis.source, &timeline, periods);
    let is_recent = |(table, times): (usize, &Arc<[i64]>)| {
        let start = periods.start(table);
        times.iter().map(|&time| time > start).collect()
    };
    let later = MovingColumns {
        time_columns: columns::time_columns(analysed, timeline.first, timeline.last)?,
        free_amounts: columns::free_amounts(analysed, &timeline)?,
        calendar_days: columns::calendar_days(analysed, periods)?,
        is_recent: timeline.times.iter().enumerate().map(is_recent).collect(),
    };
    let plan = constraints::decide(&analysed.analysis, &analysed.scan, config, growth, Mode::Later(&later))?;
    let mut strategies = plan.adopt(&mut analysed.analysis);
    strategies.times =
        later.time_columns.into_iter().map(|((table, at), column)| (table, at, column.habits)).collect();
    Ok(strategies)
}

/// Takes out the undeclared rules that the recent rows no longer keep.
pub fn drop_lapsed_rules(source: &mut Arc<Source>, timeline: &Timeline, periods: &Periods) {
    let lapsed =
        source.rules.iter().positions(|rule| has_lapsed(rule, source, timeline, periods)).collect_vec();
    for &rule in lapsed.iter().rev() {
        Arc::make_mut(source).rules.remove(rule);
    }
}
