//! A real server that is killed under load, and one whose disk fills up.

mod venti_common;

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use nix::mount::{MntFlags, MsFlags, mount, umount2};
use venti_common::*;

/// `$KILL_ROUNDS` asks for more rounds.
#[test]
fn kills_under_load_lose_nothing_that_was_synced() {
    let scratch = Scratch::new();
    let dir = scratch.path("store");
    let addr = format!("unix!{}", scratch.path("socket"));
    let start = || Server::start(&dir, &["-a", &addr, "--arena-size", "256k"]);
    let stop = AtomicBool::new(false);
    let synced = [const { AtomicU64::new(0) }; 3];
    let blocks =
        |writer: usize, range: std::ops::Range<u64>| range.map(move |n| n * 3 + writer as u64);
    let mut rng = fastrand::Rng::with_seed(1);
    std::thread::scope(|scope| {
        for (writer, synced) in synced.iter().enumerate() {
            let client = client(&addr);
            let stop = &stop;
            scope.spawn(move || {
                while !stop.load(SeqCst) {
                    let from = synced.load(SeqCst);
                    let more = [1, 10, 100][writer];
                    if store(&client, blocks(writer, from..from + more)).is_ok() {
                        synced.store(from + more, SeqCst);
                    }
                }
            });
        }
        let rounds = scope.spawn(|| {
            for _ in 0..std::env::var("KILL_ROUNDS").map_or(15, |n| n.parse().unwrap()) {
                let _server = start();
                let before = synced[2].load(SeqCst);
                eventually("the writers are at work", || synced[2].load(SeqCst) > before);
                std::thread::sleep(Duration::from_micros(rng.u64(..30_000)));
            }
        });
        // A check must not be fooled by a store that changes under it.
        eventually("there is a store", || synced[0].load(SeqCst) > 0);
        let mut checks = Vec::new();
        while !rounds.is_finished() && checks.len() < 10 {
            checks.push(run_with(&mut venti(&["check", &dir]), b""));
        }
        let killed = rounds.join();
        stop.store(true, SeqCst);
        killed.unwrap();
        checks.iter().for_each(|check| assert!(check.status.success(), "{check:?}"));
    });
    let server = start();
    for (writer, synced) in synced.iter().enumerate() {
        verify(&server.client(), blocks(writer, 0..synced.load(SeqCst)));
    }
    says(&ok(&["check", &dir]), "sound");
}

struct Tmpfs(String);

impl Drop for Tmpfs {
    fn drop(&mut self) {
        let _ = umount2(self.0.as_str(), MntFlags::MNT_DETACH);
    }
}

#[test]
#[ignore = "needs root, to mount a small tmpfs"]
fn a_full_disk_refuses_writes_serves_reads_and_recovers() {
    let scratch = Scratch::new();
    let small = Tmpfs(scratch.path(""));
    mount(Some("tmpfs"), small.0.as_str(), Some("tmpfs"), MsFlags::empty(), Some("size=16m"))
        .unwrap();
    let dir = scratch.path("store");
    let ballast = scratch.path("ballast");
    let start = || Server::start(&dir, &["--arena-size", "1M", "--http", ANY_PORT]);
    std::fs::write(&ballast, vec![1; 12 << 20]).unwrap();
    let server = start();
    store(&server.client(), 0..200).unwrap();
    says(&store(&server.client(), 200..1000).unwrap_err().to_string(), "No space left on device");
    says(&http(&server, "GET /health"), "503");
    verify(&server.client(), 0..200);
    assert!(!server.terminate().success());

    // It starts on a full disk too, by hand or for a client.
    std::fs::write(scratch.path("rest"), vec![1; 4 << 20]).unwrap_err();
    ok(&["read", "-h", &dir, &ventistore::Score::of(&block(0)).to_string()]);
    let server = start();
    verify(&server.client(), 0..200);
    store(&server.client(), 200..1000).unwrap_err();
    std::fs::remove_file(&ballast).unwrap();
    store(&server.client(), 200..1000).unwrap();
    says(&http(&server, "GET /health"), "200 OK");
    verify(&server.client(), 0..1000);
    server.stop();
    says(&ok(&["check", &dir]), "sound: 1000 block(s)");
}
