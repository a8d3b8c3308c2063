//! Goes through a file that is SQL only in parts: backslash commands and the rows of a `COPY` lie between.

use std::collections::VecDeque;

use crate::sql::tokens::{Piece, pieces};

pub struct Scanner<'a> {
    text: &'a str,
    /// How many bytes have been handed out.
    done: usize,
    /// The pieces from there on, to the end of some line.
    ahead: VecDeque<Piece<'a>>,
}

impl<'a> Scanner<'a> {
    pub fn new(text: &'a str) -> Scanner<'a> {
        Scanner { text, done: 0, ahead: VecDeque::new() }
    }

    pub fn next_piece(&mut self) -> Option<Piece<'a>> {
        if self.ahead.is_empty() {
            self.look_ahead();
        }
        let piece = self.ahead.pop_front()?;
        let start = self.done;
        self.done += piece.text.len();
        Some(Piece { start, ..piece })
    }

    /// Reads one line as SQL, or more where a quote or a comment goes on past it.
    fn look_ahead(&mut self) {
        let rest = self.rest();
        let mut wanted = 0;
        while self.ahead.is_empty() && wanted < rest.len() {
            let line_end = rest.as_bytes()[wanted..].iter().position(|&byte| byte == b'\n');
            let end = line_end.map_or(rest.len(), |at| wanted + at + 1);
            self.ahead = pieces(&rest[..end]).into();
            if end < rest.len() && self.ahead.back().is_some_and(Piece::is_unreadable) {
                self.ahead.pop_back();
            }
            wanted = (2 * end).min(rest.len() - 1);
        }
    }

    pub fn from(&self, start: usize) -> &'a str {
        &self.text[start..]
    }

    pub fn rest(&self) -> &'a str {
        self.from(self.done)
    }

    pub fn line_at(&self, start: usize) -> usize {
        1 + self.text[..start].matches('\n').count()
    }

    /// Hands out the next bytes as they are.
    pub fn take(&mut self, bytes: usize) -> &'a str {
        let mut passed = 0;
        while passed < bytes
            && let Some(piece) = self.ahead.pop_front()
        {
            passed += piece.text.len();
        }
        if passed != bytes {
            self.ahead.clear();
        }
        self.done += bytes;
        &self.text[self.done - bytes..self.done]
    }

    /// What follows a backslash, up to the next command or the end of the line. pgbench continues a line with `\`.
    pub fn command(&mut self) -> String {
        let rest = self.rest().as_bytes();
        let mut quote = None;
        let mut end = 0;
        while let Some(&byte) = rest.get(end) {
            let next = rest.get(end + 1);
            match (byte, quote) {
                (b'\n', _) => break,
                (b'\\', _) if next == Some(&b'\n') => end += 1,
                (b'\\', None) => break,
                (b'\\', Some(b'\'')) if next.is_some() => end += 1,
                (b'\'' | b'"' | b'`', None) => quote = Some(byte),
                _ if quote == Some(byte) => quote = None,
                _ => {}
            }
            end += 1;
        }
        let command = self.take(end).replace("\\\n", " ");
        // Two backslashes lead back to SQL.
        if self.rest().starts_with("\\\\") {
            self.take(2);
        }
        command
    }

    /// The lines after this one, up to `\.` or the end.
    pub fn rows(&mut self) -> &'a str {
        let length_of_line = |text: &str| text.split_inclusive('\n').next().map_or(0, str::len);
        self.take(length_of_line(self.rest()));
        let lines = self.rest().split_inclusive('\n').take_while(|line| line.trim_end() != "\\.");
        let rows = self.take(lines.map(str::len).sum());
        self.take(length_of_line(self.rest()));
        rows
    }
}
