//! The disk as a cache: how many reads stay local, what going back costs, and how long others wait for a large writer.

use std::sync::atomic::Ordering::SeqCst;
use std::time::Instant;

use crate::files::MOUNT;
use crate::harness::link::link;
use crate::harness::{Sandbox, eventually, random_bytes};
use crate::new_sandbox;
use crate::table::{Table, US, drop_caches};

const MIB: usize = 1 << 20;

/// A disk of 256 MiB holds 1,280 files of 1 MiB. Every tenth is in the working set, which gets 98% of the reads.
fn working_set(table: &Table) {
    let sandbox = new_sandbox();
    let server = sandbox.serve("store", &[]);
    let (address, link) = link(server.addr());
    sandbox.sh(&format!(
        "{MOUNT} --size 256M --memory 16M --venti {address}; mkdir m/active/d{{0..31}}"
    ));
    let path = |n: u64| sandbox.path(format!("m/active/d{}/{n}", n / 40));
    for n in 0..1280 {
        std::fs::write(path(n), random_bytes(n, MIB)).unwrap();
    }
    sandbox.sh("head -c 600M /dev/urandom > m/active/huge; fossil snap m -a");
    let mut rng = fastrand::Rng::with_seed(1);
    let mut local_share = |reads: usize| {
        let before = link.received.load(SeqCst);
        for read in 0..reads {
            // The kernel's cache would hide the disk's.
            if read % 16 == 0 {
                drop_caches();
            }
            let n = if rng.u8(..50) == 0 { rng.u64(..1280) } else { rng.u64(..128) * 10 };
            assert!(std::fs::read(path(n)).unwrap() == random_bytes(n, MIB));
        }
        100.0 - 100.0 * (link.received.load(SeqCst) - before) as f64 / (reads * MIB) as f64
    };
    local_share(800);
    table.note("reads that are local, after warming up, %", US, local_share(1000));
    sandbox.sh("cat m/active/huge > /dev/null");
    table.note("the same, after a pass over a 600 MiB file, %", US, local_share(300));
}

/// A tree of 10 GiB: one file of 8 GiB, and 20,000 of 100 KiB.
fn undo(table: &Table) {
    let sandbox = new_sandbox();
    sandbox.sh(&format!(
        "{MOUNT}; mkdir -p m/active/p/d{{0..99}}; (yes || true) | head -c 8G > m/active/p/large"
    ));
    for n in 0..20_000 {
        std::fs::write(
            sandbox.path(format!("m/active/p/d{}/{n}", n % 100)),
            random_bytes(n % 50, 100 << 10),
        )
        .unwrap();
    }
    for (state, snap) in [
        ("not archived", "fossil snap m"),
        ("archived", "fossil snap m -a -d /archive/a > /dev/null; echo m/archive/a"),
    ] {
        let past = sandbox.sh(snap);
        for (what, file) in [("a small file", "d7/107"), ("the large file", "large")] {
            sandbox.sh(&format!(
                "echo edit | dd of=m/active/p/{file} bs=1 seek=50000 conv=notrunc; fossil sync m"
            ));
            let used = sandbox.status("used");
            let row = format!("undo an edit of {what} in 10 GiB, {state}");
            table.time(&row, US, || sandbox.sh(&format!("fossil restore --force {past}/p")));
            table.note(
                &format!("{row}, KiB"),
                US,
                sandbox.status("used").saturating_sub(used) as f64 / 1024.0,
            );
            sandbox.sh(&format!("cmp -n 1M {past}/p/{file} m/active/p/{file}"));
        }
    }
}

fn slowest(sandbox: &Sandbox, script: &str, times: usize) -> f64 {
    let once = |_| {
        let start = Instant::now();
        sandbox.sh(script);
        let took = start.elapsed().as_secs_f64();
        std::thread::sleep(std::time::Duration::from_millis(200));
        took
    };
    (0..times).map(once).fold(0.0, f64::max)
}

/// A writer fills a disk of 64 MiB, whose Venti takes 2 MB a second.
fn full_disk(table: &Table) {
    let sandbox = new_sandbox();
    let server = sandbox.serve("store", &[]);
    let (address, link) = link(server.addr());
    link.rate.store(2_000_000, SeqCst);
    sandbox.sh(&format!("{MOUNT} --size 64M --venti {address}"));
    let mut writer =
        sandbox.script("exec dd if=/dev/urandom of=m/active/big bs=1M count=500").spawn().unwrap();
    eventually("it archives early", || {
        link.sent.load(SeqCst) > 0 && sandbox.status("archives_queued") == 1
    });
    let written = || sandbox.path("m/active/big").metadata().unwrap().len();
    let others = "echo small > m/active/f; ls m/active; rm m/active/f";
    let first = slowest(&sandbox, others, 20);
    let before = written();
    let start = Instant::now();
    table.note(
        "the slowest echo, ls and rm beside a writer on a full disk",
        US,
        slowest(&sandbox, others, 80).max(first),
    );
    table.note(
        "that writer's rate over a link of 2 MB/s, MB/s",
        US,
        (written() - before) as f64 / 1e6 / start.elapsed().as_secs_f64(),
    );
    table
        .time("kill -9 of that writer", US, || writer.kill().and_then(|()| writer.wait()).unwrap());
    link.rate.store(0, SeqCst);
}

pub fn run(table: &Table) {
    working_set(table);
    full_disk(table);
    undo(table);
}
