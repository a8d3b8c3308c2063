//! Puts the lines of a plain log together into entries, whatever `log_line_prefix` and a collector put before them.

use std::collections::BTreeMap;
use std::sync::LazyLock;

use regex::Regex;

use super::sessions::{MAX_SESSIONS, Sessions};
use super::{Entry, Origin};
use crate::text::pattern;

/// The start of a message: the prefix, the severity or the name of a further field, and perhaps a SQLSTATE.
static START: LazyLock<Regex> = LazyLock::new(|| {
    let labels =
        "LOG|ERROR|FATAL|PANIC|WARNING|NOTICE|INFO|DEBUG|DETAIL|HINT|QUERY|CONTEXT|STATEMENT|LOCATION";
    pattern(&format!(r"^(.*?)({labels}):( +)(?:\d[0-9A-Z]{{4}}: )?"))
});
/// What `docker compose logs`, `kubectl logs` and their `--timestamps` put before each line.
static CONTAINER: LazyLock<Regex> = LazyLock::new(|| {
    pattern(
        r"^(?<writer>[\w.-]+ +\|(?: |$)|\[pod/\S+\] )?(?:\d{4}-\d\d-\d\dT[\d:.]+Z(?: std\w+ [FP])?(?: |$))?",
    )
});
/// What syslog, journald and Heroku put there. PostgreSQL numbers the parts of a message that it sends to syslog.
static SYSLOG: LazyLock<Regex> = LazyLock::new(|| {
    pattern(
        r"^(?:[\w:.+-]+ +){1,5}(?<writer>[\w@./-]+\[[\w.-]+\]):(?: \[[A-Z_]+\])?(?: \[\d+(?:-(?<part>\d+))?\])?(?: |$)",
    )
});
static COLOUR: LazyLock<Regex> = LazyLock::new(|| pattern(r"\x1b\[[\d;]*m"));
/// A line that starts with a time is some program's own.
static DATED: LazyLock<Regex> =
    LazyLock::new(|| pattern(r"^\W?(?:\d{4}[-/]\d\d[-/]\d\d|\w{3} +\d+ \d\d:\d\d)"));

static PROCESS: LazyLock<Regex> = LazyLock::new(|| pattern(r"\[(?:postgres\.)?(\d+)\]"));
/// `%c`, `pid=%p` and `[%p-%l]`.
static OTHER_SESSION: LazyLock<Regex> =
    LazyLock::new(|| pattern(r#"\b([0-9a-f]{8}\.[0-9a-f]+)\b|\bpid="?(\d+)|\[(\d+)-\d+\]"#));
static USER_AT_DATABASE: LazyLock<Regex> = LazyLock::new(|| pattern(r"([\w.$@-]+)@([\w.$-]+)(?:[ :,\]]|$)"));
static NAMED: LazyLock<Regex> = LazyLock::new(|| {
    pattern(r#"\b(user|usr|db|database|app|application_name)=(?:"([^"]*)"|([^\s,:\[\]]*))"#)
});

/// Without colours, the zeros that rotation leaves in a file, and a web page's hard spaces outside of values.
pub fn plain(line: &str) -> String {
    let line = COLOUR.replace_all(line, "");
    let (start, values) = line.split_at(line.find('\'').unwrap_or(line.len()));
    (start.replace('\u{a0}', " ") + values).replace('\0', "")
}

/// Whether a line starts a message, and is no comment or string of some script.
pub fn is_from_server(line: &str) -> bool {
    let Some(found) = START.captures(line) else { return false };
    // A web page shows two spaces as one.
    let is_usual = found[3].len() > 1 || line[found[0].len()..].starts_with("duration: ");
    is_usual
        && !found[1].contains('\'')
        && !["--", "/*", "*"].iter().any(|mark| line.trim_start().starts_with(mark))
}

impl Origin {
    /// From the prefix of a line, or from the message about a new connection.
    pub(super) fn named_in(text: &str) -> Origin {
        let mut origin = Origin::default();
        if let Some(found) = USER_AT_DATABASE.captures(text) {
            (origin.user, origin.database) = (found[1].into(), found[2].into());
        }
        for found in NAMED.captures_iter(text) {
            let field = match &found[1] {
                "user" | "usr" => &mut origin.user,
                "db" | "database" => &mut origin.database,
                _ => &mut origin.application,
            };
            *field = found.get(2).or(found.get(3)).map_or("", |value| value.as_str()).into();
        }
        origin
    }
}

fn session_in(prefix: &str) -> String {
    // A collector's own process comes before the server's.
    let found = PROCESS.captures_iter(prefix).last().or_else(|| OTHER_SESSION.captures(prefix));
    found.and_then(|found| Some(found.iter().skip(1).flatten().next()?.as_str().into())).unwrap_or_default()
}

/// An entry that further lines may add to.
struct OpenEntry {
    entry: Entry,
    /// The label of its last line.
    label: String,
}

impl OpenEntry {
    fn append(&mut self, text: &str) {
        let field = match self.label.as_str() {
            "DETAIL" => &mut self.entry.detail,
            "CONTEXT" => &mut self.entry.context,
            "STATEMENT" => &mut self.entry.statement,
            "HINT" | "QUERY" | "LOCATION" => return,
            _ => &mut self.entry.message,
        };
        field.push_str(text);
    }
}

pub struct Lines<'a> {
    pub sessions: Sessions<'a>,
    /// By session, since a collector may mix the lines of several.
    open: BTreeMap<String, OpenEntry>,
    /// For each container or process that writes to the log, the session of its last message.
    last_session: BTreeMap<String, String>,
}

impl<'a> Lines<'a> {
    pub fn new(sessions: Sessions<'a>) -> Lines<'a> {
        Lines { sessions, open: BTreeMap::new(), last_session: BTreeMap::new() }
    }

    pub fn add(&mut self, line: &str) {
        let line = plain(line);
        let syslog = SYSLOG.captures(&line).filter(|found| !START.is_match(&found[0]));
        let Some(found) = syslog else {
            let found = CONTAINER.captures(&line).expect("the pattern matches any text");
            let writer = found.name("writer").map_or("", |writer| writer.as_str().trim_end());
            return self.add_from(writer, &line[found[0].len()..], false);
        };
        let text = line[found[0].len()..].replace("#011", "\t").replace("#015", "");
        let is_later_part = found.name("part").is_some_and(|part| part.as_str() != "1");
        for (nth, text) in text.split("#012").enumerate() {
            self.add_from(&found["writer"], text, is_later_part && nth == 0);
        }
    }

    fn add_from(&mut self, writer: &str, text: &str, is_later_part: bool) {
        let is_indented = text.starts_with('\t') || text.starts_with(' ') && !is_from_server(text);
        if let Some(found) = START.captures(text).filter(|_| !is_indented) {
            let prefix = format!("{writer} {}", &found[1]);
            return self.start(writer, &prefix, &found[2], &text[found[0].len()..]);
        }
        let session = self.last_session.get(writer);
        let Some(open) = session.and_then(|session| self.open.get_mut(session)) else { return };
        match text.strip_prefix('\t') {
            Some(text) => open.append(&format!("\n{text}")),
            // For syslog, the server breaks a long line before one of its spaces.
            None if is_later_part => open.append(text),
            None if DATED.is_match(text) => {}
            None => open.append(&format!("\n{text}")),
        }
    }

    fn start(&mut self, writer: &str, prefix: &str, label: &str, text: &str) {
        if self.open.len() > MAX_SESSIONS {
            self.close_all();
        }
        let session = session_in(prefix);
        self.last_session.insert(writer.into(), session.clone());
        let is_field = ["DETAIL", "HINT", "QUERY", "CONTEXT", "STATEMENT", "LOCATION"].contains(&label);
        if !is_field && let Some(closed) = self.open.remove(&session) {
            self.sessions.add(closed.entry);
        }
        let open = self.open.entry(session.clone()).or_insert_with(|| {
            let entry = Entry {
                session,
                origin: Origin::named_in(prefix),
                severity: label.into(),
                ..Entry::default()
            };
            OpenEntry { entry, label: String::new() }
        });
        open.label = label.into();
        open.append(text);
    }

    fn close_all(&mut self) {
        self.last_session.clear();
        for open in std::mem::take(&mut self.open).into_values() {
            self.sessions.add(open.entry);
        }
    }

    pub fn finish(mut self) {
        self.close_all();
        self.sessions.end_all();
    }
}
