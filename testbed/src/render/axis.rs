//! A chart's axis: its range, scale and ticks.

use std::ops::Range;

use plotters::coord::ranged1d::{DefaultFormatting, KeyPointHint, Ranged};

use super::groups::Spread;
use super::words::{brief, number};

/// Values that span more than this factor get a logarithmic axis.
const LOGARITHMIC_FROM: f64 = 20.0;
/// Beyond these, the arithmetic of ticks could overflow.
const SMALLEST: f64 = 1e-6;
const LARGEST: f64 = 1e15;

#[derive(Clone, Debug)]
pub(super) struct Axis {
    pub(super) title: String,
    pub(super) range: Range<f64>,
    is_logarithmic: bool,
    ticks: Vec<(f64, String)>,
}

/// 1, 2 and 5 times each power of ten, rising.
fn round_numbers() -> impl Iterator<Item = f64> {
    (-7..=16).flat_map(|power| [1.0, 2.0, 5.0].map(|digit| digit * 10f64.powi(power)))
}

fn decimals(step: f64) -> usize {
    (-step.log10() - 1e-9).ceil().max(0.0) as usize
}

fn extent(values: impl IntoIterator<Item = f64>) -> (f64, f64) {
    let positive = values.into_iter().filter(|value| *value > 0.0);
    let spread = Spread::of(positive.map(|value| value.clamp(SMALLEST, LARGEST)));
    spread.map_or((1.0, 1.0), |spread| (spread.low, spread.high))
}

impl Axis {
    /// Linear, from zero to a round number.
    pub(super) fn from_zero(title: &str, values: impl IntoIterator<Item = f64>) -> Self {
        let (_, most) = extent(values);
        let step = round_numbers().find(|step| most / step <= 6.0).unwrap_or(most);
        let steps = (most / step - 1e-9).ceil();
        let tick =
            |index| (f64::from(index) * step, number(f64::from(index) * step, decimals(step)));
        let ticks = (0..=steps as u32).map(tick).collect();
        // With some room, so that a marker at the greatest value is whole.
        let range = 0.0..(steps * step).max(most * 1.03);
        Self { title: title.into(), range, is_logarithmic: false, ticks }
    }

    /// From zero, unless that would flatten the smaller values.
    pub(super) fn fitting(title: &str, values: impl IntoIterator<Item = f64>) -> Self {
        let (least, most) = extent(values);
        if most / least <= LOGARITHMIC_FROM {
            return Self::from_zero(title, [most]);
        }
        let range = least / 1.3..most * 1.3;
        let ticks = round_numbers().step_by(if most / least > 500.0 { 3 } else { 1 });
        let ticks = ticks.filter(|tick| range.contains(tick));
        let ticks = ticks.map(|tick| (tick, number(tick, decimals(tick)))).collect();
        Self { title: format!("{title}, log scale"), range, is_logarithmic: true, ticks }
    }

    /// With the names at 0, 1, 2 and so on.
    pub(super) fn categories(title: &str, names: &[&str]) -> Self {
        let ticks = names.iter().zip(0..).map(|(name, at)| (f64::from(at), brief(name))).collect();
        let range = -0.5..names.len().max(1) as f64 - 0.5;
        Self { title: title.into(), range, is_logarithmic: false, ticks }
    }

    /// For a swept key, with the place of each value: to scale if all of them are numbers.
    pub(super) fn swept(key: &str, values: &[&str]) -> (Self, Vec<f64>) {
        let parse = |value: &&str| value.parse().ok().filter(|v| (SMALLEST..LARGEST).contains(v));
        let places: Vec<f64> = values.iter().map(parse).collect::<Option<_>>().unwrap_or_default();
        let (least, most) = extent(places.iter().copied());
        if least == most {
            return (Self::categories(key, values), (0..values.len()).map(|i| i as f64).collect());
        }
        let mut axis = Self::fitting(key, [least, most]);
        if !axis.is_logarithmic {
            let room = (most - least) * 0.07;
            axis.range = least - room..most + room;
        }
        axis.ticks = places.iter().zip(values).map(|(&at, value)| (at, brief(value))).collect();
        axis.ticks.sort_by(|a, b| a.0.total_cmp(&b.0));
        (axis, places)
    }

    /// Drops each tick whose label would touch the one before, on a horizontal axis.
    pub(super) fn thinned(mut self, pixels: u32) -> Self {
        let mut free_from = i32::MIN;
        for (value, label) in std::mem::take(&mut self.ticks) {
            let centre = self.map(&value, (0, pixels as i32));
            // Digits are wider than the average letter.
            let half_letter =
                if label.starts_with(|c: char| c.is_ascii_digit()) { 3.4 } else { 2.6 };
            let reach = (half_letter * label.chars().count() as f64) as i32;
            if centre - reach >= free_from {
                free_from = centre + reach + 4;
                self.ticks.push((value, label));
            }
        }
        self
    }

    pub(super) fn label(&self, value: f64) -> String {
        self.ticks.iter().find(|tick| tick.0 == value).map_or(String::new(), |tick| tick.1.clone())
    }
}

impl Ranged for Axis {
    type FormatOption = DefaultFormatting;
    type ValueType = f64;

    fn map(&self, value: &f64, (first, last): (i32, i32)) -> i32 {
        let scale = |value: f64| if self.is_logarithmic { value.ln() } else { value };
        let Range { start, end } = self.range;
        let part = (scale(value.max(start).min(end)) - scale(start)) / (scale(end) - scale(start));
        first + (part * f64::from(last - first)).round() as i32
    }

    fn key_points<Hint: KeyPointHint>(&self, hint: Hint) -> Vec<f64> {
        let ticks = self.ticks.iter().map(|tick| tick.0);
        if hint.weight().allow_light_points() { Vec::new() } else { ticks.collect() }
    }

    fn range(&self) -> Range<f64> {
        self.range.clone()
    }
}
