//! Single values between PostgreSQL's binary format and text, so that one mask serves a value in any type.

use std::borrow::Cow;
use std::net::IpAddr;

use itertools::Itertools;
use jiff::SignedDuration;
use jiff::civil::{DateTime, date};

use super::wire;
use crate::catalog::WireType;

/// Where PostgreSQL's times begin.
const EPOCH: DateTime = date(2000, 1, 1).at(0, 0, 0, 0);
const NEGATIVE: u16 = 0x4000;

/// A type whose values can be read as text and written back.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scalar {
    Text,
    /// A literal with a syntax of its own, such as XML or an extension's type.
    Literal,
    Bytes,
    Uuid,
    Inet,
    /// Of so many bytes.
    Integer(usize),
    Float(usize),
    Numeric,
    Date,
    Timestamp,
}

impl Scalar {
    /// For a type's name as PostgreSQL prints it, without a modifier.
    pub fn named(name: &str) -> Option<Scalar> {
        Some(match name {
            "text" | "character varying" | "character" | "name" => Scalar::Text,
            "xml" => Scalar::Literal,
            "bytea" => Scalar::Bytes,
            "uuid" => Scalar::Uuid,
            "inet" | "cidr" => Scalar::Inet,
            "smallint" => Scalar::Integer(2),
            "integer" => Scalar::Integer(4),
            "bigint" => Scalar::Integer(8),
            "real" => Scalar::Float(4),
            "double precision" => Scalar::Float(8),
            "numeric" => Scalar::Numeric,
            "date" => Scalar::Date,
            _ if name.starts_with("timestamp") => Scalar::Timestamp,
            _ => return None,
        })
    }

    /// `None` for a value that tells nothing, such as NaN or an infinite date.
    pub fn decode(self, bytes: &[u8]) -> Option<Cow<'_, str>> {
        let text = match self {
            Scalar::Text | Scalar::Literal => return Some(String::from_utf8_lossy(bytes)),
            Scalar::Bytes => bytes.iter().map(|&byte| char::from(byte)).collect(),
            Scalar::Uuid => wire::text(&WireType::Uuid, bytes)?,
            Scalar::Inet => address(bytes.get(4..)?)?.to_string(),
            Scalar::Integer(2) => wire::text(&WireType::Int2, bytes)?,
            Scalar::Integer(4) => wire::text(&WireType::Int4, bytes)?,
            Scalar::Integer(_) => wire::text(&WireType::Int8, bytes)?,
            Scalar::Float(4) => float_text(f32::from_be_bytes(bytes.try_into().ok()?).into())?,
            Scalar::Float(_) => float_text(f64::from_be_bytes(bytes.try_into().ok()?))?,
            Scalar::Numeric => numeric_text(bytes)?,
            Scalar::Date => time_text(wire::number(&WireType::Date, bytes)?)?,
            Scalar::Timestamp => time_text(wire::number(&WireType::Timestamp, bytes)?)?,
        };
        Some(text.into())
    }

    /// The bytes of `text`, which takes the place of the value `old`.
    pub fn encode(self, text: &str, old: &[u8]) -> Option<Vec<u8>> {
        Some(match self {
            Scalar::Text | Scalar::Literal => text.into(),
            Scalar::Bytes => text.chars().map(|letter| letter as u8).collect(),
            Scalar::Uuid => u128::from_str_radix(&text.replace('-', ""), 16).ok()?.to_be_bytes().into(),
            Scalar::Inet => inet_bytes(text.parse().ok()?, old.first_chunk()?),
            Scalar::Integer(size) => {
                let largest = (1i128 << (8 * size - 1)) - 1;
                text.parse::<i128>().ok()?.clamp(-largest, largest).to_be_bytes()[16 - size..].into()
            }
            Scalar::Float(4) => text.parse::<f32>().ok()?.to_be_bytes().into(),
            Scalar::Float(_) => text.parse::<f64>().ok()?.to_be_bytes().into(),
            Scalar::Numeric => numeric_bytes(text)?,
            Scalar::Date => ((since_epoch(text)?.as_hours() / 24) as i32).to_be_bytes().into(),
            Scalar::Timestamp => (since_epoch(text)?.as_micros() as i64).to_be_bytes().into(),
        })
    }
}

fn address(bytes: &[u8]) -> Option<IpAddr> {
    let version_4 = <[u8; 4]>::try_from(bytes).map(IpAddr::from);
    version_4.or_else(|_| <[u8; 16]>::try_from(bytes).map(IpAddr::from)).ok()
}

/// `header` is the old value's: its family, the bits of its network, whether it is a `cidr`, and its length.
fn inet_bytes(address: IpAddr, header: &[u8; 4]) -> Vec<u8> {
    let mut octets = match address {
        IpAddr::V4(address) => address.octets().to_vec(),
        IpAddr::V6(address) => address.octets().to_vec(),
    };
    let &[_, network_bits, is_cidr, _] = header;
    if is_cidr != 0 {
        for bit in usize::from(network_bits)..8 * octets.len() {
            octets[bit / 8] &= !(0x80 >> (bit % 8));
        }
    }
    [&header[..], &octets].concat()
}

fn float_text(value: f64) -> Option<String> {
    value.is_finite().then(|| value.to_string())
}

fn time_text(microseconds: i64) -> Option<String> {
    Some(EPOCH.checked_add(SignedDuration::from_micros(microseconds)).ok()?.to_string())
}

fn since_epoch(text: &str) -> Option<SignedDuration> {
    Some(text.parse::<DateTime>().ok()?.duration_since(EPOCH))
}

/// A numeric is a count of digits in base 10,000, the power of the first, a sign, a scale, and the digits.
fn numeric_text(bytes: &[u8]) -> Option<String> {
    let words = bytes.as_chunks().0.iter().map(|&word| u16::from_be_bytes(word)).collect_vec();
    let (&[_, weight, sign, scale], digits) = words.split_first_chunk()?;
    let sign = match sign {
        0 => "",
        NEGATIVE => "-",
        _ => return None,
    };
    let weight = i32::from(weight as i16);
    let digit = |power: i32| {
        let digit = usize::try_from(weight - power).ok().and_then(|at| digits.get(at));
        format!("{:04}", digit.unwrap_or(&0))
    };
    let whole: String = (0..=weight).rev().map(digit).collect();
    let whole = format!("{sign}{:0>1}", whole.trim_start_matches('0'));
    let fraction: String = (1..=i32::from(scale.div_ceil(4))).map(|place| digit(-place)).collect();
    Some(if scale == 0 { whole } else { format!("{whole}.{}", &fraction[..scale.into()]) })
}

fn numeric_bytes(text: &str) -> Option<Vec<u8>> {
    let sign = if text.starts_with('-') { NEGATIVE } else { 0 };
    let unsigned = text.trim_start_matches('-');
    let (whole, fraction) = unsigned.split_once('.').unwrap_or((unsigned, ""));
    let whole_width = whole.len().next_multiple_of(4);
    let fraction_width = fraction.len().next_multiple_of(4);
    let padded = format!("{whole:0>whole_width$}{fraction:0<fraction_width$}");
    let mut words =
        vec![(padded.len() / 4) as u16, (whole_width / 4) as u16 - 1, sign, fraction.len() as u16];
    for start in (0..padded.len()).step_by(4) {
        words.push(padded.get(start..start + 4)?.parse().ok()?);
    }
    Some(words.into_iter().flat_map(u16::to_be_bytes).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    proptest::proptest! {
        #![proptest_config(crate::testing::cases(256))]
        #[test]
        fn decimals_read_back(text in r"-?(0|[1-9][0-9]{0,14})(\.[0-9]{1,9})?") {
            let bytes = Scalar::Numeric.encode(&text, &[]).unwrap();
            assert_eq!(Scalar::Numeric.decode(&bytes).unwrap(), text);
        }

        #[test]
        fn times_read_back(microseconds in -1i64 << 55..1 << 55) {
            let bytes = microseconds.to_be_bytes();
            let text = Scalar::Timestamp.decode(&bytes).unwrap();
            assert_eq!(Scalar::Timestamp.encode(&text, &bytes).unwrap(), bytes);
        }
    }

    #[test]
    fn a_network_has_no_bits_beyond_its_length() {
        let network = [2, 20, 1, 4, 192, 168, 16, 0];
        assert_eq!(Scalar::Inet.encode("10.1.255.7", &network).unwrap(), [2, 20, 1, 4, 10, 1, 240, 0]);
    }
}
