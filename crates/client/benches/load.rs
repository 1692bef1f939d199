//! What the load generator costs: the CPU time of its thread, which also runs its QUIC, against
//! five mock replicas that send receipts every 10 ms from another thread. Linux only.

#[path = "../tests/mock/mod.rs"]
mod mock;

use std::time::Duration;

use flashorder_client::Rate;
use flashorder_client::load::{self, Options, Payloads};
use tokio::runtime::Builder;

const RUNS: usize = 5;

fn thread_cpu() -> Option<Duration> {
    let stats = std::fs::read_to_string("/proc/thread-self/schedstat").ok()?;
    stats.split(' ').next()?.parse().ok().map(Duration::from_nanos)
}

fn main() {
    let replicas = Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap();
    let committee = replicas.block_on(async { mock::committee(|_, it| mock::commit(it)) });
    let client = Builder::new_current_thread().enable_all().build().unwrap();
    for rate in [Rate::PerSecond(20_000), Rate::PerSecond(150_000), Rate::Max] {
        let options = Options::new(rate, Duration::from_secs(2));
        let measure = |seed| {
            let payloads = Payloads::for_application(&committee.rules().application, seed).unwrap();
            let before = thread_cpu().expect("this benchmark needs Linux's /proc");
            let run = load::run(&committee, &options, payloads, |_| {}, std::future::pending());
            let report = client.block_on(run).unwrap();
            let cpu = thread_cpu().unwrap() - before;
            (cpu.as_secs_f64() / report.measured_s, report.throughput_tps)
        };
        let mut runs: Vec<_> = (0..RUNS as u64).map(measure).collect();
        runs.sort_by(|a, b| a.0.total_cmp(&b.0));
        let (share, tps) = runs[RUNS / 2];
        println!("rate {rate:>6}: {tps:>7.0} tx/s on {:.1}% of a core", share * 100.0);
    }
}
