//! A process's state, as `/v1/status` and `flashorder status` get it.

use flashorder_types::client::Executed;
use flashorder_types::{ReplicaId, Version};
use serde_json::{Value, json};

use crate::router::Router;
use crate::service::Service;
use crate::vitals::Readings;

impl Router {
    /// Why the log is not growing here, if it cannot or should be.
    pub(crate) fn problem(&self, readings: &Readings) -> Option<String> {
        let absent = self.links().filter(|(_, link)| !link.connected).map(|(peer, _)| peer);
        let now = self.clock.now();
        self.vitals
            .slowness(now)
            .or_else(|| readings.problem(&self.committee, &Vec::from_iter(absent), now))
    }
}

impl Service {
    /// The state, with the digests of the log and the application if execution has just given those.
    pub(crate) fn report(&self, fresh: Option<&Executed>) -> Value {
        let router = &self.router;
        let (readings, committee) = (router.vitals.get().clone(), &router.committee);
        let (status, executed) = (&readings.status, fresh.unwrap_or(&readings.status.executed));
        let mut proposals: Vec<(_, Vec<ReplicaId>)> = Vec::new();
        for (&member, choice) in &readings.approvals {
            match proposals.iter_mut().find(|(other, _)| *other == choice) {
                Some((_, members)) => members.push(member),
                None => proposals.push((choice, vec![member])),
            }
        }
        let approvals = proposals.iter().map(|(choice, members)| {
            json!({ "next": choice.committee.to_string(), "replicas": members })
        });
        json!({
            "replica": router.me,
            "role": router.membership.role.name(),
            "version": env!("CARGO_PKG_VERSION"),
            "protocol": Version::LATEST,
            "epoch": committee.epoch(),
            "committee": committee.digest().to_string(),
            "nodes": committee.size(),
            "engine": committee.rules().engine.name,
            "approvals": approvals.collect::<Vec<_>>(),
            "problem": router.problem(&readings),
            "clock_us": router.clock.now(),
            "peers": router.links().filter(|(_, link)| link.connected).count(),
            "round": status.round,
            "view": status.view,
            "leader": status.leader,
            "timeouts": status.timeouts,
            "height": executed.height,
            "entries": executed.entries,
            "log_digest": fresh.map(|it| it.log_digest.to_string()),
            "state_digest": fresh.map(|it| it.state_digest.to_string()),
            "certified_height": status.certified,
            "certified_entries": readings.certified_entries,
            "in_flight": readings.in_flight.max(0),
            "held": readings.held,
            "equivocators": status.equivocators,
        })
    }
}
