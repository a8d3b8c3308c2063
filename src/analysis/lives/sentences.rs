//! Says each finding in words.

use itertools::Itertools;

use crate::catalog::{Catalog, ColumnId};
use crate::model::{DAY, Event, Life, LinkId, NO_VALUE, Rise, TableId, Tally, Touch};

/// A sentence for each finding, table by table.
pub fn describe(catalog: &Catalog, lives: &[Life]) -> Vec<String> {
    lives.iter().enumerate().flat_map(|(table, life)| Words { catalog, table, life }.sentences()).collect()
}

/// When a table's rows go, if they do.
pub fn retention_sentence(catalog: &Catalog, table: TableId, life: &Life) -> Option<String> {
    let described = &catalog.tables[table];
    let Some(expiry) = &life.retention.as_ref()?.expiry else {
        return Some(format!("rows of {} are purged with their parents", described.label));
    };
    let when = if expiry.usual == 0 { "at".into() } else { format!("{} after", length(expiry.usual)) };
    let exceptions =
        expiry.by.map(|by| format!(", or later for some values of {}", described.columns[by].name));
    let column = &described.columns[expiry.column].name;
    Some(format!(
        "rows of {} are purged {when} their {column}{}",
        described.label,
        exceptions.unwrap_or_default()
    ))
}

struct Words<'a> {
    catalog: &'a Catalog,
    table: TableId,
    life: &'a Life,
}

impl Words<'_> {
    fn sentences(&self) -> Vec<String> {
        let life = self.life;
        let label = &self.catalog.tables[self.table].label;
        let states = life
            .states
            .iter()
            .map(|&column| format!("{} is a state, which changes as rows grow older", self.name(column)));
        let details = life.details.iter().map(|&column| self.name(column));
        let details =
            details.chain(life.detail_links.iter().map(|&link| self.catalog.links[link].name.clone()));
        let owner = life.ownership.iter().map(|ownership| {
            let owners = self.catalog.links[ownership.path[ownership.path.len() - 1]].parent;
            let path = ownership.path.iter().map(|&link| &self.catalog.links[link].name).join(" > ");
            format!(
                "each row of {} goes on getting {label} for as long as it lives, by {path}",
                self.catalog.tables[owners].label
            )
        });
        itertools::chain!(
            life.events.iter().map(|event| self.event(event)),
            states,
            details.map(|name| format!("{name} is set in some states only")),
            life.touches.iter().map(|touch| self.touch(touch)),
            life.tallies.iter().map(|tally| self.tally(tally)),
            retention_sentence(self.catalog, self.table, life),
            owner,
        )
        .collect()
    }

    fn name(&self, column: ColumnId) -> String {
        self.catalog.column_name(self.table, column)
    }

    fn children(&self, links: impl Iterator<Item = LinkId>) -> String {
        links.map(|link| &self.catalog.tables[self.catalog.links[link].child].label).unique().join(" or ")
    }

    fn event(&self, event: &Event) -> String {
        let label = &self.catalog.tables[self.table].label;
        if let Some(superseding) = &self.life.superseding {
            let links = superseding.links.iter().map(|&link| &self.catalog.links[link].name).join(" and ");
            let group = if links.is_empty() { "its kind".into() } else { format!("the same {links}") };
            let sets =
                event.column.map(|column| format!(", which sets {}", self.name(column))).unwrap_or_default();
            return format!("a row of {label} is current until the next one of {group} starts{sets}");
        }
        let happened = event.times.iter().zip(self.life.births.iter()).filter(|(time, _)| **time != NO_VALUE);
        let waits = happened.map(|(time, birth)| (time - birth).max(0)).sorted_unstable().collect_vec();
        let wait = length(waits.get(waits.len() / 2).copied().unwrap_or(0));
        let children = self.children(event.ends.iter().map(|end| end.0));
        match event.column {
            None => format!(
                "some rows of {label} fall silent, typically after {wait}, and get no more {children}"
            ),
            Some(column) if children.is_empty() => {
                format!("{} is set later, typically after {wait}", self.name(column))
            }
            Some(column) => format!(
                "{} is set later, typically after {wait}; then the row gets no more {children}",
                self.name(column)
            ),
        }
    }

    fn tally(&self, tally: &Tally) -> String {
        let cause = match tally.rise {
            Rise::WithAge { .. } => "age",
            Rise::WithChildren => "the row's children",
        };
        format!("{} builds up with {cause}", self.name(tally.column))
    }

    fn touch(&self, touch: &Touch) -> String {
        let children = self.children(touch.follows_links.iter().copied());
        let causes = [
            touch.follows_state.then(|| "when the state changes".into()),
            (!children.is_empty()).then(|| format!("by new {children}")),
            touch.fading.map(|_| "for as long as the row is in use".into()),
        ];
        let causes = causes.into_iter().flatten().collect_vec();
        format!("{} is set again {}", self.name(touch.column), causes.join(", and ")).trim_end().into()
    }
}

fn length(microseconds: i64) -> String {
    let units = [(2 * DAY, DAY, "day"), (2 * DAY / 24, DAY / 24, "hour"), (DAY / 720, DAY / 1440, "minute")];
    let (_, unit, name) =
        units.into_iter().find(|unit| microseconds >= unit.0).unwrap_or((0, 1_000_000, "second"));
    match (microseconds + unit / 2) / unit {
        1 => format!("1 {name}"),
        count => format!("{count} {name}s"),
    }
}
