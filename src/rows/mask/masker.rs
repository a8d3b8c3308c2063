//! Gives each real value one mask, wherever it occurs.
//!
//! With a secret, a mask follows from a keyed hash of the value, and so is the same in every run. Without one, it
//! follows from how many other values came before, which says nothing about the value.

use itertools::Itertools;
use ring::hmac;
use rustc_hash::{FxHashMap, FxHashSet};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::forms;
use super::spellings::Spellings;
use crate::analysis::personal::hints::is_email;
use crate::config::Mask;
use crate::model::Random;

/// After so many draws, a mask may equal another row's real value, and unless it must be unique, another mask.
const CHOOSY_DRAWS: u32 = 16;
const MOST_DRAWS: u32 = 5000;

/// What a column asks of the masks of its values.
#[derive(Clone, Copy, Debug, Default)]
pub struct Demands {
    /// The most characters.
    pub limit: Option<u32>,
    pub is_unique: bool,
    /// Whether values that differ only in case are equal.
    pub ignores_case: bool,
    /// Whether dates must keep their order and distances, so that all move by the same days.
    pub keeps_order: bool,
}

#[derive(Default)]
pub struct Masker {
    secret: Option<hmac::Key>,
    /// What all the columns that hold a value ask of its mask, where they ask anything.
    demands: FxHashMap<u64, Demands>,
    /// Hashes of the real values in lower case, and of the masks that have been given out.
    real: FxHashSet<u64>,
    taken: FxHashSet<u64>,
    /// The values that a mask's condition leaves as they are.
    kept: FxHashSet<u64>,
    spellings: Spellings,
    /// The draw that gave each value its mask.
    settled: FxHashMap<u64, u32>,
    /// Without a secret: the order in which values first occurred, and a number that only the source's rows give.
    ranks: FxHashMap<u64, u64>,
    fingerprint: u64,
}

fn key(mask: Mask, text: &str) -> u64 {
    xxh3_64_with_seed(text.as_bytes(), mask as u64)
}

/// An address is masked as one in any column, such as a user name that is an address.
fn preset_for(mask: Mask, text: &str) -> Mask {
    if is_email(text) { Mask::Email } else { mask }
}

/// Whether the masks of a value's spellings differ only in case too.
fn follows_case(mask: Mask) -> bool {
    [Mask::Email, Mask::Username, Mask::Name].contains(&mask)
}

impl Masker {
    pub fn new(secret: Option<&[u8]>) -> Masker {
        Masker { secret: secret.map(|secret| hmac::Key::new(hmac::HMAC_SHA256, secret)), ..Masker::default() }
    }

    /// Learns of a real value. All must be noted before any is masked.
    pub fn note(&mut self, mask: Mask, text: &str, demands: Demands) {
        let lower = text.to_lowercase();
        self.real.insert(xxh3_64(lower.as_bytes()));
        self.fingerprint = xxh3_64_with_seed(text.as_bytes(), self.fingerprint);
        let mask = preset_for(mask, text);
        if demands.is_unique && follows_case(mask) {
            self.spellings.note(text);
        }
        if demands.limit.is_some() || demands.is_unique || demands.ignores_case {
            let text = if demands.ignores_case || follows_case(mask) { &lower } else { text };
            let all = self.demands.entry(key(mask, text)).or_default();
            all.limit = all.limit.into_iter().chain(demands.limit).min();
            all.is_unique |= demands.is_unique;
            all.ignores_case |= demands.ignores_case;
        }
    }

    /// Learns of a value that stays, so that links to it stay too and no mask equals it.
    pub fn keep(&mut self, mask: Mask, text: &str) {
        self.kept.insert(key(mask, text));
        self.taken.insert(xxh3_64(text.to_lowercase().as_bytes()));
    }

    pub fn is_kept(&self, mask: Mask, text: &str) -> bool {
        self.kept.contains(&key(mask, text))
    }

    /// Whether some masked column has a value.
    pub fn knows(&self, text: &str) -> bool {
        self.real.contains(&xxh3_64(text.to_lowercase().as_bytes()))
    }

    /// The mask of a value, or `None` if a column that holds it is too short for any.
    pub fn mask(&mut self, mask: Mask, text: &str, column: Demands) -> Option<String> {
        match preset_for(mask, text) {
            _ if text.is_empty() || mask == Mask::Empty => Some(String::new()),
            Mask::Date => Some(self.date(text, column.keeps_order)),
            Mask::Number => {
                let mut random = self.random(mask, text, 0);
                Some(forms::noisy(text, &mut random).unwrap_or_else(|| forms::scrambled(text, &mut random)))
            }
            preset => self.distinct_mask(preset, text),
        }
    }

    fn date(&mut self, text: &str, keeps_order: bool) -> String {
        let Some((day, rest)) = forms::split_date(text) else {
            return forms::scrambled(text, &mut self.random(Mask::Date, text, 0));
        };
        let mut random = match (keeps_order, &self.secret) {
            (true, None) => Random::new(self.fingerprint, "all dates"),
            (true, Some(_)) => self.random(Mask::Date, "all dates", 0),
            (false, _) => self.random(Mask::Date, &day.to_string(), 0),
        };
        format!("{}{rest}", forms::shifted(day, &mut random))
    }

    /// The mask of a value, in the value's case where the preset follows that.
    fn distinct_mask(&mut self, mask: Mask, text: &str) -> Option<String> {
        let lower = text.to_lowercase();
        let ignores_case = self.demands.get(&key(mask, &lower)).is_some_and(|demands| demands.ignores_case);
        let value = if ignores_case || follows_case(mask) { &lower } else { text };
        let demands = self.demands.get(&key(mask, value)).copied().unwrap_or_default();
        let draw = self.settle(mask, value, demands)?;
        Some(match mask {
            // Each word of a name has a case of its own.
            Mask::Name => {
                let made = self.draw(mask, text, draw, demands.limit)?;
                self.spellings.keep_apart(text, made)
            }
            _ => {
                let made = self.draw(mask, value, draw, demands.limit)?;
                if follows_case(mask) { self.spellings.spell_as(text, made) } else { made }
            }
        })
    }

    /// Draws until a mask is no real value, and no other value's mask.
    fn settle(&mut self, mask: Mask, value: &str, demands: Demands) -> Option<u32> {
        if let Some(&draw) = self.settled.get(&key(mask, value)) {
            return Some(draw);
        }
        for draw in 0..MOST_DRAWS {
            let made = self.draw(mask, value, draw, demands.limit)?;
            let is_choosy = draw < CHOOSY_DRAWS;
            if (made != value || !is_choosy) && self.take(mask, &made, demands, is_choosy) {
                self.settled.insert(key(mask, value), draw);
                return Some(draw);
            }
        }
        None
    }

    /// Gives a mask out, unless it clashes with another value.
    fn take(&mut self, mask: Mask, made: &str, demands: Demands, is_choosy: bool) -> bool {
        let lower = xxh3_64(made.to_lowercase().as_bytes());
        // There are so few postcodes that avoiding real ones would make a mask depend on the other rows.
        if is_choosy && mask != Mask::Postcode && self.real.contains(&lower) {
            return false;
        }
        if demands.is_unique {
            return self.taken.insert(lower);
        }
        // With a secret, the same mask on every night counts for more than a rare clash.
        self.taken.insert(xxh3_64(made.as_bytes())) || self.secret.is_some() || !is_choosy
    }

    fn draw(&mut self, mask: Mask, text: &str, draw: u32, limit: Option<u32>) -> Option<String> {
        let random = &mut self.random(mask, text, draw);
        let made = match mask {
            Mask::Email => forms::email(random),
            Mask::Name => self.name(text, draw, false),
            Mask::Username => forms::username(random),
            Mask::Phone => forms::phone(text, random),
            Mask::Street => forms::street(random),
            Mask::Postcode => forms::scrambled(text, random),
            Mask::Ip => forms::ip(text, random),
            Mask::Token => forms::token(text, random),
            Mask::Password => forms::password(text, random),
            _ => forms::filler(text, random),
        };
        match limit.map(|limit| limit as usize).filter(|&limit| made.chars().count() > limit) {
            None => Some(made),
            Some(limit) if mask == Mask::Email => forms::short_email(limit, random),
            Some(_) if [Mask::Phone, Mask::Ip].contains(&mask) => Some(forms::scrambled(text, random)),
            Some(_) if mask == Mask::Name && draw < CHOOSY_DRAWS => Some(self.name(text, draw, true)),
            Some(limit) => Some(forms::short(limit, random)),
        }
    }

    /// Masks word by word, so that a full name stays its first name and its last. With `must_fit`, no word grows.
    fn name(&mut self, text: &str, draw: u32, must_fit: bool) -> String {
        let mut name = String::new();
        for (is_word, letters) in &text.chars().chunk_by(|letter| letter.is_alphanumeric()) {
            let part: String = letters.collect();
            if is_word {
                let word = forms::name_word(&part, &mut self.random(Mask::Name, &part.to_lowercase(), draw));
                name.extend(word.chars().take(if must_fit { part.chars().count() } else { usize::MAX }));
            } else {
                name += &part;
            }
        }
        name
    }

    /// The stream from which a value's mask is made.
    fn random(&mut self, mask: Mask, text: &str, draw: u32) -> Random {
        let seed = match &self.secret {
            Some(secret) => xxh3_64(hmac::sign(secret, text.as_bytes()).as_ref()),
            None => {
                let next = self.ranks.len() as u64;
                *self.ranks.entry(key(mask, text)).or_insert(next)
            }
        };
        Random::new(seed, &format!("{mask:?} {draw}"))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const PRESETS: [Mask; 7] =
        [Mask::Email, Mask::Name, Mask::Username, Mask::Phone, Mask::Street, Mask::Token, Mask::Text];

    fn masks(secret: Option<&[u8]>, mask: Mask, values: &[String], demands: Demands) -> Vec<String> {
        let mut masker = Masker::new(secret);
        for value in values {
            masker.note(mask, value, demands);
        }
        values.iter().map(|value| masker.mask(mask, value, demands).unwrap()).collect()
    }

    proptest! {
        #![proptest_config(crate::testing::cases(64))]

        #[test]
        fn masks_of_a_unique_column_fit_and_differ(
            values in prop::collection::btree_set("[A-Za-z]{3,5} ?[0-9]{2,4}", 1..60),
            mask in prop::sample::select(&PRESETS[..]),
            limit in 10..40u32,
            secret in prop::option::of(Just(&b"secret"[..])),
        ) {
            let values = values.into_iter().collect_vec();
            let made = masks(secret, mask, &values, Demands { limit: Some(limit), is_unique: true, ..Demands::default() });
            prop_assert!(made.iter().all_unique());
            prop_assert!(made.iter().all(|text| text.len() <= limit as usize && !values.contains(text)));
        }

        #[test]
        fn with_a_secret_a_mask_does_not_depend_on_other_rows(
            values in prop::collection::vec("[a-z]{6}[0-9]{8}", 2..30),
            mask in prop::sample::select(&PRESETS[..]),
        ) {
            let all = masks(Some(b"secret"), mask, &values, Demands::default());
            prop_assert_eq!(&masks(Some(b"secret"), mask, &values[1..], Demands::default()), &all[1..]);
            prop_assert_ne!(masks(Some(b"other"), mask, &values, Demands::default()), all);
        }
    }

    #[test]
    fn the_spellings_of_a_value_have_spellings_of_one_mask() {
        let spellings = ["mckay", "MCKAY", "McKay", "Mckay"].map(String::from);
        for mask in [Mask::Email, Mask::Username, Mask::Name] {
            let made = masks(None, mask, &spellings, Demands { is_unique: true, ..Demands::default() });
            assert!(made.iter().all_unique());
            assert!(made.iter().all(|text| text.to_lowercase() == made[0] && text.to_uppercase() == made[1]));
        }
    }

    #[test]
    fn a_full_name_is_masked_as_its_parts_are() {
        let made = masks(
            None,
            Mask::Name,
            &["Lee", "Ann", "Ann Lee", "ann-lee"].map(String::from),
            Demands::default(),
        );
        assert_eq!(made[2], format!("{} {}", made[1], made[0]));
        assert_eq!(made[3], made[2].to_lowercase().replace(' ', "-"));
    }
}
