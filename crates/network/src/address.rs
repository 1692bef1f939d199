//! From a `host:port` to a connection.

use std::{
    io,
    net::SocketAddr,
    pin::pin,
    sync::{Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use futures_util::{StreamExt, stream::FuturesUnordered};
use tokio::time::{sleep, timeout};

use crate::{NetworkError, port::HANDSHAKE_TIME};

/// A resolver gives each server 5 s by default, so this leaves time to ask a third.
const LOOKUP_TIME: Duration = Duration::from_secs(12);
/// The head start that each address has on the next, as RFC 8305 recommends.
const STAGGER: Duration = Duration::from_millis(250);
const MAX_ADDRESSES: usize = 8;

/// A replica's `host:port`, and where it last answered.
#[derive(Debug)]
pub(crate) struct Address {
    name: String,
    last_good: Mutex<Option<SocketAddr>>,
}

impl Address {
    pub(crate) fn new(name: &str) -> Self {
        Self { name: name.into(), last_good: Mutex::default() }
    }

    fn last_good(&self) -> MutexGuard<'_, Option<SocketAddr>> {
        self.last_good.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The first success of `dial` among the addresses that a socket at `local` can reach.
    pub(crate) async fn reach<T, F>(
        &self,
        local: Option<SocketAddr>,
        dial: impl Fn(SocketAddr) -> F,
    ) -> Result<T, NetworkError>
    where
        F: Future<Output = Result<T, NetworkError>>,
    {
        let lookup = async { tokio::net::lookup_host(&self.name).await.map(Vec::from_iter) };
        self.race(lookup, local, dial).await
    }

    /// The last good address is dialled without waiting for `lookup`, so a peer that has not moved
    /// needs no resolver. That is safe because the handshake checks the peer's key.
    async fn race<T, F>(
        &self,
        lookup: impl Future<Output = io::Result<Vec<SocketAddr>>>,
        local: Option<SocketAddr>,
        dial: impl Fn(SocketAddr) -> F,
    ) -> Result<T, NetworkError>
    where
        F: Future<Output = Result<T, NetworkError>>,
    {
        let (known, dial) = (*self.last_good(), &dial);
        let attempt = |remote, turn: usize| async move {
            if turn > 0 {
                sleep(STAGGER * turn as u32).await;
            }
            (remote, self.in_time(dial(remote)).await)
        };
        let mut attempts: FuturesUnordered<_> = known.iter().map(|&at| attempt(at, 0)).collect();
        let (mut lookup, mut errors) = (pin!(self.candidates(lookup, local)), Vec::new());
        let mut looking = true;
        loop {
            tokio::select! {
                found = &mut lookup, if looking => {
                    looking = false;
                    let found = found.map_err(|error| errors.push(error)).unwrap_or_default();
                    for remote in found.into_iter().filter(|&remote| Some(remote) != known) {
                        attempts.push(attempt(remote, attempts.len()));
                    }
                }
                Some((remote, result)) = attempts.next() => match result {
                    Ok(reached) => {
                        *self.last_good() = Some(remote);
                        return Ok(reached);
                    }
                    Err(error) => errors.push(error),
                },
                else => break,
            }
        }
        // Any other error says more than silence does.
        let telling = errors.into_iter().find(|error| !matches!(error, NetworkError::NoAnswer(_)));
        Err(telling.unwrap_or_else(|| self.silent()))
    }

    /// Gives `step` of a handshake its time.
    pub(crate) async fn in_time<T>(
        &self,
        step: impl Future<Output = Result<T, NetworkError>>,
    ) -> Result<T, NetworkError> {
        timeout(HANDSHAKE_TIME, step).await.unwrap_or_else(|_| Err(self.silent()))
    }

    fn silent(&self) -> NetworkError {
        NetworkError::NoAnswer(self.name.clone())
    }

    /// The two IP versions in turn, starting with IPv4, since that is where listeners are by default.
    async fn candidates(
        &self,
        lookup: impl Future<Output = io::Result<Vec<SocketAddr>>>,
        local: Option<SocketAddr>,
    ) -> Result<Vec<SocketAddr>, NetworkError> {
        let found = timeout(LOOKUP_TIME, lookup).await;
        let found = found.unwrap_or_else(|_| Err(io::Error::other("the resolver did not answer")));
        let found =
            found.map_err(|cause| NetworkError::Resolve { address: self.name.clone(), cause })?;
        let (mut ranked, mut counts) = (Vec::new(), [0; 2]);
        for mut remote in found {
            remote.set_ip(remote.ip().to_canonical());
            if local.is_none_or(|local| can_reach(local, remote)) {
                let count = &mut counts[usize::from(remote.is_ipv6())];
                ranked.push((*count, remote));
                *count += 1;
            }
        }
        if let Some(local) = local.filter(|_| ranked.is_empty()) {
            return Err(NetworkError::OtherIpVersion { address: self.name.clone(), local });
        }
        ranked.sort_by_key(|(rank, remote)| (*rank, remote.is_ipv6()));
        Ok(ranked.into_iter().map(|(_, remote)| remote).take(MAX_ADDRESSES).collect())
    }
}

fn can_reach(local: SocketAddr, remote: SocketAddr) -> bool {
    local.ip().to_canonical().is_ipv4() == remote.is_ipv4()
        || local.is_ipv6() && local.ip().is_unspecified()
}

#[cfg(test)]
mod tests {
    use std::future::{pending, ready};

    use futures_util::FutureExt;

    use super::*;

    fn at(text: &str) -> SocketAddr {
        text.parse().unwrap()
    }

    async fn found(addresses: &[&str]) -> io::Result<Vec<SocketAddr>> {
        Ok(addresses.iter().map(|text| at(text)).collect())
    }

    /// Only `alive` answers. No packet is sent.
    async fn race(
        address: &Address,
        lookup: impl Future<Output = io::Result<Vec<SocketAddr>>>,
        alive: &str,
    ) -> Result<SocketAddr, NetworkError> {
        let dial = |remote| async move {
            sleep(Duration::from_millis(10)).await;
            if remote == at(alive) { Ok(remote) } else { pending().await }
        };
        address.race(lookup, None, dial).await
    }

    const OLD: &str = "127.0.0.1:1";
    const NEW: &str = "[::1]:1";

    #[tokio::test]
    async fn a_peer_that_has_answered_is_reached_while_the_resolver_is_down() {
        let (address, failing) = (Address::new("a:1"), || ready(Err(io::Error::other("down"))));
        let error = race(&address, failing(), OLD).await.unwrap_err().to_string();
        assert!(error.contains("cannot resolve \"a:1\": down"), "{error}");
        race(&address, found(&[OLD]), OLD).await.unwrap();
        assert_eq!(race(&address, pending(), OLD).await.unwrap(), at(OLD));
        assert_eq!(race(&address, failing(), OLD).await.unwrap(), at(OLD));
    }

    #[tokio::test]
    async fn a_peer_that_has_moved_is_followed_and_a_slow_lookup_leaves_the_handshake_its_time() {
        let address = Address::new("a:1");
        race(&address, found(&[OLD]), OLD).await.unwrap();
        let slow = sleep(HANDSHAKE_TIME).then(|()| found(&[NEW]));
        assert_eq!(race(&address, slow, NEW).await.unwrap(), at(NEW));
        assert_eq!(race(&address, pending(), NEW).await.unwrap(), at(NEW));
    }

    #[tokio::test]
    async fn every_address_of_a_name_is_tried() {
        let all = [OLD, "127.0.0.2:1", NEW];
        for alive in all {
            assert_eq!(race(&Address::new("a:1"), found(&all), alive).await.unwrap(), at(alive));
        }
        let nobody = race(&Address::new("a:1"), found(&all), "127.0.0.3:1").await;
        assert!(matches!(nobody, Err(NetworkError::NoAnswer(name)) if name == "a:1"));
    }

    #[tokio::test]
    async fn a_peer_in_the_other_ip_version_is_blamed_on_the_listener() {
        let error = Address::new(NEW).candidates(found(&[NEW]), Some(at(OLD))).await.unwrap_err();
        assert!(error.to_string().contains("listen on [::]"), "{error}");
    }
}
