//! The ports of a mock committee.

use flashorder_network::{ClientListener, FrameReader, FrameWriter};
use flashorder_ordering::Params;
use flashorder_types::{Committee, Component, Member, Rules, SigningKey};

/// Five replicas with f = 1 that give each connection to `serve`, with the replica's number.
pub(crate) fn committee<F: Future<Output = Option<()>> + Send + 'static>(
    serve: impl Fn(usize, (FrameWriter, FrameReader)) -> F + Clone + Send + 'static,
) -> Committee {
    let keys: Vec<_> = (1..=5).map(|seed| SigningKey::from_bytes(&[seed; 32])).collect();
    let at = |addresses: &[String]| {
        let members = keys.iter().zip(addresses);
        let members = members.map(|(key, at)| Member::new(key.verifying_key(), "", at));
        let (engine, application) = (Component::named("none"), Component::named("smallbank"));
        Committee::new(members.collect(), Rules::new(Params::new(5, 1), engine, application))
    };
    let digest = at(&vec![String::new(); 5]).unwrap().digest();
    let mut addresses = Vec::new();
    for (replica, key) in keys.iter().enumerate() {
        let port = ClientListener::bind("127.0.0.1:0".parse().unwrap(), key, digest.0, 16).unwrap();
        addresses.push(port.local_addr().to_string());
        let serve = serve.clone();
        tokio::spawn(async move {
            while let Some(halves) = port.accept().await {
                tokio::spawn(serve(replica, halves));
            }
        });
    }
    at(&addresses).unwrap()
}
