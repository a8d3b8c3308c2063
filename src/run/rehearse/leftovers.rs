//! Removes what a rehearsal has put into its database, and nothing that was there before or that others made.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Context as _, Result};
use tokio_postgres::Client;

use crate::connect::Database;
use crate::publish::schemas::contents::strangers;
use crate::publish::state::{self, LOCKS, Run};
use crate::run::scale::PATIENCE;
use crate::sql::ident;

/// The kinds of object whose names have more than one word. `IF EXISTS` goes after the kind.
const LONG_KINDS: [&str; 6] = [
    "materialized view ",
    "foreign table ",
    "operator class ",
    "operator family ",
    "text search configuration ",
    "text search dictionary ",
];

/// The first half of the key of the lock that a rehearsal holds for as long as it runs.
const RUNNING: i32 = LOCKS + 9;

pub struct Leftovers {
    database: Database,
    /// Each of the rehearsal's runs has it, and so has its second database.
    pub tag: String,
    /// Holds the lock.
    session: Client,
    schemas_before: BTreeSet<String>,
    /// Those that are not the rehearsal's.
    extensions_before: BTreeMap<String, String>,
    /// The kind and name of each object that a migration has made outside the copy's schemas.
    made: Vec<String>,
}

/// Removes what this role's killed rehearsals have left in a database.
pub async fn clear_abandoned(database: &Database) -> Result<()> {
    let client = database.connect().await?;
    if client.query_one("select to_regclass('aspect.rehearsal') is null", &[]).await?.get(0) {
        return Ok(());
    }
    let sql = "select tag, schemas_before, extensions, made from aspect.rehearsal where owner = current_user order by tag";
    for row in client.query(sql, &[]).await? {
        let tag: String = row.get("tag");
        let session = database.connect().await?;
        if !try_lock(&session, &tag).await? {
            continue;
        }
        let own_extensions: Vec<String> = row.get("extensions");
        let mut extensions_before = extensions(&client).await?;
        extensions_before.retain(|name, _| !own_extensions.contains(name));
        let schemas_before = row.get::<_, Vec<String>>("schemas_before").into_iter().collect();
        let mut leftovers = Leftovers {
            database: database.clone(),
            tag,
            session,
            schemas_before,
            extensions_before,
            made: row.get("made"),
        };
        if !leftovers.is_used_by_others().await? {
            leftovers.clear_all().await?;
        }
    }
    Ok(())
}

impl Leftovers {
    /// Looks at the database before anything is put there, and records that for the next rehearsal.
    pub async fn watch(database: &Database, source: &Client, tag: &str) -> Result<Leftovers> {
        let session = database.connect().await?;
        let schemas = session.query("select nspname::text from pg_namespace", &[]).await?;
        let schemas: Vec<String> = schemas.iter().map(|row| row.get(0)).collect();
        let extensions_before = extensions(&session).await?;
        let of_source = extensions(source).await?;
        let lacking: Vec<_> =
            of_source.keys().filter(|&name| !extensions_before.contains_key(name)).collect();

        state::migrate(&mut database.sqlx().await?).await?;
        try_lock(&session, tag).await?;
        let record = "insert into aspect.rehearsal (tag, schemas_before, extensions) values ($1, $2, $3)";
        session.execute(record, &[&tag, &schemas, &lacking]).await?;
        Ok(Leftovers {
            database: database.clone(),
            tag: tag.into(),
            session,
            schemas_before: schemas.into_iter().collect(),
            extensions_before,
            made: Vec::new(),
        })
    }

    /// Takes note of objects that a migration has made outside the copy's schemas.
    pub async fn add(&mut self, made: Vec<String>) -> Result<()> {
        self.made.extend(made);
        self.record_made().await
    }

    async fn record_made(&self) -> Result<()> {
        self.session
            .execute("update aspect.rehearsal set made = $2 where tag = $1", &[&self.tag, &self.made])
            .await?;
        Ok(())
    }

    /// Makes the second database anew, as a copy of this one. Nobody else may be connected to this one.
    pub async fn branch(&self) -> Result<Database> {
        let (name, session) = (ident(&self.tag), &self.session);
        let sql =
            "select quote_ident(current_database()), current_setting('server_version_num')::int >= 150000";
        let row = session.query_one(sql, &[]).await?;
        let (template, strategy): (&str, _) =
            (row.get(0), if row.get(1) { "strategy file_copy" } else { "" });
        self.drop_second_database().await?;
        let made =
            session.batch_execute(&format!("create database {name} template {template} {strategy}")).await;
        made.context("cannot copy the database for what this step commits")?;
        let client = self.database.named(&self.tag)?.connect().await?;
        for row in
            session.query(include_str!("../../../sql/rehearse/database_settings.sql"), &[&self.tag]).await?
        {
            // Some take a superuser, as the mark of a clone does.
            if client.batch_execute(row.get(0)).await.is_err() {
                client.batch_execute("rollback").await?;
            }
        }
        self.database.named(&self.tag)
    }

    async fn drop_second_database(&self) -> Result<()> {
        let sql = format!("drop database if exists {} with (force)", ident(&self.tag));
        Ok(self.database.connect().await?.batch_execute(&sql).await?)
    }

    /// The schemas of the copy that is there now.
    pub async fn schemas(&self, client: &Client) -> Result<Vec<String>> {
        let sql = "select name from aspect.copy join pg_namespace n on (n.oid, nspname) = (namespace, name)
                   where run in (select id from aspect.run where tag = $1)";
        Ok(client.query(sql, &[&self.tag]).await?.iter().map(|row| row.get(0)).collect())
    }

    /// Whether the copy's schemas have gained tables or the like, which may be somebody's work since it was killed.
    async fn is_used_by_others(&self) -> Result<bool> {
        let mut connection = self.database.sqlx().await?;
        for schema in self.schemas(&self.session).await? {
            if strangers(&mut connection, &schema).await?.iter().any(|stranger| !stranger.is_part) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Removes the copy, finished or not, to make room for the next.
    pub async fn clear_copy(&mut self) -> Result<()> {
        let client = self.database.connect().await?;
        let mut objects = std::mem::take(&mut self.made);
        for schema in self.schemas(&client).await? {
            match self.schemas_before.contains(&schema) {
                true => objects.extend(contents(&client, &schema).await?),
                false => objects.push(format!("schema {}", ident(&schema))),
            }
        }
        for object in objects {
            client.batch_execute(&drop_command(&object)).await?;
        }
        let copies = "delete from aspect.copy where run in (select id from aspect.run where tag = $1)";
        client.execute(copies, &[&self.tag]).await?;
        for row in client.query("select id from aspect.run where tag = $1", &[&self.tag]).await? {
            Run::open(self.database.sqlx().await?, row.get(0), PATIENCE).await?.discard().await?;
        }
        client.execute("delete from aspect.run where tag = $1", &[&self.tag]).await?;
        self.record_made().await
    }

    /// Also removes the second database, the extensions that the copies needed, and Aspect's own tables.
    pub async fn clear_all(&mut self) -> Result<()> {
        let client = self.database.connect().await?;
        self.drop_second_database().await?;
        self.clear_copy().await?;
        let mut new = extensions(&client).await?;
        new.retain(|name, _| !self.extensions_before.contains_key(name));
        // Without CASCADE, these fail and so keep whatever somebody else has come to use.
        if !new.is_empty() {
            let names = itertools::join(new.keys().map(|name| ident(name)), ", ");
            _ = client.batch_execute(&format!("drop extension {names}")).await;
        }
        for schema in new.values().filter(|&schema| !self.schemas_before.contains(schema)) {
            _ = client.batch_execute(&format!("drop schema {}", ident(schema))).await;
        }
        client.execute("delete from aspect.rehearsal where tag = $1", &[&self.tag]).await?;
        if !self.schemas_before.contains("aspect") {
            let is_unused = "select not exists (select from aspect.run) and not exists (select from aspect.job) and not exists (select from aspect.rehearsal)";
            if client.query_one(is_unused, &[]).await?.get(0) {
                client.batch_execute("drop schema aspect cascade").await?;
            }
        }
        Ok(())
    }
}

/// The kind and name of each object in a schema that no extension brought.
pub async fn contents(client: &Client, schema: &str) -> Result<Vec<String>> {
    let rows = client.query(include_str!("../../../sql/rehearse/contents.sql"), &[&schema]).await?;
    Ok(rows.iter().map(|row| row.get(0)).collect())
}

/// The schema of each extension.
async fn extensions(client: &Client) -> Result<BTreeMap<String, String>> {
    let sql =
        "select extname::text, nspname::text from pg_extension join pg_namespace n on n.oid = extnamespace";
    Ok(client.query(sql, &[]).await?.iter().map(|row| (row.get(0), row.get(1))).collect())
}

/// Takes the lock of a rehearsal, unless that is running.
async fn try_lock(session: &Client, tag: &str) -> Result<bool> {
    Ok(session.query_one("select pg_try_advisory_lock($1, hashtext($2))", &[&RUNNING, &tag]).await?.get(0))
}

/// An earlier drop may have taken the object with it.
fn drop_command(object: &str) -> String {
    let long = LONG_KINDS.iter().find(|&kind| object.starts_with(kind)).map(|kind| kind.len());
    let (kind, name) = object.split_at(long.or(object.find(' ')).unwrap_or(0));
    format!("drop {kind} if exists {name} cascade")
}
