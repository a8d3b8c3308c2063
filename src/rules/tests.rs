use std::sync::Arc;

use super::Guards;
use crate::model::{
    Change, Dataset, Edits, FieldId, Modification, NULL, Random, Row, Rule, RuleKind, Source, UniqueRule,
};
use crate::testing::source;

fn with_rule(source: Arc<Source>, table: usize, kind: RuleKind) -> Dataset {
    let mut source = Arc::unwrap_or_clone(source);
    source.rules.push(Rule::declared("rule", table, kind));
    Dataset::of_source(&Arc::new(source))
}

fn edits(data: &Dataset, entries: &[(FieldId, Row, u32)]) -> Edits {
    let mut modification = Modification::default();
    for &(field, row, value) in entries {
        modification.replace(field, row, value);
    }
    modification.edits(data).unwrap()
}

fn allows(guards: &Guards, data: &Dataset, entries: &[(FieldId, Row, u32)]) -> bool {
    guards.allow(&Change { data, edits: &edits(data, entries) })
}

#[test]
fn a_unique_key_can_be_traded_but_not_shared() {
    let rule = RuleKind::Unique(UniqueRule { paths: vec![vec![0]], ..UniqueRule::default() });
    let data = &with_rule(source(&[3, 2], &[(1, 0, vec![0, 1])]), 1, rule);
    let mut guards = Guards::new(data);
    assert!(allows(&guards, data, &[(0, 0, 2)]));
    assert!(!allows(&guards, data, &[(0, 0, 1)]));
    assert!(!allows(&guards, data, &[(0, 0, 2), (0, 1, 2)]));
    assert!(allows(&guards, data, &[(0, 0, 1), (0, 1, 0)]));
    guards.reserve_keys(data);
    assert!(!allows(&guards, data, &[(0, 0, 1), (0, 1, 0)]));
}

#[test]
fn a_tree_gets_no_cycle() {
    let data = &with_rule(source(&[4], &[(0, 0, vec![NULL, 0, 1, 0])]), 0, RuleKind::Acyclic { link: 0 });
    let guards = &Guards::new(data);
    assert!(allows(guards, data, &[(0, 1, 3)]));
    assert!(!allows(guards, data, &[(0, 1, 2)]));
    assert!(!allows(guards, data, &[(0, 2, 2)]));
    assert!(!allows(guards, data, &[(0, 1, 3), (0, 3, 2)]));
}

#[test]
fn a_child_is_not_older_than_its_parent() {
    let mut dated = Arc::unwrap_or_clone(source(&[3, 1], &[(1, 0, vec![0])]));
    dated.births = vec![Some([10, 20, 30].into()), Some([20].into())];
    let data = &with_rule(Arc::new(dated), 1, RuleKind::NotOlder { link: 0, by_day: false });
    let guards = &Guards::new(data);
    assert!(allows(guards, data, &[(0, 0, 1)]));
    assert!(!allows(guards, data, &[(0, 0, 2)]));
    assert!(!guards.fits(data, 0, 0, 2));
}

#[test]
fn settled_rows_keep_their_parents() {
    let data =
        &with_rule(source(&[2, 2], &[(1, 0, vec![0, 0])]), 1, RuleKind::Settled { field: 0, open: 1..2 });
    let guards = &Guards::new(data);
    assert!(!allows(guards, data, &[(0, 0, 1)]));
    assert!(allows(guards, data, &[(0, 1, 1)]));
}

#[test]
fn payments_follow_their_rental_to_another_customer() {
    let [rental_customer, payment_rental, payment_customer] = [0, 1, 2];
    let tables = source(&[2, 2, 3], &[(1, 0, vec![0, 1]), (2, 1, vec![0, 0, 1]), (2, 0, vec![0, 0, 1])]);
    let rule =
        RuleKind::SameRow { left: vec![payment_customer], right: vec![payment_rental, rental_customer] };
    let data = &with_rule(tables, 2, rule);
    let guards = &Guards::new(data);
    assert!(!allows(guards, data, &[(rental_customer, 0, 1)]));

    let mut mended = edits(data, &[(rental_customer, 0, 1)]);
    guards.mend(data, &mut mended, &mut Random::new(1, "test"));
    assert_eq!(
        mended,
        edits(data, &[(rental_customer, 0, 1), (payment_customer, 0, 1), (payment_customer, 1, 1)])
    );
    assert!(guards.allow(&Change { data, edits: &mended }));
}
