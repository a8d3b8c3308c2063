//! What a run is asked to do. It is stored with the run, and holds no connection string.

use std::collections::BTreeMap;

use anyhow::{Result, ensure};
use serde::{Deserialize, Serialize};

use super::until::Until;
use crate::config::Config;
use crate::error::Usage;
use crate::history::Scaler;
use crate::model::Profile;
use crate::plan::selection::Selection;
use crate::queries::GivenQuery;
use crate::text::parse_count;

/// No table that is worth scaling stays within the limit on rows at a larger factor.
const MAX_FACTOR: f64 = 1e9;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(default)]
pub struct Request {
    pub schemas: Vec<String>,
    pub into: Vec<String>,
    pub factor: Option<f64>,
    pub rows: BTreeMap<String, u64>,
    pub targets: Option<Profile>,
    /// The queries whose answers the copy is to match.
    pub queries: Vec<GivenQuery>,
    pub growth: Option<Growth>,
    pub until: Option<Until>,
    /// Set for a snapshot, which is neither scaled nor tweaked.
    pub cut: Option<Cut>,
    /// The part of the source that is read, and the rows that stay in any case.
    pub selection: Selection,
    /// Whether the copy is the selected rows as they are.
    pub is_subset: bool,
    /// Whether the source's own tables are carried on in time, and no copy is made.
    pub in_place: bool,
    pub keep: Option<Vec<String>>,
    pub empty: Vec<String>,
    /// None leaves the choice to Aspect.
    pub scaler: Option<Scaler>,
    /// Whether whole-number keys are numbered anew, the source's rows too.
    pub renumber: bool,
    pub tweaking: Tweaking,
    pub config: Config,
    /// Whether the masks depend on a secret, which is never stored.
    pub has_secret: bool,
    pub replace: bool,
    pub report: bool,
    /// In bytes.
    pub memory_limit: Option<u64>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(default)]
pub struct Tweaking {
    /// In the order of their turns; none leaves the choice to Aspect.
    pub tools: Option<Vec<String>>,
    pub iterations: Option<u32>,
    pub threshold: f64,
    pub finish: bool,
    pub seed: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Growth {
    /// Every count grows with the tables
    Proportional,
    /// Counts go on as they did in the source's past, and new rows get new times
    History,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Cut {
    At(i64),
    Share(f64),
}

impl Default for Tweaking {
    fn default() -> Tweaking {
        Tweaking { tools: None, iterations: None, threshold: 0.05, finish: true, seed: 0 }
    }
}

impl Default for Request {
    fn default() -> Request {
        Request {
            schemas: vec!["public".into()],
            into: Vec::new(),
            factor: None,
            rows: BTreeMap::new(),
            targets: None,
            queries: Vec::new(),
            growth: None,
            until: None,
            cut: None,
            selection: Selection::default(),
            is_subset: false,
            in_place: false,
            keep: None,
            empty: Vec::new(),
            scaler: None,
            renumber: false,
            tweaking: Tweaking::default(),
            config: Config::default(),
            has_secret: false,
            replace: false,
            report: true,
            memory_limit: None,
        }
    }
}

/// `table=rows`.
pub fn parse_rows(text: &str) -> Result<(String, u64), String> {
    let parsed =
        text.rsplit_once('=').and_then(|(table, rows)| Some((table.trim().into(), parse_count(rows)?)));
    parsed.ok_or_else(|| {
        "write a table and a whole number without commas, such as comments=500000 or comments=1.5M".into()
    })
}

/// The entries of `--rows`, of which no two may name one table.
pub fn sizes(entries: Vec<(String, u64)>) -> Result<BTreeMap<String, u64>> {
    super::spelling::respell("--rows", entries, str::to_owned)
}

/// `none` is no tool.
pub fn parse_tools(names: Vec<String>) -> Vec<String> {
    if names == ["none"] { Vec::new() } else { names }
}

fn usage(message: &str) -> Usage {
    Usage(message.into())
}

impl Tweaking {
    pub fn check(&self) -> Result<()> {
        ensure!(
            (0.0..=1.0).contains(&self.threshold),
            usage("--threshold must be from 0 to 1, such as 0.05")
        );
        ensure!(
            self.iterations.is_none_or(|n| (1..=100).contains(&n)),
            usage("--iterations must be from 1 to 100; --tools none turns tweaking off")
        );
        Ok(())
    }
}

impl Request {
    pub fn is_by_history(&self) -> bool {
        self.in_place
            || self.growth == Some(Growth::History)
            || self.growth.is_none() && (self.until.is_some() || self.scaler == Some(Scaler::Continue))
    }

    pub fn is_by_factor_alone(&self) -> bool {
        self.rows.is_empty() && self.targets.is_none() && self.until.is_none() && !self.is_by_history()
    }

    /// Whether the user asks for other counts or shares than the source has.
    pub fn has_own_targets(&self) -> bool {
        let sets_shares = self.config.columns.values().any(|column| column.has_target());
        self.targets.is_some() || !self.config.targets.is_empty() || sets_shares
    }

    /// Whether the source is carried on in time, as long as no table is to shrink.
    pub fn continues(&self) -> bool {
        self.until.is_some() || self.is_by_history() && self.other_scaler().is_none()
    }

    /// The scaler that is named, unless it is the one that makes later rows.
    pub fn other_scaler(&self) -> Option<Scaler> {
        self.scaler.filter(|&scaler| scaler != Scaler::Continue)
    }

    /// The time that `until` names, for a source whose last row was made at `last`.
    pub fn end(&self, last: i64) -> Result<Option<i64>> {
        let end = self.until.map(|until| until.time(last));
        ensure!(
            end.is_none_or(|end| end > last),
            Usage(format!(
                "--until must be after the source's last row, of {}; `aspect snapshot` gives the past",
                crate::text::time(last)
            ))
        );
        Ok(end)
    }

    /// Refuses what cannot mean anything, whatever the database holds.
    pub fn check(&self) -> Result<()> {
        self.tweaking.check()?;
        self.selection.check()?;
        ensure!(!self.schemas.is_empty(), usage("name a schema with --schema"));
        ensure!(
            self.factor.is_none_or(|factor| factor > 0.0 && factor <= MAX_FACTOR),
            usage("--factor must be a number above 0 and at most 1e9, such as 2.5 or 0.1")
        );
        let has_size =
            self.until.is_some() || self.factor.is_some() || !self.rows.is_empty() || self.targets.is_some();
        ensure!(
            self.growth != Some(Growth::History) || has_size,
            usage("--growth history needs a size; add --until, --factor, --rows or --targets")
        );
        ensure!(
            self.scaler != Some(Scaler::Continue) || self.growth != Some(Growth::Proportional),
            usage(
                "--scaler continue grows by history; leave out --growth proportional, or name another scaler"
            )
        );
        ensure!(
            !(self.in_place && self.config.has_masks()),
            usage(
                "growing in place cannot mask the rows that are there; make a masked copy with `aspect scale`, and grow that"
            )
        );
        ensure!(
            !(self.renumber && self.continues()),
            usage("a copy of the future keeps the source's keys; leave out --renumber")
        );
        ensure!(
            !matches!(self.cut, Some(Cut::Share(share)) if !(share > 0.0 && share <= 1.0)),
            usage("--share must be above 0 and at most 1, such as 0.5")
        );
        ensure!(
            self.queries.is_empty() || !self.selection.narrows(),
            usage("--match aims at the whole source's answers; leave out --where and --share")
        );
        if let Some(table) = self.empty.iter().find(|&table| self.rows.contains_key(table)) {
            return Err(Usage(format!("`{table}` is in both --empty and --rows; take it out of one")).into());
        }
        Ok(())
    }

    /// The lookups, where the request says which they are.
    pub fn lookups(&self) -> Option<&[String]> {
        self.keep.as_deref().or(self.targets.as_ref().map(|profile| &profile.lookups[..]))
    }
}
