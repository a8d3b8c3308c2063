//! How many more children each parent should take, and which parent can stand in for another.

use std::collections::BTreeSet;

use crate::model::{Dataset, LinkId, NULL, Row, TableId};

pub struct Room {
    table: TableId,
    spare: Vec<f32>,
    /// The parents with room for half a child or more, by the order of magnitude of that room and by age.
    shelves: Vec<BTreeSet<(i64, Row)>>,
}

fn shelf(room: f32) -> Option<usize> {
    (room >= 0.5).then(|| (2.0 * (room + 0.5).log2()) as usize)
}

impl Room {
    /// Each parent should have its model's children, multiplied so that all rows with a parent find one.
    pub fn new(data: &Dataset, link: LinkId) -> Room {
        let (child, table) = (data.schema().links[link].child, data.schema().links[link].parent);
        let degrees = data.source.degrees(link);
        let modelled = |parent: Row| f64::from(degrees[data.model(table, parent)]);
        let children =
            (0..data.rows(child)).filter(|&row| data.source.fields[link][data.model(child, row)] != NULL);
        let multiplier = children.count() as f64 / (0..data.rows(table)).map(modelled).sum::<f64>().max(1.0);
        let spare = (0..data.rows(table))
            .map(|p| (modelled(p) * multiplier - f64::from(data.degree(link, p))) as f32);
        let mut room = Room { table, spare: spare.collect(), shelves: vec![BTreeSet::new(); 66] };
        (0..data.rows(table)).for_each(|parent| room.take(data, parent, 0.0));
        room
    }

    pub fn spare(&self, parent: Row) -> f32 {
        self.spare[parent as usize]
    }

    pub fn take(&mut self, data: &Dataset, parent: Row, children: f32) {
        let (key, spare) = ((data.age_order(self.table, parent), parent), &mut self.spare[parent as usize]);
        let (old, new) = (shelf(*spare), shelf(*spare - children));
        *spare -= children;
        if old != new || children == 0.0 {
            old.into_iter().for_each(|old| _ = self.shelves[old].remove(&key));
            new.into_iter().for_each(|new| _ = self.shelves[new].insert(key));
        }
    }

    /// Parents whose room best fits so many children, and among those the nearest in age that are no newer than `latest`.
    pub fn stand_ins(&self, children: usize, age: i64, latest: i64) -> impl Iterator<Item = Row> + '_ {
        let (best, age) = (shelf(children as f32).unwrap_or(0), age.min(latest));
        let shelves = (best..self.shelves.len()).chain((0..best).rev()).map(|at| &self.shelves[at]);
        shelves.filter(|shelf| !shelf.is_empty()).flat_map(move |shelf| {
            let older = shelf.range(..=(age, NULL)).rev().take(3);
            let newer = shelf.range((age, NULL)..=(latest, NULL)).take(3);
            itertools::interleave(older, newer).map(|&(_, parent)| parent)
        })
    }
}
