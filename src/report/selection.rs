//! Why each table of a subset has its rows.

use std::fmt;

use itertools::Itertools;

use crate::plan::selection::{Reason, Selected, TableSelection};
use crate::text;

impl Reason {
    fn words(self) -> &'static str {
        match self {
            Reason::Chosen => "chosen",
            Reason::Descendant => "beneath chosen rows",
            Reason::Pinned => "pinned",
            Reason::Needed => "needed as parents",
            Reason::Extension => "keyed by their parents",
            Reason::Lookup => "in a lookup",
        }
    }
}

impl TableSelection {
    fn rows(&self) -> u64 {
        self.reasons.values().sum()
    }

    fn why(&self) -> String {
        match self.rows() {
            0 if self.source_rows == 0 => String::new(),
            0 => "nothing leads to its rows".into(),
            _ => self
                .reasons
                .iter()
                .map(|(reason, &rows)| format!("{} {}", text::count(rows), reason.words()))
                .join(", "),
        }
    }
}

impl fmt::Display for Selected {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let lines = self.tables.iter().map(|(name, table)| {
            vec![name.clone(), text::count(table.source_rows), text::count(table.rows()), table.why()]
        });
        writeln!(f, "{}\n", text::table(&["table", "source rows", "selected", "why"], "lrrl", lines))?;
        let selected: u64 = self.tables.values().map(TableSelection::rows).sum();
        let all: u64 = self.tables.values().map(|table| table.source_rows).sum();
        let percent = text::number(100.0 * selected as f64 / all.max(1) as f64);
        write!(f, "The selection has {percent}% of the source's rows.")?;
        if !self.recomputed.is_empty() {
            write!(f, "\nWorked out anew from them: {}.", text::printable(&self.recomputed.join("; ")))?;
        }
        Ok(())
    }
}
