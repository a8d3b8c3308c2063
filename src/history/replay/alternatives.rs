//! The parent that the replay gives a new row, and the others that it tries where a rule forbids that one.

use itertools::Itertools;
use smallvec::SmallVec;

use super::place::Placer;
use super::quota::GOLDEN;
use super::{Parent, Replay};
use crate::model::{LinkId, NULL, Row, Rule, RuleKind, TableId};

/// How many periods back a template's latest copy is looked for, before the source's own row stands in.
const LOOK_BACK: u32 = 64;

/// The share of an older parent's further load that goes to a newcomer.
const TO_NEWCOMERS: f64 = 0.15;
/// The share that goes to less busy rows of its own age.
const TO_DEPUTIES: f64 = 0.7;

impl Placer<'_> {
    /// The row that plays the part of the parent of the template at `position`.
    #[inline]
    pub(super) fn replayed_parent(&self, link: LinkId, position: usize) -> Parent {
        let player = self.cast[link][position];
        if player.row == NULL {
            return Parent::Null;
        }
        let period = self.draft.row.period - player.age;
        let repetition = self.draft.row.repetition;
        let parent = self.latest_copy(self.parents(link), player.row, period, repetition);
        let is_shared = player.age > 0 && parent.repetition != repetition;
        Parent::Row(if is_shared { self.understudy(link, position).unwrap_or(parent) } else { parent })
    }

    /// A rising rate has more repetitions than an older parent has copies. Others get most of that growth.
    fn understudy(&self, link: LinkId, position: usize) -> Option<Replay> {
        let table = self.parents(link);
        let Replay { period, repetition, .. } = self.draft.row;
        let old = self.source.fields[link][self.data.templates(self.draft.table)[position] as usize];
        let succession = self.successions[table].as_ref()?;
        let newcomer = succession.understudies[old as usize];
        let draw = (self.data.unit(table, old.into()) + f64::from(repetition) * GOLDEN).fract();
        if draw > 1.0 - TO_DEPUTIES {
            let deputy =
                |row: Row| (0..=repetition % 4).fold(row, |row, _| succession.deputies[row as usize]);
            // Where rows fade, the load moves on in time with the part, and does not pile up on the source's rows.
            let player = self.cast[link][position];
            return Some(match 1.0 - draw < TO_DEPUTIES * succession.lasting {
                true => Replay::source(deputy(old)),
                false => self.latest_copy(table, deputy(player.row), period - player.age, repetition),
            });
        }
        (newcomer != NULL && draw < TO_NEWCOMERS)
            .then(|| self.latest_copy(table, newcomer, period - 1, repetition))
    }

    /// A copy of a source row from `period` or else before it.
    #[inline]
    fn latest_copy(&self, table: TableId, row: Row, period: u32, repetition: u32) -> Replay {
        let templates = &self.data.templates[table];
        if templates.position(row).is_some() && !templates.are_stale() {
            for period in (period.saturating_sub(LOOK_BACK) + 1..=period).rev() {
                let copies = self.data.copies(table, row, period);
                if copies > 0 {
                    return Replay { period, template: row, repetition: repetition % copies };
                }
            }
        }
        Replay::source(row)
    }

    fn parents(&self, link: LinkId) -> TableId {
        self.source.schema.links[link].parent
    }

    /// Changes a link that a broken rule reads, the less like the replay the later the attempt. Returns whether
    /// there is such a link.
    pub(super) fn try_another(&mut self, rule: &Rule, attempt: u32) -> bool {
        let links = self.links_to_blame(rule);
        if links.is_empty() {
            return false;
        }
        if attempt < 3 && self.follow_rule(rule, &links) {
            return true;
        }
        // The row keeps its tightest parent for as long as there is hope in the others.
        let link = if attempt < 16 { links[0] } else { self.random.pick(&links).unwrap_or(links[0]) };
        let is_too_young = matches!(rule.kind, RuleKind::NotOlder { .. });
        let is_about_tenants = matches!(rule.kind, RuleKind::SameRow { .. } | RuleKind::SameValue { .. });
        let other = match attempt {
            _ if is_too_young && attempt < 2 => self.earlier_copy(link),
            _ if self.is_fixed[link] || is_about_tenants && attempt < 10 => {
                self.copy_of_own_parent(link, attempt)
            }
            _ if attempt < 12 || attempt.is_multiple_of(4) => self.parent_of_another_row(link),
            _ => self.any_parent(link, attempt),
        };
        if let Some(parent) = other.filter(|&parent| self.keeps_tree(link, parent)) {
            self.draft.parents[link] = Parent::Row(parent);
        }
        true
    }

    /// On a self link, an older row can have no path back to the draft, and a root stands in only for a root.
    fn keeps_tree(&self, link: LinkId, parent: Replay) -> bool {
        if self.parents(link) != self.draft.table {
            return true;
        }
        let parents = &self.source.fields[link];
        let is_root = |row: Row| parents.get(row as usize) == Some(&NULL);
        parent.period < self.draft.row.period
            && is_root(parent.template) == is_root(parents[self.draft.row.template as usize])
    }

    /// The links that the draft may change to meet a rule, the loosest first.
    fn links_to_blame(&self, rule: &Rule) -> SmallVec<[LinkId; 4]> {
        let upward = &self.data.timeline.ordering.upward[self.draft.table];
        let can_change = |link: &LinkId| {
            self.links.contains(link)
                && self.source.schema.grows(*link)
                && self.draft.parents[*link].row().is_some()
        };
        let links = rule.kind.paths().into_iter().filter_map(|path| path.first().copied()).filter(can_change);
        links.sorted_by_key(|link| upward.iter().rev().position(|other| other == link)).collect()
    }

    /// Does what the rule itself suggests, if anything: takes a parent's tenant, or swaps two links into order.
    fn follow_rule(&mut self, rule: &Rule, links: &[LinkId]) -> bool {
        let single =
            |path: &[LinkId]| path.iter().copied().exactly_one().ok().filter(|link| links.contains(link));
        match &rule.kind {
            RuleKind::SameRow { left, right } => {
                let mut ways = [(left, right), (right, left)].into_iter();
                let way = ways.find_map(|(short, long)| {
                    Some((single(short)?, self.data.end(&self.draft, long).row()?))
                });
                let Some((link, parent)) = way else { return false };
                self.draft.parents[link] = Parent::Row(parent);
                true
            }
            RuleKind::Compare { left, right, .. } => {
                let (Some(a), Some(b)) = (single(left), single(right)) else { return false };
                let helps =
                    self.draft.parents[a] != self.draft.parents[b] && !self.is_fixed[a] && !self.is_fixed[b];
                if helps {
                    self.draft.parents.swap(a, b);
                }
                helps
            }
            _ => false,
        }
    }

    fn earlier_copy(&self, link: LinkId) -> Option<Replay> {
        let parent = self.draft.parents[link].row()?;
        Some(self.latest_copy(
            self.parents(link),
            parent.template,
            parent.period.checked_sub(1)?,
            parent.repetition,
        ))
    }

    fn copy_of_own_parent(&mut self, link: LinkId, attempt: u32) -> Option<Replay> {
        let parents = self.parents(link);
        let parent =
            Some(self.source.fields[link][self.draft.row.template as usize]).filter(|&row| row != NULL)?;
        if attempt >= 10 {
            let period = 1 + self.random.below(self.last_period(link, attempt));
            return self.any_copy(parents, parent, period);
        }
        let period = self.draft.row.period - self.random.below(4) / 3;
        let repetition = self.random.below(u32::MAX);
        Some(self.latest_copy(parents, parent, period, repetition))
    }

    /// Parents are drawn as often as they are used, and from a little earlier, so that they exist by now.
    fn parent_of_another_row(&mut self, link: LinkId) -> Option<Replay> {
        let position = self.data.template_position(self.draft.table, self.draft.row.template)?;
        let templates = self.cast[link].len();
        let other =
            (position + templates - self.random.below(templates.div_ceil(4) as u32) as usize) % templates;
        self.replayed_parent(link, other).row()
    }

    fn any_parent(&mut self, link: LinkId, attempt: u32) -> Option<Replay> {
        let parents = self.parents(link);
        let period = self.random.below(1 + self.last_period(link, attempt));
        if period == 0 {
            return Some(Replay::source(self.random.below(self.source.rows[parents])));
        }
        let template = self.random.pick(self.data.templates(parents))?;
        self.any_copy(parents, template, period)
    }

    fn any_copy(&mut self, table: TableId, template: Row, period: u32) -> Option<Replay> {
        let copies = self.data.copies(table, template, period);
        (copies > 0).then(|| Replay { period, template, repetition: self.random.below(copies) })
    }

    /// A parent that is made later than its child is the last choice. A rule may still forbid it.
    fn last_period(&self, link: LinkId, attempt: u32) -> u32 {
        let may_be_later = attempt >= 32 && self.parents(link) != self.draft.table;
        if may_be_later { self.data.periods.count() } else { self.draft.row.period }
    }

    /// The last resort: the template's own parents meet every rule but a unique key.
    pub(super) fn use_source_parents(&mut self) -> bool {
        for &link in &self.links {
            if self.draft.parents[link] != Parent::Unplaced {
                let parent = self.source.fields[link][self.draft.row.template as usize];
                self.draft.parents[link] = Parent::of_source(parent);
            }
        }
        true
    }
}
