//! Checks a finished copy for every rule and reference that was found in its source.

use anyhow::Result;
use itertools::Itertools;

use super::Tables;
use super::rules::{Probe, probes, run};
use crate::analysis::Analysis;
use crate::analysis::finding::CopyTables;
use crate::catalog::{Origin, Reference};
use crate::connect::Pool;
use crate::error::{code, explain};
use crate::model::{LinkId, NULL, Rule};

/// A link that has NULLs in the source may get this much more of them, as a forecast or a target may ask.
const MORE_NULLS: f64 = 0.1;

/// Words for a probe's name and its numbers in the source and in the copy, if the copy is worse.
type Verdict = fn(&str, [f64; 2]) -> Option<String>;

/// Something that is worse in the copy than in the source.
pub struct Breach {
    /// That of the link or the rule.
    pub name: String,
    pub words: String,
    /// Whether the source never does it, and not by chance.
    pub is_certain: bool,
}

/// `names` are the copy's tables.
pub async fn audit(pool: &Pool, analysis: &Analysis, names: &[String]) -> Result<Vec<Breach>> {
    let catalog = &analysis.catalog;
    let tables = Tables::on(pool, catalog, names).await?;
    let of_links = |probe: fn(Tables, &Analysis, LinkId) -> Option<Probe>| {
        let used = (0..catalog.links.len()).filter(|&link| analysis.source.linked(link) > 0);
        used.filter_map(|link| probe(tables, analysis, link)).collect_vec()
    };
    let references = catalog.references.iter().zip(&analysis.dangling.references);
    let references = references.map(|(reference, &share)| dangling(tables, reference, share)).collect();
    let checks: [(Vec<Probe>, Verdict); 5] = [
        (of_links(orphans), matches_nothing),
        (references, matches_nothing),
        (of_links(nulls), gained_nulls),
        (of_links(only_root), gained_roots),
        (probes(&tables, analysis), broken_rule),
    ];
    let mut breaches = Vec::new();
    for (probes, verdict) in checks {
        for outcome in run(pool, probes).await {
            match outcome {
                Ok((Probe { name, in_source, is_significant, .. }, in_copy)) => {
                    let is_certain = is_significant && in_source == 0.0;
                    breaches.extend(verdict(&name, [in_source, in_copy]).map(|words| Breach {
                        name,
                        words,
                        is_certain,
                    }));
                }
                // A statement that the server will not run is no reason to give up a finished copy.
                Err(error) if code(&error).is_some_and(|code| ["0A", "22", "42"].contains(&&code[..2])) => {
                    breaches.push(Breach { name: String::new(), words: explain(&error), is_certain: false });
                }
                Err(error) => return Err(error),
            }
        }
    }
    Ok(breaches)
}

fn matches_nothing(name: &str, shares: [f64; 2]) -> Option<String> {
    is_worse(shares).then(|| format!("{name} matches no row in {}", both(shares, "of its values")))
}

fn gained_nulls(name: &str, shares @ [source, copy]: [f64; 2]) -> Option<String> {
    let allowed = if source == 0.0 { 0.0 } else { source + MORE_NULLS };
    (copy > allowed).then(|| format!("the link {name} is NULL in {}", both(shares, "of the copy's rows")))
}

fn gained_roots(name: &str, [_, roots]: [f64; 2]) -> Option<String> {
    (roots > 1.0).then(|| format!("the tree of {name} has one root in the source and {roots} in the copy"))
}

fn broken_rule(name: &str, shares: [f64; 2]) -> Option<String> {
    is_worse(shares)
        .then(|| format!("the rule \"{name}\" is broken in {}", both(shares, "of the copy's rows")))
}

/// What the source has in some rows, a copy has in about as many.
fn is_worse([source, copy]: [f64; 2]) -> bool {
    if source == 0.0 { copy > 0.0 } else { copy > 1.25 * source + 0.02 }
}

fn both([source, copy]: [f64; 2], of_what: &str) -> String {
    let percent = |share: f64| match share {
        0.0 => "none".into(),
        ..0.001 => "under 0.1%".into(),
        _ => format!("{:.1}%", 100.0 * share),
    };
    format!("{} {of_what} ({} in the source)", percent(copy), percent(source))
}

/// The rows `c` that have no parent, of those for which `condition` is true.
fn count_without_parent(tables: Tables, link: LinkId, condition: &str) -> Option<String> {
    let described = &tables.catalog.links[link];
    let join = (&tables as &dyn CopyTables).exact_join(link, "c", "p")?;
    Some(format!(
        "select count(*) from {} c where {condition} and not exists (select from {} p where {join})",
        tables.joinable(described.child, &join),
        tables.joinable(described.parent, &join),
    ))
}

/// PostgreSQL has checked the declared links.
fn orphans(tables: Tables, analysis: &Analysis, link: LinkId) -> Option<Probe> {
    let described = Some(&tables.catalog.links[link])
        .filter(|link| link.origin != Origin::Declared && link.tree.is_none())?;
    let is_set = tables.catalog.is_set_sql(described, "c");
    let all = format!("select count(*) from {} c where {is_set}", tables.relation(described.child));
    let sql =
        format!("select ({})::float8 / nullif(({all}), 0)", count_without_parent(tables, link, &is_set)?);
    let is_significant = !analysis.source.is_purged(described.parent);
    Some(Probe {
        name: described.name.clone(),
        in_source: analysis.dangling.links[link],
        is_significant,
        sql,
    })
}

fn dangling(tables: Tables, reference: &Reference, in_source: f64) -> Probe {
    let key = tables.catalog.tables[reference.parent].columns[reference.key].text_sql("p");
    let values = reference.values_sql(tables.catalog, "c");
    let sql = format!(
        "select avg(({key} is null)::int) from (select {values} as value from {} c) t left join {} p on {key} = t.value \
         where t.value is not null",
        tables.joinable(reference.child, &values),
        tables.joinable(reference.parent, &key),
    );
    Probe { name: reference.name.clone(), in_source, is_significant: true, sql }
}

fn nulls(tables: Tables, analysis: &Analysis, link: LinkId) -> Option<Probe> {
    let (described, source) = (&tables.catalog.links[link], &analysis.source);
    let passes_with_age =
        source.is_purged(described.parent) || source.life(described.child).detail_links.contains(&link);
    if !source.schema.links[link].optional || passes_with_age {
        return None;
    }
    let parents = &analysis.source.fields[link];
    let in_source = parents.iter().filter(|&&parent| parent == NULL).count() as f64 / parents.len() as f64;
    let sql = format!(
        "select avg((not ({}))::int) from {} c",
        tables.catalog.is_set_sql(described, "c"),
        tables.relation(described.child)
    );
    let is_significant = parents.len() >= Rule::CONVINCING_ROWS as usize;
    Some(Probe { name: described.name.clone(), in_source, is_significant, sql })
}

fn only_root(tables: Tables, analysis: &Analysis, link: LinkId) -> Option<Probe> {
    let described = Some(&tables.catalog.links[link]).filter(|link| link.child == link.parent)?;
    let source = &analysis.source;
    let has_one_root = source.fields[link].iter().filter(|&&parent| parent == NULL).count() == 1;
    let is_kept = !source.single_rows(described.child).is_empty();
    let sql = count_without_parent(tables, link, "true").filter(|_| has_one_root && is_kept)?;
    Some(Probe { name: described.name.clone(), in_source: 1.0, is_significant: false, sql })
}
