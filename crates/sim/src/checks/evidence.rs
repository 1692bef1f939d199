//! Every block, header and part that an honest replica ever stored, kept beyond its pruning.

use std::collections::BTreeMap;

use bytes::Bytes;
use flashorder_mempool::Frontier;
use flashorder_types::messages::{Message, Part, PartKind, Run, Stored, Verified, Verify, Vertex};
use flashorder_types::pipeline::SubDag;
use flashorder_types::storage::{Disk, EpochView, Key, MemoryDisk, Table, Write};
use flashorder_types::{Committee, Digest, ReplicaId, TxId, codec};

use crate::Check;
use crate::report::{Checked, ensure};

#[derive(Debug, Default)]
pub(crate) struct Evidence {
    /// The distinct records written under each key.
    records: BTreeMap<Key, Vec<Bytes>>,
    /// The digest of each committed block, and of each certified header.
    certified: BTreeMap<Key, Digest>,
    blocks: u64,
}

/// What identifies a record. Two copies of a certificate may hold different signatures.
fn identity(record: &[u8]) -> Option<Digest> {
    match codec::decode(record).ok()? {
        Message::Block(block) => Some(block.digest()),
        Message::Certificate(certificate) => Some(certificate.digest()),
        Message::Tip(signed) => Some(signed.digest()),
        Message::Part(part) => Some(Verified::<Part>::trusted(part).digest()),
        _ => None,
    }
}

impl Evidence {
    pub(crate) fn blocks(&self) -> u64 {
        self.blocks
    }

    pub(crate) fn on_record(&mut self, host: usize, key: Key, record: &Bytes) -> Checked {
        use Table::{Batches, Blocks, Certificates, Segments};
        if ![Batches, Segments, Certificates, Blocks].contains(&key.table) {
            return Ok(());
        }
        let known = self.records.entry(key).or_default();
        if known.contains(record) {
            return Ok(());
        }
        known.push(record.clone());
        let decided = match codec::decode(record) {
            Ok(Message::Certificate(certificate)) => vec![(key, certificate.digest())],
            Ok(Message::Block(it)) => {
                self.blocks = self.blocks.max(key.index);
                let tips = it.block.tips.iter();
                let tips = tips.map(|tip| {
                    (Run::Headers(tip.author).key(tip.index).shifted(key.epoch), tip.digest)
                });
                tips.chain([(key, it.digest())]).collect()
            }
            _ => Vec::new(),
        };
        for (key @ Key { table, author, index, .. }, digest) in decided {
            ensure!(
                *self.certified.entry(key).or_insert(digest) == digest,
                Agreement,
                "replica {host} holds a rival for {table:?}/{author}/{index}"
            );
        }
        Ok(())
    }

    /// The records under `key` that have this digest.
    fn copies(&self, key: Key, digest: Digest) -> impl Iterator<Item = &Bytes> {
        self.records.get(&key).into_iter().flatten().filter(move |it| identity(it) == Some(digest))
    }

    /// Every id that has been batched, with the batch's author.
    pub(crate) fn batched(&self) -> Vec<(ReplicaId, TxId)> {
        let mut batched = Vec::new();
        for (key, copies) in self.records.iter().filter(|(key, _)| key.table == Table::Batches) {
            if let Ok(Message::Part(batch)) = codec::decode(&copies[0]) {
                batched.extend(batch.transactions().iter().map(|it| (key.author, it.id())));
            }
        }
        batched
    }

    /// What each of `committee`'s committed blocks added, as far as any honest replica has held all of it.
    pub(crate) fn committed(&self, committee: &Committee) -> Checked<Vec<SubDag>> {
        let (mut disk, mut blocks) = (MemoryDisk::default(), Vec::new());
        let epoch = committee.epoch().cast_signed();
        for (&key, &digest) in self.certified.iter().filter(|(key, _)| key.epoch == epoch) {
            let messages = self.copies(key, digest).filter_map(|it| codec::decode(it).ok());
            let best = messages.max_by_key(|it| matches!(it, Message::Certificate(_)));
            if let Some(Message::Block(block)) = best {
                blocks.push(block);
            } else if let Some(vertex) = best.and_then(Vertex::unwrap) {
                disk.apply(Write::Put(key, codec::encode(&vertex.message())));
                for kind in PartKind::BOTH {
                    for (index, digest) in vertex.header().span(kind).iter() {
                        let key = Run::Parts(kind, key.author).key(index).shifted(epoch);
                        if let Some(part) = self.copies(key, digest).next() {
                            disk.apply(Write::Put(key, part.clone()));
                        }
                    }
                }
            }
        }
        let (mut frontier, mut sub_dags) = (Frontier::genesis(committee.size()), Vec::new());
        for block in blocks {
            let added = frontier.advance(
                &block.block,
                committee,
                &EpochView::new(&disk, committee.epoch()) as &dyn Disk,
            );
            match added.map_err(|why| Check::Health.failed(why.to_string()))? {
                Some(sub_dag) => sub_dags.push(sub_dag),
                None => break,
            }
        }
        Ok(sub_dags)
    }
}
