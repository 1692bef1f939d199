//! A committee in the form in which it is approved, stored and sent.

use std::collections::BTreeMap;

use flashorder_ordering::Params;
use serde::{Deserialize, Serialize};

use super::Descent;
use crate::codec::at_most;
use crate::{
    Committee, CommitteeError, Component, Digest, Limits, MAX_REPLICAS, Member, ReplicaId, Rules,
    VerifyingKey,
};

/// All of a committee but its application, which is the same in every epoch and may be large.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Charter {
    descent: Option<Descent>,
    #[serde(deserialize_with = "at_most::<_, _, MAX_REPLICAS>")]
    members: Vec<Listing>,
    faults: usize,
    tau: usize,
    gamma: String,
    delta: String,
    lambda: String,
    engine: String,
    engine_options: BTreeMap<String, String>,
    limits: Limits,
    testing: bool,
    fixed_leader: Option<ReplicaId>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Listing {
    key: [u8; 32],
    address: String,
    client_address: String,
}

impl Charter {
    /// The charter of `committee`.
    pub fn of(committee: &Committee) -> Self {
        let Rules { params, engine, application: _, limits, testing, fixed_leader } =
            committee.rules();
        let listing = |member: &Member| Listing {
            key: member.key.to_bytes(),
            address: member.address.clone(),
            client_address: member.client_address.clone(),
        };
        Self {
            descent: committee.descent(),
            members: committee.members().iter().map(listing).collect(),
            faults: params.faults,
            tau: params.tau(),
            gamma: params.gamma.to_string(),
            delta: params.delta.to_string(),
            lambda: params.lambda.to_string(),
            engine: engine.name.clone(),
            engine_options: engine.options.clone(),
            limits: limits.clone(),
            testing: *testing,
            fixed_leader: *fixed_leader,
        }
    }

    /// What members approve. Unlike the committee's own digest, it covers the addresses.
    pub fn digest(&self) -> Digest {
        Digest::of("charter", self)
    }

    /// The epoch of its committee.
    pub fn epoch(&self) -> u32 {
        self.descent.map_or(0, |descent| descent.epoch)
    }

    /// Its committee, with the application of `relative`, which is any committee of the same log.
    pub fn committee(&self, relative: &Committee) -> Result<Committee, CommitteeError> {
        let member = |listing: &Listing| {
            let key = VerifyingKey::from_bytes(&listing.key).or(Err(CommitteeError::Malformed))?;
            Ok(Member::new(key, &listing.address, &listing.client_address))
        };
        let members = self.members.iter().map(member).collect::<Result<_, CommitteeError>>()?;
        let mut params = Params::new(self.members.len(), self.faults).with_tau(self.tau);
        params.gamma = self.gamma.parse().or(Err(CommitteeError::Malformed))?;
        params.delta = self.delta.parse().or(Err(CommitteeError::Malformed))?;
        params.lambda = self.lambda.parse().or(Err(CommitteeError::Malformed))?;
        let rules = Rules {
            params,
            engine: Component { name: self.engine.clone(), options: self.engine_options.clone() },
            application: relative.rules().application.clone(),
            limits: self.limits.clone(),
            testing: self.testing,
            fixed_leader: self.fixed_leader,
        };
        Ok(Committee::descended(members, rules, self.descent)?.with_scheme_of(relative))
    }

    /// Its committee, if that may follow `current`.
    pub fn successor_of(&self, current: &Committee) -> Result<Committee, CommitteeError> {
        let next = self.committee(current)?;
        current.check_successor(&next).map(|()| next)
    }
}
