//! Reads users' statements, finds values for their parameters, runs them and judges how they grow.

pub mod clients;
pub mod comparison;
pub mod course;
pub mod growth;
pub mod input;
pub mod keys;
pub mod kind;
pub mod masked;
pub mod measurement;
pub mod migration;
pub mod moment;
pub mod parameters;
mod plans;
pub mod session;
pub mod tokens;

use std::collections::BTreeMap;

use anyhow::Result;

pub use self::input::{Inputs, Statement};
use self::kind::{Exits, Kind};
pub use self::measurement::Limits;
use self::parameters::{Binding, Drawer, Values, bind};
use self::session::{Session, Site};
use crate::progress::Progress;

/// A statement that is ready to run.
#[derive(Debug)]
pub struct Prepared {
    pub statement: Statement,
    pub binding: Binding,
    /// Why it is listed but not run.
    pub skipped: Option<String>,
}

impl Statement {
    /// The values as SQL, under the names that the user knows their parameters by.
    pub fn describe(&self, values: &Values) -> BTreeMap<String, String> {
        let name = |number: &usize| {
            self.parameter_names.get(number).cloned().unwrap_or_else(|| format!("${number}"))
        };
        values.iter().map(|(number, value)| (name(number), value.to_string())).collect()
    }
}

/// Sets aside the statements that must not run, and gives the others values from the site's data.
pub async fn prepare(
    statements: Vec<Statement>,
    site: &Site,
    exits: &Exits,
    progress: &Progress,
) -> Result<Vec<Prepared>> {
    if !statements.is_empty() {
        progress.begin("choosing parameters", statements.len() as u64);
    }
    let mut drawer = Drawer::default();
    let mut all = Vec::new();
    for statement in statements {
        let mut prepared =
            Prepared { skipped: reason_to_skip(&statement, exits), statement, binding: Binding::default() };
        if prepared.skipped.is_none() {
            let session = Session::open(site).await?;
            prepared.binding = bind(&session, &mut drawer, &prepared.statement).await?;
            session.close().await?;
        }
        all.push(prepared);
        progress.advance(1);
    }
    Ok(all)
}

fn reason_to_skip(statement: &Statement, exits: &Exits) -> Option<String> {
    let is_utility = Kind::of(&statement.sql) == Kind::Utility;
    let utility = "it is a utility statement; `aspect rehearse --migration` times those";
    exits.objection(&statement.sql).or_else(|| is_utility.then(|| utility.into()))
}
