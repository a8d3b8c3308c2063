//! Tells a transaction pooler, whose clients share the server's sessions, from a connection that has its own.

use anyhow::{Result, ensure};
use itertools::Itertools;

use super::Database;
use super::settings::ask;

/// Which of two clients asks for its server process, in turn. A pooler that reuses its newest connection gives both
/// the same process, and one that goes round gives one client two.
const TURNS: [usize; 8] = [0, 0, 1, 0, 1, 1, 0, 1];

impl Database {
    /// Fails behind a transaction pooler, where a session's settings and locks would pass to other clients.
    pub(super) async fn require_sessions(&self) -> Result<()> {
        ensure!(
            !self.shares_sessions().await?,
            "the database {} is reached through a pooler in transaction mode, where Aspect can read but not write; \
             give its direct address, or a pooler in session mode, for the database that is written to (--to-db)",
            self.option("dbname")
        );
        Ok(())
    }

    pub(super) async fn shares_sessions(&self) -> Result<bool> {
        self.0.shares_sessions.get_or_try_init(|| self.probe()).await.copied()
    }

    async fn probe(&self) -> Result<bool> {
        let clients = [self.log_in().await?, self.log_in().await?];
        let mut processes = [Vec::new(), Vec::new()];
        for turn in TURNS {
            processes[turn].push(ask(&clients[turn], "select pg_catalog.pg_backend_pid()").await?);
        }
        let are_steady = processes.iter().all(|own| own.iter().all_equal());
        Ok(!are_steady || processes[0][0] == processes[1][0])
    }
}
