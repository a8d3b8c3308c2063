//! A row of a kind that another table extends needs its row there, so the two tables are copied together.

use itertools::Itertools;

use super::limits::Limits;
use crate::history::ScaleRequest;
use crate::model::{Random, TableId};

/// The copies of a table that extends another are those of its rows there, if that gives it its size.
pub fn follow_base(order: &ScaleRequest, table: TableId, copies: &[Vec<u32>]) -> Option<Vec<u32>> {
    let source = order.source;
    let link = source.subtypes().find(|&link| source.schema.links[link].child == table)?;
    let of_base = &copies[source.schema.links[link].parent];
    let followed = source.fields[link].iter().map(|&row| of_base[row as usize]).collect_vec();
    (followed.iter().sum::<u32>() == order.rows[table]).then_some(followed)
}

/// Moves copies between the kinds of a table's rows, until each kind has as many as the table that extends it.
pub fn match_sizes(order: &ScaleRequest, table: TableId, copies: &mut [u32], random: &mut Random) {
    let source = order.source;
    let mut kinds = source.kinds(table);
    if kinds.is_empty() {
        return;
    }
    let is_extended = |row: &u32| kinds.iter().any(|(_, rows)| rows.binary_search(row).is_ok());
    let others = (0..source.rows[table]).filter(|row| !is_extended(row)).collect_vec();
    let mut sizes = kinds.iter().map(|(extension, _)| order.rows[*extension]).collect_vec();
    sizes.push(order.rows[table].saturating_sub(sizes.iter().sum()));
    kinds.push((table, others));

    let expected = copies.iter().map(|&copies| f64::from(copies)).collect_vec();
    for ((_, rows), size) in kinds.into_iter().zip(sizes) {
        let mut rows = rows.into_iter().map(|row| row as usize).collect_vec();
        random.shuffle(&mut rows);
        let elsewhere = copies.iter().sum::<u32>() - rows.iter().map(|&row| copies[row]).sum::<u32>();
        let most = if size as usize <= rows.len() { 1 } else { u32::MAX };
        // The limits of one kind must not cut the copies of the others.
        let mut limited = copies.to_vec();
        let mut limits = Limits::new(order, table, super::least_copies(order, table), most, &mut limited);
        rows.iter().for_each(|&row| copies[row] = limited[row]);
        limits.make_exact(copies, &expected, elsewhere + size, &rows);
    }
}
