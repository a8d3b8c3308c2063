//! Keeps the labels of siblings in a tree apart.

use rustc_hash::{FxHashMap, FxHashSet};

/// How a label that a sibling has is replaced.
pub enum Renaming {
    /// By a number of this width, in decimal digits while those are enough and the source has no letters.
    Steps { width: usize, is_decimal: bool, is_lowercase: bool },
    /// By a number where it is one, else by itself with this and a number after it, within `limit` characters.
    Suffix { joiner: &'static str, limit: usize },
}

/// A row's parent and the label that it would like.
pub struct Wish {
    pub parent: u32,
    pub label: String,
    /// Whether it is a source row in its old place, which keeps its label.
    pub is_settled: bool,
}

impl Renaming {
    /// What the labels that replace this one have in common.
    fn stem<'a>(&self, label: &'a str) -> &'a str {
        let is_number = matches!(self, Renaming::Steps { .. }) || label.parse::<u64>().is_ok();
        if is_number { "" } else { label }
    }

    /// The `n`th label of a stem, counted from 1, while there is one.
    fn nth(&self, stem: &str, n: u64) -> Option<String> {
        match *self {
            Renaming::Steps { width, is_decimal, is_lowercase } => {
                let is_small = 10u64.checked_pow(width as u32).is_none_or(|end| n < end);
                let step = digits(n, if is_decimal && is_small { 10 } else { 36 }, width)?;
                Some(if is_lowercase { step } else { step.to_uppercase() })
            }
            Renaming::Suffix { .. } if stem.is_empty() => Some(n.to_string()),
            Renaming::Suffix { joiner, limit } => {
                let suffix = format!("{}{}", if stem.contains(' ') { " " } else { joiner }, n + 1);
                Some(stem.chars().take(limit.checked_sub(suffix.len())?).chain(suffix.chars()).collect())
            }
        }
    }

    /// A label for each row that none of its siblings has. Nothing where the labels run out.
    pub fn apply(&self, mut wishes: Vec<Wish>) -> Option<Vec<String>> {
        let settled = wishes.iter().filter(|wish| wish.is_settled);
        let mut taken: FxHashSet<(u32, String)> =
            settled.map(|wish| (wish.parent, wish.label.clone())).collect();
        let mut tried = FxHashMap::<(u32, String), u64>::default();
        for wish in wishes.iter_mut().filter(|wish| !wish.is_settled) {
            let stem = self.stem(&wish.label).to_owned();
            while !taken.insert((wish.parent, wish.label.clone())) {
                let n = tried.entry((wish.parent, stem.clone())).or_default();
                *n += 1;
                wish.label = self.nth(&stem, *n)?;
            }
        }
        Some(wishes.into_iter().map(|wish| wish.label).collect())
    }
}

/// A number in exactly `width` digits, if it has no more.
fn digits(mut number: u64, base: u32, width: usize) -> Option<String> {
    let mut digits = vec!['0'; width];
    for digit in digits.iter_mut().rev() {
        *digit = char::from_digit((number % u64::from(base)) as u32, base)?;
        number /= u64::from(base);
    }
    (number == 0).then(|| digits.into_iter().collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn wishes(labels: &[(u32, &str, bool)]) -> Vec<Wish> {
        labels
            .iter()
            .map(|&(parent, label, is_settled)| Wish { parent, label: label.into(), is_settled })
            .collect()
    }

    #[test]
    fn source_rows_keep_their_labels_and_cousins_may_share_one() {
        let wishes =
            wishes(&[(0, "news", false), (0, "news", true), (0, "news-2", true), (1, "news", false)]);
        let labels = Renaming::Suffix { joiner: "-", limit: 20 }.apply(wishes).unwrap();
        assert_eq!(labels, ["news-3", "news", "news-2", "news"]);
    }

    #[test]
    fn steps_run_out_at_their_width() {
        let steps = Renaming::Steps { width: 1, is_decimal: false, is_lowercase: false };
        assert_eq!(steps.apply(wishes(&[(0, "1", false); 35])).unwrap()[34], "Z");
        assert!(steps.apply(wishes(&[(0, "1", false); 36])).is_none());
    }
}
