//! Gives each row its life, with what other rows add to it: the next row ends it, and children touch it.

use std::sync::Arc;

use itertools::Itertools;
use rustc_hash::FxHashMap;

use super::checks::Draft;
use super::{Parent, Replay, ReplayRow};
use crate::history::lives::{Aged, Lives, Subject, unit};
use crate::model::EndlessList;
use crate::model::{
    Ageing, Events, LinkId, NO_VALUE, NULL, Row, RuleKind, Source, TableId, TimeSpans, UniqueRule,
};

/// How many source rows a row asks for a parent on a link that its state newly calls for.
const TRIES: u64 = 24;

#[derive(Clone)]
pub struct TableAgeing {
    /// When the next row ends each.
    superseded: Times,
    /// For each touch, when each row got its latest new child.
    latest_children: Vec<Times>,
    /// By the index of the row, where a tally rises with them.
    new_children: EndlessList,
    /// For each of the life's detail links, the source rows that have it.
    linked: Arc<[Vec<Row>]>,
}

/// A time for some of a table's rows, by their index.
#[derive(Clone)]
struct Times(EndlessList);

impl Times {
    fn new() -> Times {
        Times(EndlessList::default())
    }

    fn get(&self, index: u64) -> Option<i64> {
        Some(self.0.get(index)).filter(|&stored| stored != 0).map(|stored| stored as i64 ^ i64::MIN)
    }

    fn set(&mut self, index: u64, time: i64) {
        self.0.set(index, (time ^ i64::MIN) as u64);
    }
}

impl TableAgeing {
    pub fn new(source: &Source, table: TableId) -> TableAgeing {
        let life = source.life(table);
        let linked = |&link: &LinkId| {
            source.fields[link].iter().positions(|&to| to != NULL).map(|row| row as Row).collect()
        };
        TableAgeing {
            superseded: Times::new(),
            latest_children: life.touches.iter().map(|_| Times::new()).collect(),
            new_children: EndlessList::default(),
            linked: life.detail_links.iter().map(linked).collect(),
        }
    }
}

impl Replay {
    #[inline]
    pub(super) fn lives(&self, table: TableId) -> &Lives {
        self.lessons[table].lives.get_or_init(|| {
            let life = self.source.life(table);
            Lives::new(
                life,
                life.retention.as_ref().map_or(2 * self.periods.length, |retention| retention.complete),
            )
        })
    }

    #[inline]
    fn subject(&self, table: TableId, row: ReplayRow) -> Subject {
        let is_superseded = self.source.life(table).superseding.is_some();
        Subject {
            template: row.template,
            shift: self.birth_shift(table, row),
            seed: self.seed_of(table, row),
            superseded: is_superseded
                .then(|| self.ageing[table].superseded.get(self.index(table, row)))
                .flatten(),
        }
    }

    /// When the first of some events happens to a row, if ever.
    pub(super) fn time_of(&self, table: TableId, row: ReplayRow, events: Events) -> Option<i64> {
        self.lives(table).time_of(self.source.life(table), self.subject(table, row), events)
    }

    /// Whether a row may no longer get a child on a link.
    #[inline]
    pub(super) fn has_ended(&self, link: LinkId, row: ReplayRow, time: i64) -> bool {
        let table = self.source.schema.links[link].parent;
        let life = self.source.life(table);
        let ends = life.events.iter().flat_map(|event| &event.ends).filter(|end| end.0 == link);
        let Some(grace) = ends.map(|end| end.1).max() else { return false };
        self.time_of(table, row, life.ends_of(link)).is_some_and(|end| end.saturating_add(grace) < time)
    }

    /// Whether a row's own time is up by the last date.
    pub(super) fn has_expired(&self, table: TableId, row: ReplayRow) -> bool {
        let until = self.periods.until;
        let expiry = self.lives(table).expiry(self.source.life(table), self.subject(table, row), until);
        expiry.is_some_and(|expiry| expiry <= until)
    }

    fn example(&self, table: TableId, row: ReplayRow) -> Row {
        self.lives(table).state(self.source.life(table), self.subject(table, row), self.periods.until).example
    }

    /// What a row holds in a column that ages, unless that is what it would hold if it did not.
    pub(super) fn value_at_date(&self, table: TableId, ageing: Ageing, row: ReplayRow) -> Option<Aged> {
        let (life, lives) = (self.source.life(table), self.lives(table));
        let until = self.periods.until;
        match ageing {
            Ageing::Event(event) => {
                let subject = self.subject(table, row);
                let is_range =
                    life.superseding.as_ref().is_some_and(|next| life.events[0].column == Some(next.start));
                if !is_range {
                    return lives.event(life, event, subject, until);
                }
                let (start, _) = self.span(table, self.superseding_rule(table)?.1, row)?;
                Some(Aged::Range(start, lives.time_of(life, subject, 1)))
            }
            Ageing::State | Ageing::Detail => {
                Some(self.example(table, row)).filter(|&example| example != row.template).map(Aged::Like)
            }
            Ageing::Tally(tally) => lives.tally(life, tally, self.subject(table, row), until, || {
                let old = if row.period == 0 { life.children[row.template as usize] } else { 0 };
                u64::from(old) + self.ageing[table].new_children.get(self.index(table, row))
            }),
            Ageing::Touch(at) => {
                let touch = &life.touches[at];
                let in_use_until = self.end_of_owner(table, row).unwrap_or(i64::MAX);
                let own = lives.touch(life, touch, self.subject(table, row), until, in_use_until);
                let by_child = match touch.follows_links.is_empty() {
                    true => None,
                    false => self.ageing[table].latest_children[at].get(self.index(table, row)),
                };
                match own.max(by_child) {
                    // A value such as `infinity` is no time, and stays.
                    None if touch.times[row.template as usize] == NO_VALUE => None,
                    None if touch.is_optional => Some(Aged::Null),
                    None => self.birth(table, row).map(Aged::Time),
                    Some(time) if row.period == 0 && time == touch.times[row.template as usize] => None,
                    Some(time) => Some(Aged::Time(time)),
                }
            }
        }
    }

    /// A row's parent at the last date. Its state decides whether it has one on a link such as `closed_by`.
    #[inline]
    pub(super) fn parent_at_date(&self, link: LinkId, row: ReplayRow) -> Option<ReplayRow> {
        let table = self.source.schema.links[link].child;
        let placed = self.held(link, table, row).row();
        let Some(detail) = self.source.life(table).detail_links.iter().position(|&detail| detail == link)
        else {
            return placed;
        };
        let example = self.example(table, row);
        if example == row.template {
            return placed;
        }
        let of_example = self.source.follow(&[link], example)?;
        placed.or_else(|| self.newly_set_parent(link, detail, row)).or(Some(ReplayRow::source(of_example)))
    }

    /// A parent that some source row has on the link, or its like in the row's owner, which breaks no rule.
    fn newly_set_parent(&self, link: LinkId, detail: usize, row: ReplayRow) -> Option<ReplayRow> {
        let described = &self.source.schema.links[link];
        let (table, schema) = (described.child, &self.source.schema);
        let mut draft = Draft { table, row, parents: vec![Parent::Unplaced; schema.links.len()] };
        for other in schema.links_from(table) {
            draft.parents[other] = self.held(other, table, row);
        }
        let linked = &self.ageing[table].linked[detail];
        let time = self.time(table, row.template, row.period);
        let of_others = (0..TRIES).filter_map(|attempt| {
            let other =
                linked[(unit(self.seed_of(table, row), 100 + attempt) * linked.len() as f64) as usize];
            Some(ReplayRow::source(self.source.follow(&[link], other)?))
        });
        let of_others =
            of_others.filter_map(|parent| self.in_owner_of(&draft, link, parent, time)).collect_vec();
        // Whoever made the row may also have closed it.
        let alike = schema.links_from(table).filter(|&other| schema.links[other].parent == described.parent);
        let own = alike.filter_map(|other| draft.parents[other].row()).collect_vec();
        of_others.into_iter().chain(own).find(|&parent| {
            draft.parents[link] = Parent::Row(parent);
            let mut rules = self.source.rules.iter().filter(|rule| rule.table == table);
            !rules.any(|rule| rule.kind.paths().concat().contains(&link) && self.breaks(&draft, rule))
        })
    }

    /// The rule that keeps the rows of each group in order, in a table whose rows supersede each other.
    fn superseding_rule(&self, table: TableId) -> Option<(&UniqueRule, &TimeSpans)> {
        self.source.rules.iter().filter(|rule| rule.table == table).find_map(|rule| match &rule.kind {
            RuleKind::Unique(unique) => Some((unique, unique.times.as_ref().filter(|times| times.in_order)?)),
            _ => None,
        })
    }

    /// Lets each new row end the one before it in its group.
    pub(super) fn supersede(&mut self, table: TableId) {
        let (Some(superseding), Some((rule, _))) =
            (&self.source.life(table).superseding, self.superseding_rule(table))
        else {
            return;
        };
        let in_order = (0..self.source.rows[table]).sorted_by_key(|&row| superseding.starts[row as usize]);
        let mut draft =
            Draft { table, row: ReplayRow::source(0), parents: vec![Parent::Null; self.fields.len()] };
        let mut current = FxHashMap::default();
        let mut superseded = Times::new();
        for row in in_order.map(ReplayRow::source).chain(self.made_rows(table)) {
            draft.row = row;
            for &link in &superseding.links {
                draft.parents[link] = self.held(link, table, row);
            }
            let Some((group, start, _)) = self.key(&draft, rule) else { continue };
            if let Some(before) = current.insert(group, self.index(table, row)).filter(|_| row.period > 0) {
                superseded.set(before, start + superseding.offset);
            }
        }
        self.ageing[table].superseded = superseded;
    }

    pub(super) fn count_new_children(&mut self) {
        for table in 0..self.source.rows.len() {
            let mut counts = EndlessList::default();
            for &link in &self.source.life(table).counted_links {
                let children = self.source.schema.links[link].child;
                for parent in
                    self.made_rows(children).filter_map(|child| self.held(link, children, child).row())
                {
                    counts.increment(self.index(table, parent));
                }
            }
            self.ageing[table].new_children = counts;
        }
    }

    pub(super) fn note_latest_children(&mut self) {
        let source = self.source.clone();
        for table in 0..source.rows.len() {
            for (at, touch) in source.life(table).touches.iter().enumerate() {
                let mut latest = Times::new();
                for &link in &touch.follows_links {
                    let children = source.schema.links[link].child;
                    for child in self.made_rows(children) {
                        let Some(parent) = self.held(link, children, child).row() else { continue };
                        let index = self.index(table, parent);
                        if let Some(birth) = self.birth(children, child).max(latest.get(index)) {
                            latest.set(index, birth);
                        }
                    }
                }
                self.ageing[table].latest_children[at] = latest;
            }
        }
    }
}
