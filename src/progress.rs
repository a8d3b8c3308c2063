//! How a long step tells whoever watches how far it is.

use std::sync::{Arc, Mutex};
use std::time::Instant;

use serde::{Deserialize, Serialize};

/// Receives a run's progress. Steps follow one another; one step may advance from several threads.
pub trait Watcher: Send + Sync {
    /// A step begins that is done after `total` units.
    fn begin(&self, step: &str, total: u64);
    /// The current step is `units` further.
    fn advance(&self, units: u64);
}

/// A shared [`Watcher`].
pub type Progress = Arc<dyn Watcher>;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Step {
    pub step: String,
    pub seconds: f64,
}

/// Times the steps that pass through it.
pub struct Clock {
    inner: Progress,
    starts: Mutex<Vec<(String, Instant)>>,
}

impl Clock {
    pub fn new(inner: Progress) -> Arc<Clock> {
        Arc::new(Clock { inner, starts: Mutex::default() })
    }

    /// The time of each step so far, summed over those of one name.
    pub fn steps(&self) -> Vec<Step> {
        let (starts, mut steps) = (self.starts.lock().expect("no holder panics"), Vec::<Step>::new());
        let ends = starts.iter().skip(1).map(|next| next.1).chain([Instant::now()]);
        for ((step, start), end) in starts.iter().zip(ends) {
            let seconds = (end - *start).as_secs_f64();
            match steps.iter_mut().find(|known| known.step == *step) {
                Some(known) => known.seconds += seconds,
                None => steps.push(Step { step: step.clone(), seconds }),
            }
        }
        steps
    }
}

impl Watcher for Clock {
    fn begin(&self, step: &str, total: u64) {
        self.starts.lock().expect("no holder panics").push((step.into(), Instant::now()));
        self.inner.begin(step, total);
    }

    fn advance(&self, units: u64) {
        self.inner.advance(units);
    }
}
