//! The single values within the text forms of hstores, composite values, arrays, and what PHP has serialized.

use std::sync::LazyLock;

use anyhow::Result;
use regex::Regex;

use super::{Leaf, Shape, Visit};

/// A value between the punctuation of a printed one.
struct Item<'a> {
    text: &'a str,
    is_quoted: bool,
    is_key: bool,
    commas_before: usize,
}

/// `"key"=>"value", "other"=>NULL`
pub fn rewrite_hstore(text: &str, visit: Visit) -> Result<String> {
    let mut key = Vec::new();
    rewrite_items(text, |item| {
        if !item.is_quoted {
            return Ok(None);
        }
        if item.is_key {
            key = vec![item.text.to_owned()];
        }
        visit(Leaf { text: item.text, path: &key, is_member_name: item.is_key })
    })
}

/// `(one,"two words",)`
pub fn rewrite_record(text: &str, fields: &[String], visit: Visit) -> Result<String> {
    rewrite_items(text, |item| {
        let path = fields.get(item.commas_before..=item.commas_before).unwrap_or_default();
        visit(Leaf { text: item.text, path, is_member_name: false })
    })
}

/// `{one,"two words",NULL}`
pub fn rewrite_array(text: &str, element: &Shape, visit: Visit) -> Result<String> {
    rewrite_items(text, |item| {
        let is_bounds = item.text.starts_with('[') && item.text.ends_with('=');
        if !item.is_quoted && (item.text == "NULL" || is_bounds) {
            return Ok(None);
        }
        Ok(element.rewrite(item.text.as_bytes(), visit)?.map(String::from_utf8).transpose()?)
    })
}

fn rewrite_items(text: &str, mut replace: impl FnMut(Item) -> Result<Option<String>>) -> Result<String> {
    static ITEM: LazyLock<Regex> = LazyLock::new(|| {
        Regex::new(r#"(?s)"((?:[^"\\]|\\.|"")*)"|[^"{}(),]+"#).expect("the pattern is valid")
    });
    static ESCAPE: LazyLock<Regex> =
        LazyLock::new(|| Regex::new(r#"(?s)["\\](.)"#).expect("the pattern is valid"));
    let mut out = String::new();
    let (mut done, mut commas_before) = (0, 0);
    for groups in ITEM.captures_iter(text) {
        let whole = groups.get_match();
        let gap = &text[done..whole.start()];
        commas_before += gap.matches(',').count();
        done = whole.end();
        let unquoted = groups.get(1).map(|inner| ESCAPE.replace_all(inner.as_str(), "$1"));
        let new = replace(Item {
            text: unquoted.as_deref().unwrap_or(whole.as_str()),
            is_quoted: unquoted.is_some(),
            is_key: text[done..].starts_with("=>"),
            commas_before,
        })?;
        out += gap;
        match new {
            Some(new) => out += &format!("\"{}\"", new.replace('\\', "\\\\").replace('"', "\\\"")),
            None => out += whole.as_str(),
        }
    }
    Ok(out + &text[done..])
}

pub fn is_serialized(bytes: &[u8]) -> bool {
    matches!(bytes, [b'a' | b'O' | b's', b':', b'0'..=b'9', .., b'}' | b';'])
}

/// `a:1:{s:4:"name";s:3:"Ann";}`, which PHP reads only if the lengths are right.
pub fn rewrite_serialized(text: &str, visit: Visit) -> Result<String> {
    static START: LazyLock<Regex> =
        LazyLock::new(|| Regex::new(r#"s:([0-9]+):""#).expect("the pattern is valid"));
    let mut out = String::new();
    let mut rest = text;
    let mut key = None;
    while let Some(groups) = START.captures(rest) {
        let (gap, after) = (&rest[..groups.get_match().start()], &rest[groups.get_match().end()..]);
        let split = groups[1].parse().ok().and_then(|length| after.split_at_checked(length));
        let Some((value, after)) = split.and_then(|(value, after)| Some((value, after.strip_prefix("\";")?)))
        else {
            break;
        };
        // A string right after a key is its value. Any other is a key, or an item of a list.
        let path = Vec::from_iter(key.take().filter(|_| gap.is_empty()));
        let is_member_name = path.is_empty() && !text.starts_with('s');
        key = is_member_name.then(|| value.to_owned());
        let new = visit(Leaf { text: value, path: &path, is_member_name })?;
        let new = new.as_deref().unwrap_or(value);
        out += &format!("{gap}s:{}:\"{new}\";", new.len());
        rest = after;
    }
    // Where a length was wrong already, the rest is plain text.
    let new =
        if rest.contains('"') { visit(Leaf { text: rest, path: &[], is_member_name: false })? } else { None };
    Ok(out + new.as_deref().unwrap_or(rest))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn with_paths(shape: &Shape, text: &str) -> String {
        let mut name_the_path =
            |leaf: Leaf| Ok((!leaf.is_member_name).then(|| format!("{}={}", leaf.path.concat(), leaf.text)));
        String::from_utf8(shape.rewrite(text.as_bytes(), &mut name_the_path).unwrap().unwrap()).unwrap()
    }

    #[test]
    fn values_have_the_names_of_their_keys_and_fields() {
        assert_eq!(with_paths(&Shape::Hstore, r#""a"=>NULL, "b"=>"x\"y""#), r#""a"=>NULL, "b"=>"b=x\"y""#);
        let record = Shape::Record(["a", "b", "c"].map(String::from).into());
        assert_eq!(with_paths(&record, r#"("x,""y",,z)"#), r#"("a=x,\"y",,"c=z")"#);
        let records = Shape::PrintedArray(Box::new(record));
        assert_eq!(with_paths(&records, r#"{"(,y,)",NULL}"#), r#"{"(,\"b=y\",)",NULL}"#);
        let serialized = r#"a:2:{s:1:"n";i:1;s:1:"k";s:2:"é";}"#;
        assert_eq!(with_paths(&Shape::TextOrJson, serialized), r#"a:2:{s:1:"n";i:1;s:1:"k";s:4:"k=é";}"#);
    }
}
