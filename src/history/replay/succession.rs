//! Who takes over from each older parent when the window is replayed.
//!
//! A parent's children in the window followed from where it stood when the window began: how old it was, and how
//! busy. In the next period they go to the row that stands there now. So the busiest user stays the busiest if the
//! history shows that, and newcomers rise as fast as they did.

use std::cmp::Reverse;

use itertools::Itertools;
use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};

use super::Replay;
use super::quota::GOLDEN;
use crate::history::fitted::{FORGETTING, HALF_STRETCHED, STAYING, STAYING_OF_FADING, STAYING_OF_NEW};
use crate::model::{LinkId, NULL, Row, RuleKind, Source, TableId};
use crate::spool::wire::combine;

/// The first so many parents on each link are looked at for hubs.
const HUBS: usize = 50;

/// Who gets the children that a link's older parents had in the window.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Handover {
    /// The rows that now rank by activity as they did, but this share of them keep their own. Ranks alone let old rows
    /// fall silent too soon, since they know nothing of habits that last.
    ByActivity { staying: f64 },
    /// The rows of the same owner that now rank by age as they did, as where all users of a tenant share its work.
    ByAge,
}

/// Where the rows of a table stood when the window began, and where they stand now.
#[derive(Clone, Default)]
pub struct Succession {
    then: Rankings,
    now: Rankings,
    /// The rows that no other could replace, and those that get no more children.
    hubs: Vec<Row>,
    has_ended: Vec<bool>,
    /// A row of the window that ranks as it did, or `NULL`. It takes some of the load where the rate rises.
    pub newcomers: Vec<Row>,
    /// A row of its age and about half its standing, which takes some of that load too.
    pub quieter_peers: Vec<Row>,
    /// The older rows' children in the window, over those in the period before; at most 1. Users last, and posts fade.
    pub lasting: f64,
}

/// The rows that existed at some time, the busiest first, by class and by whether they were new.
type Rankings = FxHashMap<(i64, bool), Vec<Row>>;

impl Succession {
    /// For each row, the one that takes its place a period later.
    pub fn successors(&self, handover: Handover) -> Vec<Row> {
        let at_most = match handover {
            Handover::ByActivity { staying } => staying,
            Handover::ByAge => STAYING,
        };
        let staying = at_most * (STAYING_OF_FADING + (1.0 - STAYING_OF_FADING) * self.lasting);
        let mut stays = vec![false; self.has_ended.len()];
        for (&(_, is_new), rows) in &self.then {
            let share = if is_new { staying * STAYING_OF_NEW } else { staying };
            for (rank, &row) in (1..).zip(rows) {
                stays[row as usize] = (f64::from(rank) * GOLDEN).fract() < share;
            }
        }
        self.hubs.iter().for_each(|&row| stays[row as usize] = true);
        let leaves = |&row: &Row| !stays[row as usize] || self.has_ended[row as usize];
        let mut successors = (0..stays.len() as Row).collect_vec();
        for (class, old) in &self.then {
            let old = old.iter().copied().filter(leaves).collect_vec();
            let new = self.now.get(class).into_iter().flatten().copied().filter(leaves).collect_vec();
            let stretch = new.len() as f64 / old.len() as f64;
            for (rank, &row) in old.iter().enumerate().filter(|_| !new.is_empty()) {
                successors[row as usize] = new[stretched(rank, stretch).min(new.len() - 1)];
            }
        }
        successors
    }
}

impl Replay {
    /// Whether other rows take over the children of a link's older parents.
    pub(super) fn hands_on(&self, link: LinkId) -> bool {
        !self.is_fixed[link] && !self.source.is_purged(self.source.schema.links[link].parent)
    }

    #[inline]
    pub(super) fn succession(&self, table: TableId) -> &Succession {
        self.lessons[table].succession.get_or_init(|| self.find_succession(table))
    }

    fn find_succession(&self, table: TableId) -> Succession {
        let (rows, start) = (self.source.rows[table], self.periods.start(table));
        let mut succession = Succession {
            has_ended: (0..rows as usize).map(|row| self.had_ended(table, row, self.periods.last)).collect(),
            quieter_peers: (0..rows).collect(),
            newcomers: vec![NULL; rows as usize],
            lasting: self.retained(table).min(1.0),
            ..Succession::default()
        };
        if is_tenant(&self.source, table) {
            return succession;
        }
        let classes = classes(&self.source, table, true);
        let (mut at_start, mut at_end) = (vec![0.0; rows as usize], vec![0.0; rows as usize]);
        let mut leaders = Vec::new();
        for link in self.lasting_links(table) {
            let [before, within] = self.activity(link);
            let fading =
                (-FORGETTING * (self.periods.last - start) as f32 / self.periods.length as f32).exp();
            let on_link =
                before.iter().zip(within).map(|(before, within)| before * fading + within).collect_vec();
            let busiest =
                (0..on_link.len()).rev().k_largest_by(HUBS, |&a, &b| on_link[a].total_cmp(&on_link[b]));
            leaders.push(busiest.take_while(|&row| on_link[row] > 2.0).collect_vec());
            at_start.iter_mut().zip(before).for_each(|(all, more)| *all += more);
            at_end.iter_mut().zip(on_link).for_each(|(all, more)| *all += more);
        }
        let then = self.rankings(table, &classes, &at_start, start);
        let now = self.rankings(table, &classes, &at_end, self.periods.last);
        for rows in now.values() {
            for (rank, &row) in rows.iter().enumerate() {
                succession.quieter_peers[row as usize] = rows.get(2 * rank + 1).copied().unwrap_or(row);
            }
        }
        for (&(class, is_new), old) in &then {
            let young = now.get(&(class, true)).into_iter().flatten().skip(is_new.into());
            for (&row, &newcomer) in old.iter().zip(young) {
                succession.newcomers[row as usize] = newcomer;
            }
        }
        Succession { then, now, hubs: self.hubs(table, &leaders, &at_end), ..succession }
    }

    /// The links into a table whose children still show its past.
    fn lasting_links(&self, table: TableId) -> Vec<LinkId> {
        let schema = &self.source.schema;
        schema.links_into(table).filter(|&link| !self.source.is_purged(schema.links[link].child)).collect()
    }

    /// Whether a source row had ended by some time.
    fn had_ended(&self, table: TableId, row: usize, time: i64) -> bool {
        let life = self.source.life(table);
        life.first_of(life.ends(), row as Row).is_some_and(|end| end <= time)
    }

    /// The children that the older rows got in the window, over those in the period before.
    fn retained(&self, table: TableId) -> f64 {
        let start = self.periods.start(table);
        let is_old = |parent: Row| parent != NULL && self.timeline.times[table][parent as usize] <= start;
        let (mut before, mut within) = (1.0, 1.0);
        for link in self.lasting_links(table) {
            let children = &self.timeline.times[self.source.schema.links[link].child];
            for (_, &born) in self.source.fields[link]
                .iter()
                .zip(children.iter())
                .filter(|child| *child.1 > start - self.periods.length && is_old(*child.0))
            {
                *(if born > start { &mut within } else { &mut before }) += 1.0;
            }
        }
        within / before
    }

    /// A hub leads on one link only, as a post that others often cite does. No row of its rank could replace it.
    /// `leaders` has the busiest parents on each link, and `overall` each one's activity on all.
    fn hubs(&self, table: TableId, leaders: &[Vec<usize>], overall: &[f32]) -> Vec<Row> {
        const LEAD: usize = 4;
        let highest = overall.iter().rev().k_largest_by(LEAD * HUBS + 1, |a, b| a.total_cmp(b)).collect_vec();
        let is_hub = |&(rank, &row): &(usize, &usize)| {
            let is_old = self.timeline.times[table][row] <= self.periods.start(table);
            is_old && highest.get(LEAD * (rank + 1)).is_some_and(|&&activity| activity > overall[row])
        };
        let ranked = leaders.iter().flat_map(|leaders| leaders.iter().enumerate());
        ranked.filter(is_hub).map(|(_, &row)| row as Row).collect()
    }

    fn rankings(&self, table: TableId, classes: &[i64], activity: &[f32], time: i64) -> Rankings {
        let times = &self.timeline.times[table];
        let existing =
            (0..times.len()).filter(|&row| times[row] <= time && !self.had_ended(table, row, time));
        // The bits of a float that is not negative are in its order. Sorting by the row alone would jump all over.
        let ranked = existing.map(|row| (Reverse(activity[row].to_bits()), Reverse(times[row]), row as Row));
        let mut rankings = Rankings::default();
        for (_, Reverse(born), row) in ranked.sorted_unstable() {
            let is_new = born > time - self.periods.length;
            rankings.entry((classes[row as usize], is_new)).or_default().push(row);
        }
        rankings
    }

    /// Each parent's children on a link, of which the older count less: those up to the window's start as they counted
    /// then, and those in it as they count now.
    fn activity(&self, link: LinkId) -> [Vec<f32>; 2] {
        let described = &self.source.schema.links[link];
        let ends = [self.periods.start(described.parent), self.periods.last];
        let mut activity = ends.map(|_| vec![0.0; self.source.rows[described.parent] as usize]);
        let forgetting = FORGETTING / self.periods.length as f32;
        let mut latest = (i64::MAX, 0.0);
        for (&parent, &born) in
            self.source.fields[link].iter().zip(self.timeline.times[described.child].iter())
        {
            if parent != NULL && born <= ends[1] {
                let stretch = usize::from(born > ends[0]);
                if latest.0 != born {
                    latest = (born, (-forgetting * ends[stretch].saturating_sub(born) as f32).exp());
                }
                activity[stretch][parent as usize] += latest.1;
            }
        }
        activity
    }
}

/// A rank among `stretch` times as many rows. A rank that is skipped falls silent, so the first ones stay as they are.
fn stretched(rank: usize, stretch: f64) -> usize {
    let rank = rank as f64;
    (rank * stretch.powf(rank / (rank + HALF_STRETCHED))) as usize
}

/// Whether some row has two parents that must belong to one row of this table. Its rows then stay themselves, since
/// all that belongs to one would have to give way together.
pub fn is_tenant(source: &Source, table: TableId) -> bool {
    let long_paths = source.rules.iter().flat_map(|rule| match &rule.kind {
        RuleKind::SameRow { left, right } if !left.is_empty() && !right.is_empty() => vec![left, right],
        _ => Vec::new(),
    });
    let links = &source.schema.links;
    let first_links = long_paths.filter(|path| path.len() > 1 && links[path[path.len() - 1]].parent == table);
    !first_links.map(|path| path[0]).unique().map(|link| links[link].child).all_unique()
}

/// Whether only roots have children on a self link.
fn is_two_levels(source: &Source, link: LinkId) -> bool {
    let parents = &source.fields[link];
    parents.iter().all(|&parent| parent == NULL || parents[parent as usize] == NULL)
}

/// Rows of one class look alike to every rule, so that one can stand in for another. With `by_tenant`, they also belong
/// to the same tenant or owner.
pub fn classes(source: &Source, table: TableId, by_tenant: bool) -> Vec<i64> {
    let links = &source.schema.links;
    let mut classes = vec![0; source.rows[table] as usize];
    let mut divide = |of_row: &dyn Fn(usize) -> i64| {
        for (row, class) in classes.iter_mut().enumerate() {
            *class = combine(*class, of_row(row) | 1);
        }
    };
    let follow = |rest: &[LinkId], row: usize| source.follow(rest, row as Row).map(|end| end as usize);
    let passes = |path: &[LinkId]| path.iter().position(|&link| links[link].parent == table).map(|at| at + 1);
    // Answers belong under questions, and not under other answers.
    for link in source
        .schema
        .links_from(table)
        .filter(|&link| links[link].parent == table && is_two_levels(source, link))
    {
        divide(&|row| 2 * i64::from(source.fields[link][row] == NULL));
    }
    if let Some(ownership) = source.life(table).ownership.as_ref().filter(|_| by_tenant) {
        divide(&|row| follow(&ownership.path, row).map_or(-2, |owner| 2 * owner as i64));
    }
    for rule in &source.rules {
        match &rule.kind {
            RuleKind::MayBeParent { link, allowed } if links[*link].parent == table => {
                divide(&|row| 2 * i64::from(allowed[row]));
            }
            RuleKind::SameValue { left, right, left_values, right_values } => {
                for (path, values) in [(left, left_values), (right, right_values)] {
                    let Some(at) = passes(path) else { continue };
                    let value = |row| follow(&path[at..], row).map_or(0, |end| values[end].wrapping_mul(2));
                    divide(&value);
                }
            }
            RuleKind::SameRow { left, right } => {
                for path in [left, right] {
                    let Some(at) = passes(path).filter(|&at| at < path.len()) else { continue };
                    let end = links[path[path.len() - 1]].parent;
                    if source.schema.tables[end].lookup || by_tenant && is_tenant(source, end) {
                        divide(&|row| follow(&path[at..], row).map_or(-2, |end| 2 * end as i64));
                    }
                }
            }
            _ => {}
        }
    }
    classes
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn none_of_the_busiest_is_skipped_and_the_rest_spread_out() {
        assert_eq!([0, 1, 2, 3].map(|rank| stretched(rank, 2.5)), [0, 1, 2, 3]);
        assert!((2450..=2500).contains(&stretched(1000, 2.5)));
    }
}
