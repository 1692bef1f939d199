//! Shares the process's file descriptors between HTTP and the rest.

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::MAX_CONNECTIONS;

const FEWEST_CONNECTIONS: u64 = 16;

/// The process may not open enough files.
#[derive(Debug, thiserror::Error)]
#[error(
    "the limit of {limit} open files is too low; raise it to {needed} (ulimit -n, or LimitNOFILE)"
)]
pub struct TooFewFiles {
    limit: u64,
    needed: u64,
}

/// Raises the soft limit on open files as far as the HTTP connections and `reserved` other files need
/// and the hard limit allows, and returns how many connections fit.
pub fn room_for_connections(reserved: u64) -> Result<usize, TooFewFiles> {
    let needed = reserved + MAX_CONNECTIONS as u64;
    let limit = getrlimit(Resource::Nofile);
    if limit.current.is_some_and(|soft| soft < needed) {
        let current = Some(limit.maximum.map_or(needed, |hard| hard.min(needed)));
        // If this is refused, the old limit is what there is to share.
        let _ = setrlimit(Resource::Nofile, Rlimit { current, ..limit });
    }
    let limit = getrlimit(Resource::Nofile).current.map_or(needed, |soft| soft.min(needed));
    let room = limit.saturating_sub(reserved);
    if room < FEWEST_CONNECTIONS {
        return Err(TooFewFiles { limit, needed });
    }
    if limit < needed {
        tracing::warn!(
            "the limit of {limit} open files leaves room for {room} HTTP connections; for all \
             {MAX_CONNECTIONS}, raise it to {needed} (ulimit -n, or LimitNOFILE)"
        );
    }
    Ok(room as usize)
}
