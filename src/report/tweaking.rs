//! What a run's report says about the tools, in sentences.

use itertools::Itertools;

use super::Report;
use crate::text;
use crate::tools::responders;

/// A smaller repair is rounding, which only `--verbose` mentions.
const NOTABLE_REPAIR: f64 = 0.01;

impl Report {
    /// What a user needs in order to read the errors rightly.
    pub(super) fn tweaking_remarks(&self) -> Vec<String> {
        let own_counts = self.own_counts(|tool| tool != responders::NAME);
        [self.query_caveat(), own_counts, self.repair_summary()].into_iter().flatten().collect()
    }

    /// How the tools worked together, and each repair. The terminal has these with `--verbose`.
    pub fn details(&self) -> Vec<String> {
        let own_counts = self.own_counts(|tool| tool == responders::NAME);
        let mut details =
            [own_counts, self.overlap_list(), self.gave_way_list()].into_iter().flatten().collect_vec();
        for repair in self.repairs.iter().sorted_by(|a, b| b.moved.total_cmp(&a.moved)) {
            details.push(format!(
                "Repaired the {} target of {} by {:.1}% ({}).",
                repair.feature,
                repair.instance,
                100.0 * repair.moved,
                repair.conditions.join(", ")
            ));
        }
        details
    }

    fn query_caveat(&self) -> Option<String> {
        let has_queries = self.after.as_ref().is_some_and(|after| !after.queries.is_empty());
        let was_aimed_at = self.turns.iter().any(|turn| turn.errors.contains_key(responders::NAME));
        (has_queries && was_aimed_at).then(|| {
            "The tool `responders` aims at Q2 and Q3, so they are not an independent check of the copy."
                .into()
        })
    }

    /// The errors of those `wanted` tools whose features were not measured in the published copy.
    fn own_counts(&self, wanted: impl Fn(&str) -> bool) -> Option<String> {
        let before = &self.turns.first()?.errors;
        let after = &self.turns.last()?.errors;
        let is_measured =
            |tool: &str| self.after.as_ref().is_some_and(|copy| copy.features.contains_key(tool));
        let tools = before.keys().filter(|tool| wanted(tool) && !is_measured(tool));
        let list = tools.map(|tool| format!("{tool} {:.4} to {:.4}", before[tool], after[tool])).join(", ");
        sentence("Errors as the tools count them", list)
    }

    fn repair_summary(&self) -> Option<String> {
        let notable = self.repairs.iter().filter(|repair| repair.moved >= NOTABLE_REPAIR).collect_vec();
        let largest = notable.iter().max_by(|a, b| a.moved.total_cmp(&b.moved))?;
        let change = format!(
            "the {} target of {} by {:.0}%",
            largest.feature,
            largest.instance,
            100.0 * largest.moved
        );
        Some(match notable.len() {
            1 => format!("To fit the copy's sizes, Aspect changed {change}."),
            all => format!(
                "To fit the copy's sizes, Aspect changed {all} targets, most of all {change}; --verbose lists them."
            ),
        })
    }

    fn overlap_list(&self) -> Option<String> {
        let by_tool = self.overlaps.chunk_by(|a, b| a.tool == b.tool);
        let mut items = by_tool.map(|overlaps| {
            format!(
                "{} with {}",
                overlaps[0].tool,
                overlaps.iter().map(|overlap| &overlap.read_by).join(", ")
            )
        });
        sentence("Tools that changed columns which others read", items.join("; "))
    }

    fn gave_way_list(&self) -> Option<String> {
        let mut items =
            self.gave_way.iter().map(|(tool, &times)| format!("{tool} {} times", text::count(times)));
        sentence("Gave way", items.join(", "))
    }
}

fn sentence(title: &str, list: String) -> Option<String> {
    (!list.is_empty()).then(|| format!("{title}: {list}."))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::plan::targets::Repair;

    #[test]
    fn repair_codes_and_giving_way_are_only_in_the_verbose_report() {
        let repair = Repair {
            feature: "pairwise".into(),
            instance: "a, b, c".into(),
            conditions: vec!["P2 and SP2".into()],
            moved: 0.2,
        };
        let report =
            Report { repairs: vec![repair], gave_way: [("fanout".into(), 7)].into(), ..Report::default() };
        let plain = report.to_string();
        assert!(plain.contains("the pairwise target of a, b, c by 20%"), "{plain}");
        assert!(!plain.contains("SP2") && !plain.contains("Gave way"), "{plain}");
        let verbose = format!("{report:#}");
        assert!(
            verbose.contains("(P2 and SP2)") && verbose.contains("Gave way: fanout 7 times."),
            "{verbose}"
        );
    }
}
