//! What keeps other users and other web pages away from the server.
//!
//! Every address starts with a secret. `Host` must name loopback, which stops a page that has pointed its own name
//! there. `Origin`, which a request that changes something must have, must be the server's own.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use anyhow::{Result, anyhow};
use axum::extract::{ConnectInfo, Request, State};
use axum::http::uri::Authority;
use axum::http::{HeaderName, HeaderValue, StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Redirect, Response};
use nix::unistd::Uid;
use subtle::ConstantTimeEq;

use super::site::Site;

/// The headers of every answer that has not set them itself.
const HEADERS: [(HeaderName, &str); 5] = [
    (
        header::CONTENT_SECURITY_POLICY,
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; form-action 'self'; \
         connect-src 'self'; base-uri 'none'; frame-ancestors 'none'",
    ),
    (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
    // With `no-referrer`, a browser would send no origin with the page's own forms.
    (header::REFERRER_POLICY, "same-origin"),
    (header::CACHE_CONTROL, "no-store"),
    (HeaderName::from_static("cross-origin-resource-policy"), "same-origin"),
];
/// The state of a closed connection in /proc/net/tcp. It has no owner.
const TIME_WAIT: &str = "06";

pub struct Guard {
    address: SocketAddr,
    pub secret: String,
    /// Stands in for the secret on the browser's command line, which all users can read. It is honoured only on
    /// a connection of this user.
    ticket: String,
}

fn random_word() -> Result<String> {
    let mut bytes = [0; 16];
    getrandom::fill(&mut bytes).map_err(|error| anyhow!("cannot get random numbers: {error}"))?;
    Ok(format!("{:032x}", u128::from_be_bytes(bytes)))
}

fn names_loopback(host: &str) -> bool {
    // The port may differ from ours, at the other end of a tunnel.
    host.parse::<Authority>().is_ok_and(|authority| {
        let name = authority.host().trim_matches(['[', ']']);
        !host.contains('@')
            && (name == "localhost" || name.parse().is_ok_and(|ip: IpAddr| ip.is_loopback()))
    })
}

/// Whether the kernel's `table` of sockets has a connection between these ports, and all such belong to `uid`.
fn is_connection_of(table: &str, from: u16, to: u16, uid: u32) -> bool {
    let has_port = |address: &str, port: u16| address.ends_with(&format!(":{port:04X}"));
    let owner = |line: &str| match line.split_whitespace().collect::<Vec<_>>()[..] {
        [_, local, remote, state, _, _, _, owner, ..]
            if has_port(local, from) && has_port(remote, to) && state != TIME_WAIT =>
        {
            Some(owner.parse() == Ok(uid))
        }
        _ => None,
    };
    table.lines().filter_map(owner).reduce(|a, b| a && b).unwrap_or(false)
}

impl Guard {
    pub fn new(address: SocketAddr) -> Result<Guard> {
        Ok(Guard { address, secret: random_word()?, ticket: random_word()? })
    }

    pub fn url_for_opener(&self) -> String {
        format!("http://{}/{}/", self.address, self.ticket)
    }

    fn is_own(&self, peer: SocketAddr) -> bool {
        let tables = ["/proc/net/tcp", "/proc/net/tcp6"]
            .map(|path| std::fs::read_to_string(path).unwrap_or_default());
        is_connection_of(
            &tables.concat(),
            peer.port(),
            self.address.port(),
            Uid::effective().as_raw(),
        )
    }

    /// The answer to a request that must not reach a page.
    fn intercept(&self, request: &Request, peer: SocketAddr) -> Option<Response> {
        let refuse = |why: &'static str| Some((StatusCode::FORBIDDEN, why).into_response());
        let value =
            |name| request.headers().get(name).map(|value| value.to_str().unwrap_or_default());
        let Some(host) = value(header::HOST).filter(|host| names_loopback(host)) else {
            return refuse("This page answers only to a loopback address.\n");
        };
        let is_same_origin =
            value(header::ORIGIN).map(|origin| origin.strip_prefix("http://") == Some(host));
        if !is_same_origin.unwrap_or(request.method().is_safe()) {
            return refuse("The request does not come from this page.\n");
        }
        let given = request.uri().path().split('/').nth(1).unwrap_or_default();
        let is = |word: &str| bool::from(word.as_bytes().ct_eq(given.as_bytes()));
        if is(&self.secret) {
            None
        } else if is(&self.ticket) && self.is_own(peer) {
            Some(Redirect::to(&format!("/{}/", self.secret)).into_response())
        } else {
            refuse("Open the whole address that `fossil ui` printed. Each run has a new one.\n")
        }
    }
}

pub async fn check(
    State(site): State<Arc<Site>>,
    ConnectInfo(peer): ConnectInfo<SocketAddr>,
    request: Request,
    next: Next,
) -> Response {
    let mut response = match site.guard.intercept(&request, peer) {
        Some(response) => response,
        None => next.run(request).await,
    };
    for (name, value) in HEADERS {
        response.headers_mut().entry(name).or_insert(HeaderValue::from_static(value));
    }
    response
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_connection_belongs_to_the_user_at_its_far_end() {
        let table = "sl local_address rem_address st tx_queue:rx_queue tr:when retrnsmt uid
            0: 0100007F:1F90 0100007F:9C40 01 0:0 00:0 0 1000 0 1
            1: 0100007F:9C40 0100007F:1F90 01 0:0 00:0 0 1001 0 2
            2: 0200007F:9C40 0100007F:1F90 06 0:0 00:0 0 0 0 0";
        assert!(is_connection_of(table, 40000, 8080, 1001));
        assert!(!is_connection_of(table, 40000, 8080, 1000));
        assert!(!is_connection_of(table, 40001, 8080, 1001));
    }
}
