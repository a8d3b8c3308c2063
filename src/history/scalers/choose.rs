//! Decides how many copies each source row gets.

mod balance;
mod exchange;
mod limits;
mod parts;
mod subtypes;

use itertools::Itertools;

use self::balance::Balance;
use self::limits::Limits;
use super::ScaleRequest;
use crate::history::order::Ordering;
use crate::model::{DAY, LinkId, NO_VALUE, NULL, Random, Row, Rule, RuleKind, Source, TableId};

/// A link into a lookup with at most this many rows is a category, whose counts the choice of rows sets.
const CATEGORIES: u32 = 64;

/// The source row of each row of each table, ascending. With `follow`, a row has as many copies as its
/// tightest parent, as far as the sizes allow.
pub fn templates(
    order: &ScaleRequest,
    ordering: &Ordering,
    follow: bool,
    random: &mut Random,
) -> Vec<Vec<Row>> {
    let source = &**order.source;
    let mut copies: Vec<Vec<u32>> = source.rows.iter().map(|&rows| vec![1; rows as usize]).collect();
    for &table in ordering.tables.iter().filter(|&&table| !source.schema.tables[table].lookup) {
        if let Some(followed) = subtypes::follow_base(order, table, &copies) {
            copies[table] = followed;
            continue;
        }
        let growth = |table| growth(order, table);
        let is_uniform = order.is_uniform();
        let followed = ordering.upward[table]
            .iter()
            .filter(|&&link| follow || source.keeps_families(link))
            .collect_vec();
        let inherited = (0..source.rows[table] as usize).map(|row| {
            let link = followed.iter().copied().find(|&&link| source.fields[link][row] != NULL);
            link.map_or(growth(table), |&link| {
                let parent = source.schema.links[link].parent;
                let ratio = if is_uniform { 1.0 } else { growth(table) / growth(parent).max(1e-12) };
                f64::from(copies[parent][source.fields[link][row] as usize]) * ratio
            })
        });
        let tree = ordering.tree[table].as_ref().filter(|_| follow);
        let is_too_old = older_than_all_parents(source, ordering, table, &copies);
        copies[table] = choose(order, ordering, table, inherited.collect(), tree, &is_too_old, random);
        if ordering.tenants[table].is_none() {
            house_families(order, table, &mut copies[table], random);
        }
        subtypes::match_sizes(order, table, &mut copies[table], random);
        parts::follow_parents(order, table, &mut copies, random);
    }
    let repeat = |copies: &Vec<u32>| {
        (0..).zip(copies).flat_map(|(row, &n)| std::iter::repeat_n(row, n as usize)).collect()
    };
    copies.iter().map(repeat).collect()
}

fn choose(
    order: &ScaleRequest,
    ordering: &Ordering,
    table: TableId,
    mut expected: Vec<f64>,
    tree: Option<&(LinkId, Vec<u32>)>,
    is_too_old: &[bool],
    random: &mut Random,
) -> Vec<u32> {
    let source = &**order.source;
    let depth = |row: usize| tree.map_or(0, |(_, depths)| depths[row]);
    let above =
        |row: usize| tree.filter(|_| depth(row) > 0).map(|&(link, _)| source.fields[link][row] as usize);
    let by_depth = (0..expected.len()).sorted_by_key(|&row| depth(row)).collect_vec();
    by_depth.iter().for_each(|&row| expected[row] = expected[above(row).unwrap_or(row)]);
    let (least, rows) = (least_copies(order, table), order.rows[table]);
    // Rows cannot leave their tenant later, so whole tenants stay as they are and a few make up the difference.
    let is_near = (expected.iter().sum::<f64>() - f64::from(rows)).abs() < 0.2 * f64::from(rows);
    let is_whole = is_near && expected.iter().all(|expected| expected.fract() == 0.0);
    if let Some(tenants) = ordering.tenants[table].as_ref().filter(|_| order.is_uniform() && is_whole) {
        // A row that must stay joins another tenant if its own is left out.
        let mut copies =
            expected.iter().zip(&least).map(|(&expected, &least)| least.max(expected as u32)).collect_vec();
        let mut by_tenant = light_first(source, table, random);
        by_tenant.sort_by_key(|&row| (std::cmp::Reverse(copies[row]), tenants[row]));
        let mut limits = Limits::new(order, table, least, u32::MAX, &mut copies);
        limits.make_exact(&mut copies, &expected, rows, &by_tenant);
        return copies;
    }
    // A table that does not grow is a subset of the source's, and keeps its keys, unless a target needs rows repeated.
    let is_aimed_at = order.queries.iter().any(|query| query.has_target && query.reads(table));
    let most = if rows <= source.rows[table] && !is_aimed_at { 1 } else { u32::MAX };
    let is_bound = ordering.tenants[table].is_some()
        || ordering.upward[table].iter().any(|&link| source.keeps_families(link));
    let has_home = |(&expected, &is_too_old): (&f64, &bool)| !is_too_old && (!is_bound || expected > 0.0);
    let has_home = expected.iter().zip(is_too_old).map(has_home).collect_vec();
    rake(order, table, &mut expected, &least, most);

    let mut copies = expected.iter().map(|&expected| expected.round() as u32).collect_vec();
    if expected.iter().zip(&copies).any(|(expected, &whole)| (expected - f64::from(whole)).abs() > 1e-9) {
        let mut balance = Balance::new(source, ordering, table, tree);
        for level in by_depth.chunk_by(|&a, &b| depth(a) == depth(b)) {
            for row in balance.in_order(level, random) {
                let wanted = above(row).map_or(expected[row], |parent| {
                    let (whole, share) =
                        (f64::from(copies[parent]), expected[row] / expected[parent].max(1e-12));
                    if most == 1 && share > 1.0 {
                        whole + expected[row] - expected[parent]
                    } else {
                        whole * share
                    }
                });
                let wanted = wanted.clamp(least[row].into(), most.into());
                copies[row] = balance.round(row, wanted, random);
            }
        }
    }
    let mut limits = Limits::new(order, table, least, most, &mut copies);
    limits.make_exact(&mut copies, &expected, rows, &light_first(source, table, random));
    let mut comers = has_home.iter().positions(|&has_home| has_home);
    for row in is_too_old.iter().positions(|&is_too_old| is_too_old) {
        while limits.can_spare(&copies, row)
            && let Some(comer) = comers.find(|&comer| limits.can_repeat(&copies, comer))
        {
            limits.exchange(&mut copies, row, comer);
        }
    }
    exchange::towards_queries(order, ordering, table, &mut limits, &|row| has_home[row], &mut copies, random);
    copies
}

/// Which rows would be older than every parent that the copy has for them on some link, where no source row is.
fn older_than_all_parents(
    source: &Source,
    ordering: &Ordering,
    table: TableId,
    copies: &[Vec<u32>],
) -> Vec<bool> {
    let mut is_too_old = vec![false; source.rows[table] as usize];
    for rule in source.rules.iter().filter(|rule| rule.table == table && rule.broken == 0) {
        let RuleKind::NotOlder { link, by_day } = rule.kind else { continue };
        let parents = source.schema.links[link].parent;
        let (Some(own), Some(theirs)) = (&source.births[table], &source.births[parents]) else { continue };
        let chosen = theirs.iter().zip(&copies[parents]).filter(|(_, copies)| **copies > 0);
        let Some(oldest) =
            chosen.map(|(&birth, _)| birth).min().filter(|_| ordering.upward[table].contains(&link))
        else {
            continue;
        };
        let unit = if by_day { DAY } else { 1 };
        for (row, &birth) in own.iter().enumerate().filter(|&(row, _)| source.fields[link][row] != NULL) {
            is_too_old[row] |= birth != NO_VALUE && birth.div_euclid(unit) < oldest.div_euclid(unit);
        }
    }
    is_too_old
}

fn is_category(source: &Source, link: LinkId) -> bool {
    let parent = source.schema.links[link].parent;
    source.schema.tables[parent].lookup && source.rows[parent] <= CATEGORIES
}

/// Whether a link's children are tied to their kind of parent, one each, as subtypes are.
fn is_subtype(source: &Source, link: LinkId) -> bool {
    let is_pinned = |rule: &Rule| matches!(&rule.kind, RuleKind::SameValue { right, .. } if rule.declared && right[..] == [link]);
    source.rules.iter().any(is_pinned) && source.degrees(link).iter().all(|&children| children <= 1)
}

/// Where children cannot join another family, their table must reach its size with the families of the parents that
/// are chosen. So while those are too small, one is exchanged for a larger.
fn house_families(order: &ScaleRequest, table: TableId, copies: &mut [u32], random: &mut Random) {
    let source = &**order.source;
    let is_bound = |link| source.keeps_families(link) || is_subtype(source, link);
    for link in source.schema.links_into(table).filter(|&link| source.schema.grows(link) && is_bound(link)) {
        let (degrees, least) = (source.degrees(link), least_copies(order, table));
        let needed =
            (source.linked(link) as f64 * growth(order, source.schema.links[link].child)).round() as i64;
        let mut short = needed
            - degrees.iter().zip(&*copies).map(|(&n, &times)| i64::from(n) * i64::from(times)).sum::<i64>();
        for _ in 0..20 * copies.len() {
            if short <= 0 {
                break;
            }
            let [giver, taker] = [(); 2].map(|()| random.below(copies.len() as u32) as usize);
            if copies[giver] > copies[taker].max(least[giver]) && degrees[taker] > degrees[giver] {
                (copies[giver], copies[taker]) = (copies[giver] - 1, copies[taker] + 1);
                short -= i64::from(degrees[taker] - degrees[giver]);
            }
        }
    }
}

pub fn growth(order: &ScaleRequest, table: TableId) -> f64 {
    f64::from(order.rows[table]) / f64::from(order.source.rows[table].max(1))
}

/// Pinned rows and those that a lookup points at stay.
fn least_copies(order: &ScaleRequest, table: TableId) -> Vec<u32> {
    let source = order.source;
    let mut least = vec![0; source.rows[table] as usize];
    for row in source.needed_rows(table).into_iter().take(order.rows[table] as usize) {
        least[row as usize] = 1;
    }
    for row in source.pinned_in(table) {
        least[row as usize] = 1;
    }
    least
}

/// Scales the expected copies, class by class, until the table's size, the rows with a parent on each link and
/// the rows of each category are what the targets say. Rules tie these to the row, so tools cannot set them.
fn rake(order: &ScaleRequest, table: TableId, expected: &mut [f64], least: &[u32], most: u32) {
    let (source, rows) = (&**order.source, f64::from(order.rows[table]));
    let mut margins: Vec<(Vec<u8>, Vec<f64>)> = Vec::new();
    for link in source.schema.links_from(table) {
        let (Some(target), values) = (order.fanout(link), &source.fields[link]) else { continue };
        let unlinked = (rows - target.children()).max(0.0);
        if is_category(source, link) {
            let degrees = source.degrees(link);
            let ranked = (0..degrees.len()).sorted_by_key(|&parent| std::cmp::Reverse(degrees[parent]));
            let mut totals = vec![0.0; degrees.len()];
            ranked.zip(target.by_rank()).for_each(|(parent, wanted)| totals[parent] = wanted);
            totals.push(unlinked);
            margins
                .push((values.iter().map(|&value| value.min(degrees.len() as u32) as u8).collect(), totals));
        } else if values.contains(&NULL) {
            margins.push((
                values.iter().map(|&v| u8::from(v == NULL)).collect(),
                vec![target.children(), unlinked],
            ));
        }
    }
    margins.push((vec![0; expected.len()], vec![rows]));
    for _ in 0..12 {
        let mut worst = 0.0f64;
        for (classes, totals) in &margins {
            let (mut sums, mut sizes) = (vec![0.0f64; totals.len()], vec![0.0; totals.len()]);
            for (&class, expected) in classes.iter().zip(&*expected) {
                sums[class as usize] += expected;
                sizes[class as usize] += 1.0;
            }
            // Each class's factor and summand. One that is within a row of its total is left whole, so that rows stay
            // with their parents; in a subset, only rows that are not yet in can make a class larger.
            let changes = itertools::izip!(sums, sizes, totals).map(|(sum, size, &total)| {
                worst = worst.max((sum - total).abs() / total.max(1.0));
                match sum {
                    _ if (sum - total).abs() < 1.0 => (1.0, 0.0),
                    _ if sum < total && (most == 1 || sum <= 0.0) => {
                        let share = (total - sum) / (size - sum).max(1e-9);
                        (1.0 - share.min(1.0), share)
                    }
                    _ => (total / sum, 0.0),
                }
            });
            let changes = changes.collect_vec();
            for ((expected, &class), &least) in expected.iter_mut().zip(classes).zip(least) {
                let (factor, summand) = changes[class as usize];
                *expected = (*expected * factor + summand).clamp(least.into(), most.into());
            }
        }
        if worst < 1e-4 {
            break;
        }
    }
}

/// All rows at random, those without children first: they can come and go at the least harm.
fn light_first(source: &Source, table: TableId, random: &mut Random) -> Vec<usize> {
    let mut children = vec![0u32; source.rows[table] as usize];
    for &row in
        source.schema.links_into(table).flat_map(|link| &source.fields[link]).filter(|&&row| row != NULL)
    {
        children[row as usize] += 1;
    }
    let mut rows = (0..children.len()).collect_vec();
    random.shuffle(&mut rows);
    let middle = children.iter().copied().sorted_unstable().nth(children.len() / 2).unwrap_or(0);
    rows.sort_by_key(|&row| children[row] > middle);
    rows
}
