//! Measures schemas in SQL, compares them, and shows the result on a terminal, as JSON or as a page.

mod fidelity;
//mod measure;
pub mod text;

pub use fidelity::Fidelity;
//pub use measure::measure;
