//! Brings a table's copies to their exact number, within what each row may have.

use rustc_hash::FxHashMap;

use crate::history::ScaleRequest;
use crate::model::{NO_VALUE, NULL, RuleKind, TableId};

pub struct Limits<'a> {
    least: Vec<u32>,
    most: u32,
    /// Under a key such as (person, language), each language has room for as many rows as there are persons.
    quotas: Vec<(&'a [i64], FxHashMap<i64, u32>)>,
}

impl<'a> Limits<'a> {
    /// Also drops the copies that are over a quota.
    pub fn new(
        order: &'a ScaleRequest,
        table: TableId,
        least: Vec<u32>,
        most: u32,
        copies: &mut [u32],
    ) -> Limits<'a> {
        let mut quotas = Vec::new();
        for rule in order.source.rules.iter().filter(|rule| rule.table == table) {
            if let RuleKind::Unique(unique) = &rule.kind
                && unique.paths.concat().len() <= 1
                // New values make room only for further copies of a row, and a table that does not grow has none.
                && (!unique.per_copy || most == 1)
            {
                let link = unique.paths.concat().pop();
                let parents = link.map_or(1, |link| order.rows[order.source.schema.links[link].parent]);
                let mut room = FxHashMap::default();
                let linked = |&(row, &class): &(usize, &i64)| {
                    class != NO_VALUE && link.is_none_or(|link| order.source.fields[link][row] != NULL)
                };
                for (row, &class) in unique.classes.iter().enumerate().filter(linked) {
                    let room = room.entry(class).or_insert(parents);
                    copies[row] = copies[row].min(*room).max(least[row]);
                    *room = room.saturating_sub(copies[row]);
                }
                quotas.push((&unique.classes[..], room));
            }
        }
        Limits { least, most, quotas }
    }

    /// Takes room for one more copy of a row, if there is any.
    fn admit(&mut self, row: usize) -> bool {
        let has_room = self
            .quotas
            .iter()
            .all(|(classes, room)| classes.get(row).and_then(|class| room.get(class)) != Some(&0));
        for (classes, room) in self.quotas.iter_mut().filter(|_| has_room) {
            classes.get(row).and_then(|class| room.get_mut(class)).into_iter().for_each(|room| *room -= 1);
        }
        has_room
    }

    pub fn can_spare(&self, copies: &[u32], row: usize) -> bool {
        copies[row] > self.least[row]
    }

    pub fn can_repeat(&self, copies: &[u32], row: usize) -> bool {
        copies[row] < self.most
    }

    /// Gives one copy of `leaver` to `comer`, if that has room then.
    pub fn exchange(&mut self, copies: &mut [u32], leaver: usize, comer: usize) -> bool {
        for (classes, room) in &mut self.quotas {
            classes.get(leaver).and_then(|class| room.get_mut(class)).into_iter().for_each(|room| *room += 1);
        }
        if !self.admit(comer) {
            self.admit(leaver);
            return false;
        }
        copies[leaver] -= 1;
        copies[comer] += 1;
        true
    }

    /// Adds or drops single copies in this `order` until there are `rows`; first where that undoes a rounding.
    pub fn make_exact(&mut self, copies: &mut [u32], expected: &[f64], rows: u32, order: &[usize]) {
        let mut over = copies.iter().map(|&n| i64::from(n)).sum::<i64>() - i64::from(rows);
        for pass in 0.. {
            let before = over;
            for &row in order {
                let undoes = pass > 0 || (f64::from(copies[row]) - expected[row]) * over as f64 > 1e-9;
                let may_grow = copies[row] < self.most && (pass > 1 || expected[row] > 0.0);
                if over > 0 && undoes && copies[row] > self.least[row] {
                    (copies[row], over) = (copies[row] - 1, over - 1);
                } else if over < 0 && undoes && may_grow && self.admit(row) {
                    (copies[row], over) = (copies[row] + 1, over + 1);
                }
            }
            if over == 0 || pass > 1 && over == before && self.quotas.is_empty() {
                break;
            } else if pass > 1 && over == before {
                // The size cannot be met. Placing the rows will say which key is in the way.
                self.quotas.clear();
            }
        }
    }
}
