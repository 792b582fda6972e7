//! Collections: `cargo bench --bench forget -- [PART...]`.
//!
//! The part `restic` thins the same 90 days of history here and with `restic forget --prune`, which
//! must be on the PATH. `$FOSSIL_BENCH_FILES` sets the number of files. The part `memory` collects in a
//! store of `$FOSSIL_BENCH_BLOCKS` blocks.

#[path = "../tests/system/harness/mod.rs"]
#[allow(dead_code, unused_imports, reason = "the tests use the rest")]
mod harness;

use std::time::{Duration, Instant};

use fastrand::Rng;
use ventistore::builder::{Builder, put};
use ventistore::entry::Entry;
use ventistore::root::Root;
use ventistore::{BlockType, Client, Score, Venti};

use harness::blocks::{client, store};
use harness::files::bytes_in;
use harness::{Sandbox, env_count, random_bytes};

const DAYS: u64 = 90;
/// For each part, in seconds.
const TIME_LIMIT: u64 = 3600;
const RESTIC: &str = "RESTIC_PASSWORD=x restic -r repo --cache-dir cache";

fn seconds(work: impl FnOnce()) -> f64 {
    let start = Instant::now();
    work();
    start.elapsed().as_secs_f64()
}

/// Between 1 KiB and 1 MiB, of noise or of text.
fn content(rng: &mut Rng) -> Vec<u8> {
    let len = (1024.0 * 1024f64.powf(rng.f64())) as usize;
    if rng.bool() {
        return random_bytes(rng.u64(..), len);
    }
    let line = |_| format!("entry {} has the value {}\n", rng.u32(..5000), rng.u32(..));
    (0..len / 36).map(line).collect::<String>().into_bytes()
}

/// Archives each day with both programs. A day rewrites a fiftieth of the files, and appends to as
/// many.
fn make_history(sandbox: &Sandbox, files: u64) {
    let mut rng = Rng::with_seed(1);
    let name = |number: u64| format!("tree/{}/{number}", number % 40);
    sandbox.sh(&format!("mkdir -p tree/{{0..39}}; {RESTIC} init"));
    for number in 0..files {
        sandbox.put(&name(number), content(&mut rng));
    }
    for day in 0..DAYS {
        for _ in 0..files.div_ceil(50) {
            sandbox.put(&name(rng.u64(..files)), content(&mut rng));
            let grown = name(rng.u64(..files));
            sandbox.put(&grown, [sandbox.get(&grown), random_bytes(rng.u64(..), 2000)].concat());
        }
        let base = day.checked_sub(1).map(|last| format!("-d {last}.vac")).unwrap_or_default();
        let date = chrono::NaiveDate::from_yo_opt(2025, day as u32 + 1).unwrap();
        sandbox.sh(&format!(
            "vac -h ./store {base} -f {day}.vac tree
             {RESTIC} backup -q --time '{date} 12:00:00' --tag day{day} tree"
        ));
    }
}

/// The longest that a small write and its sync take while `work` runs.
fn longest_stall(client: &Client, work: impl FnOnce() + Send) -> f64 {
    std::thread::scope(|scope| {
        let working = scope.spawn(work);
        let mut longest = 0f64;
        for number in (0..).take_while(|_| !working.is_finished()) {
            longest = longest.max(seconds(|| store(client, [number]).unwrap()));
            std::thread::sleep(Duration::from_millis(5));
        }
        longest
    })
}

fn restic() {
    let sandbox = Sandbox::with_time_limit(TIME_LIMIT);
    let files = env_count("FOSSIL_BENCH_FILES", 4000);
    let server = sandbox.serve("store", &[]);
    make_history(&sandbox, files);
    server.stop();
    let size = |dir| bytes_in(sandbox.path(dir)) as f64 / 1e6;
    let before = [size("store"), size("repo")];

    // Two weeks of days stay, and one day of each earlier week.
    let (kept, dropped): (Vec<u64>, _) =
        (0..DAYS).partition(|day| day + 14 >= DAYS || day % 7 == 0);
    let roots: String = dropped.iter().map(|day| format!(" {day}.vac")).collect();
    let tags: String = kept.iter().map(|day| format!(" --keep-tag day{day}")).collect();
    let thin = |dir| {
        drop(sandbox.sh(&format!("venti forget -y {dir}{roots}; venti gc {dir} --grace 0 -y")))
    };
    sandbox.sh("cp -a store busy; sync");
    let ours = seconds(|| thin("store"));
    sandbox.sh("sync");
    let theirs = seconds(|| drop(sandbox.sh(&format!("{RESTIC} forget -q --prune{tags}"))));
    let after = [size("store"), size("repo")];
    let server = sandbox.serve("busy", &[]);
    let stall = longest_stall(&server.client(), || thin("busy"));

    let left = sandbox.json(&format!("{RESTIC} snapshots"));
    assert_eq!(left.as_array().unwrap().len(), kept.len());
    sandbox.sh(&format!(
        "mkdir out; cd out; unvac -h ../store ../{}.vac; diff -r tree ../tree",
        DAYS - 1
    ));
    println!("restic: {files} files, {:.0} MB, {} of {DAYS} days kept", size("tree"), kept.len());
    println!("  time: {ours:.2} s here, {theirs:.2} s with restic, ratio {:.2}", ours / theirs);
    for (when, [ours, theirs]) in [("before", before), ("after", after)] {
        println!(
            "  size {when}: {ours:.1} MB here, {theirs:.1} MB with restic, ratio {:.3}",
            ours / theirs
        );
    }
    println!("  longest write and sync beside the collection: {stall:.3} s");
}

/// Stores a file whose blocks are these numbers, in 16 bytes each, and returns its root.
fn tiny_blocks(client: &Client, numbers: impl Iterator<Item = u64>) -> Score {
    let mut out = client.writer();
    let mut file = Builder::new(Entry::empty(false, 8192));
    for number in numbers {
        file.push(&mut *out, &(u128::from(number) << 8 | 1).to_be_bytes()).unwrap();
    }
    let size = file.leaves() * 8192;
    let entry = file.finish(&mut *out, size).unwrap();
    let score = put(&mut *out, BlockType::DIR, &entry.encode()).unwrap();
    let root =
        Root { name: "tiny".into(), kind: "vac".into(), score, block_size: 8192, prev: None };
    let root = out.write(BlockType::ROOT, &root.encode()).unwrap();
    out.sync().unwrap();
    root
}

fn memory() {
    let sandbox = Sandbox::with_time_limit(TIME_LIMIT);
    let blocks = env_count("FOSSIL_BENCH_BLOCKS", 10_000_000);
    let server = sandbox.serve("store", &[]);
    let owner = client(&sandbox.path_str("store"));
    let old = tiny_blocks(&owner, 0..blocks);
    tiny_blocks(&owner, (0..blocks).step_by(2));
    sandbox.sh(&format!("venti forget -y store {old}"));
    server.stop();

    let server = sandbox.serve("store", &["--cache", "1M"]);
    let before = server.memory("VmRSS");
    let mut time = 0.0;
    let stall = longest_stall(&server.client(), || {
        time = seconds(|| {
            let report = sandbox.json("venti gc store --grace 0 -y");
            assert!(report["blocks"].as_u64().unwrap() >= blocks / 2, "{report}");
        });
    });
    let grown = server.memory("VmHWM").saturating_sub(before);
    println!("memory: {blocks} blocks, of which every second goes, in {time:.1} s");
    println!(
        "  the server's peak is {:.1} MiB above its {:.1} MiB at rest: {:.2} bytes a block",
        grown as f64 / f64::from(1 << 20),
        before as f64 / f64::from(1 << 20),
        grown as f64 / blocks as f64
    );
    println!("  longest write and sync beside the collection: {stall:.3} s");
}

fn main() {
    let asked: Vec<String> = std::env::args().skip(1).filter(|arg| !arg.starts_with('-')).collect();
    let parts: [(&str, fn()); 2] = [("restic", restic), ("memory", memory)];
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
