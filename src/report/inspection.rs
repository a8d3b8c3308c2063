//! What `inspect` shows.

use std::fmt;

use itertools::Itertools;
use serde::Serialize;

use super::starter_config::{self, Personal};
use crate::analysis::Analysis;
use crate::analysis::lives::describe;
use crate::analysis::personal::Suggestions;
use crate::catalog::{Origin, Unfollowed};
use crate::model::{FeatureInstances, Life};
use crate::text;

#[derive(Debug, Serialize)]
pub struct Inspection {
    version: u32,
    tables: Vec<Table>,
    links: Vec<Link>,
    chains: Vec<String>,
    coappear_groups: Vec<Group>,
    pairwise_triples: Vec<String>,
    left_out: Vec<String>,
    unfollowed: Vec<Unfollowed>,
    rules: Vec<Rule>,
    /// How rows change, end and go, in sentences.
    lives: Vec<String>,
    personal_columns: Vec<Personal>,
    /// By table, the stored columns that do not look personal.
    #[serde(skip)]
    other_columns: Vec<Vec<String>>,
}

#[derive(Debug, Serialize)]
struct Table {
    name: String,
    schema: String,
    rows: u32,
    bytes: u64,
    lookup: bool,
    time_column: Option<String>,
}

#[derive(Debug, Serialize)]
struct Link {
    name: String,
    parent: String,
    origin: Origin,
    evidence: Vec<String>,
}

#[derive(Debug, Serialize)]
struct Group {
    name: String,
    members: Vec<Vec<String>>,
}

#[derive(Debug, Serialize)]
struct Rule {
    name: String,
    /// The share of the source's rows that break it.
    broken: f64,
}

impl Inspection {
    pub fn of(analysis: &Analysis, personal: &Suggestions, lives: &[Life]) -> Inspection {
        let (catalog, source) = (&analysis.catalog, &analysis.source);
        let instances = FeatureInstances::of(&source.schema);
        let tables = catalog.tables.iter().enumerate().map(|(id, table)| Table {
            name: table.label.clone(),
            schema: table.schema.clone(),
            rows: source.rows[id],
            bytes: table.heap_bytes + table.index_bytes,
            lookup: source.schema.tables[id].lookup,
            time_column: analysis.time_columns[id].map(|column| table.columns[column].name.clone()),
        });
        let links = catalog.links.iter().map(|l| Link {
            name: l.name.clone(),
            parent: catalog.tables[l.parent].label.clone(),
            origin: l.origin,
            evidence: l.evidence.clone(),
        });
        let references = catalog.references.iter().map(|reference| Link {
            name: reference.name.clone(),
            parent: catalog.tables[reference.parent].label.clone(),
            origin: reference.origin,
            evidence: Vec::new(),
        });
        let members = |members: &[Vec<usize>]| {
            members
                .iter()
                .map(|links| links.iter().map(|&l| catalog.links[l].name.clone()).collect())
                .collect()
        };
        let rules = analysis
            .findings
            .iter()
            .map(|finding| Rule { name: finding.name.clone(), broken: finding.broken_share() });
        let personal_columns = personal.iter().map(|(&(table, column), suggestion)| Personal {
            column: catalog.column_name(table, column),
            suggestion: suggestion.clone(),
        });
        let other_columns = catalog.tables.iter().enumerate().map(|(id, table)| {
            let stored = table.columns.iter().positions(|column| column.generated.is_none());
            stored
                .filter(|&at| !personal.contains_key(&(id, at)))
                .map(|at| catalog.column_name(id, at))
                .collect()
        });
        Inspection {
            version: 1,
            tables: tables.collect(),
            links: links.chain(references).collect(),
            unfollowed: catalog.unfollowed.clone(),
            chains: instances.chains.into_iter().map(|chain| chain.name).collect(),
            coappear_groups: instances
                .groups
                .iter()
                .map(|g| Group { name: g.name.clone(), members: members(&g.members) })
                .collect(),
            pairwise_triples: instances.triples.into_iter().map(|triple| triple.name).collect(),
            left_out: instances.left_out,
            rules: rules.unique_by(|rule| rule.name.clone()).collect(),
            lives: describe(catalog, lives),
            personal_columns: personal_columns.collect(),
            other_columns: other_columns.collect(),
        }
    }

    pub fn starter_config(&self) -> String {
        let links = self.links.iter().filter(|link| link.origin == Origin::Found).map(|link| &link.name);
        let found = links.chain(self.rules.iter().map(|rule| &rule.name)).collect_vec();
        starter_config::write(&found, &self.personal_columns, &self.other_columns)
    }
}

impl fmt::Display for Inspection {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let tables = self.tables.iter().map(|table| {
            let (role, time) = (
                if table.lookup { "lookup" } else { "grows" },
                table.time_column.clone().unwrap_or_default(),
            );
            vec![
                table.name.clone(),
                table.schema.clone(),
                text::count(table.rows.into()),
                text::bytes(table.bytes),
                role.into(),
                time,
            ]
        });
        writeln!(
            f,
            "{}",
            text::table(&["table", "schema", "rows", "size", "role", "time column"], "llrrll", tables)
        )?;
        let links = self.links.iter().map(|link| match link.origin {
            Origin::Declared => format!("{} -> {}", link.name, link.parent),
            Origin::Configured => format!("{} -> {} (from the config)", link.name, link.parent),
            Origin::Found if link.evidence.is_empty() => {
                format!("{} -> {} (undeclared)", link.name, link.parent)
            }
            Origin::Found => {
                format!("{} -> {} (undeclared: {})", link.name, link.parent, link.evidence.join("; "))
            }
        });
        let groups = self
            .coappear_groups
            .iter()
            .map(|g| format!("{}: {}", g.name, g.members.iter().map(|m| m.join(" + ")).format("; ")));
        let sections = [
            ("Links", links.collect_vec()),
            (
                "Columns that look like references and are not followed",
                self.unfollowed
                    .iter()
                    .map(|column| format!("{}: {}", column.name, column.advice()))
                    .collect(),
            ),
            ("Chains", self.chains.clone()),
            ("Coappear groups", groups.collect()),
            (
                "Pairwise triples (response to post, response to user, post to user)",
                self.pairwise_triples.clone(),
            ),
            ("Left out", self.left_out.clone()),
            (
                "Rules, with the share of rows that break each",
                self.rules.iter().map(|r| format!("{:.4}  {}", r.broken, r.name)).collect(),
            ),
            ("How rows change, end and go in a copy of the future", self.lives.clone()),
            (
                "Columns that look personal; a copy holds their real values unless the config masks them",
                self.personal_columns.iter().map(|p| p.column.clone()).collect(),
            ),
        ];
        for (title, lines) in sections.iter().filter(|(_, lines)| !lines.is_empty()) {
            writeln!(f, "\n{title} ({}):", lines.len())?;
            lines.iter().try_for_each(|line| writeln!(f, "  {}", text::printable(line)))?;
        }
        Ok(())
    }
}
