//! The pairwise generator.

use itertools::Itertools;

use crate::model::{Cell, Cells, Kind, Queries, Sizes, Target, Targets, Triple, spread};

fn response_growth(triple: &Triple, sizes: &Sizes) -> f64 {
    sizes.link_growth(triple.post).min(sizes.link_growth(triple.responder))
}

/// Pairs are repeated as the users grow, and what growth is left multiplies their responses. Where a user
/// may answer a post only once, further responses need further posts, or else make new pairs.
pub fn resize(cells: &Cells, triple: &Triple, sizes: &Sizes) -> Target {
    let responses = response_growth(triple, sizes);
    let mut repeats = sizes.parent_growth(triple.author).min(responses).max(f64::MIN_POSITIVE);
    if sizes.most_sharing(&[triple.post, triple.responder]).is_some() {
        repeats = repeats.max(responses * repeats / sizes.parent_growth(triple.post).max(repeats));
    }
    let mut new = Cells::new();
    for (cell, pairs) in cells {
        let vector = cell.0.iter().map(|&n| f64::from(n) * responses / repeats).collect_vec();
        spread(&mut new, &vector, pairs * repeats);
    }
    Target { cells: new, multiplier: 1.0 }
}

/// Changes a target until the paper's conditions P1 to P3, SP1 and SP2 hold, and says which did not.
pub fn repair(target: &mut Target, triple: &Triple, sizes: &Sizes) -> Vec<&'static str> {
    let mut faults = Vec::new();
    let mirror = |cell: &Cell| Cell(cell.0.iter().rev().copied().collect());
    if target.cells.iter().any(|(cell, n)| (target.get(&mirror(cell)) - n).abs() > 1e-6) {
        faults.push("P1");
        for (cell, pairs) in std::mem::take(&mut target.cells) {
            *target.cells.entry(mirror(&cell)).or_default() += pairs / 2.0;
            *target.cells.entry(cell).or_default() += pairs / 2.0;
        }
    }
    let users = sizes.parents(triple.author);
    for (width, most, condition) in [(1, users, "SP1"), (2, users * (users - 1.0), "P3")] {
        let count: f64 = target.cells.iter().filter(|(cell, _)| cell.0.len() == width).map(|(_, n)| n).sum();
        if count > most + 1.0 {
            faults.push(condition);
            let (crowded, rest) =
                std::mem::take(&mut target.cells).into_iter().partition(|c| c.0.0.len() == width);
            let crowded: Cells = crowded;
            target.cells = rest;
            for (cell, n) in crowded.into_iter().filter(|_| most > 0.0) {
                let vector = cell.0.iter().map(|&x| f64::from(x) * count / most).collect_vec();
                spread(&mut target.cells, &vector, n * most / count);
            }
        }
    }
    // Each ordered pair counts the responses in one direction.
    let asked: f64 = target.cells.iter().map(|(cell, n)| f64::from(cell.0[0]) * n).sum();
    let there = sizes.linked[1][triple.post].min(sizes.linked[1][triple.responder]);
    let is_fixed =
        sizes.is_total(triple.author) && (sizes.is_total(triple.post) || sizes.is_total(triple.responder));
    if asked > there + 1.0 {
        faults.push("P2 and SP2");
        target.cells.values_mut().for_each(|pairs| *pairs *= there / asked);
    } else if is_fixed && asked < there - 1.0 {
        faults.push("P2 and SP2");
        [[1, 0], [0, 1]]
            .into_iter()
            .for_each(|cell| *target.cells.entry(Cell(cell.into())).or_default() += there - asked);
    }
    faults
}

/// Q1 to Q4 as they follow from the other targets. Further responses to a post come from the users who
/// answered it already, unless a unique key forbids that.
pub fn queries([q1, q2, q3, _]: Queries, triple: &Triple, sizes: &Sizes, targets: &Targets) -> Queries {
    let (responses, posts) = (response_growth(triple, sizes), sizes.parent_growth(triple.post));
    let users = sizes.parent_growth(triple.author);
    let is_once = sizes.most_sharing(&[triple.post, triple.responder]).is_some();
    let responders = if is_once { responses } else { responses.min(posts.max(users)) };
    let target = targets.features.get(&Kind::Pairwise).and_then(|triples| triples.get(&triple.name));
    let pairs = target.into_iter().flat_map(|target| &target.cells).filter(|(cell, _)| cell.0.len() == 2);
    [
        q1 * users.min(posts).min(responses),
        q2 * posts.min(responses),
        q3 * responders / posts.max(f64::MIN_POSITIVE),
        pairs.map(|(_, pairs)| pairs / 2.0).sum(),
    ]
}
