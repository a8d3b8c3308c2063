//! Streams the calls out of a server log, in any of PostgreSQL's three formats.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{BufRead, BufReader, Read};
use std::path::Path;
use std::sync::LazyLock;

use anyhow::{Context, Result, ensure};
use regex::Regex;
use serde::Deserialize;
use sqlparser::tokenizer::Token;

use super::recorded::Call;
use crate::workload::parameters::Value;
use crate::workload::tokens::solid;

/// How much of a file tells its format.
const HEAD_BYTES: u64 = 64 << 10;
/// The columns of csvlog that are read.
const CSV_PROCESS: usize = 3;
const CSV_MESSAGE: usize = 13;
const CSV_DETAIL: usize = 14;
const CSV_APPLICATION: usize = 22;

fn pattern(text: &str) -> Regex {
    Regex::new(text).expect("the pattern is valid")
}

/// A line of stderr: whatever `log_line_prefix` gives, the severity, perhaps a SQLSTATE, and the message.
static LINE: LazyLock<Regex> = LazyLock::new(|| {
    pattern(r"^(.*?)(LOG|DETAIL|ERROR|FATAL|WARNING|NOTICE|HINT|CONTEXT|STATEMENT|LOCATION):  (?:00000: )?")
});
static CSV_START: LazyLock<Regex> =
    LazyLock::new(|| pattern(r"(?m)^\d{4}-\d\d-\d\d [\d:.]+ [^ ,]+,[^,]*,[^,]*,\d+,"));
static PROCESS: LazyLock<Regex> = LazyLock::new(|| pattern(r"\[(\d+)[\]-]"));
static MESSAGE: LazyLock<Regex> =
    LazyLock::new(|| pattern(r"^(?:duration: ([\d.]+) ms(?:  |$))?(statement: |execute [^ ]+: )?"));

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    Stderr,
    Csv,
    Json,
}

impl Format {
    /// None for a file that is no log.
    pub fn of(path: &Path) -> Result<Option<Format>> {
        // A pipe can be read only once, so it is taken for a script.
        if !path.is_file() {
            return Ok(None);
        }
        let mut head = Vec::new();
        open(path)?.take(HEAD_BYTES).read_to_end(&mut head)?;
        ensure!(!head.starts_with(&[0x1f, 0x8b]), "it is compressed; unpack it with gunzip");
        Ok(Format::of_text(&String::from_utf8_lossy(&head)))
    }

    fn of_text(head: &str) -> Option<Format> {
        let is_log_line = |line: &str| !line.trim_start().starts_with("--") && is_outside_quotes(line);
        if head.lines().take(2).any(|line| line.starts_with("{\"")) {
            Some(Format::Json)
        } else if CSV_START.is_match(head) {
            Some(Format::Csv)
        } else {
            head.lines().any(is_log_line).then_some(Format::Stderr)
        }
    }
}

/// Whether a line has a severity, and not as a string in some query.
fn is_outside_quotes(line: &str) -> bool {
    LINE.captures(line).is_some_and(|found| !found[1].contains('\''))
}

/// One message of the server.
#[derive(Debug, Default, Deserialize)]
#[serde(default)]
struct Entry {
    pid: u64,
    message: String,
    detail: String,
    application_name: String,
}

fn open(path: &Path) -> Result<BufReader<File>> {
    let mut reader = BufReader::new(File::open(path).context("cannot read it")?);
    if reader.fill_buf()?.starts_with("\u{feff}".as_bytes()) {
        reader.consume("\u{feff}".len());
    }
    Ok(reader)
}

pub fn read(path: &Path, format: Format, take: impl FnMut(Call)) -> Result<()> {
    let calls = read_from(open(path)?, format, take)?;
    ensure!(
        calls > 0,
        "it is a log without statements; set log_min_duration_statement = 0 for a while, with lc_messages = 'C'"
    );
    Ok(())
}

/// Returns the number of calls.
fn read_from(reader: impl BufRead, format: Format, take: impl FnMut(Call)) -> Result<u64> {
    let mut calls = Calls { take, untimed: BTreeMap::new(), count: 0 };
    match format {
        Format::Stderr => read_stderr(reader, |entry| calls.add(entry))?,
        Format::Csv => read_csv(reader, |entry| calls.add(entry))?,
        Format::Json => {
            for line in lines(reader) {
                // A log that was cut with `head` or `tail` has half a line at that end.
                calls.add(serde_json::from_str(&line?).unwrap_or_default());
            }
        }
    }
    std::mem::take(&mut calls.untimed).into_values().for_each(&mut calls.take);
    Ok(calls.count)
}

/// A log holds whatever bytes its clients sent, so they need not be UTF-8.
fn lines(reader: impl BufRead) -> impl Iterator<Item = Result<String>> {
    reader.split(b'\n').map(|line| Ok(String::from_utf8_lossy(&line?).trim_end_matches('\r').to_owned()))
}

fn read_stderr(reader: impl BufRead, mut take: impl FnMut(Entry)) -> Result<()> {
    let mut entry = Entry::default();
    let mut is_in_detail = false;
    for line in lines(reader) {
        let line = line?;
        if let Some(more) = line.strip_prefix('\t') {
            let field = if is_in_detail { &mut entry.detail } else { &mut entry.message };
            field.push('\n');
            field.push_str(more);
            continue;
        }
        let Some(found) = LINE.captures(&line) else { continue };
        let text = &line[found[0].len()..];
        is_in_detail = &found[2] == "DETAIL";
        if is_in_detail {
            entry.detail = text.into();
        } else if &found[2] != "LOCATION" {
            let pid = PROCESS.captures(&found[1]).and_then(|process| process[1].parse().ok()).unwrap_or(0);
            let next = Entry { pid, message: text.into(), ..Entry::default() };
            take(std::mem::replace(&mut entry, next));
        }
    }
    take(entry);
    Ok(())
}

fn read_csv(reader: impl BufRead, mut take: impl FnMut(Entry)) -> Result<()> {
    let records = csv::ReaderBuilder::new().has_headers(false).flexible(true).from_reader(reader);
    for record in records.into_byte_records() {
        let record = record?;
        let field = |at| String::from_utf8_lossy(record.get(at).unwrap_or_default()).into_owned();
        take(Entry {
            pid: field(CSV_PROCESS).parse().unwrap_or(0),
            message: field(CSV_MESSAGE),
            detail: field(CSV_DETAIL),
            application_name: field(CSV_APPLICATION),
        });
    }
    Ok(())
}

/// Turns entries into calls. With `log_statement`, a call's time comes in a later entry of the same process.
struct Calls<F> {
    take: F,
    untimed: BTreeMap<u64, Call>,
    count: u64,
}

impl<F: FnMut(Call)> Calls<F> {
    fn add(&mut self, entry: Entry) {
        let Some(found) = MESSAGE.captures(&entry.message) else { return };
        let ms = found.get(1).and_then(|ms| ms.as_str().parse::<f64>().ok());
        let sql = &entry.message[found[0].len()..];
        let is_statement = found.get(2).is_some() && entry.application_name != "aspect";
        let is_only_time = ms.is_some() && sql.is_empty();
        if is_only_time && let Some(call) = self.untimed.remove(&entry.pid) {
            (self.take)(Call { total_ms: ms, ..call });
        }
        if !is_statement {
            return;
        }
        self.count += 1;
        let call = Call { sql: sql.into(), values: parameters(&entry.detail), calls: 1, total_ms: ms };
        let complete = if ms.is_some() { Some(call) } else { self.untimed.insert(entry.pid, call) };
        if let Some(call) = complete {
            (self.take)(call);
        }
    }
}

/// From `parameters: $1 = 'a', $2 = NULL`.
fn parameters(detail: &str) -> BTreeMap<usize, Value> {
    let pieces = solid(detail);
    if !pieces.first().is_some_and(|first| first.is("parameters")) {
        return BTreeMap::new();
    }
    let assignments = pieces.windows(3).filter_map(|three| {
        let value = match &three[2].token {
            Token::SingleQuotedString(text) => Value::Text(text.replace("''", "'")),
            _ => Value::Null,
        };
        Some((three[0].parameter()?, value))
    });
    assignments.collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn calls(log: &str) -> Vec<(String, Option<f64>, Vec<String>)> {
        let mut calls = Vec::new();
        let take = |call: Call| {
            calls.push((call.sql, call.total_ms, call.values.values().map(Value::to_string).collect()))
        };
        read_from(log.as_bytes(), Format::of_text(log).unwrap(), take).unwrap();
        calls
    }

    #[test]
    fn the_three_formats_give_the_same_call() {
        let stderr = "2024-01-01 10:00:00 UTC [7] LOG:  duration: 9.0 ms  bind a: select 0\n\
            2024-01-01 10:00:00 UTC [7] LOG:  duration: 1.5 ms  execute <unnamed>: select $1,\r\n\t$2\n\
            2024-01-01 10:00:00 UTC [7] DETAIL:  Parameters: $1 = 'it''s, $2 = 3', $2 = NULL\n\
            2024-01-01 10:00:00 UTC [7] ERROR:  no\n2024-01-01 10:00:00 UTC [7] STATEMENT:  select no\n";
        let csv = "2024-01-01 10:00:00.1 UTC,\"u\",\"d\",7,,s,1,,t,,0,LOG,00000,\
            \"duration: 1.5 ms  execute S_1/C_2: select $1,\n$2\",\"parameters: $1 = 'it''s, $2 = 3', $2 = NULL\",,,,,,,,\"app\"\n";
        let json = r#"{"pid":7,"message":"duration: 1.5 ms  execute a: select $1,\n$2","detail":"parameters: $1 = 'it''s, $2 = 3', $2 = NULL"}
{"pid":8,"message":"statement: select 1","application_name":"aspect"}
{"pid":9,"mess"#;
        let expected = [("select $1,\n$2".into(), Some(1.5), vec!["'it''s, $2 = 3'".into(), "null".into()])];
        for log in [stderr, csv, json] {
            assert_eq!(calls(log), expected);
        }
    }

    #[test]
    fn a_later_duration_belongs_to_its_own_process() {
        let log = "[1] LOG:  statement: table a\n[2] LOG:  statement: table b\n[1] LOG:  duration: 3 ms\n";
        assert_eq!(calls(log), [("table a".into(), Some(3.0), vec![]), ("table b".into(), None, vec![])]);
    }

    #[test]
    fn a_script_that_speaks_of_logs_is_none() {
        assert_eq!(Format::of_text("-- LOG:  statement: x\nselect 'ERROR:  x'"), None);
    }
}
