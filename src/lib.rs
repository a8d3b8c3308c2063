//! Aspect makes a larger or smaller copy of a PostgreSQL schema that behaves as the real database
//! would at that size.
//!
//! The library lets another crate add a tool: implement [`Tool`] and [`Feature`], and call [`main_with`].
//! `docs/tools.md` is the guide, and `examples/reciprocity.rs` a whole tool.

mod analysis;
mod cli;
mod config;
mod coordinator;
mod demo;
mod error;
mod files;
mod guards;
mod model;
mod postgres;
mod progress;
mod report;
mod run;
mod scalers;
mod service;
mod sql;
mod targets;
#[cfg(test)]
mod testing;
mod tools;
mod values;

pub use cli::{main, main_with};
pub use model::{
    Attribute, Cell, Change, Counts, Dataset, Edit, FieldId, Link, LinkId, Modification, NULL, Random, Row,
    Schema, Table, TableId,
};
pub use tools::{Brief, Factory, Feature, Scout, Tool, Turn};
