//! The FlashOrder engines against their references, and the release rule.
//!
//! Run with `cargo bench -p flashorder-ordering`, adding `-- paper`, `scaling`, `node`, `worst` or
//! `backlog` for one group.

#![allow(missing_docs, reason = "criterion's macros define public items")]

#[path = "../tests/common/mod.rs"]
mod common;

use std::time::Duration;

use common::{Rows, Shape};
use criterion::{Criterion, Throughput, criterion_group, criterion_main};
use flashorder_ordering::{
    Delta, Engine, FlashOrder, FlashOrderStrict, Kernel, Params, Reference, StrictReference,
    Window, release::release,
};

fn rows(shape: Shape, n: usize, m: usize) -> Rows {
    let rng = &mut common::rng(1);
    let mut rows = shape.rows(n, m, rng);
    common::relabel(&mut rows, m, rng);
    rows
}

/// n = 21 and m = 800, with Poisson sends and exponential delays of ten send intervals.
fn paper(c: &mut Criterion) {
    let params = Params::new(21, 5);
    let window = Window::new(800, rows(Shape::Poisson(10.0), 21, 800)).unwrap();
    let mut group = c.benchmark_group("paper");
    group.bench_function("reference", |b| b.iter(|| Reference.order(&window, &params)));
    let mut auto = params.clone();
    auto.delta = Delta::Auto;
    for (name, params) in [("strict", &params), ("strict-auto", &auto)] {
        group.bench_function(name, |b| b.iter(|| FlashOrderStrict.order(&window, params)));
    }
    for kernel in Kernel::available() {
        group.bench_function(kernel.name(), |b| {
            b.iter(|| FlashOrder.order_on(kernel, &window, &params))
        });
    }
}

/// `flashorder-strict` on one window and on ten times as much, with f rows honest or lying.
fn scaling(c: &mut Criterion) {
    let mut group = c.benchmark_group("scaling");
    let cases = [
        ("poisson", Shape::Poisson(10.0), 21, "1.5"),
        ("poisson", Shape::Poisson(10.0), 5, "1.5"),
        ("poisson", Shape::Poisson(10.0), 9, "auto"),
        ("identical", Shape::Identical, 5, "auto"),
    ];
    for (name, shape, n, delta) in cases {
        let mut params = Params::new(n, (n - 1) / 4);
        params.delta = delta.parse().unwrap();
        for lie in ["honest", "reversed", "shuffled"] {
            for m in [800, 8000] {
                let (mut rows, rng) = (rows(shape, n, m), &mut common::rng(2));
                for row in &mut rows[..params.faults] {
                    match lie {
                        "reversed" => row.reverse(),
                        "shuffled" => *row = common::shuffled(m, rng),
                        _ => {}
                    }
                }
                let window = Window::new(m, rows).unwrap();
                group.bench_function(format!("{name}-n{n}-{delta}-{lie}/{m}"), |b| {
                    b.iter(|| FlashOrderStrict.order(&window, &params))
                });
            }
        }
    }
}

/// What a replica sees at a commit: interleaved runs of 10 to 500, in logs cut at different places.
fn node(c: &mut Criterion) {
    let mut group = c.benchmark_group("node");
    for (n, m) in [(5, 500), (5, 20_000), (9, 20_000)] {
        let params = Params::new(n, (n - 1) / 4);
        for fault in ["healthy", "crashed", "reversed"] {
            let mut rows = rows(Shape::Chunks(500.min(m / 5)), n, m);
            common::cut(&mut rows, m / 5, &mut common::rng(2));
            match fault {
                "crashed" => rows[0].clear(),
                "reversed" => rows[0].reverse(),
                _ => {}
            }
            let ready = common::in_quorum(&rows, m, params.quorum());
            let mut released = release(&rows, &ready, &params, m).windows.concat();
            released.sort_unstable();
            let index = |tx: &u32| released.binary_search(tx).ok().map(|index| index as u32);
            let restricted = rows.iter().map(|row| row.iter().filter_map(index).collect());
            let window = Window::new(released.len(), restricted.collect()).unwrap();

            // Rates are per released transaction, so the rule's time and an engine's add up.
            group.throughput(Throughput::Elements(window.len() as u64));
            let case = format!("n{n}-m{m}-{fault}");
            group.bench_function(format!("release/{case}"), |b| {
                b.iter(|| release(&rows, &ready, &params, m))
            });
            group.bench_function(format!("engine/{case}"), |b| {
                b.iter(|| FlashOrder.order(&window, &params))
            });
            group.bench_function(format!("strict/{case}"), |b| {
                b.iter(|| FlashOrderStrict.order(&window, &params))
            });
        }
    }
}

/// Inputs with no narrow band. δ = 0 makes every transaction a cluster.
fn worst(c: &mut Criterion) {
    let mut group = c.benchmark_group("worst");
    let cases = [
        ("random", Shape::Random, 21, "1.5"),
        ("rotations", Shape::Rotations, 21, "1.5"),
        ("random-singletons", Shape::Random, 5, "0"),
        ("giant-cycle", Shape::Rotations, 5, "0"),
        ("many-cycles", Shape::Cycles(5), 5, "0"),
        ("tied-singletons", Shape::Opposed, 4, "0"),
    ];
    for (name, shape, n, delta) in cases {
        let mut params = Params::new(n, (n - 1) / 4);
        params.delta = delta.parse().unwrap();
        let window = Window::new(800, rows(shape, n, 800)).unwrap();
        for engine in [&FlashOrder as &dyn Engine, &Reference, &FlashOrderStrict, &StrictReference]
        {
            let id = format!("{name}/{}", engine.name());
            group.bench_function(id, |b| b.iter(|| engine.order(&window, &params)));
        }
    }
}

/// 200,000 ready transactions to split, while a liar's log holds 250,000 invented ids as well.
fn backlog(c: &mut Criterion) {
    let (m, invented, params) = (200_000, 250_000, Params::new(5, 1));
    let mut group = c.benchmark_group("backlog");
    group.throughput(Throughput::Elements(m as u64));
    for (name, shape) in [("chunks", Shape::Chunks(500)), ("random", Shape::Random)] {
        let mut rows = rows(shape, 5, m);
        rows[0].extend(m as u32..(m + invented) as u32);
        rows[0].reverse();
        let ready = common::in_quorum(&rows, m + invented, params.quorum());
        group.bench_function(name, |b| b.iter(|| release(&rows, &ready, &params, 20_000)));
    }
}

criterion_group! {
    name = benches;
    config = Criterion::default()
        .sample_size(15)
        .warm_up_time(Duration::from_millis(200))
        .measurement_time(Duration::from_millis(600));
    targets = paper, scaling, node, worst, backlog
}
criterion_main!(benches);
