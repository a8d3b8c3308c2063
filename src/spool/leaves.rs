//! Visits and replaces the single values within a column's value: itself, an array's elements, or the members of a
//! document, an hstore or a composite value.

mod printed;

use anyhow::{Context, Result};
use serde::de::IgnoredAny;

use super::scalar::Scalar;
use super::wire::{self, Fields};
use crate::catalog::{Column, WireType};

/// The bytes of MD5, SHA-1, SHA-256 and SHA-512.
const HASH_LENGTHS: [usize; 4] = [16, 20, 32, 64];

/// How a column's values are built.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Shape {
    Scalar(Scalar),
    /// Text that is read as a document where it is JSON, or what PHP has serialized.
    TextOrJson,
    /// Bytes that are read as such a text where they are one, and as hexadecimal digits where they may be a hash.
    Binary,
    Hstore,
    /// A composite value in its text form, with the names of its fields.
    Record(Vec<String>),
    /// An array in its text form.
    PrintedArray(Box<Shape>),
    /// A document that follows so many bytes of header.
    Json(usize),
    Array(Box<Shape>),
    SearchVector,
    /// Nothing in it can be reached.
    Closed,
}

/// A single value, as text.
pub struct Leaf<'a> {
    pub text: &'a str,
    /// The names of the JSON members that lead to it.
    pub path: &'a [String],
    /// Whether it is the name of a JSON member.
    pub is_member_name: bool,
}

/// Gives a leaf's replacement, or `None` to leave it.
type Visit<'a> = &'a mut dyn FnMut(Leaf) -> Result<Option<String>>;

impl Shape {
    pub fn of(column: &Column) -> Shape {
        match &column.wire_type {
            WireType::Label => Shape::Closed,
            WireType::Printed => Shape::Scalar(Scalar::Literal),
            other => Shape::named(other.sql()),
        }
    }

    /// The same, but a text that holds a document is opened as one.
    pub fn with_documents(self) -> Shape {
        if self == Shape::Scalar(Scalar::Text) { Shape::TextOrJson } else { self }
    }

    /// As [`Shape::of`], but whatever has values within it is opened.
    pub fn opened(column: &Column) -> Shape {
        match Shape::of(column) {
            _ if column.wire_type == WireType::Label => Shape::Scalar(Scalar::Text),
            _ if column.wire_type == WireType::Printed => Shape::printed(&column.base_type, &column.fields),
            Shape::Scalar(Scalar::Bytes) => Shape::Binary,
            // Their words are sent without lengths, so others can take their places.
            Shape::Closed if ["tsquery", "jsonpath"].contains(&column.wire_type.sql()) => {
                Shape::Scalar(Scalar::Bytes)
            }
            other => other.with_documents(),
        }
    }

    fn printed(type_name: &str, fields: &[String]) -> Shape {
        if let Some(element) = type_name.strip_suffix("[]") {
            return Shape::PrintedArray(Box::new(Shape::printed(element, fields)));
        }
        match type_name.rsplit('.').next() {
            _ if !fields.is_empty() => Shape::Record(fields.to_vec()),
            Some("hstore") => Shape::Hstore,
            Some("citext") => Shape::Scalar(Scalar::Text),
            _ => Shape::Scalar(Scalar::Literal),
        }
    }

    fn named(type_name: &str) -> Shape {
        if let Some(element) = type_name.strip_suffix("[]") {
            return Shape::Array(Box::new(Shape::named(element)));
        }
        match type_name.split('(').next().unwrap_or_default() {
            "json" => Shape::Json(0),
            "jsonb" => Shape::Json(1),
            "tsvector" => Shape::SearchVector,
            name => Scalar::named(name).map_or(Shape::Closed, Shape::Scalar),
        }
    }

    /// The shape under any array.
    pub fn element(&self) -> &Shape {
        match self {
            Shape::Array(element) | Shape::PrintedArray(element) => element,
            other => other,
        }
    }

    /// Whether people's words can be in it.
    pub fn holds_text(&self) -> bool {
        match self.element() {
            Shape::Scalar(scalar) => matches!(scalar, Scalar::Text | Scalar::Literal | Scalar::Bytes),
            other => *other != Shape::Closed,
        }
    }

    /// The value that holds nothing, where the type has one. `old` is any value of the column.
    pub fn empty(&self, old: &[u8]) -> Option<Vec<u8>> {
        match self {
            Shape::Scalar(Scalar::Text | Scalar::Bytes)
            | Shape::TextOrJson
            | Shape::Binary
            | Shape::Hstore => Some(Vec::new()),
            Shape::PrintedArray(_) => Some(b"{}".into()),
            Shape::Json(header) => {
                let is_list = old.get(*header) == Some(&b'[');
                Some([&old[..*header], if is_list { b"[]" } else { b"{}" }].concat())
            }
            // No dimensions, no NULLs, and the elements' type.
            Shape::Array(_) => Some([&[0; 8], old.get(8..12)?].concat()),
            Shape::SearchVector => Some(vec![0; 4]),
            _ => None,
        }
    }

    pub fn each_leaf(&self, bytes: &[u8], mut visit: impl FnMut(Leaf)) -> Result<()> {
        let mut leave = |leaf: Leaf| {
            visit(leaf);
            Ok(None)
        };
        self.rewrite(bytes, &mut leave).map(drop)
    }

    /// The value with its leaves replaced, or `None` if `visit` replaced none.
    pub fn rewrite(&self, bytes: &[u8], visit: Visit) -> Result<Option<Vec<u8>>> {
        let text = || std::str::from_utf8(bytes);
        let if_changed = |new: String| (new.as_bytes() != bytes).then(|| new.into_bytes());
        match self {
            Shape::Scalar(scalar) => rewrite_scalar(*scalar, bytes, visit),
            Shape::TextOrJson if is_document(bytes) => rewrite_json(bytes, 0, visit),
            Shape::TextOrJson if printed::is_serialized(bytes) => {
                printed::rewrite_serialized(text()?, visit).map(if_changed)
            }
            Shape::TextOrJson => rewrite_scalar(Scalar::Text, bytes, visit),
            Shape::Binary if text().is_ok() => Shape::TextOrJson.rewrite(bytes, visit),
            Shape::Binary if HASH_LENGTHS.contains(&bytes.len()) => {
                let new = rewrite_scalar(Scalar::Text, hex::encode(bytes).as_bytes(), visit)?;
                Ok(new.map(|new| hex::decode(&new).unwrap_or(new)))
            }
            Shape::Binary => rewrite_scalar(Scalar::Bytes, bytes, visit),
            Shape::Hstore => printed::rewrite_hstore(text()?, visit).map(if_changed),
            Shape::Record(fields) => printed::rewrite_record(text()?, fields, visit).map(if_changed),
            Shape::PrintedArray(element) => printed::rewrite_array(text()?, element, visit).map(if_changed),
            Shape::Json(header) => rewrite_json(bytes, *header, visit),
            Shape::Array(element) => rewrite_array(element, bytes, visit),
            Shape::SearchVector => rewrite_vector(bytes, visit),
            Shape::Closed => Ok(None),
        }
    }
}

fn is_document(bytes: &[u8]) -> bool {
    matches!(bytes.first(), Some(b'{' | b'[')) && serde_json::from_slice::<IgnoredAny>(bytes).is_ok()
}

fn rewrite_scalar(scalar: Scalar, bytes: &[u8], visit: Visit) -> Result<Option<Vec<u8>>> {
    let Some(text) = scalar.decode(bytes) else { return Ok(None) };
    let Some(new) = visit(Leaf { text: &text, path: &[], is_member_name: false })? else { return Ok(None) };
    scalar.encode(&new, bytes).with_context(|| format!("`{new}` does not fit the column's type")).map(Some)
}

fn rewrite_array(element: &Shape, bytes: &[u8], visit: Visit) -> Result<Option<Vec<u8>>> {
    let dimensions = u32::from_be_bytes(*bytes.first_chunk().context("an array has no header")?);
    let (header, elements) = bytes.split_at(12 + 8 * dimensions as usize);
    let mut out = header.to_vec();
    for value in Fields(elements) {
        let new = value.map(|value| element.rewrite(value, visit)).transpose()?.flatten();
        wire::put(&mut out, new.as_deref().or(value));
    }
    Ok((out != bytes).then_some(out))
}

/// A vector is a count, and then each word with its positions. They are in order, so a word to be replaced is dropped.
fn rewrite_vector(bytes: &[u8], visit: Visit) -> Result<Option<Vec<u8>>> {
    let (mut rest, mut kept, mut count) = (&bytes[4..], Vec::new(), 0_u32);
    while let Some(end) = rest.iter().position(|&byte| byte == 0) {
        let positions = u16::from_be_bytes([rest[end + 1], rest[end + 2]]);
        let (entry, after) = rest.split_at(end + 3 + 2 * usize::from(positions));
        if rewrite_scalar(Scalar::Text, &entry[..end], visit)?.is_none() {
            kept.extend_from_slice(entry);
            count += 1;
        }
        rest = after;
    }
    let out = [&count.to_be_bytes()[..], &kept].concat();
    Ok((out != bytes).then_some(out))
}

/// Works on the document's text, so that the order of its members and the digits of its numbers stay as they are.
fn rewrite_json(bytes: &[u8], header: usize, visit: Visit) -> Result<Option<Vec<u8>>> {
    let mut out = bytes[..header].to_vec();
    let mut rest = std::str::from_utf8(&bytes[header..])?;
    let mut path: Vec<String> = Vec::new();
    while !rest.is_empty() {
        let (token, after) = rest.split_at(token_length(rest.as_bytes()));
        let mut new = None;
        match token.as_bytes()[0] {
            b'{' => path.push(String::new()),
            b'}' => drop(path.pop()),
            b'"' => {
                // Only half of a surrogate pair, which `json` accepts, cannot be decoded.
                let text = serde_json::from_str(token).unwrap_or_else(|_| token.trim_matches('"').to_owned());
                let is_member_name = after.trim_start().starts_with(':');
                new = visit(Leaf { text: &text, path: &path, is_member_name })?.map(quoted);
                if let Some(name) = path.last_mut().filter(|_| is_member_name) {
                    *name = text;
                }
            }
            b'-' | b'0'..=b'9' => {
                let number = visit(Leaf { text: token, path: &path, is_member_name: false })?;
                new = number
                    .map(|new| if new.parse::<serde_json::Number>().is_ok() { new } else { quoted(new) });
            }
            _ => {}
        }
        out.extend_from_slice(new.as_deref().unwrap_or(token).as_bytes());
        rest = after;
    }
    Ok((out != bytes).then_some(out))
}

fn quoted(text: String) -> String {
    serde_json::Value::from(text).to_string()
}

/// The length of the string or number with which valid JSON goes on, or else 1.
fn token_length(json: &[u8]) -> usize {
    match json[0] {
        b'"' => {
            let mut end = 1;
            while json[end] != b'"' {
                end += if json[end] == b'\\' { 2 } else { 1 };
            }
            end + 1
        }
        b'-' | b'0'..=b'9' => json.iter().take_while(|byte| b"0123456789+-.eE".contains(byte)).count(),
        _ => 1,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_document_changes_only_where_a_leaf_does() {
        let document = r#"{"z": 1.000000000000000000001, "a": [{"b": "x\"é"}, 7], "b": true}"#;
        let mut name_the_path = |leaf: Leaf| {
            let is_wanted = leaf.path[0] == "a" && !leaf.is_member_name;
            Ok(is_wanted.then(|| format!("{}={}", leaf.path.join("."), leaf.text)))
        };
        let new = Shape::Json(0).rewrite(document.as_bytes(), &mut name_the_path).unwrap().unwrap();
        let expected = r#"{"z": 1.000000000000000000001, "a": [{"b": "a.b=x\"é"}, "a=7"], "b": true}"#;
        assert_eq!(String::from_utf8(new).unwrap(), expected);
    }
}
