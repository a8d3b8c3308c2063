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

/// The addresses that are set aside. The file is only as long as the heap.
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

/// The part of the mapping that the file backs.
struct Extent {
    file: &'static File,
    start: usize,
    length: Cell<usize>,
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
        // SAFETY: The kernel chooses the addresses, and nobody else can open the file.
        let start = unsafe { map(&file, None) }.context("cannot map a file to page to")?;
        let file = &*Box::leak(Box::new(file));
        let mut heap =
            Dlmalloc::new_with_allocator(Extent { file, start: start.get(), length: Cell::new(0) });
        heap.set_granularity(STEP);
        Ok(OPENED.get_or_init(|| PageFile { file, start, heap: Mutex::new(heap) }))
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
        let (from, to) = (self.length.get(), self.length.get().saturating_add(size));
        let fill = |at: usize| self.file.write_all_at(&ZEROS, at as u64);
        if to > ADDRESSES.get() || (from..to).step_by(PIECE).try_for_each(fill).is_err() {
            return (ptr::null_mut(), 0, 0);
        }
        self.length.set(to);
        (ptr::with_exposed_provenance_mut(self.start + from), size, 0)
    }

    fn remap(&self, _: *mut u8, _: usize, _: usize, _: bool) -> *mut u8 {
        ptr::null_mut()
    }

    /// Only the file's end can go.
    fn free_part(&self, region: *mut u8, old_size: usize, size: usize) -> bool {
        let from = region.addr() - self.start;
        let has_shrunk =
            from + old_size == self.length.get() && self.file.set_len((from + size) as u64).is_ok();
        if has_shrunk {
            self.length.set(from + size);
        }
        has_shrunk
    }

    fn free(&self, region: *mut u8, size: usize) -> bool {
        self.free_part(region, size, 0)
    }

    fn can_release_part(&self, _: u32) -> bool {
        true
    }

    fn allocates_zeros(&self) -> bool {
        true
    }

    fn page_size(&self) -> usize {
        PIECE
    }
}
