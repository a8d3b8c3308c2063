//! Errors that are the caller's to mend, and how any error reads.

use itertools::Itertools;
use sqlx::postgres::PgDatabaseError;

/// A command that cannot mean anything as it was given. The process exits with 2.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Usage(pub String);

/// A failure that the same run would meet again.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Lasting(pub &'static str);

/// A column that has too few numbers for the size that was asked for.
#[derive(Debug, thiserror::Error)]
#[error("{message}")]
pub struct KeyTooSmall {
    /// As `table.column`.
    pub column: String,
    pub message: String,
}

/// Whether resuming a run cannot get past an error: the rows themselves are what the server refuses.
pub fn is_lasting(error: &anyhow::Error) -> bool {
    error.is::<Lasting>() || code(error).is_some_and(|code| ["0A", "22", "23", "54"].contains(&&code[..2]))
}

/// An error and its causes on one line, with what the server said in place of the driver's "db error".
pub fn explain(error: &anyhow::Error) -> String {
    let mut parts = Vec::new();
    for cause in error.chain() {
        let of_sqlx = || {
            cause.downcast_ref::<sqlx::Error>()?.as_database_error()?.try_downcast_ref::<PgDatabaseError>()
        };
        let said = match cause.downcast_ref::<tokio_postgres::Error>().and_then(|error| error.as_db_error()) {
            Some(said) => Some([Some(said.message()), said.detail(), said.hint()]),
            None => of_sqlx().map(|said| [Some(said.message()), said.detail(), said.hint()]),
        };
        match said {
            Some(said) => {
                parts.push(said.into_iter().flatten().join(". "));
                break;
            }
            None => parts.push(cause.to_string()),
        }
    }
    parts.dedup_by(|later, earlier| earlier.ends_with(later.as_str()));
    parts.join(": ")
}

/// The SQLSTATE of a server's error.
pub fn code(error: &anyhow::Error) -> Option<&str> {
    Some(error.downcast_ref::<tokio_postgres::Error>()?.code()?.code())
}

/// A message for a name that is not among `known`, with the nearest one as the remedy.
pub fn unknown<'a>(what: &str, name: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    let known = known.into_iter().collect_vec();
    let nearest = known.iter().max_by_key(|other| (strsim::jaro_winkler(name, other) * 1e6) as u32);
    match nearest {
        Some(near) if strsim::jaro_winkler(name, near) > 0.8 => {
            format!("there is no {what} `{name}`; did you mean `{near}`?")
        }
        _ if (1..=12).contains(&known.len()) => {
            format!("there is no {what} `{name}`; choose from {}", known.join(", "))
        }
        _ => format!("there is no {what} `{name}`; `aspect inspect` lists the names"),
    }
}
