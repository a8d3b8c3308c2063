//! Turns the dependencies between objects, from pg_depend, into needs between statements.

use std::collections::{BTreeSet, HashMap};

use anyhow::Result;
use itertools::Itertools;
use tokio_postgres::Client;

use super::bodies::Bodies;
use super::statements::Draft;
use super::{ObjectId, PG_CLASS, PG_CONSTRAINT, PG_PROC, PG_TYPE};
use crate::catalog::definitions::references::{self, Author, Meaning, Reference};
use crate::catalog::definitions::{Kind, Section, Statement, StatementId};

/// How one object depends on another, from the closest tie to the loosest.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Tie {
    /// It is a part of the other, as a view's rule or a table's row type is.
    Internal,
    /// It is a partition's share of the other.
    Partition,
    /// It belongs to the other, as a check does to its table.
    Automatic,
    Normal,
}

/// For each object, what it depends on.
pub struct Graph(HashMap<ObjectId, Vec<(Tie, ObjectId)>>);

/// The statement that creates each object that has one of its own.
type Makers = HashMap<ObjectId, StatementId>;

impl Graph {
    pub async fn read(client: &Client) -> Result<Graph> {
        let rows = client.query(include_str!("../../../sql/ddl/dependencies.sql"), &[]).await?;
        let edges = rows.iter().map(|row| {
            let tie = match row.get(4) {
                "i" => Tie::Internal,
                "P" => Tie::Partition,
                "a" => Tie::Automatic,
                _ => Tie::Normal,
            };
            ((row.get(0), row.get(1)), (tie, (row.get(2), row.get(3))))
        });
        Ok(Graph(edges.into_group_map()))
    }

    /// The objects that one refers to.
    pub fn used_by(&self, id: ObjectId) -> impl Iterator<Item = ObjectId> {
        let edges = self.0.get(&id).into_iter().flatten();
        edges.filter(|(tie, _)| *tie == Tie::Normal).map(|&(_, used)| used)
    }

    /// The object that one is a part of, or else itself.
    pub fn whole(&self, id: ObjectId) -> ObjectId {
        let edges = self.0.get(&id).into_iter().flatten();
        edges.filter(|(tie, _)| *tie == Tie::Internal).map(|&(_, whole)| whole).next().unwrap_or(id)
    }

    /// Each reference of one object to another. That of a part, such as a view's rule, counts as the whole's.
    /// A domain uses its checks, since whatever has the domain runs them.
    pub fn uses(&self) -> impl Iterator<Item = (ObjectId, ObjectId)> {
        let checks = self.0.keys().filter_map(|&id| Some((self.domain_of(id)?, id)));
        self.0
            .keys()
            .flat_map(move |&id| self.used_by(id).map(move |used| (self.whole(id), used)))
            .chain(checks)
    }

    fn domain_of(&self, check: ObjectId) -> Option<ObjectId> {
        let edges = self.0.get(&check).filter(|_| check.0 == PG_CONSTRAINT)?;
        edges
            .iter()
            .find(|(tie, owner)| *tie == Tie::Automatic && owner.0 == PG_TYPE)
            .map(|&(_, domain)| domain)
    }

    /// What the functions in a domain's check name. The server plans the check when it is added.
    fn named_by_check(&self, check: ObjectId, bodies: &Bodies) -> Vec<ObjectId> {
        let functions = self.used_by(check).filter(|_| self.domain_of(check).is_some());
        let named = reachable(functions, |id| bodies.named_by(id).collect());
        named.into_iter().filter(|id| id.0 == PG_CLASS || id.0 == PG_PROC).collect()
    }

    /// The statement that brings an object into being: its own, or that of the object which it belongs to.
    fn maker(&self, id: ObjectId, makers: &Makers) -> Option<StatementId> {
        let owner = |id: &ObjectId| {
            let &(tie, owner) = self.0.get(id)?.iter().min()?;
            (tie != Tie::Normal).then_some(owner)
        };
        // No chain of owners is this long. The limit only guards against a cycle.
        std::iter::successors(Some(id), owner).take(100).find_map(|id| makers.get(&id).copied())
    }

    /// Gives each statement its needs. One that changes an object which nothing makes is dropped.
    pub fn link(&self, mut drafts: Vec<Draft>, bodies: &Bodies) -> Vec<Statement> {
        let all_makers = number(&mut drafts);
        drafts.retain(|draft| self.maker(draft.subject, &all_makers).is_some());
        let makers = number(&mut drafts);

        let mut needs = self.recorded_needs(&makers, drafts.len());
        for (id, draft) in drafts.iter().enumerate() {
            let named = self.named_by_check(draft.subject, bodies);
            let objects = draft.also_needs.iter().chain([&draft.subject]).chain(&named);
            needs[id].extend(objects.filter_map(|&object| self.maker(object, &makers)));
            needs[id].remove(&id);
        }
        for (draft, needs) in drafts.iter_mut().zip(needs) {
            draft.statement.needs = needs.into_iter().collect();
        }
        self.order_refreshes(&mut drafts, &makers, bodies);
        drafts.into_iter().map(|draft| draft.statement).collect()
    }

    fn recorded_needs(&self, makers: &Makers, count: usize) -> Vec<BTreeSet<StatementId>> {
        let mut needs = vec![BTreeSet::new(); count];
        for (&object, edges) in &self.0 {
            let Some(statement) = self.maker(object, makers) else { continue };
            // A key's index and a partition's index are made before what they become a part of.
            let binds = |tie: Tie| tie >= Tie::Automatic || !makers.contains_key(&object);
            let needed = edges.iter().filter(|(tie, _)| binds(*tie));
            needs[statement].extend(needed.filter_map(|&(_, other)| self.maker(other, makers)));
        }
        needs
    }

    /// Fills a materialized view after those that it reads, also through functions. One that looks names up while it
    /// runs waits until the copy's schemas have their final names.
    fn order_refreshes(&self, drafts: &mut [Draft], makers: &Makers, bodies: &Bodies) {
        let refreshes = drafts.iter().filter(|draft| draft.statement.kind == Kind::Refresh);
        let refreshes = refreshes.map(|draft| (draft.statement.id, makers[&draft.subject])).collect_vec();
        let reads = |view: StatementId| {
            reachable([view], |id| {
                let named =
                    bodies.named_by(drafts[id].subject).filter_map(|object| self.maker(object, makers));
                named.chain(drafts[id].statement.needs.iter().copied()).collect()
            })
        };
        let read: HashMap<_, _> = refreshes.iter().map(|&(_, view)| (view, reads(view))).collect();

        for &(refresh, view) in &refreshes {
            let is_earlier =
                |other: &StatementId| read[&view].contains(other) && !read[other].contains(&view);
            let earlier = refreshes.iter().filter(|(_, other)| is_earlier(other));
            drafts[refresh].statement.needs.extend(earlier.map(|&(refresh, _)| refresh));
            if read[&view].iter().any(|&id| looks_up_names(&drafts[id], bodies)) {
                drafts[refresh].statement.section = Section::Published;
            }
        }
    }
}

/// Gives each statement its position as its id.
fn number(drafts: &mut [Draft]) -> Makers {
    let mut makers = Makers::new();
    for (id, draft) in drafts.iter_mut().enumerate() {
        draft.statement.id = id;
        if draft.statement.kind.creates() {
            makers.insert(draft.subject, id);
        }
    }
    makers
}

fn looks_up_names(draft: &Draft, bodies: &Bodies) -> bool {
    let references = references::read(&draft.statement.sql, Author::Server);
    let is_code = |reference: &Reference| matches!(reference, Reference::Text { meaning: Meaning::Code, .. });
    references.is_dynamic
        || references.found.iter().any(is_code)
        || bodies.0.get(&draft.subject).is_some_and(|body| body.is_unpredictable)
}

/// `starts`, and all that `next` leads to from there.
pub fn reachable<T: Copy + Ord>(
    starts: impl IntoIterator<Item = T>,
    next: impl Fn(T) -> Vec<T>,
) -> BTreeSet<T> {
    let mut found = BTreeSet::from_iter(starts);
    let mut open = found.iter().copied().collect_vec();
    while let Some(item) = open.pop() {
        for other in next(item) {
            if found.insert(other) {
                open.push(other);
            }
        }
    }
    found
}
