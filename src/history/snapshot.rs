//! The source as it stood at some time.

use itertools::Itertools;

use crate::model::{Layout, NULL, Presence, Row, RuleKind, Source};

/// The rows made by `cut`. A row whose parent came later loses the link if it may, and is left out if not.
/// Lookups stay whole, with the rows that they point at.
pub fn at(source: &Source, cut: i64) -> Layout {
    let schema = &source.schema;
    let mut kept = source.rows.iter().map(|&rows| vec![true; rows as usize]).collect_vec();
    let mut pinned =
        source.rows.iter().zip(&schema.tables).map(|(&n, t)| vec![t.lookup; n as usize]).collect_vec();
    let required = required(source);
    // Visits each row and parent that must go together, until `visit` changes nothing.
    let settle = |visit: &mut dyn FnMut((usize, usize), (usize, usize)) -> bool| loop {
        let mut changed = false;
        for (id, link) in schema.links.iter().enumerate() {
            for (row, &parent) in
                source.fields[id].iter().enumerate().filter(|&(row, &p)| p != NULL && required[id][row])
            {
                changed |= visit((link.child, row), (link.parent, parent as usize));
            }
        }
        if !changed {
            break;
        }
    };
    settle(&mut |child, parent| {
        pinned[child.0][child.1] && !std::mem::replace(&mut pinned[parent.0][parent.1], true)
    });
    for (table, births) in source.births.iter().enumerate() {
        births
            .iter()
            .flatten()
            .enumerate()
            .for_each(|(row, &birth)| kept[table][row] = birth <= cut || pinned[table][row]);
    }
    settle(&mut |child, parent| {
        !kept[parent.0][parent.1] && std::mem::replace(&mut kept[child.0][child.1], false)
    });
    Layout::identity(source).only(schema, &kept)
}

/// For each link and row, whether a constraint keeps it from becoming NULL.
fn required(source: &Source) -> Vec<Vec<bool>> {
    let schema = &source.schema;
    let is_required = |link: &crate::model::Link| !link.optional || schema.tables[link.child].lookup;
    let mut required =
        schema.links.iter().map(|l| vec![is_required(l); source.rows[l.child] as usize]).collect_vec();
    for rule in source.rules.iter().filter(|rule| rule.declared) {
        match &rule.kind {
            RuleKind::MayHaveParent { link, presence } => {
                required[*link]
                    .iter_mut()
                    .zip(presence)
                    .for_each(|(required, &p)| *required |= p == Presence::Always);
            }
            RuleKind::Frozen { link } => required[*link].fill(true),
            _ => {}
        }
    }
    required
}

/// A layout without replicas as a source of its own. Its rows keep what the rules say of their templates.
pub fn as_source(source: &Source, layout: Layout) -> Source {
    fn pick<T: Copy>(values: &mut Vec<T>, templates: &[Row]) {
        *values = templates.iter().filter_map(|&template| values.get(template as usize).copied()).collect();
    }
    let (templates, links) = (&layout.templates, &source.schema.links);
    let (mut births, mut rules) = (source.births.clone(), source.rules.clone());
    births
        .iter_mut()
        .zip(templates)
        .for_each(|(births, templates)| births.iter_mut().for_each(|births| pick(births, templates)));
    for rule in &mut rules {
        let own = rule.table;
        let end = |path: &[usize]| &templates[path.last().map_or(own, |&link| links[link].parent)];
        rule.broken = (u64::from(rule.broken) * templates[own].len() as u64
            / u64::from(source.rows[own].max(1))) as u32;
        match &mut rule.kind {
            RuleKind::SameValue { left, right, left_values, right_values } => {
                pick(left_values, end(left));
                pick(right_values, end(right));
            }
            RuleKind::Compare { left, keys, .. } => pick(keys, end(left)),
            RuleKind::MayBeParent { link, allowed } => pick(allowed, end(&[*link])),
            RuleKind::MayHaveParent { presence, .. } => pick(presence, end(&[])),
            RuleKind::Parts { rows, .. } => pick(rows, end(&[])),
            RuleKind::Unique(unique) => {
                pick(&mut unique.classes, end(&[]));
                if let Some(times) = &mut unique.times {
                    pick(&mut times.spans, end(&[]));
                }
            }
            _ => {}
        }
    }
    let mut traits = source.traits.clone();
    traits.iter_mut().zip(templates).for_each(|(traits, templates)| pick(traits, templates));
    let rows = templates.iter().map(|templates| templates.len() as u32).collect();
    Source {
        schema: source.schema.clone(),
        rows,
        fields: layout.fields,
        births,
        traits,
        rules,
        lives: Vec::new(),
        kept_rows: Vec::new(),
        pinned: Default::default(),
    }
}
