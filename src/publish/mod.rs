//! Writes to the target database: a run's state, the load and the publishing of a copy.

pub mod file;
pub mod in_place;
mod load;
pub mod schemas;
pub mod state;
