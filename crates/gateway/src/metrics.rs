//! Prometheus metrics.

use flashorder_client::Fate;
use prometheus::core::Collector;
use prometheus::{
    Histogram, HistogramOpts, IntCounter, IntCounterVec, IntGauge, Opts, Registry, TextEncoder,
    exponential_buckets,
};

const FATES: [&str; 4] = ["committed", "expired", "rejected", "unknown"];

pub(crate) struct Metrics {
    registry: Registry,
    settled: [IntCounter; FATES.len()],
    pub(crate) answers: IntCounterVec,
    pub(crate) waits: Histogram,
    pub(crate) in_flight: IntGauge,
    pub(crate) connected: IntGauge,
}

fn register<C: Collector + Clone + 'static>(registry: &Registry, made: prometheus::Result<C>) -> C {
    let registered =
        made.and_then(|metric| registry.register(Box::new(metric.clone())).map(|()| metric));
    registered.expect("our metrics' names are valid and distinct")
}

impl Metrics {
    pub(crate) fn new() -> Self {
        let registry = Registry::new();
        let named = |name: &str, help: &str| Opts::new(name, help).namespace("flashorder_gateway");
        let gauge = |name, help| register(&registry, IntGauge::with_opts(named(name, help)));
        let counters = |name, help, label| {
            register(&registry, IntCounterVec::new(named(name, help), &[label]))
        };
        let settled = counters(
            "transactions_total",
            "Transactions that were sent and have their fate.",
            "fate",
        );
        let waits = HistogramOpts::from(named(
            "wait_seconds",
            "How long callers waited for their transactions' fates.",
        ));
        let waits = exponential_buckets(0.005, 2.0, 13)
            .and_then(|it| Histogram::with_opts(waits.buckets(it)));
        Self {
            settled: FATES.map(|fate| settled.with_label_values(&[fate])),
            answers: counters("answers_total", "HTTP requests that were answered.", "status"),
            waits: register(&registry, waits),
            in_flight: gauge("in_flight", "Transactions that were taken and have no fate yet."),
            connected: gauge("replicas_connected", "The replicas that transactions are sent to."),
            registry,
        }
    }

    pub(crate) fn settled(&self, fate: Fate) {
        let [committed, expired, rejected, unknown] = &self.settled;
        match fate {
            Fate::Committed { .. } => committed.inc(),
            Fate::Expired => expired.inc(),
            Fate::Rejected(_) => rejected.inc(),
            _ => unknown.inc(),
        }
    }

    pub(crate) fn render(&self) -> String {
        TextEncoder::new().encode_to_string(&self.registry.gather()).unwrap_or_default()
    }
}
