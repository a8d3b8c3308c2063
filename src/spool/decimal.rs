//! Integers, numerics and floats in binary COPY format, as whole multiples of a power of ten.
//!
//! At the *scale* 2, the number 1234 stands for 12.34.

use super::wire;
use crate::catalog::WireType;

/// Values with more places are not read.
const MAX_SCALE: u32 = 6;
const NEGATIVE: u16 = 0x4000;

fn is_float(wire_type: &WireType) -> bool {
    matches!(wire_type, WireType::Opaque(name) if name == "double precision")
}

pub fn is_decimal(wire_type: &WireType) -> bool {
    wire_type.is_integer() || *wire_type == WireType::Numeric || is_float(wire_type)
}

/// The places that a value has after its point, or 0 if it has too many.
pub fn scale(wire_type: &WireType, bytes: &[u8]) -> u32 {
    let shown = match bytes {
        [_, _, _, _, _, _, high, low, ..] if *wire_type == WireType::Numeric => {
            u16::from_be_bytes([*high, *low])
        }
        _ => 0,
    };
    (u32::from(shown).min(MAX_SCALE)..=MAX_SCALE)
        .find(|&scale| read(wire_type, bytes, scale).is_some())
        .unwrap_or(0)
}

/// A value at a scale, if it is whole there.
pub fn read(wire_type: &WireType, bytes: &[u8], scale: u32) -> Option<i64> {
    let unit = 10i64.pow(scale);
    if is_float(wire_type) {
        let float = f64::from_be_bytes(bytes.try_into().ok()?);
        let number = (float * unit as f64).round();
        return (number / unit as f64 == float && number.abs() < 1e15).then_some(number as i64);
    }
    if *wire_type != WireType::Numeric {
        return wire::number(wire_type, bytes)?.checked_mul(unit);
    }
    // Its digits are to the base 10,000, and the weight is the power of the first.
    let words: Vec<u16> = bytes.as_chunks().0.iter().map(|&word| u16::from_be_bytes(word)).collect();
    let (&[_, weight, sign @ (0 | NEGATIVE), _], digits) = words.split_first_chunk()? else { return None };
    let whole =
        digits.iter().try_fold(0i128, |n, &digit| n.checked_mul(10_000)?.checked_add(digit.into()))?;
    let power = 4 * (i32::from(weight as i16) + 1 - digits.len() as i32) + scale as i32;
    let factor = 10i128.checked_pow(power.unsigned_abs())?;
    let size = if power >= 0 {
        whole.checked_mul(factor)?
    } else {
        (whole % factor == 0).then(|| whole / factor)?
    };
    i64::try_from(if sign == NEGATIVE { -size } else { size }).ok()
}

/// A finite value as a float.
pub fn approximate(wire_type: &WireType, bytes: &[u8]) -> Option<f64> {
    if is_float(wire_type) {
        return Some(f64::from_be_bytes(bytes.try_into().ok()?)).filter(|float| float.is_finite());
    }
    let scale = if wire_type.is_integer() { 0 } else { scale(wire_type, bytes) };
    Some(read(wire_type, bytes, scale)? as f64 / 10f64.powi(scale as i32))
}

/// Writes a number at a scale as a field.
pub fn put(out: &mut Vec<u8>, wire_type: &WireType, number: i64, scale: u32) {
    if is_float(wire_type) {
        return wire::put(out, Some(&(number as f64 / 10f64.powi(scale as i32)).to_be_bytes()));
    }
    if *wire_type != WireType::Numeric {
        return wire::put_number(out, wire_type, number);
    }
    // Five digits before the point and two after it; the server drops the zeros at both ends.
    let size = u128::from(number.unsigned_abs()) * 10u128.pow(8 - scale);
    let digits = (0..7).rev().map(|place| (size / 10_000u128.pow(place) % 10_000) as u16);
    let head = [7, 4, if number < 0 { NEGATIVE } else { 0 }, scale as u16];
    wire::put_with(out, |out| out.extend(head.into_iter().chain(digits).flat_map(u16::to_be_bytes)));
}

#[cfg(test)]
mod tests {
    use super::*;

    proptest::proptest! {
        #![proptest_config(crate::testing::cases(256))]

        #[test]
        fn numbers_read_back(number in -10i64.pow(12)..10i64.pow(12), places in 0..=MAX_SCALE) {
            for wire_type in [WireType::Numeric, WireType::Opaque("double precision".into())] {
                let mut out = Vec::new();
                put(&mut out, &wire_type, number, places);
                assert_eq!(read(&wire_type, &out[4..], places), Some(number));
                assert!(scale(&wire_type, &out[4..]) <= places);
            }
        }
    }
}
