//! Listeners, and the admission of the connections that they accept.

use std::io;
use std::net::{SocketAddr, ToSocketAddrs};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use tokio::net::{TcpListener, TcpSocket, UnixListener};
use tokio::sync::Semaphore;

use super::{Server, connection};
use crate::addr::AddrKind;
use crate::proto::{self, Access, Stream};
use crate::socket::{self, Allowed};
use crate::store::ledger::Principal;
use crate::tls::ClientAcceptor;
use crate::{Addr, Error, Result};

/// The default limit on a listener's connections. Each listener has its own count, so clients of
/// one cannot lock out those of another.
pub const DEFAULT_CONNECTIONS: u16 = 512;

enum Socket {
    Tcp(TcpListener),
    Unix(UnixListener, Allowed),
}

pub(super) struct Listener {
    socket: Socket,
    acceptor: Option<Arc<ClientAcceptor>>,
    pub addr: Addr,
    pub access: Access,
}

impl Listener {
    /// The socket in a store's directory.
    pub fn private(dir: &Path, access: Access) -> Result<Listener> {
        let bound = socket::bind_in_store(dir);
        Listener::unix(bound, dir.join(socket::NAME), Allowed::OwnerAndRoot, access)
    }

    fn unix(
        bound: io::Result<std::os::unix::net::UnixListener>,
        path: PathBuf,
        allowed: Allowed,
        access: Access,
    ) -> Result<Listener> {
        let listener = bound.and_then(UnixListener::from_std);
        let addr = Addr(AddrKind::Unix(path));
        let socket = Socket::Unix(listener.map_err(|cause| cannot_listen(&addr, cause))?, allowed);
        Ok(Listener { socket, acceptor: None, addr, access })
    }

    /// One listener for each of the host's addresses.
    pub fn bind(
        addr: &Addr,
        access: Access,
        acceptor: Option<&Arc<ClientAcceptor>>,
    ) -> Result<Vec<Listener>> {
        let (host, port, acceptor) = match &addr.0 {
            AddrKind::Tcp(host, port) => (host, *port, None),
            AddrKind::Tls(host, port) if acceptor.is_some() => (host, *port, acceptor),
            AddrKind::Unix(path) => {
                let allowed = Allowed::ByPermissions;
                let bound = socket::bind(path, allowed);
                return Ok(vec![Listener::unix(bound, path.clone(), allowed, access)?]);
            }
            _ => {
                return Err(Error::Invalid(format!(
                    "cannot listen on {addr}: for a socket, write unix!{addr}"
                )));
            }
        };
        let listeners = bind_tcp(host, port).map_err(|cause| cannot_listen(addr, cause))?;
        let wrap = |(listener, local): (TcpListener, SocketAddr)| {
            let kind = if acceptor.is_some() { AddrKind::Tls } else { AddrKind::Tcp };
            let addr = Addr(kind(local.ip().to_string(), local.port()));
            if let Some(can) = exposure(local, acceptor.is_some(), access) {
                tracing::warn!(
                    "anyone who can reach {addr} can {can}; a tls! address prevents that"
                );
            }
            Listener { socket: Socket::Tcp(listener), acceptor: acceptor.cloned(), addr, access }
        };
        Ok(listeners.into_iter().map(wrap).collect())
    }

    /// `None` for a peer that may not connect.
    async fn accept(&self) -> io::Result<Option<Box<dyn Stream>>> {
        match &self.socket {
            Socket::Tcp(listener) => {
                let (stream, _) = listener.accept().await?;
                proto::configure_tcp(&stream);
                Ok(Some(Box::new(stream)))
            }
            Socket::Unix(listener, allowed) => {
                let (stream, _) = listener.accept().await?;
                proto::enlarge_send_buffer(&stream);
                let trusted = [0, nix::unistd::geteuid().as_raw()];
                let accepted = *allowed == Allowed::ByPermissions
                    || trusted.contains(&stream.peer_cred()?.uid());
                Ok(accepted.then(|| Box::new(stream) as _))
            }
        }
    }

    pub async fn run(self, server: Arc<Server>, connections: u16) {
        let permits = Arc::new(Semaphore::new(connections.into()));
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
            let Ok(permit) = permits.clone().try_acquire_owned() else {
                server.metrics.rejected.add(1);
                continue;
            };
            let client_guard = server.client_guard();
            let access = self.access;
            let acceptor = self.acceptor.clone();
            let principal = match self.socket {
                Socket::Unix(_, Allowed::OwnerAndRoot) => Principal::Owner,
                _ => Principal::Anonymous,
            };
            tokio::spawn(async move {
                let authenticate = async move {
                    let Some(acceptor) = acceptor else { return Ok((stream, access, principal)) };
                    let (stream, granted, certificate) = acceptor.admit(stream).await?;
                    Ok((stream, access.min(granted), Principal::Tls(certificate)))
                };
                if let Err(why) = connection::serve(&client_guard, authenticate).await {
                    tracing::debug!("connection {} ended: {why}", client_guard.number);
                }
                drop(permit);
            });
        }
    }
}

/// What anyone on the network could do through a listener. `None` if it uses TLS or is on loopback.
fn exposure(local: SocketAddr, tls: bool, access: Access) -> Option<&'static str> {
    let can = if access == Access::ReadOnly {
        "read any block whose score they learn"
    } else {
        "write to this store"
    };
    (!tls && !local.ip().to_canonical().is_loopback()).then_some(can)
}

pub(super) fn bind_http(addr: &Addr) -> Result<Vec<(TcpListener, SocketAddr)>> {
    match &addr.0 {
        AddrKind::Tcp(host, port) => {
            bind_tcp(host, *port).map_err(|cause| cannot_listen(addr, cause))
        }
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
        let exposure =
            |addr: &str, tls| super::exposure(addr.parse().unwrap(), tls, super::Access::ReadWrite);
        assert_eq!(exposure("0.0.0.0:1", false), Some("write to this store"));
        assert_eq!(exposure("[::]:1", false), Some("write to this store"));
        assert_eq!([exposure("0.0.0.0:1", true), exposure("[::1]:1", false)], [None, None]);
    }
}
