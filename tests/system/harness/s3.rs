//! A real S3 server on loopback, behind a proxy that records requests and injects faults.
//!
//! The server is s3s-fs, or moto if `FOSSIL_S3` is `moto`.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::process::{Child, Command, Stdio};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use super::{Sandbox, eventually, free_address, wire};

pub const ACCESS_KEY: &str = "AKIDFORTESTSONLY";
pub const SECRET_KEY: &str = "secret-for-tests-only";

#[derive(Clone, Copy, PartialEq)]
pub enum Fault {
    None,
    /// Answers by itself, and repeats the request in the body as S3 can.
    Status(u16, &'static str),
    Hang,
    /// Passes on half of the request, and hangs up.
    CutRequest,
    /// Lets the request take effect, and passes on half of the response.
    CutResponse,
    /// Answers 501 if the request has this header.
    Lacks(&'static str),
    /// Passes on the request without this header. Only moto, which checks no signature, takes that.
    Ignores(&'static str),
    /// Passes on the request with a bit of its body flipped. Only moto takes that.
    Garble,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Provider {
    S3sFs,
    Moto,
}

type Plan = Box<dyn FnMut(&str) -> Fault + Send>;

#[derive(Default)]
pub struct Traffic {
    plan: Option<Plan>,
    /// The first line of each request.
    pub requests: Vec<String>,
    /// The headers of the last.
    pub headers: String,
    pub uploaded: usize,
    pub downloaded: usize,
    /// The time added to each request.
    pub delay: Duration,
    /// The bytes a second that all connections share, in each direction.
    pub rate: Option<f64>,
    /// When the way up and the way down are free again.
    free: [Option<Instant>; 2],
    delayed: usize,
    /// The most requests that were being delayed at once.
    pub most_at_once: usize,
}

impl Traffic {
    /// Starts to count from zero.
    pub fn reset(&mut self) {
        self.requests.clear();
        self.uploaded = 0;
        self.downloaded = 0;
        self.most_at_once = 0;
    }

    /// The number of requests whose first line has these words.
    pub fn count(&self, words: &[&str]) -> usize {
        self.requests.iter().filter(|line| words.iter().all(|word| line.contains(word))).count()
    }
}

pub struct S3<'a> {
    server: Child,
    addr: SocketAddr,
    pub provider: Provider,
    sandbox: &'a Sandbox,
    pub endpoint: String,
    pub traffic: Arc<Mutex<Traffic>>,
}

impl S3<'_> {
    /// The server has one bucket, named `bucket`.
    pub fn start(sandbox: &Sandbox) -> S3<'_> {
        let moto = std::env::var("FOSSIL_S3").is_ok_and(|name| name == "moto");
        S3::of(if moto { Provider::Moto } else { Provider::S3sFs }, sandbox)
    }

    pub fn of(provider: Provider, sandbox: &Sandbox) -> S3<'_> {
        let addr = free_address();
        let mut command =
            sandbox.program(if provider == Provider::Moto { "moto_server" } else { "s3s-fs" });
        command.args(["--host", "127.0.0.1", "--port", &addr.port().to_string()]);
        if provider == Provider::S3sFs {
            std::fs::create_dir_all(sandbox.path("s3/bucket")).unwrap();
            command.args([
                "--access-key",
                ACCESS_KEY,
                "--secret-key",
                SECRET_KEY,
                &sandbox.path_str("s3"),
            ]);
        }
        let server = command.stdout(Stdio::null()).stderr(Stdio::null()).spawn();
        let server = server.expect("s3s-fs and moto_server must be on the PATH: see .ci/run");
        let traffic = Arc::<Mutex<Traffic>>::default();
        let shared = traffic.clone();
        let proxy = wire::listen(move |client| _ = relay(client, addr, &shared));
        let s3 =
            S3 { server, addr, provider, sandbox, endpoint: format!("http://{proxy}"), traffic };
        eventually("the S3 server listens", || TcpStream::connect(addr).is_ok());
        if provider == Provider::Moto {
            s3.ask_moto("PUT /bucket", &[], b"");
        }
        s3
    }

    /// Sends moto a request that must succeed, past the proxy, and returns the answer's body.
    pub fn ask_moto(&self, request: &str, headers: &[&str], body: &[u8]) -> Vec<u8> {
        let mut stream = TcpStream::connect(self.addr).unwrap();
        let head = format!(
            "{request} HTTP/1.0\r\nhost: {}\r\ncontent-length: {}\r\n{}authorization: AWS4-HMAC-SHA256 \
             Credential={ACCESS_KEY}/20260101/us-east-1/s3/aws4_request\r\n\r\n",
            self.addr,
            body.len(),
            headers.iter().flat_map(|header| [header, "\r\n"]).collect::<String>()
        );
        stream.write_all(&[head.as_bytes(), body].concat()).unwrap();
        let mut answer = Vec::new();
        stream.read_to_end(&mut answer).unwrap();
        assert_eq!(answer[9], b'2', "{request}: {}", String::from_utf8_lossy(&answer));
        answer.split_off(answer.windows(4).position(|end| end == b"\r\n\r\n").unwrap() + 4)
    }

    /// The keys of the objects below `dir`, in order.
    pub fn list(&self, dir: &str) -> Vec<String> {
        if self.provider == Provider::S3sFs {
            let key = |path: &std::path::PathBuf| {
                path.strip_prefix(self.path("")).unwrap().display().to_string()
            };
            return super::files::files(self.path(dir)).iter().map(key).collect();
        }
        let listing = self.ask_moto(&format!("GET /bucket?list-type=2&prefix={dir}/"), &[], b"");
        let listing = String::from_utf8(listing).unwrap();
        listing.split("<Key>").skip(1).map(|rest| rest.split('<').next().unwrap().into()).collect()
    }

    pub fn get(&self, key: &str) -> Vec<u8> {
        match self.provider {
            Provider::S3sFs => std::fs::read(self.path(key)).unwrap(),
            Provider::Moto => self.ask_moto(&format!("GET /bucket/{key}"), &[], b""),
        }
    }

    pub fn put(&self, key: &str, bytes: &[u8]) {
        match self.provider {
            Provider::S3sFs => std::fs::write(self.path(key), bytes).unwrap(),
            Provider::Moto => drop(self.ask_moto(&format!("PUT /bucket/{key}"), &[], bytes)),
        }
    }

    pub fn traffic(&self) -> std::sync::MutexGuard<'_, Traffic> {
        self.traffic.lock().unwrap()
    }

    /// Sets the function that chooses each request's fault from its first line.
    pub fn plan(&self, plan: impl FnMut(&str) -> Fault + Send + 'static) {
        self.traffic.lock().unwrap().plan = Some(Box::new(plan));
    }

    /// Where s3s-fs keeps an object.
    pub fn path(&self, key: &str) -> String {
        self.sandbox.path_str(&format!("s3/bucket/{key}"))
    }

    /// The program, with this endpoint and static credentials.
    pub fn venti(&self, args: &[&str]) -> Command {
        let mut command = self.sandbox.venti(args);
        command.env("AWS_ENDPOINT_URL", &self.endpoint).env("FOSSIL_LOG", "debug");
        command.env("AWS_ACCESS_KEY_ID", ACCESS_KEY).env("AWS_SECRET_ACCESS_KEY", SECRET_KEY);
        command
    }
}

impl Drop for S3<'_> {
    fn drop(&mut self) {
        let _ = self.server.kill();
        let _ = self.server.wait();
    }
}

/// Passes on one request and closes the connection, which keeps the framing simple.
fn relay(
    mut client: TcpStream,
    server: SocketAddr,
    traffic: &Mutex<Traffic>,
) -> std::io::Result<()> {
    let mut input = BufReader::new(client.try_clone()?);
    let mut head: Vec<String> =
        (&mut input).lines().map_while(Result::ok).take_while(|l| !l.is_empty()).collect();
    let Some(first) = head.first().cloned() else { return Ok(()) };
    let length = head.iter().find_map(|line| line.strip_prefix("content-length: ")?.parse().ok());
    let mut body = vec![0; length.unwrap_or(0)];
    for part in body.chunks_mut(PACKET) {
        input.read_exact(part)?;
        pace(traffic, Way::Up, part.len());
    }
    let (mut fault, delay) = {
        let mut traffic = traffic.lock().unwrap();
        traffic.requests.push(first.clone());
        traffic.headers = head.join("\n");
        traffic.uploaded += traffic.headers.len() + body.len();
        traffic.delayed += 1;
        traffic.most_at_once = traffic.most_at_once.max(traffic.delayed);
        (traffic.plan.as_mut().map_or(Fault::None, |plan| plan(&first)), traffic.delay)
    };
    std::thread::sleep(delay);
    traffic.lock().unwrap().delayed -= 1;
    match fault {
        Fault::Lacks(header) if head.iter().any(|line| line.starts_with(header)) => {
            fault = Fault::Status(501, "NotImplemented");
        }
        Fault::Ignores(header) => head.retain(|line| !line.starts_with(header)),
        Fault::Garble => body[0] ^= 1,
        _ => {}
    }
    let request = [head.join("\r\n").as_bytes(), b"\r\nconnection: close\r\n\r\n", &body].concat();
    let mut server = TcpStream::connect(server)?;
    let mut response = Vec::new();
    match fault {
        Fault::Hang => return input.read(&mut [0]).map(drop),
        Fault::CutRequest => return server.write_all(&request[..request.len() / 2]),
        Fault::Status(status, code) => {
            let text =
                format!("<Error><Code>{code}</Code><Request>{}</Request></Error>", head.join(" "));
            let head = format!(
                "HTTP/1.1 {status} X\r\nconnection: close\r\ncontent-length: {}",
                text.len()
            );
            return client.write_all(format!("{head}\r\n\r\n{text}").as_bytes());
        }
        _ => {}
    }
    server.set_read_timeout(Some(Duration::from_secs(60)))?;
    server.write_all(&request)?;
    server.read_to_end(&mut response)?;
    traffic.lock().unwrap().downloaded += response.len();
    response.truncate(response.len() / if fault == Fault::CutResponse { 2 } else { 1 });
    response.chunks(PACKET).try_for_each(|part| {
        pace(traffic, Way::Down, part.len());
        client.write_all(part)
    })
}

const PACKET: usize = 8 << 10;

#[derive(Clone, Copy)]
enum Way {
    Up,
    Down,
}

/// Waits until the link has carried `len` more bytes.
fn pace(traffic: &Mutex<Traffic>, way: Way, len: usize) {
    let mut traffic = traffic.lock().unwrap();
    let Some(rate) = traffic.rate else { return };
    let now = Instant::now();
    let free = &mut traffic.free[way as usize];
    let done =
        *free.insert(free.unwrap_or(now).max(now) + Duration::from_secs_f64(len as f64 / rate));
    drop(traffic);
    std::thread::sleep(done - now);
}
