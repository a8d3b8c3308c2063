//! After Zhang and Tay's Dscaler. Each table is sampled on its own, so every new row has the joint fan-out
//! vector of a source row, scaled to the link's total. A row is then linked to a parent with the vector of its
//! template's parent while one has room, and else to one of the nearest fan-out.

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
        placer.use_stand_ins(link);
        placer.use_any(link)?;
    }
    Ok(placer.data)
}
