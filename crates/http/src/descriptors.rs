//! Shares the process's file descriptors between the store and HTTP.

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::NodeError;

/// For the store, which caches 64 files and has some more open while it writes, and for the
/// sockets and runtimes.
const RESERVED: u64 = 160;
const FEWEST_CONNECTIONS: u64 = 16;

/// Raises the soft limit on open files as far as `wanted` HTTP connections need and the hard limit
/// allows, and returns how many connections fit.
pub(crate) fn room_for_connections(wanted: usize) -> Result<usize, NodeError> {
    let needed = RESERVED + wanted as u64;
    let limit = getrlimit(Resource::Nofile);
    if limit.current.is_some_and(|soft| soft < needed) {
        let current = Some(limit.maximum.map_or(needed, |hard| hard.min(needed)));
        // If this is refused, the old limit is what there is to share.
        let _ = setrlimit(Resource::Nofile, Rlimit { current, ..limit });
    }
    let limit = getrlimit(Resource::Nofile).current.map_or(needed, |soft| soft.min(needed));
    let room = limit.saturating_sub(RESERVED);
    if room < FEWEST_CONNECTIONS {
        return Err(NodeError::OpenFiles { limit, needed });
    }
    if limit < needed {
        tracing::warn!(
            "the limit of {limit} open files leaves room for {room} HTTP connections; for all \
             {wanted}, raise it to {needed} (ulimit -n, or LimitNOFILE)"
        );
    }
    Ok(room as usize)
}
