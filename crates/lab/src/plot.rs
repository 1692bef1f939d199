//! SVG plots: a figure against a few categories, with a line or a set of bars for each series.

use plotters::prelude::*;

use crate::table::{Column, Table};

/// Distinct under the common kinds of colour blindness.
const COLOURS: [RGBColor; 10] = [
    RGBColor(51, 34, 136),
    RGBColor(204, 102, 119),
    RGBColor(17, 119, 51),
    RGBColor(221, 204, 119),
    RGBColor(136, 204, 238),
    RGBColor(136, 34, 85),
    RGBColor(68, 170, 153),
    RGBColor(153, 153, 51),
    RGBColor(170, 68, 153),
    RGBColor(120, 120, 120),
];
const FONT: &str = "sans-serif";
const LEGEND_WIDTH: u32 = 200;
const SIZE: (u32, u32) = (860, 420);

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Mark {
    Lines,
    Bars,
}

#[derive(Clone, Debug)]
pub(crate) struct Plot {
    /// The end of its file name.
    pub(crate) name: &'static str,
    title: &'static str,
    axes: [&'static str; 2],
    mark: Mark,
    categories: Vec<String>,
    series: Vec<String>,
    /// Series, category and value.
    points: Vec<(usize, usize, f64)>,
}

fn intern(known: &mut Vec<String>, text: &str) -> usize {
    let text = flashorder_text::printable(text);
    known.iter().position(|own| *own == text).unwrap_or_else(|| {
        known.push(text);
        known.len() - 1
    })
}

impl Plot {
    /// `axes` describes x, then y.
    pub(crate) fn new(
        name: &'static str,
        mark: Mark,
        title: &'static str,
        axes: [&'static str; 2],
    ) -> Self {
        Self { name, title, axes, mark, categories: vec![], series: vec![], points: vec![] }
    }

    pub(crate) fn add(&mut self, series: &str, category: &str, value: f64) {
        let (series, category) =
            (intern(&mut self.series, series), intern(&mut self.categories, category));
        self.points.push((series, category, value));
    }

    /// Plots the column `y` against the label `x`, for each value of the label `series`.
    pub(crate) fn of(mut self, table: &Table, series: &str, x: &str, y: Column) -> Self {
        for row in &table.rows {
            self.add(table.label(row, series), table.label(row, x), table.value(row, y));
        }
        self
    }

    pub(crate) fn svg(&self) -> Result<Vec<u8>, Box<dyn std::error::Error>> {
        let mut svg = String::new();
        self.draw(&SVGBackend::with_string(&mut svg, SIZE).into_drawing_area())?;
        Ok(svg.into_bytes())
    }

    fn draw(
        &self,
        root: &DrawingArea<SVGBackend, plotters::coord::Shift>,
    ) -> Result<(), Box<dyn std::error::Error>> {
        root.fill(&WHITE)?;
        let (main, legend) = root.split_horizontally(SIZE.0 - LEGEND_WIDTH);
        let values = self.points.iter().map(|point| point.2);
        let (least, most) = (values.clone().fold(f64::MAX, f64::min), values.fold(0.0, f64::max));
        // Bars are read by their length, so they start from zero.
        let least = if self.mark == Mark::Bars { 0.0 } else { least.min(most) };
        let pad = if most > least { (most - least) * 0.05 } else { 1.0 };
        let count = self.categories.len();
        let mut chart = ChartBuilder::on(&main)
            .caption(self.title, (FONT, 20))
            .margin(14)
            .x_label_area_size(46)
            .y_label_area_size(66)
            .build_cartesian_2d(-0.5..count as f64 - 0.5, (least - pad).max(0.0)..most + pad)?;
        let category = |x: &f64| match self.categories.get(x.round() as usize) {
            Some(name) if (x - x.round()).abs() < 1e-6 => name.clone(),
            _ => String::new(),
        };
        chart
            .configure_mesh()
            .disable_x_mesh()
            .max_light_lines(0)
            .x_labels(count + 1)
            .x_label_formatter(&category)
            .y_labels(8)
            .y_label_formatter(&|y| ((y * 1e6).round() / 1e6).to_string())
            .x_desc(self.axes[0])
            .y_desc(self.axes[1])
            .label_style((FONT, 16))
            .draw()?;

        let width = 0.8 / self.series.len() as f64;
        for (index, name) in self.series.iter().enumerate() {
            let colour = COLOURS[index % COLOURS.len()];
            let own = self.points.iter().filter(|point| point.0 == index);
            let points = own.map(|&(_, x, y)| (x as f64, y));
            if self.mark == Mark::Lines {
                chart.draw_series(LineSeries::new(points.clone(), colour.stroke_width(2)))?;
                chart.draw_series(points.map(|point| Circle::new(point, 3, colour.filled())))?;
            } else {
                chart.draw_series(points.map(|(x, y)| {
                    let left = x - 0.4 + width * index as f64;
                    Rectangle::new([(left, 0.0), (left + width * 0.9, y)], colour.filled())
                }))?;
            }
            let y = 56 + 22 * index as i32;
            legend.draw(&Rectangle::new([(0, y), (14, y + 12)], colour.filled()))?;
            legend.draw(&Text::new(name.as_str(), (22, y), (FONT, 16)))?;
        }
        Ok(root.present()?)
    }
}
