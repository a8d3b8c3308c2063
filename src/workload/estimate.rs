//! A small copy's answer to an aggregate as an estimate of the source's.

use itertools::Itertools;
use serde::Serialize;

use super::measurement::Measurement;
use crate::queries::grows_with_rows;
use crate::text;

/// Of the first count, sum or average in the source's first row.
#[derive(Debug, Serialize)]
pub struct Estimate {
    pub scaled_up: f64,
    pub real: f64,
    pub saved_ms: f64,
}

impl Estimate {
    /// `size` is the copy's rows over the source's.
    pub fn of(sql: &str, on_source: &Measurement, on_copy: &Measurement, size: f64) -> Option<Estimate> {
        if size >= 1.0 {
            return None;
        }
        let columns = grows_with_rows(sql);
        let (column, grows) = columns.iter().enumerate().find_map(|(at, grows)| Some((at, (*grows)?)))?;
        let real = on_source.result.as_ref()?.first_rows.first()?;
        let rows = &on_copy.result.as_ref()?.first_rows;
        let is_same_group = |row: &&Vec<Option<String>>| {
            columns.iter().positions(Option::is_none).all(|label| row.get(label) == real.get(label))
        };
        let number = |row: &[Option<String>]| row.get(column)?.as_ref()?.parse::<f64>().ok();
        let own = number(rows.iter().find(is_same_group)?)?;
        Some(Estimate {
            scaled_up: if grows { own / size } else { own },
            real: number(real)?,
            saved_ms: on_source.ms? - on_copy.ms?,
        })
    }
}

impl std::fmt::Display for Estimate {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        let [scaled_up, real, saved] = [self.scaled_up, self.real, self.saved_ms.max(0.0)].map(text::number);
        write!(f, "scaled up, the answer is {scaled_up}; the real one is {real}, and takes {saved} ms longer")
    }
}
