//! The simulator as its users see it.

use std::collections::BTreeSet;

use flashorder_replica::Plugins;
use flashorder_sim::{Options, Simulator};

fn simulator(change: impl FnOnce(&mut Options)) -> Simulator {
    let mut options = Options::default();
    change(&mut options);
    Simulator::new(options, Plugins::builtin()).unwrap()
}

#[test]
fn two_hundred_seeds_keep_every_guarantee() {
    let summary = simulator(|_| {}).run_many(0, 200, |_| {});
    assert_eq!(summary.failures, []);
    assert_eq!(summary.seeds, 200);

    // A clean result means something only if the faults happened and the checks had work.
    for fault in [
        "twins",
        "wipe",
        "long-absence",
        "crash-all",
        "partitions",
        "loss",
        "erratic-liar",
        "upgrade",
        "little-unready",
        "handover",
        "crash-at-handover",
        "learner",
    ] {
        assert!(summary.injected.contains_key(fault), "no seed has {fault}");
    }
    let counts = summary.counts;
    let reached =
        [counts.lost_writes, counts.timeouts, counts.expired, counts.reloads, counts.timely];
    assert!(![counts.handovers, counts.retirements, counts.carried].contains(&0), "{counts:?}");
    assert!(!reached.contains(&0) && counts.fair_pairs > counts.ordered, "{counts:?}");
}

#[test]
fn a_seed_replays_exactly_and_no_two_are_alike() {
    let mut traces = BTreeSet::new();
    for seed in 1_000..1_012 {
        let run = simulator(|_| {}).run(seed);
        assert_eq!(run, simulator(|_| {}).run(seed));
        assert!(traces.insert(run.trace));
    }
}

#[test]
fn a_calm_cluster_orders_everything_without_a_timeout() {
    let run = simulator(|options| (options.calm, options.nodes) = (true, Some(9))).run(0);
    assert_eq!((run.violation, run.nodes, run.faults), (None, 9, 2));
    assert_eq!((run.counts.ordered, run.counts.timeouts), (run.counts.submitted, 0));
    // No path from a client and back is shorter than nine delays of at least 9 ms.
    assert!((81_000..300_000).contains(&run.latency.unwrap().p50_us), "{:?}", run.latency);
}
