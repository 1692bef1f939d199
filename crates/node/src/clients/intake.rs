//! Reading requests within their sender's budget, which all its connections share.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, PoisonError, Weak};
use std::time::Duration;

use bytes::Bytes;
use flashorder_network::FrameReader;
use flashorder_types::client::Sender;
use tokio::time::timeout;

use crate::credit::{self, Budget, Credit};

/// Any connection may be receiving a frame of this size. Longer ones share [`credit::ARRIVING`].
const SHORT_FRAME: usize = 16 << 10;
/// A frame has this many seconds to arrive.
const ARRIVAL_SECONDS: usize = 30;
/// The bytes a second that a long frame must average while others wait for its room.
const LEAST_PACE: usize = 128 << 10;

/// What one sender may have inside the node.
pub(crate) struct Share {
    pub(crate) requests: Budget,
    pub(crate) reads: Budget,
    /// Held by the one question of its followers that is in line for an answer.
    pub(crate) pulls: tokio::sync::Mutex<()>,
}

pub(crate) struct Intake {
    shares: Mutex<HashMap<Sender, Weak<Share>>>,
    arriving: Budget,
    all: Budget,
}

impl Default for Intake {
    fn default() -> Self {
        let (arriving, all) = (Budget::new(credit::ARRIVING), Budget::new(credit::ALL_CLIENTS));
        Self { shares: Mutex::default(), arriving, all }
    }
}

impl Intake {
    /// The share of `sender`, which lasts while any of its connections holds it.
    pub(crate) fn share(&self, sender: Sender) -> Arc<Share> {
        let mut shares = self.shares.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(share) = shares.get(&sender).and_then(Weak::upgrade) {
            return share;
        }
        if shares.len() == shares.capacity() {
            shares.retain(|_, share| share.strong_count() > 0);
        }
        let share = Arc::new(Share {
            requests: Budget::new(credit::SENDER),
            reads: Budget::new(credit::SENDER_READS),
            pulls: Default::default(),
        });
        shares.insert(sender, Arc::downgrade(&share));
        share
    }

    /// Reads a frame whose `length` has arrived, once there is room for it.
    pub(super) async fn read(
        &self,
        reader: &mut FrameReader,
        length: usize,
        share: &Share,
    ) -> Result<(Bytes, Credit), String> {
        let credit = share.requests.take(length).await;
        let is_long = length > SHORT_FRAME;
        let _arriving = if is_long { self.arriving.take(length).await } else { Credit::NONE };
        for seconds in 1..=ARRIVAL_SECONDS {
            if let Ok(frame) = timeout(Duration::from_secs(1), reader.next()).await {
                let frame = frame.map_err(|error| error.to_string())?;
                let frame = frame.ok_or("a request was cut short")?;
                return Ok((frame, self.all.add_to(credit, length).await));
            }
            if is_long && self.is_in_the_way(reader.arrived(), seconds) {
                return Err("a request was slow to arrive while others waited for its room".into());
            }
        }
        Err("a request took over 30 s to arrive".into())
    }

    /// Whether a long frame, of which `arrived` bytes have come in `seconds`, must give up its room.
    fn is_in_the_way(&self, arrived: usize, seconds: usize) -> bool {
        arrived < seconds * LEAST_PACE && self.arriving.try_take(0).is_none()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_long_frame_gives_up_its_room_only_if_it_lags_while_another_waits() {
        let intake = Intake::default();
        let _held = intake.arriving.take(credit::ARRIVING - 2 * SHORT_FRAME).await;
        assert!(!intake.is_in_the_way(0, 3));
        let judge = |kibibytes: usize| intake.is_in_the_way(kibibytes << 10, 3);
        tokio::select! {
            biased;
            _ = intake.arriving.take(3 * SHORT_FRAME) => panic!("there is no such room"),
            judged = async { [0, 383, 384].map(judge) } => assert_eq!(judged, [true, true, false]),
        }
    }
}
