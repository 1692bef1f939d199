//! Who a request is from.

use std::sync::Arc;

use axum::http::{HeaderMap, header};
use flashorder_network::{Place, Places};
use flashorder_types::client::Sender;
use tokio::sync::Notify;

use crate::clients::Share;
use crate::router::Router;

/// The sender of a request, and the connection that it came by.
#[derive(Clone)]
pub(super) struct Caller {
    pub(super) sender: Sender,
    pub(super) share: Arc<Share>,
    pub(super) displaced: Arc<Notify>,
}

impl Caller {
    /// A new connection from `host`.
    pub(super) fn new(router: &Router, host: Sender) -> Self {
        Self { sender: host, share: router.intake.share(host), displaced: Arc::default() }
    }

    /// The listed client whose bearer token is in `headers`, if there is one.
    pub(super) fn listed(&self, router: &Router, headers: &HeaderMap) -> Option<Self> {
        let (scheme, token) = headers.get(header::AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
        let roster = router.roster.as_ref().filter(|_| scheme.eq_ignore_ascii_case("bearer"))?;
        let sender = roster.bearer_of(token.trim().as_bytes())?;
        Some(Self { sender, share: router.intake.share(sender), displaced: self.displaced.clone() })
    }

    /// One of `places`. The connection is closed if another sender displaces it.
    pub(super) fn take(&self, places: &Places) -> Option<Place> {
        let displaced = self.displaced.clone();
        places.take(self.sender, move || displaced.notify_one())
    }
}
