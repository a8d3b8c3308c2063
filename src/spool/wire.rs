//! PostgreSQL's binary COPY format.

use crate::catalog::{Column, WireType};
use crate::model::{DAY, NO_VALUE};

pub const HEADER: &[u8] = b"PGCOPY\n\xff\r\n\0\0\0\0\0\0\0\0\0";
pub const TRAILER: &[u8] = &[0xff, 0xff];

/// The rows in some tuples.
#[derive(Clone, Debug)]
pub struct Rows<'a>(pub &'a [u8]);

impl<'a> Iterator for Rows<'a> {
    type Item = Fields<'a>;

    #[inline]
    fn next(&mut self) -> Option<Fields<'a>> {
        let (count, body) = self.0.split_first_chunk()?;
        let mut rest = Fields(body);
        for _ in 0..i16::from_be_bytes(*count) {
            rest.next()?;
        }
        self.0 = rest.0;
        Some(Fields(&body[..body.len() - rest.0.len()]))
    }
}

/// The fields of one row; `None` is NULL.
#[derive(Clone, Debug)]
pub struct Fields<'a>(pub &'a [u8]);

impl<'a> Iterator for Fields<'a> {
    type Item = Option<&'a [u8]>;

    #[inline]
    fn next(&mut self) -> Option<Option<&'a [u8]>> {
        let (length, rest) = self.0.split_first_chunk()?;
        let Ok(length) = usize::try_from(i32::from_be_bytes(*length)) else {
            self.0 = rest;
            return Some(None);
        };
        let (value, rest) = rest.split_at_checked(length)?;
        self.0 = rest;
        Some(Some(value))
    }
}

#[inline]
pub fn begin_row(out: &mut Vec<u8>, fields: usize) {
    out.extend_from_slice(&(fields as i16).to_be_bytes());
}

#[inline]
pub fn put(out: &mut Vec<u8>, value: Option<&[u8]>) {
    out.extend_from_slice(&value.map_or(-1, |value| value.len() as i32).to_be_bytes());
    out.extend_from_slice(value.unwrap_or_default());
}

/// Writes a field whose bytes `write` appends.
#[inline]
pub fn put_with(out: &mut Vec<u8>, write: impl FnOnce(&mut Vec<u8>)) {
    let start = out.len();
    out.extend_from_slice(&[0; 4]);
    write(out);
    let length = (out.len() - start - 4) as u32;
    out[start..start + 4].copy_from_slice(&length.to_be_bytes());
}

/// The largest whole number that [`put_number`] can write.
pub fn largest(wire_type: &WireType) -> i64 {
    match wire_type {
        WireType::Int2 => i16::MAX.into(),
        WireType::Int4 => i32::MAX.into(),
        _ => i64::MAX,
    }
}

/// Writes a whole number, or a time in microseconds.
#[inline]
pub fn put_number(out: &mut Vec<u8>, wire_type: &WireType, number: i64) {
    match wire_type {
        WireType::Int2 => put(out, Some(&(number as i16).to_be_bytes())),
        WireType::Int4 => put(out, Some(&(number as i32).to_be_bytes())),
        WireType::Int8 | WireType::Timestamp | WireType::Timestamptz => put(out, Some(&number.to_be_bytes())),
        WireType::Date => put(out, Some(&(number.div_euclid(DAY) as i32).to_be_bytes())),
        WireType::Bool => put(out, Some(&[number as u8])),
        WireType::Numeric => {
            let digits =
                (0..5).rev().map(|place| (number.unsigned_abs() / 10_000u64.pow(place) % 10_000) as u16);
            let words = [5, 4, if number < 0 { 0x4000 } else { 0 }, 0].into_iter().chain(digits);
            put(out, Some(&words.flat_map(u16::to_be_bytes).collect::<Vec<_>>()));
        }
        _ => put(out, Some(number.to_string().as_bytes())),
    }
}

/// A whole number, a boolean, or a finite time in microseconds since 2000-01-01.
#[inline]
pub fn number(wire_type: &WireType, bytes: &[u8]) -> Option<i64> {
    match wire_type {
        WireType::Int2 => Some(i16::from_be_bytes(bytes.try_into().ok()?).into()),
        WireType::Int4 => Some(i32::from_be_bytes(bytes.try_into().ok()?).into()),
        WireType::Int8 => Some(i64::from_be_bytes(bytes.try_into().ok()?)),
        WireType::Timestamp | WireType::Timestamptz => Some(i64::from_be_bytes(bytes.try_into().ok()?))
            .filter(|time| ![i64::MIN, i64::MAX].contains(time)),
        WireType::Date => i64::from(i32::from_be_bytes(bytes.try_into().ok()?)).checked_mul(DAY),
        WireType::Bool => bytes.first().map(|&byte| byte.into()),
        WireType::Numeric => {
            let word = |at: usize| Some(i16::from_be_bytes(*bytes.as_chunks().0.get(at)?));
            let (digits, weight, sign) = (word(0)?, word(1)?, word(2)?);
            let sign = [(0, 1), (0x4000, -1)].iter().find(|known| known.0 == sign)?.1;
            let mut places = (digits == 0 || digits <= weight + 1).then_some(0..=weight)?;
            let whole = places.try_fold(0i64, |n, at| {
                n.checked_mul(10_000)?.checked_add(word(4 + at as usize).unwrap_or(0).into())
            });
            Some(sign * whole?)
        }
        _ => None,
    }
}

/// The text of a text, label, whole number, boolean or UUID.
pub fn text(wire_type: &WireType, bytes: &[u8]) -> Option<String> {
    match wire_type {
        WireType::Text | WireType::Label | WireType::Printed => Some(String::from_utf8_lossy(bytes).into()),
        WireType::Bool => Some((bytes != [0]).to_string()),
        WireType::Uuid => Some(String::from_utf8_lossy(&uuid_text(bytes)).into()),
        _ if wire_type.is_time() => None,
        _ => number(wire_type, bytes).map(|number| number.to_string()),
    }
}

/// The bytes of a text, label, integer or boolean that a user wrote.
pub fn parse(wire_type: &WireType, text: &str) -> Option<Vec<u8>> {
    match wire_type {
        WireType::Text | WireType::Label => Some(text.into()),
        WireType::Bool => Some(vec![text.parse::<bool>().ok()?.into()]),
        WireType::Int2 => Some(text.parse::<i16>().ok()?.to_be_bytes().into()),
        WireType::Int4 => Some(text.parse::<i32>().ok()?.to_be_bytes().into()),
        WireType::Int8 => Some(text.parse::<i64>().ok()?.to_be_bytes().into()),
        _ => None,
    }
}

fn uuid_text(bytes: &[u8]) -> [u8; 36] {
    let mut text = [b'-'; 36];
    let places = (0..36).filter(|place| ![8, 13, 18, 23].contains(place));
    let digits = bytes.iter().flat_map(|byte| [byte >> 4, byte & 15]);
    places.zip(digits).for_each(|(place, digit)| text[place] = b"0123456789abcdef"[digit as usize]);
    text
}

/// One number for a value, equal where PostgreSQL finds values equal: its [`number`] if it has one, else a hash.
#[inline]
pub fn digest(column: &Column, value: Option<&[u8]>) -> i64 {
    let Some(bytes) = value else { return NO_VALUE };
    match (&column.wire_type, number(&column.wire_type, bytes)) {
        (_, Some(number)) => number.max(NO_VALUE + 1),
        (wire_type, None) if wire_type.is_time() => {
            if bytes[0] < 0x80 {
                i64::MAX
            } else {
                NO_VALUE + 1
            }
        }
        (WireType::Numeric, None) => hash(&[&bytes[..6], &bytes[8..]].concat()),
        (WireType::Uuid, None) => hash(&uuid_text(bytes)),
        _ if column.loose_equality => hash(String::from_utf8_lossy(bytes).to_lowercase().as_bytes()),
        _ => hash(bytes),
    }
}

/// The digests of a column's infinities and NaN.
pub fn endless_digests(column: &Column) -> Vec<i64> {
    let floats = [f64::NAN, f64::INFINITY, f64::NEG_INFINITY];
    let values: Vec<Vec<u8>> = match &column.wire_type {
        wire_type if wire_type.is_time() => return vec![i64::MAX, NO_VALUE + 1],
        // No digits, and a sign that says which it is.
        WireType::Numeric => [0xc0, 0xd0, 0xf0].map(|sign| vec![0, 0, 0, 0, sign, 0, 0, 0]).into(),
        WireType::Opaque(name) if name == "double precision" => {
            floats.map(|float| float.to_be_bytes().into()).into()
        }
        WireType::Opaque(name) if name == "real" => {
            floats.map(|float| (float as f32).to_be_bytes().into()).into()
        }
        _ => Vec::new(),
    };
    values.iter().map(|bytes| digest(column, Some(bytes))).collect()
}

#[inline]
pub fn hash(bytes: &[u8]) -> i64 {
    (xxhash_rust::xxh3::xxh3_64(bytes) as i64).max(NO_VALUE + 1)
}

/// One digest for two; NULL if either is.
#[inline]
pub fn combine(a: i64, b: i64) -> i64 {
    if a == NO_VALUE || b == NO_VALUE {
        NO_VALUE
    } else {
        hash([a.to_le_bytes(), b.to_le_bytes()].as_flattened())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    proptest::proptest! {
        #![proptest_config(crate::testing::cases(256))]
        #[test]
        fn whole_numerics_read_back(whole in -i64::MAX..i64::MAX, shift in 0..63) {
            let mut out = Vec::new();
            put_number(&mut out, &WireType::Numeric, whole >> shift);
            assert_eq!(number(&WireType::Numeric, &out[4..]), Some(whole >> shift));
        }
    }
}
