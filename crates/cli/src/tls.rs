//! The client's side of TLS.
//!
//! `redis-cli` checks that a certificate comes from a trusted authority but not whom it names, and
//! private deployments depend on that: their certificates often name no host. So the name is
//! checked with the system's public authorities or with `--sni`, and not with `--cacert` alone.

use std::net::TcpStream;
use std::sync::Arc;

use anyhow::{Context, Result, bail};
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{self, WebPkiSupportedAlgorithms};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{
    ClientConfig, ClientConnection, DigitallySignedStruct, RootCertStore, SignatureScheme,
};

use crate::options;

#[derive(Clone)]
pub(crate) struct Connector {
    config: Arc<ClientConfig>,
    sni: Option<String>,
}

impl Connector {
    pub(crate) fn new(options: &options::Tls) -> Result<Self> {
        #[expect(
            deprecated,
            reason = "ring lacks post-quantum key exchange, but builds with only cc"
        )]
        let provider = Arc::new(crypto::ring::default_provider());
        let algorithms = provider.signature_verification_algorithms;
        let builder = ClientConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(Verifier::new(options, algorithms)?));
        let config = match (&options.cert, &options.key) {
            (Some(cert), Some(key)) => {
                let chain = CertificateDer::pem_file_iter(cert).and_then(Iterator::collect);
                let chain = chain.with_context(|| format!("Could not read {}", cert.display()))?;
                let key = PrivateKeyDer::from_pem_file(key)
                    .with_context(|| format!("Could not read {}", key.display()))?;
                builder
                    .with_client_auth_cert(chain, key)
                    .context("Could not use --cert and --key")?
            }
            _ => builder.with_no_client_auth(),
        };
        Ok(Self { config: Arc::new(config), sni: options.sni.clone() })
    }

    pub(crate) fn handshake(&self, host: &str, socket: &mut TcpStream) -> Result<ClientConnection> {
        let name = ServerName::try_from(self.sni.as_deref().unwrap_or(host).to_owned())?;
        let mut session = ClientConnection::new(Arc::clone(&self.config), name)?;
        while session.is_handshaking() {
            session.complete_io(socket).context("the TLS handshake failed")?;
        }
        Ok(session)
    }
}

#[derive(Debug)]
struct Verifier {
    /// `None` accepts any certificate.
    trust: Option<Trust>,
    algorithms: WebPkiSupportedAlgorithms,
}

#[derive(Debug)]
struct Trust {
    roots: RootCertStore,
    /// The certificates given by the user. A self-signed server shows one of these itself.
    given: Vec<CertificateDer<'static>>,
    checks_name: bool,
}

impl Verifier {
    fn new(options: &options::Tls, algorithms: WebPkiSupportedAlgorithms) -> Result<Self> {
        if options.insecure {
            return Ok(Self { trust: None, algorithms });
        }
        let (file, dir) = (options.cacert.as_deref(), options.cacertdir.as_deref());
        let is_private = file.is_some() || dir.is_some();
        let found = if is_private {
            rustls_native_certs::load_certs_from_paths(file, dir)
        } else {
            rustls_native_certs::load_native_certs()
        };
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(found.certs.iter().cloned());
        if roots.is_empty() {
            let cause = found.errors.first().map(|error| format!(": {error}")).unwrap_or_default();
            bail!("Found no certificate authority to trust (see --cacert){cause}");
        }
        let given = if is_private { found.certs } else { Vec::new() };
        let checks_name = !is_private || options.sni.is_some();
        Ok(Self { trust: Some(Trust { roots, given, checks_name }), algorithms })
    }
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        if let Some(Trust { roots, given, checks_name }) = &self.trust {
            let parsed = ParsedCertificate::try_from(certificate)?;
            if !given.contains(certificate) {
                let algorithms = self.algorithms.all;
                verify_server_cert_signed_by_trust_anchor(
                    &parsed,
                    roots,
                    intermediates,
                    now,
                    algorithms,
                )?;
            }
            if *checks_name {
                verify_server_name(&parsed, name)?;
            }
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        crypto::verify_tls12_signature(message, certificate, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        crypto::verify_tls13_signature(message, certificate, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
