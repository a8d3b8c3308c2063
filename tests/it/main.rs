//! Tests that drive the `aspect` command against a PostgreSQL server that they start.

#[path = "../../src/postgres/server.rs"]
mod server;
mod support;

mod compare;
mod connections;
mod constraints;
mod objects;
mod service;
mod sources;
