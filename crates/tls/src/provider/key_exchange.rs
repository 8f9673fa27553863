//! Ephemeral Diffie-Hellman on elliptic curves.

use aws_lc_rs::agreement::{self, Algorithm, PrivateKey, PublicKey, UnparsedPublicKey};
use rustls::crypto::{ActiveKeyExchange, SharedSecret, SupportedKxGroup};
use rustls::ffdhe_groups::FfdheGroup;
use rustls::{Error, NamedGroup, PeerMisbehaved};

/// In order of preference.
pub(super) static GROUPS: [Group; 4] = [
    Group { name: NamedGroup::X25519, algorithm: &agreement::X25519 },
    Group { name: NamedGroup::secp256r1, algorithm: &agreement::ECDH_P256 },
    Group { name: NamedGroup::secp384r1, algorithm: &agreement::ECDH_P384 },
    Group { name: NamedGroup::secp521r1, algorithm: &agreement::ECDH_P521 },
];

/// The first byte of a NIST point that has both coordinates.
const UNCOMPRESSED: u8 = 4;

#[derive(Debug)]
pub(super) struct Group {
    name: NamedGroup,
    algorithm: &'static Algorithm,
}

impl SupportedKxGroup for Group {
    fn start(&self) -> Result<Box<dyn ActiveKeyExchange>, Error> {
        let failed = |_| Error::FailedToGetRandomBytes;
        let private = PrivateKey::generate(self.algorithm).map_err(failed)?;
        let public = private.compute_public_key().map_err(failed)?;
        Ok(Box::new(Exchange { name: self.name, private, public }))
    }

    fn ffdhe_group(&self) -> Option<FfdheGroup<'static>> {
        None
    }

    fn name(&self) -> NamedGroup {
        self.name
    }
}

struct Exchange {
    name: NamedGroup,
    private: PrivateKey,
    public: PublicKey,
}

impl ActiveKeyExchange for Exchange {
    fn complete(self: Box<Self>, share: &[u8]) -> Result<SharedSecret, Error> {
        let invalid = Error::from(PeerMisbehaved::InvalidKeyShare);
        // AWS-LC checks the point, but reads more encodings of it than TLS allows.
        if share.len() != self.pub_key().len()
            || (self.name != NamedGroup::X25519 && share[0] != UNCOMPRESSED)
        {
            return Err(invalid);
        }
        let share = UnparsedPublicKey::new(self.private.algorithm(), share);
        agreement::agree(&self.private, share, invalid, |secret| Ok(secret.into()))
    }

    fn pub_key(&self) -> &[u8] {
        self.public.as_ref()
    }

    fn ffdhe_group(&self) -> Option<FfdheGroup<'static>> {
        None
    }

    fn group(&self) -> NamedGroup {
        self.name
    }
}
