//! What may be replaced, and the transaction that makes a copy appear.

use anyhow::{Result, bail, ensure};
use itertools::Itertools;
use sqlx::{AssertSqlSafe, PgConnection};

use super::access::role;
use super::citus::ONE_SHARD_AT_A_TIME;
use super::contents::{record, refuse_strangers};
use crate::catalog::definitions::SchemaTraits;
use crate::source::ddl::{Naming, SchemaDdl};
use crate::sql::{ident, literal};

/// How many tables one transaction drops. It locks each of their indexes, types, constraints and triggers too.
const TABLES_AT_A_TIME: usize = 25;

/// A schema that exists.
pub struct Occupant {
    name: String,
    oid: i64,
    has_extension: bool,
    may_create_in: bool,
    /// The kind and name of each object in it, apart from those of extensions.
    objects: Vec<String>,
}

impl Occupant {
    /// Whether the schema itself stays, with its extensions and grants, while a copy's objects move in and out.
    fn is_shared(&self) -> bool {
        self.has_extension || self.name == "public"
    }
}

async fn occupants(connection: &mut PgConnection, schemas: &[String]) -> Result<Vec<Occupant>> {
    let query = sqlx::query_as(include_str!("../../../sql/publish/occupants.sql")).bind(schemas);
    let occupant = |(name, oid, has_extension, may_create_in, objects)| Occupant {
        name,
        oid,
        has_extension,
        may_create_in,
        objects,
    };
    Ok(query.fetch_all(connection).await?.into_iter().map(occupant).collect())
}

pub async fn execute(connection: &mut PgConnection, sql: String) -> Result<()> {
    sqlx::raw_sql(AssertSqlSafe(sql)).execute(connection).await?;
    Ok(())
}

/// Fails unless a copy may take these names. Returns the schemas that are there now.
pub async fn check(
    connection: &mut PgConnection,
    targets: &[String],
    replace: bool,
) -> Result<Vec<Occupant>> {
    let can = "select has_database_privilege(current_database(), 'create'), current_setting('transaction_read_only') = 'off',
               exists (select from pg_class c join pg_namespace n on n.oid = relnamespace where (nspname, relname) = ('aspect', 'copy'))";
    let (may_create, may_write, has_copies): (bool, bool, bool) =
        sqlx::query_as(can).fetch_one(&mut *connection).await?;
    ensure!(may_write, "the target database is read-only; write the copy to another with --to-db");
    ensure!(
        may_create,
        "this role may not create schemas in the target database; grant it CREATE there, or use --to-db"
    );
    let found = occupants(connection, targets).await?;
    let mut replaced = Vec::new();
    for occupant in &found {
        let Occupant { name, oid, .. } = occupant;
        ensure!(
            occupant.may_create_in || !occupant.is_shared(),
            "this role may not create objects in the schema `{name}` of the target database; have its owner run \
             GRANT CREATE ON SCHEMA {} TO this role, or choose another name with --into",
            ident(name)
        );
        // A new database has an empty `public`, and an extension may have made the schema that it lives in.
        if occupant.objects.is_empty() && occupant.is_shared() {
            continue;
        }
        let made = sqlx::query("select from aspect.copy where name = $1 and namespace = $2::oid")
            .bind(name)
            .bind(oid);
        let is_copy = has_copies && made.fetch_optional(&mut *connection).await?.is_some();
        match (is_copy, replace) {
            (true, true) => {
                refuse_strangers(connection, name).await?;
                replaced.push(name);
            }
            (true, false) => {
                bail!("the schema `{name}` already exists; add --replace, or choose another name with --into")
            }
            _ => bail!(
                "the schema `{name}` already exists, and --replace replaces only what Aspect made for this role; choose another name with --into"
            ),
        }
    }
    let dependents = sqlx::query_scalar(include_str!("../../../sql/publish/dependents.sql")).bind(&replaced);
    let dependents: Vec<String> =
        if replaced.is_empty() { Vec::new() } else { dependents.fetch_all(connection).await? };
    ensure!(
        dependents.is_empty(),
        "cannot replace `{}`, since these depend on it: {}; drop them, or choose another name with --into",
        replaced.iter().join(", "),
        dependents.join("; ")
    );
    Ok(found)
}

/// Moves the hidden schemas into place, within the caller's transaction. `schemas` are those that were asked for.
///
/// An old copy becomes a hidden schema of this run, to be dropped afterwards: one transaction cannot hold the locks
/// for dropping thousands of tables.
pub async fn swap(
    connection: &mut PgConnection,
    run: i64,
    schemas: &[String],
    naming: &Naming,
    ddl: &SchemaDdl,
    replace: bool,
) -> Result<()> {
    let old = check(connection, &naming.targets(), replace).await?;
    execute(connection, ONE_SHARD_AT_A_TIME.into()).await?;
    let hidden = naming.building(run);
    let sources = schemas.iter().chain(naming.0.keys()).unique_by(|&source| &naming.0[source]);
    for (number, source) in sources.enumerate() {
        let target = &naming.0[source];
        let built = &hidden.0[source];
        let retired = &naming.retired(run, number);
        match old.iter().find(|old| old.name == *target) {
            Some(old) if old.is_shared() => {
                execute(connection, format!("create schema {}", ident(retired))).await?;
                move_objects(connection, target, retired).await?;
                move_objects(connection, built, target).await?;
                execute(connection, format!("drop schema {}", ident(built))).await?;
            }
            old => {
                if old.is_some() {
                    rename(connection, target, retired).await?;
                }
                rename(connection, built, target).await?;
            }
        }
        // A schema that was asked for may be shared only because the build put an extension into it.
        let is_shared = old.iter().any(|old| old.name == *target && old.is_shared());
        let keeps_own_traits = is_shared && (target == "public" || !schemas.contains(source));
        if let Some(traits) = ddl.schemas.get(source).filter(|_| !keeps_own_traits) {
            give_traits(connection, target, traits).await?;
        }
    }
    // A function's name holds its arguments' types, which have their final names only now.
    for target in naming.targets() {
        record(connection, &target, run).await?;
    }
    Ok(())
}

async fn rename(connection: &mut PgConnection, from: &str, to: &str) -> Result<()> {
    execute(connection, format!("alter schema {} rename to {}", ident(from), ident(to))).await
}

async fn move_objects(connection: &mut PgConnection, from: &str, to: &str) -> Result<()> {
    let objects = occupants(connection, &[from.into()]).await?.into_iter().flat_map(|schema| schema.objects);
    let moves = objects.map(|object| format!("alter {object} set schema {};", ident(to))).join("\n");
    execute(connection, moves).await
}

/// Gives a schema the owner, comment and grants of the source's, as far as this role may and those roles exist.
async fn give_traits(connection: &mut PgConnection, schema: &str, traits: &SchemaTraits) -> Result<()> {
    let rights = "select pg_has_role(nspowner, 'usage'), current_setting('is_superuser')::boolean from pg_namespace where nspname = $1";
    let (is_owner, is_superuser): (bool, bool) =
        sqlx::query_as(rights).bind(schema).fetch_one(&mut *connection).await?;
    if !is_owner {
        return Ok(());
    }
    let roles = sqlx::query_scalar("select rolname::text from pg_roles");
    let roles: Vec<String> = roles.fetch_all(&mut *connection).await?;
    let schema = ident(schema);
    let mut sql = Vec::new();
    if is_superuser && roles.contains(&traits.owner) {
        sql.push(format!("alter schema {schema} owner to {}", ident(&traits.owner)));
    }
    if let Some(comment) = &traits.comment {
        sql.push(format!("comment on schema {schema} is {}", literal(comment)));
    }
    for (privilege, grantee) in &traits.grants {
        if grantee.is_empty() || roles.contains(grantee) {
            sql.push(format!("grant {privilege} on schema {schema} to {}", role(grantee)));
        }
    }
    execute(connection, sql.join(";\n")).await
}

/// Drops a schema of any size. Outside a transaction, it holds only a few locks at a time.
pub async fn drop_schema(connection: &mut PgConnection, schema: &str) -> Result<()> {
    let tables = sqlx::query_scalar(include_str!("../../../sql/publish/drop_order.sql")).bind(schema);
    let tables: Vec<String> = tables.fetch_all(&mut *connection).await?;
    if tables.len() > TABLES_AT_A_TIME {
        for some in tables.chunks(TABLES_AT_A_TIME) {
            let sql = format!("{ONE_SHARD_AT_A_TIME}; drop table if exists {} cascade", some.join(", "));
            execute(connection, sql).await?;
        }
    }
    execute(connection, format!("{ONE_SHARD_AT_A_TIME}; drop schema {} cascade", ident(schema))).await
}
