//! A thread that looks at the process's memory, and acts before that passes its limit.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::{self, Thread};
use std::time::Duration;

use anyhow::{Context, Result};

use super::allocator::ALLOCATOR;
use super::page_file::PageFile;
use super::system::{Gauge, Held};
use super::urgency::hasten_this_thread;
use super::{MIB, ceiling};

/// The bytes by which the process may grow in a second, where it uses cached pages all over the file.
const FASTEST_GROWTH: f64 = 150e9;
const SHORTEST_SLEEP: f64 = 2e-4;
const LONGEST_SLEEP: f64 = 0.1;

pub(super) struct Watcher {
    limit: Arc<AtomicU64>,
    thread: Thread,
}

/// What is to be done about the memory that the process holds.
#[derive(Debug, PartialEq)]
struct Verdict {
    is_crowded: bool,
    lets_go: bool,
}

impl Watcher {
    pub fn start(file: &'static PageFile) -> Result<Watcher> {
        let gauge = Gauge::open().context("this system does not tell how much memory a process holds")?;
        let limit = Arc::new(AtomicU64::new(u64::MAX));
        let shared = limit.clone();
        let watch = move || {
            hasten_this_thread();
            loop {
                thread::park_timeout(look(&gauge, file, shared.load(Relaxed)));
            }
        };
        let thread = thread::Builder::new().name("memory".into()).spawn(watch)?.thread().clone();
        Ok(Watcher { limit, thread })
    }

    pub fn keep_within(&self, limit: u64) {
        ALLOCATOR.most_large_bytes.store(usize::try_from(unpaged(limit)).unwrap_or(usize::MAX), Relaxed);
        self.limit.store(limit, Relaxed);
        self.thread.unpark();
    }
}

/// What large allocations may have of the system's memory. A low limit is all needed for the pages that are in use.
fn unpaged(limit: u64) -> u64 {
    (limit / 2).saturating_sub(128 * MIB)
}

/// Returns how long nothing can go wrong. It does not allocate, since the heap may be locked for a long copy.
fn look(gauge: &Gauge, file: &PageFile, limit: u64) -> Duration {
    let held = gauge.read().unwrap_or_default();
    let verdict = Verdict::of(held, limit, || file.bytes());
    ALLOCATOR.is_crowded.store(verdict.is_crowded, Relaxed);
    if verdict.lets_go {
        _ = file.let_go();
    }
    let safe = limit.saturating_sub(held.all) as f64 / FASTEST_GROWTH;
    Duration::from_secs_f64(safe.clamp(SHORTEST_SLEEP, LONGEST_SLEEP))
}

impl Verdict {
    fn of(held: Held, limit: u64, file_bytes: impl Fn() -> u64) -> Verdict {
        /// The program's own code counts among the pages of files.
        const CODE: u64 = 24 * MIB;
        let would_all_fit = || held.anonymous + CODE + file_bytes() <= limit - limit / 16;
        // Letting go of a few pages again and again would only stop the work.
        let is_worthwhile = held.all - held.anonymous > CODE + limit / 16;
        Verdict {
            is_crowded: held.anonymous > unpaged(limit) + limit / 4,
            lets_go: held.all > ceiling(limit) && is_worthwhile && !would_all_fit(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pages_go_only_where_that_is_needed_and_helps() {
        let verdict = |anonymous: u64, all: u64, file: u64| {
            let held = Held { all: all * MIB, anonymous: anonymous * MIB };
            let Verdict { is_crowded, lets_go } = Verdict::of(held, 300 * MIB, || file * MIB);
            (is_crowded, lets_go)
        };
        assert_eq!(verdict(30, 190, 5000), (false, false));
        assert_eq!(verdict(30, 210, 5000), (false, true));
        assert_eq!(verdict(30, 210, 200), (false, false));
        assert_eq!(verdict(120, 210, 5000), (true, true));
        assert_eq!(verdict(200, 230, 5000), (true, false));
    }
}
