//! Checks that any ordering actor must pass before replicas can agree on its output.

use std::sync::Arc;
use std::time::Duration;

use flashorder_ordering::Params;
use flashorder_types::messages::{Content, Observations, Part, Verified};
use flashorder_types::pipeline::SubDag;
use flashorder_types::{
    Committee, Component, Digest, Height, Member, ReplicaId, Rules, Signature, SigningKey,
    Timestamp, Transaction,
};

use crate::{ActorError, OrderingActor, Sequencer};

const REPLICAS: u8 = 5;
const TRANSACTIONS: u64 = 600;
const PER_BLOCK: u64 = 20;
const BLOCK_INTERVAL: Duration = Duration::from_millis(50);
const LIFETIME: Timestamp = Timestamp(60_000_000);

/// Feeds two actors from `make` the same stream, in which one log lags and another lies. One of them
/// is saved and replaced by a restored copy after every block. Both must release the same windows,
/// and every transaction before it expires.
pub fn check<A: OrderingActor + 'static>(
    engine: Component,
    make: impl Fn(&Rules) -> Result<A, ActorError>,
) -> Result<(), ActorError> {
    let key = |seed| SigningKey::from_bytes(&[seed; 32]).verifying_key();
    let members = (0..REPLICAS).map(|seed| Member::new(key(seed), "", "")).collect();
    let rules = Rules::new(Params::new(REPLICAS.into(), 1), engine, Component::named("log"));
    let committee = Arc::new(Committee::new(members, rules).map_err(ActorError::new)?);
    let start = || Ok(Box::new(make(committee.rules())?) as Box<dyn OrderingActor>);
    let mut steady = Sequencer::new(committee.clone(), start()?);
    let mut restarted = Sequencer::new(committee.clone(), start()?);

    let (mut released, mut time) = (0, Timestamp(0));
    for height in 1.. {
        time = time + BLOCK_INTERVAL;
        if released == TRANSACTIONS || time >= LIFETIME {
            break;
        }
        let block = SubDag {
            height: Height(height),
            version: flashorder_types::Version::LATEST,
            time,
            parts: parts(height, time),
        };
        let windows = steady.commit(&block)?.windows;
        if restarted.commit(&block)?.windows != windows {
            return Err(ActorError::new(format!(
                "at height {height}, an actor that was saved and restored chose other windows than \
                 one that was not: it is not deterministic, or `save` leaves something out"
            )));
        }
        released += windows.iter().map(|window| window.len() as u64).sum::<u64>();
        restarted.restart_with(start()?)?;
    }
    match TRANSACTIONS - released {
        0 => Ok(()),
        left => Err(ActorError::new(format!("{left} ready transactions were never released"))),
    }
}

/// What the block at `height` commits: replica 0 reverses its log, and replica 1 is a block behind.
fn parts(height: u64, time: Timestamp) -> Vec<Verified<Part>> {
    let sent_by = |height: u64| {
        let numbers = height.saturating_sub(1) * PER_BLOCK..(height * PER_BLOCK).min(TRANSACTIONS);
        numbers.map(|number| Transaction::new(number.to_be_bytes().to_vec(), LIFETIME.millis()))
    };
    let part = |author: u8, content| {
        let author = ReplicaId(author.into());
        Verified::trusted(Part { author, index: height, previous: Digest::default(), content })
    };
    let segment = |author: u8| {
        let mut seen: Vec<_> = sent_by(height - u64::from(author == 1)).collect();
        if author == 0 {
            seen.reverse();
        }
        let mut observations = Observations::default();
        seen.iter().for_each(|transaction| observations.push(transaction.id(), time));
        (!seen.is_empty())
            .then(|| part(author, Content::Segment(observations, Signature::default())))
    };
    let bodies: Vec<_> = sent_by(height).collect();
    let batch = (!bodies.is_empty()).then(|| part(2, Content::Batch(bodies)));
    (0..REPLICAS).filter_map(segment).chain(batch).collect()
}
