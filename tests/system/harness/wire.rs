//! The Venti protocol byte by byte, a fake server, and a relay that adds latency.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::mpsc;
use std::time::{Duration, Instant};

/// Either end of a connection.
pub struct Wire {
    pub stream: TcpStream,
    width: usize,
}

impl Wire {
    /// Exchanges banners, offering one version. `None` if the other side hangs up.
    pub fn greet(mut stream: TcpStream, version: &str) -> Option<Wire> {
        stream.set_read_timeout(Some(Duration::from_secs(40))).unwrap();
        stream.set_nodelay(true).unwrap();
        stream.write_all(format!("venti-{version}-test\n").as_bytes()).ok()?;
        let mut banner = [0; 21];
        stream.read_exact(&mut banner).ok()?;
        assert_eq!(&banner, b"venti-04:02-libventi\n");
        Some(Wire { stream, width: if version == "02" { 2 } else { 4 } })
    }

    pub fn try_dial(addr: &str, version: &str) -> Option<Wire> {
        let mut wire = Wire::greet(TcpStream::connect(addr).unwrap(), version)?;
        assert_eq!(
            wire.call(&[b"\x04\0\0\x02", version.as_bytes(), b"\0\x01u\0\0\0"].concat())[..2],
            [5, 0]
        );
        Some(wire)
    }

    pub fn dial(addr: &str, version: &str) -> Wire {
        Wire::try_dial(addr, version).unwrap()
    }

    /// A failure shows at the next receive.
    pub fn send(&mut self, message: &[u8]) {
        let size = (message.len() as u32).to_be_bytes();
        let _ = self.stream.write_all(&[&size[4 - self.width..], message].concat());
    }

    pub fn receive(&mut self) -> Option<Vec<u8>> {
        let mut size = [0; 4];
        self.stream.read_exact(&mut size[4 - self.width..]).ok()?;
        let mut message = vec![0; u32::from_be_bytes(size) as usize];
        self.stream.read_exact(&mut message).ok().map(|()| message)
    }

    pub fn call(&mut self, message: &[u8]) -> Vec<u8> {
        self.send(message);
        self.receive().unwrap()
    }

    /// Whether the other side hangs up, as opposed to staying silent.
    pub fn is_dropped(&mut self) -> bool {
        let outcome = self.stream.read_to_end(&mut Vec::new());
        !outcome.is_err_and(|error| error.kind() == std::io::ErrorKind::WouldBlock)
    }
}

/// Serves each connection on a thread of its own, and returns the address.
pub fn listen(serve: impl Fn(TcpStream) + Clone + Send + 'static) -> String {
    let listener = TcpListener::bind(super::ANY_PORT).unwrap();
    let addr = listener.local_addr().unwrap().to_string();
    std::thread::spawn(move || {
        for stream in listener.incoming().flatten() {
            let serve = serve.clone();
            std::thread::spawn(move || serve(stream));
        }
    });
    addr
}

/// A server of version 02 that says hello properly, and then answers as `answer` says.
/// `None` makes it hang up, and an empty answer makes it say nothing.
pub fn fake_server<A>(new_session: impl Fn() -> A + Clone + Send + 'static) -> String
where
    A: FnMut(&[u8]) -> Option<Vec<u8>>,
{
    listen(move |stream| {
        let Some(mut wire) = Wire::greet(stream, "02") else { return };
        let mut answer = new_session();
        while let Some(request) = wire.receive() {
            match if request[0] == 4 { Some(b"\x05\0\0\0\0\0".to_vec()) } else { answer(&request) }
            {
                Some(reply) if reply.is_empty() => {}
                Some(reply) => wire.send(&reply),
                None => return,
            }
        }
    })
}

/// An address that leads to `target` and adds `round_trip` to the time of each round trip.
#[allow(dead_code, reason = "only the benchmarks use it")]
pub fn with_latency(target: &str, round_trip: Duration) -> String {
    let target = target.to_string();
    listen(move |near| {
        let Ok(far) = TcpStream::connect(&target) else { return };
        for (from, to) in [(&near, &far), (&far, &near)] {
            let mut from = from.try_clone().unwrap();
            let mut to = to.try_clone().unwrap();
            let (sender, receiver) = mpsc::channel::<(Instant, Vec<u8>)>();
            to.set_nodelay(true).unwrap();
            std::thread::spawn(move || {
                let mut buf = vec![0; 1 << 20];
                while let Ok(len @ 1..) = from.read(&mut buf) {
                    let _ = sender.send((Instant::now() + round_trip / 2, buf[..len].to_vec()));
                }
            });
            std::thread::spawn(move || {
                for (due, bytes) in receiver {
                    std::thread::sleep(due.saturating_duration_since(Instant::now()));
                    let _ = to.write_all(&bytes);
                }
                let _ = to.shutdown(Shutdown::Write);
            });
        }
    })
}
