//! The database that a rehearsal works in: the one of `--to-db`, or one on a private server. It is never the source.

use anyhow::{Context as _, Result, bail};
use itertools::Itertools;
use tokio_postgres::Client;

use crate::connect::locale::create_like;
use crate::connect::server::Server;
use crate::connect::{Database, Identity};
use crate::error::Usage;
use crate::measure::differences;
use crate::sql::{ident, literal};

/// A private server's cache is the source's, up to so many pages of 8 kB.
const MAX_SHARED_BUFFERS: i64 = 131_072;
/// Connections beyond those of `--clients` and `--jobs`.
const SPARE_CONNECTIONS: usize = 30;

pub struct Venue {
    pub database: Database,
    /// A second database, for today's copy, from which each step is grown. Without it, each step reads the source.
    pub seed: Option<Seed>,
    /// Where this is, as a sentence.
    pub description: String,
    /// How it differs from the source's server.
    pub notes: Vec<String>,
    /// Stops and removes itself when it is dropped.
    server: Option<Server>,
}

pub struct Seed {
    pub database: Database,
    name: String,
}

impl Venue {
    /// `connections` is how many the rehearsal needs at once.
    pub async fn private(source: &Client, connections: usize) -> Result<Venue> {
        let settings = server_settings(source, connections).await?;
        let server = tokio::task::block_in_place(|| Server::start(&settings))
            .context("cannot start a private server; to rehearse in a database of yours, give --to-db")?;
        let admin = Database::private(&server.url("postgres"))?.connect().await?;
        let mut notes = Vec::from_iter(create_like(source, &admin, "rehearsal").await?);
        create_like(source, &admin, "seed").await?;
        notes.extend(copy_settings(source, &admin, "rehearsal").await?);

        let (theirs, ours) = (major_version(source).await?, major_version(&admin).await?);
        if theirs != ours {
            notes.push(format!(
                "The source runs PostgreSQL {theirs} and the private server {ours}, so plans may differ; set ASPECT_PG_BIN, or use --to-db."
            ));
        }
        Ok(Venue {
            database: Database::private(&server.url("rehearsal"))?,
            seed: Some(Seed { database: Database::private(&server.url("seed"))?, name: "seed".into() }),
            description: format!(
                "It ran on a private server of PostgreSQL {ours}, with the source's planner settings."
            ),
            notes,
            server: Some(server),
        })
    }

    /// The copies get the source's own names, so that statements, functions and migrations run as they are written.
    pub async fn given(source: &Client, database: Database, schemas: &[String], tag: &str) -> Result<Venue> {
        let client = database.connect().await?;
        if Identity::of(source).await?.is_same_database(&Identity::of(&client).await?) {
            bail!(Usage(
                "--to-db is the source, where a rehearsal never runs; give another database, or leave --to-db out".into()
            ));
        }
        super::leftovers::clear_abandoned(&database).await?;
        for schema in schemas {
            if !super::leftovers::contents(&client, schema).await?.is_empty() {
                bail!(
                    "the database of --to-db already has a schema `{schema}` with objects in it; give an empty database, or leave --to-db out"
                );
            }
        }
        let differences = differences::of_settings(source, &client).await?;
        let mut notes =
            differences.iter().map(|difference| format!("Difference: {difference}.")).collect_vec();

        // In a new database, only a superuser can be sure to make the extensions that this one has.
        let sql = "select current_database()::text, rolsuper or rolcreatedb and not exists (select from pg_extension where oid >= 16384)
                   from pg_roles where rolname = current_user";
        let row = client.query_one(sql, &[]).await?;
        let mut seed = None;
        if row.get(1) {
            seed = Some(Seed { database: database.named(tag)?, name: tag.into() });
        } else {
            notes.push("Each step read the source anew, since the role of --to-db cannot make a database for today's copy.".into());
        }
        let description =
            format!("It ran in the database {} of --to-db, with that one's settings.", row.get::<_, &str>(0));
        Ok(Venue { database, seed, description, notes, server: None })
    }

    pub fn is_private(&self) -> bool {
        self.server.is_some()
    }

    /// Stops whatever runs here.
    pub async fn cancel(&self) {
        self.database.cancel().await;
        if let Some(seed) = &self.seed {
            seed.database.cancel().await;
        }
    }

    /// Makes the second database of `--to-db`, once its name is on record for cleaning up.
    pub async fn create_seed(&self, source: &Client) -> Result<()> {
        if let Some(seed) = self.seed.as_ref().filter(|_| !self.is_private()) {
            create_like(source, &self.database.connect().await?, &seed.name).await?;
        }
        Ok(())
    }
}

async fn major_version(client: &Client) -> Result<i32> {
    Ok(client.query_one("select current_setting('server_version_num')::int / 10000", &[]).await?.get(0))
}

/// The lines of postgresql.conf that a running server cannot take.
async fn server_settings(source: &Client, connections: usize) -> Result<String> {
    let sql = "select name, setting::bigint from pg_settings
               where name in ('shared_buffers', 'max_worker_processes', 'max_locks_per_transaction', 'max_wal_size')";
    let mut lines =
        vec!["autovacuum = off".to_owned(), format!("max_connections = {}", connections + SPARE_CONNECTIONS)];
    for row in source.query(sql, &[]).await? {
        let (name, value): (&str, i64) = (row.get(0), row.get(1));
        let value = match name {
            "shared_buffers" => value.min(MAX_SHARED_BUFFERS),
            // Fewer connections make a smaller table of locks, which a schema with many tables would fill.
            "max_locks_per_transaction" => value.max(1024),
            _ => value,
        };
        lines.push(format!("{name} = {value}"));
    }
    Ok(lines.join("\n"))
}

/// Returns a note on the settings that the private server does not take.
async fn copy_settings(source: &Client, admin: &Client, database: &str) -> Result<Option<String>> {
    let mut refused = Vec::new();
    for row in source.query(include_str!("../../../sql/rehearse/settings.sql"), &[]).await? {
        let name: String = row.get(0);
        let sql =
            format!("alter database {} set {} = {}", ident(database), ident(&name), literal(row.get(1)));
        if admin.batch_execute(&sql).await.is_err() {
            refused.push(name);
        }
    }
    Ok((!refused.is_empty())
        .then(|| format!("The private server lacks these settings of the source: {}.", refused.join(", "))))
}
