//! Counters of the host and of its replicas, read before and after the load.

use std::fs;
use std::io::Read;
use std::time::{Duration, Instant};

use flashorder_replica::StageId;
use flashorder_types::ReplicaId;
use rustix::time::{ClockId, clock_gettime};

use super::http;
use crate::Cluster;
use crate::figures::{Costs, HostLoad, StageTime};

const SCRAPE_TIME: Duration = Duration::from_secs(3);
const MAX_METRICS_BYTES: u64 = 4 << 20;

pub(super) struct Reading {
    at: Instant,
    /// The host's busy and total CPU time, in ticks.
    host: Option<[u64; 2]>,
    /// This process's CPU time, which under load is its clients'.
    own: Duration,
    replicas: Vec<Replica>,
}

struct Replica {
    pid: u32,
    cpu: Option<Duration>,
    metrics: String,
}

impl Reading {
    /// Reads the host, and those of `replicas` that run here and answer.
    pub(super) async fn take(cluster: &mut Cluster, replicas: &[ReplicaId]) -> Self {
        let own = clock_gettime(ClockId::ProcessCPUTime).try_into().unwrap_or_default();
        let mut reading =
            Self { at: Instant::now(), host: host_ticks(), own, replicas: Vec::new() };
        let mut scrapes = Vec::new();
        for &replica in replicas {
            let Some(pid) = cluster.pid(replica) else { continue };
            let url = format!("{}/metrics", cluster.layout().nodes[replica.index()].http);
            scrapes.push(tokio::task::spawn_blocking(move || {
                let mut metrics = String::new();
                let body = http::get(&url, SCRAPE_TIME).ok()?;
                body.take(MAX_METRICS_BYTES).read_to_string(&mut metrics).ok()?;
                Some(Replica { pid, cpu: process_cpu(pid), metrics })
            }));
        }
        for scrape in scrapes {
            reading.replicas.extend(scrape.await.ok().flatten());
        }
        reading
    }

    pub(super) fn load_since(&self, before: &Self, clients: usize) -> HostLoad {
        let cpu_busy =
            self.host.zip(before.host).and_then(|([busy, all], [busy_before, all_before])| {
                (all > all_before)
                    .then(|| busy.saturating_sub(busy_before) as f64 / (all - all_before) as f64)
            });
        let own = self.own.saturating_sub(before.own).div_duration_f64(self.at - before.at);
        HostLoad {
            host: String::new(),
            cpu_busy,
            client_busy: (clients > 0).then(|| own / clients as f64),
        }
    }

    /// For each replica that is still the same process, and has executed something.
    pub(super) fn costs_since(&self, before: &Self) -> Vec<Costs> {
        let pair =
            |now: &Replica| now.costs_since(before.replicas.iter().find(|it| it.pid == now.pid)?);
        self.replicas.iter().filter_map(pair).collect()
    }
}

impl Replica {
    fn costs_since(&self, before: &Self) -> Option<Costs> {
        let rise = |name: &str| sum(&self.metrics, name) - sum(&before.metrics, name);
        let executed = Some(rise("executed_total")).filter(|&executed| executed > 0.0)?;
        let stage = |name: &str| StageTime {
            stage: name.into(),
            us: rise(&format!("cpu_seconds_total{{work=\"{name}\"}}")) * 1e6 / executed,
        };
        let names = ["ingress", "checks"].into_iter().chain(StageId::ALL.map(StageId::name));
        let cpu = self.cpu.zip(before.cpu).map(|(now, before)| now.saturating_sub(before));
        let leg = |stage: &StageId| {
            let of =
                |part| rise(&format!("stage_latency_seconds_{part}{{stage=\"{}\"}}", stage.name()));
            let (sum, count) = (of("sum"), of("count"));
            (count > 0.0).then(|| StageTime { stage: stage.name().into(), us: sum * 1e6 / count })
        };
        let costs = Costs {
            latency: StageId::ALL.iter().filter_map(leg).collect(),
            cpu_us: cpu.map(|cpu| cpu.as_secs_f64() * 1e6 / executed),
            stages: names.chain(["store"]).map(stage).collect(),
            sent_bytes: rise("peer_sent_bytes_total") / executed,
            stored_bytes: rise("store_written_bytes_total") / executed,
        };
        // A replica that reloads from a snapshot starts its counters again.
        costs.stages.iter().all(|stage| stage.us >= 0.0).then_some(costs)
    }
}

/// The sum of the samples in Prometheus text whose series is `name`, with any labels if it has none.
fn sum(metrics: &str, name: &str) -> f64 {
    let value = |line: &str| {
        let rest = line.strip_prefix("flashorder_")?.strip_prefix(name)?;
        rest.starts_with([' ', '{']).then(|| rest.rsplit(' ').next()?.parse::<f64>().ok())?
    };
    metrics.lines().filter_map(value).sum()
}

fn host_ticks() -> Option<[u64; 2]> {
    let stat = fs::read_to_string("/proc/stat").ok()?;
    let fields = stat.lines().next()?.split_whitespace().skip(1).take(8);
    let ticks: Vec<u64> = fields.map(str::parse).collect::<Result<_, _>>().ok()?;
    // The fourth and fifth are idle time and waiting for the disk.
    let (all, idle) = (ticks.iter().sum::<u64>(), ticks.get(3..5)?.iter().sum::<u64>());
    Some([all - idle, all])
}

fn process_cpu(pid: u32) -> Option<Duration> {
    let stat = fs::read_to_string(format!("/proc/{pid}/stat")).ok()?;
    // After the program's name, which may hold anything: user time is the twelfth, then system time.
    let times = stat.rsplit_once(')')?.1.split_whitespace().skip(11).take(2);
    let ticks: u64 = times.map(|ticks| ticks.parse::<u64>().ok()).sum::<Option<_>>()?;
    Some(Duration::from_secs(ticks) / u32::try_from(rustix::param::clock_ticks_per_second()).ok()?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sum_covers_a_series_with_all_its_labels_and_no_other() {
        let text = "# HELP flashorder_a x 9\nflashorder_a{peer=\"1\"} 2\nflashorder_a{peer=\"2\"} 0.5\nflashorder_ab 7\n";
        assert_eq!([sum(text, "a"), sum(text, "a{peer=\"1\"}"), sum(text, "ab")], [2.5, 2.0, 7.0]);
    }
}
