//! A copy as a file of plain SQL. It is built on a private server, which checks its keys, and dumped from there.

use std::fs::File;
use std::io::{BufRead, BufReader, BufWriter, Read, Seek, Write};
use std::path::{Path, PathBuf};
use std::process::Stdio;

use anyhow::{Context, Result, ensure};
use flate2::Compression;
use flate2::write::GzEncoder;
use itertools::Itertools;
use tokio_postgres::Client;

use crate::connect::Database;
use crate::connect::locale::create_like;
use crate::connect::server::Server;
use crate::error::Usage;
use crate::sql::{ident, literal};

/// Nothing on this server has to survive a crash, and pg_dump locks all tables at once.
const SERVER_SETTINGS: &str = "fsync = off\nfull_page_writes = off\nwal_level = minimal\nmax_wal_senders = 0\n\
    autovacuum = off\nmax_connections = 300\nmax_locks_per_transaction = 256";

/// Rows go through a partitioned table, since the restoring database may sort text in another order.
const DUMP_OPTIONS: [&str; 5] = [
    "--no-owner",
    "--no-privileges",
    "--load-via-partition-root",
    "--exclude-schema=aspect",
    "--encoding=UTF8",
];

const DATABASE: &str = "copy";

const POLICY_ROLES: &str = "select rolname::text from pg_roles
    where oid in (select unnest(polroles) from pg_policy) and rolname !~ '^pg_' order by 1";

/// The first line of a file. docker/provision.sh knows a file by it, and takes the schemas from it.
const TITLE: &str = "-- Made by Aspect. Schemas: ";

/// A file that will hold a copy, and the server on which that copy is built.
pub struct DumpFile {
    path: PathBuf,
    replaces: bool,
    server: Server,
    pub database: Database,
}

impl DumpFile {
    /// Refuses a path that will not do, and starts the server.
    pub fn open(path: &Path, replace: bool) -> Result<DumpFile> {
        ensure!(path != Path::new("-"), Usage("--to-file needs a file's name, such as copy.sql.gz".into()));
        crate::files::check_writable(path)?;
        check_free(path, replace)?;

        let server =
            Server::start(SERVER_SETTINGS).context("--to-file builds the copy on a private PostgreSQL")?;
        server
            .client("pg_dump")
            .arg("--version")
            .output()
            .context("--to-file needs pg_dump beside initdb")?;
        let database = Database::private(&server.url(DATABASE))?;
        Ok(DumpFile { path: path.into(), replaces: replace, server, database })
    }

    /// Makes the database, in which checks and unique keys must judge text as the source does. It gets the roles that
    /// the source's policies name, without which the copy would lack those policies.
    pub async fn prepare(&self, source: &Database) -> Result<()> {
        let source = source.read().await?;
        let admin = Database::private(&self.server.url("postgres"))?.connect().await?;
        if let Some(difference) = create_like(&source, &admin, DATABASE).await? {
            tracing::info!("{difference}");
        }
        Ok(admin.batch_execute(&create_roles(&source).await?).await?)
    }

    /// Writes the finished copy. A file that was there stays as it is until then.
    pub async fn write(&self, schemas: &[String]) -> Result<()> {
        let client = self.database.connect().await?;
        let title = format!("{TITLE}{}", crate::text::printable(&schemas.join(",")));
        let head = format!(
            "{title}\n-- Restore it into an empty database with psql.\n\nSET client_encoding = 'UTF8';\n{}{}",
            create_roles(&client).await?,
            search_path(&client, schemas).await?
        );
        tokio::task::block_in_place(|| {
            let may_replace = || check_free(&self.path, self.replaces);
            crate::files::write_with(&self.path, |file| self.fill(file, &head), may_replace)
        })
    }

    fn fill(&self, file: &mut File, head: &str) -> Result<()> {
        if self.path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("gz")) {
            let mut zipped = GzEncoder::new(file, Compression::default());
            self.dump(&mut zipped, head)?;
            zipped.finish()?;
            return Ok(());
        }
        self.dump(file, head)
    }

    fn dump(&self, out: impl Write, head: &str) -> Result<()> {
        let mut complaints = tempfile::tempfile()?;
        let mut command = self.server.client("pg_dump");
        command.args(DUMP_OPTIONS).arg(DATABASE).stdout(Stdio::piped()).stderr(complaints.try_clone()?);
        let mut process = command.spawn()?;
        let dump = BufReader::with_capacity(1 << 16, process.stdout.take().context("pg_dump has no output")?);

        let mut out = BufWriter::with_capacity(1 << 16, out);
        out.write_all(head.as_bytes())?;
        // If this fails, the pipe closes and pg_dump ends too.
        let copied = copy_portably(dump, &mut out);
        let status = process.wait()?;
        copied?;

        let mut said = String::new();
        complaints.rewind()?;
        complaints.read_to_string(&mut said)?;
        ensure!(status.success(), "pg_dump failed: {}", said.trim());
        out.write_all(b"ANALYZE;\n")?;
        Ok(out.flush()?)
    }
}

fn check_free(path: &Path, replace: bool) -> Result<()> {
    let is_taken = path.metadata().is_ok_and(|found| found.is_file() && found.len() > 0);
    ensure!(replace || !is_taken, "{} already exists; add --replace, or name another file", path.display());
    Ok(())
}

/// Statements that make the roles which a database's policies name, where they are missing.
async fn create_roles(client: &Client) -> Result<String> {
    let create = |role: &str| {
        let block = format!(
            "BEGIN IF NOT EXISTS (SELECT FROM pg_catalog.pg_roles WHERE rolname = {}) THEN CREATE ROLE {} NOLOGIN; END IF; END",
            literal(role),
            ident(role)
        );
        format!("DO {};\n", literal(&block))
    };
    Ok(client.query(POLICY_ROLES, &[]).await?.iter().map(|row| create(row.get(0))).join(""))
}

/// pg_dump empties the search path, under which an index fails if its function names another without a schema.
async fn search_path(client: &Client, first: &[String]) -> Result<String> {
    let others = "select nspname::text from pg_namespace where nspname !~ '^(pg_|information_schema$|aspect$)' order by 1";
    let others = client.query(others, &[]).await?;
    let schemas = first.iter().map(String::as_str).chain(others.iter().map(|row| row.get(0)));
    Ok(format!("SET search_path = {};\n", schemas.unique().map(ident).join(", ")))
}

/// Copies a dump without the lines of its preamble that an older server or psql would refuse.
fn copy_portably(mut dump: impl BufRead, out: &mut impl Write) -> std::io::Result<()> {
    const LEFT_OUT: [&[u8]; 2] = [b"SET transaction_timeout", b"SELECT pg_catalog.set_config('search_path'"];
    let mut line = Vec::new();
    let mut in_preamble = true;
    let mut unrestrict = Vec::new();
    while dump.read_until(b'\n', &mut line)? > 0 {
        in_preamble &= !line.starts_with(b"-- Name: ");
        if in_preamble && let Some(key) = line.strip_prefix(b"\\restrict ") {
            unrestrict = [b"\\unrestrict ", key].concat();
        } else if line != unrestrict && !(in_preamble && LEFT_OUT.iter().any(|start| line.starts_with(start)))
        {
            out.write_all(&line)?;
        }
        line.clear();
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_preamble_loses_lines() {
        let body = "SET a = 1;\n-- Name: t\nSET transaction_timeout\n\\unrestrict other\n";
        let dump = format!("\\restrict key\nSET transaction_timeout = 0;\n{body}\\unrestrict key\n");
        let mut out = Vec::new();
        copy_portably(dump.as_bytes(), &mut out).unwrap();
        assert_eq!(String::from_utf8(out).unwrap(), body);
    }
}
