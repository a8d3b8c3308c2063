//! Everything that talks to PostgreSQL.

pub mod catalog;
pub mod connect;
pub mod ddl;
pub mod in_place;
mod load;
pub mod preflight;
pub mod publish;
pub mod read;
pub mod server;
pub mod state;
