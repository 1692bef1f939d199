//! The committee: who the replicas are, and every setting that affects the order.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use ed25519_dalek::VerifyingKey;
use flashorder_ordering::{Infeasible, Params};
use serde::{Deserialize, Serialize};

use crate::epoch::{Descent, MAX_EPOCH};
use crate::{Digest, Ed25519, GRACE, Hasher, Kind, ReplicaId, Scheme, Signature};

/// The largest committee.
pub const MAX_REPLICAS: usize = 128;

/// One replica.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Member {
    /// Its public key.
    pub key: VerifyingKey,
    /// Where other replicas reach it, as `host:port`.
    pub address: String,
    /// Where clients reach it over QUIC, as `host:port`.
    pub client_address: String,
}

impl Member {
    /// A replica with this key and these addresses.
    pub fn new(
        key: VerifyingKey,
        address: impl Into<String>,
        client_address: impl Into<String>,
    ) -> Self {
        Self { key, address: address.into(), client_address: client_address.into() }
    }
}

/// An engine or an application, chosen by name.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Component {
    /// The name it is registered under.
    pub name: String,
    /// Settings that only it understands.
    pub options: BTreeMap<String, String>,
}

impl Component {
    /// The component of this name, with no options.
    pub fn named(name: impl Into<String>) -> Self {
        Self { name: name.into(), options: BTreeMap::new() }
    }
}

/// Limits that all replicas must share, because they decide what is ordered.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Limits {
    /// The largest payload, in bytes.
    pub max_payload_bytes: usize,
    /// How far ahead a transaction may expire.
    #[serde(with = "humantime_serde")]
    pub max_lifetime: Duration,
    /// How far one honest replica's clock may be ahead of another's.
    #[serde(with = "humantime_serde")]
    pub max_clock_skew: Duration,
    /// The most transactions that the engine orders at once.
    pub max_window: usize,
    /// The most entries of one replica's log that may wait for their bodies.
    pub max_unready: usize,
    /// The least block time between checkpoints.
    #[serde(with = "humantime_serde")]
    pub checkpoint_interval: Duration,
    /// The block time between snapshots, which bounds what a restart replays.
    #[serde(with = "humantime_serde")]
    pub snapshot_interval: Duration,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            max_payload_bytes: 64 << 10,
            max_lifetime: Duration::from_secs(60),
            max_clock_skew: Duration::from_secs(2),
            max_window: 4_096,
            max_unready: 1 << 18,
            checkpoint_interval: Duration::from_secs(1),
            snapshot_interval: Duration::from_secs(20),
        }
    }
}

impl Limits {
    /// How far ahead of our clock an honest replica's ids may expire, if they reached it by way of
    /// this many clocks. An id's expiry is rounded up to a second.
    #[doc(hidden)]
    pub fn reach(&self, clocks: u32) -> Duration {
        self.max_lifetime + clocks * self.max_clock_skew + Duration::from_secs(1)
    }

    /// How long after it was logged an id may still have to be remembered. A replica keeps its own
    /// segments at least this long, so that it never logs an id twice.
    #[doc(hidden)]
    pub fn memory(&self) -> Duration {
        self.reach(2) + GRACE
    }

    /// Checks that each limit is in its range.
    pub fn check(&self) -> Result<(), CommitteeError> {
        let within = |name, value: u128, min, max, unit| {
            if (min..=max).contains(&value) {
                return Ok(());
            }
            Err(CommitteeError::Limit { name, value, min, max, unit })
        };
        let window = flashorder_ordering::MAX_WINDOW as u128;
        within("max_payload_bytes", self.max_payload_bytes as u128, 1, 256 << 10, "")?;
        within("max_lifetime", self.max_lifetime.as_millis(), 1_000, 600_000, "ms")?;
        within("max_clock_skew", self.max_clock_skew.as_millis(), 10, GRACE.as_millis(), "ms")?;
        within("checkpoint_interval", self.checkpoint_interval.as_millis(), 10, 60_000, "ms")?;
        within("snapshot_interval", self.snapshot_interval.as_millis(), 100, 600_000, "ms")?;
        within("max_window", self.max_window as u128, 1, window, "")?;
        within("max_unready", self.max_unready as u128, 16, 1 << 22, "")
    }
}

/// Everything besides membership that affects the order.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Rules {
    /// n, f, γ, δ and λ.
    pub params: Params,
    /// The ordering engine.
    pub engine: Component,
    /// The application.
    pub application: Component,
    /// Shared limits.
    pub limits: Limits,
    /// Whether replicas may be told to misbehave. It is under the digest, so every operator must
    /// have agreed to it.
    pub testing: bool,
    /// For tests of what a leader can gain: this replica leads every view but those that follow a
    /// timeout. It needs `testing`.
    pub fixed_leader: Option<ReplicaId>,
}

impl Rules {
    /// Rules with the default limits.
    pub fn new(params: Params, engine: Component, application: Component) -> Self {
        let limits = Limits::default();
        Self { params, engine, application, limits, testing: false, fixed_leader: None }
    }
}

/// Why a committee cannot run.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum CommitteeError {
    /// This number of replicas is out of range.
    #[error("a committee has 1 to {MAX_REPLICAS} replicas, not {0}")]
    Size(usize),
    /// The members do not number n.
    #[error("the parameters are for {expected} replicas, but {found} are listed")]
    Mismatch {
        /// n.
        expected: usize,
        /// The number of members.
        found: usize,
    },
    /// These two replicas have one key.
    #[error("replicas {0} and {1} have the same key; give each its own with `flashorder keygen`")]
    SharedKey(usize, usize),
    /// This replica's key is of low order.
    #[error("replica {0} has a weak key that anyone could sign for; run `flashorder keygen`")]
    WeakKey(usize),
    /// One of the [`Limits`] is out of range.
    #[error("{name} must be from {min}{unit} to {max}{unit}, not {value}{unit}")]
    Limit {
        /// Its name.
        name: &'static str,
        /// Its value.
        value: u128,
        /// The least allowed.
        min: u128,
        /// The most allowed.
        max: u128,
        /// The unit of those three, if any.
        unit: &'static str,
    },
    /// [`Rules::fixed_leader`] is not allowed.
    #[error("fixed_leader must be one of the replicas, and needs allow_byzantine = true")]
    FixedLeader,
    /// n, f, γ, δ or λ is outside the range where the guarantees hold.
    #[error(transparent)]
    Infeasible(#[from] Infeasible),
    /// A key or a parameter that came from a peer is not one.
    #[error("a key or a parameter is malformed")]
    Malformed,
    /// The epoch is out of range.
    #[error("a committee that has a predecessor is of epoch 1 to {MAX_EPOCH}, not {0}")]
    Epoch(u32),
    /// A next committee does not name the committee with this digest as its predecessor.
    #[error(
        "it does not name committee {0:.16} as its predecessor; write it with `flashorder committee \
         next`, from the file of the committee that is in office"
    )]
    Predecessor(Digest),
    /// A next committee has another application.
    #[error("the application and its options cannot change, because its state carries on")]
    Application,
}

/// A feasible committee.
#[derive(Clone, Debug)]
pub struct Committee {
    members: Vec<Member>,
    rules: Rules,
    descent: Option<Descent>,
    predecessors: Vec<Member>,
    digest: Digest,
    scheme: Arc<dyn Scheme>,
}

impl Committee {
    /// Checks that these replicas can keep the guarantees under these rules.
    pub fn new(members: Vec<Member>, rules: Rules) -> Result<Self, CommitteeError> {
        Self::descended(members, rules, None)
    }

    /// The committee that is to take over from this one.
    pub fn successor(&self, members: Vec<Member>, rules: Rules) -> Result<Self, CommitteeError> {
        let next = Self::descended(members, rules, Some(self.next_descent()))?;
        self.check_successor(&next)
            .map(|()| next.with_scheme_of(self).following(self.members.clone()))
    }

    /// Checks that `next` may take over from this committee.
    pub fn check_successor(&self, next: &Self) -> Result<(), CommitteeError> {
        if next.descent != Some(self.next_descent()) {
            return Err(CommitteeError::Predecessor(self.digest));
        }
        if next.rules.application != self.rules.application {
            return Err(CommitteeError::Application);
        }
        Ok(())
    }

    fn next_descent(&self) -> Descent {
        Descent { epoch: self.epoch() + 1, predecessor: self.digest, first: self.first_digest() }
    }

    /// As [`new`](Self::new), for a committee of any epoch.
    #[doc(hidden)]
    pub fn descended(
        members: Vec<Member>,
        rules: Rules,
        descent: Option<Descent>,
    ) -> Result<Self, CommitteeError> {
        let Rules { params, engine, application, limits, testing, fixed_leader } = &rules;
        if let Some(descent) = descent.filter(|it| !(1..=MAX_EPOCH).contains(&it.epoch)) {
            return Err(CommitteeError::Epoch(descent.epoch));
        }
        if !(1..=MAX_REPLICAS).contains(&members.len()) {
            return Err(CommitteeError::Size(members.len()));
        }
        if params.nodes != members.len() {
            return Err(CommitteeError::Mismatch { expected: params.nodes, found: members.len() });
        }
        for (index, member) in members.iter().enumerate() {
            if member.key.is_weak() {
                return Err(CommitteeError::WeakKey(index));
            }
            if let Some(twin) = members[..index].iter().position(|other| other.key == member.key) {
                return Err(CommitteeError::SharedKey(twin, index));
            }
        }
        params.check()?;
        limits.check()?;
        if fixed_leader.is_some_and(|leader| !testing || leader.index() >= members.len()) {
            return Err(CommitteeError::FixedLeader);
        }

        // Addresses are left out, so that an operator can move a replica.
        let keys: Vec<_> = members.iter().map(|member| member.key.to_bytes()).collect();
        // In full, so that a new limit cannot be left out.
        let Limits {
            max_payload_bytes,
            max_lifetime,
            max_clock_skew,
            max_window,
            max_unready,
            checkpoint_interval,
            snapshot_interval,
        } = limits;
        let digest = Hasher::new("committee")
            .value(&keys)
            .value(&(params.faults, params.tau(), params.gamma, &params.delta, params.lambda))
            .value(&(engine, application))
            .value(&(max_payload_bytes, max_window, max_unready))
            .value(&(max_lifetime, max_clock_skew))
            .value(&(checkpoint_interval, snapshot_interval, testing, fixed_leader))
            .finish();
        let digest = descent.map_or(digest, |it| Digest::of("next committee", &(digest, it)));
        Ok(Self {
            members,
            rules,
            descent,
            predecessors: Vec::new(),
            digest,
            scheme: Arc::new(Ed25519::default()),
        })
    }

    /// The same committee under another signature scheme, for simulation.
    #[must_use]
    #[doc(hidden)]
    pub fn with_scheme(self, scheme: Arc<dyn Scheme>) -> Self {
        Self { scheme, ..self }
    }

    pub(crate) fn with_scheme_of(self, other: &Self) -> Self {
        self.with_scheme(other.scheme.clone())
    }

    /// How many committees its log had before it.
    pub fn epoch(&self) -> u32 {
        self.descent.map_or(0, |descent| descent.epoch)
    }

    /// Where it stands among those, unless it is the first.
    #[doc(hidden)]
    pub fn descent(&self) -> Option<Descent> {
        self.descent
    }

    /// The same committee, which knows where the members of the one before it are.
    #[must_use]
    #[doc(hidden)]
    pub fn following(self, predecessors: Vec<Member>) -> Self {
        Self { predecessors, ..self }
    }

    /// The members of the committee before it, if its file lists them. A new member first asks them.
    #[doc(hidden)]
    pub fn predecessors(&self) -> &[Member] {
        &self.predecessors
    }

    /// The digest of its log's first committee.
    #[doc(hidden)]
    pub fn first_digest(&self) -> Digest {
        self.descent.map_or(self.digest, |descent| descent.first)
    }

    /// The digest of the keys, the rules and the predecessor. It is under every signature.
    pub fn digest(&self) -> Digest {
        self.digest
    }

    /// The replicas, in order.
    pub fn members(&self) -> &[Member] {
        &self.members
    }

    /// The rules.
    pub fn rules(&self) -> &Rules {
        &self.rules
    }

    /// The shared limits.
    pub fn limits(&self) -> &Limits {
        &self.rules.limits
    }

    /// n, the number of replicas.
    pub fn size(&self) -> usize {
        self.members.len()
    }

    /// f, the most replicas that may be Byzantine.
    pub fn faults(&self) -> usize {
        self.rules.params.faults
    }

    /// n − f, the signatures that make a certificate.
    pub fn quorum(&self) -> usize {
        self.size() - self.faults()
    }

    /// Every replica, in order.
    pub fn replicas(&self) -> impl Iterator<Item = ReplicaId> + Clone + use<> {
        (0..self.size() as u16).map(ReplicaId)
    }

    /// The replica that owns `key`.
    pub fn position(&self, key: &VerifyingKey) -> Option<ReplicaId> {
        self.replicas().find(|replica| self.members[replica.index()].key == *key)
    }

    /// Whether `signer` is a member and signed `digest` as a message of the given kind.
    #[must_use]
    #[doc(hidden)]
    pub fn verify(
        &self,
        signer: ReplicaId,
        kind: Kind,
        digest: &Digest,
        signature: &Signature,
    ) -> bool {
        self.members.get(signer.index()).is_some_and(|member| {
            self.scheme.verify(&member.key, &self.statement(kind, digest), signature)
        })
    }

    pub(crate) fn scheme(&self) -> &dyn Scheme {
        &*self.scheme
    }

    pub(crate) fn statement(&self, kind: Kind, digest: &Digest) -> Digest {
        let mut bytes = [0; 33];
        bytes[0] = kind as u8;
        bytes[1..].copy_from_slice(&digest.0);
        Digest(*blake3::keyed_hash(&self.digest.0, &bytes).as_bytes())
    }
}
