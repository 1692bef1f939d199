//! The tasks that each put questions to one replica, which answers them in order.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use flashorder_network::{FrameReader, FrameWriter};
use flashorder_types::client::Reply;
use flashorder_types::{Committee, ReplicaId};
use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep_until, timeout};

use super::{PATIENCE, Reader};
use crate::office::Office;
use crate::{Dialer, frame};

/// The most questions that wait for one replica. It is not asked any more.
const MAX_WAITING: usize = 1_024;
/// The most that it has been sent. The rest may be settled by the others before their turn comes.
const MAX_SENT: usize = 8;
const REDIAL: Duration = Duration::from_millis(250);

/// A request, and where its reply goes. That is dropped if there will be none.
pub(super) type Question = (Bytes, oneshot::Sender<Reply>);

/// The lines to one committee.
pub(super) struct Lines {
    pub(super) committee: Arc<Committee>,
    /// A line to each replica for each lane of questions, and then for the log, so that a slow query
    /// delays no page.
    pub(super) lanes: [Vec<mpsc::Sender<Question>>; Reader::LANES + 1],
    /// Dropping it ends the tasks.
    _tasks: JoinSet<()>,
}

impl Lines {
    pub(super) fn open(office: &Office) -> Self {
        let (mut tasks, committee) = (JoinSet::new(), office.holder());
        let shared = Arc::new((office.clone(), committee.clone(), Dialer::default()));
        let mut open = |replica| {
            let (shared, (line, questions)) = (shared.clone(), mpsc::channel(MAX_WAITING));
            tasks.spawn(
                async move { run((&shared.0, &shared.1), replica, &shared.2, questions).await },
            );
            line
        };
        let lanes = std::array::from_fn(|_| committee.replicas().map(&mut open).collect());
        Self { committee, lanes, _tasks: tasks }
    }
}

/// Runs until nobody can ask any more. It dials only when there is a question.
async fn run(
    (office, committee): (&Office, &Arc<Committee>),
    replica: ReplicaId,
    dialer: &Dialer,
    mut questions: mpsc::Receiver<Question>,
) {
    let mut next_dial = Instant::now();
    while let Some(first) = questions.recv().await {
        sleep_until(next_dial).await;
        if first.1.is_closed() {
            continue;
        }
        next_dial = Instant::now() + REDIAL;
        match office.dial(dialer, committee, replica).await {
            Ok(halves) => drop(converse(halves, replica, first, &mut questions).await),
            Err(error) => tracing::debug!("{error}"),
        }
    }
}

/// Ends when the connection fails, or the replica takes too long.
async fn converse(
    (mut writer, mut reader): (FrameWriter, FrameReader),
    replica: ReplicaId,
    mut question: Question,
    questions: &mut mpsc::Receiver<Question>,
) -> Option<()> {
    let (sent, mut unanswered) = mpsc::channel::<oneshot::Sender<Reply>>(MAX_SENT);
    let closed = writer.closed();
    let write = async {
        loop {
            let (room, (request, asker)) = (sent.reserve().await.ok()?, question);
            if !asker.is_closed() {
                room.send(asker);
                writer.send(request).await.ok()?;
            }
            question = questions.recv().await?;
        }
    };
    let read = async {
        loop {
            let asker = unanswered.recv().await?;
            let answer = async {
                loop {
                    match frame::receive(&mut reader, replica).await.ok()? {
                        Reply::Credit(_) => {}
                        reply => return Some(reply),
                    }
                }
            };
            let _ = asker.send(timeout(PATIENCE, answer).await.ok()??);
        }
    };
    tokio::select! {
        end = write => end,
        end = read => end,
        () = closed => None,
    }
}
