//! Rewrites a copy's definitions so that nothing done to it changes anything else.
//!
//! Calls are not traced to find every way in. Each object that could itself act outside the copy is replaced by one
//! that raises an error, so it does not matter what leads there: a default, a rule, a cascade or a statement.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Result, ensure};
use itertools::Itertools;
use tokio_postgres::Client;

use super::bodies::{Binding, Body};
use super::inventory::ObjectKind;
use super::reach::Reach;
use super::selection::Selection;
use super::statements::Draft;
use super::{ObjectId, PG_CLASS, PG_CONSTRAINT, PG_PROC, PG_TRIGGER, note};
use crate::catalog::Catalog;
use crate::catalog::definitions::effects::REFUSED_ON_A_COPY;
use crate::catalog::definitions::{Kind, SchemaDdl, Statement};
use crate::sql::{ident, literal, qualified};

/// The function by which a default, a rule or a view raises its error. The source has no such object.
const REFUSER: &str = "aspect_refuse";
const REFUSER_ID: ObjectId = (PG_PROC, 0);

/// Why a copy refuses to run something.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Cause {
    LeavesDatabase,
    WritesOutside,
    Unforeseeable,
    /// It needs a search path of its own, which PostgreSQL does not let such a procedure have.
    EndsTransactions,
}

impl Cause {
    fn words(self) -> &'static str {
        match self {
            Cause::LeavesDatabase => "reaches outside the database",
            Cause::WritesOutside => "writes to a table that is not the copy's",
            Cause::Unforeseeable => "builds SQL or is not written in SQL, and so might act outside the copy",
            Cause::EndsTransactions => "commits, and writes to whatever its caller's search path finds",
        }
    }
}

struct Refusal {
    cause: Cause,
    /// The name under which the config would allow it.
    name: String,
}

pub struct Confinement<'a> {
    reach: &'a Reach<'a>,
    refused: BTreeMap<ObjectId, Refusal>,
    /// The functions that write to whatever their caller's search path finds, and so get a path of their own.
    pinned: BTreeSet<ObjectId>,
}

impl<'a> Confinement<'a> {
    pub async fn new(
        client: &Client,
        reach: &'a Reach<'a>,
        selection: &Selection,
        drafts: &[Draft],
    ) -> Result<Confinement<'a>> {
        let writers = reach.leading_to(reach.writers());
        let writes_by_path = |body: &Body| {
            let mut by_path = body.mentions.iter().filter(|mention| mention.binding == Binding::CallersPath);
            by_path.any(|mention| {
                reach.changes(mention) || mention.object.0 == PG_PROC && writers.contains(&mention.object)
            })
        };
        // What checks rows or fills a materialized view is there to read, and no copy could be made without it.
        let checks_or_fills =
            |id: &ObjectId| id.0 == PG_CONSTRAINT || reach.kind(*id) == Some(ObjectKind::MaterializedView);
        let readers = reach.needed_by(selection.iter().filter(checks_or_fills));

        let mut confinement = Confinement { reach, refused: BTreeMap::new(), pinned: BTreeSet::new() };
        for Draft { statement, subject, .. } in drafts {
            let holder = match statement.kind {
                Kind::Function { .. } | Kind::View => *subject,
                Kind::Default | Kind::Rule => (PG_CLASS, statement.relation),
                _ => {
                    refuse_direct_call(reach, statement, *subject)?;
                    continue;
                }
            };
            let Some(holder) = reach.inventory.get(holder).filter(|holder| !holder.may_reach_outside) else {
                continue;
            };
            let pinnable =
                reach.bodies.0.get(subject).filter(|body| reach.is_beside_source() && writes_by_path(body));
            let cause = if reach.leaves_database(*subject) {
                Cause::LeavesDatabase
            } else if reach.is_beside_source()
                && writes_outside(client, reach, selection, *subject, &statement.kind).await?
            {
                Cause::WritesOutside
            } else if reach.is_unforeseeable(*subject) && !readers.contains(subject) {
                Cause::Unforeseeable
            } else if pinnable.is_some_and(|body| body.ends_transactions) {
                Cause::EndsTransactions
            } else {
                confinement.pinned.extend(pinnable.map(|_| *subject));
                continue;
            };
            confinement.refused.insert(*subject, Refusal { cause, name: holder.full_name() });
        }
        Ok(confinement)
    }

    /// The extensions such as dblink that only refused objects call. A copy in another database goes without them.
    pub fn idle_extensions(&self, selection: &Selection) -> BTreeSet<ObjectId> {
        let inventory = self.reach.inventory;
        let outside_functions = inventory.objects.iter().filter(|object| object.is_outside_function());
        let mut idle: BTreeSet<_> =
            outside_functions.filter_map(|object| Some(object.extension.as_ref()?.0)).collect();
        for user in selection.iter() {
            for used in self.reach.used_by(user).filter_map(|used| inventory.get(used)) {
                let is_needed = !(used.is_outside_function() && self.refused.contains_key(&user));
                if let Some((extension, _)) = used.extension.as_ref().filter(|_| is_needed) {
                    idle.remove(extension);
                }
            }
        }
        idle
    }

    pub async fn apply(
        &self,
        client: &Client,
        catalog: &Catalog,
        selection: &Selection,
        drafts: &mut Vec<Draft>,
        ddl: &mut SchemaDdl,
    ) -> Result<()> {
        self.replace_refused(client, &catalog.schemas[0], drafts, ddl).await?;
        self.pin_search_paths(catalog, drafts);

        // A view that only refuses writes can still be read.
        let always_raises =
            |id: &ObjectId| id.0 != PG_CLASS || self.refused[id].cause != Cause::WritesOutside;
        let raising = self.reach.leading_to(self.refused.keys().copied().filter(always_raises));
        ddl.notes.extend(disable_triggers(client, selection, &raising, drafts).await?);
        let unfilled = drafts.extract_if(.., |draft| {
            draft.statement.kind == Kind::Refresh && raising.contains(&draft.subject)
        });
        let unfilled = unfilled.filter_map(|draft| self.reach.inventory.get(draft.subject));
        ddl.notes.extend(note(
            "these materialized views are not filled, since they would reach outside the copy",
            unfilled.map(|view| view.full_name()),
        ));

        let foreign = selection.iter().filter_map(|id| self.reach.inventory.get(id));
        let local =
            foreign.filter(|table| table.kind == ObjectKind::ForeignTable && !table.may_reach_outside);
        ddl.notes.extend(note(
            "these foreign tables are plain tables in the copy, which lead to no other server, unless `allow_outside` in the config lists them",
            local.map(|table| table.full_name()),
        ));
        ddl.notes.extend(note(
            "what these would do outside the copy raises an error instead, unless `allow_outside` in the config lists them",
            self.refused.values().map(|refusal| &refusal.name),
        ));
        if self.reach.is_beside_source() {
            let confined = self.refused.keys().chain(&self.pinned).copied().collect();
            ddl.notes.extend(self.reach.notes(selection, &confined));
        }
        Ok(())
    }

    async fn replace_refused(
        &self,
        client: &Client,
        schema: &str,
        drafts: &mut Vec<Draft>,
        ddl: &mut SchemaDdl,
    ) -> Result<()> {
        let refuser = qualified(schema, REFUSER);
        let (classes, oids): (Vec<u32>, Vec<u32>) = self.refused.keys().copied().unzip();
        let message = |Refusal { cause, name }: &Refusal| {
            format!(
                "a copy does not run this, since {name} {}; to allow it, list that name under allow_outside in Aspect's config",
                cause.words()
            )
        };
        let messages = self.refused.values().map(message).collect_vec();
        let only_writes =
            self.refused.values().map(|refusal| refusal.cause == Cause::WritesOutside).collect_vec();
        let sql = include_str!("../../../sql/ddl/refusals.sql");
        let rows = client
            .query(sql, &[&classes, &oids, &messages, &only_writes, &refuser, &REFUSED_ON_A_COPY])
            .await?;
        let replacements: BTreeMap<ObjectId, String> =
            rows.iter().map(|row| ((row.get(0), row.get(1)), row.get(2))).collect();

        let mut needs_refuser = false;
        for draft in drafts.iter_mut().filter(|draft| draft.statement.kind.creates()) {
            let Some(sql) = replacements.get(&draft.subject) else { continue };
            draft.statement.sql = sql.clone();
            if draft.subject.0 != PG_PROC {
                draft.also_needs.push(REFUSER_ID);
                needs_refuser = true;
            }
        }
        if needs_refuser {
            let sql = format!(
                "create or replace function {refuser}(text) returns boolean language plpgsql
                 as $$begin raise exception using errcode = '{REFUSED_ON_A_COPY}', message = $1; end$$"
            );
            let statement = Statement::new(0, Kind::Function { is_sql: true }, sql);
            drafts.push(Draft { statement, subject: REFUSER_ID, also_needs: Vec::new() });
            ddl.names.entry(schema.into()).or_default().insert(REFUSER.into(), None);
        }
        Ok(())
    }

    /// The path names the source's schemas, and is rewritten as any function's is.
    fn pin_search_paths(&self, catalog: &Catalog, drafts: &mut [Draft]) {
        for draft in drafts
            .iter_mut()
            .filter(|draft| draft.statement.kind.creates() && self.pinned.contains(&draft.subject))
        {
            let body = &self.reach.bodies.0[&draft.subject];
            let by_path = body.mentions.iter().filter(|mention| mention.binding == Binding::CallersPath);
            let homes = by_path
                .filter_map(|mention| self.reach.inventory.get(mention.object))
                .map(|object| &object.schema);
            let schemas = catalog.schemas.iter().chain(homes).chain(&catalog.role_path).map(String::as_str);
            let path = schemas.chain(["public"]).unique().map(literal).join(", ");
            draft.statement.sql += &format!(";\nalter routine {} set search_path to {path}", body.name);
        }
    }
}

/// A check, a policy or a domain has no form that raises an error and still lets its table be loaded.
fn refuse_direct_call(reach: &Reach, statement: &Statement, subject: ObjectId) -> Result<()> {
    if !statement.kind.creates() || !reach.leaves_database(subject) {
        return Ok(());
    }
    let holder = reach.inventory.get((PG_CLASS, statement.table)).or_else(|| reach.inventory.get(subject));
    let remedy =
        holder.map(|holder| format!(", or list {} under allow_outside in the config", holder.full_name()));
    ensure!(
        holder.is_some_and(|holder| holder.may_reach_outside),
        "`{}` reaches outside the database, and would do so in a copy; move that call into a function{}",
        statement.summary(),
        remedy.unwrap_or_default()
    );
    Ok(())
}

/// Whether an object of a copy that is beside its source writes to a table which the copy does not have.
async fn writes_outside(
    client: &Client,
    reach: &Reach<'_>,
    selection: &Selection,
    id: ObjectId,
    kind: &Kind,
) -> Result<bool> {
    let is_outside = |id: ObjectId| id.0 == PG_CLASS && !selection.contains(id);
    Ok(match kind {
        Kind::Function { .. } => reach.bodies.0.get(&id).is_some_and(|body| {
            body.is_volatile && body.names_absent_object
                || body.mentions.iter().any(|mention| reach.changes(mention) && is_outside(mention.object))
        }),
        Kind::Rule => reach.used_by(id).any(is_outside),
        // A simple view passes writes on to its table.
        Kind::View if reach.used_by(id).any(is_outside) => {
            client.query_one("select pg_relation_is_updatable($1::oid, false) <> 0", &[&id.1]).await?.get(0)
        }
        _ => false,
    })
}

/// Disables the triggers that would raise an error, so that their tables can be written to. Returns a note on them.
async fn disable_triggers(
    client: &Client,
    selection: &Selection,
    raising: &BTreeSet<ObjectId>,
    drafts: &mut Vec<Draft>,
) -> Result<Option<String>> {
    let tables = selection.oids(PG_CLASS);
    let triggers = client.query(include_str!("../../../sql/ddl/triggers.sql"), &[&tables]).await?;
    let mut disabled = Vec::new();
    let mut subjects = BTreeSet::new();
    let mut added = Vec::new();
    for row in triggers.iter().filter(|row| raising.contains(&(PG_PROC, row.get(4)))) {
        let name: &str = row.get(1);
        let table: &str = row.get(3);
        let is_inherited: bool = row.get(5);
        let sql = format!("alter table {table} disable trigger {}", ident(name));
        let statement = Statement::new(0, Kind::Firing, sql);
        let subject = (PG_TRIGGER, row.get(0));
        added.push(Draft {
            statement: Statement { relation: row.get(2), table: row.get(6), ..statement },
            subject,
            also_needs: Vec::new(),
        });
        subjects.insert(subject);
        if !is_inherited {
            disabled.push(format!("{name} of {table}"));
        }
    }
    drafts.retain(|draft| draft.statement.kind != Kind::Firing || !subjects.contains(&draft.subject));
    drafts.extend(added);

    Ok(match &disabled[..] {
        [one] => {
            Some(format!("the trigger {one} is disabled in the copy: its function might act outside it"))
        }
        many => {
            let about = "triggers are disabled in the copy, since their functions might act outside it";
            note(&format!("{} {about}", many.len()), many)
        }
    })
}
