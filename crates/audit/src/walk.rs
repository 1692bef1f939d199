//! Checking a bundle from end to end, by replaying it.

use std::cell::RefCell;
use std::io::{self, Read};
use std::ops::Range;
use std::sync::Arc;

use flashorder_checkpointer::{Base, Snapshot};
use flashorder_replica::{History, Plugins, Replay, ReplayError};
use flashorder_types::epoch::Lineage;
use flashorder_types::messages::{
    Block, CertifiedBlock, CertifiedCheckpoint, Checkpoint, Chunk, Message, Verified,
};
use flashorder_types::pipeline::Reached;
use flashorder_types::state::Position;
use flashorder_types::storage::Key;
use flashorder_types::{Committee, Height, Page};
use serde::Serialize;

use crate::AuditError;
use crate::format::MAX_PROOF;
use crate::manifest::{Description, Manifest};
use crate::reader::{Evidence, Reader};
use crate::watch::{Seen, Watch};

/// What a bundle proves.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Proven {
    /// The digest of the log's first committee, in hexadecimal.
    pub committee: String,
    /// The epoch of the committee that signed its end.
    pub epoch: u32,
    /// The first log position replayed.
    pub from: u64,
    /// The position after the last.
    pub to: u64,
    /// How many transactions were replayed.
    pub transactions: u64,
    /// The numbers of their windows.
    pub windows: Range<u64>,
    /// How many blocks were replayed.
    pub blocks: u64,
    /// How many certified checkpoints the replay matched.
    pub checkpoints: u64,
    /// At how many blocks the release rule cut a cycle.
    pub cycle_cuts: u64,
    /// Whether later blocks show, by the two-chain rule, that the last block was committed.
    pub two_chain: bool,
    /// The certified digest of the log at `to`, in hexadecimal.
    pub log_digest: String,
    /// The certified digest of the application's state there, in hexadecimal.
    pub state_digest: String,
    /// The bundle's size.
    pub bytes: u64,
}

/// The log positions that a bundle of `committee` claims to hold. This checks only that it is whole
/// and undamaged, as after a download: it checks no signature.
pub fn span(bundle: &mut dyn Read, committee: &Committee) -> Result<Range<u64>, AuditError> {
    let Walk { mut reader, manifest, .. } = Walk::open(bundle, Some(committee))?;
    let mut span = 0..0;
    while let Some(message) = reader.next()? {
        if let Message::Checkpoint(certified) = message {
            span.end = certified.checkpoint.entries;
            if certified.checkpoint.height == manifest.start {
                span.start = span.end;
            }
        }
    }
    reader.require_end()?;
    Ok(span)
}

/// A bundle whose manifest has been read.
pub(crate) struct Walk<'a> {
    reader: Reader<'a>,
    manifest: Manifest,
    pub(crate) lineage: Lineage,
    /// The one that signs for the next block.
    committee: Arc<Committee>,
}

impl<'a> Walk<'a> {
    /// With no `trusted` committee, the bundle is held only to the one that it describes.
    pub(crate) fn open(
        input: &'a mut dyn Read,
        trusted: Option<&Committee>,
    ) -> Result<Self, AuditError> {
        let (mut reader, manifest) = Reader::open(input)?;
        let first = match trusted.filter(|it| it.epoch() == 0) {
            Some(committee) => committee.clone(),
            None => manifest.committee.committee().map_err(|cause| {
                reader.refuse(format!("the committee that it describes is invalid: {cause}"))
            })?,
        };
        let named = trusted.unwrap_or(&first);
        let foreign = format!(
            "its keys or rules are not those of committee {:.16}; check that the bundle and \
             the committee file are from the same cluster",
            named.digest()
        );
        if Description::of(&first) != manifest.committee || named.first_digest() != first.digest() {
            return Err(reader.refuse(foreign));
        }
        if manifest.end < manifest.start {
            return Err(reader.refuse("it ends before it starts"));
        }
        let mut lineage = Lineage::new(Arc::new(first));
        while let Some(handover) = reader.handover()? {
            let before = lineage.since(0).last().map_or(Height(0), |it| it.height());
            let within = before.next()..manifest.end.max(manifest.start.next());
            if !within.contains(&handover.height()) || !lineage.extend(&handover) {
                return Err(reader.refuse("it is not the handover of the committee before it"));
            }
        }
        // Keys that have been retired may have leaked since, so they prove nothing by themselves.
        if let Some(trusted) = trusted.filter(|it| it.epoch() > lineage.at(manifest.end).epoch()) {
            return Err(reader.refuse(format!(
                "it ends before the committee of epoch {} took office, so only retired committees \
                 vouch for it; export a later range, or trust them and give an earlier committee file",
                trusted.epoch()
            )));
        }
        if trusted
            .is_some_and(|it| lineage.get(it.epoch()).is_none_or(|own| own.digest() != it.digest()))
        {
            return Err(reader.refuse(foreign));
        }
        let committee = lineage.at(manifest.start.next()).clone();
        Ok(Self { reader, manifest, lineage, committee })
    }

    /// Shows `visit` each window's pages and, if an engine ordered it, its rows. What `visit` sees
    /// is proven only if this then succeeds.
    pub(crate) fn run(
        mut self,
        plugins: &Plugins,
        watch: &Watch,
        mut visit: impl FnMut(&[Page], Option<Seen>),
    ) -> Result<Proven, AuditError> {
        // A large state then stays out of memory. Without a directory, all of it is there.
        let (mut plugins, directory) = (plugins.clone(), tempfile::tempdir().ok());
        plugins.applications.set_directory(directory.as_ref().map(|it| it.path().into()));
        let actor = |inspector| watch.actor(self.committee.rules(), &plugins, inspector);
        let mut replay = Replay::with_actor(&self.committee, &plugins, actor)?;
        let Manifest { start, end, .. } = self.manifest;
        if start > Height(0) {
            self.restore(&mut replay)?;
        }
        let (before, mut checkpoints) = (replay.executor.executed(), 0);
        watch.notes().next_seq = before.entries;
        watch.notes().next_window = before.windows;

        for height in start.0 + 1..=end.0 {
            let signers = self.lineage.at(Height(height));
            if (signers.epoch() > self.committee.epoch()) != replay.sequencer.has_ended() {
                return Err(self.reader.refuse("its handovers are not where the replay has them"));
            }
            if replay.sequencer.has_ended() {
                let actor = watch.actor(signers.rules(), &plugins, replay.executor.inspector())?;
                replay.hand_over(signers, actor);
                self.committee = signers.clone();
            }
            let what = format_args!("block {height} of the chain");
            let certified = self.reader.expect(&self.committee, what, extends(&replay.block))?;
            let evidence =
                Evidence { reader: RefCell::new(&mut self.reader), committee: &self.committee };
            let sub_dag = replay.frontier.advance(&certified.block, &self.committee, &evidence)?;
            let unnamed = || self.reader.refuse("it is not the header or part that is certified");
            let sub_dag = sub_dag.ok_or_else(unnamed)?;
            let applied = replay.apply(&certified.block, &sub_dag);
            let (pages, reached) = applied.map_err(|cause| self.reader.refuse(cause))?;

            let computed = reached.map(|it| complete(it, &mut replay)).transpose();
            let computed = computed.map_err(|cause| {
                self.reader.refuse(format!("the application's state cannot be saved: {cause}"))
            })?;

            let mut seen = std::mem::take(&mut watch.notes().windows).into_iter();
            pages.chunk_by(|a, b| a.window == b.window).for_each(|it| visit(it, seen.next()));

            let ending = self.lineage.since(self.committee.epoch()).first();
            if let Some(handover) = ending.filter(|it| it.height().0 == height) {
                self.compare(&handover.certified.checkpoint, computed)?;
            }
            // A replica keeps only the checkpoints that it saw certified, so there may be gaps.
            match self.reader.optional::<CertifiedCheckpoint>(&self.committee)? {
                Some(certified) => {
                    self.compare(&certified.checkpoint, computed)?;
                    checkpoints += 1;
                }
                None if height == end.0 => {
                    return Err(self
                        .reader
                        .refuse("no certified checkpoint follows the last block"));
                }
                None => {}
            }
        }

        let two_chain = self.commit_proof(&replay.block)?;
        let after = replay.executor.executed();
        Ok(Proven {
            committee: self.lineage.first().digest().to_string(),
            epoch: self.lineage.at(end).epoch(),
            from: before.entries,
            to: after.entries,
            transactions: after.entries - before.entries,
            windows: before.windows..after.windows,
            blocks: end.0 - start.0,
            checkpoints,
            cycle_cuts: after.cycle_cuts - before.cycle_cuts,
            two_chain,
            log_digest: after.log_digest.to_string(),
            state_digest: after.state_digest.to_string(),
            bytes: self.reader.finish()?,
        })
    }

    /// Takes up the certified snapshot, and the records that it counts on.
    fn restore(&mut self, replay: &mut Replay) -> Result<(), AuditError> {
        let Self { reader, manifest, lineage, .. } = self;
        let committee = lineage.at(manifest.start);
        let ends_epoch = lineage.at(manifest.start.next()).epoch() > committee.epoch();
        let at_start = |it: &Verified<CertifiedCheckpoint>| {
            let Checkpoint { height, snapshot, successor, .. } = it.checkpoint;
            height == manifest.start && snapshot.is_some() && successor.is_some() == ends_epoch
        };
        let what = "the checkpoint of the starting snapshot";
        let checkpoint = reader.expect(committee, what, at_start)?.checkpoint;

        let (mut bytes, mut expected) = (Vec::new(), checkpoint.snapshot);
        while let Some(digest) = expected {
            let named = |chunk: &Verified<Chunk>| chunk.digest() == digest;
            let chunk = reader.expect(committee, "the snapshot's next piece", named)?;
            bytes.extend_from_slice(&chunk.bytes);
            expected = chunk.next;
        }
        let snapshot = Snapshot::decode(&bytes).map_err(|cause| reader.refuse(cause))?;
        if snapshot.frontier.cut().0.len() != committee.size() {
            return Err(reader.refuse("the snapshot is for a committee of another size"));
        }
        replay.restore((snapshot, &checkpoint), None, self)
    }

    fn compare(
        &self,
        certified: &Checkpoint,
        computed: Option<Checkpoint>,
    ) -> Result<(), AuditError> {
        let Some(checkpoint) = computed else {
            return Err(self.reader.refuse("it is a checkpoint where the replay has none"));
        };
        let differs = if checkpoint == *certified {
            return Ok(());
        } else if (checkpoint.height, checkpoint.time) != (certified.height, certified.time) {
            "block"
        } else if checkpoint.log_digest != certified.log_digest {
            "log"
        } else if checkpoint.state_digest != certified.state_digest {
            "application state"
        } else {
            "length or snapshot"
        };
        Err(self.reader.refuse(format!(
            "the replay at height {} does not give the certified {differs}: either the signers \
             broke the rules, or this binary's engine or application is not theirs",
            checkpoint.height
        )))
    }

    /// Whether descendants of `last` follow. If they do, they must end in a two-chain.
    fn commit_proof(&mut self, last: &Block) -> Result<bool, AuditError> {
        let Some(mut child) = self.reader.optional::<CertifiedBlock>(&self.committee)? else {
            return Ok(false);
        };
        if !extends(last)(&child) {
            return Err(self.reader.refuse("it is a block that does not extend the last one"));
        }
        for _ in 0..MAX_PROOF {
            if child.block.is_consecutive() {
                return Ok(true);
            }
            let what = "the next block of the commit proof";
            child = self.reader.expect(&self.committee, what, extends(&child.block))?;
        }
        Err(self.reader.refuse(format!("the commit proof exceeds {MAX_PROOF} blocks")))
    }
}

impl History for Walk<'_> {
    type Error = AuditError;

    fn chunk(&mut self, key: Key) -> Result<Verified<Chunk>, AuditError> {
        let what = "the next chunk of the application's state";
        self.reader.expect(&self.committee, what, |it: &Verified<Chunk>| it.key() == key)
    }

    fn page(&mut self, seq: u64) -> Result<Verified<Page>, AuditError> {
        let what = format_args!("the page of the log at position {seq}");
        self.reader.expect(&self.committee, what, |it: &Verified<Page>| it.first_seq == seq)
    }

    fn altered(&self, _: Key) -> AuditError {
        self.reader.refuse("the records that end here are not the certified ones")
    }

    fn refused(&self, cause: ReplayError) -> AuditError {
        self.reader.refuse(cause)
    }
}

/// The checkpoint that the replay has `reached`, with the digest of its snapshot if one is due.
fn complete(reached: Reached, replay: &mut Replay) -> io::Result<Checkpoint> {
    let Reached { checkpoint, saved, frozen } = reached;
    if let Some(mut state) = frozen {
        let position = Position { height: checkpoint.height, entries: checkpoint.entries };
        while Base::advance(&mut replay.base, &mut state, position)?.is_some() {}
        state.snapshot.keep(position)?;
    }
    let snapshot = saved.map(|saved| {
        let (block, frontier) = (replay.block.clone(), replay.frontier.clone());
        Snapshot { block, frontier, saved, base: replay.base }.digest()
    });
    Ok(Checkpoint { snapshot, ..checkpoint })
}

fn extends(parent: &Block) -> impl FnOnce(&Verified<CertifiedBlock>) -> bool + use<> {
    let parent = parent.id();
    move |child| child.block.parent == parent
}
