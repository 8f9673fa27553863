//! The client's side of TLS.
//!
//! `redis-cli` checks that a certificate comes from a trusted authority but not whom it names, and
//! private deployments depend on that: their certificates often name no host. So the name is
//! checked with the system's public authorities or with `--sni`, and not with `--cacert` alone.

use std::env;
use std::net::TcpStream;
use std::os::unix::ffi::OsStringExt;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, bail};
use ruddle_tls::{Authorities, Identity, ProtocolOptions, Protocols, ServerVerifier, TlsError};
use rustls::pki_types::ServerName;
use rustls::sign::SingleCertAndKey;
use rustls::{ClientConfig, ClientConnection};

use crate::options;

const PASSPHRASE_VARIABLE: &str = "RUDDLE_CLI_KEY_PASS";

#[derive(Clone)]
pub(crate) struct Connector {
    config: Arc<ClientConfig>,
    sni: Option<String>,
}

impl Connector {
    pub(crate) fn new(options: &options::Tls) -> Result<Self> {
        let protocols = Protocols::choose(&ProtocolOptions {
            versions: None,
            ciphers: options.tls_ciphers.clone(),
            ciphersuites: options.tls_ciphersuites.clone(),
        })?;
        let (file, dir) = (options.cacert.as_deref(), options.cacertdir.as_deref());
        let is_private = file.is_some() || dir.is_some();
        let authorities = Arc::new(match is_private || options.insecure {
            true => Authorities::load(file, dir)?,
            false => system_authorities()?,
        });
        let identity = options.cert.as_deref().zip(options.key.as_deref());
        let identity = identity.map(|(cert, key)| load_identity(cert, key, &authorities));
        let verifier = if options.insecure {
            ServerVerifier::Any
        } else if is_private && options.sni.is_none() {
            ServerVerifier::Signed(authorities)
        } else {
            ServerVerifier::SignedForName(authorities)
        };
        let builder =
            protocols.client()?.dangerous().with_custom_certificate_verifier(Arc::new(verifier));
        let config = match identity.transpose()? {
            Some(identity) => builder.with_client_cert_resolver(identity),
            None => builder.with_no_client_auth(),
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

fn system_authorities() -> Result<Authorities> {
    let found = rustls_native_certs::load_native_certs();
    let authorities = Authorities::from_der(&found.certs)?;
    if authorities.is_empty() {
        let cause = found.errors.first().map(|error| format!(": {error}")).unwrap_or_default();
        bail!("Found no certificate authority to trust (see --cacert){cause}");
    }
    Ok(authorities)
}

/// Asks for the passphrase of an encrypted key, unless the environment has it.
fn load_identity(cert: &Path, key: &Path, known: &Authorities) -> Result<Arc<SingleCertAndKey>> {
    let mut identity = Identity {
        certificate_file: cert.into(),
        key_file: key.into(),
        key_passphrase: env::var_os(PASSPHRASE_VARIABLE).map(OsStringExt::into_vec),
    };
    match identity.load(known) {
        Err(error @ TlsError::NeedsPassphrase(_)) => {
            let typed = rpassword::prompt_password(format!("Passphrase of {}: ", key.display()));
            let typed = typed.with_context(|| format!("{error} (set {PASSPHRASE_VARIABLE})"))?;
            identity.key_passphrase = Some(typed.into());
            Ok(identity.load(known)?)
        }
        loaded => Ok(loaded?),
    }
}
