//! Decides how many roots a share takes at a time. Each step costs a round of queries, so there should be few.

use super::rows::RowId;
use crate::model::TableId;

/// A root that brings too many rows is looked for until it is known to this part of the queue, which is passed over.
const PRECISION: usize = 64;

/// A row that belongs to no other, with its place from 0 to 1 in the order.
#[derive(Clone, Copy)]
pub struct Root {
    pub place: f64,
    pub table: TableId,
    pub row: RowId,
}

pub struct Queue<T = Root> {
    pub waiting: Vec<T>,
    /// The place up to which roots have been queued.
    pub filled_up_to: f64,
    pub passed_over: Vec<T>,
    pub times_passed_over: usize,
    taken: usize,
    /// So many roots at the front are known to bring too many rows together.
    too_many: Option<usize>,
    smallest_search: usize,
}

impl<T> Default for Queue<T> {
    fn default() -> Queue<T> {
        Queue {
            waiting: Vec::new(),
            filled_up_to: 0.0,
            passed_over: Vec::new(),
            times_passed_over: 0,
            taken: 0,
            too_many: None,
            smallest_search: 1,
        }
    }
}

impl<T> Queue<T> {
    pub fn fill(&mut self, roots: Vec<T>, up_to: f64) {
        self.smallest_search = (roots.len() / PRECISION).max(1);
        self.waiting = roots;
        self.filled_up_to = up_to;
    }

    /// The roots to try next: a few to learn how many rows each brings, and then as many as are lacking.
    /// `total` rows have been taken so far.
    pub fn next_step(&self, total: usize, target: f64) -> &[T] {
        let wanted = match self.taken {
            0 if self.times_passed_over > 0 => self.smallest_search,
            0 => self.waiting.len() / 6,
            taken => ((target - total as f64) * taken as f64 / total as f64) as usize,
        };
        let most = self.too_many.map_or(self.waiting.len(), |too_many| too_many / 2);
        &self.waiting[..wanted.clamp(1, most)]
    }

    /// Takes note of whether the first `step` roots were taken, or brought too many rows.
    pub fn record(&mut self, step: usize, were_taken: bool) {
        if were_taken {
            self.waiting.drain(..step);
            self.taken += step;
            self.too_many = self.too_many.map(|too_many| too_many - step);
        } else {
            self.too_many = Some(step);
        }
        if let Some(culprits) = self.too_many.take_if(|too_many| *too_many <= self.smallest_search) {
            self.passed_over.extend(self.waiting.drain(..culprits));
            self.times_passed_over += 1;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_giant_is_passed_over_in_a_few_steps() {
        // Each root is the number of rows that it brings.
        let mut queue = Queue::default();
        queue.fill((0..3000).map(|at| if at == 700 { 50_000 } else { 10 }).collect(), 1.0);
        let (mut total, mut steps) = (0, 0);
        while total < 19_000 {
            let roots = queue.next_step(total, 20_000.0);
            let rows: usize = roots.iter().sum();
            let fits = total + rows <= 25_000;
            queue.record(roots.len(), fits);
            total += if fits { rows } else { 0 };
            steps += 1;
        }
        assert!(steps <= 10 && total <= 20_000, "{total} rows in {steps} steps");
        assert!(queue.passed_over.contains(&50_000) && queue.passed_over.len() < 50);
    }
}
