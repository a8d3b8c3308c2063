//! A prepared statement's generic plan, which the server may settle on after five calls, is far worse for some value.

use anyhow::Result;
use serde_json::Value;

use super::far_worse;
use crate::risks::stage::{Case, Stage, shape};
use crate::risks::{Check, Fix, Found, Sighting, Survey};
use crate::workload::session::Session;
use crate::workload::unit::Protocol;

/// The server takes a generic plan that it expects to cost less than the first five calls did. Those may have any
/// values, so only one that costs so many times those that were tried is safe from being taken.
const NEVER_TAKEN: f64 = 10.0;
/// How many calls' values are tried for that.
const CALLS: usize = 16;

pub struct GenericPlan;

impl Check for GenericPlan {
    fn kind(&self) -> &'static str {
        "generic_plan"
    }

    fn gist(&self) -> &'static str {
        "gets a far worse plan once it is prepared"
    }

    fn of_copy<'a>(&self, _: &'a Survey, stage: &'a Stage<'a>) -> Found<'a, Sighting> {
        Box::pin(async {
            let mut sightings = Vec::new();
            let is_batch = |case: &Case| case.writes() && !case.is_quick();
            for case in stage.cases.iter().filter(|case| !case.values.is_empty() && !is_batch(case)) {
                let mut session = Session::open(stage.site).await?;
                sightings.extend(compare(stage, &mut session, case).await?);
                session.close().await?;
            }
            Ok(sightings)
        })
    }
}

async fn compare(stage: &Stage<'_>, session: &mut Session<'_>, case: &Case) -> Result<Option<Sighting>> {
    let mut unit = case.unit.clone();
    unit.statements.iter_mut().for_each(|statement| statement.protocol = Protocol::Bound);
    let show = async |client: &tokio_postgres::Client| client.query_one("show plan_cache_mode", &[]).await;
    let Ok(mode) = session.attempt(&unit, stage.limits.timeout, show).await? else { return Ok(None) };
    let mode: String = mode.get(0);
    if mode == "force_custom_plan" {
        return Ok(None);
    }
    let force = |plan: &str| vec![format!("set plan_cache_mode = force_{plan}_plan")];

    session.overrides = force("custom");
    let Some(custom) = stage.plans(session, &unit, &case.values).await? else { return Ok(None) };
    session.overrides = force("generic");
    let Some(generic) = stage.plans(session, &unit, &case.values).await? else { return Ok(None) };
    if shape(&generic) == shape(&custom) {
        return Ok(None);
    }
    session.overrides = force("custom");
    let mut dearest = cost(&custom);
    for call in 0..CALLS {
        let plans = stage.plans(session, &unit, &case.binding.for_call(call)).await?;
        dearest = dearest.max(cost(&plans.unwrap_or_default()));
    }
    if mode == "auto" && cost(&generic) > NEVER_TAKEN * dearest {
        return Ok(None);
    }

    session.overrides = force("generic");
    let generic = stage.measure(session, &unit, case).await?;
    session.overrides = force("custom");
    let custom = stage.measure(session, &unit, case).await?;
    let Some((level, comparison)) = far_worse(&generic, &custom) else { return Ok(None) };
    let values = if case.is_busiest { "busiest" } else { "typical" };
    Ok(Some(Sighting {
        object: unit.name,
        level,
        evidence: format!(
            "With its {values} values, its generic plan {comparison}. The server may switch to that plan from the \
             sixth call of a prepared statement, and most drivers prepare."
        ),
        fix: Fix::new(
            ["SET plan_cache_mode = force_custom_plan".into()],
            "Set this in the sessions that run it, or give it an index that suits every value.",
        ),
    }))
}

fn cost(plans: &[Value]) -> f64 {
    plans.iter().filter_map(|explained| explained["Plan"]["Total Cost"].as_f64()).sum()
}
