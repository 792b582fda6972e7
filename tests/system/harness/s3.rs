//! A real S3 server on loopback, behind a proxy that records requests and injects faults.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::process::{Child, Command, Stdio};
use std::sync::{Arc, Mutex};
use std::time::Duration;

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
}

type Plan = Box<dyn FnMut(&str) -> Fault + Send>;

pub struct Traffic {
    plan: Plan,
    /// The first line of each request.
    pub requests: Vec<String>,
    pub downloaded: usize,
}

pub struct S3<'a> {
    server: Child,
    sandbox: &'a Sandbox,
    pub endpoint: String,
    pub traffic: Arc<Mutex<Traffic>>,
}

impl S3<'_> {
    /// The server keeps its files in the sandbox's `s3`. It has one bucket, named `bucket`.
    pub fn start(sandbox: &Sandbox) -> S3<'_> {
        std::fs::create_dir_all(sandbox.path("s3/bucket")).unwrap();
        let addr = free_address();
        let server = sandbox
            .program("s3s-fs")
            .args(["--host", "127.0.0.1", "--port", &addr.port().to_string()])
            .args(["--access-key", ACCESS_KEY, "--secret-key", SECRET_KEY, &sandbox.path_str("s3")])
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .spawn()
            .expect("s3s-fs must be on the PATH: cargo install s3s-fs --features binary");
        let plan: Plan = Box::new(|_| Fault::None);
        let traffic = Arc::new(Mutex::new(Traffic { plan, requests: Vec::new(), downloaded: 0 }));
        let shared = traffic.clone();
        let proxy = wire::listen(move |client| _ = relay(client, addr, &shared));
        let s3 = S3 { server, sandbox, endpoint: format!("http://{proxy}"), traffic };
        eventually("s3s-fs listens", || TcpStream::connect(addr).is_ok());
        s3
    }

    /// Sets the function that chooses each request's fault from its first line.
    pub fn plan(&self, plan: impl FnMut(&str) -> Fault + Send + 'static) {
        self.traffic.lock().unwrap().plan = Box::new(plan);
    }

    /// Where the server keeps an object.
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
    server: std::net::SocketAddr,
    traffic: &Mutex<Traffic>,
) -> std::io::Result<()> {
    let mut input = BufReader::new(client.try_clone()?);
    let head: Vec<String> =
        (&mut input).lines().map_while(Result::ok).take_while(|l| !l.is_empty()).collect();
    let Some(first) = head.first().cloned() else { return Ok(()) };
    let length = head.iter().find_map(|line| line.strip_prefix("content-length: ")?.parse().ok());
    let mut body = vec![0; length.unwrap_or(0)];
    input.read_exact(&mut body)?;
    let fault = {
        let mut traffic = traffic.lock().unwrap();
        traffic.requests.push(first.clone());
        (traffic.plan)(&first)
    };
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
    client.write_all(&response[..response.len() / if fault == Fault::CutResponse { 2 } else { 1 }])
}
