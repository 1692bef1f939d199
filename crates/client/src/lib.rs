//! Sends transactions to a FlashOrder committee and learns what became of them.
//!
//! - [`Client`] is the simple way: `client.submit(transaction).await`.
//! - [`Pipeline`] is the same protocol in batches, with no future per transaction.
//! - [`Follower`] reads the log, and trusts what f + 1 replicas agree on.
//! - [`Reader`] asks about one transaction, a page of the log or the application's state, on the same terms.
//! - [`Connection`] talks to a single replica, and takes its word.
//! - [`load`] generates traffic and measures it.
//!
//! Each starts from the committee, which [`load_committee`] reads from its file. Replicas that list
//! their clients also want a [`Credential`]. All but [`Connection`] follow the committee to its
//! successors, and take what is unsettled with them.
//!
//! # Protocol
//!
//! Every transaction goes to every replica, in the same order. Each replica gives the client
//! credit: how many transactions it may have without a receipt, and how often it may send. The
//! client keeps to what f + 1 of them ask, and the rest waits here, in order. A replica that is slow
//! or away gets whatever is unsettled when it can take more; the others never wait for it. A
//! transaction's [`Fate`] is settled by the first of these:
//!
//! 1. f + 1 replicas give the same `Committed` or `Expired` verdict. Only a replica's first verdict
//!    on something that it was sent counts.
//! 2. Every connected replica has refused it, and no connection was lost while it was unanswered
//!    there, so nobody can have taken it. Until then it goes again to those that said "busy".
//! 3. It has waited for credit for half its life, and is rejected without having been sent.
//! 4. It has been expired for ten seconds, and the client gives up.
//!
//! # Limits
//!
//! | what | limit | beyond it |
//! |---|---|---|
//! | transactions sent and unsettled | the replicas' credit | they wait |
//! | those and the ones that wait | 262,144, and 256 MiB of payload | rejected as busy |
//! | those that wait, from when one has waited too long until none is left | as many as the credit | rejected as busy |
//! | frames queued for one replica | 32 | that replica catches up later |
//! | pause before sending again after "busy" | the transaction's age, from 25 to 800 ms | |
//! | pause between dials | 50 ms, doubling to 1 s | |

mod client;
mod connection;
mod dialer;
mod error;
mod follower;
mod frame;
mod link;
pub mod load;
mod office;
mod pipeline;
mod reader;
mod tracker;

use std::time::{Duration, SystemTime};

use flashorder_types::{Conditions, Timestamp};

pub use client::Client;
pub use connection::Connection;
pub use dialer::Credential;
#[doc(hidden)]
pub use dialer::Dialer;
pub use error::Error;
#[doc(inline)]
pub use flashorder_config::{ConfigError, load_committee};
#[doc(inline)]
pub use flashorder_execution::smallbank;
#[doc(inline)]
pub use flashorder_types::supported as types;
pub use follower::Follower;
pub use load::Rate;
pub use pipeline::Pipeline;
pub use reader::{Answer, Reader};
pub use tracker::Fate;

/// Conditions that a test injects between a client and one replica: on the way there, and back.
#[doc(hidden)]
pub type Link = [Conditions; 2];

/// The `expires_at` of a transaction that is to live for `lifetime` from now.
pub fn expires_in(lifetime: Duration) -> u64 {
    (now() + lifetime).millis()
}

fn now() -> Timestamp {
    Timestamp(0) + SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}
