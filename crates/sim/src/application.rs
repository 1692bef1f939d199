//! A block application for simulated replicas. Its state depends on everything in every block, and it
//! keeps that state on a disk of its own, which no crash of the replica's store takes back.

use std::io::{self, Cursor, Read};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use flashorder_execution::{ApplicationError, Applications, Block, BlockApplication, Output};
use flashorder_types::state::{Position, Snapshot};
use flashorder_types::{Digest, Outcome};

pub(crate) const NAME: &str = "simulated";
/// The size of a snapshot. At this size, a base lasts for some snapshots and not for a whole run.
const BYTES: usize = 48 << 10;

/// What the application has kept.
#[derive(Clone, Default)]
pub(crate) struct Kept(Arc<Mutex<Option<(Position, Digest)>>>);

impl Kept {
    fn get(&self) -> MutexGuard<'_, Option<(Position, Digest)>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn erase(&self) {
        *self.get() = None;
    }

    /// Registers the application, on this disk.
    pub(crate) fn install(&self, applications: &mut Applications) {
        let disk = self.clone();
        applications.register_blocks(NAME, move |_| {
            let (kept, state) = disk.get().unzip();
            Ok(Chain { state: state.unwrap_or_default(), kept, disk: disk.clone() })
        });
    }
}

struct Chain {
    state: Digest,
    kept: Option<Position>,
    disk: Kept,
}

impl BlockApplication for Chain {
    fn execute(&mut self, block: &Block) -> Result<Vec<Output>, ApplicationError> {
        let header = (block.height, block.time, block.first_seq, block.transactions.len());
        let outputs = block.transactions.iter().map(|transaction| {
            self.state = Digest::of("simulated state", &(self.state, header, transaction.id()));
            let length = usize::from(self.state.0[0] % 4);
            Output::new(Outcome::Applied(length as i64), self.state.0[..length].to_vec())
        });
        outputs.collect()
    }

    fn digest(&self) -> Digest {
        self.state
    }

    fn snapshot(&mut self) -> Box<dyn Snapshot> {
        let bytes = Cursor::new(self.state.0.repeat(BYTES / size_of::<Digest>()));
        Box::new(Frozen { bytes, state: self.state, disk: self.disk.clone() })
    }

    fn restore(&mut self, saved: &mut dyn Read) -> Result<(), ApplicationError> {
        self.disk.erase();
        Ok(saved.read_exact(&mut self.state.0)?)
    }

    fn kept(&self) -> Option<Position> {
        self.kept
    }
}

struct Frozen {
    bytes: Cursor<Vec<u8>>,
    state: Digest,
    disk: Kept,
}

impl Read for Frozen {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        self.bytes.read(into)
    }
}

impl Snapshot for Frozen {
    fn keep(self: Box<Self>, position: Position) -> io::Result<()> {
        match self.disk.get().replace((position, self.state)) {
            Some((last, _)) if last.entries > position.entries => {
                Err(io::Error::other("it went back"))
            }
            _ => Ok(()),
        }
    }
}
