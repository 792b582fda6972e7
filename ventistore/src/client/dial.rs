//! Opens a connection and says hello, within a bounded time.

use std::io::ErrorKind;
use std::path::Path;
use std::time::Duration;

use tokio::net::{TcpStream, UnixStream};
use tokio::time::{Instant, sleep, timeout};

use crate::addr::AddrKind;
use crate::proto::{self, ReadBuffer, Reply, Request, Stream, Version, connection_error};
use crate::socket::{self, ShortPath};
use crate::text::printable;
use crate::{Addr, Error, Result};

const LIMIT: Duration = Duration::from_secs(10);
/// A server that refuses connections may be restarting, so it is tried for this long.
const RETRY_FOR: Duration = Duration::from_secs(2);

/// Called with a store's directory when nothing listens on its socket. It starts a server there if
/// one is needed, and may block. The client then tries the socket again.
pub(crate) type Starter = fn(&Path) -> Result<()>;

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

pub(super) async fn with_retries(addr: &Addr, starter: Starter) -> Result<Connection> {
    let start = Instant::now();
    let mut pause = Duration::from_millis(2);
    loop {
        match once(addr, starter).await {
            Err(Error::Unreachable(_)) if start.elapsed() < RETRY_FOR => sleep(pause).await,
            outcome => return outcome,
        }
        pause = (pause * 2).min(Duration::from_millis(200));
    }
}

pub(super) async fn once(addr: &Addr, starter: Starter) -> Result<Connection> {
    timeout(LIMIT, async { hello(open(addr, starter).await?).await })
        .await
        .map_err(|_| timed_out())?
}

async fn open(addr: &Addr, starter: Starter) -> Result<Box<dyn Stream>> {
    Ok(match &addr.0 {
        AddrKind::Tcp(host, port) => Box::new(tcp(host, *port).await?),
        AddrKind::Tls(host, port) => crate::tls::connect(host, tcp(host, *port).await?).await?,
        AddrKind::Unix(path) => Box::new(unix(path).await.map_err(connection_error)?),
        AddrKind::Store(dir) => Box::new(store(dir, starter).await?),
    })
}

async fn tcp(host: &str, port: u16) -> Result<TcpStream> {
    let host = if host == "*" { "localhost" } else { host };
    TcpStream::connect((host, port)).await.inspect(proto::configure_tcp).map_err(connection_error)
}

async fn unix(path: &Path) -> std::io::Result<UnixStream> {
    UnixStream::connect(ShortPath::to(path)?.path()).await.inspect(proto::enlarge_send_buffer)
}

/// Connects to the server of the store in `dir`, and has `starter` start one if none listens. It
/// tries until it succeeds or meets a permanent error, so the caller must set a time limit.
async fn store(dir: &Path, starter: Starter) -> Result<UnixStream> {
    let path = dir.join(socket::NAME);
    let mut pause = Duration::ZERO;
    loop {
        match unix(&path).await {
            Ok(stream) => return Ok(stream),
            Err(cause) if is_transient(cause.kind()) => {}
            Err(cause) => return Err(Error::io(path.display(), cause)),
        }
        if !pause.is_zero() {
            tokio::time::sleep(pause).await;
        }
        pause = (pause * 2).clamp(Duration::from_millis(1), Duration::from_millis(50));
        let dir = dir.to_path_buf();
        tokio::task::spawn_blocking(move || starter(&dir)).await.map_err(Error::damaged)??;
    }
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
