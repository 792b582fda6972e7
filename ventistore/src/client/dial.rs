//! Opens a connection and says hello, within a bounded time.

use std::time::Duration;

use tokio::net::{TcpStream, UnixStream};
use tokio::time::{Instant, sleep, timeout};

use super::autostart;
use crate::addr::Place;
use crate::proto::{self, Inbox, Reply, Request, Stream, Version, broken, printable};
use crate::server::socket::ShortPath;
use crate::{Addr, Error, Result};

const LIMIT: Duration = Duration::from_secs(10);
/// A server that refuses connections may be restarting, so it is tried for this long.
const RETRY_FOR: Duration = Duration::from_secs(2);

pub(super) struct Connection {
    pub stream: Box<dyn Stream>,
    pub inbox: Inbox,
    pub version: Version,
    /// Whether the server is this crate's.
    pub ours: bool,
}

pub(super) fn silent() -> Error {
    Error::Unreachable(format!("no answer in {} s", LIMIT.as_secs()))
}

pub(super) async fn patiently(addr: &Addr) -> Result<Connection> {
    let start = Instant::now();
    let mut pause = Duration::from_millis(2);
    loop {
        match once(addr).await {
            Err(Error::Unreachable(_)) if start.elapsed() < RETRY_FOR => sleep(pause).await,
            outcome => return outcome,
        }
        pause = (pause * 2).min(Duration::from_millis(200));
    }
}

pub(super) async fn once(addr: &Addr) -> Result<Connection> {
    timeout(LIMIT, async { hello(open(addr).await?).await }).await.map_err(|_| silent())?
}

async fn open(addr: &Addr) -> Result<Box<dyn Stream>> {
    Ok(match &addr.0 {
        Place::Tcp(host, port) => Box::new(tcp(host, *port).await?),
        Place::Tls(host, port) => crate::tls::connect(host, tcp(host, *port).await?).await?,
        Place::Unix(path) => Box::new(unix(path).await.map_err(broken)?),
        Place::Store(dir) => Box::new(autostart::connect(dir).await?),
    })
}

async fn tcp(host: &str, port: u16) -> Result<TcpStream> {
    let host = if host == "*" { "localhost" } else { host };
    TcpStream::connect((host, port)).await.inspect(proto::tune).map_err(broken)
}

pub(super) async fn unix(path: &std::path::Path) -> std::io::Result<UnixStream> {
    UnixStream::connect(ShortPath::to(path)?.path()).await.inspect(proto::widen)
}

async fn hello(mut stream: Box<dyn Stream>) -> Result<Connection> {
    let mut inbox = Inbox::default();
    let mut out = Vec::new();
    let version = inbox.greet(&mut stream).await?;
    Request::Hello.encode(version, 0, &mut out);
    proto::send(&mut stream, &out).await?;
    inbox.await_frame(&mut stream, version).await?;
    match Reply::decode(inbox.frame(version)?.unwrap_or_default())? {
        (0, Reply::Hello(name)) => {
            Ok(Connection { ours: name == proto::SERVER_NAME, stream, inbox, version })
        }
        (_, Reply::Error(text)) => Err(Error::Refused(printable(&text))),
        _ => Err(Error::damaged("it did not answer the hello")),
    }
}
