//! Rules that compare where two paths from a row lead.

use itertools::Itertools;

use crate::conventions::evidence::{Evidence, LEAST_ROWS, agree};
use crate::model::{LinkId, NULL, Path, Relation, Row, Rule, RuleKind, TableId};

/// How many rows are looked at before all are.
const SAMPLE: usize = 200;

impl Evidence<'_> {
    pub(super) fn along_paths(&self, table: TableId, links: &[LinkId]) -> Vec<Rule> {
        let schema = self.data.schema();
        let first = links.iter().copied().filter(|&link| schema.grows(link)).collect_vec();
        let mut paths: Vec<Path> = itertools::chain([vec![]], links.iter().map(|&link| vec![link])).collect();
        paths.extend(first.iter().flat_map(|&link| {
            schema.links_from(schema.links[link].parent).map(move |next| vec![link, next])
        }));
        // A table that extends another has that one's links too.
        let inherited =
            paths.iter().filter(|path| path.len() == 2 && self.is_base_link(path[1])).flat_map(|path| {
                schema.links_from(schema.links[path[1]].parent).map(move |next| [&path[..], &[next]].concat())
            });
        paths.extend(inherited.collect_vec());
        let end = |path: &Path| path.last().map_or(table, |&link| schema.links[link].parent);
        let words = |path: &Path| match path.is_empty() {
            true => "the row itself".into(),
            false => path.iter().map(|&link| self.link_name(link)).join(" > "),
        };

        let (mut rules, mut same) = (Vec::new(), Vec::<(&[LinkId], &[LinkId])>::new());
        let pairs =
            paths.iter().array_combinations().filter(|[a, b]| end(a) == end(b) && a.first() != b.first());
        for [left, right] in pairs.sorted_by_key(|[a, b]| a.len() + b.len()) {
            let is_implied = left.last() == right.last()
                && same.contains(&(&left[..left.len() - 1], &right[..right.len() - 1]));
            let ends = self
                .sample(table, right)
                .filter_map(|row| Some((self.follow(left, row)?, self.follow(right, row)?)));
            if !is_implied && agree(&ends.collect_vec()) {
                let name = format!("{} and {} are one row", words(left), words(right));
                let rule = self.test(
                    name,
                    table,
                    RuleKind::SameRow { left: left.clone(), right: right.clone() },
                    LEAST_ROWS as u32,
                );
                same.extend(rule.as_ref().map(|_| (&left[..], &right[..])));
                rules.extend(rule);
            }
        }

        for [&a, &b] in first
            .iter()
            .array_combinations()
            .filter(|[a, b]| schema.links[**a].parent == schema.links[**b].parent)
        {
            let keys = vec![0; self.data.values(a) as usize];
            let kind = RuleKind::Compare {
                left: vec![a],
                right: vec![b],
                relation: Relation::Different,
                keys,
                new_keys_follow: true,
            };
            let name = format!("{} and {} are different rows", self.link_name(a), self.link_name(b));
            rules.extend(self.test(name, table, kind, LEAST_ROWS as u32).filter(|rule| rule.broken == 0));
        }
        rules
    }

    /// Some rows that have the first link of `path`, from all over the table.
    fn sample(&self, table: TableId, path: &[LinkId]) -> impl Iterator<Item = Row> {
        let (rows, first) = (u64::from(self.data.rows(table)), path.first().copied());
        // A prime step visits every row once.
        let spread = (0..rows).map(move |at| (at * 2_147_483_647 % rows) as Row);
        spread.filter(move |&row| first.is_none_or(|link| self.data.get(link, row) != NULL)).take(SAMPLE)
    }

    pub(super) fn follow(&self, path: &[LinkId], row: Row) -> Option<Row> {
        path.iter()
            .try_fold(row, |row, &link| Some(self.data.get(link, row)).filter(|&parent| parent != NULL))
    }
}
