//! One resolver for both drivers.

mod options;
pub mod server;
mod tls;
mod tunnel;

use std::net::IpAddr;
use std::path::Path;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use futures_util::future::BoxFuture;
use itertools::Itertools;
use sqlx::postgres::{PgConnectOptions, PgPoolOptions, PgSslMode};
use sqlx::{Connection, PgConnection, PgPool};
use tokio::sync::OnceCell;
use tokio::task::JoinHandle;
use tokio_postgres::config::SslMode;
use tokio_postgres::error::SqlState;
use tokio_postgres::{CancelToken, Client, Config};
use tokio_postgres_rustls::MakeRustlsConnect;

use self::options::Options;
use self::tunnel::Tunnel;
use crate::error::{Usage, explain};

/// It goes first and alone, before a short timeout can stop anything longer.
const NO_TIMEOUT: &str = "set statement_timeout = 0";
const SESSION: &str = include_str!("../../sql/session.sql");

/// A database and the way to it. The first connection finds the server; later ones go to the same.
#[derive(Clone)]
pub struct Database(Arc<Shared>);

struct Shared {
    options: Options,
    attempts: &'static [bool],
    tls: rustls::ClientConfig,
    route: OnceCell<Route>,
    tunnel: OnceCell<Tunnel>,
    analysed: Mutex<Vec<CancelToken>>,
}

#[derive(Clone)]
struct Route {
    host: String,
    address: Option<IpAddr>,
    port: u16,
    tls: bool,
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
        let (attempts, tls) = tls::plan(&options)?;
        let (route, tunnel, analysed) = Default::default();
        Ok(Database(Arc::new(Shared { options, attempts, tls, route, tunnel, analysed })))
    }

    /// The same database, logged in to as `role`. Its password can come only from the password file.
    pub fn for_role(&self, role: &str) -> Result<Database> {
        Database::new(self.0.options.for_role(role))
    }

    fn option(&self, key: &str) -> &str {
        self.0.options.get(key).unwrap_or_default()
    }

    pub async fn connect(&self) -> Result<Client> {
        let mut first = None;
        let route = self.0.route.get_or_try_init(async || {
            let (route, client) = self.find_route().await?;
            first = Some(client);
            anyhow::Ok(route)
        });
        let route = route.await?;
        match first {
            Some(client) => Ok(client),
            None => Ok(self.open(&self.config(route)?).await.map_err(|error| self.refusal(route, error))?.0),
        }
    }

    async fn find_route(&self) -> Result<(Route, Client)> {
        let list = |key| self.option(key).split(',').collect_vec();
        let (hosts, addresses, ports) = (list("host"), list("hostaddr"), list("port"));
        let wanted = self.option("target_session_attrs");
        let mut failure = None;
        for (at, insists) in [true, false]
            .into_iter()
            .flat_map(|i| (0..hosts.len().max(addresses.len())).map(move |at| (at, i)))
        {
            if !insists && wanted != "prefer-standby" {
                break;
            }
            let port = ports.get(at).unwrap_or(&ports[0]);
            let port = if port.is_empty() {
                5432
            } else {
                port.parse().map_err(|_| Usage("the port is no number".into()))?
            };
            let address =
                addresses.get(at).filter(|address| !address.is_empty()).map(|address| address.parse());
            let address: Option<IpAddr> = address.transpose().context("hostaddr is no IP address")?;
            let host = hosts.get(at).filter(|host| !host.is_empty()).map(|host| host.to_string());
            let host =
                host.or(address.map(|address| address.to_string())).unwrap_or_else(|| default_host(port));
            let mut said = false;
            for &tls in if host.starts_with('/') { &[false] } else { self.0.attempts } {
                let route = Route { host: host.clone(), address, port, tls };
                match self.open(&self.config(&route)?).await {
                    Ok((client, _)) if !insists || suits(&client, wanted).await? => {
                        return Ok((route, client));
                    }
                    Ok(_) => failure = Some(anyhow!("no server is as target_session_attrs={wanted} asks")),
                    // What a server said first tells more than the attempt that follows.
                    Err(error) if !std::mem::replace(&mut said, error.as_db_error().is_some()) => {
                        failure = Some(self.refusal(&route, error));
                    }
                    Err(_) => {}
                }
            }
        }
        Err(failure.expect("there is at least one attempt"))
    }

    fn config(&self, route: &Route) -> Result<Config> {
        let options = &self.0.options;
        let passed =
            ["channel_binding", "connect_timeout"].map(|key| options.get(key).map(|v| format!("{key}={v}")));
        let config = passed.iter().flatten().join(" ").parse::<Config>();
        let mut config =
            config.map_err(|_| Usage("channel_binding or connect_timeout is not valid".into()))?;
        config.host(&route.host).port(route.port).user(self.option("user")).dbname(self.option("dbname"));
        config.application_name(options.get("application_name").unwrap_or("aspect"));
        config.ssl_mode(if route.tls { SslMode::Require } else { SslMode::Disable });
        config.keepalives_idle(Duration::from_secs(30));
        if options.get("connect_timeout").is_none() {
            config.connect_timeout(Duration::from_secs(20));
        }
        route.address.map(|address| config.hostaddr(address));
        options.get("options").map(|options| config.options(options));
        options.password(&route.host, route.port).map(|password| config.password(password));
        Ok(config)
    }

    async fn open(&self, config: &Config) -> Result<(Client, JoinHandle<()>), tokio_postgres::Error> {
        let (client, connection) = config.connect(MakeRustlsConnect::new(self.0.tls.clone())).await?;
        let task = tokio::spawn(async { _ = connection.await });
        while let Err(error) = client.batch_execute(NO_TIMEOUT).await {
            if error.code() != Some(&SqlState::QUERY_CANCELED) {
                return Err(error);
            }
        }
        client.batch_execute(SESSION).await?;
        self.0.analysed.lock().expect("no holder panics").push(client.cancel_token());
        Ok((client, task))
    }

    fn refusal(&self, route: &Route, error: tokio_postgres::Error) -> anyhow::Error {
        let is_refused = error.as_db_error().is_some();
        let cause = explain(&error.into());
        let remedy = match &cause {
            cause if cause.contains("password") => "check the password in the URL, PGPASSWORD or ~/.pgpass",
            cause if cause.contains("TLS") || cause.contains("certificate") => {
                "check sslmode and the certificates"
            }
            _ if is_refused => "check the user and the database's name",
            _ => "check that the server runs, and its host and port",
        };
        let (user, name) = (self.option("user"), self.option("dbname"));
        anyhow!(
            "cannot connect to database {name} as {user} at {}:{}: {cause}; {remedy}",
            route.host,
            route.port
        )
    }

    /// At most `size` connections, each of which has run `setup`.
    pub async fn pool(&self, size: usize, setup: &str) -> Result<Pool> {
        let config = self.config(self.route().await?)?;
        let opener = Opener { database: self.clone(), setup: setup.into() };
        let manager = deadpool_postgres::Manager::from_connect(config, opener, Default::default());
        Ok(Pool(deadpool_postgres::Pool::builder(manager).max_size(size).build()?))
    }

    async fn route(&self) -> Result<&Route> {
        if !self.0.route.initialized() {
            self.connect().await?;
        }
        self.0.route.get().context("no route to the server")
    }

    async fn sqlx_options(&self) -> Result<PgConnectOptions> {
        let route = self.route().await?;
        let mut options = PgConnectOptions::new_without_pgpass()
            .ssl_mode(PgSslMode::Disable)
            .host(&route.host)
            .port(route.port)
            .username(self.option("user"))
            .database(self.option("dbname"))
            .password(&self.0.options.password(&route.host, route.port).unwrap_or_default())
            .application_name(self.0.options.get("application_name").unwrap_or("aspect"));
        if route.tls {
            let tunnel =
                self.0.tunnel.get_or_try_init(async || Tunnel::open(route.clone(), self.0.tls.clone()));
            options = options.socket(tunnel.await?.folder());
        } else if let Some(address) = route.address {
            options = options.hostaddr(address);
        }
        Ok(options)
    }

    /// A connection for Aspect's own tables.
    pub async fn sqlx(&self) -> Result<PgConnection> {
        let mut connection = PgConnection::connect_with(&self.sqlx_options().await?).await?;
        set_up(&mut connection).await?;
        Ok(connection)
    }

    pub async fn sqlx_pool(&self, size: u32) -> Result<PgPool> {
        let pool = PgPoolOptions::new().max_connections(size).acquire_timeout(Duration::from_secs(10));
        Ok(pool
            .after_connect(|connection, _| Box::pin(set_up(connection)))
            .connect_with(self.sqlx_options().await?)
            .await?)
    }

    /// Asks the server to stop whatever this database's connections are running.
    pub async fn cancel(&self) {
        let tokens = std::mem::take(&mut *self.0.analysed.lock().expect("no holder panics"));
        let tls = MakeRustlsConnect::new(self.0.tls.clone());
        let requests =
            futures_util::future::join_all(tokens.iter().map(|token| token.cancel_query(tls.clone())));
        _ = tokio::time::timeout(Duration::from_secs(3), requests).await;
    }
}

async fn set_up(connection: &mut PgConnection) -> sqlx::Result<()> {
    while let Err(error) = sqlx::raw_sql(NO_TIMEOUT).execute(&mut *connection).await {
        if error.as_database_error().and_then(|error| error.code()).as_deref()
            != Some(SqlState::QUERY_CANCELED.code())
        {
            return Err(error);
        }
    }
    sqlx::raw_sql(SESSION).execute(connection).await.map(drop)
}

fn default_host(port: u16) -> String {
    let has_socket = |folder: &&str| Path::new(folder).join(format!(".s.PGSQL.{port}")).exists();
    ["/var/run/postgresql", "/tmp"].into_iter().find(has_socket).unwrap_or("localhost").into()
}

async fn suits(client: &Client, wanted: &str) -> Result<bool> {
    let condition = match wanted {
        "" | "any" => return Ok(true),
        "read-write" => "current_setting('transaction_read_only') = 'off'",
        "read-only" => "current_setting('transaction_read_only') = 'on'",
        "primary" => "not pg_is_in_recovery()",
        "standby" | "prefer-standby" => "pg_is_in_recovery()",
        _ => bail!(Usage("target_session_attrs is not valid".into())),
    };
    Ok(client.query_one(&format!("select {condition}"), &[]).await?.get(0))
}

/// What tells one database from any other, under whatever name it is reached.
pub async fn identity(client: &Client) -> Result<String> {
    let cluster = client.query_one("select system_identifier::text from pg_control_system()", &[]).await;
    let cluster = match cluster {
        Ok(row) => row,
        // Some hosts keep that function to themselves.
        Err(_) => client.query_one("select pg_postmaster_start_time()::text", &[]).await?,
    };
    let database =
        client.query_one("select oid::text from pg_database where datname = current_database()", &[]).await?;
    Ok(format!("{}/{}", cluster.get::<_, &str>(0), database.get::<_, &str>(0)))
}

struct Opener {
    database: Database,
    setup: String,
}

impl deadpool_postgres::Connect for Opener {
    fn connect(
        &self,
        config: &Config,
    ) -> BoxFuture<'_, Result<(Client, JoinHandle<()>), tokio_postgres::Error>> {
        let config = config.clone();
        Box::pin(async move {
            let (client, task) = self.database.open(&config).await?;
            client.batch_execute(&self.setup).await?;
            Ok((client, task))
        })
    }
}

#[derive(Clone)]
pub struct Pool(deadpool_postgres::Pool);

impl Pool {
    pub async fn get(&self) -> Result<deadpool_postgres::Object> {
        self.0.get().await.map_err(|error| match error {
            deadpool_postgres::PoolError::Backend(error) => {
                anyhow!(error).context("cannot open another connection")
            }
            other => other.into(),
        })
    }

    pub fn max_size(&self) -> usize {
        self.0.status().max_size
    }
}
