//! Trusted certificates, and the search for a chain that leads to one.

use std::ffi::{CStr, c_int};
use std::time::Duration;

use aws_lc_sys as sys;
use rustls::pki_types::UnixTime;

use super::{Certificate, ErrorScope, Owned};

/// The end of a connection that shows the certificate.
#[derive(Clone, Copy)]
pub(crate) enum Purpose {
    Client,
    Server,
}

pub(crate) enum Refusal {
    UnknownIssuer,
    Expired {
        not_after: UnixTime,
    },
    NotYetValid,
    WrongPurpose,
    /// With AWS-LC's words for it.
    Other(String),
}

#[derive(Debug)]
pub(crate) struct Store(Owned<sys::X509_STORE>);

// SAFETY: See the parent module.
unsafe impl Send for Store {}
// SAFETY: See the parent module.
unsafe impl Sync for Store {}

impl Store {
    pub(crate) fn new(trusted: &[Certificate]) -> Option<Self> {
        let _errors = ErrorScope;
        // SAFETY: The store is new, and takes its own reference to each certificate.
        unsafe {
            let store = Owned::new(sys::X509_STORE_new(), sys::X509_STORE_free)?;
            sys::X509_STORE_set_verify_cb(store.get(), Some(allow_old_root));
            let add = |it: &Certificate| sys::X509_STORE_add_cert(store.get(), it.0.get()) == 1;
            trusted.iter().all(add).then_some(Self(store))
        }
    }

    /// The valid chain from `leaf` to any trusted certificate, which need not be a root.
    pub(crate) fn verify(
        &self,
        leaf: &Certificate,
        intermediates: &[Certificate],
        purpose: Purpose,
        now: UnixTime,
    ) -> Result<Vec<Certificate>, Refusal> {
        let _errors = ErrorScope;
        let unusable = || Refusal::Other("the certificate could not be checked".into());
        let search = Search::new(self, leaf, intermediates).ok_or_else(unusable)?;
        let context = search.context.get();
        let rules = match purpose {
            Purpose::Client => c"ssl_client",
            Purpose::Server => c"ssl_server",
        };
        // SAFETY: The context is initialised, and has not run yet.
        unsafe {
            if sys::X509_STORE_CTX_set_default(context, rules.as_ptr()) != 1 {
                return Err(unusable());
            }
            sys::X509_STORE_CTX_set_flags(context, sys::X509_V_FLAG_PARTIAL_CHAIN as _);
            sys::X509_STORE_CTX_set_time_posix(context, 0, now.as_secs().cast_signed());
            match sys::X509_verify_cert(context) {
                1 => Ok(search.chain()),
                _ => Err(search.refusal()),
            }
        }
    }

    /// The issuer of `leaf`, its issuer and so on, as far as the store has them, valid or not.
    pub(crate) fn issuers_of(&self, leaf: &Certificate) -> Vec<Certificate> {
        let _errors = ErrorScope;
        let Some(search) = Search::new(self, leaf, &[]) else { return Vec::new() };
        // SAFETY: The context is initialised, and has not run yet.
        unsafe { sys::X509_verify_cert(search.context.get()) };
        search.chain().into_iter().skip(1).collect()
    }
}

/// OpenSSL takes a root without `basicConstraints` if its `keyUsage` lets it sign certificates, which
/// was checked when it was chosen as an issuer. AWS-LC has dropped that rule.
unsafe extern "C" fn allow_old_root(is_ok: c_int, context: *mut sys::X509_STORE_CTX) -> c_int {
    if is_ok == 1 {
        return 1;
    }
    // SAFETY: AWS-LC passes the running context, whose current certificate is null or live.
    let (error, depth, current) = unsafe {
        let current = Certificate::share(sys::X509_STORE_CTX_get_current_cert(context));
        (
            sys::X509_STORE_CTX_get_error(context),
            sys::X509_STORE_CTX_get_error_depth(context),
            current,
        )
    };
    let is_old_root = |it: Certificate| {
        it.is_self_signed()
            && it.has_flag(sys::EXFLAG_KUSAGE)
            && !it.has_flag(sys::EXFLAG_BCONS | sys::EXFLAG_XKUSAGE | sys::EXFLAG_INVALID)
    };
    let is_about_issuing =
        depth > 0 && matches!(error, sys::X509_V_ERR_INVALID_CA | sys::X509_V_ERR_INVALID_PURPOSE);
    (is_about_issuing && current.is_some_and(is_old_root)).into()
}

/// One run of the verifier. The context borrows everything else, so it is dropped first.
struct Search<'a> {
    context: Owned<sys::X509_STORE_CTX>,
    _intermediates: Owned<sys::OPENSSL_STACK>,
    _borrowed: (&'a Store, &'a Certificate, &'a [Certificate]),
}

impl<'a> Search<'a> {
    fn new(store: &'a Store, leaf: &'a Certificate, others: &'a [Certificate]) -> Option<Self> {
        // SAFETY: The stack and the context are new, and what they point to lives for `'a`.
        unsafe {
            let stack = Owned::new(sys::OPENSSL_sk_new_null(), sys::OPENSSL_sk_free)?;
            let context = Owned::new(sys::X509_STORE_CTX_new(), sys::X509_STORE_CTX_free)?;
            let push = |it: &Certificate| sys::OPENSSL_sk_push(stack.get(), it.0.get().cast()) != 0;
            let (trusted, first) = (store.0.get(), leaf.0.get());
            let is_ready = others.iter().all(push)
                && sys::X509_STORE_CTX_init(context.get(), trusted, first, stack.get().cast()) == 1;
            is_ready.then_some(Self {
                context,
                _intermediates: stack,
                _borrowed: (store, leaf, others),
            })
        }
    }

    fn chain(&self) -> Vec<Certificate> {
        // SAFETY: The chain is null, which counts as empty, or a stack of live certificates.
        unsafe {
            let chain = sys::X509_STORE_CTX_get0_chain(self.context.get()).cast();
            let at = |index| Certificate::share(sys::OPENSSL_sk_value(chain, index).cast());
            (0..sys::OPENSSL_sk_num(chain)).filter_map(at).collect()
        }
    }

    fn refusal(&self) -> Refusal {
        let context = self.context.get();
        // SAFETY: The context is live.
        match unsafe { sys::X509_STORE_CTX_get_error(context) } {
            sys::X509_V_ERR_UNABLE_TO_GET_ISSUER_CERT
            | sys::X509_V_ERR_UNABLE_TO_GET_ISSUER_CERT_LOCALLY
            | sys::X509_V_ERR_DEPTH_ZERO_SELF_SIGNED_CERT
            | sys::X509_V_ERR_SELF_SIGNED_CERT_IN_CHAIN => Refusal::UnknownIssuer,
            sys::X509_V_ERR_CERT_HAS_EXPIRED => {
                let mut seconds = 0;
                // SAFETY: With this error, the current certificate is the one that has expired.
                unsafe {
                    let expired = sys::X509_STORE_CTX_get_current_cert(context);
                    sys::ASN1_TIME_to_posix(sys::X509_get0_notAfter(expired), &mut seconds);
                }
                let since_epoch = Duration::from_secs(seconds.try_into().unwrap_or(0));
                Refusal::Expired { not_after: UnixTime::since_unix_epoch(since_epoch) }
            }
            sys::X509_V_ERR_CERT_NOT_YET_VALID => Refusal::NotYetValid,
            sys::X509_V_ERR_INVALID_PURPOSE => Refusal::WrongPurpose,
            error => {
                // SAFETY: Every code has a static text.
                let text =
                    unsafe { CStr::from_ptr(sys::X509_verify_cert_error_string(error.into())) };
                Refusal::Other(text.to_string_lossy().into())
            }
        }
    }
}
