//! Decides what each column of a copy is made from, and which rules keep the declared constraints.

mod origins;
mod uniques;

use std::sync::{Arc, LazyLock};

use anyhow::{Result, ensure};
use itertools::Itertools;
use regex::{Captures, Regex};

use self::origins::providers;
use crate::analysis::Analysis;
use crate::analysis::scan::Scan;
use crate::catalog::{ColumnId, Expression, Table, WireType};
use crate::config::Config;
use crate::model::{NO_VALUE, NULL, Path, Presence, Relation, Rule, RuleKind, TableId};
use crate::rows::{ColumnStrategy, Strategies};
use crate::sql::{NAME, unquote};

/// The work on one table.
pub(super) struct ConstraintPlanner<'a> {
    pub analysis: &'a Analysis,
    pub scan: &'a Scan,
    /// The factor of each table.
    pub growth: &'a [f64],
    pub in_place: bool,
    pub id: TableId,
    pub strategies: &'a mut Strategies,
    pub rules: &'a mut Vec<Rule>,
}

/// Returns the strategies, and adds the constraints' rules to the source's.
pub fn decide(
    analysis: &mut Analysis,
    scan: &Scan,
    config: &Config,
    growth: &[f64],
    in_place: bool,
) -> Result<Strategies> {
    let (catalog, schema) = (&analysis.catalog, &analysis.source.schema);
    let columns =
        catalog.tables.iter().map(|table| vec![ColumnStrategy::Copy; table.columns.len()]).collect();
    let mut strategies = Strategies { columns, sorted: Vec::new() };
    let mut rules = origins::assign(analysis, scan, &mut strategies)?;
    for counter in &analysis.counters {
        strategies.columns[catalog.links[counter.link].parent][counter.column] =
            ColumnStrategy::Counter(counter.link);
    }
    for ((field, attribute), (column, _)) in
        (schema.links.len()..).zip(&schema.attributes).zip(&analysis.attributes)
    {
        strategies.columns[attribute.table][*column] = ColumnStrategy::Attribute(field);
    }
    for (name, sql) in config.columns.iter().filter_map(|(name, own)| Some((name, own.new_value.as_ref()?))) {
        let Some((table, column)) = catalog.column(name) else { continue };
        let is_link = matches!(strategies.columns[table][column], ColumnStrategy::Link(_));
        ensure!(
            !is_link,
            "in the config: `{name}` is a link; put its `new_value` on the key that it points at"
        );
        strategies.columns[table][column] = ColumnStrategy::Sql(sql.clone());
    }
    for id in 0..catalog.tables.len() {
        let mut roles = ConstraintPlanner {
            analysis,
            scan,
            growth,
            in_place,
            id,
            strategies: &mut strategies,
            rules: &mut rules,
        };
        roles.keep_uniques();
        roles.keep_conditions();
        roles.keep_references();
    }
    let same_values = analysis
        .source
        .rules
        .iter()
        .chain(&rules)
        .filter(|rule| matches!(rule.kind, RuleKind::SameValue { .. }));
    let repeated = same_values.map(|rule| &rule.name).collect_vec();
    for id in (0..catalog.tables.len()).filter(|&id| !schema.tables[id].lookup) {
        let varied = nearly_unique(&catalog.tables[id], &scan[id], &repeated);
        for column in varied
            .into_iter()
            .filter(|&column| strategies.columns[id][column] == ColumnStrategy::Copy)
            .collect_vec()
        {
            strategies.columns[id][column] = ColumnStrategy::Vary(None);
        }
    }
    Arc::make_mut(&mut analysis.source).rules.extend(rules);
    Ok(strategies)
}

impl<'a> ConstraintPlanner<'a> {
    pub fn table(&self) -> &'a Table {
        &self.analysis.catalog.tables[self.id]
    }

    pub fn strategy(&self, column: ColumnId) -> &ColumnStrategy {
        &self.strategies.columns[self.id][column]
    }

    pub fn is_link(&self, column: ColumnId) -> bool {
        !providers(self.strategies, self.id, column).is_empty()
    }

    /// Makes rows keep their value in a link's column that names no row on its own, such as a tenant without a table
    /// or the kind of a subtype. Returns whether it is such a column.
    pub fn pin(&mut self, name: &str, column: ColumnId) -> bool {
        let (right, end) = origins::origin(self.analysis, self.strategies, (self.id, column));
        if right.is_empty() || self.analysis.catalog.tables[end.0].is_key(&[end.1]) {
            return false;
        }
        let [left_values, right_values] =
            [(self.id, column), end].map(|(table, column)| self.scan[table].columns[column].clone());
        let kind = RuleKind::SameValue { left: Path::new(), right, left_values, right_values };
        self.rules.push(Rule::declared(name, self.id, kind));
        true
    }

    pub fn freeze(&mut self, name: &str, column: ColumnId) {
        self.pin(name, column);
        let links = providers(self.strategies, self.id, column).iter();
        self.rules.extend(links.map(|&(link, _)| Rule::declared(name, self.id, RuleKind::Frozen { link })));
    }

    /// A check keeps its truth for a row if the links that it reads keep what it reads of them.
    fn keep_conditions(&mut self) {
        static COMPARISON: LazyLock<Regex> = LazyLock::new(|| {
            let side = format!(r"(?:\(({NAME})\)::text|({NAME}))");
            Regex::new(&format!(r"\({side} (<|<=|>|>=|<>|IS DISTINCT FROM) {side}\)"))
                .expect("the pattern is valid")
        });
        let table = self.table();
        for (name, expression) in table.conditions() {
            let rest = COMPARISON.replace_all(&expression.sql, |found: &Captures| {
                let column = |at| table.column(&unquote(found.get(at).or(found.get(at + 1))?.as_str()));
                let is_kept =
                    column(1).zip(column(4)).and_then(|(a, b)| self.keep_comparison(name, a, &found[3], b));
                if is_kept.is_some() { "true".into() } else { found[0].to_owned() }
            });
            let rest = Expression { sql: rest.into(), columns: Vec::new() };
            for column in table.inputs(expression) {
                if table.reads_value(&rest, column) {
                    self.freeze(name, column);
                }
                for &(link, _) in providers(self.strategies, self.id, column) {
                    let as_is =
                        |&parent: &u32| if parent == NULL { Presence::Never } else { Presence::Always };
                    let presence = self.analysis.source.fields[link].iter().map(as_is).collect();
                    self.rules.push(Rule::declared(
                        name,
                        self.id,
                        RuleKind::MayHaveParent { link, presence },
                    ));
                }
            }
        }
    }

    /// Adds the rule for a comparison of two keys of one table, if it holds for all of the source's rows.
    fn keep_comparison(&mut self, name: &str, a: ColumnId, operator: &str, b: ColumnId) -> Option<()> {
        let (a, b) = if operator.starts_with('>') { (b, a) } else { (a, b) };
        let origin = |column| origins::origin(self.analysis, self.strategies, (self.id, column));
        let ((left, key), (right, other)): ((Path, _), (Path, _)) = (origin(a), origin(b));
        (key == other && left != right && self.analysis.catalog.tables[key.0].is_key(&[key.1]))
            .then_some(())?;
        let digest = &{ self.scan }[self.id];
        let mut pairs = digest.columns[a]
            .iter()
            .zip(&digest.columns[b])
            .filter(|pair| *pair.0 != NO_VALUE && *pair.1 != NO_VALUE);
        let is_number = self.scan[key.0].numbers[key.1]
            && !matches!(self.strategies.columns[key.0][key.1], ColumnStrategy::Sql(_));
        let mut relation = match operator {
            "<" | ">" => Relation::Less,
            "<=" | ">=" => Relation::LessOrEqual,
            _ => Relation::Different,
        };
        if !is_number && relation != Relation::Different {
            // Only PostgreSQL knows the order of such keys, so it sorts each pair as the row is loaded.
            (!left.is_empty() && !right.is_empty()).then_some(())?;
            self.strategies.sorted.push((self.id, a, b));
            [a, b].into_iter().for_each(|column| self.freeze(name, column));
            for rule in self.rules.iter_mut().filter(|rule| rule.table == self.id) {
                if let RuleKind::Unique(unique) = &mut rule.kind {
                    unique.unordered |= unique.paths.contains(&left) && unique.paths.contains(&right);
                }
            }
            if relation == Relation::LessOrEqual {
                return Some(());
            }
            relation = Relation::Different;
        }
        let holds = pairs.all(|(a, b)| match relation {
            Relation::Less => a < b,
            Relation::LessOrEqual => a <= b,
            Relation::Different => a != b,
        });
        let keys = self.scan[key.0].columns[key.1].clone();
        holds.then(|| {
            self.rules.push(Rule::declared(name, self.id, RuleKind::Compare { left, right, relation, keys }))
        })
    }

    /// Freezes the links that others rest on: the type of a polymorphic link, and in place any key that is pointed at.
    fn keep_references(&mut self) {
        for link in &self.analysis.catalog.links {
            if let Some((column, _)) = link.when.as_ref().filter(|_| link.child == self.id) {
                self.freeze(&link.name, *column);
            }
            for &key in link.keys.iter().filter(|_| self.in_place && link.parent == self.id) {
                let first = providers(self.strategies, self.id, key).first();
                self.rules
                    .extend(first.map(|&(own, _)| {
                        Rule::declared(&link.name, self.id, RuleKind::Frozen { link: own })
                    }));
            }
        }
    }
}

/// The columns whose values should differ between the copies of a row, though no constraint says so. `repeated`
/// names the rules under which a column repeats another.
fn nearly_unique(
    table: &Table,
    digest: &crate::analysis::scan::Digest,
    repeated: &[&String],
) -> Vec<ColumnId> {
    const MINUTE: i64 = 60_000_000;
    let is_stamp = |column: ColumnId| {
        matches!(table.columns[column].wire_type, WireType::Timestamp | WireType::Timestamptz)
    };
    let may_vary = |column: ColumnId| {
        let own = &table.columns[column];
        let is_computed = table
            .uniques
            .iter()
            .flat_map(|u| &u.items)
            .any(|item| !item.plain && table.inputs(&item.expression).contains(&column));
        let is_repeated = repeated.iter().any(|rule| {
            rule.contains(&format!(".{} ", own.name)) || rule.ends_with(&format!(".{}", own.name))
        });
        let may_cross = table.partition_columns.contains(&column)
            && (!is_stamp(column) || own.limit.is_some_and(|digits| digits < 6));
        own.generated.is_none()
            && !is_computed
            && !is_repeated
            && !may_cross
            && (is_stamp(column) || !table.is_keyed_on(column))
    };
    let least_share = |column: ColumnId| match &table.columns[column].wire_type {
        _ if is_stamp(column) && digest.values(column).any(|time| time % MINUTE != 0) => Some(0.1),
        WireType::Text if !table.columns[column].name.ends_with("_id") => Some(0.5),
        WireType::Opaque(name) if name == "double precision" => Some(0.5),
        WireType::Uuid | WireType::Int4 | WireType::Int8
            if !table.columns[column].name.to_lowercase().ends_with("id") =>
        {
            Some(0.9)
        }
        WireType::Uuid | WireType::Int4 | WireType::Int8 if table.columns[column].sequence_max.is_some() => {
            Some(0.9)
        }
        _ => is_stamp(column).then_some(0.9),
    };
    let all = 0..table.columns.len();
    let is_nearly_unique = |&c: &ColumnId| {
        may_vary(c)
            && digest.values(c).nth(20).is_some()
            && least_share(c).is_some_and(|least| digest.distinct_share(c) >= least)
            && (digest.dictionaries[c].is_none() || digest.distinct_share(c) >= 0.9)
    };
    let mut varied = all.clone().filter(is_nearly_unique).collect_vec();

    // Times that are ever equal, or that a check compares, move together or not at all.
    let meets = |a: ColumnId, b: ColumnId| {
        digest.columns[a].iter().zip(&digest.columns[b]).any(|(x, y)| x == y && *x != NO_VALUE)
            || table.conditions().any(|(_, e)| e.columns.contains(&a) && e.columns.contains(&b))
    };
    varied.extend(
        all.filter(|&c| {
            is_stamp(c) && may_vary(c) && varied.iter().any(|&v| v != c && is_stamp(v) && meets(v, c))
        })
        .collect_vec(),
    );
    loop {
        let is_plain =
            |e: &Expression| !e.sql.contains(['\'', ':']) && crate::sql::mentions(&e.sql).count() > 0;
        let moves_whole = |e: &Expression, limit| {
            e.columns
                .iter()
                .all(|&c| varied.contains(&c) && table.columns[c].limit == limit || !table.reads_value(e, c))
        };
        let is_safe = |column: ColumnId| match table.columns[column].wire_type {
            // Preflight tries a text's new values against its checks.
            WireType::Text => {
                table.uniques.iter().flat_map(|u| &u.predicate).all(|e| !table.reads_value(e, column))
            }
            _ => {
                table.columns[column].domain_checks.is_empty()
                    && table.conditions().all(|(_, e)| {
                        !table.reads_value(e, column)
                            || is_stamp(column) && is_plain(e) && moves_whole(e, table.columns[column].limit)
                    })
            }
        };
        match varied.iter().position(|&column| !is_safe(column)) {
            Some(at) => _ = varied.remove(at),
            None => return varied,
        }
    }
}
