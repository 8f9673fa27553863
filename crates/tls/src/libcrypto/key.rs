//! A public or private key, and its signatures.

use std::ffi::{c_char, c_int, c_void};
use std::ptr;

use aws_lc_sys as sys;

use super::{ErrorScope, Owned, PemReader};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum KeyType {
    Rsa,
    /// An RSA key that is marked for PSS signatures only.
    RsaPss,
    P256,
    P384,
    P521,
    Ed25519,
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Digest {
    Sha256,
    Sha384,
    Sha512,
}

/// How a message is signed.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Method {
    Pkcs1(Digest),
    Pss(Digest),
    Ecdsa(Digest),
    EdDsa,
}

#[derive(Debug)]
pub(crate) struct Key(pub(super) Owned<sys::EVP_PKEY>);

// SAFETY: See the parent module.
unsafe impl Send for Key {}
// SAFETY: See the parent module.
unsafe impl Sync for Key {}

/// `EVP_DigestSignInit` or `EVP_DigestVerifyInit`.
type Init = unsafe extern "C" fn(
    *mut sys::EVP_MD_CTX,
    *mut *mut sys::EVP_PKEY_CTX,
    *const sys::EVP_MD,
    *mut sys::ENGINE,
    *mut sys::EVP_PKEY,
) -> c_int;

impl Key {
    /// The first private key in `text`: PKCS#1, SEC1 or PKCS#8, encrypted or not.
    pub(crate) fn from_pem(text: &[u8], passphrase: &[u8]) -> Option<Self> {
        unsafe extern "C" fn give(
            buffer: *mut c_char,
            room: c_int,
            _: c_int,
            passphrase: *mut c_void,
        ) -> c_int {
            // SAFETY: `from_pem` passes its own `&&[u8]`, and AWS-LC a buffer of `room` bytes.
            unsafe {
                let passphrase = *passphrase.cast::<&[u8]>();
                let len = c_int::try_from(passphrase.len()).unwrap_or(room).min(room);
                ptr::copy_nonoverlapping(passphrase.as_ptr(), buffer.cast(), len as usize);
                len
            }
        }
        let (_errors, reader) = (ErrorScope, PemReader::new(text)?);
        let passphrase = (&raw const passphrase).cast_mut().cast();
        // SAFETY: The stream and the passphrase outlive the call, which returns a new object.
        unsafe {
            let key = sys::PEM_read_bio_PrivateKey(
                reader.bio.get(),
                ptr::null_mut(),
                Some(give),
                passphrase,
            );
            Owned::new(key, sys::EVP_PKEY_free).map(Self)
        }
    }

    /// A private key that is not encrypted.
    pub(crate) fn from_der(der: &[u8]) -> Option<Self> {
        let (_errors, len) = (ErrorScope, der.len().try_into().ok()?);
        // SAFETY: The parser reads at most `len` bytes, and returns a new object.
        unsafe {
            let key = sys::d2i_AutoPrivateKey(ptr::null_mut(), &mut der.as_ptr(), len);
            Owned::new(key, sys::EVP_PKEY_free).map(Self)
        }
    }

    /// `None` for a type that has no signature scheme here.
    pub(crate) fn key_type(&self) -> Option<KeyType> {
        // SAFETY: The key is live.
        match unsafe { sys::EVP_PKEY_id(self.0.get()) } {
            sys::EVP_PKEY_RSA => Some(KeyType::Rsa),
            sys::EVP_PKEY_RSA_PSS => Some(KeyType::RsaPss),
            sys::EVP_PKEY_ED25519 => Some(KeyType::Ed25519),
            // SAFETY: A parsed key of this type has a curve.
            sys::EVP_PKEY_EC => match unsafe {
                let key = sys::EVP_PKEY_get0_EC_KEY(self.0.get());
                sys::EC_GROUP_get_curve_name(sys::EC_KEY_get0_group(key))
            } {
                sys::NID_X9_62_prime256v1 => Some(KeyType::P256),
                sys::NID_secp384r1 => Some(KeyType::P384),
                sys::NID_secp521r1 => Some(KeyType::P521),
                _ => None,
            },
            _ => None,
        }
    }

    pub(crate) fn bits(&self) -> u32 {
        // SAFETY: The key is live.
        unsafe { sys::EVP_PKEY_bits(self.0.get()) }.try_into().unwrap_or(0)
    }

    pub(crate) fn has_same_public_key(&self, other: &Self) -> bool {
        let _errors = ErrorScope;
        // SAFETY: Both keys are live.
        unsafe { sys::EVP_PKEY_cmp(self.0.get(), other.0.get()) == 1 }
    }

    pub(crate) fn sign(&self, method: Method, message: &[u8]) -> Option<Vec<u8>> {
        let _errors = ErrorScope;
        let context = self.begin(method, sys::EVP_DigestSignInit)?;
        // SAFETY: The key is live.
        let mut len = usize::try_from(unsafe { sys::EVP_PKEY_size(self.0.get()) }).ok()?;
        let mut signature = vec![0; len];
        let (out, data) = (signature.as_mut_ptr(), message.as_ptr());
        // SAFETY: The context is ready to sign, and at most `len` bytes are written.
        let status =
            unsafe { sys::EVP_DigestSign(context.get(), out, &mut len, data, message.len()) };
        signature.truncate(len);
        (status == 1).then_some(signature)
    }

    pub(crate) fn has_signed(&self, method: Method, message: &[u8], signature: &[u8]) -> bool {
        let _errors = ErrorScope;
        let Some(context) = self.begin(method, sys::EVP_DigestVerifyInit) else { return false };
        let (shown, data) = (signature.as_ptr(), message.as_ptr());
        // SAFETY: The context is ready to verify, and both slices are read within their lengths.
        unsafe {
            sys::EVP_DigestVerify(context.get(), shown, signature.len(), data, message.len()) == 1
        }
    }

    fn begin(&self, method: Method, init: Init) -> Option<Owned<sys::EVP_MD_CTX>> {
        // SAFETY: The digests are static. The context takes its own reference to the key, and owns
        // `settings`, which `init` has set if it succeeds.
        unsafe {
            let digest = match method {
                Method::Pkcs1(digest) | Method::Pss(digest) | Method::Ecdsa(digest) => match digest
                {
                    Digest::Sha256 => sys::EVP_sha256(),
                    Digest::Sha384 => sys::EVP_sha384(),
                    Digest::Sha512 => sys::EVP_sha512(),
                },
                Method::EdDsa => ptr::null(),
            };
            let context = Owned::new(sys::EVP_MD_CTX_new(), sys::EVP_MD_CTX_free)?;
            let mut settings = ptr::null_mut();
            let is_ready =
                init(context.get(), &mut settings, digest, ptr::null_mut(), self.0.get()) == 1
                    && (!matches!(method, Method::Pss(_))
                        || sys::EVP_PKEY_CTX_set_rsa_padding(settings, sys::RSA_PKCS1_PSS_PADDING)
                            == 1
                            && sys::EVP_PKEY_CTX_set_rsa_pss_saltlen(
                                settings,
                                sys::RSA_PSS_SALTLEN_DIGEST,
                            ) == 1);
            is_ready.then_some(context)
        }
    }
}
