//! Finds the ways in which a copy's objects lead out of it: to other servers, and to its source in the same database.

use std::collections::{BTreeSet, HashMap};

use itertools::Itertools;

use super::bodies::{Binding, Bodies, Mention};
use super::graph::{Graph, reachable};
use super::inventory::{Inventory, Object, ObjectKind};
use super::selection::Selection;
use super::{ObjectId, PG_CLASS, PG_CONSTRAINT, PG_PROC, PG_TYPE, Provided, note};
use crate::catalog::definitions::references::Usage;

pub struct Reach<'a> {
    pub inventory: &'a Inventory,
    pub bodies: &'a Bodies,
    /// What the target has, if it is another database than the source's.
    pub elsewhere: Option<&'a Provided>,
    /// What each object refers to, by the catalog or in its body, and the reverse.
    uses: HashMap<ObjectId, Vec<ObjectId>>,
    users: HashMap<ObjectId, Vec<ObjectId>>,
}

impl<'a> Reach<'a> {
    pub fn new(
        inventory: &'a Inventory,
        bodies: &'a Bodies,
        graph: &Graph,
        elsewhere: Option<&'a Provided>,
    ) -> Self {
        let named = bodies.0.keys().flat_map(|&user| bodies.named_by(user).map(move |used| (user, used)));
        let pairs = graph.uses().chain(named).collect_vec();
        let users = pairs.iter().map(|&(user, used)| (used, user)).into_group_map();
        Reach { inventory, bodies, elsewhere, uses: pairs.into_iter().into_group_map(), users }
    }

    pub fn is_beside_source(&self) -> bool {
        self.elsewhere.is_none()
    }

    pub fn used_by(&self, id: ObjectId) -> impl Iterator<Item = ObjectId> {
        self.uses.get(&id).into_iter().flatten().copied()
    }

    /// Some objects, and all that they use.
    pub fn needed_by(&self, objects: impl IntoIterator<Item = ObjectId>) -> BTreeSet<ObjectId> {
        reachable(objects, |id| self.used_by(id).collect())
    }

    /// Some objects, and all that use them.
    pub fn leading_to(&self, objects: impl IntoIterator<Item = ObjectId>) -> BTreeSet<ObjectId> {
        reachable(objects, |id| self.users.get(&id).cloned().unwrap_or_default())
    }

    pub fn kind(&self, id: ObjectId) -> Option<ObjectKind> {
        self.inventory.get(id).map(|object| object.kind)
    }

    /// Whether an object itself calls a function such as `dblink`, or acts on the server.
    pub fn leaves_database(&self, id: ObjectId) -> bool {
        self.bodies.0.get(&id).is_some_and(|body| body.acts_on_server)
            || self.used_by(id).filter_map(|used| self.inventory.get(used)).any(Object::is_outside_function)
    }

    /// Whether a function may act outside the copy in ways that its text does not show.
    pub fn is_unforeseeable(&self, id: ObjectId) -> bool {
        let has_means = self.elsewhere.is_none_or(|target| target.has_outside_functions);
        let body = self.bodies.0.get(&id).filter(|body| body.is_volatile);
        body.is_some_and(|body| body.is_untrusted || body.may_change_anything && has_means)
    }

    /// Whether a function changes an object by naming it so.
    pub fn changes(&self, mention: &Mention) -> bool {
        let is_advanced =
            mention.usage == Usage::Read && self.kind(mention.object) == Some(ObjectKind::Sequence);
        mention.binding != Binding::InString && (mention.usage == Usage::Write || is_advanced)
    }

    /// The functions that change a table or a sequence, or may.
    pub fn writers(&self) -> impl Iterator<Item = ObjectId> {
        let bodies = self.bodies.0.iter();
        let writers = bodies.filter(|(id, body)| {
            self.is_unforeseeable(**id) || body.mentions.iter().any(|mention| self.changes(mention))
        });
        writers.map(|(id, _)| *id)
    }

    /// The objects of other schemas that a copy cannot share, since they lead out of it. It gets its own, which name
    /// its tables and are confined like the rest.
    pub fn unshareable(&self, selection: &Selection) -> Vec<ObjectId> {
        let objects = self.inventory.objects.iter().filter(|object| object.extension.is_none());
        let acts = |object: &&Object| {
            self.leaves_database(object.id) || self.is_beside_source() && object.kind == ObjectKind::Sequence
        };
        let holds_rows = |object: &&Object| {
            object.kind == ObjectKind::ForeignTable && !object.may_reach_outside
                || self.is_beside_source() && object.id.0 == PG_CLASS && selection.contains(object.id)
        };
        let writers = self.writers().filter(|_| self.is_beside_source());
        let acting = self.leading_to(objects.clone().filter(acts).map(|object| object.id).chain(writers));
        let reading = self.leading_to(objects.filter(holds_rows).map(|object| object.id));

        let is_unshareable = |object: &&Object| {
            let leads_out = match object.kind {
                ObjectKind::Table => false,
                // A column of a domain that only reads keeps its type.
                ObjectKind::Other => acting.contains(&object.id),
                _ => acting.contains(&object.id) || reading.contains(&object.id),
            };
            leads_out && object.extension.is_none()
        };
        let brought = reachable(selection.iter(), |id| {
            let used = self.used_by(id).filter_map(|used| self.inventory.get(used)).filter(is_unshareable);
            let checks = self.used_by(id).filter(|used| id.0 == PG_TYPE && used.0 == PG_CONSTRAINT);
            used.flat_map(|object| self.with_overloads(object)).chain(checks).collect()
        });
        brought.into_iter().filter(|&id| !selection.contains(id)).collect()
    }

    /// A function's name is rewritten whatever its arguments are.
    fn with_overloads(&self, object: &Object) -> Vec<ObjectId> {
        let is_overload = |other: &&Object| {
            other.schema == object.schema && other.id.0 == object.id.0 && other.extension.is_none()
        };
        self.inventory.named(&object.name).filter(is_overload).map(|other| other.id).collect()
    }

    /// Notes on what might still read the source's tables from a copy beside it. What is `confined` cannot.
    pub fn notes(&self, selection: &Selection, confined: &BTreeSet<ObjectId>) -> Vec<String> {
        let leading = self.leading_to(selection.iter().filter(|id| id.0 == PG_CLASS));
        let mut by_path = Vec::new();
        let mut unpredictable = Vec::new();
        let functions = selection.iter().filter(|id| id.0 == PG_PROC && !confined.contains(id));
        for body in functions.filter_map(|id| self.bodies.0.get(&id)) {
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
        let used = selection.iter().flat_map(|id| self.used_by(id));
        let outside = used.filter(|&id| !selection.contains(id) && leading.contains(&id));
        let outside = outside.filter_map(|id| self.inventory.get(id)).map(|object| &object.identity);

        let notes = [
            note(
                "these functions might read the source, since they build SQL, name it in a string or are not written in SQL",
                unpredictable,
            ),
            note(
                "these functions read the source or the copy, whichever is on their caller's search path",
                by_path,
            ),
            note("the copy uses these objects of other schemas, which use the source", outside),
        ];
        notes.into_iter().flatten().collect()
    }
}
