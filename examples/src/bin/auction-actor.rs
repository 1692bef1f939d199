//! The deep level: a whole ordering actor, with its own release rule and its own state.
//!
//! This one is a frequent batch auction. It lets ready transactions gather for a period of block
//! time, then releases them together, shuffled by a seed that every earlier auction has fed.
//!
//!     cargo run --release --bin auction-actor -- testbed --engine auction

use std::{process::ExitCode, time::Duration};

use flashorder::sequencing::{ActorError, Decision, OrderingActor, Pending};
use flashorder::types::{Digest, Rules, Timestamp, codec};

struct Auction {
    period: Duration,
    /// When the open auction closes. This and the seed are what must survive a restart.
    closes: Option<Timestamp>,
    seed: Digest,
}

impl Auction {
    /// `period_ms` comes from the engine's options in the committee file.
    fn new(rules: &Rules) -> Result<Self, ActorError> {
        let mut period = 200;
        for (option, value) in &rules.engine.options {
            period = match (option.as_str(), value.parse()) {
                ("period_ms", Ok(millis @ 1..=5_000)) => millis,
                _ => return Err(ActorError::new("its one option is period_ms, from 1 to 5000")),
            };
        }
        Ok(Self { period: Duration::from_millis(period), closes: None, seed: Digest::default() })
    }
}

impl OrderingActor for Auction {
    fn order(&mut self, pending: &Pending) -> Result<Decision, ActorError> {
        let ready = pending.ready();
        let mut bids: Vec<u32> = pending.bodies().to_vec();
        bids.retain(|&slot| ready[slot as usize]);
        let closes = self.closes.unwrap_or(pending.time() + self.period);
        self.closes = (!bids.is_empty() && pending.time() < closes).then_some(closes);
        if bids.is_empty() || self.closes.is_some() {
            return Ok(Decision::default());
        }

        let ids: Vec<_> = bids.iter().map(|&slot| pending.id(slot)).collect();
        self.seed = Digest::of("auction seed", &(self.seed, ids));
        bids.sort_by_cached_key(|&slot| Digest::of("auction draw", &(self.seed, pending.id(slot))));
        let windows = bids.chunks(pending.rules().limits.max_window);
        Ok(Decision::new(windows.map(<[u32]>::to_vec).collect()))
    }

    /// Without this, the last auction of a burst would wait for more traffic to close it.
    fn deadline(&self) -> Option<Timestamp> {
        self.closes
    }

    fn save(&self) -> Vec<u8> {
        codec::encode(&(self.closes, self.seed)).to_vec()
    }

    fn restore(&mut self, saved: &[u8]) -> Result<(), ActorError> {
        (self.closes, self.seed) = codec::decode(saved).map_err(ActorError::new)?;
        Ok(())
    }
}

fn main() -> ExitCode {
    let mut plugins = flashorder::Plugins::builtin();
    plugins.actors.register("auction", Auction::new);
    flashorder::main(plugins)
}

#[test]
fn conforms() {
    let engine = flashorder::types::Component::named("auction");
    flashorder::sequencing::conformance::check(engine, Auction::new).unwrap();
}
