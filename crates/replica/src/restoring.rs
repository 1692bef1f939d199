//! Jumping a replay from its first state to a certified snapshot, in a store or in a bundle.

use std::io::{self, Read};

use bytes::{Buf, Bytes};
use flashorder_checkpointer::{Base, Snapshot};
use flashorder_execution::Block;
use flashorder_types::messages::{Checkpoint, Chunk, Verified};
use flashorder_types::planted::Defect;
use flashorder_types::state::Position;
use flashorder_types::storage::Key;
use flashorder_types::{Digest, Page};

use crate::{Replay, ReplayError};

/// While the log is executed again, the application keeps its state after about this many bytes of
/// transactions, so that it need not hold all that they wrote in memory.
const KEEP_AFTER: usize = 32 << 20;

/// Where the records come from that a snapshot counts on. They are asked for in order: the chunks of
/// its base, then the pages of the log.
pub trait History {
    /// Why restoring failed.
    type Error;

    /// The chunk of the base under `key`.
    fn chunk(&mut self, key: Key) -> Result<Verified<Chunk>, Self::Error>;

    /// The page that starts at position `seq`.
    fn page(&mut self, seq: u64) -> Result<Verified<Page>, Self::Error>;

    /// The error for records, up to the one under `key`, that are not the certified ones.
    fn altered(&self, key: Key) -> Self::Error;

    /// The error for a plug-in that refuses them.
    fn refused(&self, cause: ReplayError) -> Self::Error;
}

impl Replay {
    /// Jumps to `snapshot`, which `checkpoint` certifies. If the application has `kept` its state at
    /// some length of the log, it goes on from there, and otherwise from the snapshot's base.
    ///
    /// If the snapshot is the last of its epoch, this must be a replay of the next.
    pub fn restore<H: History>(
        &mut self,
        (snapshot, checkpoint): (Snapshot, &Checkpoint),
        kept: Option<u64>,
        history: &mut H,
    ) -> Result<(), H::Error> {
        let Snapshot { block, frontier, saved, base } = snapshot;
        self.sequencer.restore(&saved.ordering).map_err(|it| history.refused(it.into()))?;
        let applied = match (kept, &base) {
            (_, None) => checkpoint.entries,
            (Some(kept), _) => kept,
            (None, Some(base)) => self.load(base, history)?,
        };
        let (mut next, mut last) = (applied.min(saved.remembered_from), None::<Verified<Page>>);
        let (mut unapplied, mut unkept) = (Vec::<Verified<Page>>::new(), 0);
        while next < checkpoint.entries {
            let page = history.page(next)?;
            if last.is_some_and(|last| last.digest() != page.previous) {
                return Err(history.altered(page.key()));
            }
            let forgets = Defect::ForgetfulEpoch.is_planted() && checkpoint.successor.is_some();
            if next >= saved.remembered_from && !forgets {
                self.sequencer.recall(&page);
                self.executor.recall(&page);
            }
            if unapplied.first().is_some_and(|first| first.height != page.height) {
                self.redo(&mut unapplied, &mut unkept).map_err(|it| history.refused(it))?;
            }
            unapplied.extend((next >= applied).then(|| page.clone()));
            (next, last) = (page.end_seq(), Some(page));
        }
        if let Some(last) = last.filter(|last| last.digest() != checkpoint.log_digest) {
            return Err(history.altered(last.key()));
        }
        self.redo(&mut unapplied, &mut unkept).map_err(|it| history.refused(it))?;
        self.executor.restore(&saved.execution).map_err(|it| history.refused(it.into()))?;
        let replicas = self.frontier.cut().0.len();
        (self.block, self.frontier, self.base) = (block, frontier, base);
        if checkpoint.successor.is_some() {
            self.begin_chain(replicas);
        }
        Ok(())
    }

    /// Gives the application the state in `base`, and returns the length of the log there.
    fn load<H: History>(&mut self, base: &Base, history: &mut H) -> Result<u64, H::Error> {
        let (keys, rest) = (base.keys(), Bytes::new());
        let mut chunks = Chunks { history, keys, rest, last: None, failure: None };
        let restored = self.executor.application().restore(&mut chunks);
        // A failure to read is kept in `chunks`, and says more than the application can.
        let _ = io::copy(&mut chunks, &mut io::sink());
        let Chunks { last, failure, .. } = chunks;
        failure.map_or(Ok(()), Err)?;
        if let Some((key, _)) = last.filter(|(_, digest)| Some(*digest) != base.digest) {
            return Err(history.altered(key));
        }
        restored.map_err(|it| history.refused(it.into()))?;
        Ok(base.position.entries)
    }

    /// Executes again the block that these `pages` hold, if any, and takes them.
    fn redo(
        &mut self,
        pages: &mut Vec<Verified<Page>>,
        unkept: &mut usize,
    ) -> Result<(), ReplayError> {
        let Some(first) = pages.first().cloned() else { return Ok(()) };
        let all: Vec<_> = pages.drain(..).flat_map(|page| page.transactions.clone()).collect();
        let block = Block::new(first.height, first.time, first.first_seq, &all);
        let application = self.executor.application();
        application.execute(&block).map_err(|cause| ReplayError::Execution(first.height, cause))?;
        *unkept += all.iter().map(|it| it.encoded_len()).sum::<usize>();
        if *unkept >= KEEP_AFTER {
            *unkept = 0;
            let entries = first.first_seq + all.len() as u64;
            application.keep(Position { height: first.height, entries })?;
        }
        Ok(())
    }
}

/// The bytes of a base, a chunk at a time.
struct Chunks<'a, H: History, K> {
    history: &'a mut H,
    keys: K,
    rest: Bytes,
    last: Option<(Key, Digest)>,
    failure: Option<H::Error>,
}

impl<H: History, K: Iterator<Item = Key>> Read for Chunks<'_, H, K> {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        while self.failure.is_none()
            && self.rest.is_empty()
            && let Some(key) = self.keys.next()
        {
            match self.history.chunk(key) {
                Ok(chunk) if chunk.next == self.last.map(|(_, digest)| digest) => {
                    (self.rest, self.last) = (chunk.bytes.clone(), Some((key, chunk.digest())));
                }
                Ok(_) => self.failure = Some(self.history.altered(key)),
                Err(failure) => self.failure = Some(failure),
            }
        }
        match self.failure {
            Some(_) => Err(io::Error::other("a chunk of the saved state is missing or altered")),
            None => (&mut self.rest).reader().read(into),
        }
    }
}
