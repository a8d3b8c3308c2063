//! Finds the references that no foreign key declares, from all the evidence that there is for each.

mod candidate;
mod clues;
mod columns;
mod composite;
mod dangling;
mod guess;
mod keys;
mod mentions;
mod naming;
pub mod natural;
pub mod nested_sets;
mod polymorphic;
pub mod trees;

use anyhow::Result;
use itertools::Itertools;
use rayon::prelude::*;

use self::candidate::Candidate;
use self::columns::Columns;
pub use self::dangling::Dangling;
use self::guess::{Guess, Parent, Weigher};
use self::keys::Keys;
use self::naming::TableNames;
use super::sample::Sample;
use super::scan::Scan;
use super::times::birth_column;
use crate::catalog::{Catalog, Link, Origin, Reference, Unfollowed};
use crate::config::Config;
use crate::spool::Spool;

/// Each link that is found is evidence for others, so those in doubt are weighed again, up to so many times in all.
const ROUNDS: usize = 3;

/// Adds to the catalog the links and references that the rows bear out, and notes the doubtful ones. `sizes` are the
/// tables' rows in the source, which are more than the scan's where that is of a sample.
pub fn find(catalog: &mut Catalog, scan: &Scan, spool: &Spool, sizes: &[u64], config: &Config) -> Result<()> {
    let samples: Vec<Sample> =
        (0..scan.len()).into_par_iter().map(|table| Sample::of(spool, table)).collect::<Result<_>>()?;
    let own_tables = catalog.tables.iter().positions(|table| !table.outside).collect_vec();
    composite::add(catalog, scan);
    let mut candidates = Vec::new();
    for &table in &own_tables {
        let columns = Columns { scan, spool, config, table, sample: &samples[table] };
        candidates.extend(columns.candidates(catalog)?);
    }
    weigh(catalog, scan, sizes, config, candidates);
    for &table in &own_tables {
        trees::add(catalog, scan, spool, table, &samples[table])?;
    }
    natural::add(catalog, scan);
    catalog.unfollowed.extend(mentions::find(catalog, scan, &samples));
    let is_wanted = |origin: Origin, name: &String| origin != Origin::Found || !config.ignore.contains(name);
    catalog.links.retain(|link| is_wanted(link.origin, &link.name));
    catalog.references.retain(|reference| is_wanted(reference.origin, &reference.name));
    let is_followed = |name: &String| catalog.links.iter().any(|link| link.name == *name);
    let is_settled =
        |doubtful: &Unfollowed| is_followed(&doubtful.name) || config.ignore.contains(&doubtful.name);
    let settled = catalog.unfollowed.iter().filter(|doubtful| is_settled(doubtful));
    for name in settled.map(|doubtful| doubtful.name.clone()).collect_vec() {
        catalog.forget_doubt(&name);
    }
    Ok(())
}

fn weigh(catalog: &mut Catalog, scan: &Scan, sizes: &[u64], config: &Config, mut open: Vec<Candidate>) {
    if open.is_empty() {
        return;
    }
    let (keys, names) = (Keys::of_all(catalog, scan, sizes), TableNames::of(catalog, scan));
    let time_columns = catalog.tables.iter().map(|table| birth_column(table, config)).collect_vec();
    for round in 1..=ROUNDS {
        let known = catalog.clone();
        let namesakes = guess::namesakes(&known);
        let weigher = Weigher {
            catalog: &known,
            scan,
            keys: &keys,
            names: &names,
            time_columns: &time_columns,
            namesakes,
        };
        let guesses: Vec<Guess> = open.par_iter().map(|candidate| weigher.guess(candidate)).collect();
        let is_last = round == ROUNDS || !guesses.iter().any(|guess| matches!(guess, Guess::Sure(_)));
        for (candidate, guess) in std::mem::take(&mut open).into_iter().zip(guesses) {
            match guess {
                Guess::Sure(parent) => follow(catalog, &candidate, &parent),
                Guess::Doubtful(parents) if is_last => doubt(catalog, &candidate, &parents),
                _ if !is_last && candidate.is_marked() => open.push(candidate),
                _ => {}
            }
        }
    }
}

fn as_link(candidate: &Candidate, parent: &Parent) -> Link {
    let Keys { table, column, .. } = *parent.fit.keys;
    let link = Link::new(Origin::Found, (candidate.table, vec![candidate.column]), (table, vec![column]));
    Link { when: candidate.when.clone(), evidence: parent.evidence(), ..link }
}

fn follow(catalog: &mut Catalog, candidate: &Candidate, parent: &Parent) {
    let Some(path) = candidate.path.clone() else { return catalog.add_link(as_link(candidate, parent)) };
    let Candidate { table: child, column, .. } = *candidate;
    let Keys { table: parent, column: key, .. } = *parent.fit.keys;
    let name = catalog.embedded_name(child, column, &path);
    catalog.references.push(Reference { name, child, column, path, parent, key, origin: Origin::Found });
}

/// Notes a candidate with its plausible parents. It gets a line for the config only if there is one to believe.
fn doubt(catalog: &mut Catalog, candidate: &Candidate, parents: &[Parent]) {
    let column_name = catalog.column_name(candidate.table, candidate.column);
    let name = match (&candidate.path, &candidate.when) {
        (Some(path), _) => catalog.embedded_name(candidate.table, candidate.column, path),
        (None, Some((_, value))) => format!("{column_name}[{value}]"),
        (None, None) => column_name,
    };
    let label = |parent: &Parent| catalog.tables[parent.fit.keys.table].label.clone();
    let believed = parents.iter().filter(|parent| parent.is_named).exactly_one().ok();
    let config = believed.map_or(String::new(), |parent| config_line(catalog, candidate, &label(parent)));
    let unfollowed = Unfollowed { name: name.clone(), config, parents: parents.iter().map(label).collect() };
    catalog.unfollowed.push(unfollowed);
    if candidate.path.is_none() {
        let links = parents.iter().map(|parent| Link { name: name.clone(), ..as_link(candidate, parent) });
        catalog.doubtful_links.extend(links);
    }
}

fn config_line(catalog: &Catalog, candidate: &Candidate, parent: &str) -> String {
    let table = &catalog.tables[candidate.table];
    let mut entries = vec![
        format!("table = {}", quoted(&table.label)),
        format!("columns = [{}]", quoted(&table.columns[candidate.column].name)),
    ];
    if let Some(path) = candidate.path.as_ref().filter(|path| !path.is_empty()) {
        entries.push(format!("member = [{}]", path.iter().map(|name| quoted(name)).join(", ")));
    }
    entries.push(match &candidate.when {
        Some((types, value)) => {
            let types = quoted(&table.columns[*types].name);
            format!("type_column = {types}, parents = {{ {} = {} }}", quoted(value), quoted(parent))
        }
        None => format!("parent = {}", quoted(parent)),
    });
    format!("links = [{{ {} }}]", entries.join(", "))
}

/// For a line of the config. A JSON string is a TOML string on one line.
pub fn quoted(text: &str) -> String {
    serde_json::Value::from(text).to_string()
}
