//! The application: each commit's payloads, run in the log's order.

use std::cmp::Ordering;
use std::io::{self, Read};
use std::sync::Arc;

use alloy_consensus::Transaction;
use flashorder::execution::{
    ApplicationError, Block, BlockApplication, DiskMap, Inspector, Output, Position, Setup,
    Snapshot, View,
};
use flashorder::types::{Digest, Outcome};

use crate::genesis::Genesis;
use crate::producer::{Producer, Ran};
use crate::query::Chain;
use crate::records::{FORMAT, Head, Key};
use crate::senders::Senders;
use crate::transaction::{Refused, Signed};

/// The outcome of a transaction that is in a block, and reverted or ran out of gas. Its output is its hash.
pub(crate) const REVERTED: Outcome = Outcome::Failed(1);
/// That of one which waits for an earlier nonce. Its output is its hash.
pub(crate) const WAITING: Outcome = Outcome::Failed(2);
/// That of one which had no effect. Its output is the reason.
pub(crate) const REFUSED: Outcome = Outcome::Failed(3);

pub(crate) struct Evm {
    map: DiskMap,
    genesis: Arc<Genesis>,
    senders: Arc<Senders>,
}

impl Evm {
    pub(crate) fn start(setup: Setup) -> Result<Self, ApplicationError> {
        let (genesis, mut map) =
            (Arc::new(Genesis::of(setup.component)?), DiskMap::open(setup.directory)?);
        if map.kept().is_none() {
            Producer::begin_chain(&mut map, &genesis)?;
        }
        let evm = Self { map, senders: Arc::new(Senders::new(genesis.clone())), genesis };
        evm.head().map(|_| evm)
    }

    fn head(&self) -> Result<Head, ApplicationError> {
        let head =
            Key::Head.require::<Head>(self.map.view()).ok().filter(|head| head.format == FORMAT);
        head.ok_or_else(|| {
            ApplicationError::new(
                "the chain's state is not of format 1; run the release that wrote it",
            )
        })
    }
}

impl BlockApplication for Evm {
    fn execute(&mut self, block: &Block) -> Result<Vec<Output>, ApplicationError> {
        let (mut head, time) = (self.head()?, block.time.millis() / 1_000);
        let Self { map, genesis, senders } = self;
        head.queue.trim(map, time)?;
        let mut commit =
            Commit { block: Producer::after(map, genesis, &head, time)?, map, genesis, head, time };
        let mut outputs = Vec::with_capacity(block.transactions.len());
        for checked in senders.check_all(block.transactions) {
            let offered = match checked {
                Ok(signed) => {
                    let hash = signed.hash();
                    commit.offer(signed)?.map(|outcome| (outcome, hash.to_vec()))
                }
                Err(refused) => Err(refused),
            };
            let (outcome, bytes) =
                offered.unwrap_or_else(|refused| (REFUSED, refused.to_string().into()));
            outputs.push(Output::new(outcome, bytes)?);
        }
        commit.finish()?;
        Ok(outputs)
    }

    fn digest(&self) -> Digest {
        self.map.digest()
    }

    fn snapshot(&mut self) -> Box<dyn Snapshot> {
        self.map.snapshot()
    }

    fn restore(&mut self, saved: &mut dyn Read) -> Result<(), ApplicationError> {
        self.map.restore(saved)?;
        self.head().map(drop)
    }

    fn kept(&self) -> Option<Position> {
        self.map.kept()
    }

    fn view(&mut self) -> Option<Arc<dyn View>> {
        Some(Arc::new(Chain { view: self.map.view().clone(), genesis: self.genesis.clone() }))
    }

    fn inspector(&self) -> Arc<dyn Inspector> {
        self.senders.clone()
    }
}

/// One commit. It makes one block, or several if its transactions need more than a block's gas.
struct Commit<'a> {
    map: &'a mut DiskMap,
    genesis: &'a Genesis,
    head: Head,
    /// In seconds.
    time: u64,
    block: Producer,
}

impl Commit<'_> {
    fn offer(&mut self, signed: Signed) -> io::Result<Result<Outcome, Refused>> {
        let (sender, given) = (signed.sender, signed.envelope.nonce());
        let account = self.block.machine.world().account(sender)?;
        match given.cmp(&account.nonce) {
            Ordering::Less => Ok(Err(Refused::NonceLow { next: account.nonce, given })),
            Ordering::Greater => {
                Ok(self.head.queue.add(self.map, &signed, account, self.time)?.map(|()| WAITING))
            }
            Ordering::Equal => {
                let ran = self.include(signed)?;
                let (mut nonce, mut is_used) = (given, ran.is_ok());
                while is_used
                    && let Some(next) = self.head.queue.take(self.map, sender, nonce + 1)?
                {
                    (nonce, is_used) = (nonce + 1, self.include(next)?.is_ok());
                }
                Ok(ran.map(|it| {
                    if it.succeeded { Outcome::Applied(it.gas_used as i64) } else { REVERTED }
                }))
            }
        }
    }

    fn include(&mut self, signed: Signed) -> io::Result<Result<Ran, Refused>> {
        if !self.block.has_room_for(&signed) {
            self.block.seal(self.map, self.genesis, &mut self.head)?;
            self.block = Producer::after(self.map, self.genesis, &self.head, self.time)?;
        }
        self.block.include(signed)
    }

    fn finish(mut self) -> io::Result<()> {
        if !self.block.is_empty() {
            self.block.seal(self.map, self.genesis, &mut self.head)?;
        }
        Key::Head.put(self.map, &self.head).map(drop)
    }
}
