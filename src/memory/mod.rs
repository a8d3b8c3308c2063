//! Keeps the process within a limit on its memory, however much it allocates.
//!
//! What does not fit is allocated in the *page file*, a nameless file that is mapped into memory. The kernel can
//! write its pages out and take them back at any time, as it could not with ordinary memory on a server without swap.
//! The *watcher* lets go of them whenever the process nears its limit. So the rest of Aspect uses plain vectors, and
//! makes the same rows under any limit.
//!
//! A page that was let go costs a fault when it is next used. That is cheap for work that goes through rows in their
//! order, and ruinous for tools, which jump between them. So what those work on must fit within the [`ceiling`].

mod allocator;
mod page_file;
mod system;
mod urgency;
mod watcher;

use std::sync::OnceLock;

use anyhow::{Context, Result, ensure};

use self::page_file::PageFile;
pub use self::system::{peak, resident, room};
use self::watcher::Watcher;

const MIB: u64 = 1 << 20;
/// Under a lower limit, the watcher could not be quick enough.
const LEAST_LIMIT: u64 = 128 * MIB;

/// From now on the process holds no more than `limit`, and no more than the machine has room for. Fails where it cannot
/// page, and then holds whatever it allocates.
pub fn work_within(limit: Option<u64>) -> Result<()> {
    static WATCHER: OnceLock<Result<Watcher, String>> = OnceLock::new();
    let start = || PageFile::open().and_then(Watcher::start).map_err(|error| format!("{error:#}"));
    let watcher = WATCHER.get_or_init(start).as_ref().map_err(|why| anyhow::anyhow!("{why}"))?;
    let room =
        room(limit, system::anonymous()).context("this system does not tell how much memory is free")?;
    // What the last run set must not slow one down that is too small to page.
    let can_page = room >= LEAST_LIMIT;
    watcher.keep_within(if can_page { room } else { u64::MAX });
    ensure!(can_page, "paging takes a limit of at least {} MB", LEAST_LIMIT / MIB);
    Ok(())
}

/// What the process may hold for long. The rest of `room` is for the pages that come in before the watcher looks again.
pub fn ceiling(room: u64) -> u64 {
    room - (room / 3).min(256 * MIB)
}
