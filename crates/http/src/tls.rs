//! A server's certificate.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;
use std::sync::Arc;

use rustls::ServerConfig;
use rustls::crypto::ring;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::TlsAcceptor;

const MAX_PEM_BYTES: u64 = 1 << 20;

/// What a server needs to speak TLS 1.2 and 1.3.
#[derive(Clone)]
pub struct Tls(pub(crate) TlsAcceptor);

impl Tls {
    /// Reads a chain of certificates, the server's first, and its private key. Both files are PEM.
    pub fn load(chain_file: &Path, key_file: &Path) -> Result<Self, String> {
        let chain = CertificateDer::pem_slice_iter(read(chain_file)?.as_bytes())
            .collect::<Result<Vec<_>, _>>();
        let chain = chain.ok().filter(|chain| !chain.is_empty());
        let chain = chain.ok_or_else(|| lacks(chain_file, "certificate", "BEGIN CERTIFICATE"))?;
        let key = PrivateKeyDer::from_pem_slice(read(key_file)?.as_bytes())
            .map_err(|_| lacks(key_file, "unencrypted private key", "BEGIN PRIVATE KEY"))?;
        #[allow(
            deprecated,
            reason = "ring has no post-quantum key exchange, but needs only a C compiler"
        )]
        let config = ServerConfig::builder_with_provider(Arc::new(ring::default_provider()))
            .with_safe_default_protocol_versions()
            .and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, key));
        let (chain_file, key_file) = (chain_file.display(), key_file.display());
        let config = config.map_err(|cause| {
            format!("{key_file} is not a key for the first certificate in {chain_file}: {cause}")
        })?;
        Ok(Self(Arc::new(config).into()))
    }
}

fn read(path: &Path) -> Result<String, String> {
    let mut bytes = Vec::new();
    let read: io::Result<_> =
        File::open(path).and_then(|file| file.take(MAX_PEM_BYTES).read_to_end(&mut bytes));
    read.map_err(|cause| format!("cannot read {}: {cause}", path.display()))?;
    Ok(String::from_utf8_lossy(&bytes).trim_start_matches('\u{feff}').into())
}

fn lacks(path: &Path, what: &str, heading: &str) -> String {
    format!("{} holds no {what} in PEM, which starts with -----{heading}-----", path.display())
}
