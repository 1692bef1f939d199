//! The annotated files in `config/` list every key, each with its default.

use std::fs;
use std::path::Path;

use flashorder_config::{keygen, load_committee, load_node, public_key_text};
use flashorder_types::{Limits, SigningKey, Tuning};
use toml::Table;

fn example(name: &str) -> Table {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../config").join(name);
    fs::read_to_string(path).unwrap().parse().unwrap()
}

#[test]
fn the_examples_list_every_limit_and_tuning_key() {
    let keys = |table: &Table| table.keys().cloned().collect::<Vec<_>>();
    for (file, name, defaults) in [
        ("committee.toml", "limits", Table::try_from(Limits::default())),
        ("node.toml", "tuning", Table::try_from(Tuning::default())),
    ] {
        let listed = keys(example(file)[name].as_table().unwrap());
        assert_eq!(listed, keys(&defaults.unwrap()), "[{name}] in config/{file}");
    }
}

#[test]
fn the_examples_mean_the_same_without_their_optional_keys() {
    let dir = tempfile::tempdir().unwrap();
    let (mut committee, mut node) = (example("committee.toml"), example("node.toml"));
    let public = public_key_text(&keygen(&dir.path().join("key")).unwrap());
    committee["replica"][0]["public_key"] = public.into();
    let load = |committee: &Table, node: &Table| {
        fs::write(dir.path().join("committee.toml"), committee.to_string()).unwrap();
        fs::write(dir.path().join("node.toml"), node.to_string()).unwrap();
        let config = load_node(&dir.path().join("node.toml")).unwrap();
        let listeners = [config.listen, config.client_listen, config.http_listen];
        let rules = config.signer.committee().rules().clone();
        (rules, listeners, config.data_dir, config.fsync, config.tuning)
    };

    let listed = load(&committee, &node);
    committee
        .retain(|key, _| ["version", "faults", "engine", "application", "replica"].contains(&key));
    node.retain(|key, _| ["version", "committee_file", "key_file"].contains(&key));
    assert_eq!(listed, load(&committee, &node));
}

/// The defaults are under the digest, so a new one would turn such a file into another committee.
#[test]
fn a_committee_file_of_version_one_without_optional_keys_keeps_its_digest() {
    let key = public_key_text(&SigningKey::from_bytes(&[1; 32]).verifying_key());
    let text = format!(
        "version = 1\nfaults = 0\nengine.name = 'flashorder-strict'\napplication.name = 'log'\n\
         [[replica]]\npublic_key = '{key}'\naddress = 'localhost:1'\nclient_address = 'localhost:2'"
    );
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, text).unwrap();
    let digest = load_committee(file.path()).unwrap().digest().to_string();
    assert_eq!(digest, "e67850b91dd022ab09106f93f7167c02ea6fdb1a18f3ddff79a61a1f35569f47");
}
