//! One self-contained HTML page for each kind of report. The template escapes every text.

mod checkup;
mod drawing;
mod rehearsal;
mod timeline;

use std::collections::BTreeMap;

use anyhow::Result;
use askama::Template;
use itertools::Itertools;

pub use self::checkup::of_checkup;
use self::drawing::{Chart, Diagram};
pub use self::rehearsal::of_rehearsal;
use self::timeline::Timeline;
use super::Fidelity;
use super::backtest::Backtest;
use super::comparison::{Comparison, Table};
use crate::coordinator::TurnRecord;
use crate::report::Report;
use crate::text;
use crate::workload::comparison::QueryComparison;

/// The most fan-out charts of one copy, those with the largest errors.
const MAX_CHARTS: usize = 12;
/// The most queries that the first screen tells of.
const MAX_FINDINGS: usize = 4;

#[derive(Template)]
#[template(path = "page.html")]
struct Page {
    title: String,
    verdict: String,
    findings: Vec<Finding>,
    sections: Vec<Section>,
}

struct Finding {
    subject: String,
    text: String,
    is_bad: bool,
    /// The number of the section that tells more.
    section: usize,
}

#[derive(Default)]
struct Section {
    title: String,
    /// A folded section shows only its title and this, until it is opened.
    folded: Option<String>,
    is_bad: bool,
    /// Whether its blocks stand side by side, without a title.
    is_row: bool,
    blocks: Vec<Block>,
}

enum Block {
    Heading(String),
    Lines(Vec<String>),
    /// The header and the rows. Each cell says whether it is aligned to the right.
    Table(Vec<(String, bool)>, Vec<Vec<(String, bool)>>),
    /// A title and its paragraphs.
    Card(String, Vec<String>),
    Timeline(Timeline),
    Charts(Vec<Chart>),
    Diagram(Diagram),
    /// Texts side by side, each with a title.
    Listings(Vec<(String, String)>),
}

impl Block {
    fn table(header: Vec<String>, align: &str, rows: Vec<Vec<String>>) -> Block {
        let aligned =
            |cells: Vec<String>| cells.into_iter().zip(align.chars().map(|side| side == 'r')).collect();
        Block::Table(aligned(header), rows.into_iter().map(aligned).collect())
    }
}

fn table((header, align, rows): Table) -> Block {
    Block::table(header.iter().map(|&name| name.into()).collect(), align, rows)
}

fn section(title: &str, blocks: Vec<Block>) -> Section {
    Section { title: title.into(), blocks, ..Section::default() }
}

fn errors_by_iteration(turns: &[TurnRecord]) -> Vec<Block> {
    let ends = turns.chunk_by(|a, b| a.iteration == b.iteration).filter_map(<[_]>::last).collect_vec();
    let series = ends.first().into_iter().flat_map(|first| first.errors.keys()).map(|tool| {
        (
            tool.clone(),
            false,
            ends.iter().map(|turn| (f64::from(turn.iteration), turn.errors[tool].max(1e-4))).collect(),
        )
    });
    let chart =
        Chart::new("Mean error; 0.0001 stands for anything less".into(), "iteration", true, series.collect());
    if ends.len() > 1 {
        vec![Block::Heading("Error by iteration".into()), Block::Charts(vec![chart])]
    } else {
        Vec::new()
    }
}

fn fidelity(fidelity: &Fidelity, before: &BTreeMap<String, f64>, turns: &[TurnRecord]) -> Vec<Block> {
    let errors = fidelity.features.get(crate::tools::fanout::NAME).map(|errors| &errors.instances);
    let worst = errors.into_iter().flatten().sorted_by(|a, b| b.1.total_cmp(a.1)).take(MAX_CHARTS);
    let charts = worst.filter_map(|(link, _)| fidelity.fanouts.get_key_value(link)).map(|(link, curve)| {
        let series = |name: &str, at: usize| {
            (name.into(), at == 1, curve.iter().map(|point| (point[0], point[at])).collect())
        };
        Chart::new(link.clone(), "children", false, vec![series("actual", 2), series("expected", 1)])
    });
    let mut blocks = vec![table(fidelity.feature_table(before))];
    blocks.extend(
        fidelity.query_table().into_iter().flat_map(|(title, rows)| [Block::Heading(title), table(rows)]),
    );
    blocks.extend([
        Block::Heading("Parents with at least so many children".into()),
        Block::Charts(charts.collect()),
    ]);
    blocks.extend(errors_by_iteration(turns));
    blocks.extend([Block::Heading("Sizes".into()), table(fidelity.size_table())]);
    blocks
}

pub fn of_run(report: &Report) -> Result<String> {
    let mut sections = vec![section(
        "Schema",
        vec![Block::Diagram(Diagram::new(&report.rows, &report.lookups, &report.links))],
    )];
    let blocks = report.after.as_ref().map_or_else(
        || errors_by_iteration(&report.turns),
        |after| fidelity(after, &report.means_before(), &report.turns),
    );
    sections.push(section("How close it came", blocks));
    if !report.matched.is_empty() {
        sections.push(section("Matched queries", vec![table(report.query_table())]));
    }
    let steps = report.steps.iter().map(|step| vec![step.step.clone(), format!("{:.2}", step.seconds)]);
    sections.push(section(
        "The run",
        vec![
            Block::Lines([report.preface(), report.remarks(), report.details()].concat()),
            table((&["step", "seconds"], "lr", steps.collect())),
        ],
    ));
    let findings = report.after.iter().filter_map(Fidelity::worst_mean).map(|(kind, error)| Finding {
        subject: "Largest mean error".into(),
        text: format!("{error:.4} ({kind})"),
        is_bad: error > 0.05,
        section: 1,
    });
    let title = format!("{} from {}", report.copy.join(", "), report.source.join(", "));
    Ok(Page { title, verdict: report.headline(), findings: findings.collect(), sections }.render()?)
}

fn growth(query: &QueryComparison) -> Option<Chart> {
    let sides = query.sides.iter().sorted_by(|a, b| a.size.total_cmp(&b.size));
    let times = sides
        .clone()
        .filter_map(|side| Some((side.size, side.median().or(side.stopped_at_ms)?)))
        .collect_vec();
    let timeouts = sides.filter_map(|side| Some((side.size, side.stopped_at_ms?))).collect_vec();
    let [first, .., last] = times[..] else { return None };
    let as_data = vec![first, (last.0, first.1 * last.0 / first.0)];
    let series = vec![("ms".into(), false, times), ("if it grew as the data".into(), true, as_data)];
    Some(Chart::with_timeouts(query.name.clone(), "times the data", series, &timeouts))
}

fn query(query: &QueryComparison) -> Section {
    let changes = query
        .sides
        .iter()
        .flat_map(|side| side.changes.iter().map(|change| format!("On {}, {change}.", side.schema)));
    let explained = query.sides.iter().filter(|side| !side.explain.is_empty());
    let plans = explained
        .map(|side| Block::Listings(vec![(format!("Plan on {}", side.schema), side.explain.clone())]));
    let results = query.sides.iter().filter_map(|side| {
        let answer = side.result.as_ref().filter(|answer| answer.rows > 1)?;
        Some((format!("First rows on {}", side.schema), answer.lines().join("\n")))
    });
    let mut blocks = vec![
        Block::Listings(vec![("Query".into(), query.sql.clone())]),
        Block::Lines(query.values_text().into_iter().collect()),
        table(query.table()),
        Block::Lines(query.estimate_texts()),
        Block::Lines(changes.collect()),
    ];
    blocks.extend(plans);
    blocks.push(Block::Listings(results.collect()));
    Section {
        title: query.name.clone(),
        folded: Some(query.verdict.clone()),
        is_bad: query.gets_worse,
        blocks,
        ..Section::default()
    }
}

pub fn of_comparison(comparison: &Comparison) -> Result<String> {
    let (mut sections, mut findings) = (Vec::new(), Vec::new());
    if !comparison.queries.is_empty() {
        sections.push(section(
            "Time against size",
            vec![Block::Charts(comparison.queries.iter().filter_map(growth).collect())],
        ));
    }
    for (rank, own) in comparison.queries.iter().enumerate() {
        if rank == 0 || own.gets_worse && rank < MAX_FINDINGS {
            findings.push(Finding {
                subject: own.name.clone(),
                text: own.verdict.clone(),
                is_bad: own.gets_worse,
                section: sections.len(),
            });
        }
        sections.push(query(own));
    }
    if !comparison.notes.is_empty() {
        sections.push(section("Notes", vec![Block::Lines(comparison.notes.clone())]));
    }
    if let Some(largest) = comparison.copies.iter().max_by(|a, b| a.size.total_cmp(&b.size)) {
        let rows = largest.fidelity.sizes.iter().map(|(table, size)| (table.clone(), size.actual)).collect();
        sections.push(section(
            &format!("The tables of {}", largest.schema),
            vec![Block::Diagram(Diagram::new(&rows, &comparison.lookups, &comparison.links))],
        ));
    }
    for copy in &comparison.copies {
        let differences = if copy.differences.is_empty() {
            String::new()
        } else {
            format!(" It has {} differences in schema or settings.", copy.differences.len())
        };
        let is_bad = copy.fidelity.worst_mean().is_some_and(|(_, error)| error > 0.05);
        findings.push(Finding {
            subject: "How far to trust it".into(),
            text: copy.trust() + &differences,
            is_bad,
            section: sections.len(),
        });
        let mut blocks = vec![Block::Lines(
            copy.differences.iter().map(|difference| format!("Difference: {difference}.")).collect(),
        )];
        blocks.extend(fidelity(&copy.fidelity, &BTreeMap::new(), &copy.turns));
        sections.push(section(&format!("The shape of {}", copy.schema), blocks));
        for (title, rows) in [("Rules", copy.rule_table()), ("Columns", copy.column_table())] {
            let folded = Some(format!("{} in {}", text::count(rows.2.len() as u64), copy.schema));
            sections.push(Section { folded, ..section(title, vec![table(rows)]) });
        }
    }
    let title = format!(
        "{} against {}",
        comparison.source,
        comparison.copies.iter().map(|copy| &copy.schema).join(", ")
    );
    Ok(Page { title, verdict: comparison.verdict(), findings, sections }.render()?)
}

pub fn of_backtest(backtest: &Backtest) -> Result<String> {
    let tables = backtest
        .tables()
        .into_iter()
        .map(|(title, rows)| section(&title, vec![table((&Backtest::HEADER, "llrrrrrrr", rows))]));
    let own = backtest
        .trials
        .iter()
        .filter(|trial| trial.order.is_none() && trial.scaler == backtest.trials[0].scaler)
        .collect_vec();
    let findings = own.iter().rev().take(3).rev().filter_map(|trial| {
        let (kind, error) = trial.after.iter().max_by(|a, b| a.1.total_cmp(b.1))?;
        let text = format!("the largest mean error against the truth is {error:.4} ({kind})");
        Some(Finding {
            subject: format!("With {} targets", trial.targets),
            text,
            is_bad: *error > 0.05,
            section: 0,
        })
    });
    let mut sections = tables.collect_vec();
    for (sentence, rows) in backtest.future_tables() {
        sections.push(section(&sentence, vec![table((&Backtest::FUTURE_HEADER, "lrr", rows))]));
    }
    sections.extend(
        own.iter()
            .rfind(|trial| trial.targets == "true")
            .map(|trial| section("With true targets", errors_by_iteration(&trial.turns))),
    );
    Ok(Page {
        title: format!("Backtest of {}", backtest.source.join(", ")),
        verdict: backtest.headline(),
        findings: findings.collect(),
        sections,
    }
    .render()?)
}
