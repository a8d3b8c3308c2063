//! What a name, or the form of a whole value, says about personal data.

mod names;
mod values;

use regex::{Regex, RegexSet};

pub use self::names::*;
pub use self::values::*;
use crate::config::Mask;

pub(super) fn regex(pattern: &str) -> Regex {
    Regex::new(pattern).expect("the pattern is valid")
}

fn set(patterns: &[(&str, Mask)]) -> RegexSet {
    RegexSet::new(patterns.iter().map(|(pattern, _)| pattern)).expect("the patterns are valid")
}
