//! Everything that talks to PostgreSQL.

pub mod catalog;
pub mod connect;
pub mod ddl;
pub mod load;
pub mod publish;
pub mod read;
pub mod server;
pub mod sql;
pub mod stage;
pub mod state;
