//! The presets that the config gives to the members of a column's values.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Result, bail};
use itertools::Itertools;

use super::column::MaskedColumn;
use crate::catalog::Catalog;
use crate::config::Mask;
use crate::spool::Spool;

/// A column with more members than this uses them as data.
const MOST_MEMBERS: usize = 2000;
/// Shorter names differ by one letter without any slip.
const SHORTEST_MISSPELT: usize = 4;

/// By the last names of their paths.
#[derive(Default)]
pub struct Members(BTreeMap<Vec<String>, Mask>);

impl Members {
    pub fn new(listed: &BTreeMap<String, Mask>) -> Members {
        Members(
            listed.iter().map(|(path, &mask)| (path.split('.').map(String::from).collect(), mask)).collect(),
        )
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// A member's preset also holds for all that lies within the member. The deepest and longest path counts.
    pub fn at(&self, path: &[String]) -> Option<(&[String], Mask)> {
        let mut paths = (1..=path.len()).rev().flat_map(|end| (0..end).map(move |start| &path[start..end]));
        paths.find_map(|path| self.0.get_key_value(path)).map(|(listed, &mask)| (&listed[..], mask))
    }
}

/// Refuses a member that no value has, where some have one of nearly that name. Any other may just be rare.
pub fn check(catalog: &Catalog, spool: &Spool, column: &MaskedColumn) -> Result<()> {
    let (table, at) = column.at;
    let mut unmatched: BTreeSet<&[String]> = column.members.0.keys().map(Vec::as_slice).collect();
    if unmatched.is_empty() {
        return Ok(());
    }
    let mut unlisted = BTreeSet::new();
    spool.each_row(table, |fields| {
        let row = fields.collect_vec();
        let Some(bytes) = row[at].filter(|_| !unmatched.is_empty()) else { return Ok(()) };
        let name = column.row_name(&row);
        column.shape.each_leaf(bytes, |leaf| {
            let path = [&name[..], leaf.path].concat();
            match column.members.at(&path) {
                _ if leaf.is_member_name => {}
                Some((listed, _)) => drop(unmatched.remove(listed)),
                None if unlisted.len() < MOST_MEMBERS => unlisted.extend(path),
                None => {}
            }
        })
    })?;
    for path in unmatched {
        let mut lacking = path.iter().filter(|name| !unlisted.contains(*name));
        if let Some(meant) = lacking.find_map(|name| unlisted.iter().find(|other| is_slip(name, other))) {
            bail!(
                "in the config's mask for `{}`: no value has the member `{}`, so it would hide nothing; did you mean \
                 `{meant}`? If not, take the member out",
                catalog.column_name(table, at),
                path.join(".")
            );
        }
    }
    Ok(())
}

/// Names such as `line1` and `line2` are told apart on purpose.
fn is_slip(listed: &str, actual: &str) -> bool {
    let only = |name: &str, is_kept: fn(&char) -> bool| {
        name.to_lowercase().chars().filter(is_kept).collect::<String>()
    };
    let [listed_digits, actual_digits] = [listed, actual].map(|name| only(name, char::is_ascii_digit));
    let [listed, actual] = [listed, actual].map(|name| only(name, |letter| letter.is_alphabetic()));
    let slips = usize::from(listed.len() >= SHORTEST_MISSPELT);
    listed_digits == actual_digits && strsim::damerau_levenshtein(&listed, &actual) <= slips
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_slip_is_one_letter_or_another_case() {
        assert!(is_slip("phoen", "phone") && is_slip("last_name", "lastName") && is_slip("ip", "IP"));
        assert!(!is_slip("line1", "line2") && !is_slip("ip", "id") && !is_slip("2", "3"));
    }
}
