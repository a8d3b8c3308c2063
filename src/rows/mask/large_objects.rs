//! Scrubs the spooled large objects.

use std::collections::BTreeSet;

use anyhow::{Context, Result};
use itertools::Itertools;

use super::leaks::Leak;
use super::scrubber::Scrubber;
use crate::analysis::masks::all_columns;
use crate::analysis::personal::search::Reach;
use crate::catalog::Catalog;
use crate::config::Mask;
use crate::spool::leaves::Shape;
use crate::spool::{Spool, wire};

/// The fields of a piece, as sql/catalog/large_objects.sql gives them.
const ID: usize = 0;
const START: usize = 1;
const CONTENT: usize = 2;
/// A piece of this size is followed by another.
const FULL_PIECE: usize = 262_144;
/// How far from its end a piece is cut at most, so that no value lies across the cut.
const LONGEST_LINE: usize = 4096;

pub fn each_text(spool: &Spool, mut visit: impl FnMut(&str)) -> Result<()> {
    let mut cutter = Cutter::default();
    spool.each_row(spool.large_objects(), |mut fields| {
        let content = cutter.next(fields.nth(CONTENT).flatten().unwrap_or_default());
        Shape::Binary.each_leaf(&content, |leaf| visit(leaf.text))
    })
}

/// Replaces the known values in all objects. In those of a column with the preset `scrub` it replaces all that looks
/// personal, and empties those that are no text, since an image or an archive cannot be searched.
pub fn scrub(catalog: &Catalog, spool: &Spool, scrubber: &mut Scrubber) -> Result<Vec<Leak>> {
    let mut scrubbed = BTreeSet::new();
    for (table, at) in all_columns(catalog) {
        let column = &catalog.tables[table].columns[at];
        if column.holds_large_objects && column.mask == Some(Mask::Scrub) {
            scrubbed.extend(spool.column(table, at)?.iter().flatten().map(<[u8]>::to_vec));
        }
    }
    if scrubbed.is_empty() && scrubber.identifiers.is_empty() {
        return Ok(Vec::new());
    }
    let mut origins = BTreeSet::new();
    let mut cutter = Cutter::default();
    let (mut written, mut is_emptied) = (0_i64, false);
    spool.rewrite_rows(spool.large_objects(), |row, out| {
        let is_scrubbed = scrubbed.contains(row[ID].context("a large object has no id")?);
        let content = cutter.next(row[CONTENT].unwrap_or_default());
        let is_first = row[START] == Some(&[0; 8]);
        if is_first {
            written = 0;
            is_emptied = is_scrubbed && std::str::from_utf8(&content).is_err();
        }
        let reach = if is_scrubbed { Reach::All } else { Reach::Known };
        let new = match is_emptied {
            true => Some(Vec::new()),
            false => Shape::Binary.rewrite(&content, &mut |leaf| {
                let hits = scrubber.find(leaf.text, reach);
                origins.extend(hits.iter().filter_map(|hit| Some(hit.known?.origin)));
                scrubber.replace(leaf.text, &hits)
            })?,
        };
        let new = new.unwrap_or(content);
        if is_first || !new.is_empty() {
            wire::begin_row(out, row.len());
            let start = written.to_be_bytes();
            for field in [row[ID], Some(&start[..]), Some(&new[..])]
                .into_iter()
                .chain(row[CONTENT + 1..].iter().copied())
            {
                wire::put(out, field);
            }
            written += new.len() as i64;
        }
        Ok(())
    })?;
    Ok(origins.into_iter().map(|origin| Leak::new(catalog, origin, "large objects", "")).collect_vec())
}

/// Moves the end of each piece of an object to the start of the next.
#[derive(Default)]
struct Cutter {
    carried: Vec<u8>,
}

impl Cutter {
    fn next(&mut self, piece: &[u8]) -> Vec<u8> {
        let mut content = std::mem::take(&mut self.carried);
        content.extend_from_slice(piece);
        if piece.len() == FULL_PIECE {
            let from = content.len() - LONGEST_LINE;
            let last = |signs: &[u8]| content[from..].iter().rposition(|byte| signs.contains(byte));
            let cut = last(b"\n").or_else(|| last(b"<,;\"")).or_else(|| last(b" "));
            self.carried = content.split_off(from + cut.unwrap_or(0));
        }
        content
    }
}
