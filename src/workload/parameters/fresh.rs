//! Values that no row has at any size, for the unique keys of new rows.

use super::column::CatalogColumn;
use super::value::Value;

/// How far apart the values of one parameter lie, so that other parameters have room between them.
const STRIDE: i64 = 256;

#[derive(Clone, Debug, PartialEq)]
pub struct Fresh {
    form: Form,
    /// Tells it from the other parameters.
    serial: i64,
}

#[derive(Clone, Debug, PartialEq)]
enum Form {
    /// Counts down from this.
    Number(i64),
    Uuid,
    /// Like this one, with another start. The end of a text, such as an address's domain, is what checks look at most.
    Text(String),
}

impl Fresh {
    pub fn new(column: &CatalogColumn, like: &Value, serial: i64) -> Option<Fresh> {
        let form = match (column.type_name.as_str(), like) {
            ("int2", _) => Form::Number(i16::MAX.into()),
            ("int4" | "numeric", _) => Form::Number(i32::MAX.into()),
            ("int8", _) => Form::Number(i64::MAX),
            ("uuid", _) => Form::Uuid,
            (_, Value::Text(text)) if column.is_text => Form::Text(text.clone()),
            _ => return None,
        };
        Some(Fresh { form, serial })
    }

    pub fn value(&self, nth: usize) -> Value {
        let serial = self.serial + STRIDE * nth as i64;
        match &self.form {
            Form::Number(highest) => Value::number(highest - serial),
            Form::Uuid => Value::Text(format!("ffffffff-ffff-4fff-bfff-{serial:012x}")),
            Form::Text(like) => {
                let start = format!("z{serial:x}q");
                Value::Text(start.chars().chain(like.chars().skip(start.len())).collect())
            }
        }
    }
}
