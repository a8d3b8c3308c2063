//! Sessions of sqlx, the driver for Aspect's own tables. They take the route that the first log-in found.

use std::time::Duration;

use anyhow::{Context, Result};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use sqlx::postgres::{PgConnectOptions, PgPoolOptions, PgSslMode};
use sqlx::{AssertSqlSafe, Connection, PgConnection, PgPool};
use tokio_postgres::error::SqlState;

use super::Database;
use super::settings::{self, NO_TIMEOUT, TRIES, WATCH_CLIENT};
use super::tunnel::Tunnel;

impl Database {
    /// A session for Aspect's own tables. Refuses a transaction pooler.
    pub async fn sqlx(&self) -> Result<PgConnection> {
        let options = self.sqlx_options().await?;
        let mut connection = self.in_time(PgConnection::connect_with(&options)).await??;
        start_session(&mut connection).await?;
        Ok(connection)
    }

    pub async fn sqlx_pool(&self, size: u32) -> Result<PgPool> {
        let pool = PgPoolOptions::new()
            .max_connections(size)
            .acquire_timeout(Duration::from_secs(10))
            .after_connect(|connection, _| Box::pin(start_session(connection)));
        Ok(pool.connect_with(self.sqlx_options().await?).await?)
    }

    async fn sqlx_options(&self) -> Result<PgConnectOptions> {
        self.require_sessions().await?;
        let route = self.0.route.get().context("no route to the server")?;
        // Only in a URL does sqlx take `options` as libpq does.
        let options = match self.0.options.get("options") {
            Some(text) => {
                format!("postgres://?options={}", utf8_percent_encode(text, NON_ALPHANUMERIC)).parse()?
            }
            None => PgConnectOptions::new_without_pgpass(),
        };
        let options = options
            .ssl_mode(PgSslMode::Disable)
            // PgBouncer refuses this parameter at the log-in.
            .extra_float_digits(None)
            .host(&route.host)
            .port(route.port)
            .username(self.option("user"))
            .database(self.option("dbname"))
            .password(&self.0.options.password(&route.host, route.port).unwrap_or_default())
            .application_name(self.0.options.get("application_name").unwrap_or("aspect"));
        if route.tls {
            let open = async || Tunnel::open(route.clone(), self.0.tls.clone());
            return Ok(options.socket(self.0.tunnel.get_or_try_init(open).await?.folder()));
        }
        Ok(match route.address {
            Some(address) => options.hostaddr(address),
            None => options,
        })
    }
}

async fn start_session(connection: &mut PgConnection) -> sqlx::Result<()> {
    despite_timeout(connection, NO_TIMEOUT).await?;
    despite_timeout(connection, &settings::sql(false)).await?;
    _ = despite_timeout(connection, &format!("set {WATCH_CLIENT}")).await;
    Ok(())
}

/// Sends a statement again if the role's statement timeout cancels it.
async fn despite_timeout(connection: &mut PgConnection, sql: &str) -> sqlx::Result<()> {
    let mut tries = 1..TRIES;
    loop {
        let Err(error) = sqlx::raw_sql(AssertSqlSafe(sql)).execute(&mut *connection).await else {
            return Ok(());
        };
        let code = error.as_database_error().and_then(|error| error.code());
        if code.as_deref() != Some(SqlState::QUERY_CANCELED.code()) || tries.next().is_none() {
            return Err(error);
        }
    }
}
