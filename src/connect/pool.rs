//! Several connections of one kind, opened as they are needed.

use anyhow::{Context, Result, anyhow};
use deadpool_postgres::{Connect, Manager, ManagerConfig, Object, PoolError, Runtime};
use futures_util::future::BoxFuture;
use tokio::task::JoinHandle;
use tokio_postgres::{Client, Config};

use super::login::Route;
use super::{Database, settings};

#[derive(Clone)]
pub struct Pool {
    clients: deadpool_postgres::Pool,
    database: Database,
    route: Route,
}

struct Opener {
    database: Database,
    writes: bool,
    setup: String,
}

impl Database {
    /// At most `size` sessions for writing, each of which has run `setup`.
    pub async fn pool(&self, size: usize, setup: &str) -> Result<Pool> {
        self.require_sessions().await?;
        Pool::new(size, Opener { database: self.clone(), writes: true, setup: setup.into() })
    }

    /// At most `size` connections as [`Database::read`] gives them, with this search path.
    pub async fn readers(&self, size: usize, search_path: &str) -> Result<Pool> {
        // Each keeps a connection of the pooler, which may have none left for the next.
        let size = if self.shares_sessions().await? { 1 } else { size };
        let setup = format!("set local search_path = {search_path}");
        Pool::new(size, Opener { database: self.clone(), writes: false, setup })
    }
}

impl Pool {
    fn new(size: usize, opener: Opener) -> Result<Pool> {
        let database = opener.database.clone();
        let route = database.0.route.get().expect("the test for a pooler has logged in").clone();
        let manager = Manager::from_connect(database.config(&route)?, opener, ManagerConfig::default());
        let builder = deadpool_postgres::Pool::builder(manager).runtime(Runtime::Tokio1);
        let clients = builder.max_size(size).create_timeout(database.login_limit()?).build()?;
        Ok(Pool { clients, database, route })
    }

    pub async fn get(&self) -> Result<Object> {
        let cause = match self.clients.get().await {
            Ok(client) => return Ok(client),
            Err(PoolError::Backend(error)) => error.into(),
            Err(PoolError::Timeout(_)) => anyhow!("no answer in time"),
            Err(other) => other.into(),
        };
        Err(self.database.refusal(&self.route, &cause)).context("cannot open another connection")
    }

    pub fn max_size(&self) -> usize {
        self.clients.status().max_size
    }
}

impl Connect for Opener {
    fn connect(
        &self,
        config: &Config,
    ) -> BoxFuture<'_, Result<(Client, JoinHandle<()>), tokio_postgres::Error>> {
        let config = config.clone();
        Box::pin(async move {
            let client = self.database.open_with(&config).await?;
            if self.writes {
                settings::start_session(&client).await?;
            } else {
                settings::begin(&client, settings::READ_ONLY).await?;
                settings::set_local(&client).await?;
            }
            client.batch_execute(&self.setup).await?;
            // The pool aborts this task when it drops the client. The connection's own task must outlive that to say
            // goodbye, or the server would log a lost client.
            Ok((client, tokio::spawn(async {})))
        })
    }
}
