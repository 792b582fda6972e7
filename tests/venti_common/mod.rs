//! Runs the built `venti` program for tests.
#![allow(dead_code, reason = "each test file uses its own part")]

pub mod s3;
pub mod wire;

use std::io::{BufRead, BufReader, Read, Write};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Output, Stdio};
use std::sync::{Arc, Mutex, mpsc};
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use ventistore::{BlockType, Client, Score, Venti};

pub const ANY_PORT: &str = "127.0.0.1:0";

/// The program, cut off from the settings of whoever runs the tests.
pub fn venti(args: &[&str]) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_venti"));
    command.args(args).env_clear().env("FOSSIL_HOME", "/dev/null/no-home");
    command
}

pub fn run_with(command: &mut Command, input: &[u8]) -> Output {
    command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut child = command.spawn().unwrap();
    // A command that fails early does not read its input.
    let _ = child.stdin.take().unwrap().write_all(input);
    child.wait_with_output().unwrap()
}

/// The standard output of a command that must succeed.
pub fn ok_with(command: &mut Command, input: &[u8]) -> String {
    let output = run_with(command, input);
    let said = String::from_utf8_lossy(&output.stdout);
    assert!(
        output.status.success(),
        "{command:?}: {said}{}",
        String::from_utf8_lossy(&output.stderr)
    );
    said.trim_end().into()
}

pub fn ok(args: &[&str]) -> String {
    ok_with(&mut venti(args), b"")
}

pub fn json(args: &[&str]) -> serde_json::Value {
    serde_json::from_slice(&run_with(venti(args).arg("--json"), b"").stdout).unwrap()
}

/// All that a command printed, which must exit with `status`.
pub fn fails_with(command: &mut Command, input: &[u8], status: i32) -> String {
    let output = run_with(command, input);
    let said = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    assert_eq!(output.status.code(), Some(status), "{command:?}: {said}");
    said
}

pub fn fails(args: &[&str]) -> String {
    fails_with(&mut venti(args), b"", 1)
}

#[track_caller]
pub fn says(text: &str, wanted: &str) {
    assert!(text.contains(wanted), "{wanted:?} is not in: {text}");
}

#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let start = Instant::now();
    while !holds() {
        assert!(start.elapsed() < Duration::from_secs(60), "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(20));
    }
}

pub struct Scratch(tempfile::TempDir);

impl Scratch {
    pub fn new() -> Scratch {
        Scratch(tempfile::tempdir().unwrap())
    }

    pub fn path(&self, name: &str) -> String {
        self.0.path().join(name).to_str().unwrap().into()
    }
}

/// All files below `dir`, in order.
pub fn files(dir: impl AsRef<Path>) -> Vec<PathBuf> {
    let paths = std::fs::read_dir(dir).into_iter().flatten().map(|entry| entry.unwrap().path());
    let mut all: Vec<_> = paths.flat_map(|p| if p.is_dir() { files(p) } else { vec![p] }).collect();
    all.retain(|path| path.is_file());
    all.sort();
    all
}

pub fn bytes_in(dir: impl AsRef<Path>) -> u64 {
    files(dir).iter().filter_map(|path| path.metadata().ok()).map(|about| about.len()).sum()
}

/// Block `number` of an endless, incompressible supply.
pub fn block(number: u64) -> Vec<u8> {
    // The last byte is never zero, so a tree stores the block whole.
    let mut data = vec![1; 8192];
    fastrand::Rng::with_seed(number).fill(&mut data[..8191]);
    data
}

pub fn client(addr: &str) -> Arc<Client> {
    Client::new(addr.parse().unwrap())
}

pub fn store(client: &Client, numbers: impl IntoIterator<Item = u64>) -> ventistore::Result<()> {
    let mut writer = client.writer();
    for number in numbers {
        writer.write(BlockType::DATA, &block(number))?;
    }
    writer.sync()
}

pub fn fetch(client: &Client, number: u64) -> ventistore::Result<Vec<u8>> {
    client.read(Score::of(&block(number)), BlockType::DATA)
}

/// Reads blocks with many in flight, and compares them.
#[track_caller]
pub fn verify(client: &Client, numbers: impl IntoIterator<Item = u64>) {
    let (tell, told) = mpsc::channel();
    for number in numbers {
        let tell = tell.clone();
        let done = move |data: ventistore::Result<Vec<u8>>| {
            let _ = tell.send((number, data.map(|data| data == block(number))));
        };
        client.read_later(Score::of(&block(number)), BlockType::DATA, Box::new(done));
    }
    drop(tell);
    for (number, outcome) in told {
        assert!(matches!(outcome, Ok(true)), "block {number}: {outcome:?}");
    }
}

/// A `venti serve`, killed when dropped.
pub struct Server {
    child: Child,
    log: Arc<Mutex<String>>,
    /// In the order of the arguments, the writable ones first.
    pub addrs: Vec<String>,
}

impl Server {
    pub fn start(dir: &str, more: &[&str]) -> Server {
        Server::run(venti(&["serve", dir, "-a", ANY_PORT]).args(more))
    }

    pub fn run(command: &mut Command) -> Server {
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
                std::thread::spawn(move || lines.for_each(|line| note(&line)));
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
    }

    pub fn terminate(mut self) -> ExitStatus {
        self.signal(Signal::SIGTERM);
        self.child.wait().unwrap()
    }

    pub fn stop(self) {
        assert!(self.terminate().success());
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// Fetches a path from the server's status listener. Gives the whole response.
pub fn http(server: &Server, request: &str) -> String {
    let log = server.log();
    let addr = log.split_once("http://").unwrap().1.split('/').next().unwrap();
    let mut stream = std::net::TcpStream::connect(addr).unwrap();
    let mut response = String::new();
    write!(stream, "{request} HTTP/1.1\r\nHost: venti\r\n\r\n").unwrap();
    stream.read_to_string(&mut response).unwrap();
    response
}

pub fn metric(server: &Server, name: &str) -> u64 {
    let all = http(server, "GET /metrics");
    let prefix = format!("venti_{name} ");
    all.lines().find_map(|line| line.strip_prefix(&prefix)).unwrap().parse().unwrap()
}

/// A figure such as `VmHWM` from the kernel's status of a process, in bytes.
pub fn memory(pid: u32, field: &str) -> u64 {
    let status = std::fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
    let line = status.lines().find(|line| line.starts_with(field)).unwrap();
    line.split_whitespace().nth(1).unwrap().parse::<u64>().unwrap() * 1024
}

pub fn flip(path: impl AsRef<Path>, at: u64) {
    use std::os::unix::fs::FileExt;
    let file = std::fs::File::options().read(true).write(true).open(path).unwrap();
    let mut byte = [0];
    file.read_exact_at(&mut byte, at).unwrap();
    file.write_all_at(&[byte[0] ^ 4], at).unwrap();
}

/// Stores an archive of one file made of these blocks, and returns its root.
pub fn archive(
    client: &Client,
    name: &str,
    blocks: std::ops::Range<u64>,
    prev: Option<Score>,
) -> Score {
    use ventistore::{builder, entry::Entry, root::Root};
    let mut out = client.writer();
    let bytes = blocks.flat_map(block).collect::<Vec<u8>>();
    let file = builder::put_stream(&mut *out, Entry::empty(false, 8192), &bytes).unwrap();
    let score = builder::put(&mut *out, BlockType::DIR, &file.encode()).unwrap();
    let root = Root { name: name.into(), kind: "vac".into(), score, block_size: 8192, prev };
    let root = out.write(BlockType::ROOT, &root.encode()).unwrap();
    out.sync().unwrap();
    root
}
