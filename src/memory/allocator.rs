//! Takes each allocation from the system while there is room, and else from the page file.

#![allow(unsafe_code, reason = "an allocator has no safe interface")]

use std::alloc::{GlobalAlloc, Layout, System};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};

use super::page_file::PageFile;

/// The system hands out memory before it is used, so the watcher would see an allocation of this size too late.
const LARGE: usize = 1 << 20;

#[global_allocator]
pub(super) static ALLOCATOR: Allocator = Allocator {
    large_bytes: AtomicUsize::new(0),
    most_large_bytes: AtomicUsize::new(usize::MAX),
    is_crowded: AtomicBool::new(false),
};

pub(super) struct Allocator {
    /// What the large allocations have of the system's memory, and what they may have.
    large_bytes: AtomicUsize,
    pub most_large_bytes: AtomicUsize,
    /// Set while the process has so much of the system's memory that small allocations are paged too.
    pub is_crowded: AtomicBool,
}

impl Allocator {
    /// The page file, if an allocation of this size belongs there.
    #[inline]
    fn page_file_for(&self, size: usize) -> Option<&'static PageFile> {
        let has_no_room =
            || self.large_bytes.load(Relaxed).saturating_add(size) > self.most_large_bytes.load(Relaxed);
        if self.is_crowded.load(Relaxed) || size >= LARGE && has_no_room() { PageFile::get() } else { None }
    }

    /// Counts what the system has answered to a request for `size` bytes in place of `old_size`.
    #[inline]
    fn count(&self, block: *mut u8, old_size: usize, size: usize) -> *mut u8 {
        if !block.is_null() {
            if old_size >= LARGE {
                self.large_bytes.fetch_sub(old_size, Relaxed);
            }
            if size >= LARGE {
                self.large_bytes.fetch_add(size, Relaxed);
            }
        }
        block
    }
}

// SAFETY: A block's address tells which of the two made it, and only that one is given it back. Each gets the
// arguments that the caller has vouched for. Nothing here allocates or unwinds.
unsafe impl GlobalAlloc for Allocator {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        match self.page_file_for(layout.size()) {
            Some(file) => file.allocate(layout),
            None => self.count(unsafe { System.alloc(layout) }, 0, layout.size()),
        }
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        let Some(file) = self.page_file_for(layout.size()) else {
            return self.count(unsafe { System.alloc_zeroed(layout) }, 0, layout.size());
        };
        let block = file.allocate(layout);
        unsafe { block.write_bytes(0, layout.size()) };
        block
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        match PageFile::holding(block) {
            Some(file) => unsafe { file.free(block, layout) },
            None => unsafe { System.dealloc(self.count(block, layout.size(), 0), layout) },
        }
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        if let Some(file) = PageFile::holding(block) {
            return unsafe { file.resize(block, layout, size) };
        }
        let Some(file) = self.page_file_for(size) else {
            return self.count(unsafe { System.realloc(block, layout, size) }, layout.size(), size);
        };
        unsafe {
            let moved = file.allocate(Layout::from_size_align_unchecked(size, layout.align()));
            moved.copy_from_nonoverlapping(block, size.min(layout.size()));
            self.dealloc(block, layout);
            moved
        }
    }
}
