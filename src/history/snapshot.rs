//! The source as it stood at some time.

use itertools::{Itertools, izip};

use crate::model::{Layout, NULL, Presence, Row, RuleKind, Source};

/// The rows made by `cut`. A row whose parent came later loses the link if it may, and is left out if not.
/// Lookups stay whole, with the rows that they point at.
pub fn at(source: &Source, cut: i64) -> Layout {
    let schema = &source.schema;
    let mut kept = source.rows.iter().map(|&rows| vec![true; rows as usize]).collect_vec();
    let mut pinned =
        source.rows.iter().zip(&schema.tables).map(|(&n, t)| vec![t.lookup; n as usize]).collect_vec();
    let required = required(source);
    // A row stays if one that stays anyway needs it, and goes if one that it needs goes.
    spread(source, &required, &mut pinned, true);
    for (table, (kept, pinned)) in kept.iter_mut().zip(&pinned).enumerate() {
        for (is_kept, &is_pinned, &birth) in izip!(kept, pinned, source.births_of(table)) {
            *is_kept = birth <= cut || is_pinned;
        }
    }
    spread(source, &required, &mut kept, false);
    Layout::of_rows(source, &kept)
}

/// Hands a mark along the required links until nothing changes: `true` up to parents, or `false` down to children.
fn spread(source: &Source, required: &[Vec<bool>], marks: &mut [Vec<bool>], mark: bool) {
    let mut has_changed = true;
    while std::mem::take(&mut has_changed) {
        for (link, parents, required) in izip!(&source.schema.links, &source.fields, required) {
            if !marks[if mark { link.child } else { link.parent }].contains(&mark) {
                continue;
            }
            for (row, &parent, &is_required) in izip!(0.., parents, required) {
                if is_required
                    && parent != NULL
                    && marks[link.child][row]
                    && !marks[link.parent][parent as usize]
                {
                    let (table, row) = if mark { (link.parent, parent as usize) } else { (link.child, row) };
                    marks[table][row] = mark;
                    has_changed = true;
                }
            }
        }
    }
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
    let births = source.births.iter().zip(templates).map(|(births, templates)| {
        births.as_ref().map(|births| templates.iter().map(|&template| births[template as usize]).collect())
    });
    let (births, mut rules) = (births.collect(), source.rules.clone());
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
