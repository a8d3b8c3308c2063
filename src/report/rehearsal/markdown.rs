//! A rehearsal as the comment of a pull request. It shows no value of a parameter, and no row.

use itertools::Itertools;

use super::{Grid, Rehearsal};
use crate::report::advice;
use crate::report::checkup::plain;
use crate::text;

/// GitHub takes 65,536 letters in a comment. These keep each of the parts to a few thousand.
const MAX_LINES: usize = 20;
const MAX_ROWS: usize = 60;
const LINE_LETTERS: usize = 300;

/// `text` as text, of one line's length.
pub fn escaped(text: &str) -> String {
    plain(&text::shortened(text, LINE_LETTERS))
}

fn list(title: &str, lines: &[String]) -> Option<String> {
    let shown = lines.iter().take(MAX_LINES).map(|line| format!("- {}", escaped(line)));
    let more = lines.len().checked_sub(MAX_LINES + 1).map(|more| format!("- and {} more", more + 1));
    (!lines.is_empty()).then(|| format!("**{title}**\n\n{}", shown.chain(more).join("\n")))
}

fn folded(title: &str, body: Option<String>) -> Option<String> {
    Some(format!("<details><summary>{title}</summary>\n\n{}\n\n</details>", body?))
}

impl Grid {
    /// None without rows.
    pub fn markdown(&self) -> Option<String> {
        let line = |cells: &Vec<String>| {
            format!("| {} |", cells.iter().map(|cell| escaped(cell.trim())).join(" | "))
        };
        let sides =
            self.align.chars().take(self.header.len()).map(|side| if side == 'r' { "--:" } else { "---" });
        let head = [line(&self.header), format!("|{}|", sides.format("|"))];
        let more =
            self.rows.len().checked_sub(MAX_ROWS + 1).map(|more| format!("\nand {} more rows", more + 1));
        let mut lines = head.into_iter().chain(self.rows.iter().take(MAX_ROWS).map(line)).chain(more);
        (!self.rows.is_empty()).then(|| lines.join("\n"))
    }
}

impl Rehearsal {
    pub fn markdown(&self) -> String {
        let verdict = if self.failures.is_empty() { "passed" } else { "failed" };
        let failures = self.failures.iter().map(|failure| failure.text.clone()).collect_vec();
        let trust = [self.how_far_to_trust(), self.notes.clone()].concat();
        let risks = self.risks.iter().take(MAX_LINES).map(|risk| risk.markdown(self.today)).join("\n");
        let parts = [
            Some(format!("### The rehearsal of {} {verdict}", escaped(&self.source.join(", ")))),
            Some(escaped(&self.headline())),
            list("Why it failed", &failures),
            list("What breaks when", &self.troubles().iter().map(|own| own.sentence()).collect_vec()),
            self.migration_grid().markdown(),
            list("After the migration", &self.effects_of_migration()),
            list("With the fix", &self.effects_of_fix()),
            list("Not run", &self.not_run()),
            folded("Risks", Some(risks).filter(|risks| !risks.is_empty())),
            folded("Advice", self.advice.as_deref().map(|all| advice::markdown(all, self.today))),
            folded("Statements", self.statement_grid().markdown()),
            folded("Steps", self.step_grid().markdown()),
            folded("Notes", list("How far to trust it", &trust)),
        ];
        parts.into_iter().flatten().join("\n\n") + "\n"
    }
}
