//! The figures in `docs/venti.md` and `docs/scale.md`: `cargo bench --bench venti -- [PART...]`.
//!
//! The parts are `tree`, `latency`, `index`, `distance` and `remote`. The last needs `s3s-fs`.

#[path = "../tests/system/harness/mod.rs"]
#[allow(dead_code, unused_imports, reason = "the tests use the rest")]
mod harness;

use std::ops::Range;
use std::sync::mpsc;
use std::time::{Duration, Instant};

use nix::fcntl::{PosixFadviseAdvice, posix_fadvise};
use ventistore::{BlockType, Client, Score, Venti};

use harness::blocks::{block, client, store};
use harness::files::{bytes_in, files};
use harness::s3::S3;
use harness::{ANY_PORT, Run, Sandbox, Server, eventually, wire};

const MILLION: u64 = 1_000_000;

/// For each part, in seconds.
const TIME_LIMIT: u64 = 3600;

fn timed<T>(work: impl FnOnce() -> T) -> (T, f64) {
    let start = Instant::now();
    let result = work();
    (result, start.elapsed().as_secs_f64())
}

fn median(runs: u64, mut measure: impl FnMut(u64) -> f64) -> f64 {
    let mut all: Vec<f64> = (0..runs).map(&mut measure).collect();
    all.sort_by(f64::total_cmp);
    all[all.len() / 2]
}

/// Has the kernel forget what it has cached of a store.
fn drop_from_page_cache(dir: &str) {
    for file in files(dir).iter().flat_map(std::fs::File::open) {
        posix_fadvise(file, 0, 0, PosixFadviseAdvice::POSIX_FADV_DONTNEED).unwrap();
    }
}

fn write_all(client: &Client, blocks: impl Iterator<Item = impl AsRef<[u8]>>) -> Vec<Score> {
    let mut writer = client.writer();
    let scores = blocks.map(|data| writer.write(BlockType::DATA, data.as_ref()).unwrap()).collect();
    writer.sync().unwrap();
    scores
}

fn read_all(client: &Client, scores: &[Score]) {
    let (sender, receiver) = mpsc::channel();
    for &score in scores {
        let sender = sender.clone();
        let done = move |data: ventistore::Result<Vec<u8>>| sender.send(data.map(drop)).unwrap();
        client.read_later(score, BlockType::DATA, Box::new(done));
    }
    drop(sender);
    for outcome in receiver {
        outcome.unwrap();
    }
}

/// The files of `/usr/include`, as 8 KiB blocks from memory.
fn tree() {
    let real =
        files("/usr/include").into_iter().filter(|path| path.canonicalize().unwrap() == *path);
    let contents: Vec<Vec<u8>> = real.map(|path| std::fs::read(path).unwrap()).collect();
    let blocks = || contents.iter().flat_map(|file| file.chunks(8192));
    println!(
        "tree: {} files, {} bytes",
        contents.len(),
        contents.iter().map(Vec::len).sum::<usize>()
    );
    let sandbox = Sandbox::with_time_limit(TIME_LIMIT);
    let dir = |run| sandbox.path_str(&format!("store{run}"));
    let mut scores = Vec::new();
    let [fresh, duplicate] = [(); 2].map(|()| {
        median(5, |run| {
            let server = sandbox.serve(&dir(run), &[]);
            let (written, seconds) = timed(|| write_all(&client(&dir(run)), blocks()));
            server.stop();
            scores = written;
            seconds
        })
    });
    let cold = median(5, |run| {
        drop_from_page_cache(&dir(run));
        let _server = sandbox.serve(&dir(run), &[]);
        timed(|| read_all(&client(&dir(run)), &scores)).1
    });
    let size = bytes_in(dir(0));
    println!(
        "  fresh {fresh:.3} s, duplicate {duplicate:.3} s, cold read {cold:.3} s, {size} bytes stored"
    );
}

fn latency() {
    let sandbox = Sandbox::with_time_limit(TIME_LIMIT);
    let dir = sandbox.path_str("store");
    let server = sandbox.serve(&dir, &[]);
    let client = client(&dir);
    store(&client, 0..20_000).unwrap();
    let sync = median(201, |run| {
        timed(|| store(&client, (0..4).map(|n| 20_000 + 4 * run + n)).unwrap()).1
    });
    server.stop();
    let score = Score::of(&block(0)).to_string();
    let read = || timed(|| sandbox.venti(&["read", "-t", "0", "-h", &dir, &score]).ok()).1;
    let start = median(5, |_| {
        eventually("the server has gone", || !std::fs::exists(format!("{dir}/socket")).unwrap());
        std::thread::sleep(Duration::from_millis(100));
        read()
    });
    let [sync, start, running] = [sync, start, median(5, |_| read())].map(|seconds| seconds * 1e3);
    println!("latency: connect, write 4 blocks and sync {sync:.2} ms");
    println!(
        "  `venti read` that starts the server {start:.1} ms, that finds it running {running:.1} ms"
    );
}

fn index() {
    let sandbox = Sandbox::with_time_limit(TIME_LIMIT);
    let dir = sandbox.path_str("store");
    let tiny = |numbers: Range<u64>| numbers.map(|n| u128::from(n + 1).to_be_bytes());
    let start = |more: &[&str]| {
        drop_from_page_cache(&dir);
        timed(|| sandbox.serve(&dir, &[&["--http", ANY_PORT], more].concat()))
    };
    // Adds blocks, and prints what each cost.
    let grow = |server: &Server, numbers: Range<u64>| {
        let before = server.metric("index_reads_total");
        let added = numbers.end - numbers.start;
        let total = numbers.end;
        let seconds = timed(|| write_all(&client(&dir), tiny(numbers))).1;
        let reads = (server.metric("index_reads_total") - before) as f64 / added as f64;
        let per_block = |bytes: u64| bytes as f64 / total as f64;
        let index = server.metric("index_memory_bytes");
        let process = server.memory("RssAnon");
        let some = (0..20_000).flat_map(|_| {
            let number = fastrand::u64(..total);
            tiny(number..number + 1)
        });
        let some: Vec<Score> = some.map(|data| Score::of(&data)).collect();
        let lookups = timed(|| read_all(&client(&dir), &some)).1;
        println!(
            "  {total:>9} blocks: write {:.2} µs with {reads:.4} index reads, random read {:.1} µs, \
             index {:.2} B/block, process {:.1} MiB = {:.1} B/block",
            seconds * 1e6 / added as f64,
            lookups * 1e6 / some.len() as f64,
            per_block(index),
            process as f64 / f64::from(1 << 20),
            per_block(process),
        );
    };
    println!("index: 16-byte blocks");
    let (server, _) = start(&["--cache", "1M"]);
    for n in 0..10 {
        grow(&server, n * MILLION..(n + 1) * MILLION);
    }
    println!("  peak memory {} MiB", server.memory("VmHWM") >> 20);
    drop(server);
    let (server, after_kill) = start(&[]);
    server.stop();
    let (server, after_stop) = start(&[]);
    println!("  ready {after_kill:.3} s after a kill, {after_stop:.3} s after a stop");
    println!(
        "  memory then {} MiB, on disk {} bytes",
        server.memory("RssAnon") >> 20,
        bytes_in(format!("{dir}/index"))
    );
    server.stop();
    for (limit, first) in ["16M", "8M", "0"].into_iter().zip((10 * MILLION..).step_by(100_000)) {
        println!("  with --index-memory {limit}:");
        let (server, _) = start(&["--cache", "1M", "--index-memory", limit]);
        grow(&server, first..first + 100_000);
        server.stop();
    }
    drop_from_page_cache(&dir);
    println!(
        "  rebuilt in {:.1} s",
        timed(|| sandbox.venti(&["rebuild-index", &dir, "--json"]).ok()).1
    );
}

/// Writes 256 MiB through `addr`, and reads it back with `before_reading` in between.
fn write_and_read(what: &str, addr: &str, first: u64, before_reading: impl FnOnce()) {
    let blocks: Vec<_> = (first..first + 32_768).map(block).collect();
    let (scores, write) = timed(|| write_all(&client(addr), blocks.iter()));
    before_reading();
    let read = timed(|| read_all(&client(addr), &scores)).1;
    println!("  {what}: write {:.0} MB/s, cold read {:.0} MB/s", 268.4 / write, 268.4 / read);
}

fn distance() {
    let sandbox = Sandbox::with_time_limit(TIME_LIMIT);
    let dir = sandbox.path_str("store");
    let certs = sandbox.path_str("certs");
    // SAFETY: no other thread of this process reads the environment meanwhile.
    unsafe {
        std::env::set_var("VENTI_TLS", sandbox.venti(&["certs", &certs, "--writer", "bench"]).ok())
    };
    let server = sandbox.serve(&dir, &["-a", "tls!127.0.0.1!0", "--certs", &certs]);
    let far = wire::with_latency(server.addr(), Duration::from_millis(20));
    let proxy = sandbox.serve("proxy", &["--upstream", &far]);
    println!("distance: 256 MiB of noise in 8 KiB blocks");
    let ways = [
        ("Unix socket", dir.as_str()),
        ("TCP", server.addr()),
        ("TLS", &server.addrs[1]),
        ("20 ms away", &far),
        ("20 ms away, through a proxy", proxy.addr()),
    ];
    for ((what, addr), first) in ways.into_iter().zip((0..).step_by(MILLION as usize)) {
        write_and_read(what, addr, first, || drop_from_page_cache(&dir));
    }
    println!("  server's peak memory {} MiB", server.memory("VmHWM") >> 20);
}

/// An encrypted copy in a bucket on loopback, with most arenas dropped locally, and then all.
fn remote() {
    const BLOCKS: u64 = 128 << 10;
    let sandbox = Sandbox::with_time_limit(TIME_LIMIT);
    let s3 = S3::start(&sandbox);
    let key = sandbox.path_str("key");
    sandbox.venti(&["keygen", &key]).ok();
    let start = |dir: &str| {
        let mut command = s3.venti(&["serve", &sandbox.path_str(dir), "-a", ANY_PORT]);
        command.args(["--remote", "s3://bucket/bench", "--key-file", &key, "--local-size", "256M"]);
        Server::spawn(command.env("FOSSIL_LOG", "info"))
    };
    let report = |what: &str, seconds: f64, server: &Server| {
        let requests = std::mem::take(&mut s3.traffic.lock().unwrap().requests).len();
        let peak = server.memory("VmHWM") >> 20;
        println!("  {what}: {seconds:.2} s, {requests} requests, peak memory {peak} MiB");
    };
    println!("remote: 1 GiB of noise in 8 KiB blocks");
    let server = start("first");
    let (scores, seconds) = timed(|| {
        let scores = write_all(&server.client(), (0..BLOCKS).map(block));
        sandbox.venti(&["sync", "--remote", "-h", server.addr()]).ok();
        scores
    });
    report("write, and sync the remote", seconds, &server);
    server.stop();
    let (server, seconds) = timed(|| start("second"));
    report("start from an empty directory", seconds, &server);
    report("read it all back", timed(|| read_all(&server.client(), &scores)).1, &server);
}

fn main() {
    let asked: Vec<String> = std::env::args().skip(1).filter(|arg| !arg.starts_with('-')).collect();
    let parts: [(&str, fn()); 5] = [
        ("tree", tree),
        ("latency", latency),
        ("index", index),
        ("distance", distance),
        ("remote", remote),
    ];
    assert!(asked.iter().all(|name| parts.iter().any(|part| part.0 == name)), "no such part");
    // `cargo test --all-targets` runs this too, without `--bench`.
    if std::env::args().any(|arg| arg == "--bench") {
        for (name, run) in parts {
            if asked.is_empty() || asked.iter().any(|a| a == name) {
                run();
            }
        }
    }
}
