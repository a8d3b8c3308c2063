//! Text that is kept in base 64 within another, as sessions, queued jobs and links have it.

use std::ops::Range;
use std::sync::LazyLock;

use base64::Engine;
use base64::engine::general_purpose::{STANDARD, STANDARD_NO_PAD, URL_SAFE, URL_SAFE_NO_PAD};
use itertools::Itertools;
use regex::Regex;

use super::hints::regex;

/// The parts of a text that are the base 64 of some other text, each with that text. They may overlap.
pub(super) fn within(text: &str) -> Vec<(Range<usize>, String)> {
    // E-mail and PostgreSQL break long lines. Within a URL, a slash ends the part.
    static ALPHABETS: LazyLock<[Regex; 2]> = LazyLock::new(|| {
        [r"(?:(?:[A-Za-z0-9+/]{4}){15,19}\r?\n)*[A-Za-z0-9+/]{12,}={0,2}", "[A-Za-z0-9_-]{12,}={0,2}"]
            .map(regex)
    });
    let runs = ALPHABETS.iter().flat_map(|alphabet| alphabet.find_iter(text));
    runs.filter_map(|run| Some((run.range(), decode(run.as_str())?))).dedup().collect()
}

/// `None` unless it gives text.
fn decode(run: &str) -> Option<String> {
    let letters = run.replace(['\r', '\n', '='], "");
    let bytes = STANDARD_NO_PAD.decode(&letters).or_else(|_| URL_SAFE_NO_PAD.decode(&letters)).ok()?;
    let is_printed = |letter: char| !letter.is_control() || letter.is_ascii_whitespace();
    String::from_utf8(bytes).ok().filter(|text| text.chars().all(is_printed))
}

/// A text in the variant of base 64 that `model` is in, as far as that shows.
pub fn encode_as(model: &str, text: &str) -> String {
    let lacks_padding = !model.replace(['\r', '\n'], "").len().is_multiple_of(4);
    let variant = match (model.contains(['-', '_']), lacks_padding) {
        (false, false) => STANDARD,
        (true, false) => URL_SAFE,
        (_, true) if model.contains(['+', '/']) => STANDARD_NO_PAD,
        (_, true) => URL_SAFE_NO_PAD,
    };
    variant.encode(text)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_variant_is_read_and_written() {
        let text = "is it zoë???>>>!";
        for variant in [STANDARD, STANDARD_NO_PAD, URL_SAFE, URL_SAFE_NO_PAD] {
            let encoded = variant.encode(text);
            assert!(within(&format!("go: {encoded}.")).contains(&(4..4 + encoded.len(), text.into())));
            assert_eq!(encode_as(&encoded, text), encoded);
        }
    }

    #[test]
    fn words_and_hashes_are_no_encoded_text() {
        assert_eq!(within("internationalization 9d4f87e207a721af79b2b322"), []);
    }
}
