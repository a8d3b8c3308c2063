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
pub mod unit;

use anyhow::Result;

pub use self::input::Inputs;
use self::kind::{Exits, Kind};
pub use self::measurement::Limits;
use self::parameters::{Binding, Drawer, Values, bind};
use self::session::{Session, Site};
pub use self::unit::Unit;
use crate::progress::Progress;

/// A statement that is ready to run.
#[derive(Debug)]
pub struct Prepared {
    pub statement: Unit,
    pub binding: Binding,
    /// Why it is listed but not run.
    pub skipped: Option<String>,
}

/// Sets aside the statements that must not run, and gives the others values from the site's data.
pub async fn prepare(
    statements: Vec<Unit>,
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

fn reason_to_skip(statement: &Unit, exits: &Exits) -> Option<String> {
    let is_utility = Kind::of(&statement.sql()) == Kind::Utility;
    let utility = "it is a utility statement; `aspect rehearse --migration` times those";
    exits.objection(&statement.sql()).or_else(|| is_utility.then(|| utility.into()))
}
