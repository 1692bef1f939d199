//! Expiries for the transactions that come without one.

use std::hash::BuildHasher;
use std::time::Duration;

use flashorder_types::Limits;
use foldhash::HashMap;

/// Replicas remember an id until it expires, so a longer life would cost them memory.
const LIFETIME: Duration = Duration::from_secs(15);

/// Equal payloads with one expiry would be one transaction, so each repeat gets a later millisecond.
#[derive(Default)]
pub(crate) struct Stamps {
    /// What a new payload is given now.
    usual: u64,
    /// By a payload's hash, its last expiry if that is not before `usual`.
    last: HashMap<u64, u64>,
}

impl Stamps {
    /// The expiry for `payload` at `now`, in Unix milliseconds, unless it has been sent too often.
    pub(crate) fn stamp(&mut self, payload: &[u8], limits: &Limits, now: u64) -> Option<u64> {
        let lifetime = LIFETIME.min(limits.max_lifetime / 2).as_millis() as u64;
        // How far a repeat may be moved, which leaves room for clocks that differ.
        let leeway = (limits.max_lifetime.as_millis() as u64 - lifetime) / 2;
        let usual = now + lifetime;
        if std::mem::replace(&mut self.usual, usual) != usual {
            self.last.retain(|_, last| *last >= usual);
        }
        let hash = self.last.hasher().hash_one(payload);
        let stamp = self.last.get(&hash).map_or(usual, |last| last + 1);
        (stamp <= usual + leeway).then(|| *self.last.entry(hash).insert_entry(stamp).get())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn repeats_get_distinct_expiries_within_the_lifetime_and_delay_no_other_payload() {
        let (mut stamps, limits) = (Stamps::default(), &Limits::default());
        let repeats: Vec<_> = std::iter::from_fn(|| stamps.stamp(b"again", limits, 0)).collect();
        assert!(repeats.into_iter().eq(15_000..=37_500));
        assert_eq!(
            [b"other", b"again", b"again"].map(|it| stamps.stamp(it, limits, 1)),
            [Some(15_001), Some(37_501), None]
        );
        assert_eq!((stamps.stamp(b"again", limits, 60_000), stamps.last.len()), (Some(75_000), 1));
    }
}
