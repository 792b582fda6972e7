//! A running Venti server.

use std::io::{BufRead, BufReader, Read, Write};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::{Arc, Mutex};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use ventistore::Client;

use super::blocks::client;
use super::{ANY_PORT, Sandbox};

impl Sandbox {
    /// Serves the store in `dir` on a free port.
    pub fn serve(&self, dir: &str, options: &[&str]) -> Server {
        self.serve_at(dir, ANY_PORT, options)
    }

    pub fn serve_at(&self, dir: &str, addr: &str, options: &[&str]) -> Server {
        Server::spawn(self.venti(&["serve", &self.path_str(dir), "-a", addr]).args(options))
    }
}

/// A `venti serve`, killed when dropped.
pub struct Server {
    child: Child,
    log: Arc<Mutex<String>>,
    /// The addresses that it listens on: the writable ones first, each kind in the order of the arguments.
    pub addrs: Vec<String>,
}

impl Server {
    /// Starts a `venti serve` command, and waits until its log says that it serves.
    pub fn spawn(command: &mut Command) -> Server {
        let mut child = command.stdin(Stdio::null()).stderr(Stdio::piped()).spawn().unwrap();
        let mut lines = BufReader::new(child.stderr.take().unwrap()).lines().map_while(Result::ok);
        let mut server = Server { child, log: Arc::default(), addrs: Vec::new() };
        let log = server.log.clone();
        let note = move |line: &str| log.lock().unwrap().extend([line, "\n"]);
        loop {
            let line = lines.next().unwrap_or_else(|| panic!("it exited: {}", server.log()));
            note(&line);
            if let Some((_, addr)) = line.split_once("listening on ") {
                server.addrs.extend(addr.split(' ').next().map(String::from));
            } else if line.contains(" serving ") {
                std::thread::spawn(move || {
                    for line in lines {
                        note(&line);
                    }
                });
                return server;
            }
        }
    }

    pub fn addr(&self) -> &str {
        &self.addrs[0]
    }

    pub fn client(&self) -> Arc<Client> {
        client(self.addr())
    }

    pub fn log(&self) -> String {
        self.log.lock().unwrap().clone()
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    pub fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.pid() as i32), signal).unwrap();
        if signal == Signal::SIGSTOP {
            // Its threads go on answering until one of them has been scheduled to take the signal.
            let stat = format!("/proc/{}/stat", self.pid());
            super::eventually("it has stopped", || {
                std::fs::read_to_string(&stat).unwrap().contains(") T ")
            });
        }
    }

    pub fn terminate(mut self) -> ExitStatus {
        self.signal(Signal::SIGTERM);
        self.child.wait().unwrap()
    }

    /// Ends it with SIGTERM, after which it must exit with success.
    pub fn stop(self) {
        assert!(self.terminate().success());
    }

    /// Ends it with SIGKILL.
    pub fn kill(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }

    /// Sends a request to the status listener, and returns the whole response.
    pub fn http(&self, request: &str) -> String {
        let log = self.log();
        let addr = log.split_once("http://").unwrap().1.split('/').next().unwrap();
        let mut stream = std::net::TcpStream::connect(addr).unwrap();
        let mut response = String::new();
        write!(stream, "{request} HTTP/1.1\r\nHost: venti\r\n\r\n").unwrap();
        stream.read_to_string(&mut response).unwrap();
        response
    }

    pub fn metric(&self, name: &str) -> u64 {
        let all = self.http("GET /metrics");
        let prefix = format!("venti_{name} ");
        all.lines().find_map(|line| line.strip_prefix(&prefix)).unwrap().parse().unwrap()
    }

    /// A figure such as `VmHWM` from the kernel's status of the process, in bytes.
    pub fn memory(&self, field: &str) -> u64 {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.pid())).unwrap();
        let line = status.lines().find(|line| line.starts_with(field)).unwrap();
        line.split_whitespace().nth(1).unwrap().parse::<u64>().unwrap() * 1024
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.kill();
    }
}
