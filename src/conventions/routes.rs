//! The ways from a row to the row that it belongs to, also through the tables that extend that one's.

use itertools::Itertools;

use super::evidence::Evidence;
use crate::catalog::Catalog;
use crate::model::{LinkId, NULL, Path, Row, Source, TableId};

/// Leads from a row to at most one row of another table. A polymorphic link has a path for each of its parents that
/// is that table or extends it.
#[derive(Clone, Debug, PartialEq)]
pub struct Route {
    pub from: TableId,
    pub to: TableId,
    pub paths: Vec<Path>,
}

impl Route {
    /// Leads from each row to itself.
    pub fn own(table: TableId) -> Route {
        Route { from: table, to: table, paths: vec![Path::new()] }
    }

    /// Where it leads from `row`. `parent` follows one link.
    pub fn follow<R: Copy>(&self, row: R, parent: impl Fn(LinkId, R) -> Option<R>) -> Option<R> {
        self.paths.iter().find_map(|path| path.iter().try_fold(row, |row, &link| parent(link, row)))
    }

    pub fn in_source(&self, source: &Source, row: Row) -> Option<Row> {
        self.follow(row, |link, row| Some(source.fields[link][row as usize]).filter(|&parent| parent != NULL))
    }
}

/// The routes from a table's rows to their parents.
pub fn from(catalog: &Catalog, table: TableId) -> Vec<Route> {
    let links = &catalog.links;
    let mut routes: Vec<Route> = Vec::new();
    for first in links.iter().positions(|link| link.child == table && link.tree.is_none()) {
        let is_sibling =
            |other: LinkId| links[other].when.is_some() && links[other].columns == links[first].columns;
        let bases = catalog.base_links(links[first].parent);
        let longest = std::iter::once(first).chain(bases).unique().collect_vec();
        for (last, &link) in longest.iter().enumerate() {
            let (to, path) = (links[link].parent, longest[..=last].to_vec());
            match routes.iter_mut().find(|route| route.to == to && is_sibling(route.paths[0][0])) {
                Some(route) => route.paths.push(path),
                None => routes.push(Route { from: table, to, paths: vec![path] }),
            }
        }
    }
    routes
}

impl Evidence<'_> {
    /// The routes from a row's children in a tree that has no parent column.
    pub(super) fn tree_routes(&self, table: TableId) -> impl Iterator<Item = Route> {
        let links =
            self.source.schema.links_into(table).filter(|&link| self.catalog.links[link].tree.is_some());
        let links = links.filter(|&link| self.source.schema.grows(link));
        links.map(move |link| Route { from: table, to: table, paths: vec![vec![link]] })
    }

    /// The routes from the children of a table's rows.
    pub(super) fn routes_into(&self, table: TableId) -> impl Iterator<Item = Route> {
        self.routes.iter().filter(move |route| route.to == table).cloned()
    }

    /// The routes from the children of those children.
    pub(super) fn longer_routes_into(&self, table: TableId) -> impl Iterator<Item = Route> {
        let (schema, links) = (&self.source.schema, &self.catalog.links);
        let is_plain = move |&link: &LinkId| {
            !schema.tables[links[link].child].lookup
                && links[link].tree.is_none()
                && links[link].when.is_none()
        };
        // A route goes on along a base link by itself.
        let is_step = move |&link: &LinkId| !self.is_base_link(link);
        schema.links_into(table).filter(is_plain).filter(is_step).flat_map(move |upper| {
            let lower = schema.links_into(links[upper].child).filter(is_plain);
            lower.map(move |lower| Route {
                from: links[lower].child,
                to: table,
                paths: vec![vec![lower, upper]],
            })
        })
    }

    /// Whether a route is one of the [`Evidence::longer_routes_into`] its end.
    pub(super) fn skips_a_generation(&self, route: &Route) -> bool {
        route.paths[0].iter().skip(1).any(|&link| !self.is_base_link(link))
    }

    pub(super) fn is_base_link(&self, link: LinkId) -> bool {
        self.catalog.base_link(self.catalog.links[link].child) == Some(link)
    }

    /// Such as `revisions.object_id`, or `posts.topic_id > topics.forum_id`.
    pub(super) fn route_name(&self, route: &Route) -> String {
        let links = &self.catalog.links;
        let Some((first, rest)) = route.paths[0].split_first() else {
            return self.table(route.from).label.clone();
        };
        if rest.is_empty() && links[*first].tree.is_some() {
            return links[*first].name.clone();
        }
        let further = rest.iter().filter(|&&link| !self.is_base_link(link));
        let name = |&link: &LinkId| {
            let child = self.table(links[link].child);
            format!("{}.{}", child.label, child.names(&links[link].columns))
        };
        std::iter::once(first).chain(further).map(name).join(" > ")
    }
}
