//! Changing the protocol's version, and the rules that the second version changes.

use flashorder_consensus::leaders;
use flashorder_types::machine::Packet;
use flashorder_types::messages::*;
use flashorder_types::*;

use crate::five::{Five, START, millis, rules};
use crate::net::{ALL, Net, message};

/// A link over which the first `count` replicas never say what they support, like the first release.
pub(crate) fn not_upgraded(count: usize) -> impl FnMut(usize, usize, &Packet) -> bool {
    move |from, _, packet| from >= count || !matches!(message(packet), Message::Supports(_))
}

fn versions(net: &Net) -> Vec<Version> {
    let mut versions: Vec<_> = net.nodes[4].delivered.iter().map(|it| it.version).collect();
    versions.dedup();
    versions
}

#[test]
fn the_version_rises_once_a_quorum_supports_it_and_history_replays_across_the_change() {
    let mut net = Net::with(rules(), |net| net.link = Box::new(not_upgraded(3)));
    net.traffic(20, 30);
    assert_eq!(versions(&net), [Version::FIRST]);

    net.link = Box::new(not_upgraded(1));
    [1, 2].into_iter().for_each(|at| net.start(at));
    net.traffic(20, 30);
    net.expect_all_committed(&ALL, millis(2_000));
    assert_eq!(versions(&net), [Version::FIRST, Version::LATEST]);

    // A restart replays it all, and halts if it does not reach the certified checkpoints.
    net.link = Box::new(not_upgraded(5));
    ALL.into_iter().for_each(|at| net.start(at));
    net.traffic(5, 30);
    net.expect_all_committed(&ALL, millis(2_000));
    assert_eq!(versions(&net), [Version::LATEST]);
}

#[test]
fn a_block_of_a_later_version_is_refused_by_its_number() {
    let five = Five::new(rules());
    let block = Block { version: Version(9), ..five.child(&Block::genesis(5), 1) };
    let error = codec::decode::<Block>(&codec::encode(&block)).unwrap_err();
    assert!(error.to_string().contains("protocol version 9"), "{error}");
}

#[test]
fn block_time_keeps_up_with_the_clock() {
    let mut net = Net::new(rules());
    net.traffic(50, 30);
    let newest = net.nodes[0].delivered.iter().map(|it| it.time).max().unwrap();
    assert!(newest > START && net.now.since(newest) <= millis(60), "{:?}", net.now.since(newest));
}

#[test]
fn after_a_failed_view_the_lead_passes_to_the_next_replica_that_is_not_excluded() {
    let five = Five::new(rules());
    for view in 1..=5 {
        let mut parent = Block {
            version: Version::SECOND,
            view: View(view),
            ..five.child(&Block::genesis(5), 1)
        };
        parent.reputations[3].until = View(99);
        let order = [1, 2, 3, 4, 5].map(|step| leaders::leader(&parent, View(view + step)).0);
        assert_eq!((parent.author.0, order), (1, [2, 4, 0, 1, 2]));
    }
}
