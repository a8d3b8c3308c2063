//! Progress bars on a terminal, log lines elsewhere.

use std::io::{IsTerminal, Write};
use std::sync::{Arc, LazyLock, Mutex};
use std::time::Duration;

use indicatif::{MultiProgress, ProgressBar, ProgressStyle};
use tracing_subscriber::EnvFilter;

use crate::progress::{Progress, Watcher};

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
    if std::io::stderr().is_terminal() { Arc::new(Bar::default()) } else { Arc::new(Lines) }
}

/// Takes the bars off the terminal before a result or an error is printed.
pub fn clear() {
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

struct Lines;

impl Watcher for Lines {
    fn begin(&self, step: &str, _: u64) {
        tracing::info!("{step}");
    }

    fn advance(&self, _: u64) {}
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
