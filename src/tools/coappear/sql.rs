//! Counts a group's parent tuples by cell in SQL.

use itertools::Itertools;

use super::NAME;
use crate::model::Group;
use crate::model::counting::{CountingPlan, Part, aliased, is_set};

pub fn plan(plan: &mut CountingPlan, instance: usize, group: &Group) {
    let CountingPlan { tables, schema, .. } = *plan;
    let statement = plan.add(0);
    let (mut members, mut width) = (Vec::new(), 0);
    for (m, links) in group.members.iter().enumerate() {
        let child = schema.links[links[0]].child;
        let parents = links.iter().flat_map(|&link| tables.value(link, "c")).collect_vec();
        let (keys, rows) = (aliased(&parents, "k"), tables.rows(child, links, None));
        members.push(format!("select {m} as m, {keys} from {rows} c where {}", is_set(&parents)));
        width = parents.len();
        statement.cost += 6 * tables.weight(child);
    }
    let counts = (0..members.len()).map(|m| format!("count(*) filter (where m = {m}) as v{m}")).join(", ");
    let tuples = statement.step(format!(
        "select {counts} from ({}) members group by {}",
        members.join(" union all "),
        (0..width).map(|n| format!("k_{n}")).join(", "),
    ));
    let cell = (0..members.len()).map(|m| format!("v{m}")).collect_vec();
    statement.count(Part::new(NAME, &[instance]), &cell, &tuples);
}
