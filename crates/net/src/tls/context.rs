//! Turns options into rustls's configurations for both ends of a stream.

use std::io;
use std::net::IpAddr;
use std::sync::Arc;

use ruddle_tls::{Authorities, ClientVerifier, NameField, Protocols, ServerVerifier};
use rustls::client::Resumption;
use rustls::pki_types::ServerName;
use rustls::server::NoServerSessionStorage;
use rustls::{ClientConfig, ClientConnection, ServerConfig, ServerConnection};

use super::resumption::ExpiringSessions;
use super::{ClientAuth, Session, TlsError, TlsOptions};

/// Loaded certificates and choices of protocol. It is cheap to clone, and a session keeps the one
/// that it started with, so replacing a context disturbs no connection.
#[derive(Clone, Debug)]
pub struct TlsContext {
    server: Arc<ServerConfig>,
    /// As `server`, but it wants a certificate whatever `client_auth` says.
    strict_server: Option<Arc<ServerConfig>>,
    client: Arc<ClientConfig>,
    name_field: Option<NameField>,
}

impl TlsContext {
    /// Reads the files that `options` name.
    pub fn load(options: &TlsOptions) -> Result<Self, TlsError> {
        let protocols = Protocols::choose(&options.protocols)?;
        let (file, dir) = (options.authority_file.as_deref(), options.authority_dir.as_deref());
        let authorities = Arc::new(Authorities::load(file, dir)?);
        let identity = options.identity.load(&authorities)?;
        let client_identity = match &options.client_identity {
            Some(other) => other.load(&authorities)?,
            None => Arc::clone(&identity),
        };

        let server_for = |client_auth| {
            let clients = ClientVerifier { authorities: Arc::clone(&authorities), client_auth };
            let builder = protocols.server()?.with_client_cert_verifier(Arc::new(clients));
            let mut server = builder.with_cert_resolver(identity.clone());
            server.ignore_client_order = options.prefer_server_ciphers;
            server.session_storage = Arc::new(NoServerSessionStorage {});
            Ok::<_, TlsError>(server)
        };
        let strict_server = match authorities.is_empty() {
            true => None,
            false => Some(Arc::new(server_for(ClientAuth::Required)?)),
        };
        let mut server = server_for(options.client_auth)?;
        if let Some((capacity, lifetime)) = options.session_cache {
            server.session_storage = Arc::new(ExpiringSessions::new(capacity, lifetime));
        }

        let mut client = protocols
            .client()?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(ServerVerifier::Signed(authorities)))
            .with_client_cert_resolver(client_identity);
        // Sessions are remembered by host, and many nodes may share one.
        client.resumption = Resumption::disabled();

        Ok(Self {
            server: Arc::new(server),
            strict_server,
            client: Arc::new(client),
            name_field: options.name_field,
        })
    }

    /// A context that accepts only peers with a certificate from an authority, if it knows any.
    #[must_use]
    pub fn requiring_certificates(&self) -> Option<Self> {
        Some(Self { server: self.strict_server.clone()?, ..self.clone() })
    }

    pub(crate) fn accept(&self) -> io::Result<Session> {
        let connection = ServerConnection::new(Arc::clone(&self.server));
        Ok(Session::new(connection.map_err(io::Error::other)?.into(), self.name_field))
    }

    pub(crate) fn connect(&self, host: &str, ip: IpAddr) -> io::Result<Session> {
        Ok(Session::new(self.client_connection(host, ip)?.into(), None))
    }

    pub(crate) fn client_connection(&self, host: &str, ip: IpAddr) -> io::Result<ClientConnection> {
        let name = ServerName::try_from(host.to_owned()).unwrap_or_else(|_| ip.into());
        ClientConnection::new(Arc::clone(&self.client), name).map_err(io::Error::other)
    }
}
