//! How the foreign keys get through the batches.
//!
//! Batches come in no order that a cycle of keys allows, and a delete would scan each child table that has no index for
//! it. So the keys do not act meanwhile. A role that may silence their triggers leaves them in place, and afterwards
//! looks only at the rows that were written. Any other key is dropped, put back, and checked for all rows.

use anyhow::{Result, ensure};
use itertools::Itertools;
use tokio_postgres::Client;

use super::{Kind, NewStep};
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
    pub before: Vec<NewStep>,
    pub after: Vec<NewStep>,
}

/// A row of `keys.sql`.
struct Key {
    name: String,
    child: String,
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

pub(super) async fn steps(
    client: &Client,
    tables: &Touched,
    ddl: &SchemaDdl,
    check: KeyCheck,
    is_silenced: bool,
) -> Result<KeySteps> {
    let mut steps = KeySteps::default();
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
        validations.extend(validation.map(|sql| NewStep::new(Kind::Plain, "checking keys", sql)));
        if is_silenced && check == KeyCheck::Written && key.has_orphans.is_some() && !was_broken {
            staying.push(key);
        } else {
            steps.before.push(NewStep::new(Kind::Plain, "preparing", key.drop));
            steps.after.push(NewStep::new(Kind::Key, "checking keys", key.put_back));
        }
    }
    let start: String = client.query_one("select pg_current_xact_id()::xid::text", &[]).await?.get(0);
    for keys in staying.chunk_by(|a, b| a.child == b.child) {
        steps.after.push(NewStep::new(Kind::Key, "checking keys", doubt(keys, &start)));
    }
    steps.after.extend(validations);
    Ok(steps)
}

/// Makes each of a table's keys `NOT VALID` unless the rows that were written since the transaction `start` are seen
/// to keep it. So the server has the last word on any that is in doubt, and validating the others takes no time.
fn doubt(keys: &[Key], start: &str) -> String {
    let columns = keys.iter().flat_map(|key| &key.columns).unique().join(", ");
    let tests = keys.iter().flat_map(|key| &key.has_orphans).join(", ");
    let verdicts = (1..).zip(keys).map(|(n, Key { drop, put_back, .. })| {
        format!("if aspect_doubts[{n}] is not false then {drop}; execute {}; end if;", literal(put_back))
    });
    let body = format!(
        "declare aspect_doubts boolean[]; begin
           begin
             with written as materialized (select {columns} from only {} where age(xmin) <= age({}::xid))
             select array[{tests}] into aspect_doubts;
           exception when syntax_error_or_access_rule_violation then null;
           end;
           {}
         end",
        keys[0].child,
        literal(start),
        verdicts.format(" ")
    );
    format!("do {}", literal(&body))
}

async fn read(client: &Client, tables: &Touched) -> Result<Vec<Key>> {
    let sql = include_str!("../../../sql/grow/keys.sql");
    let rows = client.query(sql, &[&tables.inside, &tables.written, &tables.shrinking]).await?;
    let key = |row: tokio_postgres::Row| Key {
        name: row.get("name"),
        child: row.get("child"),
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
