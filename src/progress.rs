//! How a long step tells whoever watches how far it is.

use std::sync::Arc;

/// Receives a run's progress. Steps follow one another; one step may advance from several threads.
pub trait Watcher: Send + Sync {
    /// A step begins that is done after `total` units.
    fn begin(&self, step: &str, total: u64);
    /// The current step is `units` further.
    fn advance(&self, units: u64);
}

/// A shared [`Watcher`].
pub type Progress = Arc<dyn Watcher>;

/// A watcher that shows nothing.
pub struct Silent;

impl Watcher for Silent {
    fn begin(&self, _: &str, _: u64) {}
    fn advance(&self, _: u64) {}
}
