//! What the source's rows say that its catalog does not. Nothing here talks to PostgreSQL.

pub mod catalog;
pub mod digest;
