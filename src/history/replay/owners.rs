//! Keeps owners alive: tenants, devices or subscriptions, which get rows steadily until they end.
//!
//! An owner that lived through the whole window is a *model*. Each period replays its rows once for itself, and once
//! for each *follower*: a younger owner, of the source or new, that is about as busy. A replayed row's other parents are
//! exchanged for the follower's own.

use itertools::Itertools;

use super::succession::classes;
use super::{Replay, ReplayRow};
use crate::model::{DAY, LinkId, NULL, Ownership, Row, TableId};

/// A young owner chooses among at most so many models, from the quietest to the busiest.
const CHOICES: usize = 64;
/// The copies of one owner are spread over so many draws of a model. The followers of one model act at the same time.
const DRAWS: usize = 8;

#[derive(Clone, Copy)]
struct Follower {
    row: ReplayRow,
    /// It follows its model after the first time, and up to the second.
    from: i64,
    to: i64,
}

/// For each model, itself and its followers.
#[derive(Clone)]
pub struct Followers(Vec<Vec<Follower>>);

impl Followers {
    /// Those that follow a model at some time from `from` to `to`.
    pub(super) fn of(&self, model: Row, from: i64, to: i64) -> impl Iterator<Item = ReplayRow> {
        self.0[model as usize]
            .iter()
            .filter(move |each| each.from < to && from <= each.to)
            .map(|each| each.row)
    }
}

/// Draws at even steps from some models, each with the logarithm of its likelihood. `offset` is from 0 to 1.
fn draw_by_likelihood(fits: &[(Row, f64)], offset: f64) -> [Row; DRAWS] {
    let best = fits.iter().map(|fit| fit.1).fold(f64::MIN, f64::max);
    let add = |sum: &mut f64, fit: &(Row, f64)| {
        *sum += (fit.1 - best).exp();
        Some(*sum)
    };
    let sums = fits.iter().scan(0.0, add).collect_vec();
    std::array::from_fn(|nth| {
        let point = sums[sums.len() - 1] * (nth as f64 + offset) / DRAWS as f64;
        fits[sums.partition_point(|&sum| sum < point).min(fits.len() - 1)].0
    })
}

impl Replay {
    /// There is none where a constraint ties a row to its template's parents.
    pub(super) fn ownership(&self, table: TableId) -> Option<&Ownership> {
        let is_free = |ownership: &&Ownership| !ownership.within.iter().any(|&link| self.is_fixed[link]);
        self.source
            .life(table)
            .ownership
            .as_ref()
            .filter(is_free)
            .filter(|_| !self.templates[table].are_stale())
    }

    pub(super) fn owner_table(&self, ownership: &Ownership) -> TableId {
        self.source.schema.links[ownership.path[ownership.path.len() - 1]].parent
    }

    /// Who follows whom in a table's periods. The owners have their rows already.
    pub(super) fn followers(&self, table: TableId) -> Option<Followers> {
        let ownership = self.ownership(table)?;
        let owners = self.owner_table(ownership);
        let last_link = ownership.path[ownership.path.len() - 1];
        let ends = self.source.life(owners).ends_of(last_link);
        let models = self.models(table, owners, last_link);
        let mut followers = vec![Vec::new(); models.len()];
        for row in self.all_rows(owners) {
            let born = self.time(owners, row.template, row.period);
            // In the period of its birth, a new owner gets the copies of its template's own rows.
            let has_own_rows = self.periods.lengths[table] == self.periods.lengths[owners]
                && self.is_recent(owners, row.template);
            let from = match row.period {
                0 => i64::MIN,
                period if has_own_rows => self.periods.moved(table, self.periods.last, period.into()),
                _ => born,
            };
            let to = self.time_of(owners, row, ends).unwrap_or(i64::MAX);
            let model = models[row.template as usize][self.seed_of(owners, row) as usize % DRAWS];
            if let Some(followers) = followers.get_mut(model as usize)
                && to > from.max(self.periods.last)
            {
                followers.push(Follower { row, from, to });
            }
        }
        Some(Followers(followers))
    }

    /// Models for each of the source's owners, or `NULL`. They are drawn by how well their rates explain the rows that
    /// the owner has had so far.
    fn models(&self, table: TableId, owners: TableId, last_link: LinkId) -> Vec<[Row; DRAWS]> {
        let (start, last) = (self.periods.start(table), self.periods.last);
        let born = &self.timeline.times[owners];
        let life = self.source.life(owners);
        let end = |row: Row| life.first_of(life.ends_of(last_link), row).unwrap_or(last).min(last);
        let days = |row: Row| (end(row) - start.max(born[row as usize])).max(0) as f64 / DAY as f64;
        let counts = self.recent_rows(table, owners);
        let is_model = |&row: &Row| born[row as usize] <= start && end(row) == last;
        let classes = classes(&self.source, owners, false);
        let by_rate = (0..born.len() as Row).filter(is_model).sorted_by_key(|&row| counts[row as usize]);
        let by_class = by_rate.into_group_map_by(|&row| classes[row as usize]);

        let choose = |row: Row| {
            let models = by_class.get(&classes[row as usize])?;
            let step = models.len().div_ceil(CHOICES);
            let fit = |&model: &Row| {
                let expected = (f64::from(counts[model as usize]) + 0.5) * (days(row) + 0.01) / days(model);
                f64::from(counts[row as usize]) * expected.ln() - expected
            };
            let choices = models.iter().rev().skip(row as usize % step).step_by(step);
            let fits = choices.map(|model| (*model, fit(model))).collect_vec();
            Some(draw_by_likelihood(&fits, self.unit(owners, u64::from(row) + 1)))
        };
        let of_owner =
            |row: Row| if is_model(&row) { [row; DRAWS] } else { choose(row).unwrap_or([NULL; DRAWS]) };
        (0..born.len() as Row).map(of_owner).collect()
    }

    /// Each owner's rows in the windows that are as long as a table's, without those that it was set up with.
    fn recent_rows(&self, table: TableId, owners: TableId) -> Vec<u32> {
        let born = &self.timeline.times[owners];
        let mut counts = vec![0; born.len()];
        for other in
            (0..self.made.len()).filter(|&other| self.periods.lengths[other] == self.periods.lengths[table])
        {
            let Some(ownership) = self.ownership(other).filter(|own| self.owner_table(own) == owners) else {
                continue;
            };
            for &row in &self.templates[other].rows {
                if let Some(owner) = self.source.follow(&ownership.path, row).map(|owner| owner as usize) {
                    counts[owner] +=
                        u32::from(self.timeline.times[other][row as usize] > born[owner] + DAY / 24);
                }
            }
        }
        counts
    }

    /// The link to the parent whose copies decide a template's owner, since it was made a short while before.
    pub(super) fn anchor(&self, table: TableId, ownership: &Ownership, template: Row) -> Option<LinkId> {
        // A reply goes with its thread, which must be made before it.
        let position = |row: Row| self.templates[table].position(row);
        let thread = self.timeline.ordering.tree[table].iter().map(|tree| &tree.0);
        let thread = thread
            .filter(|&&link| self.source.follow(&[link], template).and_then(position) < position(template));
        let links = thread.chain(&self.timeline.leaders[table]).chain(self.timeline.upward(table));
        links.copied().filter(|link| ownership.within.contains(link)).find(|&link| {
            let Some(parent) = self.source.follow(&[link], template) else { return false };
            match self.is_in_step(link) {
                true => self.is_recent(self.source.schema.links[link].parent, parent),
                false => self.goes_by_time(link, template, parent),
            }
        })
    }

    /// The owner of a row that is an owner itself, or has one in that table.
    pub(super) fn owner_of(
        &self,
        table: TableId,
        row: ReplayRow,
        ownership: &Ownership,
    ) -> Option<ReplayRow> {
        if table == self.owner_table(ownership) { Some(row) } else { self.own_owner(table, row) }
    }

    /// The row at the end of the path from a row to its owner.
    #[inline]
    pub(super) fn own_owner(&self, table: TableId, row: ReplayRow) -> Option<ReplayRow> {
        let path = &self.source.life(table).ownership.as_ref()?.path;
        path.iter()
            .try_fold(row, |row, &link| self.held(link, self.source.schema.links[link].child, row).row())
    }

    /// When a row's owner ends, if it has one that does.
    pub(super) fn end_of_owner(&self, table: TableId, row: ReplayRow) -> Option<i64> {
        let ownership = self.source.life(table).ownership.as_ref()?;
        let owners = self.owner_table(ownership);
        self.time_of(owners, self.owner_of(table, row, ownership)?, self.source.life(owners).ends())
    }
}
