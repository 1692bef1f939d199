//! What format 1 stored, which every later version must open. `tests/fixtures/v1` is one replica of
//! five, with a key that guards nothing, after 40 SmallBank transactions and a snapshot.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use crate::Sandbox;

const LOG_DIGEST: &str = "1b04ba5134bd7e4aaf6db584c14e0faf7c140f4df5101efbf49b23ffdb67b9a9";
const STATE_DIGEST: &str = "40a90d79c62f19fbe8d0d1539f156a8cb1b5bd761cb8b6180ae9cf57c6ece013";

fn copy(from: &Path, to: &Path) {
    fs::create_dir_all(to).unwrap();
    for entry in from.read_dir().unwrap().map(Result::unwrap) {
        let target = to.join(entry.file_name());
        if entry.path().is_dir() {
            copy(&entry.path(), &target);
        } else {
            fs::copy(entry.path(), target).unwrap();
        }
    }
}

/// Git keeps neither empty directories nor a private mode.
fn version_one() -> Sandbox {
    let sandbox = Sandbox::new();
    let (root, keyspace) = (sandbox.0.path(), "node-0/data/db/keyspaces/1");
    copy(&Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/v1"), root);
    for empty in ["tables", "blobs"] {
        fs::create_dir_all(root.join(keyspace).join(empty)).unwrap();
    }
    fs::set_permissions(root.join("node-0/key"), Permissions::from_mode(0o600)).unwrap();
    sandbox
}

#[track_caller]
fn assert_whole(sandbox: &Sandbox, bundle: &str) {
    let found = sandbox.run(&format!("verify {bundle} --committee committee.toml --json")).json(0);
    assert_eq!(found["transactions"], 40);
    assert_eq!([&found["log_digest"], &found["state_digest"]], [LOG_DIGEST, STATE_DIGEST]);
}

#[test]
fn a_bundle_of_format_one_verifies() {
    assert_whole(&version_one(), "log.bundle");
}

#[test]
fn a_replica_starts_on_a_store_of_format_one_and_keeps_its_whole_log() {
    let sandbox = version_one();
    let ran = sandbox.run("node --config node-0/node.toml --exit-with-stdin");
    assert!(ran.status == Some(0) && ran.stderr.contains("running"), "{}", ran.stderr);
    sandbox.run("export --config node-0/node.toml --out again.bundle --json").json(0);
    assert_whole(&sandbox, "again.bundle");
}
