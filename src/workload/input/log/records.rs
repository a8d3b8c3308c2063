//! Reads the logs that come as records: csvlog, jsonlog, and the JSON or CSV in which hosts wrap a plain log's lines.

use std::io::BufRead;

use anyhow::{Context, Result};
use serde::Deserialize;
use serde_json::Value;

use super::lines::Lines;
use super::sessions::Sessions;
use super::{Entry, Origin};
use crate::workload::input::recorded::LeftOut;

pub fn read_csv(reader: impl BufRead, sessions: &mut Sessions) -> Result<()> {
    let records = csv::ReaderBuilder::new().has_headers(false).flexible(true).from_reader(reader);
    for record in records.into_byte_records() {
        let record = record?;
        let column = |at| String::from_utf8_lossy(record.get(at).unwrap_or_default()).into_owned();
        sessions.add(Entry {
            session: column(3),
            origin: Origin { user: column(1), database: column(2), application: column(22) },
            severity: column(11),
            message: column(13),
            detail: column(14),
            context: column(18),
            statement: column(19),
        });
    }
    Ok(())
}

/// What Cloud SQL's and CloudWatch's consoles call the columns of an export.
const MESSAGE_COLUMNS: [&str; 3] = ["textPayload", "message", "@message"];
const TIME_COLUMNS: [&str; 2] = ["timestamp", "@timestamp"];

pub fn is_export(head: &str) -> bool {
    let header = head.lines().next().unwrap_or_default().split(',').map(|name| name.trim_matches('"'));
    let has = |names: &[&str]| header.clone().any(|name| names.contains(&name));
    has(&MESSAGE_COLUMNS) && has(&TIME_COLUMNS)
}

pub fn read_export(reader: impl BufRead, lines: &mut Lines) -> Result<()> {
    let mut table = csv::ReaderBuilder::new().flexible(true).from_reader(reader);
    let header = table.headers()?.clone();
    let mut records = Vec::new();
    for row in table.into_byte_records() {
        let row = row?;
        let cell = |names: &[&str]| {
            let found = header.iter().zip(&row).find(|(name, _)| names.contains(name));
            found.map(|(_, cell)| String::from_utf8_lossy(cell).into_owned()).unwrap_or_default()
        };
        let (message, timestamp) = (cell(&MESSAGE_COLUMNS), cell(&TIME_COLUMNS).into());
        records.push(Record { message, timestamp, ..Record::default() });
    }
    add_in_order(records, lines);
    Ok(())
}

/// The fields are jsonlog's. The other names are those of Cloud SQL, RDS, Docker, journald and CloudNativePG.
#[derive(Debug, Default, Deserialize)]
#[serde(default)]
struct Record {
    #[serde(alias = "textPayload", alias = "LogFileData", alias = "log", alias = "MESSAGE")]
    message: String,
    timestamp: Value,
    #[serde(alias = "process_id")]
    pid: Value,
    #[serde(alias = "user_name")]
    user: String,
    #[serde(alias = "database_name")]
    dbname: String,
    application_name: String,
    error_severity: String,
    detail: String,
    context: String,
    #[serde(alias = "query")]
    statement: String,
    /// Records within this one.
    events: Vec<Record>,
    record: Option<Box<Record>>,
}

impl Record {
    fn add_to(self, lines: &mut Lines) {
        for inner in self.events.into_iter().chain(self.record.map(|record| *record)) {
            inner.add_to(lines);
        }
        if self.pid.is_null() {
            return self.message.lines().for_each(|line| lines.add(line));
        }
        lines.sessions.add(Entry {
            session: self.pid.to_string(),
            origin: Origin { user: self.user, database: self.dbname, application: self.application_name },
            severity: self.error_severity,
            message: self.message,
            detail: self.detail,
            context: self.context,
            statement: self.statement,
        });
    }

    /// An export has all its times in one zone.
    fn time(&self) -> Option<jiff::civil::DateTime> {
        self.timestamp.as_str()?.trim_end_matches('Z').parse().ok()
    }
}

pub fn add_json_line(line: &str, lines: &mut Lines) {
    match serde_json::from_str::<Record>(line) {
        Ok(record) => record.add_to(lines),
        Err(_) if line.trim().is_empty() => {}
        Err(_) => lines.sessions.recorded.leave_out(LeftOut::Cut, 1),
    }
}

pub fn read_document(mut reader: impl BufRead, lines: &mut Lines) -> Result<()> {
    const FAULT: &str = "it starts as JSON, but is no whole export of a log; export it again";
    let is_array = reader.fill_buf()?.trim_ascii_start().starts_with(b"[");
    let records: Vec<Record> = match is_array {
        true => serde_json::from_reader(reader).context(FAULT)?,
        false => serde_json::Deserializer::from_reader(reader)
            .into_iter()
            .collect::<Result<_, _>>()
            .context(FAULT)?,
    };
    add_in_order(records, lines);
    Ok(())
}

/// Hosts export the newest record first, unless they are told otherwise.
fn add_in_order(mut records: Vec<Record>, lines: &mut Lines) {
    let ends = records.first().and_then(Record::time).zip(records.last().and_then(Record::time));
    if ends.is_some_and(|(first, last)| first > last) {
        records.reverse();
    }
    records.into_iter().for_each(|record| record.add_to(lines));
}
