//! Aspect makes a larger or smaller copy of a PostgreSQL schema that behaves as the real database
//! would at that size.
//!
//! The library lets another crate add a tool: implement [`Tool`] and [`Feature`], and call [`main_with`].
//! A [`Metric`] also puts its feature into profiles, forecasts and reports.
//! `docs/tools.md` is the guide, and `examples/reciprocity.rs` a whole tool.

mod advice;
mod analysis;
mod catalog;
mod cli;
mod config;
mod connect;
mod conventions;
mod coordinator;
mod demo;
mod error;
mod files;
mod history;
mod measure;
mod memory;
mod model;
mod plan;
mod progress;
mod publish;
mod queries;
mod report;
mod risks;
mod rows;
mod rules;
mod run;
mod service;
mod source;
mod spool;
mod sql;
#[cfg(test)]
mod testing;
mod text;
mod tools;
mod workload;

pub use cli::{main, main_with};
pub use model::{
    Attribute, Cell, Cells, Change, Counts, Dataset, Edit, FieldId, Link, LinkId, Metric, Modification, NULL,
    Past, Random, Row, Schema, Sizes, SqlTables, Table, TableId, Target,
};
pub use tools::{Factory, Feature, MetricContext, MoveSampler, TargetContext, Tool, Turn};
