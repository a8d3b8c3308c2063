//! What happens on Ctrl-C, and what an unfinished run's owner is told.

use std::sync::atomic::Ordering;

use tokio::signal::unix::{SignalKind, signal};

use crate::run::Context;

/// Ends on Ctrl-C or a request to terminate. The handlers are in place once this has returned.
pub fn signalled() -> impl Future<Output = ()> {
    let signals = (signal(SignalKind::interrupt()), signal(SignalKind::terminate()));
    async {
        match signals {
            (Ok(mut interrupt), Ok(mut terminate)) => {
                tokio::select! { _ = interrupt.recv() => {}, _ = terminate.recv() => {} }
            }
            _ => std::future::pending().await,
        }
    }
}

/// On a signal, cancels the running statements and ends the process.
pub fn watch(context: &Context) {
    let (databases, cancel, run) =
        ([context.source.clone(), context.target.clone()], context.cancel.clone(), context.run.clone());
    let signalled = signalled();
    tokio::spawn(async move {
        signalled.await;
        cancel.cancel();
        futures_util::future::join_all(databases.iter().map(|database| database.cancel())).await;
        super::watch::clear();
        eprintln!("error: interrupted{}", advice(run.load(Ordering::Relaxed)));
        std::process::exit(1);
    });
}

fn advice(run: i64) -> String {
    match run {
        0 => String::new(),
        _ => format!(
            "\nWith the same connection options, `aspect resume {run}` continues the run and `aspect drop {run}` clears it."
        ),
    }
}

/// Adds to a failure how to go on.
pub async fn advise<T>(context: &Context, outcome: anyhow::Result<T>) -> anyhow::Result<T> {
    if context.cancel.is_cancelled() {
        // The watcher is about to end the process.
        std::future::pending::<()>().await;
    }
    match (outcome, context.run.load(Ordering::Relaxed)) {
        (Err(error), run @ 1..) if crate::error::is_lasting(&error) => Err(anyhow::anyhow!(
            "{}\nThe run would fail here again. With the same connection options, `aspect drop {run}` clears it.",
            crate::error::explain(&error)
        )),
        (Err(error), run @ 1..) => Err(anyhow::anyhow!("{}{}", crate::error::explain(&error), advice(run))),
        (outcome, _) => outcome,
    }
}
