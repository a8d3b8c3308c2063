//! Random numbers that a seed fixes for good.

use rand::{Rng, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;

/// A stream of random numbers. It draws only raw words from a named generator, so that neither the
/// platform nor a new release of `rand` changes what a seed gives.
#[derive(Clone, Debug)]
pub struct Random(Xoshiro256PlusPlus);

impl Random {
    /// The stream that `seed` gives for one purpose.
    pub(crate) fn new(seed: u64, purpose: &str) -> Random {
        let mixed = xxhash_rust::xxh3::xxh3_64_with_seed(purpose.as_bytes(), seed);
        Random(Xoshiro256PlusPlus::seed_from_u64(mixed))
    }

    /// A stream of its own, for another thread.
    pub(crate) fn fork(&mut self) -> Random {
        Random(Xoshiro256PlusPlus::seed_from_u64(self.0.next_u64()))
    }

    /// A number in `0..end`, or 0 if `end` is.
    #[inline]
    pub fn below(&mut self, end: u32) -> u32 {
        (((self.0.next_u64() >> 32) * u64::from(end)) >> 32) as u32
    }

    /// A number from 0 up to, but not including, 1.
    #[inline]
    pub fn unit(&mut self) -> f64 {
        (self.0.next_u64() >> 11) as f64 / (1u64 << 53) as f64
    }

    #[inline]
    pub(crate) fn chance(&mut self, probability: f64) -> bool {
        self.unit() < probability
    }

    /// One of `items`, if there is any.
    #[inline]
    pub fn pick<T: Copy>(&mut self, items: &[T]) -> Option<T> {
        items.get(self.below(items.len() as u32) as usize).copied()
    }

    /// All of `items` in their order, from a random one on and around the end.
    pub(crate) fn around<'a, T: Copy>(&mut self, items: &'a [T]) -> impl Iterator<Item = T> + use<'a, T> {
        let (before, after) = items.split_at(self.below(items.len() as u32) as usize);
        after.iter().chain(before).copied()
    }

    pub(crate) fn shuffle<T>(&mut self, items: &mut [T]) {
        for last in (1..items.len()).rev() {
            items.swap(last, self.below(last as u32 + 1) as usize);
        }
    }
}
