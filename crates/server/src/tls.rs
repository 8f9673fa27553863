//! From the `tls-*` settings to loaded certificates.

use std::path::PathBuf;
use std::time::Duration;

use ruddle_config::{Config, Secret, TlsAuthClients};
use ruddle_net::{ClientAuth, Identity, ProtocolOptions, TlsContext, TlsOptions};

use crate::Error;

/// Reads the certificates, if anything is set to use TLS.
pub(crate) fn load(config: &Config) -> Result<Option<TlsContext>, Error> {
    let tls = &config.tls;
    if tls.tls_port == 0 && !tls.tls_replication && !tls.tls_cluster {
        return Ok(None);
    }
    let refuse = |cause: &str| Error::Settings(format!("cannot set up TLS: {cause}"));
    let path = |file: &Option<PathBuf>| file.as_ref().map(|file| config.path(file));
    let identity = |certificate, key, passphrase: &Option<Secret>| {
        Some(Identity {
            certificate_file: path(certificate)?,
            key_file: path(key)?,
            key_passphrase: passphrase.as_ref().map(|secret| secret.expose().to_vec()),
        })
    };

    let checks_peers =
        tls.tls_auth_clients != TlsAuthClients::No || tls.tls_replication || tls.tls_cluster;
    if checks_peers && tls.tls_ca_cert_file.is_none() && tls.tls_ca_cert_dir.is_none() {
        return Err(refuse(
            "tls-auth-clients, tls-replication and tls-cluster need tls-ca-cert-file or tls-ca-cert-dir",
        ));
    }
    if tls.tls_client_cert_file.is_some() && tls.tls_client_key_file.is_none() {
        return Err(refuse("tls-client-cert-file needs tls-client-key-file"));
    }
    let session_lifetime = Duration::from_secs(tls.tls_session_cache_timeout_secs.into());
    let options = TlsOptions {
        identity: identity(&tls.tls_cert_file, &tls.tls_key_file, &tls.tls_key_file_pass)
            .ok_or_else(|| refuse("tls-cert-file and tls-key-file must both be set"))?,
        client_identity: identity(
            &tls.tls_client_cert_file,
            &tls.tls_client_key_file,
            &tls.tls_client_key_file_pass,
        ),
        authority_file: path(&tls.tls_ca_cert_file),
        authority_dir: path(&tls.tls_ca_cert_dir),
        client_auth: match tls.tls_auth_clients {
            TlsAuthClients::No => ClientAuth::Off,
            TlsAuthClients::Optional => ClientAuth::Optional,
            TlsAuthClients::Yes => ClientAuth::Required,
        },
        protocols: ProtocolOptions {
            versions: tls.tls_protocols.clone(),
            ciphers: tls.tls_ciphers.clone(),
            ciphersuites: tls.tls_ciphersuites.clone(),
        },
        prefer_server_ciphers: tls.tls_prefer_server_ciphers,
        session_cache: tls
            .tls_session_caching
            .then_some((tls.tls_session_cache_size, session_lifetime)),
    };
    TlsContext::load(&options).map(Some).map_err(|error| refuse(&error.to_string()))
}
