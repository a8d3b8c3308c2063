//! Finds the server among the hosts that were named, and logs in to it.

use std::net::IpAddr;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use itertools::Itertools;
use tokio_postgres::config::SslMode;
use tokio_postgres::{Client, Config};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::Database;
use super::settings::ask;
use crate::error::{Usage, code, explain};

/// The time for a whole log-in, unless `connect_timeout` gives another.
const TIMEOUT: Duration = Duration::from_secs(20);

#[derive(Clone)]
pub(super) struct Route {
    pub host: String,
    pub address: Option<IpAddr>,
    pub port: u16,
    pub tls: bool,
}

impl Database {
    /// A new connection on which nothing is set.
    pub(super) async fn log_in(&self) -> Result<Client> {
        let mut first = None;
        let find = async || {
            let (route, client) = self.find_route().await?;
            first = Some(client);
            anyhow::Ok(route)
        };
        let route = self.0.route.get_or_try_init(find).await?;
        match first {
            Some(client) => Ok(client),
            None => self.open(route).await.map_err(|error| self.refusal(route, &error)),
        }
    }

    async fn find_route(&self) -> Result<(Route, Client)> {
        let wanted = self.option("target_session_attrs");
        let rounds = if wanted == "prefer-standby" { vec!["standby", "any"] } else { vec![wanted] };
        let hosts = self.hosts()?;
        let mut failure = None;
        for (wanted, host) in itertools::iproduct!(rounds, hosts) {
            match self.try_host(host).await {
                Ok((route, client)) if suits(&client, wanted).await? => return Ok((route, client)),
                Ok(_) => failure = Some(anyhow!("no server is as target_session_attrs={wanted} asks")),
                Err(error) => failure = Some(error),
            }
        }
        Err(failure.expect("there is at least one host"))
    }

    /// Tries a host with and without TLS, as `sslmode` says.
    async fn try_host(&self, host: Route) -> Result<(Route, Client)> {
        let attempts = if host.host.starts_with('/') { &[false] } else { self.0.attempts };
        let mut errors = Vec::new();
        for &tls in attempts {
            let route = Route { tls, ..host.clone() };
            match self.open(&route).await {
                Ok(client) => return Ok((route, client)),
                Err(error) if error.is::<Usage>() => return Err(error),
                Err(error) if error.is::<Silence>() => return Err(self.refusal(&host, &error)),
                Err(error) => errors.push(error),
            }
        }
        // What a server said tells more than a handshake that failed.
        let telling = errors.iter().find_or_last(|error| code(error).is_some());
        Err(self.refusal(&host, telling.expect("there is at least one attempt")))
    }

    fn hosts(&self) -> Result<Vec<Route>> {
        let [hosts, addresses, ports] =
            ["host", "hostaddr", "port"].map(|key| self.option(key).split(',').collect_vec());
        let route = |at: usize| {
            let port = match *ports.get(at).unwrap_or(&ports[0]) {
                "" => 5432,
                port => port.parse().map_err(|_| Usage("the port is no number".into()))?,
            };
            let address = addresses.get(at).filter(|address| !address.is_empty());
            let address: Option<IpAddr> =
                address.map(|address| address.parse()).transpose().context("hostaddr is no IP address")?;
            let host = match (hosts.get(at).filter(|host| !host.is_empty()), address) {
                (Some(host), _) => host.to_string(),
                (None, Some(address)) => address.to_string(),
                (None, None) => default_host(port),
            };
            Ok(Route { host, address, port, tls: false })
        };
        (0..hosts.len().max(addresses.len())).map(route).collect()
    }

    pub(super) fn config(&self, route: &Route) -> Result<Config> {
        let options = &self.0.options;
        let binding = format!("channel_binding={}", options.get("channel_binding").unwrap_or("prefer"));
        let mut config: Config = binding
            .parse()
            .map_err(|_| Usage("channel_binding is not valid; use disable, prefer or require".into()))?;
        config.host(&route.host).port(route.port).user(self.option("user")).dbname(self.option("dbname"));
        config.application_name(options.get("application_name").unwrap_or("aspect"));
        config.ssl_mode(if route.tls { SslMode::Require } else { SslMode::Disable });
        config.keepalives_idle(Duration::from_secs(30));
        if let Some(address) = route.address {
            config.hostaddr(address);
        }
        if let Some(settings) = options.get("options") {
            config.options(settings);
        }
        if let Some(password) = options.password(&route.host, route.port) {
            config.password(password);
        }
        Ok(config)
    }

    /// The time that `connect_timeout` allows a log-in. As in libpq, 0 is no limit and the least is 2 seconds.
    pub(super) fn login_limit(&self) -> Result<Option<Duration>> {
        match self.0.options.get("connect_timeout").map(|text| text.trim().parse::<i32>()) {
            None => Ok(Some(TIMEOUT)),
            Some(Ok(..=0)) => Ok(None),
            Some(Ok(seconds)) => Ok(Some(Duration::from_secs(seconds.max(2) as u64))),
            Some(Err(_)) => bail!(Usage("connect_timeout is not valid; give whole seconds".into())),
        }
    }

    pub(super) async fn in_time<T>(&self, login: impl Future<Output = T>) -> Result<T> {
        let Some(limit) = self.login_limit()? else { return Ok(login.await) };
        tokio::time::timeout(limit, login).await.map_err(|_| Silence(limit.as_secs()).into())
    }

    async fn open(&self, route: &Route) -> Result<Client> {
        let config = self.config(route)?;
        Ok(self.in_time(self.open_with(&config)).await??)
    }

    pub(super) async fn open_with(&self, config: &Config) -> Result<Client, tokio_postgres::Error> {
        let (client, connection) = config.connect(MakeRustlsConnect::new(self.0.tls.clone())).await?;
        tokio::spawn(async { _ = connection.await });
        self.0.cancel_tokens.lock().expect("no holder panics").push(client.cancel_token());
        Ok(client)
    }

    pub(super) fn refusal(&self, route: &Route, error: &anyhow::Error) -> anyhow::Error {
        let cause = explain(error);
        let remedy = if cause.contains("password") {
            "check the password in the URL, PGPASSWORD or ~/.pgpass"
        } else if cause.contains("TLS") || cause.contains("certificate") {
            "check sslmode and the certificates"
        } else if code(error) == Some("53300") {
            "use fewer --jobs, or raise the limit on connections"
        } else if code(error).is_some() {
            "check the user and the database's name"
        } else {
            "check that the server runs, and its host and port"
        };
        let Route { host, port, .. } = route;
        let [user, name] = ["user", "dbname"].map(|key| self.option(key));
        anyhow!("cannot connect to database {name} as {user} at {host}:{port}: {cause}; {remedy}")
    }
}

#[derive(Debug, thiserror::Error)]
#[error("no answer within {0} s")]
struct Silence(u64);

fn default_host(port: u16) -> String {
    let has_socket = |folder: &&str| Path::new(folder).join(format!(".s.PGSQL.{port}")).exists();
    ["/var/run/postgresql", "/tmp"].into_iter().find(has_socket).unwrap_or("localhost").into()
}

async fn suits(client: &Client, wanted: &str) -> Result<bool> {
    let condition = match wanted {
        "" | "any" => return Ok(true),
        "read-write" => "pg_catalog.current_setting('transaction_read_only') = 'off'",
        "read-only" => "pg_catalog.current_setting('transaction_read_only') = 'on'",
        "primary" => "not pg_catalog.pg_is_in_recovery()",
        "standby" => "pg_catalog.pg_is_in_recovery()",
        _ => bail!(Usage("target_session_attrs is not valid".into())),
    };
    Ok(ask(client, &format!("select {condition}")).await? == "t")
}
