//! Certificates for tests of TLS, made afresh so that none is stored or can expire.

use std::fs;
use std::path::Path;

use anyhow::Result;
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use tempfile::TempDir;

use crate::Port;

/// A folder with `authority.pem`, and `server` and `client` (each `.pem` and `.key`) signed by it.
pub struct Certificates {
    folder: TempDir,
    authority: CertifiedIssuer<'static, KeyPair>,
}

impl Certificates {
    /// Makes an authority that no other trusts.
    pub fn new() -> Result<Self> {
        let mut about = CertificateParams::default();
        about.distinguished_name.push(DnType::CommonName, "authority");
        about.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        about.key_usages.push(rcgen::KeyUsagePurpose::KeyCertSign);
        let authority = CertifiedIssuer::self_signed(about, KeyPair::generate()?)?;
        let made = Self { folder: tempfile::tempdir()?, authority };
        fs::write(made.path("authority.pem"), made.authority.pem())?;
        made.issue("server")?;
        made.issue("client")?;
        Ok(made)
    }

    /// Writes, or renews, `NAME.pem` and `NAME.key`. They are valid for `localhost` and 127.0.0.1.
    pub fn issue(&self, name: &str) -> Result<()> {
        let mut about = CertificateParams::new(["localhost".into(), "127.0.0.1".into()])?;
        about.distinguished_name.push(DnType::CommonName, name);
        self.sign(name, about)
    }

    /// Makes `client.pem` and `client.key` those of a holder with these names.
    pub fn name_client(&self, common_name: &str, uris: &[&str]) -> Result<()> {
        let mut about = CertificateParams::new(["localhost".into()])?;
        about.distinguished_name.push(DnType::CommonName, common_name);
        for &uri in uris {
            about.subject_alt_names.push(rcgen::SanType::URI(uri.try_into()?));
        }
        self.sign("client", about)
    }

    fn sign(&self, name: &str, mut about: CertificateParams) -> Result<()> {
        about.use_authority_key_identifier_extension = true;
        let key = KeyPair::generate()?;
        fs::write(
            self.path(&format!("{name}.pem")),
            about.signed_by(&key, &self.authority)?.pem(),
        )?;
        Ok(fs::write(self.path(&format!("{name}.key")), key.serialize_pem())?)
    }

    /// Makes `authority.pem`, `server.*` and `client.*` one certificate that has signed itself, as
    /// `openssl req -x509` writes it, and that ends with `last_year`.
    pub fn share_one(&self, last_year: i32) -> Result<()> {
        let mut about = CertificateParams::default();
        about.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        about.not_after = rcgen::date_time_ymd(last_year, 12, 31);
        let key = KeyPair::generate()?;
        let certificate = about.self_signed(&key)?.pem();
        for name in ["authority", "server", "client"] {
            fs::write(self.path(&format!("{name}.pem")), &certificate)?;
            fs::write(self.path(&format!("{name}.key")), key.serialize_pem())?;
        }
        Ok(())
    }

    /// Where the files are.
    pub fn folder(&self) -> &Path {
        self.folder.path()
    }

    /// The path of one file.
    pub fn path(&self, file: &str) -> String {
        self.folder().join(file).display().to_string()
    }

    /// The flags with which a server speaks TLS on `port`.
    pub fn flags(&self, port: &Port) -> Vec<String> {
        let settings = [
            ("--tls-port", port.address().port().to_string()),
            ("--tls-cert-file", self.path("server.pem")),
            ("--tls-key-file", self.path("server.key")),
            ("--tls-ca-cert-file", self.path("authority.pem")),
        ];
        settings.into_iter().flat_map(|(name, value)| [name.into(), value]).collect()
    }
}
