//! New texts of the same length: other letters and digits in the last places, in a combination that the source does
//! not use.

use itertools::Itertools;
use smallvec::SmallVec;

use super::folded;
use super::form::{Frame, alphabet, examples};
use crate::spool::Values;

pub struct Rotation {
    frame: Frame,
    /// The most places that change.
    places: usize,
    /// What may stand for a digit, a small letter and a capital.
    classes: [Vec<u8>; 3],
    /// The texts of the source, ascending. A sorted list pages far better than a map of lists would.
    used: Vec<Used>,
    /// How often the combinations that are used fit into all, where they are most crowded.
    room: u64,
}

struct Used {
    /// A hash of what is left of the text without its places.
    rest: i64,
    combination: u64,
}

/// A text taken apart.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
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
        let mut rotation = Rotation { frame, places, classes, used: Vec::new(), room: 0 };
        let splits = examples(values).map(|text| rotation.split(text));
        let splits = splits.sorted_unstable().dedup().collect_vec();
        let alike = splits.chunk_by(|a, b| a.rest == b.rest);
        rotation.room =
            alike.map(|alike| alike[0].combinations / alike.len() as u64).min().unwrap_or(u64::MAX);
        rotation.used =
            splits.into_iter().map(|Split { rest, combination, .. }| Used { rest, combination }).collect();
        rotation
    }

    /// Whether each text can have `most` further copies.
    pub fn has_room(&self, most: u32) -> bool {
        u64::from(most) < self.room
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
        let mut rest = SmallVec::<[u8; 64]>::from_slice(text.as_bytes());
        let (mut combinations, mut combination) = (1, 0);
        for (at, class) in self.places(text) {
            combination += combinations * class.iter().position(|&byte| byte == rest[at]).unwrap_or(0) as u64;
            combinations *= class.len() as u64;
            rest[at] = class[0];
        }
        let rest = folded(&String::from_utf8_lossy(&rest));
        Split { rest, combinations, combination }
    }

    pub fn write(&self, text: &str, copy_index: u32, out: &mut Vec<u8>) {
        /// A prime above any number of combinations scatters the turns over the free ones.
        const SCATTER: u128 = (1 << 61) - 1;
        let start = out.len();
        out.extend_from_slice(text.as_bytes());
        let split = self.split(text);
        let used = &self.used[self.used.partition_point(|other| other.rest < split.rest)..];
        // Most texts have few others with their rest, so the end of those is sought nearby first.
        let is_alike = |other: &Used| other.rest == split.rest;
        let reach =
            (0..).map(|power| 1 << power).find(|&reach| !used.get(reach).is_some_and(is_alike)).unwrap_or(0);
        let used = &used[..used[..reach.min(used.len())].partition_point(is_alike)];
        if used.is_empty() {
            return;
        }
        let rank = used.partition_point(|other| other.combination < split.combination) as u64;
        let turn = u64::from(copy_index - 1) * used.len() as u64 + rank;
        let free = (split.combinations - used.len() as u64).max(1);
        let mut combination = nth_unused(used, (u128::from(turn) * SCATTER % u128::from(free)) as u64);
        for (at, class) in self.places(text) {
            out[start + at] = class[(combination % class.len() as u64) as usize];
            combination /= class.len() as u64;
        }
    }
}

/// The number that is not in the ascending `used`, and has `n` such numbers before it.
fn nth_unused(used: &[Used], n: u64) -> u64 {
    let (mut low, mut high) = (0, used.len());
    while low < high {
        let middle = (low + high) / 2;
        if used[middle].combination - middle as u64 <= n { low = middle + 1 } else { high = middle }
    }
    n + low as u64
}
