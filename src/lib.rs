//! Aspect makes a larger or smaller copy of a PostgreSQL schema that behaves as the real database
//! would at that size.
#![allow(dead_code, unused_imports)]

mod analysis;
mod cli;
mod config;
mod coordinator;
mod guards;
mod scalers;
mod targets;
mod tools;
mod demo;
mod error;
mod files;
mod model;
mod postgres;
mod progress;
mod report;
mod run;
mod service;
mod values;

pub use cli::main;
