//! The options that choose a part of the source.

use crate::plan::selection::Selection;

#[derive(Debug, clap::Args)]
#[command(next_help_heading = "Selection")]
pub struct SelectionArgs {
    /// Take the rows that meet an SQL condition, with their descendants and the parents that those need
    #[arg(long = "where", id = "where", value_name = "TABLE: CONDITION")]
    conditions: Vec<String>,
    /// Take about this share of the rows, such as 0.01, each with all that belongs to it
    #[arg(long, value_name = "X", allow_negative_numbers = true)]
    share: Option<f64>,
    /// Keep the rows that meet an SQL condition in any case, with the parents that they need
    #[arg(long = "pin", id = "pin", value_name = "TABLE: CONDITION")]
    pins: Vec<String>,
}

impl SelectionArgs {
    pub fn selection(&self) -> Selection {
        Selection { conditions: self.conditions.clone(), share: self.share, pins: self.pins.clone() }
    }
}
