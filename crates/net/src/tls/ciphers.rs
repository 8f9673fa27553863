//! Reads OpenSSL's names for versions and ciphers.
//!
//! rustls has only the ciphers with forward secrecy and authenticated encryption. As in OpenSSL, a
//! name that is not available selects nothing, and it is an error if nothing is left.

use rustls::crypto::ring::cipher_suite as ring;
use rustls::version::{TLS12, TLS13};
use rustls::{SupportedCipherSuite, SupportedProtocolVersion};

use super::TlsError;

/// A cipher's name, and the other words of a cipher list that select it.
type Cipher = (&'static SupportedCipherSuite, &'static str, &'static str);

/// The words that select every cipher of TLS 1.2 below.
const ALL_TLS12: &str = "ALL DEFAULT HIGH TLSv1.2 ECDHE EECDH ECDH kECDHE kEECDH";

static TLS12_CIPHERS: [Cipher; 6] = [
    (
        &ring::TLS_ECDHE_ECDSA_WITH_AES_256_GCM_SHA384,
        "ECDHE-ECDSA-AES256-GCM-SHA384",
        "ECDSA aECDSA AES AES256 AESGCM",
    ),
    (
        &ring::TLS_ECDHE_RSA_WITH_AES_256_GCM_SHA384,
        "ECDHE-RSA-AES256-GCM-SHA384",
        "aRSA AES AES256 AESGCM",
    ),
    (
        &ring::TLS_ECDHE_ECDSA_WITH_CHACHA20_POLY1305_SHA256,
        "ECDHE-ECDSA-CHACHA20-POLY1305",
        "ECDSA aECDSA CHACHA20",
    ),
    (
        &ring::TLS_ECDHE_RSA_WITH_CHACHA20_POLY1305_SHA256,
        "ECDHE-RSA-CHACHA20-POLY1305",
        "aRSA CHACHA20",
    ),
    (
        &ring::TLS_ECDHE_ECDSA_WITH_AES_128_GCM_SHA256,
        "ECDHE-ECDSA-AES128-GCM-SHA256",
        "ECDSA aECDSA AES AES128 AESGCM",
    ),
    (
        &ring::TLS_ECDHE_RSA_WITH_AES_128_GCM_SHA256,
        "ECDHE-RSA-AES128-GCM-SHA256",
        "aRSA AES AES128 AESGCM",
    ),
];

static TLS13_CIPHERS: [(&SupportedCipherSuite, &str); 3] = [
    (&ring::TLS13_AES_256_GCM_SHA384, "TLS_AES_256_GCM_SHA384"),
    (&ring::TLS13_CHACHA20_POLY1305_SHA256, "TLS_CHACHA20_POLY1305_SHA256"),
    (&ring::TLS13_AES_128_GCM_SHA256, "TLS_AES_128_GCM_SHA256"),
];

pub(super) fn versions(
    list: Option<&str>,
) -> Result<Vec<&'static SupportedProtocolVersion>, TlsError> {
    let mut versions = Vec::new();
    for name in list.unwrap_or("TLSv1.2 TLSv1.3").split_whitespace() {
        match name.to_ascii_lowercase().as_str() {
            "tlsv1.2" => versions.push(&TLS12),
            "tlsv1.3" => versions.push(&TLS13),
            "tlsv1" | "tlsv1.1" => {
                tracing::warn!("tls-protocols: {name} is not available and stays off")
            }
            _ => return Err(nothing_left("tls-protocols", ["TLSv1.2", "TLSv1.3"])),
        }
    }
    if versions.is_empty() {
        return Err(nothing_left("tls-protocols", ["TLSv1.2", "TLSv1.3"]));
    }
    Ok(versions)
}

pub(super) fn tls13_suites(list: Option<&str>) -> Result<Vec<SupportedCipherSuite>, TlsError> {
    let Some(list) = list else { return Ok(TLS13_CIPHERS.map(|(suite, _)| *suite).into()) };
    let named = |wanted: &str| TLS13_CIPHERS.iter().find(|(_, name)| *name == wanted.trim());
    let suites: Vec<_> = list.split(':').filter_map(named).map(|(suite, _)| **suite).collect();
    if suites.is_empty() {
        return Err(nothing_left("tls-ciphersuites", TLS13_CIPHERS.map(|(_, name)| name)));
    }
    Ok(suites)
}

/// Evaluates a cipher list: `X` adds, `-X` removes, `!X` bans, `+X` moves to the end, and `X+Y` means
/// the ciphers that are both.
pub(super) fn tls12_suites(list: Option<&str>) -> Result<Vec<SupportedCipherSuite>, TlsError> {
    let (mut chosen, mut banned) = (Vec::new(), Vec::new());
    for term in list.unwrap_or("DEFAULT").split([':', ',', ' ']) {
        let words = term.trim_start_matches(['!', '-', '+']);
        let matches = |&index: &usize| {
            let (_, name, traits) = TLS12_CIPHERS[index];
            let known = || traits.split(' ').chain(ALL_TLS12.split(' ')).chain([name]);
            words.split('+').all(|word| known().any(|known| known == word))
        };
        let selected: Vec<_> = (0..TLS12_CIPHERS.len()).filter(matches).collect();
        match term.chars().next() {
            Some('!') => banned.extend(selected),
            Some('-') => chosen.retain(|index| !selected.contains(index)),
            Some('+') => chosen.sort_by_key(|index| selected.contains(index)),
            _ => {
                let new: Vec<_> =
                    selected.into_iter().filter(|index| !chosen.contains(index)).collect();
                chosen.extend(new);
            }
        }
    }
    chosen.retain(|index| !banned.contains(index));
    if chosen.is_empty() {
        return Err(nothing_left("tls-ciphers", TLS12_CIPHERS.map(|(_, name, _)| name)));
    }
    Ok(chosen.into_iter().map(|index| *TLS12_CIPHERS[index].0).collect())
}

fn nothing_left<const N: usize>(setting: &str, available: [&str; N]) -> TlsError {
    TlsError::Options(format!("{setting} must choose from {}", available.join(", ")))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn cipher_lists_mean_what_they_mean_to_openssl() {
        let cases: [(&str, &[usize]); 5] = [
            ("DEFAULT:!MEDIUM", &[0, 1, 2, 3, 4, 5]),
            ("ECDHE-RSA-AES128-GCM-SHA256:DES-CBC3-SHA:ECDHE-RSA-AES256-GCM-SHA384", &[5, 1]),
            ("!aRSA:EECDH+AESGCM", &[0, 4]),
            ("aRSA:-AES:AES128+aRSA", &[3, 5]),
            ("aRSA:+AES256", &[3, 5, 1]),
        ];
        for (list, expected) in cases {
            let expected: Vec<_> = expected.iter().map(|&index| *TLS12_CIPHERS[index].0).collect();
            assert_eq!(tls12_suites(Some(list)).unwrap(), expected, "{list}");
        }
        assert!(tls12_suites(Some("RC4-MD5")).is_err());
    }
}
