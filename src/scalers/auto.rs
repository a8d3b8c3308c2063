//! The default scaler: a row is copied as often as its tightest parent, and its copies point at that
//! parent's copies. A whole factor gives exact replicas.

use anyhow::Result;

use super::order::Ordering;
use super::place::{Overflow, Placer};
use super::{ScaleRequest, choose, rex, twins};
use crate::model::{Dataset, Random};

pub fn scale(order: &ScaleRequest, random: &mut Random) -> Result<Dataset> {
    if order.rows == order.source.rows {
        return Ok(rex::scale(order));
    }
    let ordering = Ordering::of(order.source);
    let mut placer = Placer::new(order, choose::templates(order, &ordering, true, random), random);
    let mut twins = std::collections::BTreeMap::new();
    for link in ordering.links(order.source) {
        let has_tenant = |table: usize| ordering.tenants[table].is_some();
        let own = &order.source.schema.links[link];
        let is_within = has_tenant(own.child)
            && (has_tenant(own.parent) || ordering.upward[own.child].first() == Some(&link));
        let overflow = match order.fanout(link) {
            _ if is_within && order.is_uniform() => Overflow::Last,
            // The same parents are to be busier.
            Some(target) if target.multiplier > 1.01 => Overflow::Wrap,
            _ => Overflow::Leave,
        };
        placer.follow_source(link, overflow);
        if order.is_uniform()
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
    Ok(placer.data)
}
