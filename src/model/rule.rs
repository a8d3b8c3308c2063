//! What must stay true of a copy's links: declared constraints, and rules found in the source's rows.
//!
//! Every list of values here has one entry for each row of the *source*. A row of the copy takes the
//! entry of the source row that it is modelled on.

use std::ops::Range;

use super::calendar::MonthDay;
use super::{Events, FieldId, LinkId, Row, TableId};

/// Links to follow from a row, one after the other. The empty path leads to the row itself. A rule says
/// nothing of a row whose first link is NULL.
pub type Path = Vec<LinkId>;

/// Something that scalers and tools must not break.
#[derive(Clone, Debug)]
pub struct Rule {
    /// For people: the constraint's name, or the rule in words.
    pub name: String,
    /// Whether PostgreSQL would refuse a row that breaks it.
    pub declared: bool,
    /// How many source rows break an undeclared rule, and of how many it says something.
    pub broken: u32,
    pub of: u32,
    /// The table whose rows it is about, where every path begins.
    pub table: TableId,
    pub kind: RuleKind,
    /// For a rule about plain values: SQL over the row `c` and its parent `p` that is true where it is broken.
    pub condition: Option<String>,
}

#[derive(Clone, Debug)]
pub enum RuleKind {
    /// A child's birth is not before its parent's; `by_day` where either has only a date.
    NotOlder {
        link: LinkId,
        by_day: bool,
    },
    /// Two paths lead to the same row.
    SameRow {
        left: Path,
        right: Path,
    },
    /// Two paths lead to rows with the same plain value; each list belongs to the table at its path's end.
    SameValue {
        left: Path,
        right: Path,
        left_values: Vec<i64>,
        right_values: Vec<i64>,
    },
    /// The keys of the rows at the ends of two paths, in one table, compare so. `keys` orders that
    /// table's source rows; copies of one row are ordered as `Layout` orders them.
    Compare {
        left: Path,
        right: Path,
        relation: Relation,
        keys: Vec<i64>,
        /// Whether the source's rows keep their keys, and all new ones are higher.
        new_keys_follow: bool,
    },
    /// Only some rows of the parent table may be pointed at.
    MayBeParent {
        link: LinkId,
        allowed: Vec<bool>,
    },
    /// Which rows have a parent.
    MayHaveParent {
        link: LinkId,
        presence: Vec<Presence>,
    },
    Unique(UniqueRule),
    /// The children of one parent had one parent in the source too.
    Family {
        link: LinkId,
    },
    /// Tools leave the link alone, and scalers keep the source's parent wherever the copy has it.
    Frozen {
        link: LinkId,
    },
    /// Tools change a field only in these rows.
    Settled {
        field: FieldId,
        open: Range<Row>,
    },
    /// The rule's table extends the link's parent: some kinds of row there have exactly one row here.
    Subtype {
        link: LinkId,
    },
    /// These rows are made with their parent: each copy of the parent has one copy of each.
    Parts {
        link: LinkId,
        rows: Vec<bool>,
    },
    /// Tools move a row only to a parent about as old as the one that it has. `ages` ranks the parents from 0 to 255.
    SimilarAge {
        link: LinkId,
        ages: Vec<u8>,
        reach: u8,
    },
    /// Following a self link never leads back to the row.
    Acyclic {
        link: LinkId,
    },
}

/// No two rows of one class lead to the same rows by all of `paths`.
#[derive(Clone, Debug, Default)]
pub struct UniqueRule {
    pub paths: Vec<Path>,
    /// `NO_VALUE` is exempt. An empty list puts all rows into one class.
    pub classes: Vec<i64>,
    /// Rows of different copy indexes get different values in some column, and never clash.
    pub per_copy: bool,
    /// It does not matter which path leads to which row.
    pub unordered: bool,
    /// A NULL clashes with another.
    pub nulls_clash: bool,
    /// Set where rows are made later, and clash only if their times meet.
    pub times: Option<TimeSpans>,
}

/// When the rows hold a key that has a time in it.
#[derive(Clone, Debug, Default)]
pub struct TimeSpans {
    /// From and up to when; none for a row that is exempt.
    pub spans: Vec<Option<[i64; 2]>>,
    /// How far each span must stay from the next.
    pub margin: i64,
    /// How the times move: by whole months, or with a microsecond for each repetition.
    pub month_day: Option<MonthDay>,
    pub ticks: bool,
    /// Where there are any, a span ends with the first of these events, whenever that comes.
    pub ends_at: Events,
    /// A source row that has had one of these holds no key any more.
    pub exempt_after: Events,
    /// Whether a span must also come after all that are taken.
    pub in_order: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Relation {
    Less,
    LessOrEqual,
    Different,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Presence {
    Never,
    Free,
    Always,
}

impl Relation {
    pub fn is_order(self) -> bool {
        self != Relation::Different
    }
}

impl RuleKind {
    /// The paths along which the rule looks from a row.
    pub fn paths(&self) -> Vec<&[LinkId]> {
        use RuleKind::*;
        match self {
            SameRow { left, right } | SameValue { left, right, .. } | Compare { left, right, .. } => {
                vec![left, right]
            }
            Unique(unique) => unique.paths.iter().map(Vec::as_slice).collect(),
            NotOlder { link, .. }
            | MayBeParent { link, .. }
            | MayHaveParent { link, .. }
            | Family { link }
            | Frozen { link }
            | Subtype { link }
            | Parts { link, .. }
            | SimilarAge { link, .. }
            | Settled { field: link, .. }
            | Acyclic { link } => vec![std::slice::from_ref(link)],
        }
    }
}

impl Rule {
    /// What holds for fewer rows than this may do so by chance.
    pub const CONVINCING_ROWS: u32 = 20;

    /// A rule that a constraint of `table` demands.
    pub fn declared(name: &str, table: TableId, kind: RuleKind) -> Rule {
        Rule { name: name.to_owned(), declared: true, broken: 0, of: 0, table, kind, condition: None }
    }

    /// A rule that only the rows of `table` show.
    pub fn found(name: &str, table: TableId, kind: RuleKind) -> Rule {
        Rule { declared: false, ..Rule::declared(name, table, kind) }
    }
}
