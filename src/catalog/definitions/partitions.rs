//! Adds partitions that the source does not have.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use anyhow::{Context, Result};
use itertools::Itertools;
use sqlparser::tokenizer::Token;

use super::{Kind, SchemaDdl, Statement, StatementId};
use crate::sql::tokens::{Tokens, back, replace};
use crate::sql::{ident, qualified};

/// PostgreSQL's limit on the bytes of a name.
const LONGEST_NAME: usize = 63;

/// A partition, at any level of its table.
#[derive(Clone, Debug)]
pub struct Partition {
    pub oid: u32,
    /// The oid of the table or partition that it is attached to.
    pub parent: u32,
    /// The key of that parent, such as `RANGE (created_at)`.
    pub parent_key: String,
    pub name: String,
    /// Such as `FOR VALUES FROM ('2024-01-01') TO ('2024-02-01')`, or `DEFAULT`.
    pub bounds: String,
}

/// The new name for each old one, by schema and name.
type NewNames = BTreeMap<(String, String), String>;

impl SchemaDdl {
    /// The partitions of the table with this oid.
    pub fn partitions(&self, table: u32) -> Vec<Partition> {
        let own = || self.statements.iter().filter(|statement| statement.table == table);
        let tables: BTreeMap<u32, _> = own()
            .filter_map(|statement| match &statement.kind {
                Kind::Table { partition_key } => {
                    Some((statement.relation, (&statement.makes, partition_key)))
                }
                _ => None,
            })
            .collect();
        let partition = |statement: &Statement| {
            let Kind::Partition { parent, bounds } = &statement.kind else { return None };
            Some(Partition {
                oid: statement.relation,
                parent: *parent,
                parent_key: tables.get(parent)?.1.clone()?,
                name: tables.get(&statement.relation)?.0.clone()?.1,
                bounds: bounds.clone(),
            })
        };
        own().filter_map(partition).collect()
    }

    /// Adds a partition beside the one with the oid `model`, with that one's indexes, keys, sub-partitions, triggers,
    /// policies and grants. The model's own checks are left out, since they often repeat its bounds.
    ///
    /// A name that is too long or taken is changed. Sub-partitions keep their bounds, unless they divide the model by
    /// its parent's key again, as months divide a year: the new partition then has one, which takes all its rows.
    pub fn add_partition(&mut self, model: u32, name: &str, bounds: &str, needed_from: i64) -> Result<()> {
        let table =
            self.statements.iter().find(|statement| statement.relation == model).map_or(0, |s| s.table);
        let partitions = self.partitions(table);
        let model =
            partitions.iter().find(|partition| partition.oid == model).context("no such partition")?;
        let all_bounds = subtree(&partitions, model, bounds);

        let is_copied = |statement: &&Statement| {
            all_bounds.contains_key(&statement.relation)
                && !matches!(statement.kind, Kind::Check | Kind::UncheckedConstraint { .. })
        };
        let originals: Vec<Statement> = self.statements.iter().filter(is_copied).cloned().collect();
        let names = self.reserve_names(&originals, &model.name, name);
        let first_id = self.statements.iter().map(|statement| statement.id + 1).max().unwrap_or(0);
        let ids: BTreeMap<StatementId, StatementId> =
            originals.iter().map(|s| s.id).zip(first_id..).collect();
        // A new partition has no oid, so it gets a number that no relation here has.
        let taken: BTreeSet<u32> = self.statements.iter().map(|statement| statement.relation).collect();
        let free = (1..).filter(|number| !taken.contains(number));
        let oids: BTreeMap<u32, u32> = all_bounds.keys().copied().zip(free).collect();

        let mut twins = BTreeMap::new();
        for original in originals {
            let mut twin = original.clone();
            twin.id = ids[&original.id];
            twin.relation = oids[&original.relation];
            twin.needs = original.needs.iter().map(|need| *ids.get(need).unwrap_or(need)).collect();
            rename_statement(&mut twin, &names);
            if let Kind::Partition { parent, bounds } = &mut twin.kind {
                *parent = *oids.get(parent).unwrap_or(parent);
                *bounds = all_bounds[&original.relation].clone();
            }
            twins.insert(original.id, twin);
        }
        self.added_relations.extend(oids.into_values().map(|oid| (oid, needed_from)));
        // Right after its original, a twin has all that it needs.
        let old = std::mem::take(&mut self.statements).into_iter();
        self.statements =
            old.flat_map(|s| [twins.remove(&s.id), Some(s)].into_iter().rev().flatten()).collect();
        Ok(())
    }

    /// The statements that make the added partitions beside the source's own. PostgreSQL gives them what their parents
    /// have, so of their indexes only those are named that the model had for itself.
    ///
    /// They are those that a copy needs at the end of `dates`, and not yet at their start.
    pub fn added_partitions(&self, dates: &Range<i64>) -> Vec<String> {
        let is_due =
            |oid| self.added_relations.get(&oid).is_some_and(|&date| dates.start < date && date <= dates.end);
        let added = self.statements.iter().filter(|statement| is_due(statement.relation));
        let tables =
            self.statements.iter().filter_map(|statement| match (&statement.kind, &statement.makes) {
                (Kind::Table { partition_key }, Some((schema, name))) => {
                    Some((statement.relation, (qualified(schema, name), partition_key)))
                }
                _ => None,
            });
        let tables: BTreeMap<u32, _> = tables.collect();
        let parents = added.clone().filter_map(|statement| match &statement.kind {
            Kind::Partition { parent, bounds } => Some((statement.relation, (*parent, bounds))),
            _ => None,
        });
        let parents: BTreeMap<u32, _> = parents.collect();
        let depth = |&oid: &u32| std::iter::successors(Some(oid), |oid| Some(parents.get(oid)?.0)).count();
        let create = |oid: u32| {
            let ((name, key), (parent, bounds)) = (&tables[&oid], parents[&oid]);
            let key = key.as_ref().map(|key| format!(" partition by {key}")).unwrap_or_default();
            format!("create table {name} partition of {} {bounds}{key}", tables[&parent].0)
        };
        let mut statements = parents.keys().copied().sorted_by_key(depth).map(create).collect_vec();

        let attachments = added.clone().filter(|statement| statement.kind == Kind::IndexPartition);
        let mut inherited: BTreeSet<_> = attachments.flat_map(|statement| statement.needs.clone()).collect();
        for key in added.clone().filter(|statement| statement.kind == Kind::KeyOnIndex) {
            let index = added
                .clone()
                .find(|own| matches!(own.kind, Kind::Index { .. }) && key.needs.contains(&own.id));
            let both = [Some(key.id), index.map(|index| index.id)].into_iter().flatten();
            if both.clone().any(|id| inherited.contains(&id)) {
                inherited.extend(both);
            }
        }
        for statement in added.filter(|statement| !inherited.contains(&statement.id)) {
            match &statement.kind {
                Kind::Index { is_partitioned: false, .. } | Kind::KeyOnIndex | Kind::Key(_) => {
                    statements.push(statement.sql.clone())
                }
                Kind::Owner { role, .. } => {
                    statements.push(format!("{} owner to {}", statement.sql, ident(role)))
                }
                _ => {}
            }
        }
        statements
    }

    /// Finds a free name for the twin of each table, index and statistics object.
    fn reserve_names(&mut self, originals: &[Statement], model: &str, name: &str) -> NewNames {
        let mut names = NewNames::new();
        for (schema, old) in originals.iter().filter_map(|statement| statement.makes.clone()) {
            let wish = match old.strip_prefix(model) {
                Some(suffix) => format!("{name}{suffix}"),
                None => format!("{name}_{old}"),
            };
            let taken = self.names.entry(schema.clone()).or_default();
            let numbered = |number: u32| {
                let suffix = if number == 0 { String::new() } else { number.to_string() };
                format!("{}{suffix}", &wish[..wish.floor_char_boundary(LONGEST_NAME - suffix.len())])
            };
            let new = (0..).map(numbered).find(|new| !taken.contains_key(new)).expect("some number is free");
            taken.insert(new.clone(), None);
            names.insert((schema, old), new);
        }
        names
    }
}

/// The model and those of its sub-partitions that are copied, each with the bounds of its twin.
fn subtree(partitions: &[Partition], model: &Partition, bounds: &str) -> BTreeMap<u32, String> {
    let mut found = BTreeMap::from([(model.oid, bounds.to_string())]);
    let mut parents = vec![model.oid];
    while let Some(parent) = parents.pop() {
        for child in partitions.iter().filter(|child| child.parent == parent) {
            parents.push(child.oid);
            if child.parent_key == model.parent_key {
                found.insert(child.oid, "DEFAULT".into());
                break;
            }
            found.insert(child.oid, child.bounds.clone());
        }
    }
    found
}

fn rename_statement(statement: &mut Statement, names: &NewNames) {
    statement.sql = rename(&statement.sql, names);
    if let Some(made) = &mut statement.makes {
        made.1 = names[made].clone();
    }
    match &mut statement.kind {
        Kind::Policy { conditions, .. } => *conditions = rename(conditions, names),
        Kind::ForeignKey(key) => key.table = rename(&key.table, names),
        Kind::Key(key) | Kind::Index { unique: Some(key), .. } => {
            key.table = rename(&key.table, names);
            key.plain_index = key.plain_index.as_ref().map(|sql| rename(sql, names));
        }
        _ => {}
    }
}

/// Replaces names where they stand for a table or an index, and not where a column may be called the same.
fn rename(sql: &str, names: &NewNames) -> String {
    let tokens = Tokens::new(sql);
    let new_name = |at: usize| {
        let name = tokens.name(at)?;
        if *tokens.get(back(at, 1)) == Token::Period {
            return names.get(&(tokens.name(back(at, 2))?, name));
        }
        let is_qualifier = *tokens.get(at + 1) == Token::Period;
        if is_qualifier && names.keys().any(|(schema, _)| *schema == name) {
            return None;
        }
        let is_object = is_qualifier || tokens.is_keyword(back(at, 1), &["index", "constraint", "on"]);
        names.iter().find(|((_, old), _)| is_object && *old == name).map(|(_, new)| new)
    };
    replace(sql, (0..tokens.count()).filter_map(|at| Some((tokens.range(at), ident(new_name(at)?)))))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_new_partition_has_its_models_index_but_not_its_check() {
        let key = Some("RANGE (at)".to_string());
        let index = Kind::Index { unique: None, is_partitioned: false };
        let attach = Kind::Partition { parent: 100, bounds: "FOR VALUES FROM (1) TO (2)".into() };
        let rows = [
            (Kind::Table { partition_key: key }, 100, Some("t"), "create table a.t (at int)"),
            (Kind::Table { partition_key: None }, 101, Some("t_1"), "create table a.t_1 (at int)"),
            (attach, 101, None, "alter table only a.t attach partition a.t_1"),
            (Kind::Check, 101, None, "alter table a.t_1 add check (at = 1)"),
            (index, 101, Some("at"), "CREATE INDEX at ON a.t_1 USING btree (at)"),
        ];
        let statements = rows.into_iter().enumerate().map(|(id, (kind, relation, name, sql))| {
            let makes = name.map(|name| ("a".to_string(), name.to_string()));
            Statement { relation, table: 100, makes, ..Statement::new(id, kind, sql.into()) }
        });
        let mut ddl = SchemaDdl { statements: statements.collect(), ..SchemaDdl::default() };
        ddl.add_partition(101, "t_2", "FOR VALUES FROM (2) TO (3)", 0).unwrap();

        let added: Vec<&str> = ddl.statements.iter().filter(|s| s.id >= 5).map(|s| &*s.sql).collect();
        let expected = [
            r#"create table a."t_2" (at int)"#,
            r#"alter table only a.t attach partition a."t_2""#,
            r#"CREATE INDEX "t_2_at" ON a."t_2" USING btree (at)"#,
        ];
        assert_eq!(added, expected);
        let new = ddl.partitions(100).pop().unwrap();
        assert_eq!((&*new.name, &*new.bounds), ("t_2", "FOR VALUES FROM (2) TO (3)"));
    }
}
