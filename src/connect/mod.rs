//! Connections to a database, for both drivers.
//!
//! There are two kinds. One that *reads* spends its whole life in one transaction and is then closed, so it works
//! through any pooler and leaves nothing on the server. One that *writes* is a session with settings and locks of its
//! own, which a transaction pooler cannot give.

mod identity;
pub mod locale;
mod login;
mod options;
mod pool;
mod pooler;
pub mod server;
pub mod settings;
mod state_driver;
mod tls;
mod tunnel;

use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::Result;
use tokio::sync::OnceCell;
use tokio_postgres::{CancelToken, Client};
use tokio_postgres_rustls::MakeRustlsConnect;

pub use self::identity::Identity;
use self::login::Route;
use self::options::Options;
pub use self::pool::Pool;
use self::tunnel::Tunnel;
use crate::error::{Usage, explain};

/// A database and the way to it. The first connection finds the server; later ones go to the same.
#[derive(Clone)]
pub struct Database(Arc<Shared>);

struct Shared {
    options: Options,
    /// A database in place of the one in `options`. The password is still that of `options`.
    other_name: Option<String>,
    /// Whether each attempt to log in uses TLS.
    attempts: &'static [bool],
    tls: rustls::ClientConfig,
    route: OnceCell<Route>,
    tunnel: OnceCell<Tunnel>,
    shares_sessions: OnceCell<bool>,
    cancel_tokens: Mutex<Vec<CancelToken>>,
}

impl Database {
    /// From what psql takes; without it, from `DATABASE_URL` and then the `PG*` variables.
    pub fn resolve(text: Option<&str>) -> Result<Database> {
        let text = text.map(String::from).or_else(|| std::env::var("DATABASE_URL").ok()).unwrap_or_default();
        Options::resolve(&text).and_then(Database::new).map_err(|error| Usage(explain(&error)).into())
    }

    /// A server that Aspect started, which the user's variables and files are not about.
    pub fn private(url: &str) -> Result<Database> {
        Database::new(Options::parse(&format!("{url}?sslmode=disable"))?)
    }

    fn new(options: Options) -> Result<Database> {
        Database::with_name(options, None)
    }

    /// Another database on the same server, with the same login.
    pub fn named(&self, name: &str) -> Result<Database> {
        Database::with_name(self.0.options.clone(), Some(name.into()))
    }

    fn with_name(options: Options, other_name: Option<String>) -> Result<Database> {
        let (attempts, tls) = tls::plan(&options)?;
        Ok(Database(Arc::new(Shared {
            options,
            other_name,
            attempts,
            tls,
            route: OnceCell::new(),
            tunnel: OnceCell::new(),
            shares_sessions: OnceCell::new(),
            cancel_tokens: Mutex::default(),
        })))
    }

    /// The same database, logged in to as `role`. Its password can come only from the password file.
    pub fn for_role(&self, role: &str) -> Result<Database> {
        Database::new(self.0.options.for_role(role))
    }

    fn option(&self, key: &str) -> &str {
        let other_name = self.0.other_name.as_deref().filter(|_| key == "dbname");
        other_name.or(self.0.options.get(key)).unwrap_or_default()
    }

    /// A session for writing, with Aspect's settings. Refuses a transaction pooler.
    pub async fn connect(&self) -> Result<Client> {
        self.require_sessions().await?;
        let client = self.log_in().await?;
        settings::start_session(&client).await?;
        Ok(client)
    }

    /// A connection inside a read-only transaction, with Aspect's settings. Drop it in place of a commit, and use a
    /// savepoint around a statement that may fail.
    pub async fn read(&self) -> Result<Client> {
        let client = self.read_as_role().await?;
        settings::set_local(&client).await?;
        Ok(client)
    }

    /// As [`Database::read`], but with the role's own settings, apart from its statement timeout.
    pub async fn read_as_role(&self) -> Result<Client> {
        let client = self.log_in().await?;
        settings::begin(&client, settings::READ_ONLY).await?;
        Ok(client)
    }

    /// Asks the server to stop whatever this database's connections are running.
    pub async fn cancel(&self) {
        let tokens = std::mem::take(&mut *self.0.cancel_tokens.lock().expect("no holder panics"));
        let tls = MakeRustlsConnect::new(self.0.tls.clone());
        let requests = tokens.iter().map(|token| token.cancel_query(tls.clone()));
        _ = tokio::time::timeout(Duration::from_secs(3), futures_util::future::join_all(requests)).await;
    }
}
