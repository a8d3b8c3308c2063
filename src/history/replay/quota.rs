//! How many copies each template gets in each period.

use itertools::Itertools;
use rayon::prelude::*;

use super::new_rows::{ListedSlot, NewRows};
use super::owners::Followers;
use super::{Replay, ReplayPlan, Sizing};
use crate::model::{LinkId, NULL, Row, TableId};

/// A falling rate ends at no less than this share of today's. Fewer rows than that lower the whole line.
const LOWEST_END: f64 = 0.3;
/// Moving a draw by the golden ratio in each period gives every template its turn.
pub const GOLDEN: f64 = 0.618_033_988_749_895;
/// A thread takes at least so many templates.
const SLICE: usize = 1 << 14;

/// The copies that a table's slots should have.
#[derive(Default)]
pub struct Quota {
    pub copies: Vec<u32>,
    /// For a purged table: which slots these are, and in each period the most copies of any template, purged or not.
    pub listed: Option<Vec<ListedSlot>>,
    pub most_copies: Vec<u32>,
}

impl Quota {
    pub fn total(&self) -> u64 {
        self.copies.iter().copied().map(u64::from).sum()
    }
}

/// A rate that changes along a straight line, from today's to the one that gives the wanted rows.
#[derive(Clone, Copy)]
struct Ramp {
    /// The last rate over the first.
    end: f64,
}

impl Ramp {
    /// `ratio` is the wanted rows over those that today's rate would give.
    fn new(ratio: f64) -> Ramp {
        Ramp { end: (2.0 * ratio - 1.0).clamp(LOWEST_END, 1e9) }
    }

    /// The rate, over the first, when this share of the time has passed.
    fn rate(self, time: f64) -> f64 {
        1.0 + (self.end - 1.0) * time
    }
}

impl Replay {
    /// How often each template is replayed in each period: as its trend gives, or up to a common factor where the table
    /// has a size. The window's own trend is taken out, or the rate would fall back at the start of each period.
    fn weights(&self, plan: &ReplayPlan, table: TableId, followers: Option<&Followers>) -> Vec<f32> {
        let (periods, templates) = (&self.periods, &self.templates[table]);
        let by_trend = plan.sizing[table] == Sizing::Trend;
        let age = |row: Row, period: u32| self.timeline.age(self.time(table, row, period));
        let is_level = followers.is_some() || templates.are_stale();
        let level = |&row: &Row| match is_level || plan.linked.is_empty() && !self.is_replayed(table, row) {
            true => 1.0,
            false => age(row, 0).powf(-plan.powers[table]),
        };
        let mut levels: Vec<f64> = templates.rows.par_iter().with_min_len(SLICE).map(level).collect();
        self.favour_linked(plan, table, &mut levels);

        let weight = |period: u32, row: Row, level: f64| {
            if self.time(table, row, period) > periods.until || by_trend && templates.are_stale() {
                return 0.0;
            }
            let owned = followers.and_then(|followers| self.owned_copies(table, followers, row, period));
            let rate = owned
                .unwrap_or_else(|| if by_trend { age(row, period).powf(plan.powers[table]) } else { 1.0 });
            (level * rate) as f32
        };
        let mut weights = Vec::with_capacity(levels.len() * periods.count_of(table) as usize);
        for period in 1..=periods.count_of(table) {
            let slots = templates.rows.par_iter().zip(&levels).with_min_len(SLICE);
            weights.par_extend(slots.map(|(&row, &level)| weight(period, row, level)));
        }
        if !by_trend {
            let unchanged: f64 = weights.iter().copied().map(f64::from).sum();
            let ramp = Ramp::new(plan.new_rows[table] as f64 / unchanged.max(1e-9));
            let slots = (1..=periods.count_of(table)).cartesian_product(&templates.rows);
            for (weight, (period, &row)) in weights.iter_mut().zip(slots) {
                let passed = (self.time(table, row, period) - periods.last) as f64
                    / (periods.until - periods.last) as f64;
                *weight *= ramp.rate(passed.clamp(0.0, 1.0)) as f32;
            }
        }
        weights
    }

    /// Whether a template's turn comes by the last date.
    fn is_replayed(&self, table: TableId, row: Row) -> bool {
        self.time(table, row, 1) <= self.periods.until
    }

    /// The copies of a template that has an owner: as many as a recent parent has, or else one for each follower.
    fn owned_copies(&self, table: TableId, followers: &Followers, mut row: Row, period: u32) -> Option<f64> {
        let ownership = self.ownership(table)?;
        while let Some(link) = self.anchor(table, ownership, row) {
            let parents = self.source.schema.links[link].parent;
            row = self.source.fields[link][row as usize];
            if parents != table {
                return Some(self.copies(parents, row, period).into());
            }
        }
        let model = self.source.follow(&ownership.path, row)?;
        let time = self.time(table, row, period);
        let growth = self.timeline.age(time) / self.timeline.age(self.time(table, row, 0));
        Some(followers.of(model, time, time).count() as f64 * growth.powf(ownership.power))
    }

    /// Reweighs the templates until the wanted share has a parent on each optional link. Tools cannot do that
    /// where a row's category says whether it has one.
    fn favour_linked(&self, plan: &ReplayPlan, table: TableId, levels: &mut [f64]) {
        const ROUNDS: usize = 8;
        let own = plan
            .linked
            .iter()
            .filter(|(link, _)| self.source.schema.links[*link].child == table)
            .collect_vec();
        for &&(link, wanted) in own.iter().cycle().take(ROUNDS * own.len()) {
            let is_linked =
                self.templates[table].rows.iter().map(|&row| self.source.fields[link][row as usize] != NULL);
            let linked: f64 =
                levels.iter().zip(is_linked.clone()).filter(|level| level.1).map(|level| level.0).sum();
            let share = linked / levels.iter().sum::<f64>();
            if share > 0.0 && share < 1.0 {
                let wanted = wanted.clamp(share / 4.0, 1.0 - (1.0 - share) / 4.0);
                for (level, is_linked) in levels.iter_mut().zip(is_linked) {
                    *level *= if is_linked { wanted / share } else { (1.0 - wanted) / (1.0 - share) };
                }
            }
        }
    }

    /// Whether a table's rows are copied as often as the parents that they are parts of.
    pub(super) fn follows(&self, table: TableId) -> bool {
        let leaders = &self.timeline.leaders[table];
        let is_purged = |&link: &LinkId| self.source.is_purged(self.source.schema.links[link].parent);
        !leaders.is_empty() && !self.templates[table].are_stale() && !leaders.iter().any(is_purged)
    }

    /// The table and row of the parent that a row is a part of.
    pub(super) fn leading_row(&self, table: TableId, row: Row) -> Option<(TableId, Row)> {
        let link = self.timeline.leader(&self.source, table, row)?;
        Some((self.source.schema.links[link].parent, self.source.fields[link][row as usize]))
    }

    /// The new rows of each table where all follow their trends. They are counted, and not placed.
    pub fn rows_by_trend(&mut self, plan: &ReplayPlan) -> Vec<u64> {
        let plan = ReplayPlan { sizing: vec![Sizing::Trend; plan.sizing.len()], ..plan.clone() };
        let source = self.source.clone();
        let mut rows = vec![0; source.rows.len()];
        for table in self.timeline.tables(&source).collect_vec() {
            if source.is_purged(table) {
                rows[table] = (self.set_rate(&plan, table, None) - f64::from(source.rows[table])) as u64;
                continue;
            }
            let quota = self.quota(&plan, table, self.followers(table).as_ref());
            let mut made = NewRows::new(self.templates[table].rows.len(), None);
            quota.copies.iter().for_each(|&copies| made.push(copies));
            self.made[table] = made.into();
            rows[table] = quota.total();
        }
        rows
    }

    /// The new rows that each table can expect. Those of a table that follows its parents result from theirs.
    pub fn expected_rows(&self, plan: &ReplayPlan) -> Vec<f64> {
        let mut copies = vec![Vec::new(); self.templates.len()];
        for table in self.timeline.tables(&self.source) {
            let templates = &self.templates[table].rows;
            let of_leader = |&row: &Row| {
                let (parents, parent) = self.leading_row(table, row)?;
                copies[parents].get(self.templates[parents].position(parent)?).copied()
            };
            let mut of_table = vec![0.0; templates.len()];
            let follows = self.follows(table) && !self.source.is_purged(table);
            if self.source.is_purged(table) {
                of_table.fill(1.0);
            } else if follows {
                of_table = templates.iter().map(|row| of_leader(row).unwrap_or(0.0)).collect();
            } else {
                for (slot, weight) in self.weights(plan, table, None).into_iter().enumerate() {
                    of_table[slot % templates.len()] += f64::from(weight);
                }
            }
            if !follows || !plan.is_open(table) {
                let factor = plan.new_rows[table] as f64 / of_table.iter().sum::<f64>().max(1e-9);
                of_table.iter_mut().for_each(|copies| *copies *= factor);
            }
            copies[table] = of_table;
        }
        copies.iter().map(|copies| copies.iter().sum()).collect()
    }

    /// The copies of each template, period by period. The table's parents have their rows already.
    pub(super) fn quota(&self, plan: &ReplayPlan, table: TableId, followers: Option<&Followers>) -> Quota {
        let mut quota = self.quota_by_rate(plan, table, followers);
        let templates = &self.templates[table].rows;
        for (slot, copies) in quota.copies.iter_mut().enumerate() {
            let (period, template) = (1 + slot / templates.len(), templates[slot % templates.len()]);
            if let Some(link) = self.timeline.part_link(table, template) {
                let parent = self.source.fields[link][template as usize];
                *copies = self.copies(self.source.schema.links[link].parent, parent, period as u32);
            }
        }
        quota
    }

    fn quota_by_rate(&self, plan: &ReplayPlan, table: TableId, followers: Option<&Followers>) -> Quota {
        let templates = &self.templates[table].rows;
        if self.follows(table) {
            return Quota { copies: self.quota_of_parts(plan, table), ..Quota::default() };
        }
        let draw = |&row: &Row| if self.is_replayed(table, row) { self.draw(table, row) } else { 0.0 };
        let draws: Vec<f64> = templates.par_iter().with_min_len(SLICE).map(draw).collect();
        let draw = |slot: usize| (draws[slot % draws.len()] + (slot / draws.len()) as f64 * GOLDEN).fract();
        let mut weights = self.weights(plan, table, followers);
        if plan.sizing[table] != Sizing::Trend && weights.iter().all(|&weight| weight == 0.0) {
            weights = self.weights(plan, table, None);
        }
        self.lean(plan, table, &mut weights);
        let least = self.first_children(table);
        let rounded = |(slot, &weight): (usize, &f32)| {
            let least = least.get(slot).copied().filter(|_| weight > 0.0).unwrap_or(0);
            least.max((f64::from(weight) + draw(slot)) as u32)
        };
        let copies = match plan.sizing[table] {
            Sizing::Trend => weights.iter().enumerate().map(rounded).collect(),
            _ => apportion(&weights, &least, plan.new_rows[table], draw),
        };
        Quota { copies, ..Quota::default() }
    }

    /// The least copies of each template, period by period, so that no new parent is without a child on a link on
    /// which none of the source's is. The list is empty where there is no such link.
    fn first_children(&self, table: TableId) -> Vec<u32> {
        let templates = &self.templates[table];
        let always_has_child = |&&link: &&LinkId| !self.source.have_children(link).contains(&false);
        let mut least = Vec::new();
        for &link in self.timeline.upward(table).iter().filter(always_has_child) {
            let parents = self.source.schema.links[link].parent;
            if templates.are_stale() || self.templates[parents].are_stale() || !self.is_in_step(link) {
                continue;
            }
            least.resize(templates.rows.len() * self.periods.count_of(table) as usize, 0);
            let families =
                templates.rows.iter().map(|&row| self.source.fields[link][row as usize]).enumerate();
            let is_recent = |&(_, parent): &(usize, Row)| self.templates[parents].position(parent).is_some();
            for (position, parent) in families.filter(is_recent).unique_by(|&(_, parent)| parent) {
                for (period, least) in (1..).zip(least[position..].iter_mut().step_by(templates.rows.len())) {
                    *least = self.copies(parents, parent, period).max(*least);
                }
            }
        }
        least
    }

    fn quota_of_parts(&self, plan: &ReplayPlan, table: TableId) -> Vec<u32> {
        let leaders =
            self.templates[table].rows.iter().map(|&row| self.leading_row(table, row)).collect_vec();
        let mut copies = Vec::new();
        for period in 1..=self.periods.count_of(table) {
            let of_leader = |(parents, parent)| self.copies(parents, parent, period);
            copies.extend(leaders.iter().map(|leader| leader.map_or(0, of_leader)));
        }
        let mut seen = rustc_hash::FxHashSet::default();
        let is_first = leaders.iter().map(|leader| seen.insert(leader)).collect_vec();
        // Where a parent has one such part at most, the application may rely on that.
        if plan.sizing[table] == Sizing::Trend || plan.is_open(table) && !is_first.contains(&false) {
            return copies;
        }
        let is_thinned = plan.new_rows[table] < copies.iter().map(|&n| u64::from(n)).sum();
        // A parent's first part is the last to go, so that no order is left without lines.
        let draw = |slot: usize| match is_thinned && is_first[slot % is_first.len()] {
            true => 0.999,
            false => self.unit(table, slot as u64),
        };
        apportion(&copies.iter().map(|&n| n as f32).collect_vec(), &[], plan.new_rows[table], draw)
    }

    /// A number from 0 to 1 that decides whether a fraction of a copy is made. A row takes that of its nearest
    /// parent in the window, so that a post and its comments are copied together.
    pub(super) fn draw(&self, mut table: TableId, mut row: Row) -> f64 {
        const DEEPEST: usize = 16;
        let links = &self.source.schema.links;
        for _ in 0..DEEPEST {
            let tree = self.timeline.ordering.tree[table].iter().map(|tree| &tree.0);
            let mut parents = tree
                .chain(&self.timeline.ordering.upward[table])
                .map(|&link| (links[link].parent, self.source.fields[link][row as usize]));
            let is_recent = |&(parents, parent): &(TableId, Row)| {
                parent != NULL && self.templates[parents].position(parent).is_some()
            };
            let Some(parent) = parents.find(is_recent) else { break };
            (table, row) = parent;
        }
        // Neighbours in time get draws that lie far apart, so that even a small table gets about its due.
        let position = self.templates[table].position(row).unwrap_or(0);
        (self.unit(table, 0) + position as f64 * std::f64::consts::SQRT_2).fract()
    }
}

/// Whole numbers in proportion to `weights` that add up to `total`. A fraction is rounded up if its draw is high.
/// Each with a weight is at least its entry in `least`, if the total allows that.
fn apportion(weights: &[f32], least: &[u32], total: u64, draw: impl Fn(usize) -> f64) -> Vec<u32> {
    let sum: f64 = weights.iter().copied().map(f64::from).sum();
    if sum == 0.0 {
        return vec![0; weights.len()];
    }
    let wish = |slot: usize| f64::from(weights[slot]) * total as f64 / sum + draw(slot);
    let has_room = least.iter().copied().map(u64::from).sum::<u64>() <= total;
    let least =
        |slot: usize| least.get(slot).copied().filter(|_| has_room && weights[slot] > 0.0).unwrap_or(0);
    let mut counts = (0..weights.len()).map(|slot| least(slot).max(wish(slot) as u32)).collect_vec();
    loop {
        let lacking = total as i64 - counts.iter().map(|&n| i64::from(n)).sum::<i64>();
        if lacking == 0 {
            return counts;
        }
        let can_change = |&slot: &usize| weights[slot] > 0.0 && (lacking > 0 || counts[slot] > least(slot));
        let claim = |&slot: &usize| ((wish(slot) - f64::from(counts[slot])) * 1e12) as i64 * lacking.signum();
        let nearest =
            (0..weights.len()).filter(can_change).k_largest_by_key(lacking.unsigned_abs() as usize, claim);
        for slot in nearest {
            counts[slot] = counts[slot].saturating_add_signed(lacking.signum() as i32);
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::testing::cases(128))]

        #[test]
        fn shares_are_whole_and_add_up(mut weights in prop::collection::vec(0..4u8, 1..40), total in 0..500u64, draw in 0.0..1.0) {
            weights.push(1);
            let sum: f64 = weights.iter().map(|&weight| f64::from(weight)).sum();
            let counts = apportion(&weights.iter().map(|&weight| weight.into()).collect_vec(), &[], total, |_| draw);
            prop_assert_eq!(counts.iter().map(|&n| u64::from(n)).sum::<u64>(), total);
            for (&weight, &count) in weights.iter().zip(&counts) {
                prop_assert!((f64::from(count) - f64::from(weight) * total as f64 / sum).abs() <= 1.0 + 1e-6);
            }
        }
    }

    #[test]
    fn least_shares_are_met_while_the_total_allows() {
        assert_eq!(apportion(&[1.0, 8.0, 0.0], &[3, 0, 1], 9, |_| 0.5), [3, 6, 0]);
        assert_eq!(apportion(&[1.0, 8.0, 0.0], &[30, 0, 1], 9, |_| 0.5), [1, 8, 0]);
    }

    #[test]
    fn a_ramp_starts_at_todays_rate() {
        let ramp = Ramp::new(2.0);
        assert_eq!([ramp.rate(0.0), ramp.rate(1.0)], [1.0, 3.0]);
    }
}
