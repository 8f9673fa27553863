//! Start-up, the loop and shutdown, on the thread that runs every command.

use std::cell::{Cell, RefCell};
use std::net::SocketAddr;
use std::rc::Rc;

use ruddle_ae::{EventLoop, Wait};
use ruddle_config::Config;
use ruddle_engine::modules::Modules;
use ruddle_engine::{Allocator, ApplyError, Clock, Engine, Role};
use ruddle_net::{Address, SyncStream};

use crate::Error;
use crate::network::Network;
use crate::ports::{Ports, Service};
#[cfg(feature = "quorum")]
use crate::quorum::join_quorum;
use crate::remote::Remote;
use crate::stages::Stages;

/// What a server tells the program around it. An embedded one has nobody to tell.
pub trait Host {
    /// The process's allocator, for `MEMORY` and INFO to ask.
    fn allocator(&self) -> Option<Box<dyn Allocator>> {
        None
    }

    /// The name of the service manager that it reports to.
    fn supervisor(&self) -> Option<&'static str> {
        None
    }

    /// The data is loaded and clients are served.
    fn ready(&self) {}

    /// How many clients the process has descriptors for.
    fn client_capacity(&self) -> usize {
        usize::MAX
    }

    /// The settings have changed.
    fn reconfigured(&self, _: &Config) {}

    /// Runs `hz` times a second.
    fn cron(&self, _: &Config, _is_replica: bool) {}

    /// The data is safe and the listeners are closed. A host that owns the process ends it here,
    /// which spares freeing every key, and is the only way out of a script that never ends.
    fn stopped(&self) {}
}

/// Where the plain TCP port comes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Port {
    Configured,
    AnyFree,
}

/// A server that is listening and has yet to run.
pub struct Executor {
    engine: Engine,
    stages: Rc<Stages>,
    remote: Remote,
}

impl Executor {
    /// Opens the listeners and starts the I/O threads.
    pub fn start(config: Config, host: Box<dyn Host>) -> Result<Self, Error> {
        Self::start_with(config, Port::Configured, Clock::system(), Modules::default(), host)
    }

    pub(crate) fn start_with(
        mut config: Config,
        port: Port,
        clock: Clock,
        modules: Modules,
        host: Box<dyn Host>,
    ) -> Result<Self, Error> {
        let event_loop = EventLoop::new()?;
        let mut ports = Ports::new(event_loop.registry().clone());
        if port == Port::AnyFree {
            ports.choose_port(&mut config)?;
        }
        ports.open(&config)?;
        for setting in config.inert_changes() {
            tracing::info!("{} has no effect here. {}", setting.name(), setting.help());
        }

        let (remote, stop_requests) = Remote::new(event_loop.waker());
        let waker = event_loop.waker();
        let stages = Rc::new(Stages {
            network: RefCell::new(Network::new(&event_loop, ports, &config)?),
            event_loop: RefCell::new(event_loop),
            stop_requests,
            deferred_stop: Cell::new(None),
            host,
            is_stopping: Cell::new(false),
        });
        let mut engine = Engine::with_modules(config, clock, crate::FAMILIES, modules)
            .map_err(|error| Error::Settings(error.to_string()))?;
        if let Some(allocator) = stages.host.allocator() {
            engine.set_allocator(allocator);
        }
        if let Some(name) = stages.host.supervisor() {
            engine.set_supervisor(name);
        }
        engine.set_waker(move || waker.wake());
        engine.join_cluster().map_err(Error::Data)?;
        if !engine.config().quorum.members.is_empty() {
            join_quorum(&mut engine, &stages).map_err(Error::Settings)?;
        }
        engine.cron();

        let shared = Rc::clone(&stages);
        engine.set_preparer(Box::new(move |config, named| {
            check_capacity(config, shared.host.client_capacity())?;
            shared.network.borrow_mut().ports.reconfigure(config, named)
        }));
        let shared = Rc::clone(&stages);
        engine.set_dialer(Box::new(move |target| {
            let network = shared.network.borrow();
            let tls = network.ports.tls.as_ref().filter(|_| target.uses_tls);
            Ok(Box::new(SyncStream::connect(&target.host, target.port, target.timeout, tls)?))
        }));
        let shared = Rc::clone(&stages);
        engine.set_nested_turn(move |engine| {
            if let Err(error) = shared.turn(engine, Wait::Never) {
                tracing::warn!("cannot serve other clients during a long command: {error}");
            }
            if shared.is_stopping.get() {
                shared.stop();
            }
        });
        Ok(Self { engine, stages, remote })
    }

    /// Claims the data files and loads them. Clients are answered `LOADING` meanwhile.
    pub fn load(&mut self) -> Result<(), Error> {
        self.engine.load_data().map_err(|error| Error::Data(error.to_string()))
    }

    /// A handle with which another thread can stop the server.
    pub fn remote(&self) -> Remote {
        self.remote.clone()
    }

    /// The first TCP address, preferring one without TLS.
    pub(crate) fn address(&self) -> Option<SocketAddr> {
        let network = self.stages.network.borrow();
        let tcp = network.ports.listeners.iter().filter_map(|listener| match listener {
            (_, Service::Link(_)) | (Address::Unix(_), _) => None,
            (Address::Tcp(address), service) => Some((*address, service)),
        });
        tcp.min_by_key(|(_, service)| *service != Service::Plain).map(|(address, _)| address)
    }

    /// Serves clients until the server is shut down.
    pub fn run(mut self) -> Result<(), Error> {
        for (address, service) in self.stages.network.borrow().ports.listeners.iter() {
            let kind = match (address, service) {
                (Address::Unix(_), _) => "unix",
                (_, Service::Plain) => "tcp",
                (_, Service::Tls) => "tls",
                (_, Service::Link(Role::Metrics)) => "http",
                (_, Service::Link(_)) => "bus",
            };
            tracing::info!("Ready to accept connections {kind} on {address}");
        }
        self.stages.host.ready();
        while !self.stages.is_stopping.get() {
            self.stages.turn(&mut self.engine, Wait::ForEvents)?;
        }
        if let Some(failure) = self.engine.failure() {
            return Err(Error::Data(failure.into()));
        }
        self.stages.stop();
        Ok(())
    }
}

#[cfg(not(feature = "quorum"))]
fn join_quorum(_: &mut Engine, _: &Stages) -> Result<(), String> {
    Err("quorum-members: this server was built without the feature `quorum`".into())
}

fn check_capacity(config: &Config, capacity: usize) -> Result<(), ApplyError> {
    if config.limits.maxclients <= capacity {
        return Ok(());
    }
    let cause = format!(
        "The operating system is not able to handle the specified number of clients, try with {capacity}"
    );
    Err(ApplyError { setting: "maxclients", cause })
}
