//! The figures in `docs/buckets.md`: `cargo bench --bench buckets -- [PART...]`.
//!
//! The parts are `month`, `storing`, `scattered`, `pieces` and `slow`. They need `s3s-fs`, or
//! `moto_server` if `FOSSIL_S3` is `moto`.

#[path = "../tests/system/harness/mod.rs"]
#[allow(dead_code, unused_imports, reason = "the tests use the rest")]
mod harness;

use std::time::{Duration, Instant};

use harness::blocks::{block, store, verify};
use harness::s3::S3;
use harness::{ANY_PORT, Run, Sandbox, Server, random_bytes};
use ventistore::admin::{self, SyncTarget};
use ventistore::{BlockType, Venti};

const ROUND_TRIP: Duration = Duration::from_millis(30);

struct Bench<'a> {
    sandbox: &'a Sandbox,
    s3: S3<'a>,
}

impl Bench<'_> {
    fn serve(&self, dir: &str, more: &[&str]) -> Server {
        let options = ["-a", ANY_PORT, "--remote", "s3://bucket/bench", "--key-file", "key"];
        Server::spawn(self.s3.venti(&["serve", dir]).args(options).args(more))
    }

    /// Runs `work`, and prints its time and traffic.
    fn report<T>(&self, what: &str, work: impl FnOnce() -> T) -> T {
        self.s3.traffic().reset();
        let start = Instant::now();
        let result = work();
        let traffic = self.s3.traffic();
        let lists = traffic.count(&["list-type"]);
        let [puts, gets, heads, deletes] =
            ["PUT ", "GET ", "HEAD ", "DELETE "].map(|method| traffic.count(&[method]));
        println!(
            "{what}: {:.1} s, {:.2} MB up, {:.2} MB down, {puts} PUT, {lists} LIST, {} GET, {heads} HEAD, {deletes} DELETE",
            start.elapsed().as_secs_f64(),
            traffic.uploaded as f64 / 1e6,
            traffic.downloaded as f64 / 1e6,
            gets - lists
        );
        result
    }
}

fn sync_remote(server: &Server) {
    admin::sync(&server.client(), SyncTarget::Remote).unwrap();
}

/// Each day, a server that has just started gets an archive with 50 new files of 200 kB.
fn month(bench: &Bench) {
    bench.report("30 daily archives of 10 MB", || {
        for day in 0..30 {
            for file in 0..50 {
                bench
                    .sandbox
                    .put(&format!("home/{day}/{file}"), random_bytes(day * 50 + file, 200_000));
            }
            let server = bench.serve("store", &[]);
            bench.sandbox.ok(&format!("vac -h {} -a days.vac home", server.addr()));
            sync_remote(&server);
            server.stop();
        }
    });
    bench.report("starting a new machine from that", || bench.serve("new", &[]));
}

fn storing(bench: &Bench) {
    let server = bench.serve("store", &["--arena-size", "16M", "--local-size", "24M"]);
    bench.report("storing 33 MB in ten steps", || {
        for step in 0..10 {
            store(&server.client(), step * 403..(step + 1) * 403).unwrap();
            sync_remote(&server);
        }
    });
}

/// 2,000 files of 3 kB are written over 120 archives, with 1 MiB of other data after each.
fn scattered(bench: &Bench) {
    let server = bench.serve("lost", &["--arena-size", "16M"]);
    let mut rng = fastrand::Rng::with_seed(1);
    let days: Vec<_> = (0..2000).map(|_| rng.u64(..120)).collect();
    for day in 0..120 {
        for file in (0..2000).filter(|&file| days[file] == day) {
            bench
                .sandbox
                .put(&format!("tree/{}/{file}", file / 40), random_bytes(!file as u64, 3000));
        }
        bench.sandbox.ok(&format!("vac -h {} -f tree.vac tree", server.addr()));
        store(&server.client(), day * 128..(day + 1) * 128).unwrap();
    }
    store(&server.client(), 20_000..22_200).unwrap();
    sync_remote(&server);
    let server = bench.serve("new", &[]);
    bench.s3.traffic().delay = ROUND_TRIP;
    let unvac = format!("unvac -h {} -C out tree.vac", server.addr());
    bench.report("reading 6 MB written over 120 archives", || bench.sandbox.ok(&unvac));
    bench.sandbox.sh("diff -r tree out/tree");
    bench.report("reading 126 MB in order", || verify(&server.client(), 0..120 * 128));
}

fn pieces(bench: &Bench) {
    let server = bench.serve("lost", &[]);
    let client = server.client();
    bench.report("1,000 rounds of 16 bytes", || {
        for number in 0..1000 {
            let mut writer = client.writer();
            writer.write(BlockType::DATA, &block(number)[..16]).unwrap();
            writer.sync().unwrap();
            admin::sync(&client, SyncTarget::Remote).unwrap();
        }
    });
    bench.s3.traffic().delay = ROUND_TRIP;
    bench.report("recovering those pieces", || bench.serve("new", &[]));
}

fn slow(bench: &Bench) {
    let server = bench.serve("lost", &["--arena-size", "4200k"]);
    bench.s3.traffic().delay = ROUND_TRIP;
    bench.s3.traffic().rate = Some(256e3 / 8.0);
    bench.report("storing 4.5 MB at 256 kbit/s", || {
        store(&server.client(), 0..550).unwrap();
        sync_remote(&server);
    });
    let server = bench.serve("new", &[]);
    bench.report("reading 2.5 MB at 256 kbit/s", || verify(&server.client(), 0..305));
}

fn main() {
    let wanted: Vec<_> = std::env::args().skip(1).filter(|arg| !arg.starts_with('-')).collect();
    let parts = [
        ("month", month as fn(&Bench)),
        ("storing", storing),
        ("scattered", scattered),
        ("pieces", pieces),
        ("slow", slow),
    ];
    for (name, run) in parts {
        if wanted.is_empty() || wanted.iter().any(|word| word == name) {
            let sandbox = Sandbox::with_time_limit(3600);
            sandbox.venti(&["keygen", "key"]).ok();
            run(&Bench { s3: S3::start(&sandbox), sandbox: &sandbox });
        }
    }
}
