//! How advice reads, wherever it is shown.

use itertools::Itertools;

use super::checkup::{listing, plain};
use crate::advice::{Advice, Cost, Effect, Verdict, migration};
use crate::text;

const HOW_TO_RUN: &str = "\
-- Run this outside a transaction, such as with psql -v ON_ERROR_STOP=1 -f.
-- A build that gives up waiting for a lock leaves an invalid index; drop that, and go on from there.";

impl Cost {
    fn time(&self) -> String {
        format!("{}{}", if self.was_stopped { "over " } else { "" }, text::duration(self.ms))
    }
}

impl Effect {
    fn sentence(&self) -> String {
        let Effect { statement, without, with, .. } = self;
        let values = if self.has_busiest_values { " (busiest values)" } else { "" };
        let times = format!("{} without it and {} with it", without.time(), with.time());
        let buffers = without
            .buffers
            .zip(with.buffers)
            .map(|(without, with)| format!("; {} and {} buffers", text::count(without), text::count(with)));
        let buffers = buffers.unwrap_or_default();
        match self.verdict {
            Verdict::Helps => format!("It helps {statement}{values}: {times}{buffers}."),
            Verdict::Hurts => format!("It hurts {statement}{values}: {times}{buffers}."),
            Verdict::Neither => {
                let [without, with] = [without, with].map(|cost| text::bytes(cost.wal_bytes));
                format!("{statement}{values} writes {without} of WAL without it and {with} with it.")
            }
        }
    }
}

impl Advice {
    pub fn title(&self, today: i64) -> String {
        match self.needed_by {
            Some(time) if time <= today => format!("{}, needed today", self.text),
            Some(time) => format!("{}, needed by {}", self.text, text::date(time)),
            None => self.text.clone(),
        }
    }

    /// What it costs and does at the last step.
    pub fn evidence(&self) -> Vec<String> {
        let cost = match self.bytes {
            _ if self.is_setting => format!("Have the application run: {}", self.sql),
            0 => format!("It takes {} to make.", text::duration(self.build_ms)),
            bytes => {
                format!("It takes {}, and {} to build.", text::bytes(bytes), text::duration(self.build_ms))
            }
        };
        let effects = self.effects.iter().sorted_by_key(|effect| effect.verdict);
        [cost].into_iter().chain(effects.map(Effect::sentence)).collect()
    }

    /// For a terminal: its title, and its evidence beneath.
    pub fn lines(&self, today: i64) -> Vec<String> {
        [self.title(today)]
            .into_iter()
            .chain(self.evidence().iter().map(|line| format!("  {line}")))
            .collect()
    }
}

pub fn headline(all: &[Advice]) -> String {
    let helped = all.iter().flat_map(|own| &own.helps).unique().count();
    let bytes = text::bytes(all.iter().map(|own| own.bytes).sum());
    let statements = if helped == 1 { "statement" } else { "statements" };
    match all.len() {
        0 => "No index, statistics or memory that was tried at the last step is worth having.".into(),
        1 => format!("At the last step, 1 change helps {helped} {statements}, for {bytes} of index."),
        count => {
            format!("At the last step, {count} changes help {helped} {statements}, for {bytes} of index.")
        }
    }
}

/// None if no advice changes the schema.
pub fn migration_file(all: &[Advice]) -> Option<String> {
    let sql = migration(all);
    (!sql.is_empty()).then(|| format!("{HOW_TO_RUN}\n{sql}"))
}

pub fn lines(all: &[Advice], today: i64) -> Vec<String> {
    let each = all.iter().flat_map(|own| own.lines(today));
    let sql = migration_file(all).map(|sql| format!("\n{sql}")).unwrap_or_default();
    [headline(all)].into_iter().chain(each).chain(sql.lines().map(String::from)).collect()
}

pub fn markdown(all: &[Advice], today: i64) -> String {
    let items = all.iter().map(|own| {
        let evidence = own.evidence().iter().map(|line| format!("\n  - {}", plain(line))).join("");
        format!("- {}{evidence}\n", plain(&own.title(today)))
    });
    let sql = migration_file(all).as_deref().map(listing).unwrap_or_default();
    format!("{}\n\n{}\n{sql}", headline(all), items.format(""))
}
