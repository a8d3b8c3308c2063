//! Gives rows their parents, one link after the other, without breaking a constraint or a rule.

use anyhow::{Result, ensure};
use itertools::Itertools;

use super::ScaleRequest;
use super::room::Room;
use crate::model::{
    Change, Dataset, EMPTY, Edit, Layout, LinkId, NULL, Random, Row, Rule, RuleKind, Source, TableId,
};
use crate::rules::{self, Guards};

/// So many siblings may go to a parent that has no room for them.
const FEW: usize = 4;

/// Which broken rules a placement puts up with.
#[derive(Clone, Copy, PartialEq)]
enum AllowedBreaks {
    None,
    /// As many as the source has, for its size.
    AsInSource,
    /// Those that say that a row is not older than its parent.
    Times,
    /// Any one that no constraint declares.
    One,
    /// All that no constraint declares.
    Undeclared,
}

/// Where a row's copy goes if its parent has too few.
#[derive(Clone, Copy)]
pub enum Overflow {
    /// It is left for a stand-in.
    Leave,
    /// To the parent's last copy.
    Last,
    /// To the parent's copies in turn.
    Wrap,
}

pub struct Placer<'a> {
    pub data: Dataset,
    pub random: &'a mut Random,
    /// While this is set, a row counts as the copy that its parent on this link is, so that all its parents are of
    /// one replica.
    pub leader: Option<LinkId>,
    /// The rows that had to break a rule which no source row does.
    pub misfits: Vec<(TableId, Row)>,
    /// The rows for which a constraint left no parent on a link, and how many more such rows may be left out.
    pub stranded: Vec<(LinkId, Row)>,
    pub may_strand: usize,
    guards: Guards,
    /// How many more rows may break each rule.
    allowance: Vec<i64>,
    /// Where the last exhaustive search ended.
    cursor: Row,
}

impl<'a> Placer<'a> {
    /// Rows have their template's NULLs and attributes, and are otherwise empty.
    pub fn new(order: &ScaleRequest, templates: Vec<Vec<Row>>, random: &'a mut Random) -> Placer<'a> {
        let (source, schema) = (order.source, &order.source.schema);
        let fields = source.fields.iter().enumerate().map(|(field, values)| {
            let start = |value| match schema.links.get(field) {
                Some(link) if value == NULL || templates[link.parent].is_empty() => NULL,
                Some(_) => EMPTY,
                None => value,
            };
            templates[schema.field_table(field)]
                .iter()
                .map(|&template| start(values[template as usize]))
                .collect()
        });
        let layout = Layout { replicas: order.replicas, fields: fields.collect(), templates };
        let data = Dataset::new(source.clone(), layout);
        let allowance = source.rules.iter().map(|rule| rules::allowance(&data, rule)).collect();
        Placer {
            guards: Guards::new(&data),
            data,
            random,
            leader: None,
            misfits: Vec::new(),
            stranded: Vec::new(),
            may_strand: 0,
            allowance,
            cursor: 0,
        }
    }

    fn ends(&self, link: LinkId) -> (TableId, TableId) {
        let link = &self.data.schema().links[link];
        (link.child, link.parent)
    }

    pub fn unplaced(&self, link: LinkId) -> Vec<Row> {
        self.data.column(link).iter().positions(|&parent| parent == EMPTY).map(|row| row as Row).collect()
    }

    /// Which copy of its source parent a row should get.
    fn replica(&self, table: TableId, row: Row) -> u32 {
        match self.leader.filter(|&leader| self.data.get(leader, row) < EMPTY) {
            Some(leader) => self.data.copy_index(self.ends(leader).1, self.data.get(leader, row)),
            None => self.data.copy_index(table, row),
        }
    }

    /// The source's parent of a row's model.
    fn source_parent(&self, link: LinkId, row: Row) -> usize {
        self.data.source.fields[link][self.data.template(self.ends(link).0, row)] as usize
    }

    /// The same, or in a tree of paths the nearest ancestor that the copy has, so that a page stays within its site.
    fn kept_parent(&self, link: LinkId, row: Row) -> usize {
        let source = &self.data.source;
        let parent = self.source_parent(link, row);
        if !source.schema.links[link].hidden {
            return parent;
        }
        let above =
            |&row: &usize| Some(source.fields[link][row]).filter(|&row| row != NULL).map(|row| row as usize);
        let mut ancestors = std::iter::successors(Some(parent), above);
        ancestors.find(|&row| !self.data.copies(self.ends(link).1, row).is_empty()).unwrap_or(parent)
    }

    /// Whether a link can only be as the source has it.
    pub fn is_fixed(&self, link: LinkId) -> bool {
        self.guards.is_frozen(link) || self.data.schema().tables[self.ends(link).0].lookup
    }

    fn put(&mut self, link: LinkId, row: Row, parent: u32, breaks: AllowedBreaks) -> bool {
        let edits = [Edit { field: link, row, old: self.data.get(link, row), new: parent }];
        let (change, mut spent) = (Change { data: &self.data, edits: &edits }, Vec::new());
        let allowed = self.guards.judge(&change, |rule, more| {
            spent.push((rule, more));
            let undeclared = !self.data.source.rules[rule].declared;
            more < 0
                || undeclared && breaks == AllowedBreaks::Undeclared
                || undeclared
                    && breaks == AllowedBreaks::Times
                    && is_about_times(&self.data.source.rules[rule])
                || undeclared
                    && breaks == AllowedBreaks::One
                    && spent.iter().filter(|spent| spent.1 > 0).count() == 1
                || undeclared && breaks == AllowedBreaks::AsInSource && more <= self.allowance[rule]
        });
        if allowed {
            if spent.iter().any(|&(rule, more)| more > 0 && is_strict(&self.data.source.rules[rule])) {
                self.misfits.push((self.ends(link).0, row));
            }
            spent.into_iter().for_each(|(rule, more)| self.allowance[rule] -= more);
            self.guards.update(&change);
            self.data.set(link, row, parent);
        }
        allowed
    }

    /// Points the nth copy of each row at the nth copy of its parent.
    pub fn follow_source(&mut self, link: LinkId, overflow: Overflow) {
        let (child, parents) = self.ends(link);
        let must_wrap = self.is_fixed(link) || self.data.schema().tables[parents].lookup;
        for row in self.unplaced(link) {
            let (copies, copy_index) =
                (self.data.copies(parents, self.kept_parent(link, row)), self.replica(child, row));
            let count = (copies.len() as u32).max(1);
            let nth = match if must_wrap { Overflow::Wrap } else { overflow } {
                Overflow::Wrap => copy_index % count,
                Overflow::Last => copy_index.min(count - 1),
                Overflow::Leave => copy_index,
            };
            if let Some(parent) = copies.clone().nth(nth as usize) {
                self.put(link, row, parent, AllowedBreaks::AsInSource);
            }
        }
    }

    /// Deals the copies of rows out to the copies of their parents, which are fewer. Where they do not come out
    /// even, the next row in `order` goes on where the last stopped.
    pub fn deal_out(&mut self, link: LinkId, order: &[usize]) {
        let (child, parents) = self.ends(link);
        let mut dealt = 0;
        for &template in order {
            let rows = self.data.copies(child, template);
            if rows.is_empty() || self.data.get(link, rows.start) != EMPTY {
                continue;
            }
            let copies = self.data.copies(parents, self.kept_parent(link, rows.start));
            let count = copies.len();
            let Some(full_rounds) = rows.len().checked_div(count) else { continue };
            let in_full_rounds = full_rounds * count;
            for (nth, row) in rows.enumerate() {
                let is_left_over = in_full_rounds > 0 && nth >= in_full_rounds;
                dealt += usize::from(is_left_over);
                let place = if is_left_over { dealt } else { nth } % count;
                self.put(link, row, copies.start + place as Row, AllowedBreaks::AsInSource);
            }
        }
    }

    /// Points rows whose parent lacks a copy at that copy of the parent's twin.
    pub fn use_twins(&mut self, link: LinkId, twins: &[Row]) {
        let (child, parents) = self.ends(link);
        for row in self.unplaced(link) {
            let twin = Some(twins[self.source_parent(link, row)]).filter(|&twin| twin != NULL);
            let copy_index = self.replica(child, row) as usize;
            if let Some(parent) =
                twin.and_then(|twin| self.data.copies(parents, twin as usize).nth(copy_index))
            {
                self.put(link, row, parent, AllowedBreaks::None);
            }
        }
    }

    /// Finds parents with room for the rows that have none yet. Rows of one copy index that were siblings stay
    /// together, with a copy of their own parent if one has room, or else with a parent like it.
    pub fn use_stand_ins(&mut self, link: LinkId) {
        let (child, parents) = self.ends(link);
        let rows = self.unplaced(link).into_iter();
        let rows = rows.map(|row| (self.source_parent(link, row) as Row, self.replica(child, row), row));
        let rows = rows.sorted_unstable().collect_vec();
        if rows.is_empty() {
            return;
        }
        let mut bundles = rows.chunk_by(|a, b| (a.0, a.1) == (b.0, b.1)).collect_vec();
        self.random.shuffle(&mut bundles);
        let mut room = Room::new(&self.data, link);
        let is_timed = self.guards.is_timed(&self.data, link);
        let has_own = |bundle: &[(Row, u32, Row)]| {
            bundle[0].1 < self.data.copies(parents, bundle[0].0 as usize).len() as u32
        };
        bundles.sort_by_cached_key(|bundle| (!has_own(bundle), std::cmp::Reverse(bundle.len().ilog2())));
        for bundle in bundles {
            let (template, copy_index) = (bundle[0].0 as usize, bundle[0].1 as usize);
            let own = self.data.copies(parents, template);
            let age =
                self.data.source.births[parents].as_ref().map_or(template as i64, |births| births[template]);
            let mut current = None;
            for (at, &(_, _, row)) in bundle.iter().enumerate() {
                if let Some(parent) = current.filter(|&parent| room.spare(parent) > -1.0 - 0.1 * at as f32)
                    && self.put(link, row, parent, AllowedBreaks::None)
                {
                    room.take(&self.data, parent, 1.0);
                    continue;
                }
                let left = bundle.len() - at;
                let own = own.clone().cycle().skip(copy_index % own.len().max(1)).take(own.len().min(8));
                // One child too many is easier to mend than a parent that is unlike the row's own.
                let crowded = own.clone().filter(|_| left <= FEW);
                let own = own.filter(|&parent| room.spare(parent) >= 0.5 * left as f32);
                let suggested =
                    (0..6).filter_map(|_| self.guards.suggest(&self.data, link, row, self.random));
                let suggested = suggested.sorted_by(|&a, &b| room.spare(b).total_cmp(&room.spare(a)));
                let latest = if is_timed { self.data.age_order(child, row) } else { i64::MAX };
                let unlike = |&parent: &Row| {
                    self.data.source.distance(parents, template, self.data.template(parents, parent)) / 3
                };
                let class = self.data.source.class(parents, template, 0);
                let others = room.stand_ins(left, class, age, latest).take(24).sorted_by_cached_key(unlike);
                let (alike, others): (Vec<_>, Vec<_>) = others.partition(|&parent| {
                    self.data.source.class(parents, self.data.template(parents, parent), 0) == class
                });
                let mut candidates = itertools::chain!(own, suggested, alike, crowded, others);
                current = candidates.find(|&parent| self.put(link, row, parent, AllowedBreaks::None));
                drop(candidates);
                current.into_iter().for_each(|parent| room.take(&self.data, parent, 1.0));
            }
        }
    }

    /// Draws parents at random for the rows that still have none. Fails if a constraint leaves no way.
    pub fn use_any(&mut self, link: LinkId) -> Result<()> {
        let source = self.data.source.clone();
        let (is_optional, child) = (source.schema.links[link].optional, source.schema.links[link].child);
        let has_nulls = is_optional && source.fields[link].contains(&NULL);
        for row in self.unplaced(link) {
            let placed = self.draw(link, row, AllowedBreaks::None)
                || has_nulls && self.put(link, row, NULL, AllowedBreaks::None)
                || self.search(link, row, AllowedBreaks::None, 2000)
                || self.start_over(link, row)
                || self.bend_one_rule(link, row)
                || self.search(link, row, AllowedBreaks::Undeclared, u32::MAX)
                || is_optional && self.put(link, row, NULL, AllowedBreaks::Undeclared);
            let is_always_set = !has_nulls && source.rows[child] >= Rule::CONVINCING_ROWS;
            if placed && is_always_set && self.data.get(link, row) == NULL {
                self.misfits.push((child, row));
            }
            if !placed {
                ensure!(self.stranded.len() < self.may_strand, no_parent(&source, link));
                self.stranded.push((link, row));
                self.data.set(link, row, NULL);
            }
        }
        Ok(())
    }

    /// A link that the source always has matters more to an application than a rule does, and the order of times least.
    fn bend_one_rule(&mut self, link: LinkId, row: Row) -> bool {
        let ways = [AllowedBreaks::Times, AllowedBreaks::One];
        ways.into_iter().any(|breaks| self.draw(link, row, breaks) || self.search(link, row, breaks, 2000))
    }

    fn draw(&mut self, link: LinkId, row: Row, breaks: AllowedBreaks) -> bool {
        let parents = self.data.values(link);
        (0..32).any(|attempt| {
            let suggested =
                (attempt % 2 == 0).then(|| self.guards.suggest(&self.data, link, row, self.random));
            // Old rows are stored first, and only they can be the parents of another old row.
            let reach = (parents >> (attempt / 8 * 3)).max(1);
            let parent = suggested.flatten().unwrap_or_else(|| self.random.below(reach));
            self.put(link, row, parent, breaks)
        })
    }

    /// Tries the copies of the row's own parent, then up to `limit` others.
    fn search(&mut self, link: LinkId, row: Row, breaks: AllowedBreaks, limit: u32) -> bool {
        let (parents, start) = (self.data.values(link), self.cursor);
        let own = match self.source_parent(link, row) {
            template if template == NULL as usize => 0..0,
            template => self.data.copies(self.ends(link).1, template),
        };
        let others = (0..parents.min(limit)).map(|step| (start % parents + step) % parents);
        let found = own.chain(others).find(|&parent| self.put(link, row, parent, breaks));
        self.cursor = found.unwrap_or(start);
        found.is_some()
    }

    /// Gives a row other parents on the links that it has already, in the hope that `link` then finds one.
    fn start_over(&mut self, link: LinkId, row: Row) -> bool {
        let others = self.data.schema().links_from(self.ends(link).0);
        let others =
            others.filter(|&other| self.data.get(other, row) < EMPTY && !self.is_fixed(other)).collect_vec();
        let old = others.iter().map(|&other| self.data.get(other, row)).collect_vec();
        let clear = |placer: &mut Self| {
            others
                .iter()
                .chain([&link])
                .for_each(|&link| _ = placer.put(link, row, EMPTY, AllowedBreaks::Undeclared));
        };
        for _ in 0..if others.is_empty() { 0 } else { 32 } {
            clear(self);
            if [&link].into_iter().chain(&others).all(|&link| self.draw(link, row, AllowedBreaks::None)) {
                return true;
            }
        }
        clear(self);
        others
            .iter()
            .zip(old)
            .for_each(|(&other, parent)| _ = self.put(other, row, parent, AllowedBreaks::Undeclared));
        false
    }
}

pub fn no_parent(source: &Source, link: LinkId) -> String {
    let rules =
        source.rules.iter().filter(|rule| rule.declared && rule.kind.paths().concat().contains(&link));
    format!(
        "`{}` cannot have this many rows: {} leaves no parent for {}; ask for fewer rows, let its parents grow, or give a \
         column of the constraint a `new_value` in the config",
        source.schema.tables[source.schema.links[link].child].name,
        rules.map(|rule| &rule.name).unique().join(" and "),
        source.schema.links[link].name,
    )
}

fn is_about_times(rule: &Rule) -> bool {
    matches!(rule.kind, RuleKind::NotOlder { .. })
}

/// Whether an application may rely on a rule.
fn is_strict(rule: &Rule) -> bool {
    let may_be_chance = (1..Rule::CONVINCING_ROWS).contains(&rule.of);
    rule.broken == 0 && !may_be_chance && !is_about_times(rule)
}
