//! Keeps owners alive: tenants, devices or subscriptions, which get rows steadily until they end.
//!
//! An owner that lived through the whole window is a *model*. Each period replays its rows once for itself, and once
//! for each *follower*: a younger owner, of the source or new, that is about as busy. A replayed row's other parents are
//! exchanged for the follower's own.

use itertools::Itertools;

use super::checks::Draft;
use super::succession::classes;
use super::{Replay, ReplayRow, Timeline};
use crate::model::{DAY, LinkId, NULL, Ownership, Row, Source, TableId};

/// A young owner chooses among at most so many models, from the quietest to the busiest.
const CHOICES: usize = 64;
/// How many copies of a template are looked at for the one that an owner has.
const NEARBY_COPIES: u32 = 32;
/// How many of an owner's rows are tried, from the one of the right rank on.
const NEARBY_MEMBERS: usize = 12;

#[derive(Clone, Copy)]
struct Follower {
    row: ReplayRow,
    /// It follows its model after the first time, and up to the second.
    from: i64,
    to: i64,
}

/// For each model, itself and its followers.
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

/// The source rows of an owned table that others point at: by owner, and then by time.
#[derive(Default)]
pub struct Members(Vec<(Row, i64, Row)>);

impl Members {
    pub fn of(source: &Source, timeline: &Timeline, table: TableId) -> Members {
        let is_parent = source.schema.links_into(table).next().is_some();
        let Some(ownership) = source.life(table).ownership.as_ref().filter(|_| is_parent) else {
            return Members::default();
        };
        let member = |(row, &time): (Row, &i64)| Some((source.follow(&ownership.path, row)?, time, row));
        Members((0..).zip(&timeline.times[table]).filter_map(member).sorted_unstable().collect())
    }

    fn of_owner(&self, owner: Row) -> &[(Row, i64, Row)] {
        let rest = &self.0[self.0.partition_point(|member| member.0 < owner)..];
        &rest[..rest.partition_point(|member| member.0 == owner)]
    }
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
            if let Some(followers) = followers.get_mut(models[row.template as usize] as usize)
                && to > from.max(self.periods.last)
            {
                followers.push(Follower { row, from, to });
            }
        }
        Some(Followers(followers))
    }

    /// The model of each of the source's owners, or `NULL`. It is drawn by how well its rate explains the rows that the
    /// owner has had so far.
    fn models(&self, table: TableId, owners: TableId, last_link: LinkId) -> Vec<Row> {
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
                let likelihood = f64::from(counts[row as usize]) * expected.ln() - expected;
                // Adding Gumbel noise and taking the greatest draws by likelihood.
                likelihood - (-self.unit(owners, u64::from(row) << 24 ^ u64::from(model)).ln()).ln()
            };
            let choices = models.iter().rev().skip(row as usize % step).step_by(step);
            choices.map(|model| (fit(model), *model)).max_by(|a, b| a.0.total_cmp(&b.0)).map(|best| best.1)
        };
        (0..born.len() as Row)
            .map(|row| if is_model(&row) { row } else { choose(row).unwrap_or(NULL) })
            .collect()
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
        let links = self.timeline.leaders[table].iter().chain(self.timeline.upward(table));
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
        if table == self.owner_table(ownership) {
            return Some(row);
        }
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

    /// `parent`, or the row that stands for it in the draft's owner, where the link must stay within that.
    pub(super) fn in_owner_of(
        &self,
        draft: &Draft,
        link: LinkId,
        parent: ReplayRow,
        by: i64,
    ) -> Option<ReplayRow> {
        let is_bound = |ownership: &&Ownership| ownership.within.contains(&link) && ownership.path != [link];
        let Some(ownership) = self.ownership(draft.table).filter(is_bound) else { return Some(parent) };
        let Some(owner) = self.follow(draft, &ownership.path) else { return Some(parent) };
        self.in_owner(link, parent, owner, draft.row.repetition, by)
    }

    /// The row of an owner that is most like `parent`, and made by some time: a copy of the same template if it has
    /// one, or else its own row of the same rank in age. `near` is the repetition that is likeliest to be the owner's.
    pub(super) fn in_owner(
        &self,
        link: LinkId,
        parent: ReplayRow,
        owner: ReplayRow,
        near: u32,
        by: i64,
    ) -> Option<ReplayRow> {
        let described = &self.source.schema.links[link];
        let (table, ownership) = (described.parent, self.source.life(described.child).ownership.as_ref()?);
        if table == self.owner_table(ownership) {
            return Some(owner);
        }
        let is_owned = |&row: &ReplayRow| self.owner_of(table, row, ownership) == Some(owner);
        if is_owned(&parent) {
            return Some(parent);
        }
        let owned_copy = |template: Row, period: u32, near: u32| {
            let copies = if period == 0 { 1 } else { self.copies(table, template, period) };
            let around = (0..copies.min(NEARBY_COPIES)).map(|step| match step % 2 {
                0 => (near + step / 2) % copies,
                _ => (near + copies - step.div_ceil(2)) % copies,
            });
            around.map(|repetition| ReplayRow { period, template, repetition }).find(is_owned)
        };
        let mut periods = (parent.period.saturating_sub(1)..=parent.period).rev();
        periods.find_map(|period| owned_copy(parent.template, period, near)).or_else(|| {
            let path = &self.source.life(table).ownership.as_ref()?.path;
            let theirs = self.members[table].of_owner(self.source.follow(path, parent.template)?);
            let time = self.timeline.times[table][parent.template as usize];
            let rank = theirs.partition_point(|member| (member.1, member.2) < (time, parent.template));
            let own = self.members[table].of_owner(owner.template);
            let (older, younger) = own.split_at((rank * own.len() / theirs.len().max(1) + 1).min(own.len()));
            // The rows of a purged table have other periods than their owner.
            let period = if self.source.is_purged(table) { 0 } else { owner.period };
            let nearby = older.iter().rev().take(NEARBY_MEMBERS).chain(own.first()).chain(younger.first());
            let mut made = nearby.filter(|member| self.time(table, member.2, period) <= by);
            made.find_map(|member| owned_copy(member.2, period, owner.repetition))
        })
    }
}
