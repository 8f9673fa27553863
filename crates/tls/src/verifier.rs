//! How each end of a connection checks the other.

use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::{
    CertificateError, DigitallySignedStruct, DistinguishedName, Error, ProtocolVersion,
    SignatureScheme,
};

use crate::libcrypto::Purpose;
use crate::{Authorities, signatures};

/// The methods that rustls's two verifier traits have in common.
macro_rules! verify_signatures {
    () => {
        fn verify_tls12_signature(
            &self,
            message: &[u8],
            certificate: &CertificateDer<'_>,
            signed: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            signatures::verify(ProtocolVersion::TLSv1_2, message, certificate, signed)
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            certificate: &CertificateDer<'_>,
            signed: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            signatures::verify(ProtocolVersion::TLSv1_3, message, certificate, signed)
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            signatures::schemes()
        }
    };
}

/// What a server's certificate must be.
#[derive(Debug)]
pub enum ServerVerifier {
    /// Anything whose key the server has.
    Any,
    /// Signed by an authority, whatever names it holds.
    ///
    /// This is Redis's rule. Nodes learn each other's addresses from gossip and failovers, so a
    /// deployment's certificates rarely list them: it is the private authority that vouches for a node.
    Signed(Arc<Authorities>),
    /// Signed by an authority, for the name that was asked for.
    SignedForName(Arc<Authorities>),
}

impl ServerCertVerifier for ServerVerifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        if let Self::Signed(authorities) | Self::SignedForName(authorities) = self {
            let certificate =
                authorities.verify(certificate, intermediates, Purpose::Server, now)?;
            if matches!(self, Self::SignedForName(_)) && !certificate.is_for(name) {
                return Err(CertificateError::NotValidForName.into());
            }
        }
        Ok(ServerCertVerified::assertion())
    }

    verify_signatures!();
}

/// Whether a client must show a certificate.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ClientAuth {
    /// None is asked for.
    Off,
    /// One that is shown must be valid.
    Optional,
    /// A valid one must be shown.
    Required,
}

/// What a client's certificate must be.
#[derive(Debug)]
pub struct ClientVerifier {
    /// Who may have signed it.
    pub authorities: Arc<Authorities>,
    /// Whether there has to be one.
    pub client_auth: ClientAuth,
}

impl ClientCertVerifier for ClientVerifier {
    fn verify_client_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        self.authorities.verify(certificate, intermediates, Purpose::Client, now)?;
        Ok(ClientCertVerified::assertion())
    }

    fn offer_client_auth(&self) -> bool {
        self.client_auth != ClientAuth::Off
    }

    fn client_auth_mandatory(&self) -> bool {
        self.client_auth == ClientAuth::Required
    }

    /// None, as from Redis. Given names, some clients withhold a certificate that would pass.
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    verify_signatures!();
}
