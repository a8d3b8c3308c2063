//! Measures schemas in SQL, compares them, and shows the result on a terminal, as JSON or as a page.

mod fidelity;
mod inspection;
mod measure;
pub mod page;
pub mod text;

pub use fidelity::Fidelity;
pub use inspection::Inspection;
pub use measure::measure;
