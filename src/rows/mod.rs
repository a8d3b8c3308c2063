//! What every column of a copy's row holds. Nothing here talks to PostgreSQL.

pub mod generator;
pub mod mask;
mod strategy;
pub mod text;

pub use self::strategy::{ColumnStrategy, Strategies};
