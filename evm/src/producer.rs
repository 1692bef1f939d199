//! Making one block, and dropping the oldest.

use std::io;

use alloy_consensus::proofs::{calculate_receipt_root, calculate_transaction_root};
use alloy_consensus::{EMPTY_ROOT_HASH, Header, Receipt, ReceiptEnvelope, Transaction, TxEnvelope};
use alloy_eips::Encodable2718;
use alloy_eips::eip7685::EMPTY_REQUESTS_HASH;
use alloy_primitives::{B256, Bloom};
use alloy_rlp::Encodable;
use flashorder::execution::DiskMap;

use crate::genesis::Genesis;
use crate::records::{FORMAT, Head, Included, Key, PAST_STATES, Sealed};
use crate::transaction::{Refused, Signed};
use crate::world::{Machine, World};

/// How a transaction ran.
pub(crate) struct Ran {
    pub(crate) succeeded: bool,
    pub(crate) gas_used: u64,
}

/// A block that is being made.
pub(crate) struct Producer {
    header: Header,
    pub(crate) machine: Machine,
    transactions: Vec<TxEnvelope>,
    records: Vec<Included>,
}

/// The header of the block after `parent`, or of the first, before it has any transactions.
pub(crate) fn next_header(genesis: &Genesis, parent: Option<&Sealed>, time: u64) -> Header {
    let parent_hash = parent.map(|it| it.hash).unwrap_or_default();
    Header {
        parent_hash,
        number: parent.map_or(0, |it| it.header.number + 1),
        timestamp: parent.map_or(time, |it| it.header.timestamp.max(time)),
        beneficiary: genesis.coinbase,
        gas_limit: genesis.gas_limit,
        base_fee_per_gas: Some(genesis.base_fee),
        mix_hash: parent_hash,
        withdrawals_root: Some(EMPTY_ROOT_HASH),
        blob_gas_used: Some(0),
        excess_blob_gas: Some(0),
        parent_beacon_block_root: Some(B256::ZERO),
        requests_hash: Some(EMPTY_REQUESTS_HASH),
        ..Header::default()
    }
}

impl Producer {
    /// Writes block 0 to an empty map.
    pub(crate) fn begin_chain(map: &mut DiskMap, genesis: &Genesis) -> io::Result<()> {
        let mut first = Self::with(map, genesis, next_header(genesis, None, genesis.timestamp));
        genesis.alloc.iter().for_each(|(address, allocation)| {
            first.machine.world_mut().allocate(*address, allocation)
        });
        let mut head = Head { format: FORMAT, ..Head::default() };
        first.seal(map, genesis, &mut head)?;
        Key::Head.put(map, &head).map(drop)
    }

    /// The block after `head`, at `time` in seconds.
    pub(crate) fn after(
        map: &DiskMap,
        genesis: &Genesis,
        head: &Head,
        time: u64,
    ) -> io::Result<Self> {
        let parent = Key::Header(head.number).require(map.view())?;
        Ok(Self::with(map, genesis, next_header(genesis, Some(&parent), time)))
    }

    fn with(map: &DiskMap, genesis: &Genesis, header: Header) -> Self {
        let machine = Machine::new(World::new(map.view().clone()), genesis, &header);
        Self { header, machine, transactions: Vec::new(), records: Vec::new() }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.records.is_empty()
    }

    pub(crate) fn has_room_for(&self, signed: &Signed) -> bool {
        self.header.gas_used + signed.envelope.gas_limit() <= self.header.gas_limit
    }

    pub(crate) fn include(&mut self, signed: Signed) -> io::Result<Result<Ran, Refused>> {
        let done = match self.machine.run(signed.environment())? {
            Ok(done) => done,
            Err(refused) => return Ok(Err(refused)),
        };
        self.machine.world_mut().commit(done.state);
        let (succeeded, gas_used) = (done.result.is_success(), done.result.tx_gas_used());
        self.header.gas_used += gas_used;
        self.records.push(Included {
            payload: signed.envelope.encoded_2718().into(),
            sender: signed.sender,
            block: self.header.number,
            index: self.records.len() as u64,
            succeeded,
            gas_used,
            cumulative_gas_used: self.header.gas_used,
            first_log: self
                .records
                .last()
                .map_or(0, |last| last.first_log + last.logs.len() as u64),
            logs: if succeeded { done.result.into_logs() } else { Vec::new() },
        });
        self.transactions.push(signed.envelope);
        Ok(Ok(Ran { succeeded, gas_used }))
    }

    /// Writes the block, and moves `head` to it. It takes no more transactions after that.
    pub(crate) fn seal(
        &mut self,
        map: &mut DiskMap,
        genesis: &Genesis,
        head: &mut Head,
    ) -> io::Result<()> {
        let (Self { transactions, records, .. }, mut header) = (&*self, self.header.clone());
        let undo = self.machine.world().flush(map)?;
        let receipt = |(transaction, record): (&TxEnvelope, &Included)| {
            let Included { succeeded, cumulative_gas_used, ref logs, .. } = *record;
            let receipt =
                Receipt { status: succeeded.into(), cumulative_gas_used, logs: logs.clone() };
            ReceiptEnvelope::from_typed(transaction.tx_type(), receipt)
        };
        let receipts: Vec<_> = transactions.iter().zip(records).map(receipt).collect();
        header.state_root = map.digest().0.into();
        header.transactions_root = calculate_transaction_root(transactions);
        header.receipts_root = calculate_receipt_root(&receipts);
        header.logs_bloom = receipts.iter().fold(Bloom::ZERO, |bloom, it| bloom | *it.logs_bloom());

        let (number, hash) = (header.number, header.hash_slow());
        let hashes: Vec<_> = transactions.iter().map(|it| *it.tx_hash()).collect();
        let mut stored_bytes = header.length() as u64
            + Key::Number(hash).put(map, &number)?
            + Key::Body(number).put(map, &hashes)?;
        for (hash, record) in hashes.into_iter().zip(records) {
            stored_bytes += Key::Included(hash).put(map, record)?;
        }
        let size = (header.length() + transactions.length()) as u64;
        Key::Header(number).put(map, &Sealed { hash, header, size, stored_bytes })?;
        Key::Undo(number).put(map, &undo)?;
        number.checked_sub(PAST_STATES).map(|old| Key::Undo(old).delete(map)).transpose()?;
        (head.number, head.history_bytes) = (number, head.history_bytes + stored_bytes);
        prune(map, genesis, head)
    }
}

/// Drops the oldest blocks while history is too large. Those whose states can be read stay.
fn prune(map: &mut DiskMap, genesis: &Genesis, head: &mut Head) -> io::Result<()> {
    while head.history_bytes > genesis.history_bytes && head.oldest + PAST_STATES < head.number {
        let Sealed { hash, stored_bytes, .. } = Key::Header(head.oldest).require(map.view())?;
        let included =
            Key::Body(head.oldest).require::<Vec<B256>>(map.view())?.into_iter().map(Key::Included);
        let mut keys =
            included.chain([Key::Body(head.oldest), Key::Number(hash), Key::Header(head.oldest)]);
        keys.try_for_each(|key| key.delete(map))?;
        (head.oldest, head.history_bytes) = (head.oldest + 1, head.history_bytes - stored_bytes);
    }
    Ok(())
}
