//! How many more children each parent should take, and which parent can stand in for another.

use std::collections::{BTreeMap, BTreeSet};

use crate::model::{Dataset, LinkId, NULL, Row, TableId};

pub struct Room {
    table: TableId,
    spare: Vec<f32>,
    /// The parents with room for half a child or more: by the order of magnitude of that room, by class and by age.
    shelves: Vec<BTreeMap<u8, BTreeSet<(i64, Row)>>>,
}

fn shelf(room: f32) -> Option<usize> {
    (room >= 0.5).then(|| (2.0 * (room + 0.5).log2()) as usize)
}

impl Room {
    /// Each parent should have its template's children, multiplied so that all rows with a parent find one.
    pub fn new(data: &Dataset, link: LinkId) -> Room {
        let (child, table) = (data.schema().links[link].child, data.schema().links[link].parent);
        let degrees = data.source.degrees(link);
        let modelled = |parent: Row| f64::from(degrees[data.template(table, parent)]);
        let children =
            (0..data.rows(child)).filter(|&row| data.source.fields[link][data.template(child, row)] != NULL);
        let multiplier = children.count() as f64 / (0..data.rows(table)).map(modelled).sum::<f64>().max(1.0);
        let spare = (0..data.rows(table))
            .map(|p| (modelled(p) * multiplier - f64::from(data.degree(link, p))) as f32);
        let mut room = Room { table, spare: spare.collect(), shelves: vec![BTreeMap::new(); 66] };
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
        if old == new && children > 0.0 {
            return;
        }
        let class = data.source.class(self.table, data.template(self.table, parent), 0);
        if let Some(shelf) = old.map(|old| &mut self.shelves[old])
            && shelf.get_mut(&class).is_some_and(|parents| parents.remove(&key) && parents.is_empty())
        {
            shelf.remove(&class);
        }
        new.into_iter().for_each(|new| _ = self.shelves[new].entry(class).or_default().insert(key));
    }

    /// Parents whose room best fits so many children; among those the ones of `class` or next to it, and the nearest in
    /// age that are no newer than `latest`.
    pub fn stand_ins(
        &self,
        children: usize,
        class: u8,
        age: i64,
        latest: i64,
    ) -> impl Iterator<Item = Row> + '_ {
        let (best, age) = (shelf(children as f32).unwrap_or(0), age.min(latest));
        let shelves = (best..self.shelves.len()).chain((0..best).rev()).map(|at| &self.shelves[at]);
        let classes = shelves
            .flat_map(move |shelf| shelf.range(class..).take(1).chain(shelf.range(..class).rev().take(1)));
        classes.flat_map(move |(_, parents)| {
            let older = parents.range(..=(age, NULL)).rev().take(2);
            let newer = parents.range((age, NULL)..=(latest, NULL)).take(2);
            itertools::interleave(older, newer).map(|&(_, parent)| parent)
        })
    }
}
