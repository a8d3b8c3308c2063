//! What `checkup` found, and how risks read wherever they are shown. `Checkup` is its JSON.

use std::fmt;

use itertools::Itertools;
use serde::{Serialize, Serializer};

use crate::risks::{Risk, Unknown};
use crate::text;

/// The most objects that are named for one reason.
const MAX_NAMES: usize = 8;

#[derive(Debug, Serialize)]
pub struct Checkup {
    pub version: u32,
    pub source: Vec<String>,
    #[serde(serialize_with = "as_date")]
    pub today: i64,
    #[serde(serialize_with = "as_date")]
    pub until: i64,
    pub tables: usize,
    /// The soonest first.
    pub risks: Vec<Risk>,
    pub unknowns: Vec<Unknown>,
    pub notes: Vec<String>,
}

fn as_date<S: Serializer>(time: &i64, serializer: S) -> Result<S::Ok, S::Error> {
    text::date(*time).serialize(serializer)
}

impl Risk {
    /// Such as `about 2027-03-01 (2027-02-10 to 2027-04-02)`.
    pub fn when(&self, today: i64) -> String {
        let day = |time: i64| if time <= today { "today".into() } else { text::date(time) };
        let Some(on) = self.due.on.map(day) else {
            let sized = self.due.size.map(|size| format!("at about {}× the data", text::number(size)));
            return sized.unwrap_or_else(|| "at no known date".into());
        };
        match (self.due.earliest.map_or_else(|| on.clone(), day), self.due.latest.map(day)) {
            (earliest, Some(latest)) if earliest == latest => on,
            (earliest, Some(latest)) => format!("about {on} ({earliest} to {latest})"),
            (earliest, None) => format!("about {on} ({earliest} or later)"),
        }
    }

    pub fn title(&self, today: i64) -> String {
        format!("{}, {}: {}", self.object, self.when(today), self.what())
    }

    /// Such as `runs out of numbers (key_runs_out)`. The kind is its name in the manual.
    pub fn what(&self) -> String {
        format!("{} ({})", self.gist(), self.kind)
    }

    /// For a terminal: its title, and what it rests on and its fix beneath.
    pub fn lines(&self, today: i64) -> Vec<String> {
        let mut lines =
            vec![self.title(today), format!("  {}", self.evidence), format!("  {}", self.fix.text)];
        lines.extend(self.fix.sql.iter().flat_map(|sql| sql.lines()).map(|line| format!("    {line}")));
        lines
    }

    pub fn markdown(&self, today: i64) -> String {
        let [title, evidence, advice] =
            [&self.title(today), &self.evidence, &self.fix.text].map(|own| plain(own));
        let sql = self.fix.sql.as_deref().map(listing).unwrap_or_default();
        format!("### {title}\n{evidence}\n\n{advice}\n{sql}")
    }
}

/// `text` as text in Markdown: it makes no markup or link, and mentions nobody.
pub fn plain(text: &str) -> String {
    let mut escaped = String::new();
    for letter in text::printable(text).chars() {
        if "\\`*_[]<>|#~&$!".contains(letter) {
            escaped.push('\\');
        }
        escaped.push(letter);
        if letter == '@' {
            escaped.push('\u{200b}');
        }
    }
    escaped
}

/// SQL as a block of Markdown, whose fence is longer than any in it.
pub fn listing(sql: &str) -> String {
    let fence = "`".repeat(3 + sql.matches('`').count());
    format!("{fence}sql\n{sql}\n{fence}\n")
}

/// A sentence for each reason, with its GRANT.
pub fn unknown_lines(unknowns: &[Unknown]) -> Vec<String> {
    let by_reason = unknowns.iter().into_group_map_by(|unknown| (&unknown.why, &unknown.grant));
    let lines = by_reason.into_iter().map(|((why, grant), own)| {
        let names = own.iter().take(MAX_NAMES).map(|unknown| &unknown.object).join(", ");
        let more = (own.len() > MAX_NAMES).then(|| format!(" and {} more", own.len() - MAX_NAMES));
        let remedy = grant.as_ref().map(|grant| format!(" To mend that, run: {grant}"));
        format!("{names}{}: {why}.{}", more.unwrap_or_default(), remedy.unwrap_or_default())
    });
    lines.sorted().collect()
}

impl Checkup {
    pub fn headline(&self) -> String {
        let until = text::date(self.until);
        let verdict = match &self.risks[..] {
            [] if self.unknowns.is_empty() => format!("No risk up to {until}."),
            [] => format!("No risk was seen up to {until}."),
            [only] => format!("1 risk up to {until}: {}, {}.", only.object, only.when(self.today)),
            all @ [first, ..] => {
                format!(
                    "{} risks up to {until}. The first is {}, {}.",
                    all.len(),
                    first.object,
                    first.when(self.today)
                )
            }
        };
        match self.unknowns.len() {
            0 => verdict,
            1 => format!("{verdict} 1 thing could not be checked."),
            count => format!("{verdict} {count} things could not be checked."),
        }
    }

    /// What follows the risks, under its titles.
    pub fn remarks(&self) -> impl Iterator<Item = (&'static str, Vec<String>)> {
        let all = [("Unknown", unknown_lines(&self.unknowns)), ("Notes", self.notes.clone())];
        all.into_iter().filter(|(_, lines)| !lines.is_empty())
    }

    pub fn markdown(&self) -> String {
        let head = format!("## Checkup of {}\n{}\n", plain(&self.source.join(", ")), plain(&self.headline()));
        let risks = self.risks.iter().map(|risk| risk.markdown(self.today));
        let remarks = self.remarks().map(|(title, lines)| {
            format!("### {title}\n{}", lines.iter().map(|line| format!("- {}\n", plain(line))).join(""))
        });
        [head].into_iter().chain(risks).chain(remarks).join("\n")
    }
}

impl fmt::Display for Checkup {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        writeln!(f, "{}", text::printable(&self.headline()))?;
        for risk in &self.risks {
            writeln!(f, "\n{}", risk.lines(self.today).iter().map(|line| text::printable(line)).join("\n"))?;
        }
        for (title, lines) in self.remarks() {
            writeln!(f, "\n{title}:\n  {}", lines.iter().map(|line| text::printable(line)).join("\n  "))?;
        }
        Ok(())
    }
}
