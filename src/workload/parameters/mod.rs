//! Gives each parameter of a unit a value: the one from the log or script, or else one that the application might send.

mod column;
mod fresh;
mod places;
mod sampler;
mod search;
mod syntax;
mod twins;
mod value;

use std::collections::BTreeMap;

use anyhow::Result;
use itertools::Itertools;
use tokio_postgres::error::SqlState;

use self::fresh::Fresh;
pub use self::places::{Place, Role, places};
pub use self::sampler::ParameterSampler;
use self::search::{Outcome, search};
use self::twins::{Twin, twins};
pub use self::value::{Value, Values, fill};
use super::session::Session;
use super::unit::Unit;
use crate::model::DAY;
use crate::sql::tokens::{Piece, names, solid};
use crate::text;

/// How many sets of values are drawn in search of one that matches a row.
const MAX_DRAWS: usize = 6;
const PAGE_ROWS: i64 = 20;
const OFFSET_ROWS: i64 = 100;
/// A range of times is the last so many days.
const RECENT_DAYS: i64 = 7;

/// One way to fill a parameter.
#[derive(Clone, Debug, Default, PartialEq)]
struct Choice {
    /// Never empty. The first is the typical one.
    examples: Vec<Value>,
    busiest: Option<Value>,
    /// Where each call that is committed needs a value of its own.
    fresh: Option<Fresh>,
}

impl Choice {
    fn only(value: Value) -> Choice {
        Choice::of(vec![value])
    }

    fn of(examples: Vec<Value>) -> Choice {
        Choice { examples, ..Choice::default() }
    }

    /// The same values in another form, if the typical one has that form.
    fn converted(&self, convert: fn(&Value) -> Option<Value>) -> Option<Choice> {
        let converted = |value: &Value| convert(value).unwrap_or_else(|| value.clone());
        convert(&self.examples[0])?;
        let examples = self.examples.iter().map(converted).collect();
        Some(Choice { busiest: self.busiest.as_ref().map(converted), ..Choice::of(examples) })
    }

    fn example(&self, nth: usize) -> Value {
        self.examples[nth % self.examples.len()].clone()
    }
}

/// The values that a unit runs with.
#[derive(Clone, Debug, Default)]
pub struct Binding {
    choices: BTreeMap<usize, Choice>,
    is_unmatched: bool,
}

impl Binding {
    pub fn typical(&self) -> Values {
        self.values(|choice| choice.example(0))
    }

    /// None where that would be the typical values again.
    pub fn busiest(&self) -> Option<Values> {
        let values = self.values(|choice| choice.busiest.clone().unwrap_or_else(|| choice.example(0)));
        (values != self.typical()).then_some(values)
    }

    /// The examples in turn, with a value for each unique key that no other call has.
    pub fn for_call(&self, nth: usize) -> Values {
        self.values(|choice| {
            choice.fresh.as_ref().map_or_else(|| choice.example(nth), |fresh| fresh.value(nth))
        })
    }

    /// Whether the values are guesses that match no row, so that the unit may do less work than the application's.
    pub fn is_unmatched(&self) -> bool {
        self.is_unmatched
    }

    fn values(&self, value: impl Fn(&Choice) -> Value) -> Values {
        self.choices.iter().map(|(&number, choice)| (number, value(choice))).collect()
    }
}

/// What a unit's statements tell about one parameter.
#[derive(Default)]
struct Parameter {
    /// The statements that have it.
    statements: Vec<usize>,
    places: Vec<Place>,
    twin: Option<Twin>,
    /// Whether a log has it in a `DELETE`, whose row may be gone from the source since.
    may_be_stale: bool,
}

impl Parameter {
    fn all_of(unit: &Unit) -> BTreeMap<usize, Parameter> {
        let mut all = BTreeMap::<usize, Parameter>::new();
        for (nth, statement) in unit.statements.iter().enumerate() {
            let pieces = solid(&statement.sql);
            let is_logged_delete =
                unit.calls.is_some() && pieces.first().is_some_and(|first| first.is("delete"));
            let (mut places, mut twins) = (places(&statement.sql), twins(&pieces));
            for number in pieces.iter().filter_map(Piece::parameter).unique() {
                let parameter = all.entry(number).or_default();
                let place = places.remove(&number);
                parameter.may_be_stale |=
                    is_logged_delete && matches!(place, Some(Place::Meets(_, Role::Equal)));
                parameter.statements.push(nth);
                parameter.places.extend(place);
                parameter.twin = parameter.twin.take().or(twins.remove(&number));
            }
        }
        all
    }

    /// Whether its value may decide which rows are found.
    fn selects(&self) -> bool {
        let selects = |place: &Place| matches!(place, Place::Meets(_, role) if *role != Role::Stored);
        self.twin.is_none() && (self.places.is_empty() || self.places.iter().any(selects))
    }

    /// Members of JSON, words and languages come first, since other parameters meet expressions that hold them.
    fn turn(&self) -> u8 {
        match (&self.twin, self.places.first()) {
            (Some(Twin::Parameter(_)), _) => 2,
            (Some(Twin::Constant(_)), _)
            | (_, Some(Place::JsonMember(..) | Place::Word(_) | Place::Language)) => 0,
            _ => 1,
        }
    }
}

/// The best values that were found. If the server accepts none, measuring the unit will say why.
pub async fn bind(session: &Session<'_>, sampler: &mut ParameterSampler, unit: &Unit) -> Result<Binding> {
    let parameters = Parameter::all_of(unit);
    if parameters.is_empty() {
        return Ok(Binding::default());
    }
    let is_guessed = |number: &usize| parameters[number].may_be_stale || !unit.given.contains_key(number);
    let guessed = parameters.iter().filter(|(number, parameter)| is_guessed(number) && parameter.selects());
    let guessing = guessed.flat_map(|(_, parameter)| parameter.statements.clone()).collect_vec();
    let is_unmatched = |outcome: &Outcome| {
        !guessing.is_empty() && guessing.iter().all(|statement| outcome.found_nothing.contains(statement))
    };

    let mut candidates = all_choices(session, sampler, unit, &parameters, 0).await?;
    let (mut binding, outcome) = search(session, unit, &candidates).await?;
    binding.is_unmatched = is_unmatched(&outcome);
    for draw in 1..MAX_DRAWS {
        if !binding.is_unmatched {
            break;
        }
        let others = all_choices(session, sampler, unit, &parameters, draw).await?;
        if others == candidates {
            continue;
        }
        candidates = others;
        let (other, outcome) = search(session, unit, &candidates).await?;
        if outcome.fault.is_none() && !is_unmatched(&outcome) {
            binding = other;
        }
    }

    // The row of a logged INSERT is in the source by now, and so is the row that values were drawn from.
    let collides = outcome.fault == Some(SqlState::UNIQUE_VIOLATION);
    let expects_conflicts =
        unit.statements.iter().any(|statement| names(&statement.sql).contains("conflict"));
    for (number, choice) in &mut binding.choices {
        let parameter = &parameters[number];
        if collides || !expects_conflicts && !parameter.selects() {
            choice.fresh = sampler.fresh(session, &parameter.places, &choice.examples[0]).await?;
        }
        if let Some(fresh) = choice.fresh.as_ref().filter(|_| collides) {
            (choice.examples, choice.busiest) = (vec![fresh.value(0)], None);
        }
    }
    Ok(binding)
}

/// For each parameter, the ways to fill it, the likeliest first. Each `draw` gets other values from the data.
async fn all_choices(
    session: &Session<'_>,
    sampler: &mut ParameterSampler,
    unit: &Unit,
    parameters: &BTreeMap<usize, Parameter>,
    draw: usize,
) -> Result<BTreeMap<usize, Vec<Choice>>> {
    sampler.start(unit, draw);
    let mut all = BTreeMap::<usize, Vec<Choice>>::new();
    for (&number, parameter) in parameters.iter().sorted_by_key(|(_, parameter)| parameter.turn()) {
        let given = unit.given.get(&number).filter(|_| draw == 0 || !parameter.may_be_stale);
        let mut own = match (given, &parameter.twin) {
            (Some(given), _) => vec![Choice::of(given.clone())],
            (None, Some(Twin::Constant(value))) => vec![Choice::only(value.clone())],
            (None, Some(Twin::Parameter(other))) => all.get(other).cloned().unwrap_or_default(),
            (None, None) => {
                let is_variable = unit.parameter_names.get(&number).is_some_and(|name| name.starts_with(':'));
                let statement = Some(parameter.statements[0]).filter(|_| !is_variable);
                let drawn = sampler.draw(session, &parameter.places, statement).await?;
                let usual = parameter.places.iter().flat_map(|place| usual_at(place, session.now()));
                drawn.into_iter().chain(usual.map(Choice::only)).collect()
            }
        };
        if let Some(first) = own.first().cloned() {
            if given.is_some() || parameter.turn() == 0 {
                sampler.settle(number, first.example(0));
            }
            own.extend([Value::unquoted, Value::typed].into_iter().filter_map(|form| first.converted(form)));
        }
        if given.is_none() {
            own.extend(of_every_type(session.now()).map(Choice::only));
        }
        all.insert(number, own);
    }
    Ok(all)
}

fn usual_at(place: &Place, now: i64) -> Vec<Value> {
    match place {
        Place::Limit => vec![Value::number(PAGE_ROWS)],
        Place::OneRow | Place::FirstNumber => vec![Value::number(1)],
        Place::LastNumber => vec![Value::number(RECENT_DAYS)],
        Place::Offset => vec![Value::number(OFFSET_ROWS)],
        Place::Interval => vec![Value::text("7 days")],
        Place::Amount => vec![Value::number(7), Value::text("7"), Value::text("7 days")],
        Place::Word(word) => vec![Value::text(word)],
        Place::FirstTime => vec![Value::Text(text::time(now - RECENT_DAYS * DAY))],
        Place::Time => vec![Value::Text(text::time(now))],
        Place::TimeStep => vec![Value::text("1 day")],
        Place::Meets(..) | Place::JsonMember(..) | Place::Language => Vec::new(),
    }
}

/// NULL is not among them: it fits everywhere, and makes a statement that does no work look fast.
fn of_every_type(now: i64) -> impl Iterator<Item = Value> {
    let now = text::time(now);
    let texts =
        ["1", "7 days", &now, "day", "{}", "UTC", "00000000-0000-4000-8000-000000000001"].map(Value::text);
    std::iter::once(Value::number(1)).chain(texts).chain(Value::Text(now).typed())
}
