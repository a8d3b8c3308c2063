//! Follows each session of a log, and makes transactions of the messages about its statements.

use std::collections::BTreeMap;
use std::sync::LazyLock;

use regex::Regex;

use super::{Entry, Origin};
use crate::sql::tokens::{Piece, pieces, solid};
use crate::text::pattern;
use crate::workload::input::client::{Call, Client, SessionCommand, Transaction};
use crate::workload::input::prepared::{call_of, declared, prepared};
use crate::workload::input::recorded::{LeftOut, Recorded};
use crate::workload::parameters::Value;
use crate::workload::unit::Protocol;

/// With more, all are taken to have ended, so that memory stays bounded.
pub const MAX_SESSIONS: usize = 50_000;
/// A longer transaction is cut into parts.
const MAX_CALLS: usize = 200;
/// The log does not say how long a cancelled statement ran, and it would have taken longer still.
const CANCELLED_MS: f64 = 60_000.0;
/// Drivers parse statements ahead of their calls. One that took this long counts although no call follows it.
const SLOW_PARSE_MS: f64 = 5.0;
/// Settings that are about the client's connection, or that Aspect must choose itself.
const CLIENT_SETTINGS: [&str; 6] =
    ["application_name", "characteristics", "client_encoding", "datestyle", "names", "statement_timeout"];

static MESSAGE: LazyLock<Regex> = LazyLock::new(|| {
    let step = r"(?<step>statement|parse|bind|execute fetch from|execute|plan)(?: (?<name>.*?))?:(?:\s|$)";
    pattern(&format!(r"^(?:duration: (?<ms>[\d.]+) ms *)?(?:{step})?"))
});

/// The steps of one call, in order. Each may have a message of its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Step {
    Parse,
    Bind,
    Execute,
    Fetch,
}

/// What a client sent at once, which later messages may say more about.
struct Request {
    call: Call,
    step: Step,
    /// With `log_statement`, the time comes in a later message.
    is_timed: bool,
    /// The query that an `EXECUTE` runs.
    query: Option<String>,
}

#[derive(Default)]
struct Session {
    origin: Origin,
    client: Client,
    pending: Option<Request>,
}

pub struct Sessions<'a> {
    pub recorded: &'a mut Recorded,
    open: BTreeMap<String, Session>,
}

impl<'a> Sessions<'a> {
    pub fn new(recorded: &'a mut Recorded) -> Sessions<'a> {
        Sessions { recorded, open: BTreeMap::new() }
    }

    pub(super) fn add(&mut self, entry: Entry) {
        if self.open.len() > MAX_SESSIONS {
            self.end_all();
        }
        let mut session = self.open.remove(&entry.session).unwrap_or_default();
        if entry.message.starts_with("disconnection:") {
            return session.end(self.recorded);
        }
        if entry.message.starts_with("connection authorized:") {
            session.end(self.recorded);
            session.origin = Origin::named_in(&entry.message);
        }
        // Where the log does not tell sessions apart, no statement is known to follow another.
        if entry.session.is_empty() && !session.is_continued_by(&entry) {
            session.end(self.recorded);
        }
        session.add(&entry, self.recorded);
        self.open.insert(entry.session, session);
    }

    pub fn end_all(&mut self) {
        for mut session in std::mem::take(&mut self.open).into_values() {
            session.end(self.recorded);
        }
    }
}

impl Request {
    fn of(entry: &Entry) -> Option<Request> {
        let found = MESSAGE.captures(&entry.message)?;
        let step = match found.name("step")?.as_str() {
            "parse" => Step::Parse,
            "bind" => Step::Bind,
            "statement" | "execute" => Step::Execute,
            "execute fetch from" => Step::Fetch,
            _ => return None,
        };
        let protocol = match found.name("name") {
            None => Protocol::Text,
            Some(name) if name.as_str().starts_with("<unnamed>") => Protocol::Bound,
            Some(_) => Protocol::Prepared,
        };
        let ms = time_in(entry);
        let sql = entry.message[found[0].len()..].trim();
        let call =
            Call { protocol, given: parameters(&entry.detail), ms: ms.unwrap_or(0.0), ..Call::of(sql) };
        let query =
            entry.detail.strip_prefix("prepare: ").and_then(|text| prepared(statements(text).first()?));
        Some(Request { call, step, is_timed: ms.is_some(), query: query.map(|(_, query)| query.into()) })
    }

    fn is_continued_by(&self, next: &Request) -> bool {
        self.call.sql == next.call.sql && (self.step < next.step || next.step == Step::Fetch)
    }

    /// Whether an error about `sql` is about this request.
    fn is_running(&self, sql: &str) -> bool {
        self.call.sql == sql && (!self.is_timed || self.step < Step::Execute)
    }
}

impl Session {
    fn is_continued_by(&self, entry: &Entry) -> bool {
        let next = Request::of(entry);
        next.is_none_or(|next| self.pending.as_ref().is_some_and(|pending| pending.is_continued_by(&next)))
    }

    fn add(&mut self, entry: &Entry, recorded: &mut Recorded) {
        let statement = entry.statement.trim();
        if let Some(mut next) = Request::of(entry) {
            if let Some(earlier) = self.pending.take_if(|pending| pending.is_continued_by(&next)) {
                next.call.ms += earlier.call.ms;
                next.call.given.extend(earlier.call.given);
            }
            self.start(next, entry, recorded);
        } else if entry.message.starts_with("canceling statement") && !statement.is_empty() {
            let running = self.pending.take_if(|pending| pending.is_running(statement));
            let unlogged = || Call { given: parameters(&entry.context), ..Call::of(statement) };
            let call = Call { ms: CANCELLED_MS, ..running.map_or_else(unlogged, |running| running.call) };
            self.start(Request { call, step: Step::Execute, is_timed: true, query: None }, entry, recorded);
        } else if entry.severity == "ERROR" && !statement.is_empty() {
            self.pending.take_if(|pending| pending.is_running(statement));
            recorded.leave_out(LeftOut::Failed, 1);
            self.end_transaction(recorded);
        } else if let Some(ms) = time_in(entry).filter(|_| entry.message.trim_end().ends_with(" ms")) {
            if let Some(pending) = self.pending.as_mut().filter(|pending| !pending.is_timed) {
                pending.call.ms += ms;
                pending.is_timed = true;
            }
        } else if !statement.is_empty() || time_in(entry).is_some() {
            recorded.leave_out(LeftOut::OtherMessage, 1);
        }
    }

    fn start(&mut self, request: Request, entry: &Entry, recorded: &mut Recorded) {
        self.send_pending(recorded);
        self.pending = Some(request);
        let Origin { user, database, application } = &mut self.origin;
        let said = &entry.origin;
        for (known, said) in
            [(user, &said.user), (database, &said.database), (application, &said.application)]
        {
            if !said.is_empty() {
                known.clone_from(said);
            }
        }
    }

    fn send_pending(&mut self, recorded: &mut Recorded) {
        let Some(Request { call: whole, step, query, .. }) = self.pending.take() else { return };
        if step == Step::Parse && whole.ms < SLOW_PARSE_MS {
            return recorded.leave_out(LeftOut::OnlyParsed, 1);
        }
        // The statements of one message share its time, and are one transaction unless they say otherwise.
        let statements = statements(&whole.sql);
        let is_control = |sql: &&str| {
            matches!(SessionCommand::of(sql), Some(SessionCommand::Begin(_) | SessionCommand::End { .. }))
        };
        let is_implicit =
            statements.len() > 1 && !self.client.is_in_transaction() && !statements.iter().any(is_control);
        if is_implicit {
            self.client.begin();
        }
        for &sql in &statements {
            let sql = declared(sql).unwrap_or(sql).to_owned();
            let ms = whole.ms / statements.len() as f64;
            let call = Call { ms, protocol: whole.protocol, given: whole.given.clone(), ..Call::of(&sql) };
            match query.as_deref().filter(|_| statements.len() == 1) {
                Some(query) => self.send(call_of(query, call), recorded),
                None => self.send(call, recorded),
            }
        }
        if is_implicit {
            self.end_transaction(recorded);
        }
    }

    fn send(&mut self, call: Call, recorded: &mut Recorded) {
        let is_set = call.sql.get(..3).is_some_and(|start| start.eq_ignore_ascii_case("set"));
        if is_set
            && let Some(SessionCommand::Set(name) | SessionCommand::SetLocal(name)) =
                SessionCommand::of(&call.sql)
            && CLIENT_SETTINGS.contains(&name.as_str())
        {
            return recorded.leave_out(LeftOut::Utility, 1);
        }
        if self.client.held() == MAX_CALLS {
            let part = self.client.begin();
            self.record(part, recorded);
        }
        match self.client.send(call) {
            Ok(completed) => self.record(completed, recorded),
            Err(_) => recorded.leave_out(LeftOut::Cut, 1),
        }
    }

    fn record(&self, transaction: Option<Transaction>, recorded: &mut Recorded) {
        let Some(transaction) = transaction else { return };
        if self.origin.application == "aspect" {
            return recorded.leave_out(LeftOut::Own, transaction.calls.len() as u64);
        }
        let user = Some(self.origin.user.clone()).filter(|user| !user.is_empty());
        recorded.add(
            &self.origin.database,
            Transaction { role: transaction.role.or(user), ..transaction },
            1,
        );
    }

    fn end_transaction(&mut self, recorded: &mut Recorded) {
        self.send_pending(recorded);
        let transaction = self.client.end();
        self.record(transaction, recorded);
    }

    fn end(&mut self, recorded: &mut Recorded) {
        self.end_transaction(recorded);
        *self = Session::default();
    }
}

fn time_in(entry: &Entry) -> Option<f64> {
    MESSAGE.captures(&entry.message)?.name("ms")?.as_str().parse().ok()
}

/// The statements of one message, without the blanks around them.
fn statements(text: &str) -> Vec<&str> {
    let pieces = pieces(text);
    let trimmed = |own: &[Piece]| {
        let last = own.iter().rfind(|piece| !piece.is_blank())?;
        Some(text[own[0].start..last.range().end].trim_start())
    };
    pieces.split(|piece| piece.is(";")).filter_map(trimmed).collect()
}

/// From `parameters: $1 = 'a', $2 = NULL`. A value that `log_parameter_max_length` has cut is left to the data.
fn parameters(text: &str) -> BTreeMap<usize, Vec<Value>> {
    let Some((_, list)) = text.split_once("arameters: ").filter(|(_, list)| list.starts_with('$')) else {
        return BTreeMap::new();
    };
    let assignment = |three: &[Piece]| {
        let value = match three[2].string() {
            Some(text) if !text.ends_with("...") => Value::text(text),
            None if three[2].is("null") => Value::Null,
            _ => return None,
        };
        Some((three[0].parameter()?, vec![value]))
    };
    solid(list).windows(3).filter_map(assignment).collect()
}
