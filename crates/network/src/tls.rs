//! TLS 1.3 with ed25519 raw public keys (RFC 7250).

use std::sync::Arc;

use ed25519_dalek::{SigningKey, VerifyingKey};
use quinn::crypto::rustls::{QuicClientConfig, QuicServerConfig};
use rustls::{
    CertificateError, DigitallySignedStruct, DistinguishedName, Error, SignatureScheme,
    client::{
        AlwaysResolvesClientRawPublicKeys, Resumption,
        danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
    },
    crypto::{CryptoProvider, ring, verify_tls13_signature_with_raw_key},
    pki_types::{CertificateDer, PrivatePkcs8KeyDer, ServerName, UnixTime},
    server::{
        AlwaysResolvesServerRawPublicKeys,
        danger::{ClientCertVerified, ClientCertVerifier},
    },
    sign::CertifiedKey,
    version::TLS13,
};

use crate::{NetworkError, port::Port};

/// The DER that RFC 8410 puts before the 32 bytes of a public and of a private key.
const PUBLIC_PREFIX: &[u8] = b"\x30\x2a\x30\x05\x06\x03\x2b\x65\x70\x03\x21\x00";
const PRIVATE_PREFIX: &[u8] = b"\x30\x2e\x02\x01\x00\x30\x05\x06\x03\x2b\x65\x70\x04\x22\x04\x20";

/// The key that the other side of `connection` proved.
pub(crate) fn proven_key(connection: &quinn::Connection) -> Option<[u8; 32]> {
    let chain = connection.peer_identity()?.downcast::<Vec<CertificateDer>>().ok()?;
    raw_key(chain.first()?)
}

fn raw_key(der: &[u8]) -> Option<[u8; 32]> {
    der.strip_prefix(PUBLIC_PREFIX)?.try_into().ok()
}

/// Proves `key`. With `callers`, admits only those who prove one of them.
pub(crate) fn server(
    port: Port,
    key: &SigningKey,
    callers: Option<Vec<VerifyingKey>>,
) -> Result<Arc<QuicServerConfig>, NetworkError> {
    let builder = rustls::ServerConfig::builder_with_provider(provider(true))
        .with_protocol_versions(&[&TLS13])
        .map_err(NetworkError::setup)?;
    let builder = match callers {
        Some(keys) => builder.with_client_cert_verifier(Arc::new(Trusted(keys))),
        None => builder.with_no_client_auth(),
    };
    let resolver = AlwaysResolvesServerRawPublicKeys::new(credentials(key)?);
    let mut config = builder.with_cert_resolver(Arc::new(resolver));
    config.alpn_protocols = vec![port.protocol().to_vec()];
    // Every connection proves its key afresh.
    config.send_tls13_tickets = 0;
    config.try_into().map(Arc::new).map_err(NetworkError::setup)
}

/// Accepts only a server that proves `server`, and proves `key` if there is one.
pub(crate) fn client(
    port: Port,
    key: Option<&SigningKey>,
    server: VerifyingKey,
) -> Result<Arc<QuicClientConfig>, NetworkError> {
    let builder = rustls::ClientConfig::builder_with_provider(provider(false))
        .with_protocol_versions(&[&TLS13])
        .map_err(NetworkError::setup)?
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(Trusted(vec![server])));
    let mut config = match key {
        Some(key) => builder.with_client_cert_resolver(Arc::new(
            AlwaysResolvesClientRawPublicKeys::new(credentials(key)?),
        )),
        None => builder.with_no_client_auth(),
    };
    config.alpn_protocols = vec![port.protocol().to_vec()];
    config.resumption = Resumption::disabled();
    config.enable_sni = false;
    config.try_into().map(Arc::new).map_err(NetworkError::setup)
}

/// AES-128-GCM alone: QUIC requires it anyway, and it is the cheapest suite per byte.
#[allow(deprecated, reason = "ring has no post-quantum key exchange, but needs only a C compiler")]
fn provider(is_server: bool) -> Arc<CryptoProvider> {
    let cipher_suites = vec![ring::cipher_suite::TLS13_AES_128_GCM_SHA256];
    // P-384 is many times dearer, and is used if it is offered at all. Older clients begin with it.
    let mut kx_groups = vec![ring::kx_group::X25519];
    kx_groups.extend(is_server.then_some(ring::kx_group::SECP384R1));
    Arc::new(CryptoProvider { cipher_suites, kx_groups, ..ring::default_provider() })
}

fn credentials(key: &SigningKey) -> Result<Arc<CertifiedKey>, NetworkError> {
    let private = PrivatePkcs8KeyDer::from([PRIVATE_PREFIX, key.as_bytes()].concat());
    let signer = ring::sign::any_eddsa_type(&private).map_err(NetworkError::setup)?;
    let public = [PUBLIC_PREFIX, key.verifying_key().as_bytes()].concat();
    Ok(Arc::new(CertifiedKey::new(vec![public.into()], signer)))
}

/// The keys that the other side may have.
#[derive(Debug)]
struct Trusted(Vec<VerifyingKey>);

impl Trusted {
    fn check(&self, der: &[u8]) -> Result<(), Error> {
        match raw_key(der) {
            Some(key) if self.0.iter().any(|trusted| *trusted.as_bytes() == key) => Ok(()),
            _ => Err(CertificateError::ApplicationVerificationFailure.into()),
        }
    }
}

/// The methods that rustls's two verifier traits have in common.
macro_rules! ed25519_signatures {
    () => {
        fn verify_tls12_signature(
            &self,
            _: &[u8],
            _: &CertificateDer<'_>,
            _: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            Err(rustls::PeerIncompatible::Tls13RequiredForQuic.into())
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            key: &CertificateDer<'_>,
            signature: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            let algorithms = provider(false).signature_verification_algorithms;
            verify_tls13_signature_with_raw_key(message, &key[..].into(), signature, &algorithms)
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            vec![SignatureScheme::ED25519]
        }

        fn requires_raw_public_keys(&self) -> bool {
            true
        }
    };
}

impl ServerCertVerifier for Trusted {
    fn verify_server_cert(
        &self,
        key: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        self.check(key).map(|()| ServerCertVerified::assertion())
    }

    ed25519_signatures!();
}

impl ClientCertVerifier for Trusted {
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        key: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        self.check(key).map(|()| ClientCertVerified::assertion())
    }

    ed25519_signatures!();
}
