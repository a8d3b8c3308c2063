//! Lists of numbers that may be far longer than memory.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::Mutex;

use anyhow::{Context, Result};

const REMEDY: &str =
    "cannot keep the new rows' links in a temporary file; set TMPDIR to a folder with more room";
/// Numbers in a page.
const PAGE: usize = 128;

/// An endless list of numbers, all 0 at first. Recently used pages are in memory, and the rest in a nameless file.
///
/// Reading and writing do not fail one by one, since they stand in the innermost loops. Whoever relies on what was
/// read calls [`PagedList::check`] afterwards.
pub struct PagedList(Mutex<Pages>);

struct Pages {
    /// Each page can only be in the slot of its number modulo `capacity`.
    slots: Vec<Option<Box<Page>>>,
    capacity: usize,
    /// Made when the first page has to leave memory.
    file: Option<File>,
    file_pages: u64,
    failure: Option<std::io::Error>,
}

struct Page {
    number: u64,
    is_dirty: bool,
    values: [[u8; 8]; PAGE],
}

impl PagedList {
    /// For a list that is mostly read and written in order.
    pub fn sequential() -> PagedList {
        PagedList::with_pages(1 << 10)
    }

    /// For a list that is used all over.
    pub fn scattered() -> PagedList {
        PagedList::with_pages(1 << 15)
    }

    /// For a list that is known to fit in memory.
    pub fn in_memory() -> PagedList {
        PagedList::with_pages(1 << 30)
    }

    fn with_pages(capacity: usize) -> PagedList {
        PagedList(Mutex::new(Pages { slots: Vec::new(), capacity, file: None, file_pages: 0, failure: None }))
    }

    #[inline]
    pub fn get(&self, at: u64) -> u64 {
        let mut pages = self.0.lock().expect("no holder panics");
        u64::from_ne_bytes(pages.page(at / PAGE as u64).values[at as usize % PAGE])
    }

    #[inline]
    pub fn set(&mut self, at: u64, value: u64) {
        let page = self.0.get_mut().expect("no holder panics").page(at / PAGE as u64);
        page.values[at as usize % PAGE] = value.to_ne_bytes();
        page.is_dirty = true;
    }

    /// Adds one to an entry, and returns what it was.
    #[inline]
    pub fn increment(&mut self, at: u64) -> u64 {
        let before = self.get(at);
        self.set(at, before + 1);
        before
    }

    /// Fails if the file has failed so far.
    pub fn check(&self) -> Result<()> {
        match &self.0.lock().expect("no holder panics").failure {
            Some(error) => Err(std::io::Error::new(error.kind(), error.to_string())).context(REMEDY),
            None => Ok(()),
        }
    }
}

impl Pages {
    #[inline]
    fn page(&mut self, number: u64) -> &mut Page {
        let slot = number as usize & (self.capacity - 1);
        let is_there = matches!(self.slots.get(slot), Some(Some(page)) if page.number == number);
        if !is_there {
            self.bring_in(slot, number);
        }
        self.slots[slot].as_mut().expect("it was brought in")
    }

    #[cold]
    fn bring_in(&mut self, slot: usize, number: u64) {
        if self.slots.len() <= slot {
            self.slots.resize_with(slot + 1, || None);
        }
        let empty = || Box::new(Page { number, is_dirty: false, values: [[0; 8]; PAGE] });
        let mut page = self.slots[slot].take().unwrap_or_else(empty);
        if let Err(error) = self.exchange(&mut page, number) {
            self.failure.get_or_insert(error);
        }
        page.number = number;
        page.is_dirty = false;
        self.slots[slot] = Some(page);
    }

    /// Saves `page`, and fills it with the values of another.
    fn exchange(&mut self, page: &mut Page, number: u64) -> std::io::Result<()> {
        let offset = |number: u64| number * 8 * PAGE as u64;
        if page.is_dirty {
            let file = match &self.file {
                Some(file) => file,
                None => self.file.insert(tempfile::tempfile()?),
            };
            file.write_all_at(page.values.as_flattened(), offset(page.number))?;
            self.file_pages = self.file_pages.max(page.number + 1);
        }
        page.values = [[0; 8]; PAGE];
        match &self.file {
            Some(file) if number < self.file_pages => {
                file.read_exact_at(page.values.as_flattened_mut(), offset(number))
            }
            _ => Ok(()),
        }
    }
}

/// A set of hashes in a [`PagedList`].
pub struct PagedSet {
    list: PagedList,
    slots: u64,
}

impl PagedSet {
    /// A set that never gets more than `most` hashes.
    pub fn new(most: u64) -> PagedSet {
        PagedSet { list: PagedList::scattered(), slots: most + most / 2 + 1 }
    }

    pub fn contains(&self, hash: u64) -> bool {
        self.find(hash).1
    }

    pub fn insert(&mut self, hash: u64) {
        self.list.set(self.find(hash).0, hash | 1);
    }

    pub fn check(&self) -> Result<()> {
        self.list.check()
    }

    /// The hash's slot, and whether it is there. Stored hashes are odd, so that 0 is a free slot.
    fn find(&self, hash: u64) -> (u64, bool) {
        let mut slot = (hash >> 1) % self.slots;
        loop {
            match self.list.get(slot) {
                0 => return (slot, false),
                stored if stored == hash | 1 => return (slot, true),
                _ => slot = (slot + 1) % self.slots,
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::testing::cases(32))]

        #[test]
        fn values_survive_leaving_memory(writes in prop::collection::vec((0..5000u64, any::<u64>()), 1..200)) {
            let mut list = PagedList::with_pages(2);
            let mut expected = BTreeMap::new();
            for (at, value) in writes {
                list.set(at, value);
                expected.insert(at, value);
            }
            for at in 0..5200 {
                prop_assert_eq!(list.get(at), expected.get(&at).copied().unwrap_or(0));
            }
            prop_assert!(list.check().is_ok());
        }
    }

    #[test]
    fn a_full_set_knows_its_hashes() {
        let mut set = PagedSet::new(100);
        (0..100).for_each(|n| set.insert(n * 604));
        assert!((0..100).all(|n| set.contains(n * 604) && !set.contains(n * 604 + 2)));
    }
}
