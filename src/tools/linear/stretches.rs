//! Which rows have a descendant at the bottom of each stretch, shared between the chains.

use std::collections::BTreeMap;

use itertools::Itertools;
use smallvec::SmallVec;

use crate::model::{Change, Dataset, LinkId, NULL, Row};
use crate::tools::marks::{Net, Readers, add};

/// A row is *live* in a stretch if it has a descendant at the stretch's bottom.
pub struct Stretches {
    /// Shorter ones first.
    nodes: Vec<Node>,
    by_links: BTreeMap<Vec<LinkId>, usize>,
    readers: Readers,
}

struct Node {
    /// The link at its top.
    link: LinkId,
    /// The stretch without that link, if any is left.
    below: Option<usize>,
    /// The live children of each row at its top. A single link reads them from the dataset.
    live_children: Vec<u32>,
    /// The live rows at its top.
    total: i64,
}

/// What a change does to the stretches.
#[derive(Default)]
pub struct Effect {
    /// More live rows, by stretch.
    pub totals: Net<usize>,
    /// More live children, by stretch and row.
    children: SmallVec<[(usize, Row, i64); 16]>,
}

impl Stretches {
    pub fn new<'a>(data: &Dataset, chains: impl Iterator<Item = &'a [LinkId]>) -> Stretches {
        let spans =
            |links: &'a [LinkId]| (0..=links.len()).array_combinations().map(move |[i, j]| &links[i..j]);
        let all = chains.flat_map(spans).sorted_by_key(|links| (links.len(), *links)).dedup().collect_vec();
        let readers = Readers::of(all.iter().map(|links| links.iter().copied()));
        let mut stretches = Stretches { nodes: Vec::new(), by_links: BTreeMap::new(), readers };
        for links in all {
            let (&link, rest) = links.split_last().expect("a stretch has a link");
            let below = stretches.by_links.get(rest).copied();
            let mut live_children = vec![0; if below.is_some() { data.values(link) as usize } else { 0 }];
            if below.is_some() {
                for (row, &parent) in (0..).zip(data.column(link)) {
                    if parent != NULL && stretches.is_live(data, below, row) {
                        live_children[parent as usize] += 1;
                    }
                }
            }
            let node = stretches.nodes.len();
            stretches.nodes.push(Node { link, below, live_children, total: 0 });
            let total =
                (0..data.values(link)).filter(|&row| stretches.is_live(data, Some(node), row)).count();
            stretches.nodes[node].total = total as i64;
            stretches.by_links.insert(links.to_vec(), node);
        }
        stretches
    }

    pub fn len(&self) -> usize {
        self.nodes.len()
    }

    pub fn find(&self, links: &[LinkId]) -> usize {
        self.by_links[links]
    }

    #[inline]
    pub fn total(&self, node: usize) -> i64 {
        self.nodes[node].total
    }

    /// A stretch's top link, and the stretch below it.
    pub fn parts(&self, node: usize) -> (LinkId, Option<usize>) {
        (self.nodes[node].link, self.nodes[node].below)
    }

    #[inline]
    pub fn live_children(&self, data: &Dataset, node: usize, row: Row) -> u32 {
        let node = &self.nodes[node];
        if node.below.is_some() { node.live_children[row as usize] } else { data.degree(node.link, row) }
    }

    /// Every row is live in the empty stretch.
    #[inline]
    pub fn is_live(&self, data: &Dataset, node: Option<usize>, row: Row) -> bool {
        node.is_none_or(|node| self.live_children(data, node, row) > 0)
    }

    pub fn effect(&self, change: &Change) -> Effect {
        let data = change.data;
        let mut effect = Effect::default();
        // The rows that become live or stop being so. Shorter stretches come first, so these pass upwards.
        let mut flipped = SmallVec::<[(usize, Row); 16]>::new();
        for node in self.readers.touched(change) {
            let Node { link, below, .. } = self.nodes[node];
            let mut net = Net::new();
            for edit in change.on(link).filter(|edit| self.is_live(data, below, edit.row)) {
                add(&mut net, edit.old, -1);
                add(&mut net, edit.new, 1);
            }
            for &(_, row) in flipped.iter().filter(|flip| Some(flip.0) == below) {
                add(&mut net, change.after(link, row), if self.is_live(data, below, row) { -1 } else { 1 });
            }
            let mut more = 0;
            for (parent, by) in net.into_iter().filter(|&(parent, by)| parent != NULL && by != 0) {
                let old = i64::from(self.live_children(data, node, parent));
                effect.children.push((node, parent, by));
                if old == 0 || old + by == 0 {
                    flipped.push((node, parent));
                    more += by.signum();
                }
            }
            if more != 0 {
                effect.totals.push((node, more));
            }
        }
        effect
    }

    pub fn update(&mut self, change: &Change) {
        let effect = self.effect(change);
        for (node, more) in effect.totals {
            self.nodes[node].total += more;
        }
        for (node, row, by) in effect.children {
            if let Some(live) = self.nodes[node].live_children.get_mut(row as usize) {
                *live = live.wrapping_add_signed(by as i32);
            }
        }
    }
}
