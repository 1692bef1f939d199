//! The store, through its public interface and its files.

mod commits;
mod damage;
mod opening;

use std::path::Path;

use bytes::Bytes;
use flashorder_store::{Change, ErrorKind, Options, Store};

fn open(dir: &Path) -> Store {
    Store::open(dir, b"me", Options::default()).unwrap()
}

/// Why `dir` does not open. The message must name it.
fn refusal(dir: &Path) -> ErrorKind {
    let error = Store::open(dir, b"me", Options::default()).unwrap_err();
    assert!(error.to_string().contains(dir.to_str().unwrap()), "{error}");
    error.kind().clone()
}

fn key(index: u64) -> Bytes {
    [&[7][..], &index.to_be_bytes()].concat().into()
}

fn put(index: u64, size: usize) -> Change {
    Change::Put(key(index), vec![index as u8 + 1; size].into())
}

fn contents(store: &Store) -> Vec<(Bytes, Bytes)> {
    store.range(b"", b"\xff").map(Result::unwrap).collect()
}
