//! Rules about a tree: no cycle, its share of roots, and a top that is there once.

use itertools::Itertools;

use crate::conventions::evidence::Evidence;
use crate::model::{LinkId, NO_VALUE, NULL, Presence, Rule, RuleKind, TableId, UniqueRule};

/// Where roots are a smaller share than this, a few cut links would multiply them.
const FEW_ROOTS: f64 = 0.1;

pub(super) fn found(name: String, table: TableId, kind: RuleKind, of: usize) -> Rule {
    Rule { of: of as u32, ..Rule::found(&name, table, kind) }
}

impl Evidence<'_> {
    /// The rules of a self link that has no cycle.
    pub(super) fn tree(&self, link: LinkId) -> Vec<Rule> {
        let described = &self.data.schema().links[link];
        let is_self_link = described.child == described.parent;
        let Some(depths) = is_self_link.then(|| self.data.source.depths(link)).flatten() else {
            return Vec::new();
        };
        let (table, name, rows) = (described.child, &described.name, depths.len());
        let roots = depths.iter().positions(|&depth| depth == 0).collect_vec();
        let mut rules = vec![found(
            format!("{name} has no cycle"),
            table,
            RuleKind::Acyclic { link },
            rows - roots.len(),
        )];

        if described.optional && (roots.len() == 1 || (roots.len() as f64) < FEW_ROOTS * rows as f64) {
            let as_is = |&parent: &u32| if parent == NULL { Presence::Never } else { Presence::Always };
            let kind = RuleKind::MayHaveParent {
                link,
                presence: self.data.column(link).iter().map(as_is).collect(),
            };
            rules.push(found(format!("{name} keeps its share of roots"), table, kind, rows));
        }
        let trunk = self.trunk(link, &roots);
        if !trunk.is_empty() && 2 * trunk.len() < rows {
            let mut classes = vec![NO_VALUE; rows];
            for row in trunk {
                classes[row] = row as i64;
            }
            let kind = RuleKind::Unique(UniqueRule { classes, ..UniqueRule::default() });
            rules.push(found(format!("the top of the tree of {name} is there once"), table, kind, rows));
        }
        rules
    }

    /// The only root, and the rows that lookups point at with their ancestors, such as a site's home page.
    fn trunk(&self, link: LinkId, roots: &[usize]) -> Vec<usize> {
        let schema = self.data.schema();
        let &[root] = roots else { return Vec::new() };
        let from_lookups = schema
            .links_into(schema.links[link].child)
            .filter(|&other| schema.tables[schema.links[other].child].lookup);
        let pointed =
            from_lookups.flat_map(|other| self.data.column(other)).copied().filter(|&row| row != NULL);
        let parent =
            |&row: &u32| Some(self.data.get(link, row)).filter(|&parent| parent != NULL && parent != row);
        let ancestors = pointed.flat_map(|row| std::iter::successors(Some(row), parent));
        let trunk = ancestors.map(|row| row as usize).chain([root]).unique().collect_vec();
        if 2 * trunk.len() < self.data.column(link).len() { trunk } else { vec![root] }
    }
}
