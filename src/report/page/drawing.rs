//! The geometry of the page's charts and its diagram. The template turns it into SVG.

use std::collections::BTreeMap;

use itertools::Itertools;

use crate::text;

/// The plot's edges within a chart of 320 by 200.
const LEFT: f64 = 46.0;
const RIGHT: f64 = 306.0;
const TOP: f64 = 10.0;
const BOTTOM: f64 = 160.0;
/// A larger schema's diagram shows only its largest tables.
const MAX_BOXES: usize = 40;

pub struct Chart {
    pub title: String,
    pub x_label: &'static str,
    pub lines: Vec<Line>,
    /// Where a statement was stopped.
    pub timeouts: Vec<(i32, i32)>,
    pub x_ticks: Vec<(i32, String)>,
    pub y_ticks: Vec<(i32, String)>,
}

pub struct Line {
    pub name: String,
    /// A reference is dashed and grey.
    pub is_reference: bool,
    pub points: Vec<(i32, i32)>,
}

/// A name, whether it is a reference, and its points.
pub type Series = (String, bool, Vec<(f64, f64)>);

struct Axis {
    is_log: bool,
    low: f64,
    high: f64,
    ends: (f64, f64),
}

impl Axis {
    fn new(values: impl Iterator<Item = f64>, is_log: bool, ends: (f64, f64)) -> Axis {
        let (low, high) = values
            .map(|value| if is_log { value.log10() } else { value })
            .minmax()
            .into_option()
            .unwrap_or((0.0, 1.0));
        Axis { is_log, low, high: high.max(low + 0.1), ends }
    }

    fn place(&self, value: f64) -> i32 {
        let share = ((if self.is_log { value.log10() } else { value }) - self.low) / (self.high - self.low);
        (self.ends.0 + share * (self.ends.1 - self.ends.0)).round() as i32
    }

    fn ticks(&self) -> Vec<(i32, String)> {
        let span = self.high - self.low;
        let values = if self.is_log {
            let steps: &[f64] = if span < 0.7 {
                &[1.0, 1.5, 2.0, 3.0, 5.0, 7.0]
            } else if span < 2.0 {
                &[1.0, 2.0, 5.0]
            } else {
                &[1.0]
            };
            let powers = (self.low.floor() as i32..=self.high as i32).step_by((span / 6.0) as usize + 1);
            powers
                .cartesian_product(steps)
                .map(|(power, step)| step * 10f64.powi(power))
                .filter(|v| (self.low - 1e-9..=self.high + 1e-9).contains(&v.log10()))
                .collect_vec()
        } else {
            (self.low as i32..=self.high as i32).step_by((span / 8.0) as usize + 1).map(f64::from).collect()
        };
        let label = |value: f64| match value {
            1e6.. => format!("{}M", text::number(value / 1e6)),
            1e3.. => format!("{}k", text::number(value / 1e3)),
            _ => text::number(value),
        };
        values.into_iter().map(|value| (self.place(value), label(value))).collect()
    }
}

impl Chart {
    /// The y axis is logarithmic, and so is the x axis unless it counts steps.
    pub fn new(title: String, x_label: &'static str, counts_steps: bool, series: Vec<Series>) -> Chart {
        Chart::logarithmic(title, x_label, counts_steps, series, &[])
    }

    /// Both axes are logarithmic. `timeouts` are those points of the series that get a cross.
    pub fn with_timeouts(
        title: String,
        x_label: &'static str,
        series: Vec<Series>,
        timeouts: &[(f64, f64)],
    ) -> Chart {
        Chart::logarithmic(title, x_label, false, series, timeouts)
    }

    fn logarithmic(
        title: String,
        x_label: &'static str,
        counts_steps: bool,
        mut series: Vec<Series>,
        timeouts: &[(f64, f64)],
    ) -> Chart {
        for (_, _, points) in &mut series {
            points.retain(|&(x, y)| y > 0.0 && (counts_steps || x > 0.0));
        }
        let points = || series.iter().flat_map(|(_, _, points)| points);
        let x = Axis::new(points().map(|point| point.0), !counts_steps, (LEFT, RIGHT));
        let y = Axis::new(points().map(|point| point.1), true, (BOTTOM, TOP));
        Chart {
            title,
            x_label,
            x_ticks: x.ticks(),
            y_ticks: y.ticks(),
            timeouts: timeouts.iter().map(|point| (x.place(point.0), y.place(point.1))).collect(),
            lines: lines(series, &x, &y),
        }
    }

    /// x goes from 0 to 1, with the labels `x_ticks`, and y from 0 up.
    pub fn linear(title: String, series: Vec<Series>, x_ticks: Vec<(f64, String)>) -> Chart {
        let highest =
            series.iter().flat_map(|(_, _, points)| points).map(|point| point.1).fold(0.01, f64::max);
        let magnitude = 10f64.powf((highest / 4.0).log10().floor());
        let step = [1.0, 2.0, 5.0, 10.0]
            .map(|times| times * magnitude)
            .into_iter()
            .find(|step| 4.0 * step >= highest);
        let step = step.unwrap_or(highest);
        let steps = (highest / step).ceil();
        // The last label needs room on its right.
        let x = Axis { is_log: false, low: 0.0, high: 1.0, ends: (LEFT, RIGHT - 12.0) };
        let y = Axis { is_log: false, low: 0.0, high: steps * step, ends: (BOTTOM, TOP) };
        let y_tick = |nth: u32| (y.place(f64::from(nth) * step), text::number(f64::from(nth) * step));
        Chart {
            title,
            x_label: "",
            x_ticks: x_ticks.into_iter().map(|(value, label)| (x.place(value), label)).collect(),
            y_ticks: (0..=steps as u32).map(y_tick).collect(),
            timeouts: Vec::new(),
            lines: lines(series, &x, &y),
        }
    }
}

fn lines(series: Vec<Series>, x: &Axis, y: &Axis) -> Vec<Line> {
    let line = |(name, is_reference, points): Series| Line {
        name,
        is_reference,
        points: points.iter().map(|point| (x.place(point.0), y.place(point.1))).collect(),
    };
    series.into_iter().map(line).collect()
}

pub struct Diagram {
    pub width: usize,
    pub height: usize,
    pub boxes: Vec<TableBox>,
    /// The name and SVG path of each link.
    pub arrows: Vec<(String, String)>,
}

pub struct TableBox {
    pub name: String,
    pub label: String,
    pub rows: String,
    pub is_lookup: bool,
    pub x: usize,
    pub y: usize,
}

impl Diagram {
    /// Parents stand to the left of their children. A box is 150 by 44.
    pub fn new(
        rows: &BTreeMap<String, u64>,
        lookups: &[String],
        links: &BTreeMap<String, [String; 2]>,
    ) -> Diagram {
        let shown = rows
            .keys()
            .sorted_by_key(|&table| std::cmp::Reverse(rows[table]))
            .take(MAX_BOXES)
            .sorted()
            .collect_vec();
        let at = |table: &String| shown.binary_search(&table).ok();
        let edges = links
            .iter()
            .filter_map(|(name, [child, parent])| Some((name, at(child)?, at(parent)?)))
            .collect_vec();
        let (mut columns, mut open) = (vec![0; shown.len()], (0..shown.len()).collect_vec());
        while !open.is_empty() {
            let parents = |table: usize| {
                edges.iter().filter(move |edge| edge.1 == table && edge.2 != table).map(|edge| edge.2)
            };
            let next = open
                .iter()
                .copied()
                .position_min_by_key(|table| parents(table).filter(|parent| open.contains(parent)).count());
            let table = open.remove(next.unwrap_or(0));
            columns[table] = parents(table)
                .filter(|parent| !open.contains(parent))
                .map(|parent| columns[parent] + 1)
                .max()
                .unwrap_or(0);
        }
        let boxes = shown.iter().enumerate().map(|(table, &name)| TableBox {
            label: if name.chars().count() > 20 {
                name.chars().take(19).chain(['…']).collect()
            } else {
                name.clone()
            },
            name: name.clone(),
            rows: text::count(rows[name]),
            is_lookup: lookups.contains(name),
            x: 4 + 240 * columns[table],
            // Every other column stands lower, so that links pass between its boxes.
            y: 22
                + 76 * columns[..table].iter().filter(|&&column| column == columns[table]).count()
                + 38 * (columns[table] % 2),
        });
        let boxes = boxes.collect_vec();
        let arrows = edges.iter().enumerate().map(|(nth, &(name, child, parent))| {
            let twins = edges[..nth].iter().filter(|edge| (edge.1, edge.2) == (child, parent)).count().min(3);
            let (from, to) = (&boxes[child], &boxes[parent]);
            let path = match child == parent {
                true => format!("M{} {}c0 -22 30 -22 30 0", from.x + 20 + 40 * twins, from.y),
                false => {
                    let (start, end) = (from.y + 18 + 8 * twins, to.y + 18 + 8 * twins);
                    format!(
                        "M{} {start}C{} {start} {} {end} {} {end}",
                        from.x,
                        from.x.saturating_sub(50),
                        to.x + 200,
                        to.x + 150
                    )
                }
            };
            (name.clone(), path)
        });
        let arrows = arrows.collect();
        Diagram {
            width: boxes.iter().map(|b| b.x + 154).max().unwrap_or(0),
            height: boxes.iter().map(|b| b.y + 48).max().unwrap_or(0),
            boxes,
            arrows,
        }
    }
}
