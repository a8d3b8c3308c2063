//! The commands that begin, shape and end a transaction.

use super::kind::Kind;
use crate::sql::tokens::solid;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Control {
    Begin,
    Commit,
    Rollback,
    /// `COMMIT AND CHAIN`, which begins the next transaction at once.
    Chain,
    /// `SET TRANSACTION`, which must come before any query and outside any savepoint.
    Mode,
    /// A savepoint's commands, and `SET CONSTRAINTS`.
    Inner,
    /// A prepared transaction would outlive the rehearsal.
    TwoPhase,
}

impl Control {
    pub fn of(sql: &str) -> Option<Control> {
        if Kind::of(sql) != Kind::Transaction {
            return None;
        }
        let pieces = solid(sql);
        let has = |words: &[&str]| pieces.iter().any(|piece| piece.is_any(words));
        Some(match pieces.first()?.text.to_ascii_lowercase().as_str() {
            "begin" | "start" => Control::Begin,
            "savepoint" | "release" => Control::Inner,
            "set" if has(&["constraints"]) => Control::Inner,
            "set" => Control::Mode,
            "rollback" if has(&["to"]) => Control::Inner,
            _ if has(&["prepare", "prepared"]) => Control::TwoPhase,
            "rollback" | "abort" => Control::Rollback,
            _ if has(&["chain"]) && !has(&["no"]) => Control::Chain,
            _ => Control::Commit,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_some_commands_end_a_transaction() {
        for (sql, control) in [
            ("START TRANSACTION", Some(Control::Begin)),
            ("end", Some(Control::Commit)),
            ("commit and chain", Some(Control::Chain)),
            ("rollback to savepoint a", Some(Control::Inner)),
            ("set transaction isolation level serializable", Some(Control::Mode)),
            ("prepare transaction 'a'", Some(Control::TwoPhase)),
            ("set work_mem = 64", None),
        ] {
            assert_eq!(Control::of(sql), control, "{sql}");
        }
    }
}
