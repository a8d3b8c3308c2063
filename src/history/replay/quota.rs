//! How many copies each template gets in each period.

use itertools::Itertools;

use super::{Continuation, Outlook};
use crate::model::{LinkId, NULL, Row, TableId};

/// A falling rate ends at no less than this share of today's. Fewer rows than that lower the whole line.
const LOWEST_END: f64 = 0.3;
/// Moving a draw by the golden ratio in each period gives every template its turn.
pub const GOLDEN: f64 = 0.618_033_988_749_895;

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

impl Continuation {
    /// How often each template is replayed in each period, up to a common factor. The window's own trend is taken
    /// out, or the rate would fall back at the start of each period.
    fn weights(&self, outlook: &Outlook, table: TableId) -> Vec<f32> {
        let periods = &self.periods;
        let templates = &self.templates[table];
        let time = |row: Row, period: u32| {
            periods.moved(table, self.timeline.times[table][row as usize], templates.steps(row, period))
        };
        let level = |&row: &Row| {
            let before_end = (periods.last - time(row, 0)) as f64 / periods.length as f64;
            (outlook.trends[table] * before_end.min(1.0)).exp()
        };
        let mut levels = templates.rows.iter().map(level).collect_vec();
        self.favour_linked(outlook, table, &mut levels);
        let horizon = (periods.until - periods.last) as f64;
        let at_todays_rate = levels.iter().sum::<f64>() * horizon / periods.length as f64;
        let ramp = Ramp::new(outlook.new_rows[table] as f64 / at_todays_rate.max(1e-9));

        let mut weights = Vec::with_capacity(templates.rows.len() * periods.count() as usize);
        for period in 1..=periods.count() {
            weights.extend(templates.rows.iter().zip(&levels).map(|(&row, level)| {
                let passed = (time(row, period) - periods.last) as f64 / horizon;
                if passed <= 1.0 { (level * ramp.rate(passed.max(0.0))) as f32 } else { 0.0 }
            }));
        }
        weights
    }

    /// Reweighs the templates until the wanted share has a parent on each optional link. Tools cannot do that
    /// where a row's category says whether it has one.
    fn favour_linked(&self, outlook: &Outlook, table: TableId, levels: &mut [f64]) {
        const ROUNDS: usize = 8;
        let own = outlook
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
        !self.timeline.leaders[table].is_empty() && !self.templates[table].are_stale()
    }

    /// The table and row of the parent that a row is a part of.
    fn leading_row(&self, table: TableId, row: Row) -> Option<(TableId, Row)> {
        let link = self.timeline.leader(&self.source, table, row)?;
        Some((self.source.schema.links[link].parent, self.source.fields[link][row as usize]))
    }

    /// The new rows that each table can expect. Those of a table that follows its parents result from theirs.
    pub fn expected_rows(&self, outlook: &Outlook) -> Vec<f64> {
        let mut copies = vec![Vec::new(); self.templates.len()];
        for table in self.timeline.tables(&self.source) {
            let templates = &self.templates[table].rows;
            let of_leader = |&row: &Row| {
                let (parents, parent) = self.leading_row(table, row)?;
                copies[parents].get(self.templates[parents].position(parent)?).copied()
            };
            let mut of_table = vec![0.0; templates.len()];
            if self.follows(table) {
                of_table = templates.iter().map(|row| of_leader(row).unwrap_or(0.0)).collect();
            } else {
                for (slot, weight) in self.weights(outlook, table).into_iter().enumerate() {
                    of_table[slot % templates.len()] += f64::from(weight);
                }
            }
            if !self.follows(table) || !outlook.is_open(table) {
                let factor = outlook.new_rows[table] as f64 / of_table.iter().sum::<f64>().max(1e-9);
                of_table.iter_mut().for_each(|copies| *copies *= factor);
            }
            copies[table] = of_table;
        }
        copies.iter().map(|copies| copies.iter().sum()).collect()
    }

    /// The copies of each template, period by period. The table's parents have their rows already.
    pub(super) fn quota(&self, outlook: &Outlook, table: TableId) -> Vec<u32> {
        let templates = &self.templates[table].rows;
        let wanted = outlook.new_rows[table];
        if templates.is_empty() {
            return Vec::new();
        }
        if self.follows(table) {
            return self.quota_of_parts(outlook, table);
        }
        let draws = templates.iter().map(|&row| self.draw(table, row)).collect_vec();
        let draw = |slot: usize| (draws[slot % draws.len()] + (slot / draws.len()) as f64 * GOLDEN).fract();
        apportion(&self.weights(outlook, table), &self.first_children(table), wanted, draw)
    }

    /// The least copies of each template, period by period, so that no new parent is without a child on a link on
    /// which none of the source's is. The list is empty where there is no such link.
    fn first_children(&self, table: TableId) -> Vec<u32> {
        let templates = &self.templates[table];
        let always_has_child = |&&link: &&LinkId| !self.source.degrees(link).contains(&0);
        let mut least = Vec::new();
        for &link in self.timeline.ordering.upward[table].iter().filter(always_has_child) {
            let parents = self.source.schema.links[link].parent;
            if templates.are_stale() || self.templates[parents].are_stale() {
                continue;
            }
            least.resize(templates.rows.len() * self.periods.count() as usize, 0);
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

    fn quota_of_parts(&self, outlook: &Outlook, table: TableId) -> Vec<u32> {
        let leaders =
            self.templates[table].rows.iter().map(|&row| self.leading_row(table, row)).collect_vec();
        let mut copies = Vec::new();
        for period in 1..=self.periods.count() {
            let of_leader = |(parents, parent)| self.copies(parents, parent, period);
            copies.extend(leaders.iter().map(|leader| leader.map_or(0, of_leader)));
        }
        let mut seen = rustc_hash::FxHashSet::default();
        let is_first = leaders.iter().map(|leader| seen.insert(leader)).collect_vec();
        // Where a parent has one such part at most, the application may rely on that.
        if outlook.is_open(table) && !is_first.contains(&false) {
            return copies;
        }
        let is_thinned = outlook.new_rows[table] < copies.iter().map(|&n| u64::from(n)).sum();
        // A parent's first part is the last to go, so that no order is left without lines.
        let draw = |slot: usize| match is_thinned && is_first[slot % is_first.len()] {
            true => 0.999,
            false => self.unit(table, slot as u64),
        };
        apportion(&copies.iter().map(|&n| n as f32).collect_vec(), &[], outlook.new_rows[table], draw)
    }

    /// A number from 0 to 1 that decides whether a fraction of a copy is made. A row takes that of its nearest
    /// parent in the window, so that a post and its comments are copied together.
    fn draw(&self, mut table: TableId, mut row: Row) -> f64 {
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
        self.unit(table, row.into())
    }

    pub(super) fn unit(&self, table: TableId, number: u64) -> f64 {
        let hash =
            xxhash_rust::xxh3::xxh3_64_with_seed(&(number << 16 ^ table as u64).to_le_bytes(), self.seed);
        (hash >> 11) as f64 / (1u64 << 53) as f64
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
