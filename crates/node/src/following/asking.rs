//! Putting the stages' questions to their sources.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use flashorder_client::{Credential, Dialer};
use flashorder_network::{FrameReader, FrameWriter};
use flashorder_replica::{Identity, MAX_ANSWER_BYTES};
use flashorder_types::client::{Reply, Request};
use flashorder_types::codec::{self, Blob};
use flashorder_types::epoch::Lineage;
use flashorder_types::messages::Message;
use flashorder_types::{Member, ReplicaId};
use futures_util::stream::{FuturesUnordered, StreamExt};
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use crate::credit::{self, Budget};
use crate::router::Router;

/// The most questions that wait for one source. Others are dropped, and the stages ask again.
const MAX_WAITING: usize = 2;
/// How long an answer may take, with its wait behind other followers.
const ANSWER_TIME: Duration = Duration::from_secs(30);
/// The pause before a source that has hung up is dialled again, as it does when it reloads.
const REDIAL: Duration = Duration::from_millis(20);

/// Starts a task for each of the router's sources, and gives its queue of questions. A task dials only when
/// there is a question.
pub(crate) fn start_asking(
    router: &Arc<Router>,
    identity: &Identity,
    tasks: &mut JoinSet<()>,
) -> Vec<mpsc::Sender<Bytes>> {
    let credential = identity.key.clone().map(Credential::key);
    let dialer = Dialer::default().presenting(credential.as_ref());
    let start = |source| {
        let (queue, questions) = mpsc::channel(MAX_WAITING);
        tasks.spawn(ask(router.clone(), dialer.clone(), source, questions));
        queue
    };
    (0..router.membership.sources.len()).map(start).collect()
}

async fn ask(
    router: Arc<Router>,
    dialer: Dialer,
    source: usize,
    mut questions: mpsc::Receiver<Bytes>,
) {
    let (membership, budget) = (&router.membership, Budget::new(credit::PEER_LANE));
    let (member, name) = (&membership.sources[source], ReplicaId(source as u16));
    let mut connection = None;
    while let Some(question) = questions.recv().await {
        // A connection that was open may have ended since, so the question gets a second try.
        for _ in 0..=usize::from(connection.is_some()) {
            let exchange = async {
                let halves = match &mut connection {
                    Some(open) => open,
                    none => {
                        none.insert(dialer.dial_member(&membership.committee, member, name).await?)
                    }
                };
                pull(halves, question.clone()).await
            };
            match timeout(ANSWER_TIME, exchange).await.unwrap_or_else(|late| Err(late.into())) {
                Ok((bytes, messages)) => {
                    let credit = budget.take(bytes).await;
                    for route in membership.route_answer(source, messages) {
                        router.route(route, &credit);
                    }
                    break;
                }
                Err(why) => {
                    tracing::debug!(source = member.client_address, "no answer: {why}");
                    connection = None;
                    sleep(REDIAL).await;
                }
            }
        }
    }
}

/// Gives the size of the answer, and its messages.
async fn pull(
    (writer, reader): &mut (FrameWriter, FrameReader),
    question: Bytes,
) -> Result<(usize, Vec<Message>), Box<dyn std::error::Error + Send + Sync>> {
    writer.send(codec::encode(&Request::Pull(Blob(question)))).await?;
    let mut answer = Vec::new();
    loop {
        match codec::decode(&reader.next().await?.ok_or("it hung up")?)? {
            Reply::Credit(_) => {}
            Reply::Pulled { bytes, is_last }
                if answer.len() + bytes.0.len() <= MAX_ANSWER_BYTES =>
            {
                answer.extend_from_slice(&bytes.0);
                if is_last {
                    return Ok((answer.len(), flashorder_replica::decode_answer(&answer)?));
                }
            }
            _ => return Err("it sent what is not an answer, or too much".into()),
        }
    }
}

/// Learns the committees before the one in the file, from whoever can prove them. It keeps trying.
pub(crate) async fn discover(identity: &Identity) -> Lineage {
    let (anchor, dialer) = (&identity.committee, Dialer::default());
    let members: Vec<&Member> = match identity.sources.is_empty() {
        true => anchor.predecessors().iter().chain(anchor.members()).collect(),
        false => identity.sources.iter().collect(),
    };
    let ask = async |(index, member)| loop {
        match dialer.lineage(anchor, member, ReplicaId(index)).await {
            Ok(Some(lineage)) if identity.may_start_from(&lineage) => return lineage,
            Ok(_) => {
                tracing::debug!(source = member.client_address, "it does not know the committee")
            }
            Err(why) => tracing::debug!(source = member.client_address, "no answer: {why}"),
        }
        sleep(Duration::from_millis(500)).await;
    };
    let mut asking: FuturesUnordered<_> = (0..).zip(members).map(ask).collect();
    loop {
        if let Ok(Some(lineage)) = timeout(Duration::from_secs(5), asking.next()).await {
            return lineage;
        }
        tracing::warn!(
            "no replica has proved the way to the committee of epoch {}; check that one is running, and \
             that this committee has taken office or, for a new member, may follow the one that has",
            anchor.epoch()
        );
    }
}
