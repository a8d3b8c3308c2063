//! Finds the triggers of a copy that might write to the source, when both are in one database.

use std::collections::BTreeSet;
use std::sync::LazyLock;

use anyhow::Result;
use itertools::Itertools;
use regex::Regex;
use tokio_postgres::Client;

use super::{Phase, SchemaDdl, Statement};
use crate::sql::{NAME, ident, unquote};

static WRITE: LazyLock<Regex> = LazyLock::new(|| {
    let verbs = r"insert\s+into|merge\s+into|delete\s+from|truncate(?:\s+table)?|(?:\w+\s+)?update|refresh\s+materialized\s+view(?:\s+concurrently)?";
    Regex::new(&format!(r"(?i)\b({verbs})\s+(?:only\s+)?({NAME})(?:\s*\.\s*({NAME}))?"))
        .expect("the pattern is valid")
});
static DYNAMIC: LazyLock<Regex> =
    LazyLock::new(|| Regex::new(r"(?i)\bexecute\b|dblink|spi_exec").expect("the pattern is valid"));
static CALL: LazyLock<Regex> = LazyLock::new(|| {
    Regex::new(&format!(r"(?:({NAME})\s*\.\s*)?({NAME})\s*\(")).expect("the pattern is valid")
});

struct Function {
    oid: u32,
    name: String,
    text: String,
    is_copied: bool,
    /// Whether unqualified names in it will be the copy's, whoever calls it.
    has_own_path: bool,
}

impl Function {
    /// Whether its own statements may reach the source.
    fn may_write(&self, ddl: &SchemaDdl) -> bool {
        let is_source = |schema: &str, name: &String| ddl.copied(schema).contains(name);
        let mut writes = WRITE.captures_iter(&self.text);
        DYNAMIC.is_match(&self.text)
            || writes.any(|found| match (unquote(&found[2]), found.get(3)) {
                (schema, Some(name)) => !self.is_copied && is_source(&schema, &unquote(name.as_str())),
                (name, None) => !self.has_own_path && ddl.names.keys().any(|schema| is_source(schema, &name)),
            })
    }
}

pub async fn disable_unsafe(client: &Client, copied: &[u32], ddl: &mut SchemaDdl) -> Result<()> {
    let triggers = client.query(include_str!("../../../sql/ddl/triggers.sql"), &[&copied]).await?;
    if triggers.is_empty() {
        return Ok(());
    }
    let function = |row: tokio_postgres::Row| {
        let (oid, path): (u32, Option<String>) = (row.get(0), row.get(3));
        let is_copied = copied.contains(&oid);
        Function {
            oid,
            name: row.get(1),
            text: row.get(2),
            is_copied,
            has_own_path: is_copied && path.is_some(),
        }
    };
    let functions = client
        .query(include_str!("../../../sql/ddl/functions.sql"), &[])
        .await?
        .into_iter()
        .map(function)
        .collect_vec();
    let mut risky: BTreeSet<u32> =
        functions.iter().filter(|function| function.may_write(ddl)).map(|function| function.oid).collect();
    loop {
        // A call that may reach the source's own function writes to the source wherever that one writes at all.
        let calls_risky = |caller: &&Function| {
            CALL.captures_iter(&caller.text).any(|call| {
                let stays = caller.has_own_path || caller.is_copied && call.get(1).is_some();
                let mut called = functions.iter().filter(|function| function.name == unquote(&call[2]));
                called.any(|called| {
                    risky.contains(&called.oid) || !stays && called.is_copied && WRITE.is_match(&called.text)
                })
            })
        };
        let more = functions
            .iter()
            .filter(|function| !risky.contains(&function.oid))
            .filter(calls_risky)
            .map(|f| f.oid)
            .collect_vec();
        if more.is_empty() {
            break;
        }
        risky.extend(more);
    }
    for row in triggers.iter().filter(|row| risky.contains(&row.get(2))) {
        let (name, table): (&str, &str) = (row.get(0), row.get(1));
        let sql = format!("alter table {table} disable trigger {}", ident(name));
        ddl.statements.push(Statement {
            phase: Phase::Last,
            table: 0,
            sql,
            roles: None,
            tail: String::new(),
            has_usage: true,
        });
        ddl.notes.push(format!(
            "the trigger {name} of {table} is disabled in the copy: its function might write to the source"
        ));
    }
    Ok(())
}
