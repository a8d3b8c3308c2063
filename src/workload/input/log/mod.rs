//! Streams the statements out of a server log, as PostgreSQL writes it or as a host or a collector hands it on.

mod lines;
mod records;
mod sessions;
#[cfg(test)]
pub mod tests;

use std::fs::File;
use std::io::{BufRead, BufReader, Read};
use std::path::Path;
use std::sync::LazyLock;

use anyhow::{Context, Result, ensure};
use encoding_rs_io::DecodeReaderBytesBuilder;
use regex::Regex;

use self::lines::Lines;
use self::sessions::Sessions;
use super::recorded::Recorded;
use crate::text::pattern;

/// How much of a file tells its format.
const HEAD_BYTES: u64 = 256 << 10;

static CSV_START: LazyLock<Regex> =
    LazyLock::new(|| pattern(r"(?m)^\d{4}-\d\d-\d\d [\d:.]+ [^ ,]+,[^,]*,[^,]*,\d+,"));
static DOCUMENT_START: LazyLock<Regex> = LazyLock::new(|| pattern(r"^\s*(?:\[\s*[{\]]|\{\s*\n)"));

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    Lines,
    Csv,
    /// A table that a host's console has exported, with a plain log's lines in one column.
    Export,
    /// A record on each line.
    JsonLines,
    /// An array of records, or an object that holds one.
    JsonDocument,
}

impl Format {
    /// None for a file that is no log.
    pub fn of(reader: impl Read) -> Result<Option<Format>> {
        let mut head = Vec::new();
        reader.take(HEAD_BYTES).read_to_end(&mut head)?;
        ensure!(!head.starts_with(&[0x1f, 0x8b]), "it is compressed; unpack it with gunzip");
        let head = String::from_utf8_lossy(&head);
        // A log that was cut with `tail` starts with half a line.
        let mut first_lines = head.lines().filter(|line| !line.trim().is_empty()).take(2);
        Ok(if DOCUMENT_START.is_match(&head) {
            Some(Format::JsonDocument)
        } else if first_lines.any(|line| line.starts_with("{\"") && line.trim_end().ends_with('}')) {
            Some(Format::JsonLines)
        } else if records::is_export(&head) {
            Some(Format::Export)
        } else if CSV_START.is_match(&head) {
            Some(Format::Csv)
        } else {
            head.lines().any(|line| lines::is_from_server(&lines::plain(line))).then_some(Format::Lines)
        })
    }
}

/// Who sent a statement. What the log does not say is empty.
#[derive(Clone, Debug, Default)]
struct Origin {
    user: String,
    database: String,
    application: String,
}

/// One message of the server.
#[derive(Debug, Default)]
struct Entry {
    /// What tells its session from the others, such as a process id.
    session: String,
    origin: Origin,
    severity: String,
    message: String,
    detail: String,
    context: String,
    statement: String,
}

/// The bytes of a file, which are UTF-8 if it was UTF-16.
pub fn open(path: &Path) -> Result<impl BufRead + use<>> {
    let file = File::open(path).context("cannot read it")?;
    Ok(BufReader::new(DecodeReaderBytesBuilder::new().utf8_passthru(true).strip_bom(true).build(file)))
}

pub fn read(reader: impl BufRead, format: Format, recorded: &mut Recorded) -> Result<()> {
    let seen_before = recorded.seen;
    let mut lines = Lines::new(Sessions::new(recorded));
    match format {
        Format::Lines => each_line(reader, |line| lines.add(line))?,
        Format::Csv => records::read_csv(reader, &mut lines.sessions)?,
        Format::Export => records::read_export(reader, &mut lines)?,
        Format::JsonLines => each_line(reader, |line| records::add_json_line(line, &mut lines))?,
        Format::JsonDocument => records::read_document(reader, &mut lines)?,
    }
    lines.finish();
    ensure!(
        recorded.seen > seen_before,
        "it is a log without statements; set log_min_duration_statement = 0 for a while, with lc_messages = 'C'"
    );
    Ok(())
}

/// A log holds whatever bytes its clients sent, so they need not be UTF-8.
fn each_line(reader: impl BufRead, mut take: impl FnMut(&str)) -> Result<()> {
    for line in reader.split(b'\n') {
        String::from_utf8_lossy(&line?).trim_end_matches('\r').split('\r').for_each(&mut take);
    }
    Ok(())
}
