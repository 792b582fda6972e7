//! The server: a store, its listeners, and when to stop.

mod commands;
mod connection;
pub(crate) mod http;
mod listen;
mod metrics;
mod page;
mod proxy;
mod session;

#[cfg(test)]
mod tests;

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use tokio::runtime::Runtime;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::{Semaphore, watch};

use crate::addr::AddrKind;
use crate::client::Starter;
use crate::proto::Access;
use crate::store::arena::Id;
use crate::store::dir::StoreDirs;
use crate::store::lock::Lock;
use crate::store::settings::{Origin, Settings};
use crate::store::{Store, Tuning};
use crate::tls::ClientAcceptor;
use crate::trace::Tracer;
use crate::{Addr, Error, Result, Score, socket};
pub use listen::DEFAULT_CONNECTIONS;
use listen::Listener;
use metrics::Metrics;
use proxy::Upstream;

/// A server that a client started exits after this long without one.
const IDLE: Duration = Duration::from_secs(2);
const IDLE_POLL: Duration = Duration::from_millis(200);
/// The most batches of requests that are worked on at once. Syncs to disk and syncs to the remote
/// each have a separate limit of the same size.
const MAX_PARALLEL: usize = 32;

/// How a server runs. Unlike the store's settings, these are not remembered.
pub struct ServerOptions {
    /// Where to listen besides the store's own socket, and what clients may do there.
    pub listen: Vec<(Addr, Access)>,
    /// The most that any client may do, on any listener.
    pub access: Access,
    /// The directory of certificates, which TLS listeners need.
    pub certs: Option<PathBuf>,
    /// Where to serve the status page, the health check and the metrics.
    pub http: Option<Addr>,
    /// The file to record requests in.
    pub trace: Option<PathBuf>,
    /// The most connections on each listener.
    pub connections: u16,
    /// The bytes of memory for blocks that were read, if not the default.
    pub cache: Option<usize>,
}

impl ServerOptions {
    /// Whether any of the listeners uses TLS.
    pub fn has_tls_listener(&self) -> bool {
        self.listen.iter().any(|(addr, _)| matches!(addr.0, AddrKind::Tls(..)))
    }
}

impl Default for ServerOptions {
    fn default() -> ServerOptions {
        ServerOptions {
            listen: Vec::new(),
            access: Access::ReadWrite,
            certs: None,
            http: None,
            trace: None,
            connections: DEFAULT_CONNECTIONS,
            cache: None,
        }
    }
}

/// The functions that a server gets from the layer above it.
#[derive(Clone, Copy)]
pub(crate) struct Hooks {
    /// Computes scores. Tests pass a weak hash to cause collisions.
    pub hash: fn(&[u8]) -> Score,
    /// Starts the server of a proxy's upstream, if that is a store's directory.
    pub start_upstream: Starter,
}

/// What ends [`RunningServer::wait`].
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Until {
    /// SIGTERM or SIGINT.
    Signal,
    /// One of those signals, or a few seconds without a client or background work.
    SignalOrIdle,
}

struct Server {
    store: Arc<Store>,
    upstream: Option<Upstream>,
    tracer: Option<Tracer>,
    metrics: Metrics,
    clients: watch::Sender<usize>,
    batch_permits: Semaphore,
    sync_permits: Semaphore,
    remote_sync_permits: Semaphore,
    large_buffers: Semaphore,
}

/// A client counts as connected for as long as this lives.
struct ClientGuard {
    server: Arc<Server>,
    number: u64,
}

impl Server {
    /// Why writes, uploads or the upstream are failing, if they are.
    fn trouble(&self) -> Option<String> {
        let upstream =
            || self.upstream.as_ref().and_then(|upstream| crate::Venti::trouble(&upstream.client));
        self.store.trouble().map(|error| error.to_string()).or_else(upstream)
    }

    fn client_guard(self: &Arc<Server>) -> ClientGuard {
        self.clients.send_modify(|clients| *clients += 1);
        ClientGuard { server: self.clone(), number: self.metrics.connections.add(1) }
    }
}

impl Drop for ClientGuard {
    fn drop(&mut self) {
        self.server.clients.send_modify(|clients| *clients -= 1);
    }
}

/// A server that has opened its store and accepts clients.
pub struct RunningServer {
    runtime: Runtime,
    server: Arc<Server>,
    /// Where it listens besides the store's own socket, and what clients may do there.
    pub addresses: Vec<(Addr, Access)>,
    /// Where its status page is.
    pub pages: Vec<SocketAddr>,
    lock: Lock,
}

impl RunningServer {
    /// Opens the store and starts to serve it. `change` may alter the store's settings before they
    /// are used and saved.
    pub(crate) fn start(
        dir: &Path,
        lock: Lock,
        options: &ServerOptions,
        hooks: Hooks,
        change: impl FnOnce(&StoreDirs, &mut Settings, Origin) -> Result<()>,
    ) -> Result<RunningServer> {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let mut runtime = tokio::runtime::Builder::new_multi_thread();
        runtime.worker_threads(cores.clamp(2, 8)).thread_name("venti").enable_all();
        let runtime = runtime.build().map_err(|cause| Error::io("cannot start threads", cause))?;
        let entered = runtime.enter();

        // Clients that come while the store recovers wait in the listeners' queues.
        let acceptor =
            options.certs.as_deref().map(ClientAcceptor::open).transpose()?.map(Arc::new);
        let pages = options.http.as_ref().map_or(Ok(Vec::new()), listen::bind_http)?;
        let mut listeners = Vec::new();
        for (addr, access) in &options.listen {
            listeners.extend(Listener::bind(addr, options.access.min(*access), acceptor.as_ref())?);
        }
        let addresses = listeners.iter().map(|l| (l.addr.clone(), l.access)).collect();
        listeners.push(Listener::private(dir, options.access)?);

        let dirs = StoreDirs::at(dir);
        let found = Settings::load(&dirs)?;
        let origin = if found.is_none() { Origin::New } else { Origin::Existing };
        let mut settings = found.map_or_else(|| Id::random().map(Settings::new), Ok)?;
        change(&dirs, &mut settings, origin)?;
        let upstream = settings.upstream.as_deref().map(str::parse).transpose()?;
        let tracer = options.trace.as_deref().map(Tracer::create).transpose()?;
        let mut tuning = Tuning { hash: hooks.hash, ..Tuning::default() };
        tuning.cache = options.cache.unwrap_or(tuning.cache);
        tuning.is_default_store = crate::dirs::is_default_store(dir);
        tuning.is_read_only = options.access == Access::ReadOnly;
        let store = Arc::new(Store::open(dirs, settings, tuning)?);
        store.start()?;

        let server = Arc::new(Server {
            store,
            upstream: upstream.map(|addr| Upstream::new(addr, hooks.hash, hooks.start_upstream)),
            tracer,
            metrics: Metrics::default(),
            clients: watch::Sender::new(0),
            batch_permits: Semaphore::new(MAX_PARALLEL),
            sync_permits: Semaphore::new(MAX_PARALLEL),
            remote_sync_permits: Semaphore::new(MAX_PARALLEL),
            large_buffers: Semaphore::new(connection::LARGE_BUFFERS),
        });
        for listener in listeners {
            runtime.spawn(listener.run(server.clone(), options.connections));
        }
        let serve_page = |(listener, addr)| {
            runtime.spawn(http::run(listener, server.clone()));
            addr
        };
        let pages = pages.into_iter().map(serve_page).collect();
        drop(entered);
        Ok(RunningServer { runtime, server, addresses, pages, lock })
    }

    /// Raises the process's limit on open files, takes over SIGTERM and SIGINT, calls `ready`, and
    /// then waits for what `until` names.
    pub fn wait(&self, until: Until, ready: impl FnOnce()) -> Result<()> {
        if let Ok((_, most)) = getrlimit(Resource::RLIMIT_NOFILE) {
            let _ = setrlimit(Resource::RLIMIT_NOFILE, most.min(1 << 16), most);
        }
        self.runtime.block_on(async {
            let catch =
                |kind| signal(kind).map_err(|cause| Error::io("cannot catch signals", cause));
            let mut term = catch(SignalKind::terminate())?;
            let mut int = catch(SignalKind::interrupt())?;
            ready();
            tokio::select! {
                _ = term.recv() => {}
                _ = int.recv() => {}
                () = self.idle(), if until == Until::SignalOrIdle => {}
            }
            Ok(())
        })
    }

    /// Returns once no client needs the server. It leaves the signals alone.
    pub(crate) fn wait_until_idle(&self) {
        self.runtime.block_on(self.idle());
    }

    async fn idle(&self) {
        let mut clients = self.server.clients.subscribe();
        let mut since = Instant::now();
        while !self.lock.is_orphaned() {
            if clients.has_changed().unwrap_or(false) | (*clients.borrow_and_update() > 0) {
                since = Instant::now();
            }
            if since.elapsed() >= IDLE && !self.server.store.is_busy() {
                return;
            }
            tokio::time::sleep(IDLE_POLL).await;
        }
    }

    /// Lets the requests under way finish, drops all clients, and closes the store.
    pub fn stop(self) -> Result<()> {
        let store = &self.server.store;
        let _ = store.dirs.top.remove(socket::NAME);
        for (Addr(kind), _) in &self.addresses {
            if let AddrKind::Unix(path) = kind {
                let _ = std::fs::remove_file(path);
            }
        }
        store.begin_shutdown();
        drop(self.runtime);
        let closed = store.close();
        if self.lock.is_orphaned() { Ok(()) } else { closed }
    }
}
