//! Transactions whose nonce is ahead of their account's, as happens when jitter swaps two from one sender.
//!
//! They wait in the replicated state, and run as soon as the gap closes. When there are too many, the
//! oldest go: an honest gap closes within moments, so only a whole queue of others in that time evicts it.

use std::io;

use alloy_consensus::Transaction;
use alloy_eips::Encodable2718;
use alloy_primitives::{Address, B256};
use flashorder::execution::DiskMap;

use crate::records::{Account, Key, Queue, Waiting};
use crate::transaction::{Refused, Signed};

/// How far a nonce may be ahead.
pub(crate) const MAX_GAP: u64 = 1_024;
pub(crate) const MAX_WAITING: u64 = 16_384;
const MAX_BYTES: u64 = 32 << 20;
/// How long one may wait, in seconds of block time.
pub(crate) const LIFETIME: u64 = 600;

impl Queue {
    /// Takes a transaction whose nonce is ahead of `account`'s, at the block time `now`.
    pub(crate) fn add(
        &mut self,
        map: &mut DiskMap,
        signed: &Signed,
        account: Account,
        now: u64,
    ) -> io::Result<Result<(), Refused>> {
        let (Signed { envelope, sender }, hash) = (signed, signed.hash());
        let nonce = envelope.nonce();
        if nonce - account.nonce > MAX_GAP {
            return Ok(Err(Refused::NonceHigh { next: account.nonce, given: nonce }));
        } else if let Err(refused) = signed.check_means(account.balance) {
            return Ok(Err(refused));
        }
        if let Some(rival) = Key::WaitingWith(*sender, nonce).get(map.view())? {
            let Waiting { payload, .. } = Key::Waiting(rival).require(map.view())?;
            let fee = Signed::stored(&payload, *sender)?.envelope.max_fee_per_gas();
            if rival == hash {
                return Ok(Err(Refused::Known));
            } else if envelope.max_fee_per_gas() < fee.saturating_add(fee / 10) {
                return Ok(Err(Refused::Underpriced));
            }
            self.remove(map, rival)?;
        }
        let waiting = Waiting {
            payload: envelope.encoded_2718().into(),
            sender: *sender,
            arrival: self.next,
            since: now,
        };
        Key::Waiting(hash).put(map, &waiting)?;
        Key::WaitingWith(*sender, nonce).put(map, &hash)?;
        Key::Arrival(self.next).put(map, &hash)?;
        (self.next, self.count) = (self.next + 1, self.count + 1);
        self.bytes += waiting.payload.len() as u64;
        self.trim(map, now).map(Ok)
    }

    /// Takes out the one with this sender and nonce, if there is one.
    pub(crate) fn take(
        &mut self,
        map: &mut DiskMap,
        sender: Address,
        nonce: u64,
    ) -> io::Result<Option<Signed>> {
        if self.count == 0 {
            return Ok(None);
        }
        Key::WaitingWith(sender, nonce)
            .get(map.view())?
            .map(|hash| self.remove(map, hash))
            .transpose()
    }

    /// Drops the oldest, for as long as they are too old or too many.
    pub(crate) fn trim(&mut self, map: &mut DiskMap, now: u64) -> io::Result<()> {
        while self.first < self.next {
            if let Some(hash) = Key::Arrival(self.first).get(map.view())? {
                let Waiting { since, .. } = Key::Waiting(hash).require(map.view())?;
                if self.count <= MAX_WAITING
                    && self.bytes <= MAX_BYTES
                    && now.saturating_sub(since) < LIFETIME
                {
                    break;
                }
                self.remove(map, hash)?;
            }
            self.first += 1;
        }
        Ok(())
    }

    fn remove(&mut self, map: &mut DiskMap, hash: B256) -> io::Result<Signed> {
        let Waiting { payload, sender, arrival, .. } = Key::Waiting(hash).require(map.view())?;
        let signed = Signed::stored(&payload, sender)?;
        for key in [
            Key::Waiting(hash),
            Key::WaitingWith(sender, signed.envelope.nonce()),
            Key::Arrival(arrival),
        ] {
            key.delete(map)?;
        }
        (self.count, self.bytes) = (self.count - 1, self.bytes - payload.len() as u64);
        Ok(signed)
    }
}
