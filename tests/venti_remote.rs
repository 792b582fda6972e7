//! The remote copy, in a directory. `venti_s3.rs` has what is special to S3.

mod venti_common;

use venti_common::*;
use ventistore::Score;

fn sync_remote(server: &Server) {
    ok(&["sync", "--remote", "-h", server.addr()]);
}

fn cannot_serve(dir: &str, options: &[&str]) -> String {
    fails_with(venti(&["serve", dir, "-a", ANY_PORT]).args(options), b"", 1)
}

fn contents(dir: &str) -> Vec<(std::path::PathBuf, Vec<u8>)> {
    files(dir).into_iter().map(|path| (path.clone(), std::fs::read(path).unwrap())).collect()
}

#[test]
fn a_store_ten_times_its_local_size_survives_the_loss_of_its_machine() {
    let scratch = Scratch::new();
    let [dir, remote, key, wrong] =
        ["store", "remote", "key", "wrong"].map(|name| scratch.path(name));
    ok(&["keygen", &key]);
    ok(&["keygen", &wrong]);
    let url = format!("file://{remote}");
    let options = ["--remote", &url, "--key-file", &key, "--local-size", "4M"];
    let server = Server::start(&dir, &options);
    let root = std::thread::scope(|scope| {
        let writing = scope.spawn(|| archive(&server.client(), "my secret name", 0..5200, None));
        while !writing.is_finished() {
            assert!(json(&["stats", &dir])["bytes_local"].as_u64().unwrap() <= 4 << 20);
        }
        writing.join().unwrap()
    });
    verify(&server.client(), 0..5200);
    sync_remote(&server);
    let stats = json(&["stats", &dir]);
    assert_eq!(stats["remote"]["lag_bytes"], 0);
    assert!(stats["bytes_stored"].as_u64().unwrap() > 40 << 20);
    drop(server);

    let secrets =
        [&b"my secret name"[..], &root.0, &Score::of(&block(0)).0, &block(0)[..20], b"Vrec\0"];
    let objects = contents(&remote);
    for (path, bytes) in [&objects[0], objects.last().unwrap()] {
        assert!(
            !secrets.iter().any(|secret| bytes.windows(secret.len()).any(|w| w == *secret)),
            "{path:?}"
        );
    }
    says(&cannot_serve(&dir, &["--key-file", &wrong]), "another key");
    says(&cannot_serve(&dir, &["--remote", "none"]), "only in the remote");
    says(&cannot_serve(&dir, &["--remote", &format!("{url}2")]), "copy its objects");

    std::fs::remove_dir_all(&dir).unwrap();
    says(&cannot_serve(&dir, &["--remote", &url]), "give its key");
    says(&cannot_serve(&dir, &["--remote", &url, "--key-file", &wrong]), "another key");
    let text = std::fs::read_to_string(&key).unwrap();
    std::fs::write(&key, format!("\u{feff} {}\r\n\r\n", text.trim().to_uppercase())).unwrap();
    Server::start(&dir, &options).stop();
    assert_eq!(json(&["roots", &dir])[0]["score"], format!("vac:{root}"));
    // The store remembers all that, even for a server that a client starts.
    ok(&["read", "-h", &dir, &Score::of(&block(7)).to_string()]);
    ok_with(&mut venti(&["write", "-h", &dir]), b"after the loss");
    eventually("it is uploaded", || json(&["stats", &dir])["remote"]["lag_bytes"] == 0);
    says(&ok(&["check", &dir]), "sound");
    says(&ok(&["check", "--local", &dir]), "left out");

    flip(format!("{remote}/arenas/0000000000"), 1000);
    says(&fails(&["check", &dir]), "arenas/0000000000 is damaged, or was tampered with");
    says(&fetch(&Server::start(&dir, &[]).client(), 0).unwrap_err().to_string(), "tampered");
    std::fs::remove_file(&key).unwrap();
    says(&cannot_serve(&dir, &[]), "the store's key");
}

#[test]
fn an_old_store_gets_a_remote_that_follows_it_and_covers_its_damage() {
    let scratch = Scratch::new();
    let dir = scratch.path("store");
    let remote = scratch.path("remote");
    let server = Server::start(&dir, &["--arena-size", "256k"]);
    store(&server.client(), 0..100).unwrap();
    server.stop();
    // Without the mark, only the index says how far the log was synced.
    std::fs::remove_file(format!("{dir}/mark")).unwrap();
    let url = format!("file://{remote}");
    let server = Server::start(&dir, &["--remote", &url, "--remote-lag", "1", "--http", ANY_PORT]);
    sync_remote(&server);
    assert_eq!(bytes_in(&remote) - bytes_in(format!("{dir}/arenas")), 35, "all but the label");
    for blocks in [100..102, 102..104, 104..200] {
        store(&server.client(), blocks).unwrap();
        eventually("the remote has caught up", || metric(&server, "remote_lag_bytes") == 0);
    }
    let arena = |dir: &str| std::fs::read(format!("{dir}/arenas/0000000003")).unwrap();
    assert!(arena(&dir) == arena(&remote));
    assert_eq!(std::fs::read_dir(format!("{remote}/tails")).unwrap().count(), 1);

    flip(format!("{dir}/arenas/0000000001"), 5000);
    verify(&server.client(), 0..200);
    fails(&["check", &dir]);
    ok(&["check", "--remote", &dir]);

    // With its disk unmounted, nothing is written to the empty mount point.
    std::fs::rename(&remote, scratch.path("away")).unwrap();
    std::fs::create_dir(&remote).unwrap();
    store(&server.client(), 200..300).unwrap();
    says(&fails(&["sync", "--remote", "-h", &dir]), "copy is not there");
    says(&http(&server, "GET /health"), "503");
    assert!(metric(&server, "remote_lag_bytes") > 800_000);
    std::fs::remove_dir(&remote).unwrap();
    std::fs::rename(scratch.path("away"), &remote).unwrap();
    sync_remote(&server);
    verify(&Server::start(&scratch.path("copy"), &["--remote", &url]).client(), 0..300);
}

#[test]
fn a_second_server_on_the_prefix_overwrites_nothing() {
    // Either may add a piece or a whole arena.
    for (first_adds, second_adds) in [(1, 1), (1, 50), (50, 1), (50, 50)] {
        let scratch = Scratch::new();
        let url = format!("file://{}", scratch.path("remote"));
        let start =
            |name| Server::start(&scratch.path(name), &["--remote", &url, "--arena-size", "256k"]);
        let first = start("first");
        store(&first.client(), 0..40).unwrap();
        sync_remote(&first);
        let second = start("second");
        store(&first.client(), 100..100 + first_adds).unwrap();
        sync_remote(&first);

        let before = contents(&scratch.path("remote"));
        store(&second.client(), 200..200 + second_adds).unwrap();
        says(&fails(&["sync", "--remote", "-h", second.addr()]), "another server");
        let after = contents(&scratch.path("remote"));
        assert!(before.iter().all(|object| after.contains(object)));
        verify(&second.client(), (0..40).chain(200..200 + second_adds));

        store(&first.client(), 300..400).unwrap();
        sync_remote(&first);
        verify(&start("third").client(), (0..40).chain(100..100 + first_adds).chain(300..400));
    }
}

#[test]
fn a_store_goes_on_from_an_arena_that_was_stopped_and_never_sent() {
    let scratch = Scratch::new();
    let (remote, url) = (scratch.path("remote"), format!("file://{}", scratch.path("remote")));
    let start = |name| Server::start(&scratch.path(name), &["--remote", &url]);
    let lost = start("lost");
    store(&lost.client(), 0..3).unwrap();
    lost.stop();
    let end = bytes_in(format!("{remote}/tails"));
    std::fs::write(format!("{remote}/tails/0000000000/{end:010}"), "").unwrap();
    let heir = start("heir");
    store(&heir.client(), 3..6).unwrap();
    sync_remote(&heir);
    verify(&start("third").client(), 0..6);
}

#[test]
fn settings_that_would_lose_data_are_refused() {
    let scratch = Scratch::new();
    let [a, b, key] = ["a", "b", "key"].map(|name| scratch.path(name));
    let url = format!("file://{}", scratch.path("remote"));
    Server::start(&a, &["--remote", &url]).stop();
    Server::start(&b, &[]).stop();
    ok(&["keygen", &key]);
    says(&fails(&["keygen", &key]), "File exists");
    says(&cannot_serve(&a, &["--key-file", &key]), "is not encrypted");
    says(&cannot_serve(&b, &["--remote", &url]), "copy of another store");
    says(&cannot_serve(&b, &["--local-size", "1G"]), "needs --remote");
    says(&cannot_serve(&b, &["--remote", "file://relative"]), "a remote is");
    says(&cannot_serve(&b, &["--remote", &format!("file://{b}")]), "inside the store");
    assert!(json(&["stats", &b])["remote"].is_null());
}
