//! A bundle's first record: whose it is, and where it starts and ends.

use std::collections::BTreeMap;
use std::error::Error;

use flashorder_ordering::Params;
use flashorder_types::{
    Committee, Component, Height, Limits, Member, ReplicaId, Rules, VerifyingKey,
};
use serde::{Deserialize, Serialize};

#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Manifest {
    /// The log's first committee. The handovers to any later ones are the next records.
    pub(crate) committee: Description,
    /// The height of the snapshot that it starts from, or 0 for genesis.
    pub(crate) start: Height,
    /// The height of the checkpoint that it ends at.
    pub(crate) end: Height,
}

/// All that is under a committee's digest. Addresses are not, and are left out.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Description {
    pub(crate) digest: String,
    keys: Vec<String>,
    faults: usize,
    tau: usize,
    gamma: String,
    delta: String,
    lambda: String,
    engine: (String, BTreeMap<String, String>),
    application: (String, BTreeMap<String, String>),
    limits: Limits,
    testing: bool,
    fixed_leader: Option<ReplicaId>,
}

impl Description {
    pub(crate) fn of(committee: &Committee) -> Self {
        let Rules { params, engine, application, limits, testing, fixed_leader, .. } =
            committee.rules();
        Self {
            digest: committee.digest().to_string(),
            keys: committee.members().iter().map(|member| hex::encode(member.key)).collect(),
            faults: params.faults,
            tau: params.tau(),
            gamma: params.gamma.to_string(),
            delta: params.delta.to_string(),
            lambda: params.lambda.to_string(),
            engine: (engine.name.clone(), engine.options.clone()),
            application: (application.name.clone(), application.options.clone()),
            limits: limits.clone(),
            testing: *testing,
            fixed_leader: *fixed_leader,
        }
    }

    pub(crate) fn committee(&self) -> Result<Committee, Box<dyn Error>> {
        let member = |text: &String| -> Result<Member, Box<dyn Error>> {
            let mut key = [0; 32];
            hex::decode_to_slice(text, &mut key)?;
            let key = VerifyingKey::from_bytes(&key).map_err(|_| "a key is not on the curve")?;
            Ok(Member::new(key, "", ""))
        };
        let component = |(name, options): &(String, BTreeMap<String, String>)| {
            let mut component = Component::named(name);
            component.options.clone_from(options);
            component
        };
        let mut params = Params::new(self.keys.len(), self.faults).with_tau(self.tau);
        params.gamma = self.gamma.parse()?;
        params.delta = self.delta.parse()?;
        params.lambda = self.lambda.parse()?;
        let mut rules = Rules::new(params, component(&self.engine), component(&self.application));
        (rules.limits, rules.testing) = (self.limits.clone(), self.testing);
        rules.fixed_leader = self.fixed_leader;
        Ok(Committee::new(self.keys.iter().map(member).collect::<Result<_, _>>()?, rules)?)
    }
}
