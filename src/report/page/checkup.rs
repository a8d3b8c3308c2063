//! The page of a checkup: the risks in a list, and then each with its evidence and its fix.

use anyhow::Result;
use askama::Template;

use super::{Block, Finding, Page, Section, section};
use crate::report::checkup::Checkup;
use crate::risks::Risk;

pub fn of_checkup(checkup: &Checkup) -> Result<String> {
    let today = checkup.today;
    let finding = |(section, risk): (usize, &Risk)| Finding {
        subject: risk.object.clone(),
        text: format!("{}: {}", risk.when(today), risk.kind),
        is_bad: true,
        section,
    };
    let risks = checkup.risks.iter().map(|risk| of_risk(risk, today));
    let remarks = checkup.remarks().map(|(title, lines)| section(title, vec![Block::Lines(lines)]));
    let page = Page {
        title: format!("Checkup of {}", checkup.source.join(", ")),
        verdict: checkup.headline(),
        findings: checkup.risks.iter().enumerate().map(finding).collect(),
        sections: risks.chain(remarks).collect(),
    };
    Ok(page.render()?)
}

pub(super) fn of_risk(risk: &Risk, today: i64) -> Section {
    let fix = risk.fix.sql.iter().map(|sql| ("Fix".to_owned(), sql.clone()));
    let blocks = vec![
        Block::Lines(vec![risk.evidence.clone(), risk.fix.text.clone()]),
        Block::Listings(fix.collect()),
    ];
    let summary = format!("{}: {}", risk.when(today), risk.kind);
    Section { folded: Some(summary), is_bad: true, ..section(&risk.object, blocks) }
}
