//! A key-value store on disk, as a block application.
//!
//! A payload's first 8 bytes are a key, and the rest are its new value. The output is the value that
//! it replaces, and a query is a key.

use std::io::Read;
use std::process::ExitCode;
use std::sync::Arc;

use flashorder::execution::{
    ApplicationError, Block, BlockApplication, DiskMap, MapView, Output, Position, Snapshot, View,
};
use flashorder::types::{Digest, Outcome};
use flashorder::{Plugins, Program};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

struct Store(DiskMap);

impl BlockApplication for Store {
    fn execute(&mut self, block: &Block) -> Result<Vec<Output>, ApplicationError> {
        let outputs = block.transactions.iter().map(|transaction| {
            let Some((key, value)) = transaction.payload().split_at_checked(8) else {
                return Output::new(Outcome::Failed(1), "a payload starts with a key of 8 bytes");
            };
            let replaced = self.0.get(key)?.unwrap_or_default();
            self.0.put(key, value.to_vec())?;
            Output::new(
                Outcome::Applied(0),
                replaced.slice(..replaced.len().min(Output::MAX_BYTES)),
            )
        });
        outputs.collect()
    }

    fn digest(&self) -> Digest {
        self.0.digest()
    }

    fn snapshot(&mut self) -> Box<dyn Snapshot> {
        self.0.snapshot()
    }

    fn restore(&mut self, saved: &mut dyn Read) -> Result<(), ApplicationError> {
        Ok(self.0.restore(saved)?)
    }

    fn kept(&self) -> Option<Position> {
        self.0.kept()
    }

    fn view(&mut self) -> Option<Arc<dyn View>> {
        Some(Arc::new(Values(self.0.view().clone())))
    }
}

struct Values(MapView);

impl View for Values {
    fn query(&self, key: &[u8]) -> Result<Vec<u8>, ApplicationError> {
        self.0.get(key)?.map(Vec::from).ok_or_else(|| ApplicationError::new("there is no such key"))
    }
}

fn main() -> ExitCode {
    let mut plugins = Plugins::builtin();
    plugins
        .applications
        .register_blocks("key-value", |setup| Ok(Store(DiskMap::open(setup.directory)?)));
    Program::new("key-value", plugins).application("key-value").main()
}
