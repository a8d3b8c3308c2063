//! One statement of a schema's definition: what it makes, when it runs and what it needs.

use serde::{Deserialize, Serialize};

/// Tells a statement from the others of its schema, wherever it stands among them.
pub type StatementId = usize;

/// SQL that names the source's objects, as PostgreSQL prints it with an empty search path.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Statement {
    pub id: StatementId,
    pub kind: Kind,
    /// Its kind's section, or a later one if it needs something from there, as a view may need a primary key.
    pub section: Section,
    /// The statements without which it cannot run.
    pub needs: Vec<StatementId>,
    /// The oid of the table, partition or view that it belongs to, or 0.
    pub relation: u32,
    /// The same, but for a partition the oid of the whole table.
    pub table: u32,
    /// The schema and name of what it makes, where that has a name in a schema.
    pub makes: Option<(String, String)>,
    /// Whether only the body of some function needs it, so that the copy can be built without it.
    pub is_optional: bool,
    /// For some kinds only the start, which the kind's fields complete.
    pub sql: String,
}

/// The parts of a build, in their order. The rows are loaded after the first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Section {
    BeforeRows,
    /// These run side by side.
    Indexes,
    Keys,
    /// These run side by side.
    Validations,
    AfterRows,
    Access,
    /// Once the copy's schemas have their final names.
    Published,
}

/// What a statement does. Among roles, the empty name is PUBLIC.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "kind", content = "details", rename_all = "snake_case")]
pub enum Kind {
    /// A type, or something that works on types: a collation, cast, operator, aggregate or text search object.
    Type,
    Sequence,
    /// `is_sql` says that its body is SQL or PL/pgSQL.
    Function {
        is_sql: bool,
    },
    Table {
        partition_key: Option<String>,
    },
    /// Attaches a table to `parent`. The bounds, such as `FOR VALUES IN (1)`, follow the SQL.
    Partition {
        parent: u32,
        bounds: String,
    },
    /// A view, a materialized view or a foreign table.
    View,
    /// A check that is not part of its table's statement.
    Check,
    Default,
    /// A property of a column or a sequence.
    Setting,
    Statistics,
    /// The roles and the conditions follow the SQL.
    Policy {
        roles: Vec<String>,
        conditions: String,
        is_restrictive: bool,
    },
    Index {
        unique: Option<UniqueKey>,
        is_partitioned: bool,
    },
    /// Makes a primary key or a unique constraint of an index that is already built.
    KeyOnIndex,
    /// A primary key, unique constraint or exclusion constraint that builds its own index.
    Key(UniqueKey),
    /// Attaches a partition's index to its parent's.
    IndexPartition,
    ForeignKey(ForeignKey),
    /// A constraint that is `NOT VALID` in the source.
    UncheckedConstraint {
        name: String,
    },
    /// Checks a foreign key that was added unchecked.
    Validation,
    /// A table's clustering index or replica identity.
    IndexUse,
    /// Gives a sequence the value that it has in the source.
    SequenceValue,
    /// Moves a sequence past the largest value of a column that it fills.
    SequenceAdvance,
    /// Fills a materialized view.
    Refresh,
    Trigger,
    Rule,
    /// Says when a trigger or a rule fires, or that it does not.
    Firing,
    RowSecurity,
    Comment,
    /// The SQL is `ALTER` and the object. `definer` names it if it is a function that runs with its owner's rights.
    Owner {
        role: String,
        definer: Option<String>,
    },
    Revoke,
    /// The role follows the SQL. `has_usage` says whether it may use the source's schema.
    Grant {
        role: String,
        is_grantable: bool,
        is_maintain: bool,
        has_usage: bool,
    },
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct UniqueKey {
    pub name: String,
    /// With its schema, quoted.
    pub table: String,
    /// The statement for the same index without uniqueness.
    pub plain_index: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ForeignKey {
    pub name: String,
    /// With its schema, quoted, and so is `parent`.
    pub table: String,
    pub columns: Vec<String>,
    pub parent: String,
    pub keys: Vec<String>,
}

impl Kind {
    /// The earliest section for this kind, and its turn there among the statements that are free to run.
    ///
    /// The turns keep what pg_depend does not record. Functions come before tables, since an expression of a table may
    /// call one through another's body. Defaults and settings come after all tables, so that none is inherited.
    pub fn turn(&self) -> (Section, u8) {
        match self {
            Kind::Type | Kind::Sequence | Kind::Function { .. } => (Section::BeforeRows, 0),
            Kind::Table { .. } => (Section::BeforeRows, 1),
            Kind::Partition { .. } => (Section::BeforeRows, 2),
            Kind::View => (Section::BeforeRows, 3),
            Kind::Check | Kind::Default | Kind::Setting => (Section::BeforeRows, 4),
            Kind::Statistics | Kind::Policy { .. } => (Section::BeforeRows, 5),
            Kind::Index { is_partitioned: false, .. } => (Section::Indexes, 6),
            Kind::Index { .. } | Kind::KeyOnIndex | Kind::Key(_) => (Section::Keys, 7),
            Kind::IndexPartition => (Section::Keys, 8),
            Kind::ForeignKey(_) | Kind::UncheckedConstraint { .. } => (Section::Keys, 9),
            Kind::Validation => (Section::Validations, 10),
            Kind::IndexUse | Kind::SequenceValue => (Section::AfterRows, 11),
            Kind::SequenceAdvance => (Section::AfterRows, 12),
            Kind::Refresh => (Section::AfterRows, 13),
            Kind::Trigger | Kind::Rule => (Section::AfterRows, 14),
            Kind::Firing | Kind::RowSecurity | Kind::Comment => (Section::AfterRows, 15),
            Kind::Owner { .. } => (Section::Access, 16),
            Kind::Revoke => (Section::Access, 17),
            Kind::Grant { .. } => (Section::Access, 18),
        }
    }

    /// Whether it makes an object. The other kinds change one.
    pub fn creates(&self) -> bool {
        !matches!(
            self,
            Kind::Partition { .. }
                | Kind::Setting
                | Kind::IndexPartition
                | Kind::Validation
                | Kind::IndexUse
                | Kind::SequenceValue
                | Kind::SequenceAdvance
                | Kind::Refresh
                | Kind::Firing
                | Kind::RowSecurity
                | Kind::Comment
                | Kind::Owner { .. }
                | Kind::Revoke
                | Kind::Grant { .. }
        )
    }
}

impl Statement {
    /// A statement that needs nothing and belongs to no table.
    pub fn new(id: StatementId, kind: Kind, sql: String) -> Statement {
        let section = kind.turn().0;
        Statement {
            id,
            kind,
            section,
            needs: Vec::new(),
            relation: 0,
            table: 0,
            makes: None,
            is_optional: false,
            sql,
        }
    }

    /// As much of it as tells what it makes, for messages.
    pub fn summary(&self) -> String {
        self.sql.lines().next().unwrap_or_default().chars().take(160).collect()
    }
}
