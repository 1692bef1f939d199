//! The one log, of which every honest replica's must be a prefix.

use bytes::Bytes;
use flashorder_types::messages::Message;
use flashorder_types::storage::Key;
use flashorder_types::{Digest, Height, Outcome, TxId, codec};
use foldhash::HashMap;

use crate::Check;
use crate::report::{Checked, ensure};

#[derive(Clone, Copy, Debug)]
pub(crate) struct Entry {
    pub(crate) id: TxId,
    pub(crate) outcome: Outcome,
    pub(crate) window: u64,
    pub(crate) height: Height,
}

#[derive(Debug, Default)]
pub(crate) struct Log {
    entries: Vec<Entry>,
    positions: HashMap<TxId, u64>,
    /// Each page as first written, and by whom.
    pages: HashMap<u64, (usize, Bytes)>,
    digest: Digest,
}

impl Log {
    pub(crate) fn len(&self) -> u64 {
        self.entries.len() as u64
    }

    pub(crate) fn entries(&self) -> &[Entry] {
        &self.entries
    }

    pub(crate) fn id_at(&self, seq: u64) -> Option<TxId> {
        self.entries.get(seq as usize).map(|entry| entry.id)
    }

    pub(crate) fn position(&self, id: &TxId) -> Option<u64> {
        self.positions.get(id).copied()
    }

    /// A page must be one that is known, or the next.
    pub(crate) fn on_page(&mut self, host: usize, key: Key, bytes: &Bytes) -> Checked {
        let last = key.index;
        if let Some((first, known)) = self.pages.get(&last) {
            ensure!(
                known == bytes,
                Agreement,
                "replicas {first} and {host} differ at entry {last}"
            );
            return Ok(());
        }
        let Ok(Message::Page(page)) = codec::decode(bytes) else {
            return Err(Check::Health.failed(format!("replica {host} stored nonsense as its log")));
        };
        ensure!(
            (page.first_seq, page.previous) == (self.len(), self.digest),
            Agreement,
            "replica {host}'s entries {} to {last} do not extend the log of {}",
            page.first_seq,
            self.len()
        );
        for (transaction, &outcome) in page.transactions.iter().zip(&page.outcomes) {
            let (id, seq) = (transaction.id(), self.len());
            let earlier = self.positions.insert(id, seq);
            ensure!(earlier.is_none(), ExactlyOnce, "{id:?} is in the log again, at {seq}");
            ensure!(!transaction.is_expired(page.time), ExactlyOnce, "{id:?} ran after its expiry");
            self.entries.push(Entry { id, outcome, window: page.window, height: page.height });
        }
        self.digest = page.digest();
        self.pages.insert(last, (host, bytes.clone()));
        Ok(())
    }
}
