//! The remote copy, in a directory. `venti_s3.rs` has what is special to S3.

use ventistore::Score;

use crate::harness::blocks::{archive, block, fetch, store, verify};
use crate::harness::files::{bytes_in, files, flip};
use crate::harness::{ANY_PORT, Run, Sandbox, Server, assert_contains, eventually};

fn sync_remote(sandbox: &Sandbox, server: &Server) {
    sandbox.venti(&["sync", "--remote", "-h", server.addr()]).ok();
}

fn cannot_serve(sandbox: &Sandbox, dir: &str, options: &[&str]) -> String {
    sandbox.venti(&["serve", dir, "-a", ANY_PORT]).args(options).exits(1)
}

fn read_objects(dir: &str) -> Vec<(std::path::PathBuf, Vec<u8>)> {
    files(dir).into_iter().map(|path| (path.clone(), std::fs::read(path).unwrap())).collect()
}

#[test]
fn a_store_ten_times_its_local_size_survives_the_loss_of_its_machine() {
    let sandbox = Sandbox::new();
    let [dir, remote, key, wrong] =
        ["store", "remote", "key", "wrong"].map(|name| sandbox.path_str(name));
    sandbox.venti(&["keygen", &key]).ok();
    sandbox.venti(&["keygen", &wrong]).ok();
    let url = format!("file://{remote}");
    let options = ["--remote", &url, "--key-file", &key, "--local-size", "4M"];
    let server = sandbox.serve(&dir, &options);
    let root = std::thread::scope(|scope| {
        let writing = scope.spawn(|| archive(&server.client(), "my secret name", 0..5200, None));
        while !writing.is_finished() {
            assert!(
                sandbox.venti_json(&["stats", &dir])["bytes_local"].as_u64().unwrap() <= 4 << 20
            );
        }
        writing.join().unwrap()
    });
    verify(&server.client(), 0..5200);
    sync_remote(&sandbox, &server);
    let stats = sandbox.venti_json(&["stats", &dir]);
    assert_eq!(stats["remote"]["lag_bytes"], 0);
    assert!(stats["bytes_stored"].as_u64().unwrap() > 40 << 20);
    drop(server);

    let secrets =
        [&b"my secret name"[..], &root.0, &Score::of(&block(0)).0, &block(0)[..20], b"Vrec\0"];
    let objects = read_objects(&remote);
    for (path, bytes) in [&objects[0], objects.last().unwrap()] {
        assert!(
            !secrets.iter().any(|secret| bytes.windows(secret.len()).any(|w| w == *secret)),
            "{path:?}"
        );
    }
    assert_contains(&cannot_serve(&sandbox, &dir, &["--key-file", &wrong]), "another key");
    assert_contains(&cannot_serve(&sandbox, &dir, &["--remote", "none"]), "only in the remote");
    assert_contains(
        &cannot_serve(&sandbox, &dir, &["--remote", &format!("{url}2")]),
        "copy its objects",
    );

    std::fs::remove_dir_all(&dir).unwrap();
    assert_contains(&cannot_serve(&sandbox, &dir, &["--remote", &url]), "give its key");
    assert_contains(
        &cannot_serve(&sandbox, &dir, &["--remote", &url, "--key-file", &wrong]),
        "another key",
    );
    let text = std::fs::read_to_string(&key).unwrap();
    std::fs::write(&key, format!("\u{feff} {}\r\n\r\n", text.trim().to_uppercase())).unwrap();
    sandbox.serve(&dir, &options).stop();
    assert_eq!(sandbox.venti_json(&["roots", &dir])[0]["score"], format!("vac:{root}"));
    // The store remembers all that, even for a server that a client starts.
    sandbox.venti(&["read", "-h", &dir, &Score::of(&block(7)).to_string()]).ok();
    sandbox.venti(&["write", "-h", &dir]).ok_with(b"after the loss");
    eventually("it is uploaded", || {
        sandbox.venti_json(&["stats", &dir])["remote"]["lag_bytes"] == 0
    });
    assert_contains(&sandbox.venti(&["check", &dir]).ok(), "sound");
    assert_contains(&sandbox.venti(&["check", "--local", &dir]).ok(), "left out");

    flip(format!("{remote}/arenas/0000000000"), 1000);
    sandbox.venti_fails(&["check", &dir], "arenas/0000000000 is damaged, or was tampered with");
    verify(&sandbox.serve(&dir, &[]).client(), [0]);
    flip(format!("{remote}/arenas/0000000000"), 1001);
    assert_contains(
        &fetch(&sandbox.serve(&dir, &[]).client(), 0).unwrap_err().to_string(),
        "tampered",
    );
    std::fs::remove_file(&key).unwrap();
    assert_contains(&cannot_serve(&sandbox, &dir, &[]), "the store's key");
}

#[test]
fn an_old_store_gets_a_remote_that_follows_it_and_covers_its_damage() {
    let sandbox = Sandbox::new();
    let dir = sandbox.path_str("store");
    let remote = sandbox.path_str("remote");
    let server = sandbox.serve(&dir, &["--arena-size", "256k"]);
    store(&server.client(), 0..100).unwrap();
    server.stop();
    // Without the mark, only the index says how far the log was synced.
    std::fs::remove_file(format!("{dir}/mark")).unwrap();
    let url = format!("file://{remote}");
    let server = sandbox.serve(&dir, &["--remote", &url, "--remote-lag", "1", "--http", ANY_PORT]);
    sync_remote(&sandbox, &server);
    assert_eq!(bytes_in(&remote) - bytes_in(format!("{dir}/arenas")), 35, "all but the label");
    for blocks in [100..102, 102..104, 104..200] {
        store(&server.client(), blocks).unwrap();
        eventually("the remote has caught up", || server.metric("remote_lag_bytes") == 0);
    }
    let arena = |dir: &str| std::fs::read(format!("{dir}/arenas/0000000003")).unwrap();
    assert!(arena(&dir) == arena(&remote));
    assert_eq!(std::fs::read_dir(format!("{remote}/tails")).unwrap().count(), 1);

    flip(format!("{dir}/arenas/0000000001"), 5000);
    verify(&server.client(), 0..200);
    sandbox.venti(&["check", &dir]).exits(1);
    sandbox.venti(&["check", "--remote", &dir]).ok();

    // With its disk unmounted, nothing is written to the empty mount point.
    std::fs::rename(&remote, sandbox.path_str("away")).unwrap();
    std::fs::create_dir(&remote).unwrap();
    store(&server.client(), 200..300).unwrap();
    sandbox.venti_fails(&["sync", "--remote", "-h", &dir], "copy is not there");
    assert_contains(&server.http("GET /health"), "503");
    assert!(server.metric("remote_lag_bytes") > 800_000);
    std::fs::remove_dir(&remote).unwrap();
    std::fs::rename(sandbox.path_str("away"), &remote).unwrap();
    sync_remote(&sandbox, &server);
    verify(&sandbox.serve("copy", &["--remote", &url]).client(), 0..300);
}

#[test]
fn a_second_server_on_the_prefix_overwrites_nothing() {
    // Either may add a piece or a whole arena.
    for (first_adds, second_adds) in [(1, 1), (1, 50), (50, 1), (50, 50)] {
        let sandbox = Sandbox::new();
        let url = format!("file://{}", sandbox.path_str("remote"));
        let start = |name| sandbox.serve(name, &["--remote", &url, "--arena-size", "256k"]);
        let first = start("first");
        store(&first.client(), 0..40).unwrap();
        sync_remote(&sandbox, &first);
        let second = start("second");
        store(&first.client(), 100..100 + first_adds).unwrap();
        sync_remote(&sandbox, &first);

        let before = read_objects(&sandbox.path_str("remote"));
        store(&second.client(), 200..200 + second_adds).unwrap();
        sandbox.venti_fails(&["sync", "--remote", "-h", second.addr()], "another server");
        let after = read_objects(&sandbox.path_str("remote"));
        assert!(before.iter().all(|object| after.contains(object)));
        verify(&second.client(), (0..40).chain(200..200 + second_adds));

        store(&first.client(), 300..400).unwrap();
        sync_remote(&sandbox, &first);
        verify(&start("third").client(), (0..40).chain(100..100 + first_adds).chain(300..400));
    }
}

#[test]
fn a_store_goes_on_from_an_arena_that_was_stopped_and_never_sent() {
    let sandbox = Sandbox::new();
    let remote = sandbox.path_str("remote");
    let url = format!("file://{remote}");
    let start = |name| sandbox.serve(name, &["--remote", &url]);
    let lost = start("lost");
    store(&lost.client(), 0..3).unwrap();
    lost.stop();
    let end = bytes_in(format!("{remote}/tails"));
    std::fs::write(format!("{remote}/tails/0000000000/{end:010}"), "").unwrap();
    let successor = start("successor");
    store(&successor.client(), 3..6).unwrap();
    sync_remote(&sandbox, &successor);
    verify(&start("third").client(), 0..6);
}

#[test]
fn settings_that_would_lose_data_are_refused() {
    let sandbox = Sandbox::new();
    let [a, b, key] = ["a", "b", "key"].map(|name| sandbox.path_str(name));
    let url = format!("file://{}", sandbox.path_str("remote"));
    sandbox.serve(&a, &["--remote", &url]).stop();
    sandbox.serve(&b, &[]).stop();
    sandbox.venti(&["keygen", &key]).ok();
    sandbox.venti_fails(&["keygen", &key], "File exists");
    assert_contains(&cannot_serve(&sandbox, &a, &["--key-file", &key]), "is not encrypted");
    assert_contains(&cannot_serve(&sandbox, &b, &["--remote", &url]), "copy of another store");
    assert_contains(&cannot_serve(&sandbox, &b, &["--local-size", "1G"]), "needs --remote");
    assert_contains(&cannot_serve(&sandbox, &b, &["--remote", "file://relative"]), "a remote is");
    assert_contains(
        &cannot_serve(&sandbox, &b, &["--remote", &format!("file://{b}")]),
        "inside the store",
    );
    assert!(sandbox.venti_json(&["stats", &b])["remote"].is_null());
}

#[test]
fn a_new_remote_is_announced_once() {
    let sandbox = Sandbox::new();
    let url = format!("file://{}", sandbox.path_str("media/usb/laptop"));
    let log = sandbox.serve("store", &["--remote", &url]).log();
    assert_contains(&log, "made a new remote");
    assert_contains(&log, "on the same device as the store");
    for dir in ["store", "recovered"] {
        assert!(!sandbox.serve(dir, &["--remote", &url]).log().contains("new remote"));
    }
}

#[test]
#[ignore = "needs root, loop devices and exfat-fuse"]
fn a_remote_needs_no_hard_links() {
    let sandbox = Sandbox::new();
    sandbox.sh(
        "truncate -s 40M image; mkfs.exfat image; mkdir usb; mount -t exfat-fuse -o loop image usb",
    );
    let url = format!("file://{}", sandbox.path_str("usb/remote"));
    let start = |name| sandbox.serve(name, &["--remote", &url, "--arena-size", "256k"]);
    let first = start("first");
    assert!(!first.log().contains("WARN"), "{}", first.log());
    let root = archive(&first.client(), "gone", 1000..1050, None);
    store(&first.client(), 0..100).unwrap();
    sync_remote(&sandbox, &first);
    sandbox.sh(&format!("venti forget -y first {root}; venti gc first --grace 0 -y"));
    sync_remote(&sandbox, &first);
    let second = start("second");
    verify(&second.client(), 0..100);
    assert!(fetch(&second.client(), 1000).is_err());

    store(&first.client(), 100..101).unwrap();
    sync_remote(&sandbox, &first);
    store(&second.client(), 200..201).unwrap();
    sandbox.venti_fails(&["sync", "--remote", "-h", second.addr()], "another server");
    sandbox.sh("venti check --remote first");
    drop((first, second));
    sandbox.sh("umount usb");
}
