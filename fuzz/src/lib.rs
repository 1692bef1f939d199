//! The targets' bodies. They live with the replica's tests, which run them on seeded input.

#![allow(dead_code, reason = "the tests use more of these modules than the targets do")]

#[path = "../../tests/replica/five.rs"]
mod five;
#[path = "../../tests/replica/net.rs"]
mod net;
#[path = "../../tests/replica/targets.rs"]
mod targets;

macro_rules! export {
    ($($target:ident)*) => {
        $(pub fn $target(bytes: &[u8]) {
            targets::$target(bytes);
        })*
    };
}

export! {
    client_reply client_request order_input peer_frame peer_session smallbank snapshot toml_files typed_value
}
