//! What an experiment returns: tables to print and lines to draw.

use std::fmt;

use serde::{Serialize, Serializer, ser::SerializeMap};

/// The results of one or more experiments. They display as text and serialise as JSON.
#[derive(Debug, Clone, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Findings {
    /// The figures.
    pub tables: Vec<Table>,
    /// The curves.
    pub plots: Vec<Plot>,
}

impl Findings {
    /// Adds another experiment's results.
    pub fn append(&mut self, mut other: Self) {
        self.tables.append(&mut other.tables);
        self.plots.append(&mut other.plots);
    }
}

impl fmt::Display for Findings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.tables.iter().try_for_each(|table| writeln!(f, "{table}"))
    }
}

/// A line chart's data.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Plot {
    /// A name fit for a file.
    pub name: &'static str,
    /// What it shows.
    pub title: String,
    /// What the horizontal axis measures.
    pub x_label: &'static str,
    /// What the vertical axis measures.
    pub y_label: &'static str,
    /// Whether the horizontal axis is logarithmic.
    pub log_x: bool,
    /// Each line's name and points.
    pub lines: Vec<(String, Vec<(f64, f64)>)>,
}

/// Rows that all have the same columns.
#[derive(Debug, Clone, PartialEq, Serialize)]
pub struct Table {
    name: &'static str,
    title: String,
    rows: Vec<Row>,
}

impl Table {
    pub(crate) fn new(name: &'static str, title: String, rows: Vec<Row>) -> Self {
        Self { name, title, rows }
    }

    /// The number in a row, under a column's JSON name.
    pub fn number(&self, row: usize, column: &str) -> Option<f64> {
        match self.rows.get(row)?.0.iter().find(|(name, _)| *name == column)?.1 {
            Cell::Number(value, _) => value,
            Cell::Text(_) => None,
        }
    }
}

impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{}\n", self.title)?;
        let Some(Row(first)) = self.rows.first() else { return Ok(()) };
        let mut lines =
            vec![first.iter().map(|(name, _)| name.replace('_', " ")).collect::<Vec<_>>()];
        lines.extend(self.rows.iter().map(|row| row.0.iter().map(|(_, c)| c.text()).collect()));
        let width = |column: usize| lines.iter().map(|line| line[column].chars().count()).max();
        let widths: Vec<_> = (0..first.len()).filter_map(width).collect();
        for line in &lines {
            for ((text, &width), (_, kind)) in line.iter().zip(&widths).zip(first) {
                match kind {
                    Cell::Text(_) => write!(f, "  {text:<width$}")?,
                    Cell::Number(..) => write!(f, "  {text:>width$}")?,
                }
            }
            writeln!(f)?;
        }
        Ok(())
    }
}

#[derive(Debug, Clone, PartialEq)]
enum Cell {
    Text(String),
    /// The value, if there is one, and how many decimals to show.
    Number(Option<f64>, usize),
}

impl Cell {
    fn text(&self) -> String {
        match self {
            Self::Text(text) => text.clone(),
            Self::Number(Some(value), decimals) => format!("{value:.decimals$}"),
            Self::Number(None, _) => "-".to_owned(),
        }
    }
}

#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) struct Row(Vec<(&'static str, Cell)>);

impl Row {
    pub(crate) fn text(mut self, column: &'static str, text: impl ToString) -> Self {
        self.0.push((column, Cell::Text(text.to_string())));
        self
    }

    pub(crate) fn number(
        mut self,
        column: &'static str,
        value: impl Into<Option<f64>>,
        decimals: usize,
    ) -> Self {
        self.0.push((column, Cell::Number(value.into().filter(|v| v.is_finite()), decimals)));
        self
    }
}

impl Serialize for Row {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut map = serializer.serialize_map(Some(self.0.len()))?;
        for (name, cell) in &self.0 {
            match cell {
                Cell::Text(text) => map.serialize_entry(name, text)?,
                Cell::Number(Some(value), 0) => {
                    map.serialize_entry(name, &(value.round() as i64))?
                }
                Cell::Number(value, _) => map.serialize_entry(name, value)?,
            }
        }
        map.end()
    }
}

/// About `count` whole numbers from `first` to `last`, evenly spaced on a logarithmic axis.
pub(crate) fn log_steps(first: u32, last: u32, count: u32) -> Vec<u32> {
    let ratio = f64::from(last) / f64::from(first);
    let step = |i| (f64::from(first) * ratio.powf(f64::from(i) / f64::from(count))).round() as u32;
    let mut steps: Vec<_> = (0..=count).map(step).collect();
    steps.dedup();
    steps
}
