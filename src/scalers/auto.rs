//! The default scaler: a row is copied as often as its tightest parent, and its copies point at that
//! parent's copies. A whole factor gives exact replicas.

use anyhow::Result;

use super::order::Ordering;
use super::place::Placer;
use super::{Order, choose, rex};
use crate::model::{Dataset, Random};

pub fn scale(order: &Order, random: &mut Random) -> Result<Dataset> {
    if order.rows == order.source.rows {
        return Ok(rex::scale(order));
    }
    let ordering = Ordering::of(order.source);
    let mut placer = Placer::new(order, choose::models(order, &ordering, true, random), random);
    for link in ordering.links(order.source) {
        let has_tenant = |table: usize| ordering.tenants[table].is_some();
        let own = &order.source.schema.links[link];
        let is_within = has_tenant(own.child) && (has_tenant(own.parent) || ordering.upward[own.child].first() == Some(&link));
        placer.follow_source(link, is_within && order.is_uniform());
        placer.use_stand_ins(link);
        placer.use_any(link)?;
    }
    Ok(placer.data)
}
