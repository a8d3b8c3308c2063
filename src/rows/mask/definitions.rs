//! Replaces real values in the constants and comments of the definitions that a copy is built from.

use std::collections::BTreeSet;
use std::ops::Range;

use anyhow::Result;
use itertools::Itertools;
use sqlparser::tokenizer::{Token, Whitespace};

use super::leaks::Leak;
use super::scrubber::Scrubber;
use crate::analysis::personal::search::{Hit, Reach};
use crate::analysis::personal::words::Vocabulary;
use crate::catalog::Catalog;
use crate::catalog::definitions::{Kind, SchemaDdl, Statement};
use crate::config::Mask;
use crate::sql::tokens::pieces;

/// What a copy holds besides its rows.
pub struct Definitions<'a> {
    pub ddl: &'a mut SchemaDdl,
    pub outside: Vec<OutsideRows>,
}

/// What a materialized view of the copy is filled with from a relation that is not copied, and so not masked.
pub struct OutsideRows {
    pub view: String,
    pub relation: String,
    pub rows: Vec<String>,
}

impl Definitions<'_> {
    pub fn add_words(&self, vocabulary: &mut Vocabulary) {
        for statement in &self.ddl.statements {
            texts(&mut statement.clone()).into_iter().for_each(|sql| vocabulary.add(sql));
        }
        let comments = self.ddl.schemas.values().flat_map(|schema| &schema.comment);
        comments
            .chain(self.outside.iter().flat_map(|outside| &outside.rows))
            .for_each(|text| vocabulary.add(text));
    }

    /// Returns the places in which it replaced known values.
    pub(super) fn scrub(&mut self, catalog: &Catalog, scrubber: &mut Scrubber) -> Result<Vec<Leak>> {
        let mut origins = BTreeSet::new();
        let mut replace =
            |text: &mut String, hits_in: &dyn for<'t> Fn(&'t str, &Scrubber) -> Vec<Hit<'t>>| {
                let hits = hits_in(text, scrubber);
                origins.extend(hits.iter().filter_map(|hit| Some(hit.known?.origin)));
                if let Some(new) = scrubber.replace(text, &hits)? {
                    *text = new;
                }
                anyhow::Ok(())
            };
        for statement in &mut self.ddl.statements {
            let reach = if statement.kind == Kind::Comment { Reach::All } else { Reach::Secrets };
            let has_sql_body = !matches!(statement.kind, Kind::Function { is_sql: false, .. });
            for sql in texts(statement) {
                replace(sql, &|sql, scrubber| hits_in_free_text(sql, has_sql_body, scrubber, reach))?;
            }
        }
        for comment in self.ddl.schemas.values_mut().flat_map(|schema| &mut schema.comment) {
            replace(comment, &|text, scrubber| scrubber.find(text, Reach::All))?;
        }
        Ok(origins.into_iter().map(|origin| Leak::new(catalog, origin, "definitions", "")).collect())
    }

    /// The real values that are left: in the names of objects, and in what materialized views read from elsewhere.
    pub(super) fn leaks(&mut self, catalog: &Catalog, scrubber: &Scrubber) -> Vec<Leak> {
        let origins = |text: &str, counts: fn(&Hit) -> bool| {
            let hits = scrubber.find(text, Reach::Known);
            hits.iter()
                .filter(|hit| counts(hit))
                .filter_map(|hit| Some(scrubber.real_value(hit)?.origin))
                .collect_vec()
        };
        // `mark_read` is no person, and a schema may be called as its owner's login.
        let is_certain: fn(&Hit) -> bool = |hit| {
            hit.kind == Mask::Email
                || hit.kind == Mask::Name && hit.value.contains(' ') && is_capitalised(hit)
        };
        let mut leaks = Vec::new();
        for statement in &mut self.ddl.statements {
            let found =
                texts(statement).into_iter().flat_map(|sql| origins(sql, is_certain)).unique().collect_vec();
            let table =
                catalog.tables.iter().find(|table| table.oid == statement.table).map(|table| &table.label);
            let object = table
                .or(statement.makes.as_ref().map(|(_, name)| name))
                .filter(|name| origins(name, is_certain).is_empty());
            let place = object
                .map_or("the name of an object".into(), |name| format!("a name in the definition of {name}"));
            leaks.extend(
                found.into_iter().map(|origin| Leak::new(catalog, origin, &place, "rename it in the source")),
            );
        }
        for OutsideRows { view, relation, rows } in &self.outside {
            let place = format!("{relation}, from which the materialized view {view} is filled");
            let remedy = "add its schema to --schema, so that it is masked too";
            let found = rows.iter().flat_map(|row| origins(row, |_| true)).unique();
            leaks.extend(found.map(|origin| Leak::new(catalog, origin, &place, remedy)));
        }
        leaks
    }
}

fn is_capitalised(hit: &Hit) -> bool {
    hit.value.starts_with(char::is_uppercase) && hit.value.contains(char::is_lowercase)
}

/// The pieces of SQL that a statement consists of.
fn texts(statement: &mut Statement) -> Vec<&mut String> {
    let more = match &mut statement.kind {
        Kind::Partition { bounds, .. } => Some(bounds),
        Kind::Policy { conditions, .. } => Some(conditions),
        Kind::Index { unique: Some(key), .. } | Kind::Key(key) => key.plain_index.as_mut(),
        _ => None,
    };
    [&mut statement.sql].into_iter().chain(more).collect()
}

fn hits_in_free_text<'a>(
    sql: &'a str,
    has_sql_body: bool,
    scrubber: &Scrubber,
    reach: Reach,
) -> Vec<Hit<'a>> {
    let mut hits = Vec::new();
    for text in free_text(sql, has_sql_body) {
        for mut hit in scrubber.find(&sql[text.clone()], reach) {
            // A constant may name an object, as 'mark_read'::regproc does.
            if hit.kind != Mask::Name || hit.value.contains(' ') || reach == Reach::All {
                hit.place = text.start + hit.place.start..text.start + hit.place.end;
                hits.push(hit);
            }
        }
    }
    hits
}

/// The comments, and the insides of the string constants. `has_sql_body` says how to read what dollar signs quote.
fn free_text(sql: &str, has_sql_body: bool) -> Vec<Range<usize>> {
    let mut places = Vec::new();
    for piece in pieces(sql) {
        let Range { start, end } = piece.range();
        match &piece.token {
            Token::DollarQuotedString(body) => {
                let start = start + (piece.text.len() - body.value.len()) / 2;
                match has_sql_body {
                    true => places.extend(
                        free_text(&body.value, false).iter().map(|at| start + at.start..start + at.end),
                    ),
                    false => places.push(start..start + body.value.len()),
                }
            }
            Token::SingleQuotedString(_)
            | Token::EscapedStringLiteral(_)
            | Token::UnicodeStringLiteral(_)
            | Token::NationalStringLiteral(_) => {
                places.extend(piece.text.find('\'').map(|quote| start + quote + 1..end - 1));
            }
            Token::Whitespace(Whitespace::SingleLineComment { .. } | Whitespace::MultiLineComment(_))
            | Token::EOF => {
                places.push(start..end);
            }
            _ => {}
        }
    }
    places
}
