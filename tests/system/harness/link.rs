//! A link to a server on loopback that counts its bytes, and can be slow or cut.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

#[derive(Default)]
pub struct LinkState {
    /// The bytes that have gone to the server, and those that have come from it.
    pub sent: AtomicU64,
    pub received: AtomicU64,
    /// The bytes a second that each connection can send to the server. 0 is no limit.
    pub rate: AtomicU64,
    /// While it is set, every connection is dropped.
    pub cut: AtomicBool,
}

/// An address that leads to `target`, and the state of that link.
pub fn link(target: &str) -> (String, Arc<LinkState>) {
    let target = target.to_string();
    let state = Arc::new(LinkState::default());
    let shared = state.clone();
    let address = super::wire::listen(move |near| {
        let Ok(far) = TcpStream::connect(&target) else { return };
        std::thread::scope(|scope| {
            scope.spawn(|| relay(&far, &near, &shared.received, &AtomicU64::new(0), &shared.cut));
            relay(&near, &far, &shared.sent, &shared.rate, &shared.cut);
        });
    });
    (address, state)
}

fn relay(
    mut from: &TcpStream,
    mut to: &TcpStream,
    count: &AtomicU64,
    rate: &AtomicU64,
    cut: &AtomicBool,
) {
    let mut buf = vec![0; 64 << 10];
    to.set_nodelay(true).unwrap();
    while let Ok(len @ 1..) = from.read(&mut buf)
        && !cut.load(Ordering::SeqCst)
    {
        count.fetch_add(len as u64, Ordering::SeqCst);
        if to.write_all(&buf[..len]).is_err() {
            break;
        }
        if let rate @ 1.. = rate.load(Ordering::SeqCst) {
            std::thread::sleep(Duration::from_secs_f64(len as f64 / rate as f64));
        }
    }
    for stream in [from, to] {
        let _ = stream.shutdown(Shutdown::Both);
    }
}
