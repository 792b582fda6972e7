//! What the system tests and the benchmarks share. Each starts from a [`Sandbox`].

pub mod blocks;
pub mod browser;
pub mod compare;
pub mod files;
pub mod link;
pub mod mount;
mod run;
pub mod s3;
mod sandbox;
mod server;
pub mod trees;
pub mod wire;
pub mod xattr;

use std::time::{Duration, Instant};

pub use run::Run;
pub use sandbox::Sandbox;
pub use server::Server;

/// The address with which a listener gets a free port on loopback.
pub const ANY_PORT: &str = "127.0.0.1:0";

/// A loopback address that nothing listens on at the moment.
pub fn free_address() -> std::net::SocketAddr {
    std::net::TcpListener::bind(ANY_PORT).unwrap().local_addr().unwrap()
}

/// The number in an environment variable, or `default` if the variable is not set.
pub fn env_count(variable: &str, default: u64) -> u64 {
    std::env::var(variable).map_or(default, |text| text.parse().expect("a count"))
}

/// Incompressible bytes, which are the same for the same seed.
pub fn random_bytes(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// Waits until `holds` returns true, and fails after 90 seconds.
#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let start = Instant::now();
    while !holds() {
        assert!(start.elapsed() < Duration::from_secs(90), "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(20));
    }
}

#[track_caller]
pub fn assert_contains(text: &str, wanted: &str) {
    assert!(text.contains(wanted), "{wanted:?} is not in: {text}");
}
