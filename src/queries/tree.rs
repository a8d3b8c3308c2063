//! Makes a tree of links from a query's equal columns, and hangs its terms where they stay true when links change.

use std::collections::BTreeMap;

use anyhow::{Context, Result, bail, ensure};
use itertools::Itertools;

use super::shape::{NodeColumn, Shape, Term};
use crate::analysis::Analysed;
use crate::catalog::{ColumnId, Link};
use crate::model::joins::{Edge, Effect, JoinTree, Node, Weights};
use crate::model::{LinkId, NULL, TableId};

/// Pairs of equal columns, of one node and of another.
type Pairs = Vec<(ColumnId, ColumnId)>;

#[derive(Clone)]
pub struct TreeBuilder<'a> {
    analysed: &'a Analysed,
    pub tree: JoinTree,
    /// The scope of each node that the query names or implies.
    scopes: Vec<usize>,
}

impl<'a> TreeBuilder<'a> {
    /// The subqueries among `joined` count with all their rows, and the others with whether they have any.
    pub fn new(analysed: &'a Analysed, shape: &Shape, joined: &[usize]) -> Result<TreeBuilder<'a>> {
        let nodes = shape.uses.iter().map(|own| Node { table: own.table, weights: Vec::new() }).collect();
        let scopes = shape.uses.iter().map(|own| own.scope).collect_vec();
        let anchor =
            scopes.iter().position(|&scope| scope == 0).context("it reads only from grouped subqueries")?;
        let mut builder =
            TreeBuilder { analysed, tree: JoinTree { nodes, edges: Vec::new(), anchor }, scopes };

        let mut by_nodes = BTreeMap::<(usize, usize), Pairs>::new();
        for &[a, b] in &shape.equalities {
            let [a, b] = if a.node < b.node { [a, b] } else { [b, a] };
            by_nodes.entry((a.node, b.node)).or_default().push((a.column, b.column));
        }
        for (&(a, b), pairs) in &by_nodes {
            builder.join(a, b, pairs)?;
        }
        let is_joined_on = |key: &NodeColumn| {
            let crosses =
                |pair: &&[NodeColumn; 2]| builder.scopes[pair[0].node] != builder.scopes[pair[1].node];
            shape.equalities.iter().filter(crosses).any(|pair| pair.contains(key))
        };
        ensure!(
            shape.subquery_keys.iter().all(is_joined_on),
            "a subquery groups by more than it is joined on"
        );
        builder.set_effects(shape, joined)?;
        Ok(builder)
    }

    fn links(&self) -> impl Iterator<Item = (LinkId, &'a Link)> + Clone + use<'a> {
        self.analysed.analysis.catalog.links.iter().enumerate().filter(|(_, link)| !link.columns.is_empty())
    }

    fn table(&self, node: usize) -> TableId {
        self.tree.nodes[node].table
    }

    /// Joins two nodes along a link between them, or through the parent that both point at.
    fn join(&mut self, a: usize, b: usize, pairs: &Pairs) -> Result<()> {
        let swapped = pairs.iter().map(|&(a, b)| (b, a)).collect();
        for (child, parent, pairs) in [(a, b, pairs), (b, a, &swapped)] {
            if let Some(link) = self.link_between(self.table(child), self.table(parent), pairs) {
                self.tree.edges.push(Edge {
                    near: child,
                    far: parent,
                    link,
                    to_children: false,
                    effect: Effect::Join,
                });
                return Ok(());
            }
        }
        let of = |node| {
            let table = self.table(node);
            self.links().filter(move |(_, link)| link.child == table)
        };
        let meet = |((_, of_a), (_, of_b)): &((LinkId, &Link), (LinkId, &Link))| {
            let columns = of_a.columns.iter().copied().zip(of_b.columns.iter().copied());
            (of_a.parent, &of_a.keys) == (of_b.parent, &of_b.keys)
                && columns.sorted().eq(pairs.iter().copied().sorted().dedup())
        };
        let Some(((from_a, _), (from_b, _))) = of(a).cartesian_product(of(b)).find(meet) else {
            let catalog = &self.analysed.analysis.catalog;
            let named = |&(of_a, of_b): &(ColumnId, ColumnId)| {
                format!(
                    "{} = {}",
                    catalog.column_name(self.table(a), of_a),
                    catalog.column_name(self.table(b), of_b)
                )
            };
            bail!(
                "{} is no link; the config's `links` can declare one",
                pairs.iter().map(named).join(" and ")
            );
        };
        let parent = self.add_neighbour(a, from_a, false, Effect::Join);
        self.scopes.push(self.scopes[a].max(self.scopes[b]));
        self.tree.edges.push(Edge {
            near: b,
            far: parent,
            link: from_b,
            to_children: false,
            effect: Effect::Join,
        });
        Ok(())
    }

    /// The link that some equalities spell. They may also say what holds along it anyway, as of a tenant's id.
    fn link_between(&self, child: TableId, parent: TableId, pairs: &Pairs) -> Option<LinkId> {
        let (scan, source) = (&self.analysed.scan, &self.analysed.analysis.source);
        let is_spelt = |&(id, link): &(LinkId, &Link)| {
            let own: Pairs = link.columns.iter().copied().zip(link.keys.iter().copied()).collect();
            let always_holds = |&(column, key): &(ColumnId, ColumnId)| {
                let mut rows = source.fields[id].iter().zip(&scan[child].columns[column]);
                rows.all(|(&row, value)| row == NULL || scan[parent].columns[key][row as usize] == *value)
            };
            (link.child, link.parent) == (child, parent)
                && own.iter().all(|pair| pairs.contains(pair))
                && pairs.iter().all(|pair| own.contains(pair) || always_holds(pair))
        };
        self.links().find(is_spelt).map(|(id, _)| id)
    }

    /// Turns each edge away from the anchor, and gives those that enter a subquery its meaning.
    fn set_effects(&mut self, shape: &Shape, joined: &[usize]) -> Result<()> {
        let rooted = self.tree.rooted(self.tree.anchor);
        ensure!(rooted.order.len() == self.tree.nodes.len(), "it has tables that no link joins");
        ensure!(self.tree.edges.len() < self.tree.nodes.len(), "its joins form a circle");
        self.tree.edges = rooted.edges().cloned().collect();
        let mut entered = Vec::new();
        for edge in &mut self.tree.edges {
            let [near, far] = [edge.near, edge.far].map(|node| self.scopes[node]);
            if near == far {
                continue;
            }
            let scope = shape.scopes[far];
            ensure!(
                scope.outer == Some(near) && !entered.contains(&far),
                "a subquery is tied to more than one outer row"
            );
            entered.push(far);
            edge.effect = match scope.is_negated {
                true => Effect::NotExists,
                false if joined.contains(&far) => Effect::Join,
                false => Effect::Exists,
            };
        }
        Ok(())
    }

    /// Adds a node at the other end of a link, and returns it.
    fn add_neighbour(&mut self, near: usize, link: LinkId, to_children: bool, effect: Effect) -> usize {
        let ends = &self.analysed.analysis.catalog.links[link];
        let far = self.tree.nodes.len();
        self.tree
            .nodes
            .push(Node { table: if to_children { ends.child } else { ends.parent }, weights: Vec::new() });
        self.tree.edges.push(Edge { near, far, link, to_children, effect });
        far
    }

    /// The link that is made of just these columns.
    fn link_of(&self, table: TableId, columns: &[ColumnId]) -> Option<LinkId> {
        let has_them = |link: &Link| {
            link.child == table && link.when.is_none() && link.columns.iter().sorted().eq(columns)
        };
        self.links().find(|(_, link)| has_them(link)).map(|(id, _)| id)
    }

    /// What a term that reads only a link's columns gives for each parent, and for NULL. A parent without children
    /// is taken to be like most.
    fn by_parent<T: Copy + Ord + Default>(&self, link: LinkId, values: &[T]) -> (Vec<T>, Option<T>) {
        let source = &self.analysed.analysis.source;
        let mut known = vec![None; source.rows[source.schema.links[link].parent] as usize];
        let mut of_null = None;
        for (&parent, &value) in source.fields[link].iter().zip(values) {
            *known.get_mut(parent as usize).unwrap_or(&mut of_null) = Some(value);
        }
        let counted = known.iter().flatten().copied().sorted_unstable().dedup_with_count();
        let usual = counted.max().map(|(_, value)| value).unwrap_or_default();
        (known.into_iter().map(|value| value.unwrap_or(usual)).collect(), of_null)
    }

    /// What a term that reads only a count of children gives for each count. One that no row has is like the next below.
    fn by_count(&self, link: LinkId, weights: &[i32]) -> Weights {
        let degrees = self.analysed.analysis.source.degrees(link);
        let known: BTreeMap<u32, i32> = degrees.into_iter().zip(weights.iter().copied()).collect();
        let at = |count| {
            known.range(..=count).next_back().or(known.first_key_value()).map_or(0, |(_, &weight)| weight)
        };
        (0..=known.keys().copied().last().unwrap_or(0)).map(at).collect()
    }

    /// Multiplies a node's rows by a term. A row's links and its counts of children are not its template's, so
    /// terms on those are judged at the other end of the link.
    pub fn weigh(&mut self, node: usize, term: &Term, weights: &Weights) {
        let counted = term.columns.iter().exactly_one().ok();
        if let Some(link) = self.link_of(term.table, &term.columns) {
            let (of_parents, of_null) = self.by_parent(link, weights);
            let effect = of_null.filter(|&weight| weight != 0).map_or(Effect::Join, Effect::JoinOr);
            let parent = self.add_neighbour(node, link, false, effect);
            self.tree.nodes[parent].weights.push(of_parents.into());
        } else if let Some(link) =
            counted.and_then(|&column| self.analysed.analysis.counted_link(term.table, column))
        {
            self.add_neighbour(node, link, true, Effect::ByCount(self.by_count(link, weights)));
        } else {
            self.tree.nodes[node].weights.push(weights.clone());
        }
    }

    /// The node whose templates decide a group, with the group of each.
    pub fn grouped_node(&mut self, node: usize, term: &Term, of_rows: &[u32]) -> (usize, Vec<u32>) {
        if let Some(link) = self.link_of(term.table, &term.columns)
            && let (of_parents, None) = self.by_parent(link, of_rows)
        {
            return (self.add_neighbour(node, link, false, Effect::Join), of_parents);
        }
        (node, of_rows.into())
    }

    /// Makes each distinct value of a key or a link count once. Its table becomes the only possible root.
    pub fn count_once(&mut self, NodeColumn { node, column }: NodeColumn) -> Result<()> {
        let table = self.table(node);
        let catalog = &self.analysed.analysis.catalog;
        let root = match self.link_of(table, &[column]) {
            _ if catalog.tables[table].is_key(&[column])
                && catalog.tables[table].columns[column].not_null =>
            {
                node
            }
            Some(link) => self.add_neighbour(node, link, false, Effect::Join),
            None => bail!(
                "it counts the distinct values of {}, which is no key or link",
                catalog.column_name(table, column)
            ),
        };
        ensure!(self.tree.roots().contains(&root), "it counts the distinct values of a subquery");
        for edge in self.tree.edges.iter_mut().filter(|edge| edge.effect == Effect::Join) {
            if let Some(outwards) = edge.from(root) {
                *edge = Edge { effect: Effect::Exists, ..outwards };
            }
        }
        self.tree.anchor = root;
        Ok(())
    }
}
