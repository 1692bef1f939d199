//! Byzantine behaviours for test clusters.
//!
//! This crate is internal: depend on `flashorder`, `flashorder-client` or `flashorder-ordering`.
//!
//! Each wraps the production stages and changes what they hear or say. A liar holds its own key and
//! no other, so what it sends is validly signed. None reads a clock or draws on entropy, so a
//! simulation with liars replays exactly. A replica refuses to start with one unless its
//! committee's rules allow it.
//!
//! ```
//! use flashorder_faults::Behaviour;
//! use flashorder_replica::Plugins;
//!
//! let mut plugins = Plugins::builtin();
//! "equivocate-headers".parse::<Behaviour>()?.install(&mut plugins);
//! # Ok::<(), flashorder_faults::UnknownBehaviour>(())
//! ```

pub mod dag;
mod equivocation;
mod leading;
mod lie;
mod noise;
mod observations;
pub mod race;
mod references;
mod withholding;

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use flashorder_replica::{Plugins, Stage, StageId};
use flashorder_types::Signer;
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use equivocation::Equivocate;
use leading::{Censor, FalseTime};
use lie::{Lie, Shameless};
use noise::{Flood, Replay};
use observations::{FrontRun, Invent, Reverse};
use references::{FalseReferences, Whole};
use withholding::{Silent, WithholdBatches, WithholdObservations, WithholdTips};

macro_rules! behaviours {
    ($($variant:ident $name:literal $description:literal,)*) => {
        /// One way for a replica to break the protocol.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        #[non_exhaustive]
        pub enum Behaviour {
            $(#[doc = concat!("`", $name, "`: ", $description, ".")] $variant),*
        }

        impl Behaviour {
            /// All of them.
            pub const ALL: [Behaviour; [$($name),*].len()] = [$(Self::$variant),*];

            /// The name that the command line takes.
            pub fn name(self) -> &'static str {
                match self { $(Self::$variant => $name),* }
            }

            /// What it does, in a line.
            pub fn description(self) -> &'static str {
                match self { $(Self::$variant => $description),* }
            }
        }
    };
}

behaviours! {
    Silent "silent" "stays connected, and sends no protocol message or receipt",
    EquivocateHeaders "equivocate-headers" "signs two headers for each round",
    EquivocateSegments "equivocate-segments" "signs two segments for each place in its log",
    EquivocateProposals "equivocate-proposals" "signs two blocks for each view that it leads",
    ReverseObservations "reverse-observations" "logs the ids of each segment backwards",
    FrontRun "front-run" "copies clients' payloads into new transactions, and logs those first",
    WithholdObservations "withhold-observations" "logs nothing",
    InventIds "invent-ids" "logs an id that has no body before each real one",
    WithholdBatches "withhold-batches" "names batches in its headers, and never hands them over",
    WithholdTips "withhold-tips" "sends each header that asks for no votes to one peer only",
    Censor "censor" "leaves the next replica's headers out of its blocks",
    FalseTime "false-time" "dates its blocks slightly ahead, an hour ahead and in 1970, in turn",
    Replay "replay" "sends old messages again, its own and its peers'",
    Flood "flood" "sends bursts of large requests, false claims and votes for distant views",
    FalseReferences "false-references" "sends short parts whose references name nothing, or other transactions",
    Race "race" "helps a front-runner: logs its copies early and victims late, and leads for itself",
}

impl Behaviour {
    /// Makes every replica that starts from `plugins` behave this way, in place of any behaviour
    /// installed before.
    pub fn install(self, plugins: &mut Plugins) {
        self.install_for(Arc::new(race::copier), plugins);
    }

    /// As [`install`](Self::install), where `race` helps this front-runner.
    pub fn install_for(self, front_runner: Arc<race::FrontRunner>, plugins: &mut Plugins) {
        plugins.tamper = Some(Arc::new(move |signer: &Signer, id, stage| {
            Shameless.around(self.wrap(signer, id, stage, &front_runner))
        }));
    }

    fn wrap(
        self,
        signer: &Signer,
        id: StageId,
        honest: Box<dyn Stage>,
        front_runner: &Arc<race::FrontRunner>,
    ) -> Box<dyn Stage> {
        use StageId::{BatchStore, Consensus, Observer, Primary, Worker};
        match (self, id) {
            (Self::Silent, _) => Silent.around(honest),
            (Self::EquivocateHeaders, Primary) | (Self::EquivocateProposals, Consensus) => {
                Equivocate::new(signer).around(honest)
            }
            (Self::EquivocateSegments, BatchStore) => {
                Equivocate::new(signer).around(Whole.around(honest))
            }
            (Self::FalseReferences, BatchStore) => {
                FalseReferences::default().around(Whole.around(honest))
            }
            (Self::ReverseObservations, Observer) => Reverse.around(honest),
            (Self::FrontRun, _) => FrontRun::new(signer).around(honest),
            (Self::WithholdObservations, Observer) => WithholdObservations.around(honest),
            (Self::InventIds, Observer) => Invent::new(signer).around(honest),
            (Self::WithholdBatches, BatchStore) => {
                WithholdBatches::new(signer).around(Whole.around(honest))
            }
            (Self::WithholdTips, Primary) => WithholdTips::new(signer).around(honest),
            (Self::Censor, Consensus) => Censor::of_next(signer).around(honest),
            (Self::Race, Worker) => {
                race::Colluder::new(signer, front_runner.clone()).around(honest)
            }
            (Self::Race, Consensus) => Censor::of_all(signer).around(honest),
            (Self::FalseTime, Consensus) => FalseTime::new(signer).around(honest),
            (Self::Replay, BatchStore | Primary | Consensus) => Replay::default().around(honest),
            (Self::Flood, Consensus) => Flood::new(signer).around(honest),
            _ => honest,
        }
    }
}

impl fmt::Display for Behaviour {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

impl Serialize for Behaviour {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.name())
    }
}

impl<'de> Deserialize<'de> for Behaviour {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer)?.parse().map_err(de::Error::custom)
    }
}

/// No behaviour has this name.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error(
    "there is no behaviour named {0:?}; choose one of: {names}",
    names = Behaviour::ALL.map(Behaviour::name).join(", ")
)]
pub struct UnknownBehaviour(String);

impl FromStr for Behaviour {
    type Err = UnknownBehaviour;

    fn from_str(name: &str) -> Result<Self, Self::Err> {
        let found = Self::ALL.into_iter().find(|behaviour| behaviour.name() == name);
        found.ok_or_else(|| UnknownBehaviour(name.into()))
    }
}
