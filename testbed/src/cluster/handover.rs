//! Changing a cluster's committee, as its operators would.

use std::fs;
use std::sync::Arc;
use std::time::Duration;

use flashorder_client::load::default_lifetime;
use flashorder_client::{Client, Pipeline, expires_in};
use flashorder_config::{keygen, load_node, write_committee};
use flashorder_types::epoch::Approval;
use flashorder_types::{Committee, Component, ReplicaId, Signer};
use futures_util::future::join_all;
use tokio::time::{sleep, timeout};

use super::{Cluster, POLL};
use crate::Error;

const HANDOVER_TIME: Duration = Duration::from_secs(15);

impl Cluster {
    /// Has the replicas whose files are here approve a committee with `engine`, and with new keys for the
    /// `replaced`. Once that is in office, those start again under their new keys, with empty stores.
    pub(crate) async fn hand_over(
        &mut self,
        replaced: &[ReplicaId],
        engine: Option<&str>,
    ) -> Result<(), Error> {
        let here =
            self.layout.nodes.iter().map(|node| &node.config).filter(|config| config.exists());
        let keys = here.map(|config| Ok(load_node(config)?.signer.key().clone()));
        let keys = keys.collect::<Result<Vec<_>, Error>>()?;
        if !replaced.is_empty() && keys.len() < self.in_office.size() {
            return Err(Error::Usage(
                "a handover can replace keys only in a run on one host".into(),
            ));
        }
        let (current, epoch) = (Arc::new(self.in_office.clone()), self.in_office.epoch() + 1);
        let (mut members, mut rules) = (current.members().to_vec(), current.rules().clone());
        for replica in replaced {
            let config = &self.layout.nodes[replica.index()].config;
            members[replica.index()].key = keygen(&config.with_file_name(format!("key-{epoch}")))?;
        }
        rules.engine = engine.map_or(rules.engine, Component::named);
        let next =
            current.successor(members, rules).map_err(|why| Error::Usage(why.to_string()))?;
        write_committee(&self.directory().join(format!("committee-{epoch}.toml")), &next)?;

        let signers = keys.into_iter().filter_map(|key| Signer::new(key, current.clone()));
        let approved = timeout(HANDOVER_TIME, approve(&current, signers, &next)).await;
        approved
            .map_err(|_| Error::NotReady("the next committee has not taken office".into()))??;
        self.in_office = next;
        replaced.iter().try_for_each(|&replica| self.restart_as_new(replica, epoch))
    }

    fn restart_as_new(&mut self, replica: ReplicaId, epoch: u32) -> Result<(), Error> {
        let config = self.layout.nodes[replica.index()].config.clone();
        let line = |line: &str| match line.split(' ').next() {
            Some("committee_file") => format!("committee_file = \"../committee-{epoch}.toml\"\n"),
            Some("key_file") => format!("key_file = \"key-{epoch}\"\n"),
            Some("data_dir") => format!("data_dir = \"data-{epoch}\"\n"),
            _ => format!("{line}\n"),
        };
        let text = fs::read_to_string(&config).map_err(Error::io("read", &config))?;
        fs::write(&config, text.lines().map(line).collect::<String>())
            .map_err(Error::io("write", &config))?;
        self.liars.retain(|liar| liar.replica != replica);
        self.restart(replica)
    }
}

/// Completes once `next` is in office.
async fn approve(
    current: &Committee,
    signers: impl Iterator<Item = Signer>,
    next: &Committee,
) -> Result<(), Error> {
    let (client, expires_at) =
        (Client::connect(current).await?, expires_in(default_lifetime(current.limits())));
    join_all(signers.map(|signer| client.submit(Approval::transaction(&signer, next, expires_at))))
        .await;
    while Pipeline::<()>::in_office(current).await.is_none() {
        sleep(POLL).await;
    }
    Ok(())
}
