//! The FlashOrder engines against their references and a dense pass, and the release rule.
//!
//! Run with `cargo bench -p flashorder-ordering --bench ordering`, adding `-- paper`, `node`,
//! `scaling`, `worst` or `backlog` for one group.

#![allow(missing_docs, reason = "criterion's macros define public items")]

mod cases;

use std::time::Duration;

use cases::{Commit, ENGINES, Lie, NODE_WINDOW, PAPER, TRAFFIC, WORST, dense, params, window};
use criterion::{BatchSize, Criterion, Throughput, criterion_group, criterion_main};
use flashorder_ordering::{
    Engine, FlashOrder, FlashOrderStrict, Kernel, Reference, StrictReference,
};

/// n = 21 and m = 800.
fn paper(c: &mut Criterion) {
    let (params, auto) = (params(21, "1.5"), params(21, "auto"));
    let window = window(PAPER, Lie::None, &params, 800);
    let mut group = c.benchmark_group("paper");
    group.bench_function("reference", |b| b.iter(|| Reference.order(&window, &params)));
    for (name, widest) in [("dense-narrow", false), ("dense-widest", true)] {
        group.bench_function(name, |b| b.iter(|| dense::pass(&window, &params, widest)));
    }
    for (name, params) in [("strict", &params), ("strict-auto", &auto)] {
        group.bench_function(name, |b| b.iter(|| FlashOrderStrict.order(&window, params)));
    }
    for kernel in Kernel::available() {
        group.bench_function(kernel.name(), |b| {
            b.iter(|| FlashOrder.order_on(kernel, &window, &params))
        });
    }
}

/// The release rule, `Window::new` and `flashorder-strict` at one commit. Rates are in log entries.
fn node(c: &mut Criterion) {
    let mut group = c.benchmark_group("node");
    for (name, shape, lie) in TRAFFIC {
        for (n, m) in [5, 9, 21].into_iter().flat_map(|n| [(n, 4000), (n, 30_000)]) {
            let commit = Commit::new(shape, lie, n, m, NODE_WINDOW);
            let windows = commit.windows();
            group.throughput(Throughput::Elements(commit.entries() as u64));
            group.bench_function(format!("{name}/n{n}/{m}"), |b| {
                b.iter_batched(|| windows.clone(), |it| commit.decide(it), BatchSize::PerIteration)
            });
        }
    }
}

/// One window and ten times as much, with f rows honest or lying.
fn scaling(c: &mut Criterion) {
    let mut group = c.benchmark_group("scaling");
    for (n, m) in [(5, 800), (5, 8000), (21, 800), (21, 8000)] {
        for lie in [Lie::None, Lie::Reversed, Lie::Shuffled] {
            let params = params(n, "1.5");
            let window = window(PAPER, lie, &params, m);
            for engine in ENGINES {
                let id = format!("{}/n{n}-{lie:?}/{m}", engine.name());
                group.bench_function(id, |b| b.iter(|| engine.order(&window, &params)));
            }
        }
    }
}

fn worst(c: &mut Criterion) {
    let mut group = c.benchmark_group("worst");
    for (name, shape, lie, n, delta) in WORST {
        let params = params(n, delta);
        let window = window(shape, lie, &params, 800);
        for engine in ENGINES.into_iter().chain([&Reference as &dyn Engine, &StrictReference]) {
            let id = format!("{name}/n{n}/{}", engine.name());
            group.bench_function(id, |b| b.iter(|| engine.order(&window, &params)));
        }
        let commit = Commit::new(shape, lie, n, 800, 100);
        group.bench_function(format!("{name}/n{n}/release"), |b| b.iter(|| commit.release()));
    }
}

/// 200,000 transactions to split, while a liar's log holds 250,000 invented ids as well.
fn backlog(c: &mut Criterion) {
    let mut group = c.benchmark_group("backlog");
    for (name, shape, lie) in TRAFFIC {
        let mut commit = Commit::new(shape, lie, 5, 200_000, NODE_WINDOW);
        commit.logs[0].extend(200_000..450_000);
        commit.ready.resize(450_000, false);
        group.bench_function(name, |b| b.iter(|| commit.release()));
    }
}

criterion_group! {
    name = benches;
    config = Criterion::default()
        .sample_size(15)
        .warm_up_time(Duration::from_millis(200))
        .measurement_time(Duration::from_millis(600));
    targets = paper, node, scaling, worst, backlog
}
criterion_main!(benches);
