//! From the `tls-*` settings to loaded certificates.

use std::path::PathBuf;
use std::time::Duration;

use ruddle_config::{Config, Secret, TlsAuthClients, TlsAuthClientsUser};
use ruddle_net::{ClientAuth, Identity, NameField, ProtocolOptions, TlsContext, TlsOptions};

use crate::Error;
use crate::tls_reload::Reloader;

/// Reads the certificates, if anything is set to use TLS, and watches their files if that is asked for.
pub(crate) fn load(config: &Config) -> Result<(Option<TlsContext>, Option<Reloader>), Error> {
    let Some(options) = options(config)? else { return Ok((None, None)) };
    let interval = Duration::from_secs(config.tls.tls_auto_reload_interval_secs.into());
    // First, so that a file which changes while it is loaded is loaded again.
    let reloader = (!interval.is_zero()).then(|| Reloader::new(options.clone(), interval));
    let context = TlsContext::load(&options).map_err(|error| refuse(&error.to_string()))?;
    Ok((Some(context), reloader))
}

fn refuse(cause: &str) -> Error {
    Error::Settings(format!("cannot set up TLS: {cause}"))
}

fn options(config: &Config) -> Result<Option<TlsOptions>, Error> {
    let tls = &config.tls;
    if tls.tls_port == 0 && !tls.tls_replication && !tls.tls_cluster {
        return Ok(None);
    }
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
        name_field: match tls.tls_auth_clients_user {
            TlsAuthClientsUser::CommonName => Some(NameField::CommonName),
            TlsAuthClientsUser::Uri => Some(NameField::Uri),
            TlsAuthClientsUser::Off => None,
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
    Ok(Some(options))
}
