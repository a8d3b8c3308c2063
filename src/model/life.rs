//! How a table's rows change after they are made, as far as the source shows it.
//!
//! Every list of values here has one entry for each row of the source, or is empty where it would say nothing.
//! Columns are positions in the table.

use std::sync::{Arc, LazyLock};

use super::{LinkId, NO_VALUE, NULL, Row, Rule, RuleKind, Source, TableId};

/// A set of a table's events, with a bit for each position in [`Life::events`].
pub type Events = u16;

/// The phase of a row whose state does not pass by itself.
pub const LASTING: u8 = u8::MAX;

#[derive(Clone, Debug, Default)]
pub struct Life {
    /// When the source was seen.
    pub now: i64,
    pub births: Arc<[i64]>,
    pub events: Vec<Event>,
    /// Rows of different kinds never learn from each other: only questions are closed, and never answers.
    pub kinds: Vec<u16>,
    /// Among the rows with the same events, the order in which states pass, as `open` gives way to `pending`.
    pub phases: Vec<u8>,
    /// A time that a check puts before the row's events.
    pub floors: Vec<i64>,
    /// The columns that say which state a row is in.
    pub states: Vec<usize>,
    /// The columns and links that are set in some states only, such as `closed_by`.
    pub details: Vec<usize>,
    pub detail_links: Vec<LinkId>,
    pub touches: Vec<Touch>,
    pub tallies: Vec<Tally>,
    /// Where a tally rises with the children: the links on which they count, and how many each row has.
    pub counted_links: Vec<LinkId>,
    pub children: Vec<u32>,
    pub superseding: Option<Superseding>,
    pub retention: Option<Retention>,
    pub ownership: Option<Ownership>,
}

/// Something that happens to a row at most once.
#[derive(Clone, Debug, Default)]
pub struct Event {
    /// None where only the row's children show it, as when they stop coming.
    pub column: Option<usize>,
    /// `NO_VALUE` where it has not happened.
    pub times: Vec<i64>,
    pub is_date: bool,
    /// The links on which the row gets no children afterwards, each with the time that stragglers have.
    pub ends: Vec<(LinkId, i64)>,
}

/// A time that is set again and again, such as `updated_at`.
#[derive(Clone, Debug, Default)]
pub struct Touch {
    pub column: usize,
    pub times: Vec<i64>,
    pub is_optional: bool,
    /// Whether a change of state sets it.
    pub follows_state: bool,
    /// The links on which a new child sets it.
    pub follows_links: Vec<LinkId>,
    /// Set where rows are touched for as long as they are in use. The share in use falls as this power of the age.
    pub fading: Option<f64>,
    /// Where it is the time of the latest child and those are purged: how long they are kept.
    pub children_kept: Option<i64>,
}

/// A number that builds up with age, such as `view_count`.
#[derive(Clone, Debug)]
pub struct Tally {
    pub column: usize,
    pub values: Vec<i64>,
    pub rise: Rise,
}

/// What a tally rises with.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Rise {
    /// Beyond the oldest age in the source, it rises as this power of the age.
    WithAge { power: f64 },
    /// Old rows have more of it since they have more children, as with a user's reputation.
    WithChildren,
}

/// Each row is current until the next one of its group starts. That is the table's only event.
#[derive(Clone, Debug, Default)]
pub struct Superseding {
    /// A group has the same parents on these links, and the same class.
    pub links: Vec<LinkId>,
    pub classes: Vec<i64>,
    /// The column that says when a row starts, and its values. It may be a range, which then also holds the end.
    pub start: usize,
    pub starts: Vec<i64>,
    /// The end of a row less the start of the next, such as minus one day.
    pub offset: i64,
    /// The rows that have ended although none came after them.
    pub ends_alone: Vec<bool>,
}

/// When rows are purged.
#[derive(Clone, Debug, Default)]
pub struct Retention {
    /// All rows that were made within this time before [`Life::now`] are still there.
    pub complete: i64,
    /// None where rows only go with their parents.
    pub expiry: Option<Expiry>,
    /// How many rows were ever made, where the keys tell.
    pub ever_made: Option<f64>,
}

/// A row goes some time after that in one of its columns.
#[derive(Clone, Debug, Default)]
pub struct Expiry {
    pub column: usize,
    pub times: Vec<i64>,
    /// For how long most rows are kept, and each. A row that stays has the greatest number.
    pub usual: i64,
    pub kept: Vec<i64>,
    /// The column by whose values rows are kept for different times.
    pub by: Option<usize>,
}

/// Each row belongs to an *owner* that gets such rows steadily for as long as it lives: a tenant, a device or a
/// subscription.
#[derive(Clone, Debug, Default)]
pub struct Ownership {
    /// The links that lead to the owner.
    pub path: Vec<LinkId>,
    /// The table's links whose parents have the row's own owner.
    pub within: Vec<LinkId>,
    /// Each owner's rate changes as this power of the database's age.
    pub power: f64,
}

/// What a column is to a life. The numbers are positions in the life's lists.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ageing {
    Event(usize),
    State,
    Detail,
    Touch(usize),
    Tally(usize),
}

impl Life {
    pub fn ageing(&self, column: usize) -> Option<Ageing> {
        let event = self.events.iter().position(|event| event.column == Some(column));
        let touch = self.touches.iter().position(|touch| touch.column == column);
        let tally = self.tallies.iter().position(|tally| tally.column == column);
        let found = [
            event.map(Ageing::Event),
            self.states.contains(&column).then_some(Ageing::State),
            self.details.contains(&column).then_some(Ageing::Detail),
            touch.map(Ageing::Touch),
            tally.map(Ageing::Tally),
        ];
        found.into_iter().flatten().next()
    }

    /// Whether rows go from one state to another.
    pub fn has_stages(&self) -> bool {
        !self.events.is_empty() || !self.states.is_empty()
    }

    pub fn kind(&self, row: Row) -> u16 {
        self.kinds.get(row as usize).copied().unwrap_or(0)
    }

    pub fn phase(&self, row: Row) -> u8 {
        self.phases.get(row as usize).copied().unwrap_or(LASTING)
    }

    /// The events that have happened to a source row.
    pub fn happened(&self, row: Row) -> Events {
        self.events_where(|event| event.times[row as usize] != NO_VALUE)
    }

    /// When a source row had its last event, or else was made.
    pub fn last_change(&self, row: Row) -> i64 {
        let times = self.events.iter().map(|event| event.times[row as usize]);
        times.fold(self.births[row as usize], i64::max)
    }

    /// When the first of some events happened to a source row.
    pub fn first_of(&self, events: Events, row: Row) -> Option<i64> {
        let chosen = self.events.iter().enumerate().filter(|(at, _)| events & 1 << at != 0);
        chosen.map(|(_, event)| event.times[row as usize]).filter(|&time| time != NO_VALUE).min()
    }

    pub fn events_where(&self, test: impl Fn(&Event) -> bool) -> Events {
        let chosen = self.events.iter().enumerate().filter(|(_, event)| test(event));
        chosen.map(|(at, _)| 1 << at).sum()
    }

    /// The events after which a row gets no children on a link.
    pub fn ends_of(&self, link: LinkId) -> Events {
        self.events_where(|event| event.ends.iter().any(|end| end.0 == link))
    }

    /// The events after which a row gets no children on some link.
    pub fn ends(&self) -> Events {
        self.events_where(|event| !event.ends.is_empty())
    }

    /// What some of the rows showed of their ends and owners at an earlier time.
    pub fn rewound(&self, rows: &[Row], time: i64) -> Life {
        fn of_rows<T: Copy>(values: &[T], rows: &[Row]) -> Vec<T> {
            rows.iter().filter_map(|&row| values.get(row as usize).copied()).collect()
        }
        let rewind = |event: &Event| {
            let times = of_rows(&event.times, rows).into_iter();
            let times = times.map(|happened| if happened > time { NO_VALUE } else { happened }).collect();
            Event { times, ends: event.ends.clone(), ..*event }
        };
        Life {
            now: time,
            births: of_rows(&self.births, rows).into(),
            events: self.events.iter().filter(|_| self.superseding.is_none()).map(rewind).collect(),
            kinds: of_rows(&self.kinds, rows),
            ownership: self.ownership.clone().filter(|_| self.retention.is_none()),
            ..Life::default()
        }
    }
}

impl Source {
    /// Lives are looked for only on the way into the future. Before that, no row has one.
    pub fn life(&self, table: TableId) -> &Life {
        static NONE: LazyLock<Life> = LazyLock::new(Life::default);
        self.lives.get(table).unwrap_or_else(|| &NONE)
    }

    pub fn is_purged(&self, table: TableId) -> bool {
        self.life(table).retention.is_some()
    }

    /// Whether a row goes when its parent on a link does. Otherwise it only loses the link.
    pub fn cascades(&self, link: LinkId) -> bool {
        let described = &self.schema.links[link];
        let is_required = |rule: &Rule| match rule.kind {
            RuleKind::MayHaveParent { link: own, .. } => own == link && rule.declared,
            _ => false,
        };
        described.child != described.parent
            && (!self.fields[link].contains(&NULL) || self.rules.iter().any(is_required))
    }

    /// The source row at the end of a path.
    pub fn follow(&self, path: &[LinkId], row: Row) -> Option<Row> {
        let parent =
            |row: Row, &link: &LinkId| Some(self.fields[link][row as usize]).filter(|&to| to != NULL);
        path.iter().try_fold(row, parent)
    }
}
