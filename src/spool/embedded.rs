//! Reads and replaces the values inside an array or a JSON document, and leaves all else as it is.

use itertools::Itertools;

use super::leaves::{Leaf, Shape};
use super::wire;
use crate::catalog::{Column, WireType};

/// A column whose values may hold keys.
#[derive(Clone, Debug)]
pub struct Container(Shape);

/// A string or number in a document, or an element of an array.
pub struct Inner {
    /// The names of the members that lead to it. Arrays on the way add none.
    pub path: Vec<String>,
    pub text: String,
}

impl Inner {
    fn of(leaf: &Leaf) -> Option<Inner> {
        (!leaf.is_member_name).then(|| Inner { path: leaf.path.to_vec(), text: leaf.text.to_owned() })
    }
}

impl Container {
    pub fn of(column: &Column) -> Option<Container> {
        let container = Container(Shape::of(column));
        (container.is_json() || column.element_type().is_some()).then_some(container)
    }

    pub fn is_json(&self) -> bool {
        matches!(self.0, Shape::Json(_))
    }

    /// What a value holds, in the order of its bytes. NULLs are left out, and so is what cannot be read.
    pub fn contents(&self, value: &[u8]) -> Vec<Inner> {
        let mut found = Vec::new();
        _ = self.0.each_leaf(value, |leaf| found.extend(Inner::of(&leaf)));
        found
    }

    /// The value with the texts that `change` gives in place of the old ones. Nothing if it gives none, or one that
    /// the type does not take.
    pub fn rewrite(&self, value: &[u8], mut change: impl FnMut(&Inner) -> Option<String>) -> Option<Vec<u8>> {
        self.0.rewrite(value, &mut |leaf| Ok(Inner::of(&leaf).as_ref().and_then(&mut change))).ok()?
    }
}

fn element_field(element: &WireType, text: &str) -> Option<Vec<u8>> {
    let bytes = match element {
        WireType::Uuid => u128::from_str_radix(&text.replace('-', ""), 16).ok()?.to_be_bytes().into(),
        _ => wire::parse(element, text)?,
    };
    let mut field = Vec::new();
    wire::put(&mut field, Some(&bytes));
    Some(field)
}

/// A value as text, as [`Column::text_sql`] gives it.
pub fn text(column: &Column, value: &[u8]) -> Option<String> {
    match column.element_type() {
        Some(_) => Some(Container::of(column)?.contents(value).iter().map(|inner| &inner.text).join(",")),
        None => wire::text(&column.wire_type, value),
    }
}

/// The value that has this [`text`], for a column of texts, whole numbers or arrays.
pub fn from_text(column: &Column, text: &str) -> Option<Vec<u8>> {
    let Some(element) = column.element_type() else {
        return if column.wire_type == WireType::Printed {
            Some(text.into())
        } else {
            wire::parse(&column.wire_type, text)
        };
    };
    let type_oid = match element {
        WireType::Int2 => 21,
        WireType::Int4 => 23,
        WireType::Int8 => 20,
        WireType::Uuid => 2950,
        _ if column.base_type == "text[]" => 25,
        _ if column.base_type.starts_with("character varying") => 1043,
        _ => 1042,
    };
    let parts = text.split(',').filter(|part| !part.is_empty());
    let fields: Vec<_> = parts.map(|part| element_field(&element, part)).collect::<Option<_>>()?;
    let head = [1, 0, type_oid, fields.len() as u32, 1];
    Some(head.into_iter().flat_map(u32::to_be_bytes).chain(fields.concat()).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_chosen_members_of_a_document_change() {
        let old =
            r#" {"z": 1.50, "to": [{"id": 7}, {"id": "8"}], "big": 123456789012345678901234567890, "id": 9}"#;
        let new = Container(Shape::Json(0)).rewrite(old.as_bytes(), |inner| {
            (inner.path == ["to", "id"]).then(|| format!("{}0", inner.text))
        });
        assert_eq!(
            String::from_utf8(new.unwrap()).unwrap(),
            old.replace("7}", "70}").replace("\"8\"", "\"80\"")
        );
    }

    #[test]
    fn an_array_reads_back() {
        let column = Column { wire_type: WireType::Opaque("bigint[]".into()), ..Column::default() };
        let array = from_text(&column, "3,14,15").unwrap();
        let new =
            Container::of(&column).unwrap().rewrite(&array, |inner| (inner.text == "14").then(|| "9".into()));
        assert_eq!(text(&column, &new.unwrap()).unwrap(), "3,9,15");
    }
}
