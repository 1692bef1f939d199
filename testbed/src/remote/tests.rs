//! What needs no SSH. `.ci/deploy` tests the rest.

use std::net::UdpSocket;
use std::time::Duration;

use super::ansible::{Ansible, Job, Row};
use super::preflight::{self, Member};
use super::probe;
use super::record::{Footprint, Record};
use super::wire::{Echo, Probed, Target};

fn row(host: &str, runs_replicas: bool) -> Row {
    let (address, port, runs_clients) = (host.into(), "7000".into(), !runs_replicas);
    Row { host: host.into(), address, port, runs_replicas, runs_clients, ..Row::default() }
}

/// Replicas on a, b and c and clients on d, with clocks that read `clocks` when they answer.
fn probed(clocks: [i64; 4], doubt_ms: i64) -> (Vec<Member>, Vec<Vec<Target>>, Vec<Probed>) {
    let rows = [row("a", true), row("b", true), row("c", true), row("d", false)];
    let (members, run) = (preflight::members(&rows, 4).unwrap(), Footprint::new());
    let sent: Vec<_> = members.iter().map(|it| preflight::targets(it, &members, &run)).collect();
    let got = sent.iter().zip(clocks).map(|(targets, now_ms)| {
        let echo = |to: &Target| Echo::Heard { ahead_ms: clocks[to.host] - now_ms, doubt_ms };
        Probed { echoes: targets.iter().map(echo).collect(), now_ms }
    });
    let got = got.collect();
    (members, sent, got)
}

#[test]
fn replicas_probe_replica_ports_and_clients_probe_client_ports() {
    let (_, sent, _) = probed([0; 4], 1);
    let ports = |from: usize| sent[from].iter().map(|to| (to.host, to.port)).collect::<Vec<_>>();
    assert_eq!(ports(1), [(0, 7000), (0, 7002), (1, 7000), (2, 7000)]);
    assert_eq!(ports(3), [(0, 7001), (0, 7003), (1, 7001), (2, 7001)]);
}

#[test]
fn a_blocked_port_is_named_once_with_all_who_tried_it() {
    let (members, sent, mut got) = probed([0; 4], 1);
    assert!(preflight::blocked(&members, &sent, &got).is_empty());
    got[1].echoes[1] = Echo::Silent;
    got[2].echoes[1] = Echo::Silent;
    let problems = preflight::blocked(&members, &sent, &got);
    assert_eq!(problems.len(), 1);
    assert!(problems[0].starts_with("host a does not answer on UDP port 7002 at a from b, c;"));
}

#[test]
fn only_the_clock_that_is_surely_wrong_is_blamed() {
    let blamed = |clocks, doubt| {
        let (members, sent, got) = probed(clocks, doubt);
        let problems = preflight::skewed(&members, &sent, &got, -500..=500);
        problems.iter().map(|it| it.split(';').next().unwrap().to_owned()).collect::<Vec<_>>()
    };
    assert_eq!(blamed([3_000, 0, 0, 0], 1), ["host a has a clock 3.0 s ahead of the others'"]);
    assert_eq!(blamed([0, 0, 0, -400], 1), ["host d has a clock 0.4 s behind the others'"]);
    assert_eq!(blamed([9_500; 4], 1), ["this machine has a clock 9.0 s behind the hosts'"]);
    assert!(blamed([0, 0, 0, -400], 150).is_empty());
}

#[test]
fn bad_ports_and_addresses_are_refused_and_ipv6_is_bracketed() {
    let member = |address: &str, port: &str| {
        let row = Row { address: address.into(), port: port.into(), ..row("a", true) };
        preflight::members(&[row], 5).map(|members| members[0].address.clone())
    };
    assert_eq!(member("2001:db8::1", "7000").unwrap(), "[2001:db8::1]");
    assert_eq!(member("[2001:db8::1]", "7000").unwrap(), "[2001:db8::1]");
    for (address, port) in
        [("a:7000", "7000"), ("", "7000"), ("a", "65530"), ("a", "0"), ("a", "x")]
    {
        let error = member(address, port).unwrap_err();
        assert!(error.is_usage() && error.to_string().starts_with("host a has"), "{error}");
    }
    assert!(preflight::members(&[row("d", false)], 5).unwrap_err().is_usage());
}

#[test]
fn a_record_is_refused_while_in_use_or_if_its_id_is_a_path() {
    let out = tempfile::tempdir().unwrap();
    let (record, mut footprint) = (Record::open(out.path()).unwrap(), Footprint::new());
    assert_eq!(record.read().unwrap(), None);
    record.write(&footprint).unwrap();
    assert_eq!(record.read().unwrap().as_ref(), Some(&footprint));
    assert!(Record::open(out.path()).unwrap_err().to_string().contains("still using"));
    footprint.id = "0/../../home".into();
    record.write(&footprint).unwrap();
    assert!(record.read().unwrap_err().to_string().contains("damaged"));
}

#[test]
fn an_inventory_with_a_byte_order_mark_is_refused_by_name() {
    let file = tempfile::NamedTempFile::new().unwrap();
    for bytes in [&b"\xef\xbb\xbf[replicas]"[..], b"\xff\xfe[\0", b"\xfe\xff\0["] {
        std::fs::write(&file, bytes).unwrap();
        let error = Ansible::new(file.path(), &Footprint::new().id).unwrap_err();
        assert!(error.is_usage() && error.to_string().contains("byte-order mark"), "{error}");
    }
}

#[test]
fn a_directory_that_a_host_names_is_never_a_template_to_ansible() {
    let inventory = tempfile::NamedTempFile::new().unwrap();
    let ansible = Ansible::new(inventory.path(), &Footprint::new().id).unwrap();
    let job = Job { host: "a", directory: "/{{ 6 * 7 }}".into(), request: String::new() };
    let variables = ansible.variables(&[job], None, inventory.path()).unwrap();
    let marked = serde_json::json!({ "__ansible_unsafe": "/{{ 6 * 7 }}" });
    assert_eq!(variables["flashorder_hosts"]["a"]["directory"], marked);
}

#[tokio::test]
async fn an_agent_echoes_only_its_own_probes() {
    let mut listening = None;
    for _ in 0..20 {
        let port = UdpSocket::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
        if let Ok(echoes) = probe::listen("127.0.0.1", port, 1, "mine").await {
            listening = Some((port, echoes));
            break;
        }
    }
    let (port, _echoes) = listening.unwrap();
    let to = |token: &str| {
        vec![Target { host: 0, token: token.into(), address: "127.0.0.1".into(), port }]
    };
    let own = probe::probe(to("mine"), Duration::from_secs(30)).await.unwrap();
    assert!(matches!(own[..], [Echo::Heard { ahead_ms, doubt_ms }] if ahead_ms.abs() <= doubt_ms));
    let other = probe::probe(to("other"), Duration::from_millis(100)).await.unwrap();
    assert_eq!(other, [Echo::Silent]);
    let taken = probe::listen("127.0.0.1", port, 1, "other").await.unwrap_err();
    assert!(taken.starts_with(&format!("cannot use UDP port {port}")), "{taken}");
}
