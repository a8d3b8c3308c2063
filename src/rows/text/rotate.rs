//! New texts of the same length: other letters and digits in the last places, in a combination that the source does
//! not use.

use rustc_hash::FxHashMap;

use super::form::{Frame, alphabet, examples};
use crate::spool::{Values, wire};

pub struct Rotation {
    frame: Frame,
    /// The most places that change.
    places: usize,
    /// What may stand for a digit, a small letter and a capital.
    classes: [Vec<u8>; 3],
    /// By what is left of a text without its places: how many combinations there are, and the used ones, ascending.
    used: FxHashMap<i64, (u64, Vec<u64>)>,
}

/// A text taken apart.
struct Split {
    rest: i64,
    combinations: u64,
    combination: u64,
}

impl Rotation {
    /// With `is_narrow`, only the characters that the column has are used, and all that its texts share stays.
    pub fn new(values: &Values, places: usize, is_narrow: bool) -> Rotation {
        let frame = Frame::of(values, !is_narrow);
        let seen = alphabet(values, frame);
        // Both cases have the same letters, so that texts stay apart under `lower`.
        let is_allowed = |byte: &u8| {
            let cases = [byte.to_ascii_lowercase(), byte.to_ascii_uppercase()];
            !is_narrow || cases.iter().any(|&case| seen.contains(&char::from(case)))
        };
        let classes = [b'0'..=b'9', b'a'..=b'z', b'A'..=b'Z'].map(|class| class.filter(is_allowed).collect());
        let mut rotation = Rotation { frame, places, classes, used: FxHashMap::default() };
        for text in examples(values) {
            let Split { rest, combinations, combination } = rotation.split(text);
            rotation.used.entry(rest).or_insert((combinations, Vec::new())).1.push(combination);
        }
        for (_, used) in rotation.used.values_mut() {
            used.sort_unstable();
            used.dedup();
        }
        rotation
    }

    /// Whether each text can have `most` further copies.
    pub fn has_room(&self, most: u32) -> bool {
        self.used
            .values()
            .all(|(combinations, used)| used.len() as u64 * (u64::from(most) + 1) <= *combinations)
    }

    /// Each place that may change, last first, with the characters that it may hold.
    fn places<'a>(&'a self, text: &'a str) -> impl Iterator<Item = (usize, &'a [u8])> {
        let class = |at: usize| self.classes.iter().find(|class| class.contains(&text.as_bytes()[at]));
        self.frame
            .inside(text)
            .rev()
            .filter_map(move |at| Some((at, class(at)?.as_slice())))
            .take(self.places)
    }

    fn split(&self, text: &str) -> Split {
        let mut rest = text.as_bytes().to_vec();
        let (mut combinations, mut combination) = (1, 0);
        for (at, class) in self.places(text) {
            combination += combinations * class.iter().position(|&byte| byte == rest[at]).unwrap_or(0) as u64;
            combinations *= class.len() as u64;
            rest[at] = class[0];
        }
        let rest = wire::hash(String::from_utf8_lossy(&rest).to_lowercase().as_bytes());
        Split { rest, combinations, combination }
    }

    pub fn write(&self, text: &str, copy_index: u32, out: &mut Vec<u8>) {
        /// A prime above any number of combinations scatters the turns over the free ones.
        const SCATTER: u128 = (1 << 61) - 1;
        let start = out.len();
        out.extend_from_slice(text.as_bytes());
        let split = self.split(text);
        let Some((combinations, used)) = self.used.get(&split.rest) else { return };
        let rank = used.partition_point(|&other| other < split.combination) as u64;
        let turn = u64::from(copy_index - 1) * used.len() as u64 + rank;
        let free = (combinations - used.len() as u64).max(1);
        let mut combination = nth_unused(used, (u128::from(turn) * SCATTER % u128::from(free)) as u64);
        for (at, class) in self.places(text) {
            out[start + at] = class[(combination % class.len() as u64) as usize];
            combination /= class.len() as u64;
        }
    }
}

/// The number that is not in the ascending `used`, and has `n` such numbers before it.
fn nth_unused(used: &[u64], n: u64) -> u64 {
    let (mut low, mut high) = (0, used.len());
    while low < high {
        let middle = (low + high) / 2;
        if used[middle] - middle as u64 <= n { low = middle + 1 } else { high = middle }
    }
    n + low as u64
}
