//! Ranges of times and dates.

use super::wire;
use crate::catalog::WireType;

/// The type of the times in a column of times or of their ranges.
pub fn element_type(wire_type: &WireType) -> Option<WireType> {
    match wire_type {
        WireType::Opaque(name) if name == "daterange" => Some(WireType::Date),
        WireType::Opaque(name) if name == "tsrange" || name == "tstzrange" => Some(WireType::Timestamp),
        _ => wire_type.is_time().then(|| wire_type.clone()),
    }
}

/// A range in binary format: a byte of flags, then a field for each end that it has.
pub struct TimeRange<'a> {
    flags: u8,
    ends: wire::Fields<'a>,
}

impl<'a> TimeRange<'a> {
    const EMPTY: u8 = 1;
    const HAS_LOWER_END: u8 = 2;
    const NO_LOWER: u8 = 8;
    const NO_UPPER: u8 = 16;

    pub fn read(bytes: &'a [u8]) -> TimeRange<'a> {
        let (&flags, ends) = bytes.split_first().unwrap_or((&TimeRange::EMPTY, &[]));
        TimeRange { flags, ends: wire::Fields(ends) }
    }

    /// Its ends, where the least and the greatest number stand for none. An empty range has no ends.
    pub fn ends(mut self, element: &WireType) -> Option<[i64; 2]> {
        let flags = self.flags;
        let mut end = |missing: u8| match flags & missing {
            0 => wire::number(element, self.ends.next()??),
            _ => None,
        };
        let ends =
            [end(TimeRange::NO_LOWER).unwrap_or(i64::MIN), end(TimeRange::NO_UPPER).unwrap_or(i64::MAX)];
        (flags & TimeRange::EMPTY == 0).then_some(ends)
    }

    /// Appends the bytes of the range from `start` up to, but not including, `end`.
    pub fn write(element: &WireType, start: i64, end: Option<i64>, out: &mut Vec<u8>) {
        out.push(TimeRange::HAS_LOWER_END | if end.is_none() { TimeRange::NO_UPPER } else { 0 });
        for time in [start].into_iter().chain(end) {
            wire::put_number(out, element, time);
        }
    }

    /// Appends the bytes of the range with moved ends.
    pub fn write_moved(self, element: &WireType, moved: impl Fn(i64) -> i64, out: &mut Vec<u8>) {
        out.push(self.flags);
        for end in self.ends {
            match end.and_then(|bytes| wire::number(element, bytes)) {
                Some(time) => wire::put_number(out, element, moved(time)),
                None => wire::put(out, end),
            }
        }
    }
}
