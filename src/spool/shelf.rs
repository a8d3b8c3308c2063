//! Some of a table's rows, put aside to be read again in another order.

use std::fs::File;
use std::os::unix::fs::FileExt;

use anyhow::{Context, Result};

use super::REMEDY;

/// The most bytes that stay in memory.
pub const SHELF_BYTES: usize = 16 << 20;

/// The rows that were put last are in memory, and the others in a nameless file.
pub struct Shelf {
    /// By position, where each row begins and how long it is.
    places: Vec<(u64, u32)>,
    file: Option<File>,
    file_bytes: u64,
    /// What comes after the file's bytes.
    tail: Vec<u8>,
    most_bytes: usize,
    /// The row that was last read from the file, with its position.
    read: (Option<usize>, Vec<u8>),
}

impl Shelf {
    pub fn new(rows: usize, most_bytes: usize) -> Shelf {
        let (tail, read) = Default::default();
        Shelf { places: vec![(0, 0); rows], file: None, file_bytes: 0, tail, most_bytes, read }
    }

    pub fn put(&mut self, position: usize, row: &[u8]) -> Result<()> {
        if self.tail.len() + row.len() > self.most_bytes {
            let file = match &self.file {
                Some(file) => file,
                None => self.file.insert(tempfile::tempfile().context(REMEDY)?),
            };
            file.write_all_at(&self.tail, self.file_bytes).context(REMEDY)?;
            self.file_bytes += self.tail.len() as u64;
            self.tail.clear();
        }
        self.places[position] = (self.file_bytes + self.tail.len() as u64, row.len() as u32);
        self.tail.extend_from_slice(row);
        Ok(())
    }

    pub fn get(&mut self, position: usize) -> Result<&[u8]> {
        let (start, length) = self.places[position];
        let Some(file) = self.file.as_ref().filter(|_| start < self.file_bytes) else {
            return Ok(&self.tail[(start - self.file_bytes) as usize..][..length as usize]);
        };
        if self.read.0.replace(position) != Some(position) {
            self.read.1.resize(length as usize, 0);
            file.read_exact_at(&mut self.read.1, start).context(REMEDY)?;
        }
        Ok(&self.read.1)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rows_come_back_from_memory_and_from_the_file() {
        let row = |position: usize| vec![position as u8; position * 7 % 23];
        let mut shelf = Shelf::new(50, 20);
        (0..50).rev().for_each(|position| shelf.put(position, &row(position)).unwrap());
        for position in (0..200).map(|n| n / 2 * 13 % 50) {
            assert_eq!(shelf.get(position).unwrap(), row(position));
        }
    }
}
