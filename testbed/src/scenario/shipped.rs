//! The scenarios and presets that are built into the binary.

macro_rules! files {
    ($folder:literal: $($name:literal),*) => {
        [$(($name, include_str!(concat!("../../scenarios/", $folder, $name, ".toml")))),*]
    };
}

pub(super) const SCENARIOS: [(&str, &str); 11] = files!(
    "": "engines", "replicas", "block-size", "block-size-contention", "block-size-wan", "gamma",
    "condorcet", "front-running", "faults", "latency", "five-regions"
);

pub(super) const PRESETS: [(&str, &str); 2] = files!("links/": "50ms", "five-regions");
