//! Gives each parameter of a statement a value: the one from the log or script, or else one from the data.
//!
//! A parameter's type is often not to be seen, as in `max(day) - $1`. So each has a list of choices, and the server
//! is asked until it accepts the statement.

mod draw;
mod places;
mod value;

use std::collections::BTreeMap;

use anyhow::Result;
use itertools::Itertools;
use tokio_postgres::error::SqlState;

pub use self::draw::Drawer;
pub use self::places::{Place, Role, places};
pub use self::value::{Value, Values, fill};
use super::input::EXAMPLES;
use super::session::{Refusal, Session};
use super::tokens::solid;
use super::unit::Unit;
use crate::text;

/// How often the server is asked about one statement.
const MAX_TRIALS: usize = 100;
const PAGE_ROWS: i64 = 20;
const OFFSET_ROWS: i64 = 100;

/// One way to fill a parameter.
#[derive(Clone, Debug)]
struct Choice {
    /// Never empty. The first is the typical one.
    examples: Vec<Value>,
    busiest: Option<Value>,
}

impl Choice {
    fn only(value: Value) -> Choice {
        Choice { examples: vec![value], busiest: None }
    }

    fn unquoted(&self) -> Option<Choice> {
        let unquoted = |value: &Value| value.unquoted().unwrap_or_else(|| value.clone());
        self.examples[0].unquoted()?;
        Some(Choice {
            examples: self.examples.iter().map(unquoted).collect(),
            busiest: self.busiest.as_ref().map(unquoted),
        })
    }
}

/// The values that a statement runs with.
#[derive(Clone, Debug, Default)]
pub struct Binding(BTreeMap<usize, Choice>);

impl Binding {
    pub fn typical(&self) -> Values {
        self.example(0)
    }

    /// None where that would be the typical values again.
    pub fn busiest(&self) -> Option<Values> {
        let value = |choice: &Choice| choice.busiest.as_ref().unwrap_or(&choice.examples[0]).clone();
        let values: Values = self.0.iter().map(|(&number, choice)| (number, value(choice))).collect();
        (values != self.typical()).then_some(values)
    }

    /// Different values for clients to take turns with.
    pub fn examples(&self) -> Vec<Values> {
        (0..EXAMPLES).map(|nth| self.example(nth)).dedup().collect()
    }

    fn example(&self, nth: usize) -> Values {
        let value = |choice: &Choice| choice.examples[nth % choice.examples.len()].clone();
        self.0.iter().map(|(&number, choice)| (number, value(choice))).collect()
    }

    fn with(&self, number: usize, choice: &Choice) -> Binding {
        let mut changed = self.clone();
        changed.0.insert(number, choice.clone());
        changed
    }
}

/// The best values that were found. If the server accepts none, measuring the statement will say why.
pub async fn bind(session: &Session<'_>, drawer: &mut Drawer, statement: &Unit) -> Result<Binding> {
    let sql = statement.sql();
    let numbers = solid(&sql).iter().filter_map(|piece| piece.parameter()).sorted().dedup().collect_vec();
    if numbers.is_empty() {
        return Ok(Binding::default());
    }
    let places = places(&sql);
    let mut choices = BTreeMap::new();
    drawer.start_statement();
    for number in numbers {
        let mut own = match (statement.given.get(&number), places.get(&number)) {
            (Some(given), _) => vec![Choice { examples: given.clone(), busiest: None }],
            (None, Some(Place::Meets(column, role))) => {
                drawer.draw(session, &sql, column, *role).await?.into_iter().collect()
            }
            (None, place) => usual_at(place),
        };
        own.extend(own.first().and_then(Choice::unquoted));
        if !statement.given.contains_key(&number) {
            own.extend(of_every_type(session.now()).map(Choice::only));
        }
        choices.insert(number, own);
    }

    let mut search = Search { session, statement, choices, trials: 0 };
    let (mut binding, refusal) = search.run().await?;
    if refusal.is_some_and(|refusal| refusal.code == SqlState::UNIQUE_VIOLATION) {
        // The row of a logged INSERT is in the source by now, and so is the row that values were drawn from.
        for (number, value) in binding.typical() {
            if let Some(Place::Meets(column, Role::Stored)) = places.get(&number)
                && let Some(fresh) = drawer.fresh(session, column, &value).await?
            {
                binding.0.insert(number, Choice::only(fresh));
            }
        }
    }
    Ok(binding)
}

fn usual_at(place: Option<&Place>) -> Vec<Choice> {
    let values = match place {
        Some(Place::Limit) => vec![Value::number(PAGE_ROWS)],
        Some(Place::OneRow) => vec![Value::number(1)],
        Some(Place::Offset) => vec![Value::number(OFFSET_ROWS)],
        Some(Place::Interval) => vec![Value::text("7 days")],
        Some(Place::Amount) => vec![Value::number(7), Value::text("7"), Value::text("7 days")],
        Some(Place::TimeUnit) => vec![Value::text("month")],
        Some(Place::Meets(..)) | None => Vec::new(),
    };
    values.into_iter().map(Choice::only).collect()
}

/// NULL is not among them: it fits everywhere, and makes a statement that does no work look fast.
fn of_every_type(now: i64) -> impl Iterator<Item = Value> {
    let texts = ["1", "7 days", &text::time(now), "day", "{}", "UTC", "00000000-0000-4000-8000-000000000001"];
    std::iter::once(Value::number(1)).chain(texts.map(Value::text))
}

struct Search<'a> {
    session: &'a Session<'a>,
    statement: &'a Unit,
    choices: BTreeMap<usize, Vec<Choice>>,
    trials: usize,
}

/// A refusal, and where it stands among the parameters.
struct Setback {
    refusal: Refusal,
    /// How many parameters the server had got past.
    progress: usize,
    /// The parameters, the nearest to the error first.
    suspects: Vec<usize>,
}

impl Search<'_> {
    /// Changes one parameter at a time, for as long as that gets the server further.
    async fn run(&mut self) -> Result<(Binding, Option<Refusal>)> {
        let mut binding =
            Binding(self.choices.iter().map(|(&number, all)| (number, all[0].clone())).collect());
        let mut setback = self.trial(&binding).await?;
        while let Some(current) = setback.as_ref().filter(|setback| may_be_a_value(&setback.refusal.code)) {
            let Some(better) = self.improve(&binding, current).await? else { break };
            (binding, setback) = better;
        }
        Ok((binding, setback.map(|setback| setback.refusal)))
    }

    async fn improve(
        &mut self,
        binding: &Binding,
        current: &Setback,
    ) -> Result<Option<(Binding, Option<Setback>)>> {
        for &number in &current.suspects {
            for choice in self.choices[&number].clone().iter().skip(1) {
                if self.trials >= MAX_TRIALS {
                    return Ok(None);
                }
                let changed = binding.with(number, choice);
                let setback = self.trial(&changed).await?;
                if setback.as_ref().is_none_or(|setback| is_further(setback, current)) {
                    return Ok(Some((changed, setback)));
                }
            }
        }
        Ok(None)
    }

    async fn trial(&mut self, binding: &Binding) -> Result<Option<Setback>> {
        self.trials += 1;
        let filled = fill(&self.statement.sql(), &binding.typical());
        let Some(refusal) = self.session.trial(self.statement, &filled.sql).await? else { return Ok(None) };
        // An error without a position comes after the whole statement was understood.
        let position = refusal.position.unwrap_or(usize::MAX);
        let passed = filled.offsets.iter().filter(|(_, offset)| *offset < position).count();
        let nearest = filled.offsets.iter().sorted_by_key(|(_, offset)| offset.abs_diff(position));
        Ok(Some(Setback {
            progress: passed + usize::from(refusal.position.is_none()),
            suspects: nearest.map(|(number, _)| *number).unique().collect(),
            refusal,
        }))
    }
}

fn is_further(new: &Setback, old: &Setback) -> bool {
    new.progress > old.progress && new.refusal.message != old.refusal.message
}

/// Whether another value could mend an error, as it could not mend a missing table.
fn may_be_a_value(code: &SqlState) -> bool {
    let of_types = [
        SqlState::SYNTAX_ERROR,
        SqlState::UNDEFINED_FUNCTION,
        SqlState::AMBIGUOUS_FUNCTION,
        SqlState::DATATYPE_MISMATCH,
        SqlState::CANNOT_COERCE,
        SqlState::FEATURE_NOT_SUPPORTED,
    ];
    let is_bad_data = code.code().starts_with("22");
    is_bad_data || of_types.contains(code)
}
