//! Writes to the target database: a run's state, the load and the publishing of a copy, and changes in place.

mod changes;
pub mod file;
pub mod grow;
pub mod in_place;
mod load;
pub mod schemas;
pub mod state;
