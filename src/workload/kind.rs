//! What a statement does, and whether it would reach beyond the database that it runs in.

use std::collections::BTreeSet;

use anyhow::Result;
use tokio_postgres::Client;

use crate::catalog::definitions::effects::{
    OUTSIDE_EXTENSIONS, SERVER_OBJECTS, acts_on_server, is_outside_function,
};
use crate::catalog::definitions::references::{self, Author};
use crate::sql::tokens::{Piece, names, solid};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Read,
    Write,
    /// `SET` or `RESET` of a setting, or of the role.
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
            "set" | "reset" => Kind::Setting,
            "create" | "alter" | "drop" if is_second(&SERVER_OBJECTS) => Kind::Outside,
            "grant" | "revoke" if !has(&["on"]) || has(&["database", "tablespace", "parameter"]) => {
                Kind::Outside
            }
            "copy" if !has(&["stdin", "stdout"]) || has(&["program"]) => Kind::Outside,
            "load" | "checkpoint" | "reassign" | "import" => Kind::Outside,
            "do" if pieces.iter().filter_map(Piece::string).any(acts_on_server) => Kind::Outside,
            word if UTILITIES.split_whitespace().any(|utility| utility == word) => Kind::Utility,
            _ => Kind::Unknown,
        }
    }
}

/// The names through which a statement would reach outside a database: foreign tables, and the functions and views that
/// lead to one or to a function such as `dblink`.
///
/// A copy has none that lead anywhere. The source has, and a read-only transaction does not stop them.
#[derive(Debug, Default)]
pub struct Exits(BTreeSet<String>);

impl Exits {
    pub async fn read(client: &Client) -> Result<Exits> {
        let mut exits = Exits::default();
        let mut others = Vec::new();
        for row in
            client.query(include_str!("../../sql/workload/bodies.sql"), &[&&OUTSIDE_EXTENSIONS[..]]).await?
        {
            let (name, body): (String, Option<&str>) = (row.get("name"), row.get("body"));
            match body {
                Some(body) if !acts_on_server(body) => others.push((name, names_in_code(body))),
                _ => _ = exits.0.insert(name),
            }
        }
        while let Some(at) = others.iter().position(|(_, used)| exits.among(used).is_some()) {
            exits.0.insert(others.swap_remove(at).0);
        }
        Ok(exits)
    }

    fn among<'a>(&self, names: &'a BTreeSet<String>) -> Option<&'a String> {
        names.iter().find(|&name| is_outside_function(name) || self.0.contains(name))
    }

    /// Why a statement must not run, if it reaches outside.
    pub fn objection(&self, sql: &str) -> Option<String> {
        if Kind::of(sql) == Kind::Outside {
            return Some("it reaches outside the database".into());
        }
        let names = names(sql);
        let exit = self.among(&names)?;
        Some(format!("it reaches outside the database through `{exit}`"))
    }
}

/// A function may run its strings as SQL.
fn names_in_code(body: &str) -> BTreeSet<String> {
    let mut found = names(body);
    if references::read(body, Author::User).is_dynamic {
        found.extend(solid(body).iter().filter_map(Piece::string).flat_map(names));
    }
    found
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
    fn a_statement_that_names_an_exit_is_objected_to() {
        let exits = Exits(["notify_billing".into()].into());
        assert!(exits.objection("select * from orders").is_none());
        assert!(exits.objection("select notify_billing()").unwrap().contains("`notify_billing`"));
        assert!(exits.objection("select pg_catalog.pg_reload_conf()").is_some());
    }
}
