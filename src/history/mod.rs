//! Which rows a copy has, with the template and the parents of each.

mod order;
pub mod replay;
mod scalers;
pub mod snapshot;

pub use self::scalers::{ScaleRequest, Scaler, check_rex, replicas};
