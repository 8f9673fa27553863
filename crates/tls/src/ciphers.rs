//! Reads OpenSSL's names for versions and ciphers.
//!
//! Only ciphers with forward secrecy and authenticated encryption are available. As in OpenSSL, a name
//! that is not available selects nothing. A version for which a list leaves only such names is turned
//! off, since the other version may be all that clients use.

use std::sync::Arc;

use rustls::{
    CipherSuite, ClientConfig, ConfigBuilder, ConfigSide, ServerConfig, SupportedCipherSuite,
    SupportedProtocolVersion, WantsVerifier, WantsVersions, crypto::CryptoProvider,
};

use crate::TlsError;
use crate::provider::{self, tls13};

/// The ciphers of TLS 1.2, strongest first: each with its name, and the other words that select it.
const TLS12_CIPHERS: [(CipherSuite, &str, &str); 6] = [
    (
        CipherSuite::TLS_ECDHE_ECDSA_WITH_AES_256_GCM_SHA384,
        "ECDHE-ECDSA-AES256-GCM-SHA384",
        "ECDSA aECDSA AES AES256 AESGCM FIPS SUITEB128 SUITEB128C2 SUITEB192",
    ),
    (
        CipherSuite::TLS_ECDHE_RSA_WITH_AES_256_GCM_SHA384,
        "ECDHE-RSA-AES256-GCM-SHA384",
        "aRSA AES AES256 AESGCM FIPS",
    ),
    (
        CipherSuite::TLS_ECDHE_ECDSA_WITH_CHACHA20_POLY1305_SHA256,
        "ECDHE-ECDSA-CHACHA20-POLY1305",
        "ECDSA aECDSA CHACHA20",
    ),
    (
        CipherSuite::TLS_ECDHE_RSA_WITH_CHACHA20_POLY1305_SHA256,
        "ECDHE-RSA-CHACHA20-POLY1305",
        "aRSA CHACHA20",
    ),
    (
        CipherSuite::TLS_ECDHE_ECDSA_WITH_AES_128_GCM_SHA256,
        "ECDHE-ECDSA-AES128-GCM-SHA256",
        "ECDSA aECDSA AES AES128 AESGCM FIPS SUITEB128 SUITEB128ONLY",
    ),
    (
        CipherSuite::TLS_ECDHE_RSA_WITH_AES_128_GCM_SHA256,
        "ECDHE-RSA-AES128-GCM-SHA256",
        "aRSA AES AES128 AESGCM FIPS",
    ),
];

/// The words that select every cipher above.
const ALL_TLS12: &str = "ALL DEFAULT PROFILE=SYSTEM HIGH TLSv1.2 ECDHE EECDH ECDH kECDHE kEECDH";

/// What the names of OpenSSL's other ciphers are made of, to tell them from a slip of the pen.
const OTHER_WORDS: &str = "TLS WITH RSA kRSA aRSA ECDSA aECDSA ECDHE EECDH DH DHE EDH kDHE kEDH ADH \
    AECDH DSS aDSS PSK SRP AES AES128 AES256 AESGCM AESCCM AESCCM8 ARIA ARIA128 ARIA256 ARIAGCM \
    CAMELLIA CAMELLIA128 CAMELLIA256 CHACHA20 POLY1305 3DES DES CBC3 SEED RC4 NULL eNULL aNULL 128 256 \
    8 CBC GCM CCM CCM8 MD5 SHA SHA1 SHA256 SHA384 HIGH MEDIUM SSLv3 TLSv1 TLSv1.0 TLSv1.2 \
    COMPLEMENTOFALL COMPLEMENTOFDEFAULT";

/// Lists of versions and ciphers, as OpenSSL writes them. `None` allows all that is available.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ProtocolOptions {
    /// The versions allowed, separated by spaces, such as `TLSv1.2 TLSv1.3`.
    pub versions: Option<String>,
    /// The ciphers of TLS 1.2, as a cipher list.
    pub ciphers: Option<String>,
    /// The cipher suites of TLS 1.3, separated by colons.
    pub ciphersuites: Option<String>,
}

/// The versions and ciphers that will be spoken.
pub struct Protocols {
    provider: Arc<CryptoProvider>,
    versions: Vec<&'static SupportedProtocolVersion>,
}

impl Protocols {
    /// Fails if a list makes no sense, or if nothing is left to speak.
    pub fn choose(options: &ProtocolOptions) -> Result<Self, TlsError> {
        let tls12 = tls12_suites(options.ciphers.as_deref().unwrap_or("DEFAULT"))?;
        let tls13 = tls13_suites(options.ciphersuites.as_deref())?;
        let (mut suites, mut turned_off) = (Vec::new(), Vec::new());
        let default = if cfg!(feature = "tls12") { "TLSv1.2 TLSv1.3" } else { "TLSv1.3" };
        for name in options.versions.as_deref().unwrap_or(default).split_whitespace() {
            match name.to_ascii_lowercase().as_str() {
                "tlsv1.2" if !cfg!(feature = "tls12") => {
                    turned_off.push(format!("{name} needs the cargo feature `tls12`"));
                }
                "tlsv1.2" if tls12.is_empty() => turned_off.push(tls12_choices()),
                "tlsv1.3" if tls13.is_empty() => turned_off.push(tls13_choices()),
                "tlsv1.2" => suites.extend(tls12.iter().copied().filter_map(tls12_suite)),
                "tlsv1.3" => drop(suites.splice(..0, tls13.iter().copied())),
                "tlsv1" | "tlsv1.1" => turned_off.push(format!("{name} is not available")),
                _ => return Err(TlsError::Options(VERSION_CHOICES.into())),
            }
        }
        if suites.is_empty() {
            turned_off.push(VERSION_CHOICES.into());
            return Err(TlsError::Options(turned_off.join("; ")));
        }
        for cause in turned_off {
            tracing::warn!("a version of TLS stays off: {cause}");
        }
        let mut versions: Vec<_> = suites.iter().map(SupportedCipherSuite::version).collect();
        versions.dedup();
        Ok(Self { provider: Arc::new(provider::with_suites(suites)), versions })
    }

    /// Starts the configuration of a client.
    pub fn client(&self) -> Result<ConfigBuilder<ClientConfig, WantsVerifier>, TlsError> {
        self.limit(ClientConfig::builder_with_provider(Arc::clone(&self.provider)))
    }

    /// Starts the configuration of a server.
    pub fn server(&self) -> Result<ConfigBuilder<ServerConfig, WantsVerifier>, TlsError> {
        self.limit(ServerConfig::builder_with_provider(Arc::clone(&self.provider)))
    }

    fn limit<Side: ConfigSide>(
        &self,
        builder: ConfigBuilder<Side, WantsVersions>,
    ) -> Result<ConfigBuilder<Side, WantsVerifier>, TlsError> {
        let limited = builder.with_protocol_versions(&self.versions);
        limited.map_err(|error| TlsError::Options(error.to_string()))
    }
}

const VERSION_CHOICES: &str = "tls-protocols must choose from TLSv1.2, TLSv1.3";

fn tls12_choices() -> String {
    let names = TLS12_CIPHERS.map(|(_, name, _)| name).join(", ");
    format!("for TLSv1.2, tls-ciphers must choose from {names}")
}

fn tls13_choices() -> String {
    let names = tls13::SUITES.each_ref().map(|(name, _)| *name).join(", ");
    format!("for TLSv1.3, tls-ciphersuites must choose from {names}")
}

#[cfg(feature = "tls12")]
fn tls12_suite(name: CipherSuite) -> Option<SupportedCipherSuite> {
    provider::tls12::SUITES.iter().find(|it| it.common.suite == name).map(Into::into)
}

#[cfg(not(feature = "tls12"))]
fn tls12_suite(_: CipherSuite) -> Option<SupportedCipherSuite> {
    None
}

fn is_known_to_openssl(term: &str) -> bool {
    term.split(['-', '+', '_']).all(|part| OTHER_WORDS.split(' ').any(|word| word == part))
}

fn tls13_suites(list: Option<&str>) -> Result<Vec<SupportedCipherSuite>, TlsError> {
    let Some(list) = list else {
        return Ok(tls13::SUITES.iter().map(|(_, suite)| suite.into()).collect());
    };
    let mut terms = list.split(':').map(str::trim);
    let named = |term: &str| tls13::SUITES.iter().find(|(name, _)| name.eq_ignore_ascii_case(term));
    let suites: Vec<_> = terms.clone().filter_map(named).map(|(_, suite)| suite.into()).collect();
    if suites.is_empty() && !terms.any(|term| term.starts_with("TLS_") && is_known_to_openssl(term))
    {
        return Err(TlsError::Options(tls13_choices()));
    }
    Ok(suites)
}

/// Evaluates a cipher list: `X` adds, `-X` removes, `!X` bans, `+X` moves to the end, `X+Y` means the
/// ciphers that are both, and `@X` is an instruction.
fn tls12_suites(list: &str) -> Result<Vec<CipherSuite>, TlsError> {
    let (mut chosen, mut banned, mut makes_sense) = (Vec::new(), Vec::new(), false);
    // An instruction needs no separator before it.
    for term in list.replace('@', ":@").split([':', ',', ';', ' ']) {
        let words = term.trim_start_matches(['!', '-', '+']);
        let selected = TLS12_CIPHERS.iter().filter(|(suite, name, traits)| {
            let names = [*name].into_iter().chain(suite.as_str());
            let known = traits.split(' ').chain(ALL_TLS12.split(' ')).chain(names);
            words.split('+').all(|word| known.clone().any(|known| known == word))
        });
        let mut selected: Vec<_> = selected.collect();
        match term.chars().next() {
            Some('!') => banned.extend(selected),
            Some('-') => chosen.retain(|cipher| !selected.contains(cipher)),
            Some('+') => chosen.sort_by_key(|cipher| selected.contains(cipher)),
            Some('@') => match term {
                "@STRENGTH" => chosen.sort_by_key(|(_, name, _)| name.contains("AES128")),
                // These levels ask for more than 128 bits. All that we have meets the lower ones.
                "@SECLEVEL=4" | "@SECLEVEL=5" => {
                    banned.extend(TLS12_CIPHERS.iter().filter(|it| it.1.contains("AES128")));
                }
                _ => {}
            },
            _ => {
                makes_sense |= !selected.is_empty() || is_known_to_openssl(term);
                selected.retain(|cipher| !chosen.contains(cipher));
                chosen.extend(selected);
            }
        }
    }
    if !makes_sense {
        return Err(TlsError::Options(tls12_choices()));
    }
    Ok(chosen.into_iter().filter(|it| !banned.contains(it)).map(|(suite, ..)| *suite).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The expected side is what `openssl ciphers` prints, less what is not available.
    #[test]
    fn cipher_lists_mean_what_they_mean_to_openssl() {
        let cases: [(&str, &[usize]); 13] = [
            ("DEFAULT:!MEDIUM", &[0, 1, 2, 3, 4, 5]),
            ("ECDHE-RSA-AES128-GCM-SHA256:DES-CBC3-SHA:ECDHE-RSA-AES256-GCM-SHA384", &[5, 1]),
            ("!aRSA:EECDH+AESGCM", &[0, 4]),
            ("aRSA:-AES:AES128+aRSA", &[3, 5]),
            ("aRSA:+AES256", &[3, 5, 1]),
            ("DEFAULT@SECLEVEL=1", &[0, 1, 2, 3, 4, 5]),
            ("AES128;CHACHA20@STRENGTH", &[2, 3, 4, 5]),
            ("FIPS:!aNULL", &[0, 1, 4, 5]),
            ("SUITEB192", &[0]),
            ("HIGH:!SHA1:!SHA256:!SHA384:!RSA", &[0, 1, 2, 3, 4, 5]),
            ("DHE-RSA-AES256-GCM-SHA384:AES128-SHA", &[]),
            ("kRSA+AESGCM", &[]),
            ("HIGH:!ECDHE", &[]),
        ];
        for (list, expected) in cases {
            let expected: Vec<_> = expected.iter().map(|&index| TLS12_CIPHERS[index].0).collect();
            assert_eq!(tls12_suites(list).unwrap(), expected, "{list}");
        }
        for senseless in ["strong", "!aNULL", "ECDHE-RSA-AES512"] {
            assert!(tls12_suites(senseless).is_err(), "{senseless}");
        }
    }

    #[test]
    fn a_version_without_ciphers_is_off_unless_it_is_the_last() {
        let versions = |versions: &str| {
            let (versions, ciphers) = (Some(versions.into()), Some("AES256-SHA".into()));
            Protocols::choose(&ProtocolOptions { versions, ciphers, ciphersuites: None })
                .map(|chosen| chosen.versions)
        };
        assert_eq!(versions("TLSv1.1 TLSv1.2 TLSv1.3").unwrap(), [&rustls::version::TLS13]);
        assert!(versions("TLSv1.2").is_err());
    }
}
