//! Turns options into rustls's configurations for both ends of a stream.

use std::io;
use std::net::IpAddr;
use std::sync::Arc;

use rustls::client::Resumption;
use rustls::crypto::{CryptoProvider, ring};
use rustls::pki_types::ServerName;
use rustls::server::{NoServerSessionStorage, WebPkiClientVerifier};
use rustls::sign::SingleCertAndKey;
use rustls::{ClientConfig, ClientConnection, ServerConfig, ServerConnection};

use super::resumption::ExpiringSessions;
use super::verifier::{ClientCheck, SignedByAuthority};
use super::{ClientAuth, Session, TlsError, TlsOptions, ciphers, files};

/// Loaded certificates and choices of protocol. It is cheap to clone, and a session keeps the one
/// that it started with, so replacing a context disturbs no connection.
#[derive(Clone, Debug)]
pub struct TlsContext {
    server: Arc<ServerConfig>,
    /// As `server`, but it wants a certificate whatever `client_auth` says.
    strict_server: Option<Arc<ServerConfig>>,
    client: Arc<ClientConfig>,
}

impl TlsContext {
    /// Reads the files that `options` name.
    pub fn load(options: &TlsOptions) -> Result<Self, TlsError> {
        let impossible = |error: &dyn std::error::Error| TlsError::Options(error.to_string());

        let versions = ciphers::versions(options.protocols.as_deref())?;
        let mut cipher_suites = ciphers::tls13_suites(options.ciphersuites.as_deref())?;
        cipher_suites.extend(ciphers::tls12_suites(options.ciphers.as_deref())?);
        #[expect(
            deprecated,
            reason = "ring lacks post-quantum key exchange, but builds with only cc"
        )]
        let provider = Arc::new(CryptoProvider { cipher_suites, ..ring::default_provider() });
        let authorities = Arc::new(files::load_authorities(options)?);
        let identity = |identity| {
            files::load_identity(identity, &provider)
                .map(|key| Arc::new(SingleCertAndKey::from(key)))
        };

        let clients = WebPkiClientVerifier::builder_with_provider(
            Arc::clone(&authorities.store),
            Arc::clone(&provider),
        );
        let peers = clients.clone().build().ok();
        let clients = match options.client_auth {
            ClientAuth::Off => Ok(WebPkiClientVerifier::no_client_auth()),
            ClientAuth::Optional => clients.allow_unauthenticated().build(),
            ClientAuth::Required => clients.build(),
        };
        let certificate = identity(&options.identity)?;
        let server_for = |standard| {
            let clients = Arc::new(ClientCheck { authorities: Arc::clone(&authorities), standard });
            let mut server = ServerConfig::builder_with_provider(Arc::clone(&provider))
                .with_protocol_versions(&versions)
                .map_err(|error| impossible(&error))?
                .with_client_cert_verifier(clients)
                .with_cert_resolver(certificate.clone());
            server.ignore_client_order = options.prefer_server_ciphers;
            Ok::<_, TlsError>(server)
        };
        let strict_server = peers.map(server_for).transpose()?.map(Arc::new);
        let mut server = server_for(clients.map_err(|error| impossible(&error))?)?;
        server.session_storage = match options.session_cache {
            Some((capacity, lifetime)) => Arc::new(ExpiringSessions::new(capacity, lifetime)),
            None => Arc::new(NoServerSessionStorage {}),
        };

        let algorithms = provider.signature_verification_algorithms;
        let mut client = ClientConfig::builder_with_provider(Arc::clone(&provider))
            .with_protocol_versions(&versions)
            .map_err(|error| impossible(&error))?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(SignedByAuthority {
                authorities,
                algorithms,
            }))
            .with_client_cert_resolver(identity(
                options.client_identity.as_ref().unwrap_or(&options.identity),
            )?);
        // Sessions are remembered by host, and many nodes may share one.
        client.resumption = Resumption::disabled();

        Ok(Self { server: Arc::new(server), strict_server, client: Arc::new(client) })
    }

    /// A context that accepts only peers with a certificate from an authority, if it knows any.
    #[must_use]
    pub fn requiring_certificates(&self) -> Option<Self> {
        Some(Self { server: self.strict_server.clone()?, ..self.clone() })
    }

    pub(crate) fn accept(&self) -> io::Result<Session> {
        let connection = ServerConnection::new(Arc::clone(&self.server));
        Ok(Session::new(connection.map_err(io::Error::other)?.into()))
    }

    pub(crate) fn connect(&self, host: &str, ip: IpAddr) -> io::Result<Session> {
        Ok(Session::new(self.client_connection(host, ip)?.into()))
    }

    pub(crate) fn client_connection(&self, host: &str, ip: IpAddr) -> io::Result<ClientConnection> {
        let name = ServerName::try_from(host.to_owned()).unwrap_or_else(|_| ip.into());
        ClientConnection::new(Arc::clone(&self.client), name).map_err(io::Error::other)
    }
}
