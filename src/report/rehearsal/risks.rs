//! A rehearsal's risks and advice: their place on its timeline, in its verdict and in its gate.

use itertools::Itertools;

use super::Rehearsal;
use super::gate::{Failure, FailureKind};
use super::summary::{Subject, Trouble};
use crate::advice::Advice;
use crate::risks::Risk;
use crate::text;
use crate::workload::moment::Moment;

impl Rehearsal {
    pub(super) fn troubles_of_risks(&self) -> impl Iterator<Item = Trouble> {
        self.risks.iter().enumerate().map(|(number, risk)| {
            let at = self.moment_of(risk);
            Trouble {
                name: risk.object.clone(),
                subject: Subject::Risk(number),
                at,
                when: risk.when(self.today),
                text: risk.what(),
                breaks_at: at,
                ms: 0.0,
            }
        })
    }

    /// None if it does not lie on the way of the steps.
    fn moment_of(&self, risk: &Risk) -> Option<Moment> {
        let moments = self.steps.iter().map(|step| step.moment).collect_vec();
        let by_date = risk.due.on.and_then(|on| match on <= self.today {
            true => moments.first().copied(),
            false => Moment::at_date(&moments, on),
        });
        by_date.or(risk.due.size.map(|size| Moment { size, ..Moment::default() }))
    }

    /// For the headline.
    pub(super) fn verdict_on_risks(&self) -> Option<String> {
        let first = self.risks.first()?;
        let when = first.when(self.today);
        let more = match self.risks.len() - 1 {
            0 => String::new(),
            1 => " There is 1 more risk.".into(),
            count => format!(" There are {count} more risks."),
        };
        Some(format!("{} {}, {when}.{more}", first.object, first.gist()))
    }

    pub(super) fn failures_of_risks(&self) -> impl Iterator<Item = Failure> {
        self.risks.iter().filter_map(|risk| {
            let deadline = self.deadline.filter(|&deadline| risk.due.is_by(deadline))?;
            let text = format!("at risk by {}: {} ({})", text::date(deadline), risk.object, risk.kind);
            Some(Failure { kind: FailureKind::AtRisk, subject: risk.object.clone(), text })
        })
    }

    /// Takes advice, once the statements and the risks are there to date it. The most urgent comes first.
    pub fn set_advice(&mut self, mut advice: Vec<Advice>) {
        for own in &mut advice {
            own.mends.retain(|object| self.risks.iter().any(|risk| risk.object == *object));
            let helped = self.statements.iter().filter(|statement| own.helps.contains(&statement.name));
            let slow = helped.filter_map(|statement| statement.over_budget_at);
            let slow = slow.filter_map(|at| if at.is_today() { Some(self.today) } else { at.until });
            let mended = self.risks.iter().filter(|risk| own.mends.contains(&risk.object));
            own.needed_by = slow.chain(mended.filter_map(|risk| risk.due.on)).min();
        }
        advice.sort_by_key(|own| own.needed_by.unwrap_or(i64::MAX));
        self.advice = Some(advice);
    }

    /// The first risk that some advice ends, with that advice.
    pub fn first_mended_risk(&self) -> Option<(&Risk, &Advice)> {
        self.risks.iter().find_map(|risk| {
            Some((risk, self.advice.iter().flatten().find(|own| own.mends.contains(&risk.object))?))
        })
    }
}
