//! The page of a rehearsal: first what breaks when, the disk and how far to trust it, and then the details.

use anyhow::Result;
use askama::Template;
use itertools::Itertools;

use super::checkup::{of_advice, of_risk};
use super::drawing::{Chart, Series};
use super::timeline::Timeline;
use super::{Block, Page, Section, section};
use crate::report::rehearsal::{
    CaseReport, Grid, MigrationReport, Rehearsal, StatementReport, Step, Subject,
};
use crate::text;
use crate::workload::measurement::Status;

/// How many of the largest tables have a line of their own in the disk's chart.
const CHARTED_TABLES: usize = 3;

pub fn of_rehearsal(rehearsal: &Rehearsal) -> Result<String> {
    // The timeline links to sections that come after it, so it goes in last.
    let mut sections = vec![section("What breaks when", Vec::new())];
    let trust = Block::Card("How far to trust it".into(), rehearsal.how_far_to_trust());
    sections
        .push(Section { is_row: true, ..section("", vec![Block::Charts(disk_charts(rehearsal)), trust]) });
    sections.extend(rehearsal.advice.iter().map(|all| of_advice(all, rehearsal.today)));
    if !rehearsal.tried.is_empty() {
        let fix = Block::Listings(vec![("Tried".into(), rehearsal.tried.join(";\n"))]);
        sections.push(section("Does the fix work?", vec![Block::Lines(rehearsal.effects_of_fix()), fix]));
    }
    if !rehearsal.migrations.is_empty() {
        let blocks = vec![table(rehearsal.migration_grid()), Block::Lines(rehearsal.effects_of_migration())];
        sections.push(section("The migration", blocks));
    }
    let first_migration = sections.len();
    sections.extend(rehearsal.migrations.iter().map(migration));
    let first_risk = sections.len();
    sections.extend(rehearsal.risks.iter().map(|risk| of_risk(risk, rehearsal.today)));
    sections.extend(with_grid("The steps", rehearsal.step_grid()));
    sections.extend(with_grid("Statements", rehearsal.statement_grid()));
    let first_statement = sections.len();
    sections.extend(rehearsal.statements.iter().map(|own| statement(rehearsal, own)));
    sections.extend(with_grid("Disk", rehearsal.disk_grid()));
    sections.extend(with_grid("Keys", rehearsal.key_grid()));
    let lists = [
        ("Errors under load", rehearsal.errors_under_load()),
        ("Not run", rehearsal.not_run()),
        ("Notes", rehearsal.notes.clone()),
    ];
    for (title, lines) in lists {
        if !lines.is_empty() {
            sections.push(section(title, vec![Block::Lines(lines)]));
        }
    }

    let timeline = Timeline::new(rehearsal, |subject| match subject {
        Subject::Statement(at) => first_statement + at,
        Subject::Migration(at) => first_migration + at,
        Subject::Risk(at) => first_risk + at,
    });
    sections[0].blocks.push(Block::Timeline(timeline));
    let title = format!("Rehearsal of {}", rehearsal.source.join(", "));
    Ok(Page { title, verdict: rehearsal.headline(), findings: Vec::new(), sections }.render()?)
}

fn with_grid(title: &str, grid: Grid) -> Option<Section> {
    (!grid.rows.is_empty()).then(|| section(title, vec![table(grid)]))
}

fn table(grid: Grid) -> Block {
    Block::table(grid.header, &grid.align, grid.rows)
}

fn disk_charts(rehearsal: &Rehearsal) -> Vec<Chart> {
    let largest = rehearsal.steps.iter().map(Step::bytes).max().unwrap_or(0);
    let (unit, bytes_per_unit) = if largest < 1 << 30 { ("MiB", 1u64 << 20) } else { ("GiB", 1 << 30) };
    let line = |name: &str, bytes: &dyn Fn(&Step) -> u64| -> Series {
        let point = |step: &Step| {
            (Timeline::place(rehearsal, step.moment), bytes(step) as f64 / bytes_per_unit as f64)
        };
        (name.into(), false, rehearsal.steps.iter().map(point).collect())
    };
    let mut series = vec![line(&format!("all, in {unit}"), &Step::bytes)];
    series.extend(
        rehearsal
            .largest_tables()
            .take(CHARTED_TABLES)
            .map(|table| line(table, &|step| step.tables[table].total())),
    );
    let ends = [rehearsal.steps.first(), rehearsal.steps.last()].into_iter().flatten().map(|step| {
        let label =
            step.moment.until.map_or_else(|| step.moment.size_text(), |until| text::date(until)[..7].into());
        (Timeline::place(rehearsal, step.moment), label)
    });
    let today = text::bytes(rehearsal.steps[0].bytes());
    vec![Chart::linear(
        format!("Disk grows from {today} to {}", text::bytes(largest)),
        series,
        ends.collect(),
    )]
}

fn migration(migration: &MigrationReport) -> Section {
    let locks = migration.steps.last().into_iter().flat_map(|change| &change.locks);
    let locks =
        locks.map(|lock| vec![lock.relation.clone(), lock.mode.name().into(), lock.mode.blocks().into()]);
    let locks = locks.collect_vec();
    let mut blocks = vec![Block::Listings(vec![("Statement".into(), migration.sql.clone())])];
    if !locks.is_empty() {
        blocks.push(Block::table(["locked", "mode", "blocks"].map(String::from).into(), "lll", locks));
    }
    Section {
        title: migration.label(),
        folded: Some(
            migration.error().map_or_else(|| format!("blocks {}", migration.blocks()), String::from),
        ),
        is_bad: migration.status == Status::Failed,
        blocks,
        ..Section::default()
    }
}

fn statement(rehearsal: &Rehearsal, statement: &StatementReport) -> Section {
    let caption = statement
        .role
        .as_ref()
        .map_or_else(|| "Statement".into(), |role| format!("Statement, run as {role}"));
    let mut blocks = vec![Block::Listings(vec![(caption, statement.sql.clone())])];
    let mut cases = Vec::new();
    for (label, case) in
        [("typical values", Some(&statement.typical)), ("busiest values", statement.busiest.as_ref())]
    {
        let Some(case) = case else { continue };
        let label = if statement.busiest.is_some() { label } else { "as it is" };
        cases.push((label.to_owned(), case));
        cases.extend(case.tried.as_deref().map(|tried| (format!("{label}, with the fix"), tried)));
        cases.extend(case.migrated.as_deref().map(|after| (format!("{label}, after the migration"), after)));
    }
    blocks.push(Block::Charts(time_chart(rehearsal, statement.budget_ms, &cases).into_iter().collect()));
    for (label, case) in &cases {
        if cases.len() > 1 {
            blocks.push(Block::Heading(label.clone()));
        }
        blocks.extend(details(rehearsal, case));
    }

    let findings = || statement.cases().into_iter().flat_map(|(_, case)| &case.outcome().findings);
    let gravest = findings().min_by_key(|finding| finding.event);
    let growth = statement.typical.outcome().growth.map(|growth| format!("its work: {}", growth.words()));
    let summary = gravest.map(|finding| format!("{}: {}", finding.when(), finding.words()));
    Section {
        title: statement.name.clone(),
        folded: summary.or(growth).or(statement.error.clone()).or(Some(String::new())),
        is_bad: gravest.is_some_and(|finding| finding.event.hurts()),
        blocks,
        ..Section::default()
    }
}

fn details(rehearsal: &Rehearsal, case: &CaseReport) -> Vec<Block> {
    let findings = case.findings.iter().map(|finding| format!("{}: {}.", finding.when(), finding.words()));
    let ends = [(rehearsal.steps.first(), case.steps.first()), (rehearsal.steps.last(), case.steps.last())];
    let ends = ends.into_iter().filter_map(|(step, own)| Some((step?.moment, &own?.measured))).collect_vec();

    let of_ends =
        ends.iter().map(|(moment, measured)| (format!("Plan: {}", moment.words()), &measured.explain));
    let of_findings = case
        .findings
        .iter()
        .map(|finding| (format!("Plan that shows it: {}", finding.when()), &finding.explain));
    let plans = of_ends
        .chain(of_findings)
        .filter(|(_, explain)| !explain.is_empty())
        .unique_by(|(_, explain)| *explain);
    let results = ends.iter().filter_map(|(moment, measured)| {
        Some((format!("First rows: {}", moment.words()), measured.result.as_ref()?.lines().join("\n")))
    });
    let mut blocks = vec![table(rehearsal.case_grid(case)), Block::Lines(findings.collect())];
    blocks.extend(plans.map(|(title, explain)| Block::Listings(vec![(title, explain.clone())])));
    blocks.push(Block::Listings(results.collect()));
    blocks
}

/// A timeout is drawn as a cross at the time when the statement was stopped.
fn time_chart(rehearsal: &Rehearsal, budget_ms: f64, cases: &[(String, &CaseReport)]) -> Option<Chart> {
    let mut series = Vec::new();
    let mut timeouts = Vec::new();
    for (label, case) in cases {
        let measured =
            rehearsal.steps.iter().zip(&case.steps).map(|(step, own)| (step.moment.size, &own.measured));
        let points = measured.clone().filter_map(|(size, own)| Some((size, own.ms.or(own.stopped_at_ms)?)));
        series.push((label.clone(), false, points.collect_vec()));
        timeouts.extend(measured.filter_map(|(size, own)| Some((size, own.stopped_at_ms?))));
    }
    if series.iter().all(|(_, _, points)| points.is_empty()) {
        return None;
    }
    let budget = [1.0, rehearsal.end().size].map(|size| (size, budget_ms));
    series.push(("budget".into(), true, budget.into()));
    Some(Chart::with_timeouts("Milliseconds".into(), "times the data", series, &timeouts))
}
