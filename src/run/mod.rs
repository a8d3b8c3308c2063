//! The steps of a run, in order.

pub mod backtest;
pub mod bench;
pub mod checkup;
pub mod compare;
mod estimate;
pub mod in_place;
mod masks;
pub mod open;
pub mod rehearse;
pub mod scale;
mod select;
mod tweak;

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};

use anyhow::Result;
use tokio_util::sync::CancellationToken;

pub use self::estimate::Estimate;
use crate::connect::Database;
pub use crate::plan::request::{Cut, Growth, Request, Tweaking, parse_rows, parse_tools};
pub use crate::plan::until::Until;
use crate::progress::{Clock, Progress, Step};
use crate::tools::Factory;

/// What a run works with, as against what it is asked to do. None of it is stored.
pub struct Context {
    pub source: Database,
    pub target: Database,
    pub jobs: usize,
    pub progress: Progress,
    pub cancel: CancellationToken,
    /// Tools from another crate.
    pub tools: Vec<Factory>,
    /// The number of the run that could now be resumed, or 0.
    pub run: Arc<AtomicI64>,
    masks: masks::KeptMasks,
    clock: Arc<Clock>,
    threads: rayon::ThreadPool,
}

impl Context {
    pub fn new(
        source: Database,
        target: Database,
        jobs: usize,
        progress: Progress,
        tools: &[Factory],
    ) -> Result<Context> {
        let (clock, threads) =
            (Clock::new(progress), rayon::ThreadPoolBuilder::new().num_threads(jobs).build()?);
        let (cancel, run) = Default::default();
        Ok(Context {
            source,
            target,
            jobs,
            progress: clock.clone(),
            cancel,
            tools: tools.to_vec(),
            run,
            masks: Default::default(),
            clock,
            threads,
        })
    }

    /// Runs work that keeps the processor busy, on `jobs` threads.
    pub fn compute<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        tokio::task::block_in_place(|| self.threads.install(work))
    }

    pub fn steps(&self) -> Vec<Step> {
        self.clock.steps()
    }

    fn set_run(&self, run: i64) {
        self.run.store(run, Ordering::Relaxed);
    }
}
