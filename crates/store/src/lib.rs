//! Durable state of a FlashOrder replica: an ordered map of opaque bytes, on fjall.
//!
//! This crate is internal: depend on `flashorder`, `flashorder-client` or `flashorder-ordering`.
//!
//! # Rules
//!
//! - A commit is atomic, and readers see whole commits only. Once it returns it survives the death
//!   of the process. With `sync`, it and all before it survive a power failure, for one `fdatasync`.
//! - After one commit fails, all later ones fail: what reached the disk is no longer known.
//! - A store that has lost a synced commit refuses to open, because a replica that forgets a vote
//!   may sign twice. Commits are numbered, and the number is copied to the `synced` file after each
//!   sync. That copy is not itself synced, so damage that coincides with a power failure can hide
//!   the loss of the last half minute. Restoring the whole directory from a backup is not detected.
//! - An unfinished or torn tail that was never reported synced is dropped on opening.
//! - A directory belongs to one identity, and to one process at a time.
//!
//! # Limits
//!
//! | what | limit |
//! |---|---|
//! | key, value | [`MAX_KEY`], [`MAX_VALUE`]; a commit with a larger one fails |
//! | memory | three write buffers, each of 8 MiB plus a commit, and 8 MiB of cache |
//! | while the previous buffer waits for the disk or a compaction | a buffer grows to 64 MiB, and then `commit` waits |
//! | threads | one, and a second while reclaiming space |
//! | deleted bytes before space is reclaimed | 64 MiB, or a quarter of the store if that is more |
//! | journal, which is all that opening replays | about 80 MB, and at most 200 MB |
//!
//! Values are kept without copying until their buffer is written, so a value that is a small slice
//! of a large allocation keeps all of it alive until then.
//!
//! # Files
//!
//! `identity` holds the format version and the owner, `synced` the number of the last synced
//! commit, and `db/` the fjall database.

mod directory;
mod engine;
mod error;
mod format;
mod journal;
mod reclaim;
mod store;

pub use error::{ErrorKind, StoreError};
pub use format::{Change, FORMAT_VERSION, MAX_KEY, MAX_VALUE};
pub use store::{Options, Store, StoreSnapshot};
