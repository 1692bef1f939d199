//! What the chain stores, and under which keys. Values are RLP.

use std::io;

use alloy_consensus::Header;
use alloy_primitives::{Address, B256, Bytes, Log, U256};
use alloy_rlp::{Decodable, Encodable, RlpDecodable, RlpEncodable};
use flashorder::execution::{DiskMap, MapView};

/// The version of this layout, and of the rules by which blocks are made.
pub(crate) const FORMAT: u8 = 1;
/// The state can be read as it was this many blocks ago.
pub(crate) const PAST_STATES: u64 = 1_024;

#[derive(Clone, Copy, Debug)]
pub(crate) enum Key {
    /// The [`Head`].
    Head,
    /// An [`Account`].
    Account(Address),
    /// A word of storage that is not zero.
    Slot(Address, U256),
    /// The code that has this hash.
    Code(B256),
    /// The [`Sealed`] header of a block.
    Header(u64),
    /// The number of the block that has this hash.
    Number(B256),
    /// The hashes of a block's transactions.
    Body(u64),
    /// An [`Undo`] for each change that a block made to the state.
    Undo(u64),
    /// The [`Included`] transaction that has this hash.
    Included(B256),
    /// The [`Waiting`] transaction that has this hash.
    Waiting(B256),
    /// The hash of the one that waits with this sender and nonce.
    WaitingWith(Address, u64),
    /// The hash of the one that has this number of arrival.
    Arrival(u64),
}

impl Key {
    pub(crate) fn bytes(self) -> Vec<u8> {
        let join = |tag: u8, first: &[u8], second: &[u8]| [&[tag], first, second].concat();
        match self {
            Self::Head => vec![0],
            Self::Account(address) => join(1, address.as_slice(), &[]),
            Self::Slot(address, slot) => join(2, address.as_slice(), &slot.to_be_bytes::<32>()),
            Self::Code(hash) => join(3, hash.as_slice(), &[]),
            Self::Header(number) => join(4, &number.to_be_bytes(), &[]),
            Self::Number(hash) => join(5, hash.as_slice(), &[]),
            Self::Body(number) => join(6, &number.to_be_bytes(), &[]),
            Self::Undo(number) => join(7, &number.to_be_bytes(), &[]),
            Self::Included(hash) => join(8, hash.as_slice(), &[]),
            Self::Waiting(hash) => join(9, hash.as_slice(), &[]),
            Self::WaitingWith(sender, nonce) => join(10, sender.as_slice(), &nonce.to_be_bytes()),
            Self::Arrival(number) => join(11, &number.to_be_bytes(), &[]),
        }
    }

    pub(crate) fn get<T: Decodable>(self, view: &MapView) -> io::Result<Option<T>> {
        view.get(&self.bytes())?.map(|bytes| decode(&bytes)).transpose()
    }

    /// The record, which must be there.
    pub(crate) fn require<T: Decodable>(self, view: &MapView) -> io::Result<T> {
        self.get(view)?.ok_or_else(|| io::Error::other(format!("the record {self:?} is missing")))
    }

    /// Gives about how many bytes the record takes.
    pub(crate) fn put(self, map: &mut DiskMap, value: &impl Encodable) -> io::Result<u64> {
        let (key, value) = (self.bytes(), alloy_rlp::encode(value));
        let bytes = key.len() + value.len();
        map.put(&key, value).map(|()| bytes as u64)
    }

    pub(crate) fn delete(self, map: &mut DiskMap) -> io::Result<()> {
        map.delete(&self.bytes())
    }
}

pub(crate) fn decode<T: Decodable>(bytes: &[u8]) -> io::Result<T> {
    alloy_rlp::decode_exact(bytes).map_err(io::Error::other)
}

/// Where the chain stands.
#[derive(Clone, Copy, Debug, Default, RlpEncodable, RlpDecodable)]
pub(crate) struct Head {
    pub(crate) format: u8,
    /// The newest block.
    pub(crate) number: u64,
    /// The oldest that is kept.
    pub(crate) oldest: u64,
    /// The size of those from there on.
    pub(crate) history_bytes: u64,
    pub(crate) queue: Queue,
}

/// The transactions that wait for an earlier nonce.
#[derive(Clone, Copy, Debug, Default, RlpEncodable, RlpDecodable)]
pub(crate) struct Queue {
    /// None has an earlier number of arrival.
    pub(crate) first: u64,
    pub(crate) next: u64,
    pub(crate) count: u64,
    pub(crate) bytes: u64,
}

#[derive(Clone, Copy, Debug, RlpEncodable, RlpDecodable)]
pub(crate) struct Account {
    pub(crate) nonce: u64,
    pub(crate) balance: U256,
    pub(crate) code_hash: B256,
}

#[derive(Clone, Debug, RlpEncodable, RlpDecodable)]
pub(crate) struct Sealed {
    pub(crate) hash: B256,
    pub(crate) header: Header,
    /// The length of the block's encoding.
    pub(crate) size: u64,
    /// What its transactions and receipts take here.
    pub(crate) stored_bytes: u64,
}

/// What a key held before a block. An empty value is none.
#[derive(Clone, Debug, RlpEncodable, RlpDecodable)]
pub(crate) struct Undo {
    pub(crate) key: Bytes,
    pub(crate) value: Bytes,
}

/// A transaction in a block, with its receipt.
#[derive(Clone, Debug, RlpEncodable, RlpDecodable)]
pub(crate) struct Included {
    pub(crate) payload: Bytes,
    pub(crate) sender: Address,
    pub(crate) block: u64,
    pub(crate) index: u64,
    pub(crate) succeeded: bool,
    pub(crate) gas_used: u64,
    pub(crate) cumulative_gas_used: u64,
    /// The index in the block of its first log.
    pub(crate) first_log: u64,
    pub(crate) logs: Vec<Log>,
}

#[derive(Clone, Debug, RlpEncodable, RlpDecodable)]
pub(crate) struct Waiting {
    pub(crate) payload: Bytes,
    pub(crate) sender: Address,
    pub(crate) arrival: u64,
    /// The block time at which it came, in seconds.
    pub(crate) since: u64,
}
