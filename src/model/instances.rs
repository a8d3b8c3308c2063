//! The instances of each feature that a schema has, found from its links alone.

use std::collections::BTreeMap;
use std::sync::Arc;

use itertools::Itertools;
use serde::{Deserialize, Serialize};

use super::{Cell, LinkId, Metric, Schema, TableId};

/// The most instances of one feature that are kept. Chains multiply with every further link.
pub const MAX_INSTANCES: usize = 500;
/// The most links in a chain; a longer path is cut there.
pub const MAX_CHAIN: usize = 8;
/// The most members of a coappear group.
pub const MAX_MEMBERS: usize = 16;
/// The most parents in a coappear group.
pub const MAX_PARENTS: usize = 4;

/// A maximal path of links, leaf first. Only its first link may be a self link.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Chain {
    pub name: String,
    pub links: Vec<LinkId>,
}

impl Chain {
    /// The cell `[i, j]` of each stretch `links[i..j]`.
    pub fn stretches(&self) -> impl Iterator<Item = Cell> + use<> {
        let end = self.links.len() as u32;
        (0..end).flat_map(move |i| (i + 1..=end).map(move |j| Cell(vec![i, j])))
    }
}

/// Tables that point at the same parents. Each member lists one link for each parent, in one order.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Group {
    pub name: String,
    pub members: Vec<Vec<LinkId>>,
}

/// Response → post, response → user, post → user.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Triple {
    pub name: String,
    pub post: LinkId,
    pub responder: LinkId,
    pub author: LinkId,
}

/// Every instance of every feature.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct FeatureInstances {
    /// Fan-out instances bear their link's name.
    pub fanouts: Vec<LinkId>,
    pub chains: Vec<Chain>,
    pub groups: Vec<Group>,
    pub triples: Vec<Triple>,
    /// The features of tools from other crates, by tool name. Each lists its own instances.
    #[serde(skip)]
    pub added: Vec<(String, Arc<dyn Metric>)>,
    /// What the caps left out, in words.
    pub left_out: Vec<String>,
}

impl FeatureInstances {
    /// The instances of the built-in features.
    pub fn of(schema: &Schema) -> FeatureInstances {
        let mut out = vec![Vec::new(); schema.tables.len()];
        let links = (0..schema.links.len()).filter(|&link| !schema.links[link].hidden);
        for link in links.clone().filter(|&link| schema.grows(link)) {
            out[schema.links[link].child].push(link);
        }
        let mut search = InstanceSearch { schema, out, left_out: Vec::new() };
        FeatureInstances {
            fanouts: links.filter(|&link| !schema.tables[schema.links[link].child].lookup).collect(),
            chains: search.chains(),
            groups: search.groups(),
            triples: search.triples(),
            added: Vec::new(),
            left_out: search.left_out,
        }
    }
}

struct InstanceSearch<'a> {
    schema: &'a Schema,
    /// The links between growing tables, by child.
    out: Vec<Vec<LinkId>>,
    left_out: Vec<String>,
}

impl InstanceSearch<'_> {
    fn parent(&self, link: LinkId) -> TableId {
        self.schema.links[link].parent
    }

    fn is_self(&self, link: LinkId) -> bool {
        self.parent(link) == self.schema.links[link].child
    }

    fn names(&self, links: &[LinkId], between: &str) -> String {
        links.iter().map(|&link| &self.schema.links[link].name).join(between)
    }

    /// Keeps an evenly spread `MAX_INSTANCES` of `found`.
    fn cap<T>(&mut self, found: Vec<T>, what: &str, bound: &str) -> Vec<T> {
        let total = found.len();
        if total <= MAX_INSTANCES {
            return found;
        }
        self.left_out
            .push(format!("{bound}{} {what} beyond the cap of {MAX_INSTANCES}", total - MAX_INSTANCES));
        let kept = |i: usize| i * MAX_INSTANCES / total != (i + 1) * MAX_INSTANCES / total;
        found.into_iter().enumerate().filter(|(i, _)| kept(*i)).map(|(_, item)| item).collect()
    }

    fn chains(&mut self) -> Vec<Chain> {
        let mut below = vec![Vec::new(); self.out.len()];
        for &link in self.out.iter().flatten().filter(|&&link| !self.is_self(link)) {
            below[self.parent(link)].push(self.schema.links[link].child);
        }
        let (mut paths, mut stopped, mut cut) = (Vec::new(), false, 0);
        for &first in self.out.iter().flatten() {
            let leaf = self.schema.links[first].child;
            let mut open = vec![vec![first]];
            let mut visits = 0;
            while let Some(path) = open.pop() {
                visits += 1;
                if visits > 2 * MAX_INSTANCES {
                    stopped = true;
                    break;
                }
                let seen = |table| table == leaf || path.iter().any(|&link| self.parent(link) == table);
                let top = self.parent(path[path.len() - 1]);
                let onward = self.out[top].iter().filter(|&&link| !seen(self.parent(link))).collect_vec();
                if !onward.is_empty() && path.len() < MAX_CHAIN {
                    open.extend(onward.into_iter().map(|&link| [&path[..], &[link]].concat()));
                } else if self.is_self(first) || below[leaf].iter().all(|&table| seen(table)) {
                    cut += usize::from(!onward.is_empty());
                    paths.push(path);
                }
            }
        }
        if cut > 0 {
            self.left_out.push(format!("the tops of chains longer than {MAX_CHAIN} links"));
        }
        paths.sort();
        if stopped && paths.len() <= MAX_INSTANCES {
            self.left_out.push("chains through the most densely linked tables".into());
        }
        let paths = self.cap(paths, "chains", if stopped { "at least " } else { "" });
        paths.into_iter().map(|links| Chain { name: self.names(&links, " > "), links }).collect()
    }

    fn groups(&mut self) -> Vec<Group> {
        let end = |link: LinkId| (&self.schema.tables[self.parent(link)].name, &self.schema.links[link].key);
        let mut found: BTreeMap<_, Vec<Vec<LinkId>>> = BTreeMap::new();
        let mut wide = 0;
        for links in &self.out {
            let links = links.iter().copied().filter(|&link| !self.is_self(link));
            let links = links.sorted_by_key(|&link| (end(link), link)).collect_vec();
            let mut members = links.iter().copied().combinations(2).collect_vec();
            match links.len() {
                3..=MAX_PARENTS => members.push(links),
                more => wide += usize::from(more > MAX_PARENTS),
            }
            for member in members {
                found.entry(member.iter().map(|&link| end(link)).collect_vec()).or_default().push(member);
            }
        }
        let (mut groups, mut crowded): (Vec<Group>, _) = (Vec::new(), 0);
        let plain = |ends: &[(&String, &String)]| ends.iter().map(|end| end.0).join(" x ");
        let namesakes = found.keys().map(|ends| plain(ends)).counts();
        for (ends, mut members) in found {
            members.sort_by_key(|member| member.iter().copied().sorted().collect_vec());
            crowded += members.len().saturating_sub(MAX_MEMBERS);
            members.truncate(MAX_MEMBERS);
            let name = match namesakes[&plain(&ends)] {
                1 => plain(&ends),
                _ => ends.iter().map(|(table, key)| format!("{table}({key})")).join(" x "),
            };
            groups.push(Group { name, members });
        }
        if crowded > 0 {
            self.left_out.push(format!("{crowded} members of coappear groups beyond {MAX_MEMBERS} a group"));
        }
        if wide > 0 {
            self.left_out.push(format!("{wide} coappear groups of more than {MAX_PARENTS} parents"));
        }
        self.cap(groups, "coappear groups", "")
    }

    fn triples(&mut self) -> Vec<Triple> {
        let links = &self.schema.links;
        let mut triples = Vec::new();
        for &post in self.out.iter().flatten() {
            let (response, posts) = (links[post].child, links[post].parent);
            for (&responder, &author) in self.out[response].iter().cartesian_product(&self.out[posts]) {
                let user = links[responder].parent;
                let same_user = user == links[author].parent && links[responder].key == links[author].key;
                if responder != post && same_user && user != posts && user != response {
                    let name = self.names(&[post, responder, author], ", ");
                    triples.push(Triple { name, post, responder, author });
                }
            }
        }
        self.cap(triples, "pairwise triples", "")
    }
}
