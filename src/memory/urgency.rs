//! Asks the scheduler to run a thread as soon as it wakes.

#![allow(unsafe_code, reason = "the system call has no safe interface")]

/// Real-time priority does that for certain, and takes a privilege. Without it, a short time slice mostly does, from
/// Linux 6.12 on. An ordinary thread may wait for some milliseconds.
#[cfg(target_os = "linux")]
pub fn hasten_this_thread() {
    use nix::libc::{SCHED_FIFO, SCHED_OTHER, SYS_sched_setattr, sched_attr, syscall};
    const SHORTEST_SLICE_NANOSECONDS: u64 = 100_000;
    let ask = |policy: i32, priority: u32, slice: u64| {
        let wish = sched_attr {
            size: size_of::<sched_attr>() as u32,
            sched_policy: policy as u32,
            sched_flags: 0,
            sched_nice: 0,
            sched_priority: priority,
            sched_runtime: slice,
            sched_deadline: 0,
            sched_period: 0,
        };
        // SAFETY: The call only reads `wish`, which says how long it is. Thread 0 is the caller.
        unsafe { syscall(SYS_sched_setattr, 0, &raw const wish, 0) == 0 }
    };
    if !ask(SCHED_FIFO, 1, 0) {
        ask(SCHED_OTHER, 0, SHORTEST_SLICE_NANOSECONDS);
    }
}

#[cfg(not(target_os = "linux"))]
pub fn hasten_this_thread() {}
