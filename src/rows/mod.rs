//! What every column of a copy's row holds. Nothing here talks to PostgreSQL.

mod aged;
mod column;
mod computed;
mod counts;
pub mod difference;
pub mod generator;
mod keys;
pub mod mask;
mod novelty;
pub mod recompute;
mod strategy;
pub mod text;
pub mod times;

pub use self::keys::FreeNumbers;
pub use self::strategy::{ColumnStrategy, Strategies};
