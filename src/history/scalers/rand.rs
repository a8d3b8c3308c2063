//! Draws each link at random among the parents that constraints and rules allow.

use anyhow::Result;

use super::place::{Overflow, Placer};
use super::{ScaleRequest, choose};
use crate::history::order::Ordering;
use crate::model::{Dataset, Random};

pub fn scale(order: &ScaleRequest, random: &mut Random) -> Result<Dataset> {
    let ordering = Ordering::of(order.source);
    let mut placer = Placer::new(order, choose::templates(order, &ordering, false, random), random);
    for link in ordering.links(order.source) {
        if placer.is_fixed(link) {
            placer.follow_source(link, Overflow::Wrap);
        }
        // Drawn one by one, a family's rows would use up the parents that the others need.
        if order.source.keeps_families(link) {
            placer.use_stand_ins(link);
        }
        placer.use_any(link)?;
    }
    Ok(placer.data)
}
