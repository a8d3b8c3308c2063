//! A heap in a nameless file that is mapped into memory.

#![allow(unsafe_code, reason = "mapping a file and handing out its bytes have no safe interface")]

use std::alloc::Layout;
use std::cell::Cell;
use std::fs::File;
use std::num::NonZeroUsize;
use std::os::unix::fs::FileExt;
use std::ptr;
use std::sync::{Mutex, MutexGuard, OnceLock, PoisonError};

use anyhow::{Context, Result, ensure};
use dlmalloc::Dlmalloc;
use nix::sys::mman::{MapFlags, ProtFlags, mmap};

use super::system;

/// The addresses that are set aside. They take no room until the file reaches them.
const ADDRESSES: NonZeroUsize = NonZeroUsize::new(1 << 42).unwrap();
/// The file grows and shrinks by multiples of this.
const STEP: usize = 16 << 20;
/// The file is filled in pieces of this size. The kernel caches it in the same pieces, and one fault brings a whole
/// piece into the process, so with larger ones that would grow faster than the watcher can follow.
const PIECE: usize = 64 << 10;

static OPENED: OnceLock<PageFile> = OnceLock::new();

pub(super) struct PageFile {
    file: &'static File,
    start: NonZeroUsize,
    heap: Mutex<Dlmalloc<Extent>>,
}

/// The start of the mapping, as far as it is handed to the heap.
struct Extent {
    file: &'static File,
    start: usize,
    /// The bytes that the heap has, and those that the file has.
    used: Cell<usize>,
    filled: Cell<usize>,
}

impl PageFile {
    /// Call it once.
    pub fn open() -> Result<&'static PageFile> {
        ensure!(!system::limits_addresses(), "a limit on the address space rules paging out");
        let file = tempfile::tempfile().context("there is no folder to page to; set TMPDIR to one")?;
        ensure!(
            !system::is_in_memory(&file),
            "the folder for temporary files is itself in memory; set TMPDIR to one on a disk, such as /var/tmp"
        );
        let opened = PageFile::of(file).context("cannot map a file to page to")?;
        Ok(OPENED.get_or_init(|| opened))
    }

    /// The file has no name, and stays open until the process ends.
    fn of(file: File) -> nix::Result<PageFile> {
        // SAFETY: The kernel chooses the addresses, and nobody else can open the file.
        let start = unsafe { map(&file, None) }?;
        let file = &*Box::leak(Box::new(file));
        let extent = Extent { file, start: start.get(), used: Cell::new(0), filled: Cell::new(0) };
        let mut heap = Dlmalloc::new_with_allocator(extent);
        heap.set_granularity(STEP);
        Ok(PageFile { file, start, heap: Mutex::new(heap) })
    }

    #[inline]
    pub fn get() -> Option<&'static PageFile> {
        OPENED.get()
    }

    /// The page file, if a block is in it.
    #[inline]
    pub fn holding(block: *mut u8) -> Option<&'static PageFile> {
        PageFile::get().filter(|file| block.addr().wrapping_sub(file.start.get()) < ADDRESSES.get())
    }

    pub fn bytes(&self) -> u64 {
        self.file.metadata().map_or(0, |metadata| metadata.len())
    }

    /// Takes all pages out of the process's memory. They stay in the file, and each comes back when it is used.
    ///
    /// Mapping the file anew stops other threads' faults meanwhile. With `madvise` they could outrun it.
    pub fn let_go(&self) -> nix::Result<()> {
        // SAFETY: The same bytes of the same file come to the same addresses, in one step.
        unsafe { map(self.file, Some(self.start)) }.map(drop)
    }

    pub fn allocate(&self, layout: Layout) -> *mut u8 {
        // SAFETY: A layout's alignment is a power of two.
        or_exit(unsafe { self.heap().malloc(layout.size(), layout.align()) })
    }

    /// # Safety
    /// The block is one of this file's with this layout, and is not used again.
    pub unsafe fn free(&self, block: *mut u8, layout: Layout) {
        unsafe { self.heap().free(block, layout.size(), layout.align()) }
    }

    /// # Safety
    /// As for [`PageFile::free`].
    pub unsafe fn resize(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        or_exit(unsafe { self.heap().realloc(block, layout.size(), layout.align(), size) })
    }

    fn heap(&self) -> MutexGuard<'_, Dlmalloc<Extent>> {
        self.heap.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// # Safety
/// Whatever was mapped at `start` is replaced.
unsafe fn map(file: &File, start: Option<NonZeroUsize>) -> nix::Result<NonZeroUsize> {
    let place = if start.is_some() { MapFlags::MAP_FIXED } else { MapFlags::empty() };
    let access = ProtFlags::PROT_READ | ProtFlags::PROT_WRITE;
    Ok(unsafe { mmap(start, ADDRESSES, access, MapFlags::MAP_SHARED | place, file, 0) }?.expose_provenance())
}

/// An allocator has no way to return an error. The run is left as a kill would leave it.
fn or_exit(block: *mut u8) -> *mut u8 {
    const MESSAGE: &[u8] = b"\nerror: there is no room to page memory to a temporary file; set TMPDIR to a folder \
        with more room, or raise --memory-limit. `aspect resume` continues the run, and `aspect drop` clears it\n";
    if block.is_null() {
        _ = nix::unistd::write(std::io::stderr(), MESSAGE);
        // SAFETY: It ends the process without running anything that might allocate.
        unsafe { nix::libc::_exit(1) }
    }
    block
}

// SAFETY: Each region that is handed out lies in the mapping, after all others, and the file backs it until it is
// given back.
unsafe impl dlmalloc::Allocator for Extent {
    /// The zeros are written, so that a full disk shows here and not as a signal when a page is first used.
    fn alloc(&self, size: usize) -> (*mut u8, usize, u32) {
        static ZEROS: [u8; PIECE] = [0; PIECE];
        let (from, to) = (self.used.get(), self.used.get().saturating_add(size));
        let fill = |at: usize| self.file.write_all_at(&ZEROS, at as u64);
        if to > ADDRESSES.get() || (self.filled.get()..to).step_by(PIECE).try_for_each(fill).is_err() {
            return (ptr::null_mut(), 0, 0);
        }
        self.used.set(to);
        self.filled.set(self.filled.get().max(to));
        (ptr::with_exposed_provenance_mut(self.start + from), size, 0)
    }

    fn remap(&self, _: *mut u8, _: usize, _: usize, _: bool) -> *mut u8 {
        ptr::null_mut()
    }

    /// Only the heap's end can go. The file is cut once most of it is unused, since filling it again takes time.
    fn free_part(&self, region: *mut u8, old_size: usize, size: usize) -> bool {
        let from = region.addr() - self.start;
        if from + old_size != self.used.get() {
            return false;
        }
        let used = from + size;
        self.used.set(used);
        if used < self.filled.get() / 4 && self.file.set_len(used as u64).is_ok() {
            self.filled.set(used);
        }
        true
    }

    fn free(&self, region: *mut u8, size: usize) -> bool {
        self.free_part(region, size, 0)
    }

    fn can_release_part(&self, _: u32) -> bool {
        true
    }

    fn allocates_zeros(&self) -> bool {
        false
    }

    fn page_size(&self) -> usize {
        PIECE
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicBool, Ordering};

    use super::*;
    use crate::model::Random;

    /// Makes, resizes and frees blocks that are each filled with one byte, and fails if any has lost that.
    fn churn(file: &PageFile, seed: u64) {
        let mut random = Random::new(seed, "");
        let mut blocks: Vec<(*mut u8, Layout, u8)> = Vec::new();
        for turn in 0..400 {
            let size = 1 + (random.below(1 << 21) >> random.below(20)) as usize;
            let mut layout = Layout::from_size_align(size, 1 << random.below(8)).unwrap();
            let block = if blocks.len() < 12 {
                file.allocate(layout)
            } else {
                let (block, old, byte) = blocks.swap_remove(random.below(12) as usize);
                let holds = |block, length| unsafe {
                    std::slice::from_raw_parts(block, length) == vec![byte; length]
                };
                assert!(holds(block, old.size()));
                if turn % 2 == 0 {
                    unsafe { file.free(block, old) };
                    continue;
                }
                layout = Layout::from_size_align(size, old.align()).unwrap();
                let moved = unsafe { file.resize(block, old, size) };
                assert!(holds(moved, size.min(old.size())));
                moved
            };
            assert!(block.addr().is_multiple_of(layout.align()));
            unsafe { block.write_bytes(turn as u8, size) };
            blocks.push((block, layout, turn as u8));
        }
    }

    #[test]
    fn blocks_keep_their_bytes_while_pages_are_let_go() {
        let (file, is_done) = (&PageFile::of(tempfile::tempfile().unwrap()).unwrap(), AtomicBool::new(false));
        std::thread::scope(|scope| {
            scope.spawn(|| {
                while !is_done.load(Ordering::Relaxed) {
                    file.let_go().unwrap();
                    std::thread::sleep(std::time::Duration::from_micros(200));
                }
            });
            let outcomes =
                [1, 2].map(|seed| scope.spawn(move || churn(file, seed))).map(|worker| worker.join());
            is_done.store(true, Ordering::Relaxed);
            assert!(outcomes.iter().all(Result::is_ok));
        });
    }

    #[test]
    fn the_file_shrinks_when_its_blocks_are_freed() {
        let (file, layout) =
            (PageFile::of(tempfile::tempfile().unwrap()).unwrap(), Layout::new::<[u8; 6 * STEP]>());
        let block = file.allocate(layout);
        assert!(file.bytes() >= layout.size() as u64);
        unsafe { file.free(block, layout) };
        assert!(file.bytes() <= STEP as u64, "{}", file.bytes());
    }
}
