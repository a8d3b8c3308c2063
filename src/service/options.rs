//! A job's options, as `aspect.submit` and `aspect.grow` store them. They are values, never paths or connection strings.

use anyhow::{Context, Result, anyhow};
use serde::Deserialize;

use crate::config::Config;
use crate::history::Scaler;
use crate::plan::request::sizes;
use crate::run::{Growth, Request, Tweaking, Until, parse_rows, parse_tools};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Options {
    schema: String,
    into: Option<String>,
    #[serde(default)]
    in_place: bool,
    factor: Option<f64>,
    rows: Option<String>,
    targets: Option<String>,
    until: Option<String>,
    growth: Option<Growth>,
    keep: Option<String>,
    empty: Option<String>,
    scaler: Option<Scaler>,
    tools: Option<String>,
    iterations: Option<u32>,
    threshold: Option<f64>,
    finish: Option<bool>,
    seed: Option<u64>,
    config: Option<String>,
    replace: Option<bool>,
    report: Option<bool>,
    #[serde(rename = "match")]
    pub queries: Option<String>,
    pub db: Option<String>,
    pub to_db: Option<String>,
}

fn list(text: &str) -> Vec<String> {
    text.split(',').map(str::trim).filter(|name| !name.is_empty()).map(String::from).collect()
}

impl Options {
    pub fn parse(json: &str) -> Result<Options> {
        let parsed = serde_path_to_error::deserialize(&mut serde_json::Deserializer::from_str(json));
        parsed.map_err(|error| anyhow!("the option `{}` is not valid: {}", error.path(), error.inner()))
    }

    pub fn request(&self) -> Result<Request> {
        let (default, optional) = (Tweaking::default(), |text: &Option<String>| text.as_deref().map(list));
        let rows = optional(&self.rows).unwrap_or_default();
        let rows: Result<_, _> = rows.iter().map(|size| parse_rows(size)).collect();
        Ok(Request {
            schemas: list(&self.schema),
            into: optional(&self.into).unwrap_or_default(),
            in_place: self.in_place,
            factor: self.factor,
            rows: sizes(rows.map_err(|why| anyhow!("in `rows`: {why}"))?)?,
            targets: self
                .targets
                .as_deref()
                .map(crate::plan::targets::file::parse)
                .transpose()
                .context("in `targets`")?,
            until: self
                .until
                .as_deref()
                .map(Until::parse)
                .transpose()
                .map_err(|why| anyhow!("in `until`: {why}"))?,
            growth: self.growth,
            keep: optional(&self.keep),
            empty: optional(&self.empty).unwrap_or_default(),
            scaler: self.scaler,
            tweaking: Tweaking {
                tools: optional(&self.tools).map(parse_tools),
                iterations: self.iterations,
                threshold: self.threshold.unwrap_or(default.threshold),
                finish: self.finish.unwrap_or(default.finish),
                seed: self.seed.unwrap_or(default.seed),
            },
            config: self
                .config
                .as_deref()
                .map(Config::parse)
                .transpose()
                .context("in `config`")?
                .unwrap_or_default(),
            replace: self.replace.unwrap_or(false),
            report: self.report.unwrap_or(true),
            ..Request::default()
        })
    }
}
