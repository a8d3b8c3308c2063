//! A statement of a script, from its first word to what sends it.

use std::collections::BTreeMap;

use super::variables::Use;
use crate::sql::tokens::{Piece, items, solid, until};

#[derive(Debug, Default)]
pub struct Written {
    /// As the file has it, without the blanks and comments around it.
    pub text: String,
    /// The variables in it, each after so many bytes and with its length.
    pub uses: Vec<(std::ops::Range<usize>, Use)>,
    pub ending: Ending,
}

#[derive(Debug, Default, PartialEq)]
pub enum Ending {
    #[default]
    Plain,
    /// The lines after `COPY ... FROM stdin`.
    Rows(String),
    /// `\gexec`.
    RunsResult,
    /// `\gset`: the variables that it sets, each with its column.
    Stores(BTreeMap<String, String>),
}

impl Written {
    pub fn reads_rows(&self) -> bool {
        let pieces = solid(&self.text);
        let source = until(&pieces, &["from"]).len() + 1;
        pieces[0].is("copy") && pieces.get(source).is_some_and(|piece| piece.is("stdin"))
    }

    /// The names of its result's columns, as far as its text tells them.
    pub fn columns(&self) -> Vec<String> {
        let pieces = solid(&self.text);
        let start = ["returning", "select"].map(|word| until(&pieces, &[word]).len() + 1);
        let Some(list) = start.iter().find_map(|&start| pieces.get(start..)) else { return Vec::new() };
        let name = |item: &[Piece]| item.last()?.name().or_else(|| item[0].name());
        items(until(list, &["from"])).into_iter().filter_map(name).collect()
    }
}

#[derive(Default)]
pub struct OpenStatement {
    written: Written,
    /// Blanks and comments, which count only if more follows.
    blanks: String,
    /// Within brackets, and within the `BEGIN ATOMIC ... END` of a function, a semicolon ends nothing.
    brackets: i32,
    blocks: u32,
    follows_begin: bool,
}

impl OpenStatement {
    pub fn is_empty(&self) -> bool {
        self.written.text.is_empty()
    }

    pub fn is_nested(&self) -> bool {
        self.brackets > 0 || self.blocks > 0
    }

    /// Whether a colon here would follow a bound, as in `tags[1:n]`, or a key, as in `json_object('a':b)`.
    pub fn ends_with_value(&self) -> bool {
        self.blanks.is_empty()
            && self.written.text.ends_with(|last: char| last.is_alphanumeric() || "_')\"".contains(last))
    }

    pub fn push(&mut self, piece: &Piece) {
        if piece.is_blank() {
            self.blanks += piece.text;
            return;
        }
        if self.follows_begin && piece.is("atomic") || self.blocks > 0 && piece.is("case") {
            self.blocks += 1;
        } else if piece.is("end") {
            self.blocks = self.blocks.saturating_sub(1);
        }
        self.brackets += piece.nesting();
        self.follows_begin = piece.is("begin");
        self.append(piece.text);
    }

    pub fn push_use(&mut self, text: &str, used: Use) {
        self.append(text);
        let end = self.written.text.len();
        self.written.uses.push((end - text.len()..end, used));
    }

    fn append(&mut self, text: &str) {
        let blanks = std::mem::take(&mut self.blanks);
        if !self.is_empty() {
            self.written.text += &blanks;
        }
        self.written.text += text;
    }

    pub fn close(&mut self) -> Option<Written> {
        Some(std::mem::take(self).written).filter(|written| !written.text.is_empty())
    }
}
