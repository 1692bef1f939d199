//! How much each client has in flight, and whether it may have more.

use std::collections::BTreeMap;

use flashorder_types::{ClientId, Tuning};

#[derive(Clone, Copy, Debug, Default)]
struct Load {
    count: usize,
    bytes: usize,
}

/// Submissions that were taken and have not had their receipt.
#[derive(Debug)]
pub(super) struct Admission {
    limit: Load,
    /// No client counts for more than the open part of the limit. Its repeats can take it further,
    /// and must not use up the room that is kept for others.
    total: Load,
    clients: BTreeMap<ClientId, Load>,
}

/// What one client may add, while one of its requests is handled.
#[derive(Debug)]
pub(super) struct Allowance {
    room: Load,
    used: Load,
}

impl Allowance {
    pub(super) fn has_room(&self) -> bool {
        self.used.count < self.room.count && self.used.bytes < self.room.bytes
    }

    pub(super) fn spend(&mut self, bytes: usize) {
        self.used.count += 1;
        self.used.bytes += bytes;
    }
}

/// The part of a limit that anyone may fill.
fn open_part(limit: usize) -> usize {
    limit - limit / 4
}

impl Admission {
    pub(super) fn new(tuning: &Tuning) -> Self {
        let limit = Load { count: tuning.max_in_flight, bytes: tuning.max_in_flight_bytes };
        Self { limit, total: Load::default(), clients: BTreeMap::new() }
    }

    /// Anyone may fill three quarters of the limit. The rest is kept for clients that have less than
    /// an even share, counting one more client than there is, so a newcomer always finds room.
    pub(super) fn allowance(&self, client: ClientId) -> Allowance {
        let own = self.clients.get(&client).copied().unwrap_or_default();
        let sharers = self.clients.len() + 1 + usize::from(own.count == 0);
        let room = |limit: usize, total: usize, own: usize| {
            let open = open_part(limit).saturating_sub(total);
            let share = (limit / sharers).saturating_sub(own).min(limit.saturating_sub(total));
            open.max(share)
        };
        let count = room(self.limit.count, self.total.count, own.count);
        let bytes = room(self.limit.bytes, self.total.bytes, own.bytes);
        Allowance { room: Load { count, bytes }, used: Load::default() }
    }

    pub(super) fn charge(&mut self, client: ClientId, Allowance { used, .. }: Allowance) {
        let own = self.clients.get(&client).copied().unwrap_or_default();
        self.set(client, Load { count: own.count + used.count, bytes: own.bytes + used.bytes });
    }

    /// Gives back `count` submissions, at the average size of that client's.
    pub(super) fn answered(&mut self, client: ClientId, count: usize) {
        let Some(&own) = self.clients.get(&client) else { return };
        let count = count.min(own.count);
        let bytes = own.bytes * count / own.count;
        self.set(client, Load { count: own.count - count, bytes: own.bytes - bytes });
    }

    fn set(&mut self, client: ClientId, new: Load) {
        let old = match new.count {
            0 => self.clients.remove(&client),
            _ => self.clients.insert(client, new),
        };
        let (old, Self { limit, total, .. }) = (old.unwrap_or_default(), self);
        let (count, bytes) = (open_part(limit.count), open_part(limit.bytes));
        total.count = total.count - old.count.min(count) + new.count.min(count);
        total.bytes = total.bytes - old.bytes.min(bytes) + new.bytes.min(bytes);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn fill(admission: &mut Admission, client: u64) -> usize {
        let mut allowance = admission.allowance(ClientId(client));
        while allowance.has_room() {
            allowance.spend(10);
        }
        let taken = allowance.used.count;
        admission.charge(ClientId(client), allowance);
        taken
    }

    #[test]
    fn a_greedy_client_leaves_room_for_another_and_yields_to_it_over_time() {
        let mut tuning = Tuning::default();
        tuning.max_in_flight = 1_200;
        let mut admission = Admission::new(&tuning);
        assert_eq!((fill(&mut admission, 1), fill(&mut admission, 1)), (900, 0));
        assert_eq!(fill(&mut admission, 2), 300);
        admission.answered(ClientId(1), 300);
        assert_eq!((fill(&mut admission, 1), fill(&mut admission, 2)), (0, 100));
        admission.answered(ClientId(1), 600);
        admission.answered(ClientId(2), 400);
        assert_eq!((admission.total.count, admission.total.bytes), (0, 0));
        assert!(admission.clients.is_empty());
    }
}
