//! A real server that is killed under load, and one whose disk fills up.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use nix::mount::{MsFlags, mount};

use crate::harness::blocks::{block, client, store, verify};
use crate::harness::{ANY_PORT, Run, Sandbox, assert_contains, env_count, eventually};

/// `$FOSSIL_KILL_ROUNDS` sets the number of kills.
#[test]
fn kills_under_load_lose_nothing_that_was_synced() {
    let sandbox = Sandbox::with_time_limit(3600);
    let dir = sandbox.path_str("store");
    let addr = format!("unix!{}", sandbox.path_str("socket"));
    let start = || sandbox.serve(&dir, &["-a", &addr, "--arena-size", "256k"]);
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
            for _ in 0..env_count("FOSSIL_KILL_ROUNDS", 15) {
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
            checks.push(sandbox.venti(&["check", &dir]).run());
        }
        let killed = rounds.join();
        stop.store(true, SeqCst);
        killed.unwrap();
        for check in &checks {
            assert!(check.status.success(), "{check:?}");
        }
    });
    let server = start();
    for (writer, synced) in synced.iter().enumerate() {
        verify(&server.client(), blocks(writer, 0..synced.load(SeqCst)));
    }
    assert_contains(&sandbox.venti(&["check", &dir]).ok(), "sound");
}

#[test]
#[ignore = "needs root, to mount a small tmpfs"]
fn a_full_disk_refuses_writes_serves_reads_and_recovers() {
    let sandbox = Sandbox::new();
    mount(Some("tmpfs"), &sandbox.dir, Some("tmpfs"), MsFlags::empty(), Some("size=16m")).unwrap();
    let dir = sandbox.path_str("store");
    let filler = sandbox.path_str("filler");
    let start = || sandbox.serve(&dir, &["--arena-size", "1M", "--http", ANY_PORT]);
    std::fs::write(&filler, vec![1; 12 << 20]).unwrap();
    let server = start();
    store(&server.client(), 0..200).unwrap();
    assert_contains(
        &store(&server.client(), 200..1000).unwrap_err().to_string(),
        "No space left on device",
    );
    assert_contains(&server.http("GET /health"), "503");
    verify(&server.client(), 0..200);
    assert!(!server.terminate().success());

    // It starts on a full disk too, by hand or for a client.
    std::fs::write(sandbox.path_str("rest"), vec![1; 4 << 20]).unwrap_err();
    sandbox.venti(&["read", "-h", &dir, &ventistore::Score::of(&block(0)).to_string()]).ok();
    let server = start();
    verify(&server.client(), 0..200);
    store(&server.client(), 200..1000).unwrap_err();
    std::fs::remove_file(&filler).unwrap();
    store(&server.client(), 200..1000).unwrap();
    assert_contains(&server.http("GET /health"), "200 OK");
    verify(&server.client(), 0..1000);
    server.stop();
    assert_contains(&sandbox.venti(&["check", &dir]).ok(), "sound: 1000 block(s)");
}
