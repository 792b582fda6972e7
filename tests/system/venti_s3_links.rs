//! A bucket behind a link that is slow, breaks or falls silent, and the bytes that go over it.

use std::time::Duration;

use ventistore::{BlockType, Score, Venti};

use crate::harness::blocks::{archive, block, store, verify};
use crate::harness::s3::{Fault, S3};
use crate::harness::{Run, Sandbox, Server, assert_contains, eventually};
use crate::venti_s3::{TIME_LIMIT, serve, sync_remote};

const MB: usize = 1_000_000;

#[test]
#[ignore = "needs s3s-fs or moto"]
fn an_interrupted_arena_goes_on_in_parts_and_can_be_collected() {
    let sandbox = Sandbox::with_time_limit(TIME_LIMIT);
    let s3 = S3::start(&sandbox);
    sandbox.venti(&["keygen", "key"]).ok();
    let start = |dir| {
        Server::spawn(&mut serve(
            &s3,
            dir,
            &["--key-file", "key", "--arena-size", "6M", "--remote-lag", "3600"],
        ))
    };
    let server = start("store");
    let gone = archive(&server.client(), "gone", 5000..5010, None);
    assert!(sync_remote(&sandbox, &server));
    // A try to send the arena whole fails. So does the first part, and the third hangs.
    let is_part = |request: &str| request.starts_with("PUT") && request.matches('.').count() == 2;
    let mut parts = 0;
    s3.plan(move |request| {
        parts += u32::from(is_part(request));
        match parts {
            0..3 if request.starts_with("PUT") && request.contains("/arenas/") => {
                Fault::Status(400, "RequestTimeout")
            }
            1 if is_part(request) => Fault::Status(400, "RequestTimeout"),
            3 if is_part(request) => Fault::Hang,
            _ => Fault::None,
        }
    });
    store(&server.client(), 0..800).unwrap();
    let parts = || -> Vec<_> {
        s3.traffic().requests.iter().filter(|line| is_part(line)).cloned().collect()
    };
    eventually("the third part is on its way", || parts().len() >= 3);
    drop(server);
    let arrived = parts()[1].clone();
    s3.traffic().reset();
    let server = start("store");
    assert!(sync_remote(&sandbox, &server));
    assert!(!parts().contains(&arrived) && s3.traffic().uploaded < 7 * MB);
    assert!(s3.get("some/prefix/arenas/0000000000").len() < 200);
    assert_eq!(s3.get("some/prefix/store")[8], 2, "earlier releases must refuse it");
    assert_contains(&s3.venti(&["check", "--remote", "store"]).ok(), "sound");
    verify(&start("recovered").client(), (0..800).chain(5000..5010));
    let stored = |dir| sandbox.venti_json(&["stats", dir])["bytes_stored"].clone();
    assert_eq!(stored("recovered"), stored("store"));

    // Without its watermarks and receipts, the store compares all again, and must keep the parts.
    server.stop();
    sandbox.sh("rm -f store/mark store/receipts");
    let server = start("store");
    assert!(sync_remote(&sandbox, &server));
    assert_contains(&s3.venti(&["check", "--remote", "store"]).ok(), "sound");

    sandbox.sh(&format!("venti forget -y store {gone}; venti gc store --grace 0 -y"));
    assert!(sync_remote(&sandbox, &server));
    assert_eq!(s3.list("some/prefix/tails/0000000000"), [""; 0]);
    verify(&start("later").client(), 0..800);
}

#[test]
#[ignore = "needs s3s-fs or moto"]
fn little_is_downloaded_to_store_to_evict_and_to_read_here_and_there() {
    let sandbox = Sandbox::with_time_limit(TIME_LIMIT);
    let s3 = S3::start(&sandbox);
    sandbox.venti(&["keygen", "key"]).ok();
    let start = |more: &[&str]| {
        Server::spawn(
            serve(&s3, "store", &["--key-file", "key", "--arena-size", "4000k"]).args(more),
        )
    };
    let server = start(&[]);
    let wanted = |day: u64| day * 100..day * 100 + 6;
    for day in 0..16 {
        store(&server.client(), wanted(day)).unwrap();
        store(&server.client(), wanted(day).end..wanted(day + 1).start).unwrap();
        assert!(sync_remote(&sandbox, &server));
    }
    // One for the new remote, and at most two for each sealed arena.
    assert!(s3.traffic().count(&["list-type"]) <= 7, "{:?}", s3.traffic().requests);
    server.stop();
    let server = start(&["--local-size", "1M"]);
    eventually("the arenas are evicted", || !sandbox.path("store/arenas/0000000002").exists());
    assert!(s3.traffic().downloaded < MB, "{} bytes for 13 MB", s3.traffic().downloaded);

    s3.traffic().reset();
    verify(&server.client(), (0..14).flat_map(wanted));
    let downloaded = s3.traffic().downloaded;
    assert!(downloaded < 3 * 14 * 6 * 8192, "{downloaded}");
}

#[test]
#[ignore = "needs s3s-fs or moto"]
fn a_read_outlasts_the_time_limits_while_bytes_arrive() {
    let sandbox = Sandbox::with_time_limit(TIME_LIMIT);
    let s3 = S3::start(&sandbox);
    let server = Server::spawn(&mut serve(&s3, "lost", &["--arena-size", "1M"]));
    store(&server.client(), 0..150).unwrap();
    assert!(sync_remote(&sandbox, &server));
    let server = Server::spawn(&mut serve(&s3, "new", &[]));
    // The first record takes 14 seconds.
    s3.traffic().rate = Some(14e3);
    s3.traffic().reset();
    verify(&server.client(), 0..16);
    assert!(s3.traffic().downloaded < 200_000, "nothing is read ahead");
}

#[test]
#[ignore = "needs s3s-fs or moto"]
fn a_silent_remote_keeps_neither_readers_nor_a_stopping_server_waiting() {
    let sandbox = Sandbox::with_time_limit(120);
    let s3 = S3::start(&sandbox);
    let server = Server::spawn(&mut serve(&s3, "lost", &["--arena-size", "2M"]));
    store(&server.client(), 0..300).unwrap();
    assert!(sync_remote(&sandbox, &server));
    let servers = ["stopped", "waiting"].map(|dir| Server::spawn(&mut serve(&s3, dir, &[])));
    s3.plan(|_| Fault::Hang);
    s3.traffic().reset();
    // Were each of these to wait its turn, the sandbox's time would run out.
    let clients = servers.each_ref().map(Server::client);
    let (sender, outcomes) = std::sync::mpsc::channel();
    for (client, number) in clients.iter().flat_map(|client| (0..250).map(move |n| (client, n))) {
        let sender = sender.clone();
        client.read_later(
            Score::of(&block(number)),
            BlockType::DATA,
            Box::new(move |got| _ = sender.send(got)),
        );
    }
    eventually("the downloads have begun", || s3.traffic().requests.len() >= 2);
    let [stopped, waiting] = servers;
    stopped.stop();
    for _ in 0..500 {
        assert!(!outcomes.recv_timeout(Duration::from_secs(100)).unwrap().unwrap_err().is_loss());
    }
    waiting.stop();
}
