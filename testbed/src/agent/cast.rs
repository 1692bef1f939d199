//! Connecting a host's clients, before any host's load begins.

use std::fmt;

use flashorder_client::Dialer;
use flashorder_client::load::{Generator, Options};
use flashorder_execution::Applications;
use flashorder_types::Committee;
use futures_util::{StreamExt, TryStreamExt, stream};

use super::hostile::Attacker;
use crate::Error;
use crate::script::{ClientPart, Hostility, Part};

/// How many clients connect at once. A replica limits the handshakes from one address.
const AT_ONCE: usize = 16;

/// One host's part in a run, and the clients that will play it.
pub(super) struct Cast {
    pub(super) part: Part,
    pub(super) generators: Vec<Generator>,
    pub(super) hostile: Option<Attacker>,
}

impl Cast {
    /// A hostile client goes first, so that the others find what it has left them.
    pub(super) async fn connect(
        committee: &Committee,
        part: Part,
        applications: &Applications,
    ) -> Result<Self, Error> {
        let attacks_here = part.clients.iter().any(|client| client.number == 0);
        let hostile = match part.attackers.hostile {
            plan if attacks_here && plan.kind != Hostility::None => {
                Some(Attacker::connect(committee, plan).await?)
            }
            _ => None,
        };
        let dialer = Dialer::default();
        let connect = |client: ClientPart| {
            let mut options = Options::new(client.rate, part.duration);
            (options.drain, options.links) = (part.drain, client.links);
            let payloads = part.workload.payloads(committee.rules(), applications, client.seed);
            let dialer = dialer.clone();
            async move { Ok(Generator::connect(dialer, committee, &options, payloads?).await?) }
        };
        let generators = stream::iter(part.clients.clone()).map(connect).buffered(AT_ONCE);
        let generators: Result<_, Error> = generators.try_collect().await;
        Ok(Self { generators: generators?, part, hostile })
    }
}

impl fmt::Debug for Cast {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Cast").field("part", &self.part).finish_non_exhaustive()
    }
}
