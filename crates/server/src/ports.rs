//! Keeps the listeners and certificates in step with the settings.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs};
use std::time::Instant;

use ruddle_ae::Registry;
use ruddle_config::{BindAddress, Config, Setting};
use ruddle_engine::{ApplyError, Role};
use ruddle_net::{Address, ListenOptions, Listeners, TlsContext};

use crate::tls_reload::Reloader;
use crate::{Error, tls};

/// What is spoken on a listener.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Service {
    Plain,
    Tls,
    Link(Role),
}

#[derive(Clone, Debug)]
struct Wanted {
    address: Address,
    service: Service,
    /// The machine may lack this address.
    is_optional: bool,
}

pub(crate) struct Ports {
    pub(crate) listeners: Listeners<Service>,
    pub(crate) tls: Option<TlsContext>,
    reloader: Option<Reloader>,
}

impl Ports {
    pub(crate) fn new(registry: Registry) -> Self {
        Self { listeners: Listeners::new(registry), tls: None, reloader: None }
    }

    /// Listens on a port that the system picks, and makes that the `port` setting.
    pub(crate) fn choose_port(&mut self, config: &mut Config) -> Result<(), Error> {
        let bind = config.network.bind.iter().min_by_key(|bind| bind.optional);
        let Some(ip) = bind.map(resolve).transpose()? else { return Ok(()) };
        let address = Address::Tcp(SocketAddr::new(ip, 0));
        let bound = self.listeners.listen(&address, Service::Plain, listen_options(config));
        if let Address::Tcp(bound) = bound.map_err(|source| cannot_listen(&address, source))? {
            config.network.port = bound.port();
        }
        Ok(())
    }

    pub(crate) fn open(&mut self, config: &Config) -> Result<(), Error> {
        (self.tls, self.reloader) = tls::load(config)?;
        let wanted = wanted(config)?;
        self.listen_on(&wanted, listen_options(config))
            .map_err(|error| with_origin(error, &wanted, config))?;
        if self.listeners.iter().all(|(_, service)| matches!(service, Service::Link(_))) {
            let cause =
                "nothing to listen on: set port, tls-port or unixsocket, and a bind address";
            return Err(Error::Settings(cause.into()));
        }
        Ok(())
    }

    /// Follows a `CONFIG SET` of `named`, or changes nothing. Naming a TLS setting reads the
    /// certificates again even if its value is the same, which is how they are renewed.
    pub(crate) fn reconfigure(
        &mut self,
        config: &Config,
        named: &[&Setting],
    ) -> Result<(), ApplyError> {
        let first = |matches: fn(&str) -> bool| {
            named.iter().map(|setting| setting.name()).find(|name| matches(name))
        };
        let refuse = |setting, cause: &str, error: Error| {
            tracing::warn!("CONFIG SET {setting}: {error}");
            ApplyError { setting, cause: cause.into() }
        };

        let load = |setting| {
            tls::load(config).map_err(|error| {
                refuse(setting, "Unable to update TLS configuration. Check server logs.", error)
            })
        };
        let loaded = first(|name| name.starts_with("tls-")).map(load).transpose()?;
        if let Some(setting) = first(|name| matches!(name, "bind" | "port" | "tls-port")) {
            let cause = match setting {
                "bind" => "Failed to bind to specified addresses.",
                _ => "Unable to listen on this port. Check server logs.",
            };
            self.move_listeners(config).map_err(|error| refuse(setting, cause, error))?;
        }
        if let Some(loaded) = loaded {
            (self.tls, self.reloader) = loaded;
        }
        Ok(())
    }

    /// Follows `tls-auto-reload-interval`.
    pub(crate) fn reload_certificates(&mut self, now: Instant) {
        if let Some(context) = self.reloader.as_mut().and_then(|reloader| reloader.poll(now)) {
            self.tls = Some(context);
        }
    }

    fn move_listeners(&mut self, config: &Config) -> Result<(), Error> {
        let as_wanted = |(address, service): (&Address, _)| Wanted {
            address: address.clone(),
            service,
            is_optional: false,
        };
        let before: Vec<_> = self.listeners.iter().map(as_wanted).collect();
        let options = listen_options(config);
        self.listen_on(&wanted(config)?, options).inspect_err(|_| {
            if let Err(error) = self.listen_on(&before, options) {
                tracing::error!("cannot go back to the earlier addresses: {error}");
            }
        })
    }

    /// Closes before it opens, since a new address may overlap an old one.
    fn listen_on(&mut self, wanted: &[Wanted], options: ListenOptions) -> Result<(), Error> {
        let is = |it: &Wanted, address: &Address, service| {
            it.address == *address && it.service == service
        };
        self.listeners.retain(|address, service| wanted.iter().any(|it| is(it, address, service)));
        for it in wanted {
            if self.listeners.iter().any(|(address, service)| is(it, address, service)) {
                continue;
            }
            match self.listeners.listen(&it.address, it.service, options) {
                Ok(_) => {}
                Err(error) if it.is_optional && is_unavailable(&error) => {
                    tracing::info!("not listening on {}: {error}", it.address);
                }
                Err(source) => return Err(cannot_listen(&it.address, source)),
            }
        }
        Ok(())
    }
}

fn wanted(config: &Config) -> Result<Vec<Wanted>, Error> {
    let mut wanted = Vec::new();
    let ports = [
        (config.network.port, Service::Plain),
        (config.tls.tls_port, Service::Tls),
        (bus_port(config)?, Service::Link(Role::Bus)),
        (config.monitoring.metrics_port, Service::Link(Role::Metrics)),
    ];
    for (port, service) in ports.into_iter().filter(|(port, _)| *port != 0) {
        for bind in &config.network.bind {
            let address = match resolve(bind) {
                Err(_) if bind.optional => continue,
                ip => Address::Tcp(SocketAddr::new(ip?, port)),
            };
            wanted.push(Wanted { address, service, is_optional: bind.optional });
        }
    }
    if let Some(path) = &config.network.unixsocket {
        let address = Address::Unix(config.path(path));
        wanted.push(Wanted { address, service: Service::Plain, is_optional: false });
    }
    Ok(wanted)
}

/// The port of the cluster bus, or 0 outside a cluster.
fn bus_port(config: &Config) -> Result<u16, Error> {
    if !config.cluster.cluster_enabled {
        return Ok(0);
    }
    config.bus_port().ok_or_else(|| {
        let cause =
            "the cluster bus is 10000 above the port, which is too high for that: set cluster-port";
        Error::Settings(cause.into())
    })
}

fn resolve(bind: &BindAddress) -> Result<IpAddr, Error> {
    match bind.host.as_str() {
        "*" => Ok(Ipv4Addr::UNSPECIFIED.into()),
        "::*" => Ok(Ipv6Addr::UNSPECIFIED.into()),
        host => (host, 0)
            .to_socket_addrs()
            .and_then(|found| {
                found.min_by_key(SocketAddr::is_ipv6).ok_or(io::ErrorKind::NotFound.into())
            })
            .map(|address| address.ip())
            .map_err(|source| Error::Listen { address: host.into(), origin: None, source }),
    }
}

fn listen_options(config: &Config) -> ListenOptions {
    let mode = config.network.unixsocketperm;
    ListenOptions { backlog: config.network.tcp_backlog, unix_mode: (mode != 0).then_some(mode) }
}

fn is_unavailable(error: &io::Error) -> bool {
    let codes = [libc::EADDRNOTAVAIL, libc::EAFNOSUPPORT, libc::EPROTONOSUPPORT, libc::ENOPROTOOPT];
    error.raw_os_error().is_some_and(|code| codes.contains(&code))
}

fn cannot_listen(address: &Address, source: io::Error) -> Error {
    Error::Listen { address: address.to_string(), origin: None, source }
}

/// Adds to a failure to listen the place of the setting that has to change.
fn with_origin(mut error: Error, wanted: &[Wanted], config: &Config) -> Error {
    if let Error::Listen { address, origin, source } = &mut error
        && let Some(it) = wanted.iter().rfind(|it| it.address.to_string() == *address)
    {
        let setting = match (&it.address, it.service) {
            (Address::Unix(_), _) => "unixsocket",
            _ if is_unavailable(source) => "bind",
            (_, Service::Plain) => "port",
            (_, Service::Tls) => "tls-port",
            (_, Service::Link(Role::Metrics)) => "metrics-port",
            (_, Service::Link(_)) => "cluster-port",
        };
        *origin = config.origins.of(setting).map(|place| format!("{place}: {setting}"));
    }
    error
}
