//! A limited number of connections, shared between the hosts that want them.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv6Addr};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

/// Any host may fill three quarters of the places. The rest are kept for hosts that hold fewer than
/// a sixty-fourth of them, so that one host cannot shut out the others. An IPv6 host is a /64.
#[derive(Clone, Debug)]
pub struct Places {
    limit: usize,
    /// How many each host holds, if any.
    held: Arc<Mutex<BTreeMap<IpAddr, usize>>>,
}

/// One of the [`Places`], until it is dropped.
#[derive(Debug)]
pub struct Place {
    places: Places,
    host: IpAddr,
}

impl Places {
    /// As many as `limit`, all free.
    pub fn new(limit: usize) -> Self {
        Self { limit, held: Arc::default() }
    }

    /// A place for a connection from `address`, if its host may have one.
    pub fn take(&self, address: IpAddr) -> Option<Place> {
        let host = match address.to_canonical() {
            IpAddr::V6(ip) => Ipv6Addr::from_bits(ip.to_bits() >> 64 << 64).into(),
            ip => ip,
        };
        let mut held = self.held();
        let is_modest = held.get(&host).is_none_or(|own| *own < self.limit / 64);
        let kept = if is_modest { 0 } else { self.limit / 4 };
        (held.values().sum::<usize>() < self.limit - kept).then(|| {
            *held.entry(host).or_default() += 1;
            Place { places: self.clone(), host }
        })
    }

    fn held(&self) -> MutexGuard<'_, BTreeMap<IpAddr, usize>> {
        self.held.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        let mut held = self.places.held();
        if let Some(own @ 2..) = held.remove(&self.host) {
            held.insert(self.host, own - 1);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn fill(places: &Places, address: &str) -> Vec<Place> {
        std::iter::from_fn(|| places.take(address.parse().unwrap())).collect()
    }

    #[test]
    fn a_greedy_host_leaves_places_for_others_and_gives_its_own_back() {
        let places = Places::new(256);
        let greedy = fill(&places, "127.0.0.1");
        let others: Vec<_> = (2..20).map(|it| fill(&places, &format!("127.0.0.{it}"))).collect();
        assert_eq!(greedy.len(), 192);
        assert!(others.iter().map(Vec::len).eq([4; 16].into_iter().chain([0, 0])));
        drop((greedy, others));
        assert!(places.held().is_empty());
    }

    #[test]
    fn a_host_gains_nothing_by_its_other_addresses() {
        for (first, second) in [("::1", "::2"), ("127.0.0.1", "::ffff:127.0.0.1")] {
            let places = Places::new(256);
            let held = [fill(&places, first), fill(&places, second)];
            assert_eq!(held.each_ref().map(Vec::len), [192, 0]);
        }
    }
}
