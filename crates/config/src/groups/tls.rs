use std::path::PathBuf;

use crate::Secret;
use crate::setting::{named, settings};
use crate::values::choice;

choice! {
    /// Whether a TLS client must show a certificate.
    TlsAuthClients {
        /// None is asked for.
        No = "no",
        /// A valid one is required.
        Yes = "yes",
        /// One that is shown must be valid.
        Optional = "optional",
    }
}

choice! {
    /// The field of a client's certificate that names its user.
    TlsAuthClientsUser {
        /// The subject's common name.
        CommonName = "CN",
        /// The URIs among its alternative names, as in Valkey.
        Uri = "URI",
        /// None: a certificate logs nobody in.
        Off = "off",
    }
}

settings! {
    /// Encrypted connections.
    tls: Tls {
        /// The TLS port; 0 turns TLS off.
        tls_port: u16 = 0, named("tls-port").port();
        /// The server's certificate chain, as PEM.
        tls_cert_file: Option<PathBuf> = None, named("tls-cert-file");
        /// The server's private key, as PEM.
        tls_key_file: Option<PathBuf> = None, named("tls-key-file");
        /// The passphrase of `tls-key-file`.
        tls_key_file_pass: Option<Secret> = None, named("tls-key-file-pass").secret();
        /// The certificate for outgoing connections, if it is not the server's.
        tls_client_cert_file: Option<PathBuf> = None, named("tls-client-cert-file");
        /// The private key of `tls-client-cert-file`.
        tls_client_key_file: Option<PathBuf> = None, named("tls-client-key-file");
        /// The passphrase of `tls-client-key-file`.
        tls_client_key_file_pass: Option<Secret> = None, named("tls-client-key-file-pass").secret();
        /// The authorities that peers' certificates are checked against, as PEM.
        tls_ca_cert_file: Option<PathBuf> = None, named("tls-ca-cert-file");
        /// A directory of such authorities.
        tls_ca_cert_dir: Option<PathBuf> = None, named("tls-ca-cert-dir");
        /// Whether clients must show a certificate.
        tls_auth_clients: TlsAuthClients = TlsAuthClients::Yes, named("tls-auth-clients");
        /// The field of a client's certificate that logs it in as the user of that name.
        tls_auth_clients_user: TlsAuthClientsUser = TlsAuthClientsUser::Off, named("tls-auth-clients-user");
        /// From Valkey. Seconds between checks for changed certificate files; 0 for never.
        tls_auto_reload_interval_secs: u32 = 0, named("tls-auto-reload-interval").hidden();
        /// Connect to the primary with TLS.
        tls_replication: bool = false, named("tls-replication");
        /// Use TLS on the cluster bus.
        tls_cluster: bool = false, named("tls-cluster");
        /// The versions allowed, such as `"TLSv1.2 TLSv1.3"`.
        tls_protocols: Option<String> = None, named("tls-protocols");
        /// The ciphers allowed in TLS 1.2, separated by colons.
        tls_ciphers: Option<String> = None, named("tls-ciphers");
        /// The cipher suites allowed in TLS 1.3, separated by colons.
        tls_ciphersuites: Option<String> = None, named("tls-ciphersuites");
        /// Pick a cipher by the server's order rather than the client's.
        tls_prefer_server_ciphers: bool = false, named("tls-prefer-server-ciphers");
        /// Let clients resume sessions.
        tls_session_caching: bool = true, named("tls-session-caching");
        /// How many sessions are kept for resuming.
        tls_session_cache_size: usize = 20 * 1024, named("tls-session-cache-size");
        /// Seconds for which a session can be resumed.
        tls_session_cache_timeout_secs: u32 = 300, named("tls-session-cache-timeout");
        /// How many TLS connections one turn of the event loop accepts.
        max_new_tls_connections_per_cycle: usize = 1,
            named("max-new-tls-connections-per-cycle").count().range(1, 1000);
    }
}
