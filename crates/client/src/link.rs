//! The task that keeps a connection to one replica.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use flashorder_network::{FrameReader, FrameWriter};
use flashorder_types::client::{Credit, Receipt, Reply};
use flashorder_types::{Committee, ReplicaId};
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep};

use crate::office::Office;
use crate::{Dialer, Error, frame};

const QUEUED_FRAMES: usize = 32;
const FIRST_PAUSE: Duration = Duration::from_millis(50);
const LONGEST_PAUSE: Duration = Duration::from_secs(1);

pub(crate) enum Event {
    /// A new connection, with its own queue, so that no frame outlives the one it was meant for.
    Up(mpsc::Sender<Bytes>),
    /// A dial failed or the connection ended.
    Down(Error),
    Receipts(Vec<Receipt>),
    Credit(Credit),
}

type Events = mpsc::Sender<(ReplicaId, Event)>;

/// Runs until nobody listens to `events`.
pub(crate) async fn run(
    (office, committee): (&Office, &Arc<Committee>),
    replica: ReplicaId,
    dialer: &Dialer,
    events: Events,
) -> Option<()> {
    let mut pause = FIRST_PAUSE;
    loop {
        let error = match office.dial(dialer, committee, replica).await {
            Ok(halves) => {
                let since = Instant::now();
                let error = serve(halves, replica, &events).await?;
                // Each connection costs a pass over all that is unsettled, so a replica that keeps
                // hanging up earns no quick redial.
                if since.elapsed() > LONGEST_PAUSE {
                    pause = FIRST_PAUSE;
                }
                error
            }
            Err(error) => error,
        };
        events.send((replica, Event::Down(error))).await.ok()?;
        sleep(pause).await;
        pause = (pause * 2).min(LONGEST_PAUSE);
    }
}

/// Gives the error that ended the connection, or `None` if the client is gone.
async fn serve(
    (mut writer, mut reader): (FrameWriter, FrameReader),
    replica: ReplicaId,
    events: &Events,
) -> Option<Error> {
    let (queue, mut frames) = mpsc::channel(QUEUED_FRAMES);
    events.send((replica, Event::Up(queue))).await.ok()?;
    let write = async {
        loop {
            if let Err(cause) = writer.send(frames.recv().await?).await {
                return Some(Error::network(replica, cause));
            }
        }
    };
    let read = async {
        loop {
            match frame::receive(&mut reader, replica).await {
                Ok(Reply::Receipts(receipts)) => {
                    events.send((replica, Event::Receipts(receipts))).await.ok()?;
                }
                Ok(Reply::Credit(credit)) => {
                    events.send((replica, Event::Credit(credit))).await.ok()?;
                }
                Ok(_) => {
                    let problem = "it answered a question that was not asked".into();
                    return Some(Error::Protocol { replica, problem });
                }
                Err(error) => return Some(error),
            }
        }
    };
    tokio::select! {
        end = write => end,
        end = read => end,
    }
}
