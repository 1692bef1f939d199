//! What each chart of the page shows.

use super::axis::Axis;
use super::chart::{Chart, Look, Point, Series, Style, xs, ys};
use super::columns::{self, Figure};
use super::groups::{Facet, Group, Spread, Sweep, share};
use super::routes::Route;
use super::words::{brief, distinct, gather};
use crate::{Injected, Rate};

pub(super) const THROUGHPUT: &str = "throughput (tx/s)";
pub(super) const MEDIAN_LATENCY: &str = "p50 latency (ms)";

/// Makes an axis from its title and the values that it must hold.
pub(super) type Scale = fn(&str, Vec<f64>) -> Axis;
pub(super) const FROM_ZERO: Scale = |title, values| Axis::from_zero(title, values);
pub(super) const FITTING: Scale = |title, values| Axis::fitting(title, values);

/// One for each engine, with the points of all its groups.
fn series(sweep: &Sweep, facet: &Facet, points: impl Fn(&Group) -> Vec<Point>) -> Vec<Series> {
    let engines = gather(facet.groups.iter().map(|group| (group.engine, points(group))));
    let series = engines.into_iter().map(|(engine, points)| Series {
        name: engine.into(),
        look: Look::of(engine, &sweep.engines),
        points: points.into_iter().flatten().collect(),
    });
    series.collect()
}

/// The key along which throughput and latency trade off: the rate, or else the first. At one fixed
/// rate there is none, and lines between the points would only make a knot.
pub(super) fn load_key(sweep: &Sweep) -> Option<usize> {
    let rate = sweep.keys.iter().position(|key| key == "workload.rate");
    let is_flat_out = sweep.passed().all(|report| report.load.rate == Rate::Max);
    rate.or((is_flat_out && !sweep.keys.is_empty()).then_some(0))
}

pub(super) fn trade_off(sweep: &Sweep) -> Vec<Chart> {
    let along = load_key(sweep);
    let mut charts = Vec::new();
    for facet in sweep.facets(along) {
        for (figure, title) in [(columns::P50, MEDIAN_LATENCY), (columns::P99, "p99 latency (ms)")]
        {
            let series = series(sweep, &facet, |group| {
                let label = along.map(|key| brief(group.point[key]));
                let x = group.spread(columns::THROUGHPUT.read);
                x.map(|x| Point { x, y: group.spread(figure.read), label }).into_iter().collect()
            });
            let axes =
                [Axis::from_zero(THROUGHPUT, xs(&series)), Axis::fitting(title, ys(&series))];
            charts.extend(Chart::new(&facet.title, Style::Lines, axes, series));
        }
    }
    charts
}

/// Each figure against the first swept key.
pub(super) fn swept(sweep: &Sweep, figures: [(Figure, &str, Scale); 2]) -> Vec<Chart> {
    let Some(key) = sweep.keys.first() else { return Vec::new() };
    let values = distinct(sweep.measured().map(|group| group.point[0]));
    let (x, places) = Axis::swept(key, &values);
    let mut charts = Vec::new();
    for facet in sweep.facets(Some(0)) {
        for (figure, title, scale) in figures {
            let mut series = series(sweep, &facet, |group| {
                let own = values.iter().zip(&places).filter(|(value, _)| **value == group.point[0]);
                own.map(|(_, &place)| Point::at(place, group.spread(figure.read))).collect()
            });
            for series in &mut series {
                series.points.sort_by(|a, b| a.x.median.total_cmp(&b.x.median));
            }
            let axes = [x.clone(), scale(title, ys(&series).collect())];
            charts.extend(Chart::new(&facet.title, Style::Lines, axes, series));
        }
    }
    charts
}

/// Such as `kill 4`, or `partition ×33` where the replicas are too many to list.
fn describe(fault: &Injected) -> String {
    let action = brief(&fault.action);
    match &fault.replicas[..] {
        [] => action,
        few @ ([_] | [_, _] | [_, _, _]) => {
            let numbers: Vec<_> = few.iter().map(|replica| replica.0.to_string()).collect();
            format!("{action} {}", numbers.join(", "))
        }
        many => format!("{action} ×{}", many.len()),
    }
}

/// The runs of a facet follow one timetable, so each fault is marked once, at its median time.
fn events(facet: &Facet) -> Vec<(f64, String)> {
    let reports = facet.groups.iter().filter_map(|group| group.typical());
    let faults = reports.flat_map(|report| report.injected.iter().enumerate());
    let faults = gather(faults.map(|(index, fault)| ((index, &fault.action), fault)));
    let events = faults.into_iter().filter_map(|((_, action), faults)| {
        let at = Spread::of(faults.iter().map(|fault| fault.at_s))?.median;
        let is_alike = faults.iter().all(|fault| fault.replicas == faults[0].replicas);
        Some((at, if is_alike { describe(faults[0]) } else { brief(action) }))
    });
    let mut events: Vec<_> = events.collect();
    events.sort_by(|a, b| a.0.total_cmp(&b.0));
    events
}

pub(super) fn timelines(sweep: &Sweep) -> Vec<Chart> {
    let mut charts = Vec::new();
    for facet in sweep.facets(None) {
        let events = events(&facet);
        for is_latency in [false, true] {
            let series = series(sweep, &facet, |group| {
                let seconds = group.typical().into_iter().flat_map(|report| &report.load.timeline);
                let points = seconds.map(|second| {
                    let y = match is_latency {
                        true => (second.committed > 0).then_some(second.latency_ms.p50),
                        false => Some(second.committed as f64),
                    };
                    Point::at(second.second as f64 + 0.5, y.map(Spread::exactly))
                });
                points.collect()
            });
            let times = xs(&series).chain(events.iter().map(|event| event.0));
            let x = Axis::from_zero("time since the load began (s)", times);
            let y = match is_latency {
                true => Axis::fitting(MEDIAN_LATENCY, ys(&series)),
                false => Axis::from_zero("commits in each second", ys(&series)),
            };
            let chart = Chart::new(&facet.title, Style::Lines, [x, y], series);
            charts.extend(chart.map(|chart| Chart { events: events.clone(), ..chart }));
        }
    }
    charts
}

/// The percentage of all repeats' commits that took at most each time.
pub(super) fn cumulative(group: &Group) -> Vec<Point> {
    let buckets = group.passed().flat_map(|report| &report.load.latency_histogram);
    let mut buckets: Vec<_> = buckets.filter(|bucket| bucket.1 > 0).collect();
    buckets.sort_by(|a, b| a.0.total_cmp(&b.0));
    let (all, mut below) = (buckets.iter().map(|bucket| bucket.1 as f64).sum::<f64>(), 0.0);
    let point = |ms, count: f64| Point::at(ms, Some(Spread::exactly(100.0 * count / all)));
    let mut points = Vec::new();
    for bucket in buckets.chunk_by(|a, b| a.0 == b.0) {
        // The curve stays level across the empty buckets before this one, which is 2% wide.
        let ms = bucket[0].0;
        if points.last().is_none_or(|last: &Point| last.x.median < ms * 0.97) {
            points.push(point(ms * 0.98, below));
        }
        below += bucket.iter().map(|bucket| bucket.1 as f64).sum::<f64>();
        points.push(point(ms, below));
    }
    points
}

pub(super) fn distributions(sweep: &Sweep) -> Vec<Chart> {
    let chart = |facet: &Facet| {
        let series = series(sweep, facet, cumulative);
        let x = Axis::fitting("latency (ms)", xs(&series));
        let y = Axis::from_zero("committed within it (%)", [100.0]);
        Chart::new(&facet.title, Style::Curves, [x, y], series)
    };
    sweep.facets(None).iter().filter_map(chart).collect()
}

pub(super) fn stages(sweep: &Sweep) -> Vec<Chart> {
    let stages = sweep.stages();
    let chart = |facet: &Facet| {
        let series = series(sweep, facet, |group| {
            let time = |stage| group.spread(|report| columns::stage_us(report, stage));
            stages
                .iter()
                .zip(0..)
                .map(|(stage, at)| Point::at(f64::from(at), time(stage)))
                .collect()
        });
        let y = Axis::from_zero("µs a transaction", ys(&series));
        Chart::new(
            &facet.title,
            Style::GroupedBars,
            [Axis::categories("stage", &stages), y],
            series,
        )
    };
    sweep.facets(None).iter().filter_map(chart).collect()
}

pub(super) fn races(sweep: &Sweep) -> Vec<Chart> {
    let chart = |facet: &Facet| {
        let engines: Vec<_> = facet.groups.iter().map(|group| group.engine).collect();
        let series = series(sweep, facet, |group| {
            let place = engines.iter().take_while(|engine| **engine != group.engine).count();
            vec![Point::at(place as f64, group.total(columns::races).and_then(share))]
        });
        let y = Axis::from_zero("races won by the attacker (%)", [100.0]);
        Chart::new(&facet.title, Style::Bars, [Axis::categories("engine", &engines), y], series)
    };
    sweep.facets(None).iter().filter_map(chart).collect()
}

pub(super) fn round_trips(routes: &[Route]) -> Option<Chart> {
    const KINDS: [&str; 2] = ["between replicas", "from a client"];
    let series = [false, true].map(|client| {
        let own = routes.iter().filter(|route| route.client == client);
        let points = own.map(|route| Point::at(route.configured_ms, Some(route.measured_ms)));
        let kind = usize::from(client);
        Series { name: KINDS[kind].into(), look: Look::PAIR[kind], points: points.collect() }
    });
    let axes = ["configured round trip (ms)", "measured round trip (ms)"]
        .map(|title| Axis::from_zero(title, xs(&series).chain(ys(&series))));
    Chart::new("", Style::AgainstDiagonal, axes, series.into())
}
