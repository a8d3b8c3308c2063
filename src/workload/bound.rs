//! Readies units to run at a site: sets aside those that must not, and settles the role and the values of the others.

use std::time::Duration;

use anyhow::Result;
use itertools::Itertools;
use tokio_postgres::types::Type;

use super::clock;
use super::control::Control;
use super::kind::{Exits, Kind};
use super::parameters::{Binding, ParameterSampler, Values, bind, fill};
use super::session::{Session, Site};
use super::unit::Unit;
use crate::progress::Progress;
use crate::sql::tokens::{names, replace, solid};

/// For a question that the server answers without reading any rows.
const QUESTION_TIMEOUT: Duration = Duration::from_secs(60);
/// These would change the session beyond a rollback, or need another protocol.
const NOT_IN_A_WORKLOAD: [&str; 5] = ["copy", "prepare", "execute", "deallocate", "discard"];

/// A unit that is ready to run.
#[derive(Debug, Default)]
pub struct BoundUnit {
    pub unit: Unit,
    pub binding: Binding,
    /// Why it is listed but not run.
    pub skipped: Option<String>,
    /// The role that it should have run as, but cannot here.
    pub lacking_role: Option<String>,
    /// Whether it has no role, and names a table whose policies do not bind the role that connects.
    pub evades_policies: bool,
}

impl BoundUnit {
    /// Whether it has more than plain queries.
    pub fn may_write(&self) -> bool {
        self.unit.statements.iter().any(|own| matches!(Kind::of(&own.sql), Kind::Write | Kind::Utility))
    }
}

/// The values come from the site's data.
pub async fn bind_all(
    units: Vec<Unit>,
    site: &Site,
    exits: &Exits,
    progress: &Progress,
) -> Result<Vec<BoundUnit>> {
    if !units.is_empty() {
        progress.begin("choosing parameters", units.len() as u64);
    }
    let mut sampler = ParameterSampler::default();
    let mut all = Vec::new();
    for unit in units {
        let skipped = unit.statements.iter().find_map(|own| reason_to_skip(&own.sql, site, exits));
        let mut bound = BoundUnit { unit, skipped, ..BoundUnit::default() };
        if bound.skipped.is_none() {
            let session = Session::open(site).await?;
            settle_role(&session, &mut bound).await?;
            drop_refused_settings(&session, &mut bound.unit).await?;
            bound.binding = bind(&session, &mut sampler, &bound.unit).await?;
            type_clock_words(&session, &mut bound.unit, &bound.binding.typical()).await?;
            session.close().await?;
        }
        all.push(bound);
        progress.advance(1);
    }
    Ok(all)
}

/// Names the units that may do less work here than they do for the application.
pub fn caveats(units: &[BoundUnit]) -> Vec<String> {
    let ran = || units.iter().filter(|bound| bound.skipped.is_none());
    let names = |is_so: fn(&BoundUnit) -> bool| {
        ran().filter(|bound| is_so(bound)).map(|bound| format!("`{}`", bound.unit.name)).join(", ")
    };
    let caveats = [
        (
            names(|bound| bound.binding.is_unmatched()),
            "The values that were guessed match no row, so these may look faster than they are; give values with \\set",
        ),
        (
            names(|bound| bound.evades_policies),
            "These ran without their tables' row security, so they may look faster than they are; name the application's role",
        ),
        (
            ran().filter_map(|bound| bound.lacking_role.as_ref()).unique().join(", "),
            "No table has policies, so the role that connects stood in for these roles, which it cannot become",
        ),
    ];
    let caveats = caveats.into_iter().filter(|(names, _)| !names.is_empty());
    caveats.map(|(names, caveat)| format!("{caveat}: {names}.")).collect()
}

fn reason_to_skip(sql: &str, site: &Site, exits: &Exits) -> Option<String> {
    let is_unsupported = solid(sql).first().is_some_and(|first| first.is_any(&NOT_IN_A_WORKLOAD));
    let is_utility = Kind::of(sql) == Kind::Utility && (site.is_read_only || is_unsupported);
    let is_boundary = Control::of(sql).is_some_and(|own| !matches!(own, Control::Mode | Control::Inner));
    let utility = "it is a utility statement; `aspect rehearse --migration` times those";
    exits.objection(sql).or_else(|| (is_utility || is_boundary).then(|| utility.into()))
}

/// Another role does the same work, unless there are policies. Then a measurement would be a false all-clear.
async fn settle_role(session: &Session<'_>, bound: &mut BoundUnit) -> Result<()> {
    let as_role = Unit { role: bound.unit.role.clone(), ..Unit::default() };
    let Some(role) = &as_role.role else {
        let names = Vec::from_iter(names(&bound.unit.sql()));
        let evaded = "select from pg_class where relrowsecurity and relname = any ($1::text[]) and not row_security_active(oid)";
        let sets_role = bound.unit.statements.iter().any(|own| sets_role(&own.sql));
        bound.evades_policies = !sets_role && session.row_if_possible(evaded, &[&names]).await?.is_some();
        return Ok(());
    };
    if session.attempt(&as_role, QUESTION_TIMEOUT, async |_| Ok(())).await?.is_ok() {
        return Ok(());
    }
    if session.row_if_possible("select from pg_class where relrowsecurity", &[]).await?.is_some() {
        bound.skipped = Some(format!(
            "its policies depend on the role `{role}`, which cannot be taken here; create it, and grant it to the role that connects"
        ));
    }
    bound.lacking_role = bound.unit.role.take();
    Ok(())
}

/// As `SET LOCAL ROLE` and `set_config('role', ...)` do within a transaction.
fn sets_role(sql: &str) -> bool {
    let pieces = solid(sql);
    let is_set =
        Kind::of(sql) == Kind::Setting && pieces.iter().any(|own| own.is_any(&["role", "authorization"]));
    is_set || pieces.iter().any(|own| own.is("set_config"))
}

/// A recorded session may have set what only its own server knows. A script's setting is meant, and so fails the unit.
async fn drop_refused_settings(session: &Session<'_>, unit: &mut Unit) -> Result<()> {
    if unit.calls.is_none() {
        return Ok(());
    }
    for setting in std::mem::take(&mut unit.settings) {
        let alone = Unit { settings: vec![setting], ..Unit::default() };
        let refusal = session.attempt(&alone, QUESTION_TIMEOUT, async |_| Ok(())).await?.err();
        if refusal.is_none_or(|refusal| refusal.is_timeout()) {
            unit.settings.extend(alone.settings);
        }
    }
    Ok(())
}

/// In `due = 'today'`, only the server knows whether the word is a time. If it is, a cast makes the clock move it.
async fn type_clock_words(session: &Session<'_>, unit: &mut Unit, values: &Values) -> Result<()> {
    for at in 0..unit.statements.len() {
        let sql = unit.statements[at].sql.clone();
        let mut edits = Vec::new();
        for piece in
            solid(&sql).iter().filter(|own| own.string().and_then(|word| clock::meaning(word, 0)).is_some())
        {
            let (before, after) = (&sql[..piece.start], &sql[piece.range().end..]);
            let question = format!("{} $1 {}", fill(before, values).sql, fill(after, values).sql);
            let question = session.site.rewrite(&question);
            let answer =
                session.attempt(unit, QUESTION_TIMEOUT, async |client| client.prepare(&question).await);
            let found = answer.await?.ok().and_then(|prepared| prepared.params().first().cloned());
            let time_type =
                found.filter(|own| [Type::DATE, Type::TIMESTAMP, Type::TIMESTAMPTZ].contains(own));
            edits.extend(time_type.map(|own| (piece.range(), format!("{}::{}", piece.text, own.name()))));
        }
        unit.statements[at].sql = replace(&sql, edits);
    }
    Ok(())
}
