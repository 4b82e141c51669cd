//! Line and point charts as SVG. Text is left for the viewer to set, so no font is needed here.

use std::error::Error;
use std::ops::Range;
use std::path::Path;
use std::{fs, io};

use plotters::prelude::*;

use crate::axis::Axis;

const WIDTH: u32 = 760;
const PLOT_HEIGHT: u32 = 420;
const LEGEND_ROW: u32 = 22;
const FONT: &str = "sans-serif";
/// Okabe and Ito's palette, which colour-blind readers can tell apart.
const COLOURS: [RGBColor; 7] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
    RGBColor(86, 180, 233),
    RGBColor(0, 0, 0),
];

#[derive(Clone, Copy, Debug)]
enum Mark {
    Line,
    Dashed,
    Points,
}

#[derive(Clone, Debug)]
struct Series {
    name: String,
    mark: Mark,
    points: Vec<(f64, f64)>,
}

/// A chart with a title, two axes and a legend below them. Each series has its own colour.
///
/// Points that have no place on the axes, such as zero on a logarithmic one, are left out.
#[derive(Clone, Debug)]
#[must_use]
pub struct Chart {
    title: String,
    x: Axis,
    y: Axis,
    series: Vec<Series>,
}

// How charts are put together is for `dsn` alone, and may change.
#[doc(hidden)]
impl Chart {
    /// An empty chart with linear axes that fit the data.
    pub fn new(title: &str, x_label: &str, y_label: &str) -> Self {
        let axis = |label: &str| Axis { label: label.to_owned(), ..Axis::default() };
        Self { title: title.to_owned(), x: axis(x_label), y: axis(y_label), series: Vec::new() }
    }

    /// Makes the horizontal axis logarithmic.
    pub fn log_x(mut self) -> Self {
        self.x.log = true;
        self
    }

    /// Makes the vertical axis logarithmic.
    pub fn log_y(mut self) -> Self {
        self.y.log = true;
        self
    }

    /// Fixes the ends of the vertical axis.
    pub fn y_range(mut self, limits: Range<f64>) -> Self {
        self.y.limits = Some(limits);
        self
    }

    /// Adds a solid line. A series with an empty name stays out of the legend.
    pub fn line(self, name: &str, points: impl IntoIterator<Item = (f64, f64)>) -> Self {
        self.add(name, Mark::Line, points)
    }

    /// Adds a dashed line.
    pub fn dashed(self, name: &str, points: impl IntoIterator<Item = (f64, f64)>) -> Self {
        self.add(name, Mark::Dashed, points)
    }

    /// Adds separate points.
    pub fn points(self, name: &str, points: impl IntoIterator<Item = (f64, f64)>) -> Self {
        self.add(name, Mark::Points, points)
    }
}

impl Chart {
    /// Draws the chart.
    ///
    /// # Errors
    /// If its text cannot be laid out.
    pub fn to_svg(&self) -> io::Result<String> {
        let mut svg = String::new();
        self.draw(&mut svg).map_err(|error| io::Error::other(error.to_string()))?;
        Ok(svg)
    }

    /// Draws the chart into a file.
    ///
    /// # Errors
    /// If the file cannot be written.
    pub fn save(&self, path: &Path) -> io::Result<()> {
        fs::write(path, self.to_svg()?)
    }

    fn add(mut self, name: &str, mark: Mark, points: impl IntoIterator<Item = (f64, f64)>) -> Self {
        self.series.push(Series { name: name.into(), mark, points: points.into_iter().collect() });
        self
    }

    fn shown(&self, series: &Series) -> Vec<(f64, f64)> {
        series.points.iter().copied().filter(|&(x, y)| self.x.shows(x) && self.y.shows(y)).collect()
    }

    fn draw(&self, svg: &mut String) -> Result<(), Box<dyn Error>> {
        let coloured = || self.series.iter().zip(COLOURS.iter().cycle());
        let named: Vec<_> = coloured().filter(|(series, _)| !series.name.is_empty()).collect();
        let height = PLOT_HEIGHT + named.len().div_ceil(2) as u32 * LEGEND_ROW + 4;
        let root = SVGBackend::with_string(svg, (WIDTH, height)).into_drawing_area();
        root.fill(&WHITE)?;
        let (plot, legend) = root.split_vertically(PLOT_HEIGHT);

        let all: Vec<_> = self.series.iter().flat_map(|series| self.shown(series)).collect();
        let (x, y) = (self.x.scale(all.iter().map(|p| p.0)), self.y.scale(all.iter().map(|p| p.1)));
        let mut chart = ChartBuilder::on(&plot)
            .caption(&self.title, (FONT, 20))
            .margin(12)
            .margin_right(28)
            .x_label_area_size(46)
            .y_label_area_size(72)
            .build_cartesian_2d(x, y)?;
        chart
            .configure_mesh()
            .x_desc(&self.x.label)
            .y_desc(&self.y.label)
            .label_style((FONT, 15))
            .axis_desc_style((FONT, 16))
            .x_labels(8)
            .y_labels(8)
            .max_light_lines(0)
            .bold_line_style(RGBColor(225, 225, 225))
            .draw()?;

        for (series, colour) in coloured() {
            let pixels = self.shown(series).into_iter().map(|point| chart.backend_coord(&point));
            mark(&root, series.mark, colour, pixels.collect())?;
        }
        for (n, (series, colour)) in (0..).zip(named) {
            let (x, y) = (84 + n % 2 * 330, n / 2 * LEGEND_ROW as i32 + 8);
            let sample = match series.mark {
                Mark::Points => vec![(x + 12, y)],
                _ => vec![(x, y), (x + 24, y)],
            };
            mark(&legend, series.mark, colour, sample)?;
            legend.draw(&Text::new(series.name.as_str(), (x + 32, y - 5), (FONT, 15)))?;
        }
        Ok(root.present()?)
    }
}

fn mark(
    area: &DrawingArea<SVGBackend, plotters::coord::Shift>,
    mark: Mark,
    colour: &RGBColor,
    mut pixels: Vec<(i32, i32)>,
) -> Result<(), Box<dyn Error>> {
    pixels.dedup();
    let stroke = colour.stroke_width(2);
    match mark {
        Mark::Line if pixels.len() > 1 => area.draw(&PathElement::new(pixels, stroke))?,
        Mark::Dashed if pixels.len() > 1 => {
            area.draw(&plotters::element::DashedPathElement::new(pixels, 7, 5, stroke))?;
        }
        _ => {
            pixels.into_iter().try_for_each(|at| area.draw(&Circle::new(at, 3, colour.filled())))?
        }
    }
    Ok(())
}
