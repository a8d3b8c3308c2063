//! The new rows of one table: how many copies each template has in each period.

use std::ops::Range;

/// A *slot* holds the copies of one template in one period. Slots are in the order of their times.
#[derive(Clone)]
pub struct NewRows {
    templates: usize,
    /// A purged table has only the slots that may still hold a row.
    listed: Option<Vec<ListedSlot>>,
    /// How many rows come before those of each slot, and once more for the end.
    starts: Vec<u32>,
    /// The first copy index of each period, and once more for the end.
    first_copy_indexes: Vec<u32>,
}

#[derive(Clone, Copy)]
pub struct ListedSlot {
    pub period: u32,
    /// That of the template.
    pub position: u32,
    /// How many rows were made before it, the purged ones included.
    pub made_before: u64,
}

impl NewRows {
    pub fn new(templates: usize, listed: Option<Vec<ListedSlot>>) -> NewRows {
        NewRows { templates, listed, starts: vec![0], first_copy_indexes: vec![0, 1] }
    }

    /// Fills the next slot.
    pub fn push(&mut self, copies: u32) {
        self.starts.push(self.count().saturating_add(copies));
    }

    /// Ends a period, in which no template has more than so many copies.
    pub fn end_period(&mut self, most_copies: u32) {
        self.first_copy_indexes.push(self.last_copy_index() + 1 + most_copies);
    }

    pub fn count(&self) -> u32 {
        self.starts[self.starts.len() - 1]
    }

    /// The slots that are filled.
    pub fn slots(&self) -> usize {
        self.starts.len() - 1
    }

    pub fn last_copy_index(&self) -> u32 {
        self.first_copy_indexes[self.first_copy_indexes.len() - 1] - 1
    }

    /// The slots of a period, filled or not.
    pub fn slots_of(&self, period: u32) -> Range<usize> {
        let before = |period: u32| match &self.listed {
            Some(listed) => listed.partition_point(|slot| slot.period < period),
            None => (period as usize - 1) * self.templates,
        };
        before(period)..before(period + 1)
    }

    /// The slot of the template at `position`.
    #[inline]
    pub fn slot(&self, period: u32, position: usize) -> Option<usize> {
        let Some(listed) = &self.listed else {
            return Some((period as usize - 1) * self.templates + position);
        };
        listed.binary_search_by_key(&(period, position as u32), |slot| (slot.period, slot.position)).ok()
    }

    /// A slot's period, and the position of its template.
    #[inline]
    pub fn place(&self, slot: usize) -> (u32, usize) {
        match &self.listed {
            Some(listed) => (listed[slot].period, listed[slot].position as usize),
            None => ((slot / self.templates) as u32 + 1, slot % self.templates),
        }
    }

    /// How many rows come before a slot's.
    #[inline]
    pub fn start(&self, slot: usize) -> u32 {
        self.starts[slot]
    }

    /// The first slot that has at least so many rows before it.
    pub fn slot_from(&self, rows: u32) -> usize {
        self.starts.partition_point(|&start| start < rows)
    }

    /// The copies in a slot, as far as they are made.
    #[inline]
    pub fn copies(&self, slot: usize) -> u32 {
        self.starts.get(slot + 1).map_or(0, |end| end - self.starts[slot])
    }

    /// How many rows were made before a slot's. Each has used up a key.
    #[inline]
    pub fn made_before(&self, slot: usize) -> u64 {
        self.listed.as_ref().map_or(self.starts[slot].into(), |listed| listed[slot].made_before)
    }

    /// How many rows were made in all.
    pub fn ever_made(&self) -> u64 {
        self.slots().checked_sub(1).map_or(0, |last| self.made_before(last) + u64::from(self.copies(last)))
    }

    #[inline]
    pub fn copy_index(&self, period: u32, repetition: u32) -> u32 {
        self.first_copy_indexes[period as usize] + repetition
    }

    /// The period and the repetition that a copy index stands for.
    #[inline]
    pub fn of_copy_index(&self, copy_index: u32) -> (u32, u32) {
        let period = self.first_copy_indexes.partition_point(|&first| first <= copy_index) - 1;
        (period as u32, copy_index - self.first_copy_indexes[period])
    }
}
