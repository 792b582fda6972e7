//! Opens a connection and says hello, within a bounded time.

use std::io::ErrorKind;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::Duration;

use tokio::net::{TcpStream, UnixStream};
use tokio::time::{Instant, sleep, timeout};

use super::locator::Locator;
use crate::addr::AddrKind;
use crate::proto::{self, ReadBuffer, Reply, Request, Stream, Version, connection_error};
use crate::socket::{self, ShortPath};
use crate::text::printable;
use crate::{Addr, Error, Result};

const LIMIT: Duration = Duration::from_secs(10);
/// A server that refuses connections may be restarting, so it is tried for this long.
const RETRY_FOR: Duration = Duration::from_secs(2);

pub(super) struct Connection {
    pub stream: Box<dyn Stream>,
    pub input: ReadBuffer,
    pub version: Version,
    /// Whether the server is this crate's.
    pub ours: bool,
}

pub(super) fn timed_out() -> Error {
    Error::Unreachable(format!("no answer in {} s", LIMIT.as_secs()))
}

pub(super) async fn with_retries(addr: &Addr, locator: &Locator) -> Result<Connection> {
    let start = Instant::now();
    let mut pause = Duration::from_millis(2);
    loop {
        match once(addr, locator).await {
            Err(Error::Unreachable(_)) if start.elapsed() < RETRY_FOR => sleep(pause).await,
            outcome => return outcome,
        }
        pause = (pause * 2).min(Duration::from_millis(200));
    }
}

pub(super) async fn once(addr: &Addr, locator: &Locator) -> Result<Connection> {
    timeout(LIMIT, open(addr, locator)).await.map_err(|_| timed_out())?
}

async fn open(addr: &Addr, locator: &Locator) -> Result<Connection> {
    let stream: Box<dyn Stream> = match &addr.0 {
        AddrKind::Tcp(host, port) => Box::new(tcp(host, *port).await?),
        AddrKind::Tls(host, port) => crate::tls::connect(host, tcp(host, *port).await?).await?,
        AddrKind::Unix(path) => Box::new(unix(path).await.map_err(connection_error)?),
        AddrKind::Store(dir) => {
            let dir = locator.find(dir)?;
            let connection = hello(Box::new(store(&dir, locator.starter.start).await?)).await?;
            return locator.confirm(&dir).map(|()| connection);
        }
    };
    hello(stream).await
}

async fn tcp(host: &str, port: u16) -> Result<TcpStream> {
    let host = if host == "*" { "localhost" } else { host };
    TcpStream::connect((host, port)).await.inspect(proto::configure_tcp).map_err(connection_error)
}

async fn unix(path: &Path) -> std::io::Result<UnixStream> {
    UnixStream::connect(ShortPath::to(path)?.path()).await.inspect(proto::enlarge_send_buffer)
}

/// Connects to the server of the store in `dir`, and has `start` start one if none listens. It
/// tries until it succeeds or meets a permanent error, so the caller must set a time limit.
async fn store(dir: &Path, start: fn(&Path) -> Result<()>) -> Result<UnixStream> {
    let path = dir.join(socket::NAME);
    let mut pause = Duration::ZERO;
    loop {
        match unix(&path).await {
            Ok(stream) => return Ok(stream),
            Err(cause) if is_transient(cause.kind()) => {}
            Err(cause) => return Err(Error::io(path.display(), cause)),
        }
        if let Some(stream) = abstract_socket(dir).await {
            return Ok(stream);
        }
        if !pause.is_zero() {
            tokio::time::sleep(pause).await;
        }
        pause = (pause * 2).clamp(Duration::from_millis(1), Duration::from_millis(50));
        let dir = dir.to_path_buf();
        tokio::task::spawn_blocking(move || start(&dir)).await.map_err(Error::damaged)??;
    }
}

/// Connects to the server of a store whose file system has no sockets. Anybody can listen at that
/// address, so the server must be of this user, of root or of the directory's owner.
async fn abstract_socket(dir: &Path) -> Option<UnixStream> {
    let about = dir.metadata().ok()?;
    let stream = UnixStream::connect(socket::abstract_path(&about)).await.ok()?;
    let trusted = [0, nix::unistd::geteuid().as_raw(), about.uid()];
    proto::enlarge_send_buffer(&stream);
    trusted.contains(&stream.peer_cred().ok()?.uid()).then_some(stream)
}

fn is_transient(kind: ErrorKind) -> bool {
    use ErrorKind::*;
    matches!(kind, NotFound | ConnectionRefused | ConnectionReset | WouldBlock)
}

async fn hello(mut stream: Box<dyn Stream>) -> Result<Connection> {
    let mut input = ReadBuffer::default();
    let mut out = Vec::new();
    let version = input.exchange_banners(&mut stream).await?;
    Request::Hello.encode(version, 0, &mut out);
    proto::send(&mut stream, &out).await?;
    input.await_frame(&mut stream, version).await?;
    match Reply::decode(input.frame(version)?.unwrap_or_default())? {
        (0, Reply::Hello(name)) => {
            Ok(Connection { ours: name == proto::SERVER_NAME, stream, input, version })
        }
        (_, Reply::Error(text)) => Err(Error::Refused(printable(&text))),
        _ => Err(Error::damaged("it did not answer the hello")),
    }
}
