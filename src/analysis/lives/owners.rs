//! Finds the owners: parents that get children steadily for as long as they live, as tenants and devices do.

use anyhow::{Context, Result};
use itertools::Itertools;

use super::{Evidence, Share};
use crate::history::replay::is_tenant;
use crate::model::{DAY, Event, LinkId, NO_VALUE, NULL, Ownership, Row, TableId};

/// Fewer parents than this show nothing.
const LEAST: usize = 5;
/// A few regulars among many who came once, as in an open-source project, do not make their table one of owners.
const LEAST_RETURNING: f64 = 0.5;

/// How the parents on a link fared in the last stretch of time, against the one before it.
struct Steadiness {
    stretch: i64,
    /// The share of the busy ones that went on getting children, or were seen to end.
    lasting: Share,
    /// Among those that went on: their children in the two stretches, and those that both stretches have.
    before: f64,
    after: f64,
    in_both: f64,
    /// Whether all get about as many.
    is_regular: bool,
}

impl Steadiness {
    fn overlap(&self) -> f64 {
        self.in_both / (self.before + self.after - self.in_both).max(1.0)
    }

    fn is_steady(&self) -> bool {
        let is_level = (0.75..1.33).contains(&(self.after / self.before.max(1.0)));
        let has_many = self.after >= 2.0 * self.lasting.hits as f64;
        self.lasting.of >= LEAST
            && self.lasting.value() >= 0.7
            && self.overlap() >= 0.65
            && is_level
            && has_many
    }
}

/// `tables` has parents first. A purged table shows little, and so comes after those that say who the owners are.
pub(super) fn find(all: &mut [Evidence], tables: &[TableId]) -> Result<()> {
    let purged_last =
        tables.iter().copied().sorted_by_key(|&table| all[table].life.retention.is_some()).collect_vec();
    for &table in &purged_last {
        all[table].life.ownership = ownership(all, table)?;
    }
    for &table in tables {
        if let Some(event) = falling_silent(all, table) {
            all[table].life.events.push(event);
        }
    }
    Ok(())
}

fn owner_table(all: &[Evidence], table: TableId) -> Option<TableId> {
    let path = &all[table].life.ownership.as_ref()?.path;
    Some(all[table].source().schema.links[*path.last()?].parent)
}

fn ownership(all: &[Evidence], id: TableId) -> Result<Option<Ownership>> {
    let table = &all[id];
    let (source, schema) = (table.source(), &table.source().schema);
    let is_purged = |table: TableId| all[table].life.retention.is_some();
    let is_usable = |link: LinkId| is_purged(id) || !is_purged(schema.links[link].parent);
    let upward = table.timeline.upward(id).iter().copied();
    let upward =
        upward.filter(|&link| is_usable(link) && 2 * source.linked(link) > table.rows().len()).collect_vec();
    let path = match table.settings().owner.as_deref() {
        Some("none") => None,
        Some(name) => {
            let has_name = |&link: &LinkId| {
                table.table().names(&table.analysed.analysis.catalog.links[link].columns) == name
            };
            let link = table
                .timeline
                .upward(id)
                .iter()
                .copied()
                .find(has_name)
                .filter(|&link| !is_purged(schema.links[link].parent));
            Some(vec![link.with_context(|| {
                format!("in the config: `{name}` is no link from `{}` to a table that grows and keeps its rows; name one as `owner`, or \"none\"", schema.tables[id].name)
            })?])
        }
        None => path_to_owner(all, id, &upward),
    };
    let Some(path) = path else { return Ok(None) };

    let owners = schema.links[path[path.len() - 1]].parent;
    let start = table.timeline.last - table.window;
    let stays_within = |&link: &LinkId| {
        let parents = schema.links[link].parent;
        let rest = match &all[parents].life.ownership {
            _ if parents == owners => &[][..],
            _ if parents == id => &path[..],
            Some(ownership) if owner_table(all, parents) == Some(owners) => &ownership.path[..],
            _ => return false,
        };
        let of_parent = |row: Row| source.follow(rest, source.follow(&[link], row)?);
        let is_same = |row: usize| Some(of_parent(row as Row)? == source.follow(&path, row as Row)?);
        let recent =
            Share::of(table.rows().filter(|&row| table.life.births[row] > start).filter_map(is_same));
        is_usable(link)
            && Share::of(table.rows().filter_map(is_same)).is_nearly_all()
            && (recent.of == 0 || recent.is_nearly_all())
    };
    let within = schema.links_from(id).filter(stays_within).collect();
    let steadiness = steadiness(all, id, &path);
    let of_old_owners = table
        .rows()
        .filter(|&row| table.life.births[row] > start)
        .filter_map(|row| source.follow(&path, row as Row));
    // Only an owner that was there for the whole window can be a model.
    let has_models =
        Share::of(of_old_owners.map(|owner| all[owners].life.births[owner as usize] <= start)).value() >= 0.1;
    let power = if is_purged(id) { 0.0 } else { table.power(&steadiness) };
    Ok((has_models || is_purged(id)).then_some(Ownership { path, within, power }))
}

/// The owner is the tightest parent if that is steady, and else that parent's owner or a tenant.
fn path_to_owner(all: &[Evidence], id: TableId, upward: &[LinkId]) -> Option<Vec<LinkId>> {
    let source = all[id].source();
    let parents = |link: LinkId| source.schema.links[link].parent;
    let may_own = |link: LinkId| all[parents(link)].life.retention.is_none();
    let is_known = |link: LinkId| {
        is_tenant(source, parents(link))
            || (0..all.len()).any(|table| owner_table(all, table) == Some(parents(link)))
    };
    let &tightest = upward.first()?;
    let is_part = all[id].timeline.leaders[id].contains(&tightest);
    let steadiness = steadiness(all, id, &[tightest]);
    let comes_back = || {
        let parents = source.rows[parents(tightest)] as usize;
        returning(&all[id], &[tightest], parents, steadiness.stretch).value() >= LEAST_RETURNING
    };
    let is_steady = may_own(tightest) && !is_part && steadiness.is_steady() && comes_back();
    let Some(above) = &all[parents(tightest)].life.ownership else {
        let is_owner = |&link: &LinkId| {
            may_own(link)
                && (is_tenant(source, parents(link)) || link == tightest && (is_steady || is_known(link)))
        };
        return upward.iter().copied().find(is_owner).map(|link| vec![link]);
    };
    // A tenant's users share its work, however many they are. Each of its devices adds its own.
    let owners = owner_table(all, parents(tightest));
    let has_other_bonds = upward[1..].iter().any(|&link| owner_table(all, parents(link)) == owners);
    let ends = all[parents(tightest)].life.ends_of(tightest) != 0;
    if is_steady && (steadiness.is_regular || ends) && !has_other_bonds {
        return Some(vec![tightest]);
    }
    let inherited = [&[tightest], &above.path[..]].concat();
    let agrees = |link: LinkId| {
        all[id].rows().all(|row| source.follow(&[link], row as Row) == source.follow(&inherited, row as Row))
    };
    let direct = upward.iter().copied().find(|&link| Some(parents(link)) == owners && agrees(link));
    Some(direct.map_or(inherited, |link| vec![link]))
}

fn steadiness(all: &[Evidence], id: TableId, path: &[LinkId]) -> Steadiness {
    let table = &all[id];
    let (source, last) = (table.source(), table.timeline.last);
    let last_link = path[path.len() - 1];
    let owners = &all[source.schema.links[last_link].parent].life;
    let kept = table.life.retention.as_ref().map_or(i64::MAX, |retention| retention.complete);
    let stretch = table.window.min(kept / 2).min((last - table.timeline.first) / 4);
    let mut counts = vec![[0.0f64; 2]; owners.births.len()];
    for (row, &birth) in (0..).zip(table.life.births.iter()).filter(|(_, birth)| **birth > last - 2 * stretch)
    {
        if let Some(owner) =
            source.follow(path, row).filter(|&owner| owners.births[owner as usize] <= last - 2 * stretch)
        {
            counts[owner as usize][usize::from(birth > last - stretch)] += 1.0;
        }
    }
    let has_ended = |owner: Row| owners.first_of(owners.ends_of(last_link), owner).is_some();
    let busy = (0..).zip(&counts).filter(|&(owner, counts)| counts[0] > 0.0 && !has_ended(owner));
    let going_on = busy.clone().map(|(_, counts)| *counts).filter(|counts| counts[1] > 0.0).collect_vec();
    let sum = |of: fn([f64; 2]) -> f64| going_on.iter().copied().map(of).sum::<f64>();
    let after = sum(|counts| counts[1]);
    Steadiness {
        stretch,
        lasting: Share::of(busy.map(|(_, counts)| counts[1] > 0.0)),
        before: sum(|counts| counts[0]),
        after,
        in_both: sum(|counts| counts[0].min(counts[1])),
        is_regular: sum(|counts| counts[1] * counts[1]) * going_on.len() as f64 <= 1.15 * after * after,
    }
}

/// The parents at the end of a path that have had time to come back, and whether they did.
fn returning(table: &Evidence, path: &[LinkId], parents: usize, stretch: i64) -> Share {
    let mut spans = vec![[i64::MAX, i64::MIN]; parents];
    for (row, &birth) in (0..).zip(table.life.births.iter()) {
        if let Some([first, last]) =
            table.source().follow(path, row).map(|parent| &mut spans[parent as usize])
        {
            (*first, *last) = (birth.min(*first), birth.max(*last));
        }
    }
    let had_time = spans.into_iter().filter(|span| span[0] <= table.timeline.last - stretch / 4);
    Share::of(had_time.map(|[first, last]| last - first > stretch / 16))
}

impl Evidence<'_> {
    /// The power of the database's age by which each owner's rate changes, if it does by more than chance.
    fn power(&self, steadiness: &Steadiness) -> f64 {
        const DAMPING: f64 = 0.85;
        let change = ((steadiness.after + 1.0) / (steadiness.before + 1.0)).ln();
        let chance = (3.0 * (2.0 / (steadiness.before + 1.0)).sqrt()).max(0.12);
        let [then, now] =
            [3, 1].map(|halves| self.timeline.age(self.timeline.last - halves * steadiness.stretch / 2));
        if change.abs() < chance { 0.0 } else { (DAMPING * change / (now / then).ln()).clamp(-0.9, 1.5) }
    }
}

/// The end of owners that no column records: their last child, where many more would have come by now.
fn falling_silent(all: &[Evidence], id: TableId) -> Option<Event> {
    const MISSED: f64 = 7.0;
    let owners = &all[id];
    let (source, life) = (owners.source(), &owners.life);
    let owned = (0..all.len()).filter(|&table| owner_table(all, table) == Some(id));
    let paths =
        owned.filter_map(|table| Some((table, &all[table].life.ownership.as_ref()?.path))).collect_vec();
    let links = paths.iter().filter_map(|(_, path)| path.last().copied()).unique().collect_vec();
    if links.is_empty() || life.ends() != 0 || life.superseding.is_some() {
        return None;
    }
    // For each owner: its children, and when it got the first and the last.
    let mut seen = vec![(0.0, i64::MAX, NO_VALUE); life.births.len()];
    for (table, path) in paths {
        for (row, &birth) in (0..).zip(all[table].life.births.iter()) {
            if let Some((children, first, last)) =
                seen.get_mut(source.follow(path, row).unwrap_or(NULL) as usize)
            {
                (*children, *first, *last) = (*children + 1.0, birth.min(*first), birth.max(*last));
            }
        }
    }
    let own_gap = |&(children, first, last): &(f64, i64, i64)| {
        (children >= 4.0 && last > first).then(|| (last - first) as f64 / (children - 1.0))
    };
    let gaps = seen.iter().filter_map(own_gap).map(|gap| gap as i64).sorted_unstable().collect_vec();
    let usual_gap = *gaps.get(gaps.len() * 3 / 4)? as f64;
    // Where its children are purged, an owner's `last_seen_at` may still tell.
    let is_of_children = |times: &&Vec<i64>| links.iter().any(|&link| owners.is_latest_child(times, link));
    let touched = life.touches.iter().map(|touch| &touch.times).find(is_of_children);
    let end = |(row, seen): (usize, &(f64, i64, i64))| {
        let last = seen.2.max(touched.map_or(NO_VALUE, |times| times[row]));
        let silence = life.now.saturating_sub(last) as f64;
        let is_silent = last != NO_VALUE
            && silence > MISSED * own_gap(seen).unwrap_or(usual_gap)
            && silence > 4.0 * DAY as f64;
        if is_silent { last.max(life.births[row]) + 1 } else { NO_VALUE }
    };
    let times = seen.iter().enumerate().map(end).collect_vec();
    let ended = times.iter().filter(|&&time| time != NO_VALUE).count();
    (ended >= 3).then(|| Event {
        times,
        ends: links.iter().map(|&link| (link, 0)).collect(),
        ..Event::default()
    })
}
