//! Progress bars on a terminal, log lines elsewhere.

use std::io::{IsTerminal, Write};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, LazyLock, Mutex};
use std::time::{Duration, Instant};

use indicatif::{MultiProgress, ProgressBar, ProgressStyle};
use tracing_subscriber::EnvFilter;

use crate::progress::{Progress, Watcher};

/// How often a step that goes on is logged again where there is no terminal.
const REMINDER_INTERVAL: Duration = Duration::from_secs(5);

/// Whether the command has printed its result. It may live on, as `demo --keep-server` does.
static IS_DONE: AtomicBool = AtomicBool::new(false);
static BARS: LazyLock<MultiProgress> = LazyLock::new(MultiProgress::new);

/// How log lines are written.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum LogFormat {
    Text,
    Json,
}

/// Sends logs to stderr, above any progress bar. `ASPECT_LOG` filters them.
pub fn start_logging(format: LogFormat) {
    let filter = EnvFilter::try_from_env("ASPECT_LOG").unwrap_or_else(|_| EnvFilter::new("pg_aspect=info"));
    let logs = tracing_subscriber::fmt().with_env_filter(filter).with_writer(|| AboveBars).with_target(false);
    match format {
        LogFormat::Json => logs.json().flatten_event(true).init(),
        LogFormat::Text if std::io::stderr().is_terminal() => logs.without_time().init(),
        LogFormat::Text => logs.with_ansi(false).init(),
    }
}

/// The watcher that suits stderr.
pub fn progress() -> Progress {
    if std::io::stderr().is_terminal() { Arc::new(Bar::default()) } else { Lines::start() }
}

/// Takes the bars off the terminal before a result or an error is printed.
pub fn clear() {
    IS_DONE.store(true, Ordering::Relaxed);
    _ = BARS.clear();
    BARS.set_draw_target(indicatif::ProgressDrawTarget::hidden());
}

struct AboveBars;

impl Write for AboveBars {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        BARS.suspend(|| std::io::stderr().write(bytes))
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}

/// Logs each step as it begins, and again at intervals for as long as it lasts.
#[derive(Default)]
struct Lines {
    current: Mutex<Option<RunningStep>>,
}

struct RunningStep {
    name: String,
    started: Instant,
    last_logged: Instant,
    done: u64,
    total: u64,
}

impl RunningStep {
    /// The line to log at the time `now`, if one is due.
    fn reminder(&mut self, now: Instant) -> Option<String> {
        if now.duration_since(self.last_logged) < REMINDER_INTERVAL {
            return None;
        }
        self.last_logged = now;
        let seconds = now.duration_since(self.started).as_secs();
        let percent = (100.0 * self.done as f64 / self.total.max(1) as f64).min(100.0);
        Some(match self.done {
            0 => format!("{}: still at work after {seconds} s", self.name),
            _ => format!("{}: {percent:.0}% after {seconds} s", self.name),
        })
    }
}

impl Lines {
    /// A thread of its own writes the reminders, since a step may be busy for long without advancing.
    fn start() -> Arc<Lines> {
        let lines = Arc::new(Lines::default());
        let watched = Arc::downgrade(&lines);
        std::thread::spawn(move || {
            while let Some(lines) = watched.upgrade() {
                lines.remind();
                drop(lines);
                std::thread::sleep(Duration::from_secs(1));
            }
        });
        lines
    }

    fn remind(&self) {
        if IS_DONE.load(Ordering::Relaxed) {
            return;
        }
        let mut current = self.current.lock().expect("no holder panics");
        if let Some(line) = current.as_mut().and_then(|step| step.reminder(Instant::now())) {
            tracing::info!("{line}");
        }
    }
}

impl Watcher for Lines {
    fn begin(&self, step: &str, total: u64) {
        tracing::info!("{step}");
        let now = Instant::now();
        let step = RunningStep { name: step.into(), started: now, last_logged: now, done: 0, total };
        *self.current.lock().expect("no holder panics") = Some(step);
    }

    fn advance(&self, units: u64) {
        if let Some(step) = self.current.lock().expect("no holder panics").as_mut() {
            step.done += units;
        }
    }
}

#[derive(Default)]
struct Bar(Mutex<Option<ProgressBar>>);

impl Watcher for Bar {
    fn begin(&self, step: &str, total: u64) {
        let style = ProgressStyle::with_template("{spinner} {msg:28} {bar:30} {percent:>3}% {elapsed}");
        let bar = BARS.add(ProgressBar::new(total.max(1)).with_message(step.to_owned()));
        bar.set_style(style.expect("the template is valid"));
        bar.enable_steady_tick(Duration::from_millis(120));
        if let Some(done) = self.0.lock().expect("no holder panics").replace(bar) {
            done.finish_and_clear();
        }
    }

    fn advance(&self, units: u64) {
        if let Some(bar) = &*self.0.lock().expect("no holder panics") {
            bar.inc(units);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_step_is_logged_again_at_intervals() {
        let started = Instant::now();
        let after = |seconds| started + Duration::from_secs(seconds);
        let mut step =
            RunningStep { name: "tweaking".into(), started, last_logged: started, done: 0, total: 200 };
        assert_eq!(step.reminder(after(4)), None);
        assert_eq!(step.reminder(after(5)).unwrap(), "tweaking: still at work after 5 s");
        step.done = 50;
        assert_eq!(step.reminder(after(9)), None);
        assert_eq!(step.reminder(after(11)).unwrap(), "tweaking: 25% after 11 s");
    }
}
