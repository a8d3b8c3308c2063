//! Several connections of one kind, opened as they are needed.

use anyhow::{Context, Result};
use deadpool::managed::{self, Metrics, Object, PoolError, RecycleError, RecycleResult};
use tokio_postgres::Client;

use super::Database;

#[derive(Clone)]
pub struct Pool(managed::Pool<Opener>);

pub struct Opener {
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
        Ok(Pool(managed::Pool::builder(opener).max_size(size).build()?))
    }

    pub async fn get(&self) -> Result<Object<Opener>> {
        match self.0.get().await {
            Ok(client) => Ok(client),
            Err(PoolError::Backend(error)) => Err(error).context("cannot open another connection"),
            Err(other) => anyhow::bail!("{other}"),
        }
    }

    pub fn max_size(&self) -> usize {
        self.0.status().max_size
    }
}

impl managed::Manager for Opener {
    type Type = Client;
    type Error = anyhow::Error;

    async fn create(&self) -> Result<Client> {
        let client = if self.writes { self.database.connect().await? } else { self.database.read().await? };
        client.batch_execute(&self.setup).await?;
        Ok(client)
    }

    async fn recycle(&self, client: &mut Client, _: &Metrics) -> RecycleResult<anyhow::Error> {
        if client.is_closed() { Err(RecycleError::message("the connection is closed")) } else { Ok(()) }
    }
}
