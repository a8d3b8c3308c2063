//! Reads users' statements, finds values for their parameters, runs them and judges how they grow.

mod bound;
mod budget;
pub mod clients;
pub mod clock;
pub mod comparison;
pub mod control;
pub mod estimate;
pub mod growth;
pub mod input;
pub mod kind;
pub mod label;
pub mod masked;
pub mod measurement;
pub mod migration;
pub mod moment;
pub mod parameters;
mod plans;
pub mod retarget;
pub mod sending;
pub mod series;
pub mod session;
pub mod unit;

pub use self::bound::{BoundUnit, bind_all, caveats};
pub use self::input::Inputs;
pub use self::measurement::Limits;
pub use self::unit::Unit;
