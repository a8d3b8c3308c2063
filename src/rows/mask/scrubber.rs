//! Puts masks in the places of the personal values within a text.

use anyhow::{Context, Result};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use rustc_hash::FxHashSet;

use super::masker::{Demands, Masker};
use crate::analysis::personal::encoded;
use crate::analysis::personal::identifiers::{Identifier, Identifiers};
use crate::analysis::personal::search::{self, Hit, Reach};
use crate::analysis::personal::words::hash_of_letters;
use crate::config::Mask;

const TOO_SHORT: &str = "it is too short for its mask; give it a `mask_sql`";
const ESCAPED_IN_URLS: &AsciiSet = &NON_ALPHANUMERIC.remove(b'.').remove(b'-').remove(b'_');

pub struct Scrubber {
    pub masker: Masker,
    pub identifiers: Identifiers,
    /// The masks that were put into texts and happen to be real values too. They are no leaks.
    coincidences: FxHashSet<u64>,
}

impl Scrubber {
    pub fn new(masker: Masker, identifiers: Identifiers) -> Scrubber {
        Scrubber { masker, identifiers, coincidences: FxHashSet::default() }
    }

    pub fn find<'a>(&self, text: &'a str, reach: Reach) -> Vec<Hit<'a>> {
        search::find(text, &self.identifiers, reach)
    }

    /// The known value of a hit, unless a mask has put it there.
    pub fn real_value(&self, hit: &Hit) -> Option<Identifier> {
        hit.known.filter(|_| !self.coincidences.contains(&hash_of_letters(&hit.value)))
    }

    /// The mask of a whole value. The hash of a real value becomes the hash of its mask.
    pub fn mask(&mut self, mask: Mask, text: &str, demands: Demands) -> Result<String> {
        let may_be_hash = [Mask::Token, Mask::Password].contains(&mask);
        match may_be_hash.then(|| self.identifiers.whole(text)).flatten().filter(|known| known.hash.is_some())
        {
            Some(known) => self.mask_known(&known, text),
            None => self.masker.mask(mask, text, demands).context(TOO_SHORT),
        }
    }

    /// A text with masks in place of all that looks personal.
    pub fn scrub(&mut self, text: &str) -> Result<String> {
        let hits = self.find(text, Reach::All);
        Ok(self.replace(text, &hits)?.unwrap_or_else(|| text.into()))
    }

    /// The text with masks in the places of `hits`, or `None` if there are none.
    pub fn replace(&mut self, text: &str, hits: &[Hit]) -> Result<Option<String>> {
        let mut scrubbed = String::new();
        let mut done = 0;
        for hit in hits {
            let spelled = &text[hit.place.clone()];
            let mask = match hit.known.filter(|known| known.kind == hit.kind) {
                _ if hit.kind == Mask::Scrub => encoded::encode_as(spelled, &self.scrub(&hit.value)?),
                Some(known) => self.mask_known(&known, &hit.value)?,
                None => self.mask(hit.kind, &hit.value, Demands::default())?,
            };
            self.vouch_for(&mask);
            scrubbed += &text[done..hit.place.start];
            // The text may be code, in which a quote that the real value lacks would end a string.
            let is_safe =
                |letter: &char| !"'\"\\$\n".contains(*letter) || spelled.contains(*letter) || spelled == text;
            match spelled != hit.value && spelled.contains('%') {
                true => scrubbed.extend(utf8_percent_encode(&mask, ESCAPED_IN_URLS)),
                false => scrubbed.extend(mask.chars().filter(is_safe)),
            }
            done = hit.place.end;
        }
        Ok((!hits.is_empty()).then(|| scrubbed + &text[done..]))
    }

    /// Keeps the second search from taking a mask for a real value.
    pub fn vouch_for(&mut self, mask: &str) {
        for hit in self.find(mask, Reach::Known) {
            self.coincidences.insert(hash_of_letters(&hit.value));
        }
        if self.identifiers.whole(mask).is_some() {
            self.coincidences.insert(hash_of_letters(mask));
        }
    }

    fn mask_known(&mut self, known: &Identifier, found: &str) -> Result<String> {
        let original = self.identifiers.original(known);
        let mask = match original.and_then(|original| original.by_sql.as_deref()) {
            Some(by_sql) => by_sql.to_owned(),
            None => {
                let text = original.map_or(found, |original| &original.text);
                self.masker.mask(known.kind, text, Demands::default()).context(TOO_SHORT)?
            }
        };
        Ok(match known.hash {
            Some(hash) if found.contains(char::is_uppercase) => hash.of(&mask).to_uppercase(),
            Some(hash) => hash.of(&mask),
            None => mask,
        })
    }
}
