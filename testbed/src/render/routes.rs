//! Measured round trips beside the configured ones.

use std::collections::BTreeMap;

use super::groups::{Spread, Sweep};
use super::table::{Cell, Table};
use super::words::number;

/// The round trips of all runs that have the same kinds of end, and the same configured time.
pub(super) struct Route {
    pub(super) client: bool,
    ends: String,
    pub(super) configured_ms: f64,
    pub(super) measured_ms: Spread,
    samples: usize,
}

pub(super) fn routes(sweep: &Sweep) -> Vec<Route> {
    let mut samples: BTreeMap<_, Vec<f64>> = BTreeMap::new();
    for trip in sweep.passed().flat_map(|report| &report.round_trips) {
        let mut regions = trip.regions.as_ref().map(<[String; 2]>::each_ref);
        if let (Some(regions), false) = (&mut regions, trip.client) {
            regions.sort();
        }
        // Positive floats are in the same order as their bits.
        let key = (trip.client, trip.configured_ms.to_bits(), regions);
        samples.entry(key).or_default().push(trip.measured_ms);
    }
    let routes = samples.into_iter().filter_map(|((client, bits, regions), measured)| {
        let ends = match (client, regions) {
            (true, Some([from, to])) => format!("client in {from} – {to}"),
            (false, Some([from, to])) => format!("{from} – {to}"),
            (true, None) => "client – replica".into(),
            (false, None) => "replica – replica".into(),
        };
        let (configured_ms, samples) = (f64::from_bits(bits), measured.len());
        Some(Route { client, ends, configured_ms, measured_ms: Spread::of(measured)?, samples })
    });
    routes.collect()
}

pub(super) fn round_trips(routes: &[Route]) -> Table {
    let row = |route: &Route| {
        let Cell { text, aside } = Cell::spread(route.measured_ms, 1);
        let excess = 100.0 * (route.measured_ms.median / route.configured_ms - 1.0);
        vec![
            Some(Cell::plain(route.ends.clone())),
            Some(Cell::plain(number(route.samples as f64, 0))),
            Some(Cell::plain(number(route.configured_ms, 1))),
            Some(Cell::plain(text)),
            aside.map(Cell::plain),
            excess.is_finite().then(|| Cell::plain(format!("{excess:+.1}%"))),
        ]
    };
    let headings = ["between", "samples", "configured ms", "measured ms", "range", "difference"];
    let (headings, rows) = (headings.map(String::from).into(), routes.iter().map(row).collect());
    Table { headings, labels: 1, rows }
}
