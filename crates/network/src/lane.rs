//! The bounded queue in front of each lane.

use std::{
    collections::VecDeque,
    sync::{Mutex, MutexGuard, PoisonError},
};

use bytes::Bytes;
use tokio::sync::Notify;

use crate::{Lane, frame::Encoder};

const MAX_QUEUED_FRAMES: usize = 8192;
/// A writer stops taking frames once it holds this many bytes outside the queue's count.
const WRITE_BYTES: usize = 256 << 10;

/// Frames waiting for one peer on one lane. Any thread pushes; one writer takes.
pub(crate) struct Queue {
    lane: Lane,
    state: Mutex<State>,
    filled: Notify,
}

#[derive(Default)]
struct State {
    open: bool,
    frames: VecDeque<Bytes>,
    bytes: usize,
}

impl Queue {
    pub(crate) fn new(lane: Lane) -> Self {
        Self { lane, state: Mutex::default(), filled: Notify::new() }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn push(&self, frame: Bytes) -> bool {
        let mut state = self.state();
        let fits = frame.len() <= self.lane.max_frame()
            && state.frames.len() < MAX_QUEUED_FRAMES
            && state.bytes + frame.len() <= self.lane.max_queued();
        if !(state.open && fits) {
            return false;
        }
        state.bytes += frame.len();
        state.frames.push_back(frame);
        drop(state);
        self.filled.notify_one();
        true
    }

    /// Waits for frames, moves some to `encoder`, and returns their bytes.
    pub(crate) async fn take(&self, encoder: &mut Encoder) -> usize {
        while self.state().frames.is_empty() {
            self.filled.notified().await;
        }
        let (mut state, mut taken) = (self.state(), 0);
        while taken < WRITE_BYTES
            && let Some(frame) = state.frames.pop_front()
        {
            taken += frame.len();
            encoder.push(frame);
        }
        state.bytes -= taken;
        taken
    }

    /// Opens or closes the queue, and returns how many waiting frames that discarded.
    pub(crate) fn reset(&self, open: bool) -> usize {
        let old = std::mem::replace(&mut *self.state(), State { open, ..State::default() });
        old.frames.len()
    }

    pub(crate) fn room(&self) -> usize {
        let state = self.state();
        let takes_more = state.open && state.frames.len() < MAX_QUEUED_FRAMES;
        if takes_more { self.lane.max_queued() - state.bytes } else { 0 }
    }

    pub(crate) fn bytes(&self) -> usize {
        self.state().bytes
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_queue_is_bounded_in_frames_and_in_bytes() {
        let queue = Queue::new(Lane::Control);
        for (size, room) in [(0, 8192), (1 << 20, 4), ((1 << 20) + 1, 0)] {
            queue.reset(true);
            let frame = Bytes::from(vec![0; size]);
            assert_eq!((0..10_000).filter(|_| queue.push(frame.clone())).count(), room);
            assert_eq!(queue.reset(false), room);
            assert!(!queue.push(Bytes::new()));
        }
    }

    #[test]
    fn a_queue_that_is_closed_or_out_of_frames_has_no_room() {
        let queue = Queue::new(Lane::Sync);
        assert_eq!(queue.room(), 0);
        queue.reset(true);
        queue.push(Bytes::from(vec![0; 3 << 20]));
        assert_eq!(queue.room(), 5 << 20);
        while queue.push(Bytes::new()) {}
        assert_eq!(queue.room(), 0);
    }
}
