//! Counts of some of a row's children or grandchildren.

use anyhow::Result;

use super::{At, Outcome, RowGenerator};
use crate::analysis::derived::{CountedRows, Filter};
use crate::model::CopyRow;
use crate::rows::counts::Counter;
use crate::spool::wire;

pub struct Counts {
    counted: CountedRows,
    pub counter: Counter,
}

impl Counts {
    pub fn new(generator: &RowGenerator, counted: &CountedRows) -> Result<Counts> {
        let (source, route) = (&generator.analysis.source, &counted.route);
        let passes = |only: &Filter, value: Option<&[u8]>| {
            only.passes(wire::digest(generator.column((route.from, only.column)), value))
        };
        let mut before = vec![0; source.rows[route.to] as usize];
        for row in 0..source.rows[route.from] {
            let counts =
                counted.only.iter().all(|only| passes(only, generator.old((route.from, only.column), row)));
            if let Some(owner) = route.in_source(source, row).filter(|_| counts) {
                before[owner as usize] += 1;
            }
        }
        let counts = |&row: &CopyRow| {
            let value = |only: &Filter| generator.new_value((route.from, only.column), row);
            counted.only.iter().all(|only| passes(only, value(only).as_deref()))
        };
        let rows = generator.copy.slots(route.from).filter(counts);
        let owners = rows.filter_map(|row| route.follow(row, |link, row| generator.parent(link, row)));
        let counter = Counter::of_owners(&*generator.copy, route.to, before, owners);
        counter.children.check()?;
        Ok(Counts { counted: counted.clone(), counter })
    }

    pub fn value(&self, generator: &RowGenerator, at: At, row: CopyRow) -> Option<Outcome> {
        let (owner, old_owner) = match self.counted.holder {
            Some(link) => (generator.parent(link, row)?, generator.source_parent(link, row.template)),
            None => (row, Some(row.template)),
        };
        let wire_type = &generator.column(at).wire_type;
        let old = generator.old(at, row.template).and_then(|bytes| wire::number(wire_type, bytes));
        let now = self.counter.now(&*generator.copy, self.counted.route.to, owner)?;
        let before = old_owner.map_or(0, |owner| self.counter.before(owner));
        let count = Counter::with_drift(&*generator.copy, row, old, before, now)?;
        let mut field = Vec::new();
        wire::put_number(&mut field, wire_type, count.min(wire::largest(wire_type)));
        Some(Outcome::Set(Some(field.split_off(4))))
    }
}
