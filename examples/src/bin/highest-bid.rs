//! An application: an auction in which each payload is a bid in decimal, and must beat the last.
//!
//! ```sh
//! cargo run --bin highest-bid -- init --dir cluster --app highest-bid
//! ```

use std::process::ExitCode;
use std::sync::Arc;

use flashorder::execution::{Application, ApplicationError, Inspector};
use flashorder::types::Outcome;

const MALFORMED: u16 = 1;
const TOO_LOW: u16 = 2;

fn bid(payload: &[u8]) -> Option<i64> {
    str::from_utf8(payload).ok()?.parse().ok()
}

struct HighestBid(i64);

impl Application for HighestBid {
    fn apply(&mut self, payload: &[u8]) -> Outcome {
        match bid(payload) {
            // A Byzantine replica can get a payload past `admit`.
            None => Outcome::Failed(MALFORMED),
            Some(bid) if bid <= self.0 => Outcome::Failed(TOO_LOW),
            Some(bid) => {
                self.0 = bid;
                Outcome::Applied(bid)
            }
        }
    }

    fn save(&self) -> Vec<u8> {
        self.0.to_be_bytes().to_vec()
    }

    fn restore(&mut self, saved: &[u8]) -> Result<(), ApplicationError> {
        let bytes = saved.try_into().map_err(|_| ApplicationError::new("a bid is 8 bytes"))?;
        self.0 = i64::from_be_bytes(bytes);
        Ok(())
    }

    fn inspector(&self) -> Arc<dyn Inspector> {
        Arc::new(BidsOnly)
    }
}

struct BidsOnly;

impl Inspector for BidsOnly {
    fn admit(&self, payload: &[u8]) -> bool {
        bid(payload).is_some()
    }
}

fn main() -> ExitCode {
    let mut plugins = flashorder::Plugins::builtin();
    plugins.applications.register("highest-bid", |_| Ok(HighestBid(0)));
    flashorder::main(plugins)
}
