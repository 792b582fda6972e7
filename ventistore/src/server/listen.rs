//! Listeners, and the admission of the connections that they accept.

use std::io;
use std::net::{SocketAddr, ToSocketAddrs};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use tokio::net::{TcpListener, TcpSocket, UnixListener};
use tokio::sync::Semaphore;

use super::{Server, connection, socket};
use crate::addr::Place;
use crate::proto::{self, Stream};
use crate::tls::Gate;
use crate::{Addr, Error, Result};

/// Each listener has its own count, so a crowd on one cannot lock out another.
pub(crate) const USUAL_CONNECTIONS: u16 = 512;

enum Socket {
    Tcp(TcpListener),
    /// Whether only the server's user and root may connect.
    Unix(UnixListener, bool),
}

pub(super) struct Listener {
    socket: Socket,
    gate: Option<Arc<Gate>>,
    pub addr: Addr,
    pub read_only: bool,
}

impl Listener {
    /// The socket in a store's directory.
    pub fn private(dir: &Path, read_only: bool) -> Result<Listener> {
        Listener::unix(dir.join(socket::NAME), true, read_only)
    }

    fn unix(path: PathBuf, private: bool, read_only: bool) -> Result<Listener> {
        let listener = socket::bind(&path, private).and_then(UnixListener::from_std);
        let addr = Addr(Place::Unix(path));
        let socket = Socket::Unix(listener.map_err(|cause| cannot_listen(&addr, cause))?, private);
        Ok(Listener { socket, gate: None, addr, read_only })
    }

    /// One listener for each of the host's addresses.
    pub fn bind(addr: &Addr, read_only: bool, gate: Option<&Arc<Gate>>) -> Result<Vec<Listener>> {
        let (host, port, gate) = match &addr.0 {
            Place::Tcp(host, port) => (host, *port, None),
            Place::Tls(host, port) if gate.is_some() => (host, *port, gate),
            Place::Unix(path) => return Ok(vec![Listener::unix(path.clone(), false, read_only)?]),
            _ => {
                return Err(Error::Invalid(format!(
                    "cannot listen on {addr}: for a socket, write unix!{addr}"
                )));
            }
        };
        let listeners = bind_tcp(host, port).map_err(|cause| cannot_listen(addr, cause))?;
        let wrap = |(listener, local): (TcpListener, SocketAddr)| {
            let place = if gate.is_some() { Place::Tls } else { Place::Tcp };
            let addr = Addr(place(local.ip().to_string(), local.port()));
            if let Some(can) = exposure(local, gate.is_some(), read_only) {
                tracing::warn!(
                    "anyone who can reach {addr} can {can}; a tls! address prevents that"
                );
            }
            Listener { socket: Socket::Tcp(listener), gate: gate.cloned(), addr, read_only }
        };
        Ok(listeners.into_iter().map(wrap).collect())
    }

    /// `None` for a peer that may not connect.
    async fn accept(&self) -> io::Result<Option<Box<dyn Stream>>> {
        match &self.socket {
            Socket::Tcp(listener) => {
                let (stream, _) = listener.accept().await?;
                proto::tune(&stream);
                Ok(Some(Box::new(stream)))
            }
            Socket::Unix(listener, private) => {
                let (stream, _) = listener.accept().await?;
                proto::widen(&stream);
                let allowed = [0, nix::unistd::geteuid().as_raw()];
                let welcome = !private || allowed.contains(&stream.peer_cred()?.uid());
                Ok(welcome.then(|| Box::new(stream) as _))
            }
        }
    }

    pub async fn run(self, server: Arc<Server>, connections: u16) {
        let places = Arc::new(Semaphore::new(connections.into()));
        loop {
            let stream = match self.accept().await {
                Ok(Some(stream)) => stream,
                Ok(None) => continue,
                Err(cause) => {
                    tracing::warn!("cannot accept on {}: {cause}", self.addr);
                    tokio::time::sleep(Duration::from_millis(250)).await;
                    continue;
                }
            };
            let Ok(place) = places.clone().try_acquire_owned() else {
                server.metrics.turned_away.add(1);
                continue;
            };
            let visit = server.visit();
            let read_only = self.read_only;
            let gate = self.gate.clone();
            tokio::spawn(async move {
                let greeting = async move {
                    let Some(gate) = gate else { return Ok((stream, read_only)) };
                    gate.admit(stream).await.map(|(stream, reader)| (stream, reader || read_only))
                };
                if let Err(why) = connection::serve(&visit, greeting).await {
                    tracing::debug!("connection {} ended: {why}", visit.number);
                }
                drop(place);
            });
        }
    }
}

/// What strangers could do through a listener.
fn exposure(local: SocketAddr, tls: bool, read_only: bool) -> Option<&'static str> {
    let can =
        if read_only { "read any block whose score they learn" } else { "write to this store" };
    (!tls && !local.ip().to_canonical().is_loopback()).then_some(can)
}

pub(super) fn bind_http(addr: &Addr) -> Result<Vec<(TcpListener, SocketAddr)>> {
    match &addr.0 {
        Place::Tcp(host, port) => bind_tcp(host, *port).map_err(|cause| cannot_listen(addr, cause)),
        _ => Err(Error::Invalid(format!("the status page needs HOST:PORT, not {addr}"))),
    }
}

fn cannot_listen(addr: &Addr, cause: io::Error) -> Error {
    Error::io(format!("cannot listen on {addr}"), cause)
}

/// Binds every address of `host` that this machine has, all on one port.
fn bind_tcp(host: &str, mut port: u16) -> io::Result<Vec<(TcpListener, SocketAddr)>> {
    // Linux takes IPv4 on an IPv6 wildcard too.
    let hosts = if host == "*" { vec!["::", "0.0.0.0"] } else { vec![host] };
    let mut bound = Vec::new();
    let mut last = io::Error::from(io::ErrorKind::AddrNotAvailable);
    for host in hosts {
        let mut addresses: Vec<_> = (host, 0).to_socket_addrs()?.map(|found| found.ip()).collect();
        addresses.sort();
        addresses.dedup();
        for ip in addresses {
            let listener = if ip.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }
                .and_then(|socket| {
                    socket.set_reuseaddr(true)?;
                    socket.bind((ip, port).into())?;
                    socket.listen(1024)
                });
            match listener {
                Ok(listener) => {
                    let local = listener.local_addr()?;
                    port = local.port();
                    bound.push((listener, local));
                }
                Err(cause)
                    if matches!(
                        cause.raw_os_error(),
                        Some(libc::EADDRNOTAVAIL | libc::EAFNOSUPPORT)
                    ) =>
                {
                    last = cause
                }
                Err(cause) => return Err(cause),
            }
        }
        if !bound.is_empty() {
            return Ok(bound);
        }
    }
    Err(last)
}

#[cfg(test)]
mod tests {
    #[test]
    fn only_plain_listeners_beyond_loopback_get_a_warning() {
        let exposure = |addr: &str, tls| super::exposure(addr.parse().unwrap(), tls, false);
        assert_eq!(exposure("0.0.0.0:1", false), Some("write to this store"));
        assert_eq!(exposure("[::]:1", false), Some("write to this store"));
        assert_eq!([exposure("0.0.0.0:1", true), exposure("[::1]:1", false)], [None, None]);
    }
}
