//! The rows that hold each value of one field.

use super::{EMPTY, Row};

/// Lists in one arena, with constant time to add a row, remove it or draw one.
#[derive(Clone, Debug, Default)]
pub struct Children {
    lists: Vec<List>,
    arena: Vec<Row>,
    /// Each row's position in its list.
    places: Vec<u32>,
}

#[derive(Clone, Copy, Debug, Default)]
struct List {
    start: u32,
    length: u32,
    room: u32,
}

impl Children {
    /// Lists the rows of `values`, each of which is below `parents` or no value at all.
    pub fn of(values: &[u32], parents: u32) -> Children {
        let mut lists = vec![List::default(); parents as usize];
        values.iter().filter(|&&value| value < EMPTY).for_each(|&value| lists[value as usize].room += 1);
        let mut end = 0;
        for list in &mut lists {
            list.start = end;
            end += list.room;
        }
        let mut children = Children { lists, arena: vec![0; end as usize], places: vec![0; values.len()] };
        (0..).zip(values).for_each(|(row, &value)| children.add(value, row));
        children
    }

    #[inline]
    pub fn get(&self, parent: u32) -> &[Row] {
        self.lists
            .get(parent as usize)
            .map_or(&[], |list| &self.arena[list.start as usize..][..list.length as usize])
    }

    #[inline]
    pub fn count(&self, parent: u32) -> u32 {
        self.lists.get(parent as usize).map_or(0, |list| list.length)
    }

    #[inline]
    pub fn add(&mut self, parent: u32, row: Row) {
        let Some(list) = self.lists.get_mut(parent as usize) else { return };
        if list.length == list.room {
            let (old, end) = (list.start as usize, self.arena.len());
            self.arena.extend_from_within(old..old + list.length as usize);
            list.start = u32::try_from(end).expect("a part is limited to a size whose lists fit");
            list.room += list.room / 2 + 2;
            self.arena.resize(end + list.room as usize, 0);
        }
        self.arena[(list.start + list.length) as usize] = row;
        self.places[row as usize] = list.length;
        list.length += 1;
    }

    pub fn remove(&mut self, parent: u32, row: Row) {
        let Some(list) = self.lists.get_mut(parent as usize) else { return };
        list.length -= 1;
        let (place, last) = (self.places[row as usize], self.arena[(list.start + list.length) as usize]);
        self.arena[(list.start + place) as usize] = last;
        self.places[last as usize] = place;
    }
}
