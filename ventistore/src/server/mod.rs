//! The server: a store, its listeners, and when to stop.

mod connection;
pub(crate) mod http;
mod listen;
mod metrics;
mod page;
mod proxy;
mod session;
pub(crate) mod socket;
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

use crate::addr::Place;
use crate::store::arena::Id;
use crate::store::folder::Folders;
use crate::store::lock::Lock;
use crate::store::settings::Settings;
use crate::store::{Store, Tuning};
use crate::tls::Gate;
use crate::trace::Tracer;
use crate::{Addr, Error, Result};
use listen::Listener;
pub(crate) use listen::USUAL_CONNECTIONS;
use metrics::Metrics;
use proxy::Upstream;

/// A server that a client started exits after this long without one.
const IDLE: Duration = Duration::from_secs(2);
const LOOK_EVERY: Duration = Duration::from_millis(200);
/// How many batches of requests, and apart from them how many syncs, are worked on at once.
const TURNS: usize = 32;

pub(crate) struct Options {
    /// Addresses besides the store's own socket, and whether each is read-only.
    pub listen: Vec<(Addr, bool)>,
    /// Makes every listener read-only.
    pub read_only: bool,
    pub certs: Option<PathBuf>,
    pub http: Option<Addr>,
    pub trace: Option<PathBuf>,
    pub connections: u16,
    pub tuning: Tuning,
}

impl Default for Options {
    fn default() -> Options {
        let (listen, read_only, certs, http, trace, tuning) = Default::default();
        Options { listen, read_only, certs, http, trace, connections: USUAL_CONNECTIONS, tuning }
    }
}

struct Server {
    store: Arc<Store>,
    upstream: Option<Upstream>,
    tracer: Option<Tracer>,
    metrics: Metrics,
    clients: watch::Sender<usize>,
    turns: Semaphore,
    sync_turns: Semaphore,
    remote_turns: Semaphore,
    large_buffers: Semaphore,
}

/// Counts a client as present.
struct Visit {
    server: Arc<Server>,
    number: u64,
}

impl Server {
    /// What needs somebody's attention, if anything does.
    fn trouble(&self) -> Option<String> {
        let far = || self.upstream.as_ref().and_then(|far| crate::Venti::trouble(&*far.client));
        self.store.trouble().map(|error| error.to_string()).or_else(far)
    }

    fn visit(self: &Arc<Server>) -> Visit {
        self.clients.send_modify(|clients| *clients += 1);
        Visit { server: self.clone(), number: self.metrics.connections.add(1) }
    }
}

impl Drop for Visit {
    fn drop(&mut self) {
        self.server.clients.send_modify(|clients| *clients -= 1);
    }
}

/// A server that is answering.
pub(crate) struct Running {
    runtime: Runtime,
    server: Arc<Server>,
    /// Where it listens, after the store's own socket, and whether each is read-only.
    pub addresses: Vec<(Addr, bool)>,
    /// Where its status page is.
    pub pages: Vec<SocketAddr>,
    lock: Lock,
}

impl Running {
    /// `change` is given the store's settings, and whether the store is new.
    pub fn start(
        dir: &Path,
        lock: Lock,
        options: &Options,
        change: impl FnOnce(&Folders, &mut Settings, bool) -> Result<()>,
    ) -> Result<Running> {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let mut runtime = tokio::runtime::Builder::new_multi_thread();
        runtime.worker_threads(cores.clamp(2, 8)).thread_name("venti").enable_all();
        let runtime = runtime.build().map_err(|cause| Error::io("cannot start threads", cause))?;
        let entered = runtime.enter();

        // Clients that come while the store recovers wait in the listeners' queues.
        let gate = options.certs.as_deref().map(Gate::open).transpose()?.map(Arc::new);
        let pages = options.http.as_ref().map_or(Ok(Vec::new()), listen::bind_http)?;
        let mut listeners = Vec::new();
        for (addr, read_only) in &options.listen {
            listeners.extend(Listener::bind(addr, *read_only || options.read_only, gate.as_ref())?);
        }
        let addresses = listeners.iter().map(|l| (l.addr.clone(), l.read_only)).collect();
        listeners.push(Listener::private(dir, options.read_only)?);

        let folders = Folders::at(dir);
        let found = Settings::load(&folders)?;
        let new = found.is_none();
        let mut settings = found.map_or_else(|| Id::random().map(Settings::new), Ok)?;
        change(&folders, &mut settings, new)?;
        let upstream = settings.upstream.as_deref().map(str::parse).transpose()?;
        let tracer = options.trace.as_deref().map(Tracer::create).transpose()?;
        let store = Arc::new(Store::open(folders, settings, options.tuning)?);
        store.start()?;

        let server = Arc::new(Server {
            store,
            upstream: upstream.map(|addr| Upstream::new(addr, options.tuning.hash)),
            tracer,
            metrics: Metrics::default(),
            clients: watch::Sender::new(0),
            turns: Semaphore::new(TURNS),
            sync_turns: Semaphore::new(TURNS),
            remote_turns: Semaphore::new(TURNS),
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
        Ok(Running { runtime, server, addresses, pages, lock })
    }

    /// Takes over the process's signals, calls `ready`, and returns at SIGTERM or SIGINT, or with
    /// `when_idle` once no client needs the server.
    pub fn wait(&self, when_idle: bool, ready: impl FnOnce()) -> Result<()> {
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
                () = self.unneeded(), if when_idle => {}
            }
            Ok(())
        })
    }

    async fn unneeded(&self) {
        let mut clients = self.server.clients.subscribe();
        let mut since = Instant::now();
        while !self.lock.is_orphaned() {
            if clients.has_changed().unwrap_or(false) | (*clients.borrow_and_update() > 0) {
                since = Instant::now();
            }
            if since.elapsed() >= IDLE && !self.server.store.is_busy() {
                return;
            }
            tokio::time::sleep(LOOK_EVERY).await;
        }
    }

    /// Lets the requests under way finish, drops all clients, and closes the store.
    pub fn stop(self) -> Result<()> {
        let store = &self.server.store;
        let _ = store.folders.top.remove(socket::NAME);
        for (Addr(place), _) in &self.addresses {
            if let Place::Unix(path) = place {
                let _ = std::fs::remove_file(path);
            }
        }
        store.wind_down();
        drop(self.runtime);
        let closed = store.close();
        if self.lock.is_orphaned() { Ok(()) } else { closed }
    }
}

/// Serves a store until no client needs it. Returns at once if another server has it.
/// `in_own_process` is called first if the server is not a thread of some client.
pub(crate) fn serve_while_needed(
    dir: &Path,
    in_own_process: Option<&dyn Fn()>,
    ready: impl FnOnce(),
) -> Result<()> {
    let Some(lock) = Lock::try_take(dir, true)? else { return Ok(()) };
    in_own_process.inspect(|set_up| set_up());
    let unchanged =
        |folders: &_, _: &mut _, new| if new { Ok(()) } else { Settings::must_be_stored(folders) };
    let running = Running::start(dir, lock, &Options::default(), unchanged)?;
    if in_own_process.is_some() {
        running.wait(true, ready)?;
    } else {
        ready();
        running.runtime.block_on(running.unneeded());
    }
    running.stop()
}
