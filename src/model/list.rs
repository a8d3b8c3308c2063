//! A number for each of a copy's rows, where it is not known beforehand how many those are.

/// An endless list of numbers, all 0 at first.
#[derive(Clone, Default)]
pub struct EndlessList(Vec<u64>);

impl EndlessList {
    /// Spares the list from being moved as it grows to this length.
    pub fn expect(&mut self, length: u64) {
        self.0.reserve_exact((length as usize).saturating_sub(self.0.len()));
    }

    #[inline]
    pub fn get(&self, at: u64) -> u64 {
        self.0.get(at as usize).copied().unwrap_or(0)
    }

    #[inline]
    pub fn set(&mut self, at: u64, value: u64) {
        match self.0.get_mut(at as usize) {
            Some(entry) => *entry = value,
            None => {
                self.0.resize(at as usize, 0);
                self.0.push(value);
            }
        }
    }

    /// Adds one to an entry, and returns what it was.
    #[inline]
    pub fn increment(&mut self, at: u64) -> u64 {
        let before = self.get(at);
        self.set(at, before + 1);
        before
    }
}
