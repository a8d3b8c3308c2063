//! Runs the `aspect` binary against a real PostgreSQL that the tests start themselves.

mod advice;
mod application;
mod browser;
mod checkup;
mod compare;
mod connections;
mod crashes;
mod definitions;
mod every_copy;
mod extensions;
mod file;
mod future;
mod gate;
mod generated;
mod grow;
mod isolation;
mod keys;
mod large_objects;
mod layers;
mod lives;
mod masks;
mod matching;
mod measuring;
mod memory;
mod migrations;
mod objects;
mod page;
mod poolers;
mod refusals;
mod rehearse;
mod risks;
mod scale;
#[allow(dead_code)]
#[path = "../../src/connect/server.rs"]
mod server;
mod service;
mod subset;
mod subset_properties;
mod subset_shapes;
mod support;
mod targets;
mod tidiness;
mod times;
mod tools;
mod values;
mod workloads;
