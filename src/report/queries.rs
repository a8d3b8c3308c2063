//! What a run's report says about the queries of `--match`.

use itertools::Itertools;

use super::Report;
use super::comparison::Table;
use crate::measure::queries::MatchedQuery;
use crate::text;

/// A target that is missed by more has given way.
const MISSED: f64 = 0.01;

impl Report {
    /// How well the queries were matched, which gave way, and which were left out.
    pub fn query_sentences(&self) -> Vec<String> {
        let mut sentences = Vec::new();
        if let Some(worst) = self.matched.iter().max_by(|a, b| a.error.total_cmp(&b.error)) {
            let mean = self.matched.iter().map(|query| query.error).sum::<f64>() / self.matched.len() as f64;
            sentences.push(format!(
                "Matched queries: {}, with a mean error of {mean:.4}; the worst is \"{}\" with {:.4}.",
                self.matched.len(),
                worst.name,
                worst.error
            ));
        }
        let missed = self.matched.iter().filter(|query| query.has_target && query.error > MISSED);
        sentences.extend(missed.map(gave_way));
        sentences.extend(self.unmatched.iter().map(|query| format!("Left out: {query}.")));
        sentences
    }

    /// The worst come first.
    pub fn query_table(&self) -> Table {
        let mut rows = Vec::new();
        for query in self.matched.iter().sorted_by(|a, b| b.error.total_cmp(&a.error)) {
            let before = query.error_before.map_or_else(String::new, |error| format!("{error:.4}"));
            for answer in &query.answers {
                let name = match query.answers.len() {
                    1 => query.name.clone(),
                    _ => format!("{}: {}", query.name, answer.aggregate),
                };
                let [wanted, actual] = [answer.wanted, answer.actual].map(text::number);
                rows.push(vec![name, wanted, actual, before.clone(), format!("{:.4}", answer.error)]);
            }
        }
        (&["query", "wanted", "in the copy", "error before", "after"], "lrrrr", rows)
    }
}

fn gave_way(query: &MatchedQuery) -> String {
    let [wanted, actual] = [query.answers[0].wanted, query.answers[0].actual].map(text::number);
    format!(
        "The target of \"{}\" gave way by {:.1}%, from {wanted} to {actual}: it contradicts another query, a size or a rule.",
        query.name,
        100.0 * query.error
    )
}
