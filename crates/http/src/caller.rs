//! Who a request is from.

use std::sync::Arc;

use axum::http::{HeaderMap, header};
use flashorder_config::Roster;
use flashorder_network::{Place, Places};
use flashorder_types::client::Sender;
use tokio::sync::Notify;

/// The sender of a request, and the connection that it came by. Every request has one as an extension.
#[derive(Clone, Debug)]
pub struct Caller {
    pub(crate) sender: Sender,
    pub(crate) displaced: Arc<Notify>,
}

impl Caller {
    /// A new connection from `host`.
    pub(crate) fn new(host: Sender) -> Self {
        Self { sender: host, displaced: Arc::default() }
    }

    /// The listed client whose bearer token is in `headers`, if there is one.
    pub(crate) fn listed(&self, roster: &Roster, headers: &HeaderMap) -> Option<Self> {
        let (scheme, token) = headers.get(header::AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
        let sender = roster.bearer_of(token.trim().as_bytes());
        let sender = sender.filter(|_| scheme.eq_ignore_ascii_case("bearer"))?;
        Some(Self { sender, displaced: self.displaced.clone() })
    }

    /// Whether the two have one token or, without tokens, one address. Share things out by this.
    pub fn is_same_sender(&self, other: &Self) -> bool {
        self.sender == other.sender
    }

    /// Its token or, without one, its address.
    #[doc(hidden)]
    pub fn sender(&self) -> Sender {
        self.sender
    }

    /// One of `places`. The connection is closed if another sender displaces it.
    #[doc(hidden)]
    pub fn take(&self, places: &Places) -> Option<Place> {
        let displaced = self.displaced.clone();
        places.take(self.sender, move || displaced.notify_one())
    }
}
