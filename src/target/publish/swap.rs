//! What may be replaced, and the transaction that makes a copy appear.

use anyhow::{Result, bail, ensure};
use itertools::Itertools;
use sqlx::{AssertSqlSafe, PgConnection};

use super::access::role;
use super::citus::ONE_SHARD_AT_A_TIME;
use crate::source::ddl::{Naming, SchemaDdl};
use crate::sql::{ident, literal};

/// A schema that exists: its name and oid, whether it holds an extension, and its other objects.
type Occupant = (String, i64, bool, Vec<String>);

async fn occupants(connection: &mut PgConnection, schemas: &[String]) -> Result<Vec<Occupant>> {
    Ok(sqlx::query_as(include_str!("../../../sql/publish/occupants.sql"))
        .bind(schemas)
        .fetch_all(connection)
        .await?)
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
    for (name, oid, has_extension, objects) in &found {
        // A new database has an empty `public`, and an extension may have made the schema that it lives in.
        if objects.is_empty() && (name == "public" || *has_extension) {
            continue;
        }
        let made = sqlx::query("select from aspect.copy where name = $1 and namespace = $2::oid")
            .bind(name)
            .bind(oid);
        let is_copy = has_copies && made.fetch_optional(&mut *connection).await?.is_some();
        match (is_copy, replace) {
            (true, true) => replaced.push(name),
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
    let roles: Vec<(String, bool)> =
        sqlx::query_as("select rolname::text, pg_has_role(oid, 'usage') from pg_roles")
            .fetch_all(&mut *connection)
            .await?;
    let hidden = naming.building(run);
    let sources = schemas.iter().chain(naming.0.keys()).unique_by(|&source| &naming.0[source]);
    for source in sources {
        let (target, built) = (&naming.0[source], &hidden.0[source]);
        let (name, mut sql) = (ident(target), Vec::new());
        match old.iter().find(|old| old.0 == *target) {
            // The schema itself stays, with its extensions and its grants.
            Some((_, _, has_extension, objects)) if *has_extension || target == "public" => {
                let (kinds, objects) = (
                    [
                        "materialized view ",
                        "foreign table ",
                        "text search configuration ",
                        "text search dictionary ",
                    ],
                    objects.iter(),
                );
                sql.extend(objects.map(|object| {
                    let kind = kinds
                        .iter()
                        .find(|&kind| object.starts_with(kind))
                        .map_or_else(|| object.find(' ').unwrap_or(0) + 1, |kind| kind.len());
                    format!("drop {}if exists {} cascade", &object[..kind], &object[kind..])
                }));
                let new = occupants(connection, std::slice::from_ref(built))
                    .await?
                    .into_iter()
                    .flat_map(|built| built.3);
                // A function's name holds the types of its arguments, so types, which are older, move last.
                sql.extend(
                    new.sorted_by_key(|object| !object.ends_with(')'))
                        .map(|object| format!("alter {object} set schema {name}")),
                );
                sql.push(format!("drop schema {}", ident(built)));
            }
            _ => {
                sql.push(format!(
                    "drop schema if exists {name} cascade; alter schema {} rename to {name}",
                    ident(built)
                ));
                if let Some(traits) = ddl.schemas.get(source) {
                    sql.extend(
                        traits
                            .comment
                            .iter()
                            .map(|comment| format!("comment on schema {name} is {}", literal(comment))),
                    );
                    let exists =
                        |role: &String| role.is_empty() || roles.iter().any(|known| known.0 == *role);
                    let grants = traits.grants.iter().filter(|(_, grantee)| exists(grantee));
                    sql.extend(grants.map(|(privilege, grantee)| {
                        format!("grant {privilege} on schema {name} to {}", role(grantee))
                    }));
                }
            }
        }
        execute(connection, sql.join(";\n")).await?;
        let record = "insert into aspect.copy (name, namespace, run) select nspname, oid, $2 from pg_namespace where nspname = $1";
        sqlx::query("delete from aspect.copy where name = $1").bind(target).execute(&mut *connection).await?;
        sqlx::query(record).bind(target).bind(run).execute(&mut *connection).await?;
    }
    Ok(())
}
