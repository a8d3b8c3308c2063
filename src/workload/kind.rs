//! What a statement does, and whether it would reach beyond the database that it runs in.

use std::collections::BTreeSet;

use anyhow::Result;
use tokio_postgres::Client;

use super::tokens::{Piece, names, solid};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Read,
    Write,
    /// `SET` or `RESET` of a setting.
    Setting,
    /// `BEGIN`, `COMMIT` and their kin.
    Transaction,
    /// It acts on the server, its roles, its files or other databases.
    Outside,
    /// Any other command, such as `ALTER TABLE` or `VACUUM`.
    Utility,
    /// No command that PostgreSQL has.
    Unknown,
}

const UTILITIES: &str = "alter analyse analyze call close cluster comment copy create deallocate declare discard do \
    drop execute explain fetch grant listen lock move notify prepare refresh reindex revoke security show truncate \
    unlisten vacuum";

/// What `CREATE`, `ALTER` and `DROP` must not be followed by.
const SERVER_OBJECTS: [&str; 10] = [
    "system",
    "database",
    "role",
    "user",
    "group",
    "tablespace",
    "subscription",
    "server",
    "foreign",
    "owned",
];

/// The beginnings of the names of functions whose work no rollback undoes, or that touch the server's files.
const OUTSIDE_FUNCTIONS: &str = "dblink lo_export lo_import pg_backup_ pg_cancel_backend pg_copy_ pg_create_ \
    pg_drop_replication_slot pg_file_ pg_logical_ pg_ls_ pg_promote pg_read_binary_file pg_read_file pg_reload_conf \
    pg_replication_ pg_rotate_logfile pg_start_backup pg_stat_reset pg_stat_statements_reset pg_switch_wal \
    pg_terminate_backend pg_wal_replay_ run_command_on_";

impl Kind {
    pub fn of(sql: &str) -> Kind {
        let pieces = solid(sql);
        let mut words = pieces.iter().filter(|piece| !piece.is("("));
        let Some(first) = words.next() else { return Kind::Unknown };
        let second = words.next();
        let is_second = |words: &[&str]| second.is_some_and(|piece| piece.is_any(words));
        let has = |words: &[&str]| pieces.iter().any(|piece| piece.is_any(words));

        match first.text.to_ascii_lowercase().as_str() {
            "select" | "with" | "table" | "values" if !has(&["insert", "update", "delete", "merge"]) => {
                Kind::Read
            }
            "select" | "with" | "table" | "values" | "insert" | "update" | "delete" | "merge" => Kind::Write,
            "begin" | "start" | "commit" | "end" | "rollback" | "abort" | "savepoint" | "release" => {
                Kind::Transaction
            }
            "prepare" if is_second(&["transaction"]) => Kind::Transaction,
            "set" if has(&["transaction", "constraints"]) => Kind::Transaction,
            "set" | "reset" if has(&["role", "authorization"]) => Kind::Utility,
            "set" | "reset" => Kind::Setting,
            "create" | "alter" | "drop" if is_second(&SERVER_OBJECTS) => Kind::Outside,
            "grant" | "revoke" if !has(&["on"]) || has(&["database", "tablespace", "parameter"]) => {
                Kind::Outside
            }
            "copy" if !has(&["stdin", "stdout"]) || has(&["program"]) => Kind::Outside,
            "load" | "checkpoint" | "reassign" | "import" => Kind::Outside,
            "do" if block_reaches_outside(&pieces) => Kind::Outside,
            word if UTILITIES.split_whitespace().any(|utility| utility == word) => Kind::Utility,
            _ => Kind::Unknown,
        }
    }
}

fn block_reaches_outside(pieces: &[Piece]) -> bool {
    pieces.iter().any(|piece| {
        let sqlparser::tokenizer::Token::DollarQuotedString(body) = &piece.token else { return false };
        body_reaches_outside(&body.value)
    })
}

/// Whether a procedural body holds `COPY`, or changes one of the server's objects.
fn body_reaches_outside(body: &str) -> bool {
    solid(body).windows(2).any(|pair| {
        let starts_statement = pair[0].is_any(&[";", "begin", "then", "else", "loop"]);
        let changes_server = pair[0].is_any(&["create", "alter", "drop"]) && pair[1].is_any(&SERVER_OBJECTS);
        changes_server || starts_statement && pair[1].is("copy")
    })
}

/// The objects of a database through which a statement would reach outside it.
#[derive(Debug, Default)]
pub struct Exits {
    /// Foreign tables, and the functions and views that lead outside.
    named: BTreeSet<String>,
    /// Tables with a trigger that leads outside.
    written: BTreeSet<String>,
}

impl Exits {
    pub async fn read(client: &Client) -> Result<Exits> {
        let mut exits = Exits::default();
        let mut others = Vec::new();
        for row in client.query(include_str!("../../sql/workload/bodies.sql"), &[]).await? {
            let (name, body): (String, Option<&str>) = (row.get("name"), row.get("body"));
            let triggers_on: Vec<String> = row.get("triggers_on");
            match body {
                Some(body) if !body_reaches_outside(body) => others.push((name, names(body), triggers_on)),
                _ => exits.add(name, triggers_on),
            }
        }
        while let Some(at) = others.iter().position(|(_, used, _)| exits.among(used, true).is_some()) {
            let (name, _, triggers_on) = others.swap_remove(at);
            exits.add(name, triggers_on);
        }
        Ok(exits)
    }

    fn add(&mut self, name: String, triggers_on: Vec<String>) {
        self.named.insert(name);
        self.written.extend(triggers_on);
    }

    fn among<'a>(&self, names: &'a BTreeSet<String>, may_write: bool) -> Option<&'a String> {
        names.iter().find(|&name| {
            OUTSIDE_FUNCTIONS.split_whitespace().any(|start| name.starts_with(start))
                || self.named.contains(name)
                || may_write && self.written.contains(name)
        })
    }

    /// Why a statement must not run, if it reaches outside.
    pub fn objection(&self, sql: &str) -> Option<String> {
        let kind = Kind::of(sql);
        if kind == Kind::Outside {
            return Some("it reaches outside the database".into());
        }
        let names = names(sql);
        let exit = self.among(&names, kind != Kind::Read)?;
        Some(format!("it reaches outside the database through `{exit}`"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn statements_are_told_apart_by_their_words() {
        for (sql, kind) in [
            ("/* delete */ (select 'update')", Kind::Read),
            ("with d as (delete from t returning 1) table d", Kind::Write),
            ("SET LOCAL work_mem = '1GB'", Kind::Setting),
            ("set transaction read write", Kind::Transaction),
            ("alter table t add system int", Kind::Utility),
            ("grant select on t to reader", Kind::Utility),
            ("alter /**/ system set fsync = off", Kind::Outside),
            ("copy t to program 'true'", Kind::Outside),
            ("copy t to '/tmp/t'", Kind::Outside),
            ("do $$begin create role r; end$$", Kind::Outside),
            ("selct 1", Kind::Unknown),
        ] {
            assert_eq!(Kind::of(sql), kind, "{sql}");
        }
    }

    #[test]
    fn a_trigger_is_an_exit_only_for_writes() {
        let mut exits = Exits::default();
        exits.add("notify_billing".into(), vec!["orders".into()]);
        assert!(exits.objection("select * from orders").is_none());
        assert!(exits.objection("delete from orders").unwrap().contains("`orders`"));
        assert!(exits.objection("select pg_catalog.pg_reload_conf()").is_some());
    }
}
