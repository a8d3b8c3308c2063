//! What applications keep true though no constraint says so. Each convention is one file or folder, which holds how it
//! is found, how a copy keeps it, and how SQL checks it. docs/conventions.md says how to add one.

mod alone;
mod amounts;
mod chosen_child;
mod closure_tables;
mod distinct;
mod documents;
mod doubtful;
mod evidence;
mod functions;
mod links;
mod parts;
mod products;
mod repeats;
mod routes;
mod sql;
mod totals;
mod trees;

use std::sync::Arc;

use anyhow::{Result, bail};
use itertools::Itertools;
use rayon::prelude::*;

pub use self::alone::administrator_conditions;
use self::evidence::Evidence;
use crate::analysis::finding::{Finding, Writes};
use crate::analysis::scan::Scan;
use crate::analysis::{Analysis, describe};
use crate::catalog::Catalog;
use crate::config::Config;
use crate::error::unknown;
use crate::spool::Spool;

/// Finds what holds of one table.
type Convention = fn(&Evidence, crate::model::TableId) -> Result<Vec<Finding>>;

/// A column is computed by the first finding that writes it. Each convention sees the findings of those before it.
const CONVENTIONS: &[Convention] = &[
    closure_tables::find,
    trees::find,
    chosen_child::find,
    totals::find,
    products::find,
    functions::find,
    repeats::find,
    documents::find,
    parts::find,
    distinct::find,
    alone::find,
    doubtful::find,
    links::find,
];

/// All that the rows say of a source whose links are known. `keep` lists the lookups, in place of the detected ones.
pub fn analyse(
    catalog: Catalog,
    scan: &Scan,
    spool: &Spool,
    config: &Config,
    keep: Option<&[String]>,
) -> Result<Analysis> {
    let mut analysis = describe(catalog, scan, spool, config, keep)?;
    let mut evidence = Evidence::new(&analysis, scan, spool, config)?;
    let mut names = Vec::new();
    for convention in CONVENTIONS {
        let tables = (0..scan.len()).into_par_iter().filter(|&table| evidence.is_open(table));
        let found: Vec<Vec<Finding>> =
            tables.map(|table| convention(&evidence, table)).collect::<Result<_>>()?;
        for finding in found.into_iter().flatten() {
            names.push(finding.name.clone());
            if !config.ignore.contains(&finding.name) {
                evidence.add(finding);
            }
        }
    }
    let findings = in_order(evidence.into_findings());
    check_ignored(&analysis.catalog, config, &names)?;
    // A number that a formula explains, such as a nested set's `tree_id`, is no reference.
    for (table, column) in findings.iter().filter_map(Finding::written) {
        let name = analysis.catalog.column_name(table, column);
        analysis.catalog.forget_doubt(&name);
    }
    let source = Arc::make_mut(&mut analysis.source);
    source.rules = findings.iter().flat_map(|finding| finding.rules.clone()).collect();
    source.kept_rows = findings.iter().flat_map(|finding| finding.kept_rows.clone()).collect();
    analysis.findings = findings;
    Ok(analysis)
}

/// Puts each finding after those that write what it reads. Of findings that need each other, the one of the latest
/// convention is dropped: a payment that repeats its order's total also sums up to it.
pub fn in_order(findings: Vec<Finding>) -> Vec<Finding> {
    let (mut waiting, mut ordered): (Vec<_>, Vec<_>) =
        findings.into_iter().partition(|finding| finding.writes != Writes::Nothing);
    while !waiting.is_empty() {
        let input_of = |at: usize| {
            let is_input =
                |other: &Finding| other.written().is_some_and(|column| waiting[at].reads.contains(&column));
            waiting.iter().positions(is_input).find(|&other| other != at)
        };
        let mut trail = vec![0];
        let cycle = loop {
            let Some(next) = input_of(trail[trail.len() - 1]) else { break None };
            match trail.iter().position(|&seen| seen == next) {
                Some(start) => break trail[start..].iter().max(),
                None => trail.push(next),
            }
        };
        match cycle {
            Some(&latest) => drop(waiting.remove(latest)),
            None => ordered.push(waiting.remove(trail[trail.len() - 1])),
        }
    }
    ordered
}

/// Refuses a misspelt column in the config's `ignore`. A rule may go unfound because a link is turned off, or because
/// the rows have changed, so that is only a warning.
fn check_ignored(catalog: &Catalog, config: &Config, found: &[String]) -> Result<()> {
    let is_column = |name: &str| catalog.column(name.split('[').next().unwrap_or(name)).is_some();
    for name in config.ignore.iter().filter(|name| !found.contains(name) && !is_column(name)) {
        let known = found.iter().map(String::as_str);
        let problem = format!("in the config's `ignore`: {}", unknown("found link or rule", name, known));
        if !name.contains(' ') {
            bail!(problem);
        }
        tracing::warn!("{problem}");
    }
    Ok(())
}
