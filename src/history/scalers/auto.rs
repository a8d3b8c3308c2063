//! The default scaler: a row is copied as often as its tightest parent, and its copies point at that
//! parent's copies. A whole factor gives exact replicas.

use anyhow::Result;
use itertools::Itertools;

use super::place::{Overflow, Placer};
use super::{ScaleRequest, choose, repair, rex, twins};
use crate::history::order::Ordering;
use crate::model::{Dataset, LinkId, NULL, Random, Source, TableId};

/// A much smaller copy has few pairs of parents. Up to so many rows that find none are left out of it.
const MOST_STRANDED: usize = 1000;

pub fn scale(order: &ScaleRequest, random: &mut Random) -> Result<Dataset> {
    if order.rows == order.source.rows && !order.has_target() {
        return Ok(rex::scale(order));
    }
    let ordering = Ordering::of(order.source);
    let mut placer = Placer::new(order, choose::templates(order, &ordering, true, random), random);
    let is_smaller =
        order.named.is_empty() && order.rows.iter().zip(&order.source.rows).all(|(new, old)| new <= old);
    placer.may_strand = if is_smaller { MOST_STRANDED } else { 0 };
    let mut twins = std::collections::BTreeMap::new();
    for link in ordering.links(order.source) {
        let has_tenant = |table: usize| ordering.tenants[table].is_some();
        let own = &order.source.schema.links[link];
        let is_within = has_tenant(own.child)
            && (has_tenant(own.parent) || ordering.upward[own.child].first() == Some(&link));
        let tightest = ordering.upward[own.child].first().copied();
        placer.leader =
            tightest.filter(|&tightest| tightest != link && is_dealt_alike(order, tightest, link));
        if tightest == Some(link) && gets_busier(order, link) && !placer.is_fixed(link) {
            placer.deal_out(link, &by_relatives(order.source, &ordering, own.child));
        }
        let overflow = if is_within && order.is_uniform() {
            Overflow::Last
        } else if gets_busier(order, link) && placer.leader.is_none() {
            Overflow::Wrap
        } else {
            Overflow::Leave
        };
        placer.follow_source(link, overflow);
        if (order.is_uniform() || placer.leader.is_some())
            && !has_tenant(own.child)
            && !placer.unplaced(link).is_empty()
            && own.parent != own.child
        {
            let twins =
                twins.entry(own.parent).or_insert_with(|| twins::twins(&placer.data, &ordering, own.parent));
            placer.use_twins(link, twins);
        }
        placer.use_stand_ins(link);
        placer.use_any(link)?;
    }
    repair::without(placer.data, &placer.misfits, &placer.stranded, order, &ordering)
}

/// Whether the same parents are to have more children.
fn gets_busier(order: &ScaleRequest, link: LinkId) -> bool {
    order.fanout(link).is_some_and(|target| target.multiplier > 1.01)
}

/// Whether the parents on two links both get busier, and have about equally many copies.
fn is_dealt_alike(order: &ScaleRequest, first: LinkId, second: LinkId) -> bool {
    let [a, b] = [first, second].map(|link| choose::growth(order, order.source.schema.links[link].parent));
    gets_busier(order, first) && gets_busier(order, second) && a > 1.0 && (a / b - 1.0).abs() < 0.02
}

/// A table's source rows, with those side by side that join the same two parents or grandparents, as the responses
/// of one user to another do.
fn by_relatives(source: &Source, ordering: &Ordering, table: TableId) -> Vec<usize> {
    let links = &ordering.upward[table];
    let above = ordering.upward[source.schema.links[links[0]].parent].first();
    let relatives = |&row: &usize| {
        let parent = source.fields[links[0]][row];
        let grandparent = above.filter(|_| parent != NULL).map(|&link| source.fields[link][parent as usize]);
        (grandparent, links.get(1).map(|&link| source.fields[link][row]), parent)
    };
    (0..source.rows[table] as usize).sorted_by_cached_key(relatives).collect()
}
