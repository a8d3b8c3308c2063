//! The page of a checkup, and the sections on risks and advice that a rehearsal's page has too.

use anyhow::Result;
use askama::Template;

use super::{Block, Finding, Page, Section, section};
use crate::advice::Advice;
use crate::report::advice;
use crate::report::checkup::Checkup;
use crate::risks::Risk;

pub fn of_checkup(checkup: &Checkup) -> Result<String> {
    let today = checkup.today;
    let finding = |(section, risk): (usize, &Risk)| Finding {
        subject: risk.object.clone(),
        text: format!("{}: {}", risk.when(today), risk.what()),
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
    let summary = format!("{}: {}", risk.when(today), risk.what());
    Section { folded: Some(summary), is_bad: true, ..section(&risk.object, blocks) }
}

pub(super) fn of_advice(all: &[Advice], today: i64) -> Section {
    let mut blocks = vec![Block::Lines(vec![advice::headline(all)])];
    for own in all {
        blocks.extend([Block::Heading(own.title(today)), Block::Lines(own.evidence())]);
    }
    blocks.push(Block::Listings(
        advice::migration_file(all).map(|sql| ("Migration".into(), sql)).into_iter().collect(),
    ));
    section("Advice", blocks)
}
