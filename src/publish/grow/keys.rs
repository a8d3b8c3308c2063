//! How the foreign keys get through the batches.
//!
//! Batches come in no order that a cycle of keys allows, and a delete would scan each child table that has no index for
//! it. So the keys do not act meanwhile. A role that may silence their triggers leaves them in place, and afterwards
//! looks only at the rows that were written. Any other key is dropped, put back, and checked for all rows.

use anyhow::{Result, ensure};
use itertools::Itertools;
use tokio_postgres::Client;

use super::{Kind, Step};
use crate::catalog::definitions::SchemaDdl;
use crate::sql::literal;

/// Which rows' keys are checked after the batches.
#[derive(Clone, Copy, PartialEq)]
pub enum KeyCheck {
    /// Those that are written now.
    Written,
    /// None, if that saves work, since a later date follows.
    Later,
    /// All, since some of an earlier date were not.
    All,
}

/// The tables by what happens to them.
pub struct Touched {
    pub inside: Vec<u32>,
    pub written: Vec<u32>,
    pub shrinking: Vec<u32>,
}

#[derive(Default)]
pub(super) struct KeySteps {
    pub before: Vec<Step>,
    pub after: Vec<Step>,
}

/// A row of `keys.sql`.
struct Key {
    name: String,
    child: String,
    relation: u32,
    is_inside: bool,
    is_partitioned: bool,
    drop: String,
    put_back: String,
    validate: Option<String>,
    columns: Vec<String>,
    /// Whether one of the rows `written` lacks its parent. There is none where other rows might too.
    has_orphans: Option<String>,
}

/// The statement after which a transaction's writes fire no trigger of a key, if this role may run it.
pub async fn silencer(client: &Client, tables: &[u32]) -> Result<Option<&'static str>> {
    const SILENCER: &str = "set local session_replication_role = replica;";
    // A trigger also keeps a unique key that can be deferred.
    let deferrable = "select from pg_constraint where condeferrable and contype in ('p', 'u', 'x')
                      and coalesce(pg_partition_root(conrelid), conrelid)::oid = any ($1) limit 1";
    let needs_triggers = client.query_opt(deferrable, &[&tables]).await?.is_some();
    let is_allowed = client.batch_execute(&format!("savepoint silencing; {SILENCER}")).await.is_ok();
    client.batch_execute("rollback to silencing; release silencing").await?;
    Ok((is_allowed && !needs_triggers).then_some(SILENCER))
}

/// `work_schema` is given where the triggers are silenced.
pub(super) async fn steps(
    client: &Client,
    tables: &Touched,
    ddl: &SchemaDdl,
    check: KeyCheck,
    work_schema: Option<&str>,
) -> Result<KeySteps> {
    let mut steps = KeySteps::default();
    let is_silenced = work_schema.is_some();
    let (mut staying, mut validations) = (Vec::new(), Vec::new());
    for key in read(client, tables).await? {
        let Key { name, child, .. } = &key;
        ensure!(
            key.is_inside,
            "rows would go that {child} may point at by {name}; add its schema to --schema"
        );
        if is_silenced && check == KeyCheck::Later {
            continue;
        }
        let was_broken = ddl.broken_keys.iter().any(|broken| broken.name == *name && broken.table == *child);
        ensure!(
            !(was_broken && key.is_partitioned),
            "rows of {child} have no parent although {name} counts as valid; delete them, or drop that key"
        );
        let validation = key.validate.clone().filter(|_| !was_broken);
        validations
            .extend(validation.map(|sql| Step::new(Kind::Plain, "checking keys", sql).on(key.relation)));
        if is_silenced && check == KeyCheck::Written && key.has_orphans.is_some() && !was_broken {
            staying.push(key);
        } else {
            steps.before.push(Step::new(Kind::Plain, "preparing", key.drop));
            steps.after.push(Step::new(Kind::Key, "checking keys", key.put_back));
        }
    }
    if let Some(work_schema) = work_schema.filter(|_| !staying.is_empty()) {
        let sound = format!("{work_schema}.sound_key");
        client.batch_execute(&format!("create table {sound} (relation oid, name text)")).await?;
        let start: String = client.query_one("select pg_current_xact_id()::xid::text", &[]).await?.get(0);
        let of_table = |keys: &[Key]| {
            Step::new(Kind::Key, "checking keys", note_sound(keys, &start, &sound)).on(keys[0].relation)
        };
        steps.after.extend(staying.chunk_by(|a, b| a.relation == b.relation).map(of_table));
        steps
            .after
            .extend(staying.iter().map(|key| Step::new(Kind::Key, "checking keys", doubt(key, &sound))));
    }
    steps.after.extend(validations);
    Ok(steps)
}

/// Puts into `sound` those of a table's keys that all rows keep which were written since the transaction `start`. Where
/// the types are too odd for the query, it puts none.
fn note_sound(keys: &[Key], start: &str, sound: &str) -> String {
    let columns = keys.iter().flat_map(|key| &key.columns).unique().join(", ");
    let tests = keys.iter().filter_map(|key| {
        Some(format!(
            "select {}, {} where not {}",
            key.relation,
            literal(&key.name),
            key.has_orphans.as_ref()?
        ))
    });
    let block = format!(
        "begin
           with written as materialized (select {columns} from only {} where age(xmin) <= age({}::xid))
           insert into {sound} {};
         exception when syntax_error_or_access_rule_violation then null;
         end",
        keys[0].child,
        literal(start),
        tests.format(" union all ")
    );
    format!("do {}", literal(&block))
}

/// Makes a key `NOT VALID` unless it is `sound`. So the server has the last word on it, while validating a key that is
/// valid takes no time.
fn doubt(Key { relation, name, drop, put_back, .. }: &Key, sound: &str) -> String {
    let block = format!(
        "begin if not exists (select from {sound} where relation = {relation} and name = {}) then {drop}; execute {}; end if; end",
        literal(name),
        literal(put_back)
    );
    format!("do {}", literal(&block))
}

async fn read(client: &Client, tables: &Touched) -> Result<Vec<Key>> {
    let sql = include_str!("../../../sql/grow/keys.sql");
    let rows = client.query(sql, &[&tables.inside, &tables.written, &tables.shrinking]).await?;
    let key = |row: tokio_postgres::Row| Key {
        name: row.get("name"),
        child: row.get("child"),
        relation: row.get("conrelid"),
        is_inside: row.get("is_inside"),
        is_partitioned: row.get("is_partitioned"),
        drop: row.get("drop"),
        put_back: row.get("put_back"),
        validate: row.get("validate"),
        columns: row.get("columns"),
        has_orphans: row.get("has_orphans"),
    };
    Ok(rows.into_iter().map(key).collect())
}
