//! Where a Venti is.

use std::fmt;
use std::net::Ipv6Addr;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use crate::{Error, Result};

/// The port that Plan 9 calls `venti`.
const PORT: u16 = 17034;

/// The address of a Venti: `host`, `host:port`, `[v6]:port`, `tcp!host!port`, `tls!host!port`,
/// `unix!path`, or the directory of a store, which contains a `/`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Addr(pub(crate) AddrKind);

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum AddrKind {
    Tcp(String, u16),
    Tls(String, u16),
    Unix(PathBuf),
    Store(PathBuf),
}

impl Addr {
    /// The address in `$venti`, else the default store.
    pub fn from_environment() -> Result<Addr> {
        match std::env::var("venti") {
            Ok(text) if !text.trim().is_empty() => {
                text.parse().map_err(|error| Error::Invalid(format!("$venti: {error}")))
            }
            Err(std::env::VarError::NotUnicode(_)) => {
                Err(Error::Invalid("$venti is not valid UTF-8".into()))
            }
            _ => Ok(Addr(AddrKind::Store(crate::dirs::home()?.join("venti")))),
        }
    }

    /// The store's directory or the Unix socket, if the address is one of those.
    pub fn local_path(&self) -> Option<&Path> {
        match &self.0 {
            AddrKind::Unix(path) | AddrKind::Store(path) => Some(path),
            AddrKind::Tcp(..) | AddrKind::Tls(..) => None,
        }
    }

    /// Not stable. The store's directory, if the address is one.
    pub fn store_dir(&self) -> Option<&Path> {
        self.local_path().filter(|_| matches!(self.0, AddrKind::Store(_)))
    }

    /// Not stable. Whether the address names this machine, as far as its text shows.
    pub fn is_this_machine(&self) -> bool {
        let (AddrKind::Tcp(host, _) | AddrKind::Tls(host, _)) = &self.0 else { return true };
        let own = std::fs::read_to_string("/proc/sys/kernel/hostname").unwrap_or_default();
        // Only an address of this machine can be bound.
        host.parse::<std::net::IpAddr>().is_ok_and(|ip| std::net::UdpSocket::bind((ip, 0)).is_ok())
            || ["localhost", "*", own.trim()].iter().any(|name| name.eq_ignore_ascii_case(host))
    }
}

impl FromStr for Addr {
    type Err = Error;

    fn from_str(text: &str) -> Result<Addr> {
        parse_kind(text).map(Addr).map_err(|why| {
            Error::Invalid(format!(
                "{text:?} is not a Venti address ({why}): give host, host:port, tcp!host!port, \
                 tls!host!port, unix!path, or a store's directory with a / in it"
            ))
        })
    }
}

fn parse_kind(text: &str) -> Result<AddrKind, &'static str> {
    if let Some(path) = text.strip_prefix("unix!") {
        return absolute(path).map(AddrKind::Unix);
    }
    if text.contains("://") {
        return Err("it is a URL");
    }
    if text.contains('/') {
        return absolute(text).map(AddrKind::Store);
    }
    let text = text.trim();
    match text.split('!').collect::<Vec<_>>()[..] {
        ["tcp" | "net", name] => Ok(AddrKind::Tcp(host(name)?, PORT)),
        ["tcp" | "net", name, number] => Ok(AddrKind::Tcp(host(name)?, port(number)?)),
        ["tls", name] => Ok(AddrKind::Tls(host(name)?, PORT)),
        ["tls", name, number] => Ok(AddrKind::Tls(host(name)?, port(number)?)),
        [_] => match (host(text), text.rsplit_once(':')) {
            (Err(_), Some((name, number))) => Ok(AddrKind::Tcp(host(name)?, port(number)?)),
            (name, _) => Ok(AddrKind::Tcp(name?, PORT)),
        },
        _ => Err("the network is unknown"),
    }
}

fn absolute(path: &str) -> Result<PathBuf, &'static str> {
    if path.contains('\0') {
        return Err("the path holds a NUL");
    }
    let path = std::path::absolute(path).map_err(|_| "the path is empty or has no parent")?;
    Ok(path.components().collect())
}

fn host(text: &str) -> Result<String, &'static str> {
    let bare = text.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')).unwrap_or(text);
    if bare.parse::<Ipv6Addr>().is_ok() {
        return Ok(bare.into());
    }
    let named = text.bytes().all(|b| b.is_ascii_alphanumeric() || b"-._".contains(&b))
        && text.starts_with(|first: char| first.is_ascii_alphanumeric());
    if named || text == "*" { Ok(text.into()) } else { Err("that is no host name") }
}

fn port(text: &str) -> Result<u16, &'static str> {
    if text == "venti" { Ok(PORT) } else { text.parse().map_err(|_| "that is no port number") }
}

impl fmt::Display for Addr {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0 {
            AddrKind::Tcp(host, port) if host.contains(':') => write!(f, "[{host}]:{port}"),
            AddrKind::Tcp(host, port) => write!(f, "{host}:{port}"),
            AddrKind::Tls(host, port) => write!(f, "tls!{host}!{port}"),
            AddrKind::Unix(path) => write!(f, "unix!{}", path.display()),
            AddrKind::Store(path) => write!(f, "{}", path.display()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_form_parses_and_prints_back() {
        let here = std::env::current_dir().unwrap();
        for (text, shown) in [
            ("box", "box:17034"),
            ("box:1", "box:1"),
            ("10.0.0.1:venti", "10.0.0.1:17034"),
            ("::1", "[::1]:17034"),
            ("[::1]", "[::1]:17034"),
            ("[::1]:5", "[::1]:5"),
            ("tcp!box!venti", "box:17034"),
            ("tcp!::1!9", "[::1]:9"),
            ("tcp!*!9", "*:9"),
            ("tls!box!7", "tls!box!7"),
            ("unix!/a/b!c", "unix!/a/b!c"),
            ("/a/./b/", "/a/b"),
            ("./s", &format!("{}/s", here.display())),
        ] {
            let addr: Addr = text.parse().unwrap();
            assert_eq!(addr.to_string(), shown);
            assert_eq!(shown.parse::<Addr>().unwrap(), addr);
        }
    }

    #[test]
    fn nonsense_is_refused() {
        for text in ["", ".", "a b", "box:", "box:70000", "udp!a!1", "tcp!!1", "unix!", "s3://b/p"]
        {
            assert!(text.parse::<Addr>().is_err(), "{text}");
        }
    }
}
