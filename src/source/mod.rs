//! Reads the source: its catalog, its definitions and its rows. Nothing here writes to it.

pub mod catalog;
pub mod ddl;
pub mod large_objects;
pub mod personal;
pub mod preflight;
pub mod read;
pub mod select;
pub mod sequences;
pub mod snapshot;
pub mod terms;
pub mod usage;
