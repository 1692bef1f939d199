//! The chart: for each run, a bar for the bot's profit and one for the trader's loss.

use anyhow::Result;
use plotters::prelude::*;

use super::Run;

const FONT: (&str, u32) = ("sans-serif", 15);

type Figure = fn(&Run) -> f64;

pub(super) fn svg(runs: &[Run]) -> Result<String> {
    let series: [(&str, RGBColor, Figure); 2] = [
        ("the bot's profit", RGBColor(0xcc, 0x66, 0x77), |run| run.bot_profit_ether),
        ("the trader's loss", RGBColor(0x33, 0x22, 0x88), |run| run.trader_loss_ether),
    ];
    let values = || runs.iter().flat_map(|run| series.map(|(.., value)| value(run)));
    let top = 1.3 * values().fold(0.01, f64::max);
    let (bottom, mut svg) = (values().fold(0.0, f64::min) - top / 50.0, String::new());
    {
        let area = SVGBackend::with_string(&mut svg, (900, 420)).into_drawing_area();
        area.fill(&WHITE)?;
        let mut chart = ChartBuilder::on(&area)
            .caption(
                format!(
                    "A sandwich bot that owns the leader, over {} trades",
                    runs[0].trades.len()
                ),
                ("sans-serif", 20),
            )
            .margin(12)
            .x_label_area_size(30)
            .y_label_area_size(60)
            .build_cartesian_2d(-0.5..runs.len() as f64 - 0.5, bottom..top)?;
        let name = |place: &f64| {
            let run = runs.get(place.round() as usize).filter(|_| place.fract() == 0.0);
            run.map(|run| format!("{}, {}", run.engine, run.network)).unwrap_or_default()
        };
        let mut mesh = chart.configure_mesh();
        mesh.disable_x_mesh().max_light_lines(0).x_labels(runs.len() + 1).x_label_formatter(&name);
        mesh.y_desc("ether").label_style(FONT).draw()?;
        for (offset, (label, colour, value)) in [-0.3, 0.0].into_iter().zip(series) {
            let bars =
                runs.iter().enumerate().map(|(place, run)| (place as f64 + offset, value(run)));
            let bar =
                |(left, value)| Rectangle::new([(left, 0.0), (left + 0.3, value)], colour.filled());
            let key = move |(x, y)| Rectangle::new([(x, y - 6), (x + 12, y + 6)], colour.filled());
            chart.draw_series(bars.clone().map(bar))?.label(label).legend(key);
            let figure = |(left, value): (f64, f64)| {
                Text::new(format!("{value:.3}"), (left + 0.05, value.max(0.0) + top / 18.0), FONT)
            };
            chart.draw_series(bars.map(figure))?;
        }
        chart
            .configure_series_labels()
            .position(SeriesLabelPosition::UpperLeft)
            .label_font(FONT)
            .background_style(WHITE)
            .draw()?;
    }
    Ok(svg)
}
