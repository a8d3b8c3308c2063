//! Measures schemas in SQL, compares them, and shows the result on a terminal, as JSON or as a page.

pub mod columns;
pub mod comparison;
pub mod differences;
mod fidelity;
mod inspection;
mod measure;
pub mod page;
pub mod queries;
pub mod rules;
pub mod text;

pub use fidelity::Fidelity;
pub use inspection::Inspection;
pub use measure::measure;
