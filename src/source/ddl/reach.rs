//! Finds the ways in which a copy might still read or write its source, when both are in one database.

use std::collections::{BTreeSet, HashMap};

use anyhow::Result;
use itertools::Itertools;
use tokio_postgres::Client;

use super::bodies::{Binding, Bodies, Mention};
use super::graph::{Graph, reachable};
use super::inventory::Inventory;
use super::selection::Selection;
use super::statements::Draft;
use super::{ObjectId, PG_CLASS, PG_PROC, PG_TRIGGER, note};
use crate::catalog::definitions::references::Usage;
use crate::catalog::definitions::{Kind, Statement};
use crate::sql::ident;

/// An object that code comes to, and whether it is the copy's. Otherwise it is the one in the source's database.
type Visit = (ObjectId, bool);

pub struct Reach<'a> {
    selection: &'a Selection,
    inventory: &'a Inventory,
    bodies: &'a Bodies,
    /// What each object refers to, by the catalog.
    uses: HashMap<ObjectId, Vec<ObjectId>>,
}

impl<'a> Reach<'a> {
    pub fn new(
        selection: &'a Selection,
        inventory: &'a Inventory,
        bodies: &'a Bodies,
        graph: &Graph,
    ) -> Self {
        Reach { selection, inventory, bodies, uses: graph.uses().into_group_map() }
    }

    /// Where a name leads in the copy of a function, or in its original.
    fn follow(&self, mention: &Mention, in_copy: bool) -> Visit {
        (
            mention.object,
            in_copy && mention.binding == Binding::Fixed && self.selection.contains(mention.object),
        )
    }

    /// Whether a trigger's function, or one that it calls, might write to a table that is not the copy's.
    fn may_write(&self, function: ObjectId) -> bool {
        let code = |id: ObjectId| {
            let mentions = self.bodies.0.get(&id).into_iter().flat_map(|body| &body.mentions);
            mentions.filter(|mention| mention.binding != Binding::InString)
        };
        let called = reachable([(function, self.selection.contains(function))], |(id, in_copy)| {
            let calls = code(id).filter(|mention| mention.object.0 == PG_PROC);
            calls.map(|mention| self.follow(mention, in_copy)).collect()
        });
        called.into_iter().any(|(id, in_copy)| {
            let mut writes = code(id).filter(|mention| mention.usage == Usage::Write);
            self.bodies.0.get(&id).is_some_and(|body| body.is_unpredictable)
                || writes.any(|mention| !self.follow(mention, in_copy).1)
        })
    }

    /// Adds statements that disable the triggers which might write outside the copy, and returns a note on them.
    pub async fn disable_triggers(&self, client: &Client, drafts: &mut Vec<Draft>) -> Result<Option<String>> {
        let tables = self.selection.oids(PG_CLASS);
        let triggers = client.query(include_str!("../../../sql/ddl/triggers.sql"), &[&tables]).await?;
        let functions = triggers.iter().map(|row| row.get::<_, u32>(4)).unique();
        let risky: BTreeSet<u32> = functions.filter(|&oid| self.may_write((PG_PROC, oid))).collect();

        let mut disabled = Vec::new();
        let mut subjects = BTreeSet::new();
        let mut added = Vec::new();
        for row in triggers.iter().filter(|row| risky.contains(&row.get(4))) {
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
            [one] => Some(format!(
                "the trigger {one} is disabled in the copy: its function might write to the source"
            )),
            many => {
                let about =
                    "triggers are disabled in the copy, since their functions might write to the source";
                note(&format!("{} {about}", many.len()), many)
            }
        })
    }

    /// Notes on the functions and other objects of the copy that might use the source's tables.
    pub fn notes(&self) -> Vec<String> {
        let leading = self.leading_to_source();
        let mut by_path = Vec::new();
        let mut unpredictable = Vec::new();
        for (_, body) in self.bodies.0.iter().filter(|(id, _)| self.selection.contains(**id)) {
            let leads = |binding: Binding| {
                body.mentions
                    .iter()
                    .any(|mention| mention.binding == binding && leading.contains(&mention.object))
            };
            if body.is_unpredictable || leads(Binding::InString) {
                unpredictable.push(&body.name);
            } else if leads(Binding::CallersPath) {
                by_path.push(&body.name);
            }
        }
        let used = self.selection.iter().flat_map(|id| self.used_by(id));
        let outside = used.filter(|&id| !self.selection.contains(id) && leading.contains(&id));
        let outside = outside.filter_map(|id| self.inventory.get(id)).map(|object| &object.identity);

        let notes = [
            note(
                "these functions might use the source, since they build SQL, name it in a string or are not written in SQL",
                unpredictable,
            ),
            note(
                "these functions use the source or the copy, whichever is on their caller's search path",
                by_path,
            ),
            note("the copy uses these objects of other schemas, which use the source", outside),
        ];
        notes.into_iter().flatten().collect()
    }

    fn used_by(&self, id: ObjectId) -> impl Iterator<Item = ObjectId> {
        self.uses.get(&id).into_iter().flatten().copied().chain(self.bodies.named_by(id))
    }

    /// The source's relations, and the objects whose originals lead to one.
    fn leading_to_source(&self) -> BTreeSet<ObjectId> {
        let users = self.uses.keys().chain(self.bodies.0.keys());
        let users = users.flat_map(|&user| self.used_by(user).map(move |used| (used, user))).into_group_map();
        let relations = self.selection.iter().filter(|id| id.0 == PG_CLASS);
        reachable(relations, |id| users.get(&id).cloned().unwrap_or_default())
    }
}
