//! The database that a rehearsal works in: a marked clone, the one of `--to-db`, or one on a private server.

use anyhow::{Context as _, Result, bail, ensure};
use tokio_postgres::Client;

use super::roles;
use super::settings::Settings;
use crate::connect::locale::create_like;
use crate::connect::server::Server;
use crate::connect::{Database, Identity};
use crate::error::Usage;
use crate::publish::grow::guard;

/// Connections beyond those of `--clients` and `--jobs`.
const SPARE_CONNECTIONS: usize = 30;

pub struct RehearsalServer {
    pub database: Database,
    /// A second database, for today's copy, from which each step is grown. Without it, each step reads the source.
    pub seed: Option<Seed>,
    /// Where this is, as a sentence.
    pub description: String,
    /// What each session that measures starts with.
    pub session_settings: Vec<String>,
    /// How it differs from the source's server.
    pub notes: Vec<String>,
    /// Whether the database has the source's rows already, and is grown in place.
    pub is_clone: bool,
    /// Stops and removes itself when it is dropped.
    server: Option<Server>,
}

pub struct Seed {
    pub database: Database,
    name: String,
}

impl RehearsalServer {
    /// `connections` is how many the rehearsal needs at once.
    pub async fn private(source: &Client, connections: usize) -> Result<RehearsalServer> {
        let theirs = Settings::read(source).await?;
        let configuration = theirs.configuration((connections + SPARE_CONNECTIONS) as u64);
        let server = tokio::task::block_in_place(|| Server::start(&configuration))
            .context("cannot start a private server; to rehearse in a database of yours, give --to-db")?;
        let admin = Database::private(&server.url("postgres"))?.connect().await?;
        let mut notes = Vec::from_iter(create_like(source, &admin, "rehearsal").await?);
        create_like(source, &admin, "seed").await?;
        roles::create(source, &admin).await?;
        theirs.give_to(&admin, "rehearsal").await;

        let database = Database::private(&server.url("rehearsal"))?;
        let ours = Settings::read(&database.connect().await?).await?;
        notes.extend(theirs.differences(&ours, true));
        if theirs.version() != ours.version() {
            notes.push("Plans may differ between versions; set ASPECT_PG_BIN, or use --to-db.".into());
        }
        Ok(RehearsalServer {
            database,
            seed: Some(Seed { database: Database::private(&server.url("seed"))?, name: "seed".into() }),
            description: format!(
                "It ran on a private server of PostgreSQL {}, with the source's roles and settings.",
                ours.version()
            ),
            session_settings: theirs.for_sessions(),
            notes,
            is_clone: false,
            server: Some(server),
        })
    }

    /// The copies get the source's own names, so that statements, functions and migrations run as they are written.
    pub async fn given(
        source: &Client,
        database: Database,
        schemas: &[String],
        tag: &str,
    ) -> Result<RehearsalServer> {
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
        let mut notes = Settings::read(source).await?.differences(&Settings::read(&client).await?, false);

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
        Ok(RehearsalServer {
            database,
            seed,
            description,
            session_settings: Vec::new(),
            notes,
            is_clone: false,
            server: None,
        })
    }

    /// `commits` says that steps will need a copy of the clone for themselves.
    pub async fn of_clone(
        source: &Client,
        database: Database,
        schemas: &[String],
        commits: bool,
    ) -> Result<RehearsalServer> {
        let client = database.connect().await?;
        guard::check(&client, schemas).await?;
        let sql = "select datname::text, rolsuper or rolcreatedb and pg_has_role(datdba, 'usage')
                   from pg_database, pg_roles where datname = current_database() and rolname = current_user";
        let row = client.query_one(sql, &[]).await?;
        let (name, may_branch): (&str, bool) = (row.get(0), row.get(1));
        ensure!(
            may_branch || !commits,
            "--migration and --clients run on a copy of the clone, so that they do not reach the next step; connect as \
             the owner of {name}, with CREATEDB"
        );
        super::leftovers::clear_abandoned(&database).await?;
        Ok(RehearsalServer {
            description: format!("It ran in the clone {name}, with that one's settings."),
            notes: Settings::read(source).await?.differences(&Settings::read(&client).await?, false),
            database,
            seed: None,
            session_settings: Vec::new(),
            is_clone: true,
            server: None,
        })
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
