//! Shows results on a terminal, as JSON or as a page.

pub mod advice;
pub mod backtest;
pub mod checkup;
pub mod comparison;
mod fidelity;
mod inspection;
pub mod page;
mod queries;
pub mod rehearsal;
pub mod run;
mod selection;
mod starter_config;
mod tweaking;

pub use fidelity::Fidelity;
pub use inspection::Inspection;
pub use run::Report;
