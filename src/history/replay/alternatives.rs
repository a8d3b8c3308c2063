//! The other parents that a new row tries where a rule forbids those of the replay.

use itertools::Itertools;
use smallvec::SmallVec;

use super::place::{Fault, Placer};
use super::{Parent, ReplayRow};
use crate::model::{LinkId, NULL, Row, Rule, RuleKind, TableId};

impl Placer<'_> {
    /// Changes a link that a broken rule reads, the less like the replay the later the attempt. Returns whether
    /// there is such a link.
    pub(super) fn try_another(&mut self, fault: Fault, attempt: u32) -> bool {
        let (rule, read) = match fault {
            Fault::Rule(rule) => {
                let rule = &self.source.rules[rule];
                (Some(rule), rule.kind.paths().into_iter().filter_map(|path| path.first().copied()).collect())
            }
            Fault::Ended(link) => (None, vec![link]),
        };
        let links = self.links_to_blame(read);
        if links.is_empty() {
            return false;
        }
        if attempt < 3 && rule.is_some_and(|rule| self.follow_rule(rule, &links)) {
            return true;
        }
        // The row keeps its tightest parent for as long as there is hope in the others.
        let link = if attempt < 16 { links[0] } else { self.random.pick(&links).unwrap_or(links[0]) };
        let kind = rule.map(|rule| &rule.kind);
        let is_too_young = matches!(kind, Some(RuleKind::NotOlder { .. }));
        let is_about_tenants = matches!(kind, Some(RuleKind::SameRow { .. } | RuleKind::SameValue { .. }));
        let other = match attempt {
            _ if is_too_young && attempt < 2 => self.earlier_copy(link),
            _ if self.data.is_fixed[link] || is_about_tenants && attempt < 10 => {
                self.copy_of_own_parent(link, attempt)
            }
            _ if attempt < 12 || attempt.is_multiple_of(4) => self.parent_of_another_row(link),
            _ => self.any_parent(link, attempt),
        };
        let other = other.and_then(|parent| self.data.in_owner_of(&self.draft, link, parent, self.time));
        if let Some(parent) = other.filter(|&parent| self.keeps_tree(link, parent)) {
            self.draft.parents[link] = Parent::Row(parent);
        }
        true
    }

    /// On a self link, an older row can have no path back to the draft, and a root stands in only for a root.
    fn keeps_tree(&self, link: LinkId, parent: ReplayRow) -> bool {
        if self.parents(link) != self.draft.table {
            return true;
        }
        let parents = &self.source.fields[link];
        let is_root = |row: Row| parents.get(row as usize) == Some(&NULL);
        parent.period < self.draft.row.period
            && is_root(parent.template) == is_root(parents[self.draft.row.template as usize])
    }

    /// The links that the draft may change to meet a rule, the loosest first.
    fn links_to_blame(&self, read: Vec<LinkId>) -> SmallVec<[LinkId; 4]> {
        let upward = self.data.timeline.upward(self.draft.table);
        let can_change = |link: &LinkId| {
            self.links.contains(link)
                && self.data.timeline.part_link(self.draft.table, self.draft.row.template) != Some(*link)
                && self.source.schema.grows(*link)
                && self.draft.parents[*link].row().is_some()
        };
        let links = read.into_iter().filter(can_change);
        links.sorted_by_key(|link| upward.iter().rev().position(|other| other == link)).collect()
    }

    /// Does what the rule itself suggests, if anything: takes a parent's tenant, or swaps two links into order.
    fn follow_rule(&mut self, rule: &Rule, links: &[LinkId]) -> bool {
        let single =
            |path: &[LinkId]| path.iter().copied().exactly_one().ok().filter(|link| links.contains(link));
        match &rule.kind {
            RuleKind::SameRow { left, right } => {
                let mut ways = [(left, right), (right, left)].into_iter();
                let way = ways
                    .find_map(|(short, long)| Some((single(short)?, self.data.follow(&self.draft, long)?)));
                let Some((link, parent)) = way else { return false };
                self.draft.parents[link] = Parent::Row(parent);
                true
            }
            RuleKind::Compare { left, right, .. } => {
                let (Some(a), Some(b)) = (single(left), single(right)) else { return false };
                let helps = self.draft.parents[a] != self.draft.parents[b]
                    && !self.data.is_fixed[a]
                    && !self.data.is_fixed[b];
                if helps {
                    self.draft.parents.swap(a, b);
                }
                helps
            }
            _ => false,
        }
    }

    fn earlier_copy(&self, link: LinkId) -> Option<ReplayRow> {
        let parent = self.draft.parents[link].row()?;
        let period = parent.period.checked_sub(1)?;
        Some(self.data.latest_copy(self.parents(link), parent.template, period, parent.repetition, self.time))
    }

    fn copy_of_own_parent(&mut self, link: LinkId, attempt: u32) -> Option<ReplayRow> {
        let parents = self.parents(link);
        let parent = self.source.follow(&[link], self.draft.row.template)?;
        let (last_period, by) = self.latest_allowed(link, attempt);
        if attempt >= 10 {
            let period = 1 + self.random.below(last_period);
            return self.any_copy(parents, parent, period, by);
        }
        let period = last_period - self.random.below(4) / 3;
        let turn = self.random.below(u32::MAX);
        Some(self.data.latest_copy(parents, parent, period, turn, by))
    }

    /// Parents are drawn as often as they are used, and from a little earlier, so that they exist by now.
    fn parent_of_another_row(&mut self, link: LinkId) -> Option<ReplayRow> {
        let position = self.data.templates[self.draft.table].position(self.draft.row.template)?;
        let templates = self.stand_ins[link].len();
        let other =
            (position + templates - self.random.below(templates.div_ceil(4) as u32) as usize) % templates;
        self.replayed_parent(link, other).row()
    }

    fn any_parent(&mut self, link: LinkId, attempt: u32) -> Option<ReplayRow> {
        let parents = self.parents(link);
        let (last_period, by) = self.latest_allowed(link, attempt);
        let period = self.random.below(1 + last_period);
        if period == 0 {
            return Some(ReplayRow::source(self.random.below(self.source.rows[parents])));
        }
        let template = self.random.pick(&self.data.templates[parents].rows)?;
        self.any_copy(parents, template, period, by)
    }

    fn any_copy(&mut self, table: TableId, template: Row, period: u32, by: i64) -> Option<ReplayRow> {
        let copies = self.data.copies(table, template, period);
        let repetition = self.random.below(copies);
        (copies > 0 && self.data.time(table, template, period) <= by).then_some(ReplayRow {
            period,
            template,
            repetition,
        })
    }

    /// The last period and time from which a parent may come. One that is made later than its child is the last choice
    /// of a table whose size was asked for. A rule may still forbid it.
    fn latest_allowed(&self, link: LinkId, attempt: u32) -> (u32, i64) {
        let parents = self.parents(link);
        match attempt >= 32 && parents != self.draft.table {
            true => (self.data.periods.count_of(parents), i64::MAX),
            false => (self.parent_period(link), self.time),
        }
    }

    /// The last resort: the template's own parents meet every rule but a unique key.
    pub(super) fn use_source_parents(&mut self) -> bool {
        for &link in &self.links {
            if self.draft.parents[link] != Parent::Unplaced {
                let parent = self.source.fields[link][self.draft.row.template as usize];
                self.draft.parents[link] = Parent::of_source(parent);
            }
        }
        self.join_whole();
        true
    }
}
