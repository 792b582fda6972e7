//! The client against servers that restart, hang, are slow and give wrong replies.

use std::collections::HashSet;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use nix::sys::signal::Signal;
use ventistore::{BlockType, Error, Score, Venti};

use crate::harness::blocks::{block, client, fetch, store, verify};
use crate::harness::wire::fake_server;
use crate::harness::{ANY_PORT, Sandbox, assert_contains, eventually, wire};

fn rwrite(request: &[u8]) -> Vec<u8> {
    [&[15, request[1]], &Score::of(&request[6..]).0[..]].concat()
}

#[test]
fn a_server_that_loses_unsynced_writes_gets_them_again() {
    const BLOCKS: u64 = 8000;
    // The blocks that are safe, and the number of writes in all.
    let seen = Arc::new(Mutex::new((HashSet::new(), 0)));
    let shared = seen.clone();
    let addr = fake_server(move || {
        let seen = shared.clone();
        let mut unsynced = Vec::new();
        move |request: &[u8]| {
            let (safe, writes) = &mut *seen.lock().unwrap();
            if request[0] == 16 {
                safe.extend(unsynced.drain(..));
                return Some(vec![17, request[1]]);
            }
            *writes += 1;
            unsynced.push(Score::of(&request[6..]));
            (![100, 3000, 9000].contains(writes)).then(|| rwrite(request))
        }
    });
    store(&client(&addr), 0..BLOCKS).unwrap();
    let (safe, writes) = &*seen.lock().unwrap();
    assert!((0..BLOCKS).all(|n| safe.contains(&Score::of(&block(n)))));
    // It had synced by itself, and so did not start from the beginning each time.
    assert!((BLOCKS + 100..2 * BLOCKS).contains(writes), "{writes}");
}

#[test]
fn a_hung_server_is_named_and_then_not_waited_for() {
    let sandbox = Sandbox::new();
    let server = sandbox.serve("store", &[]);
    let client = server.client();
    store(&client, 0..2).unwrap();
    verify(&client, 0..2);
    let mut writer = client.writer();
    writer.sync().unwrap();
    server.signal(Signal::SIGSTOP);
    let errors = std::thread::scope(|scope| {
        let read = scope.spawn(|| fetch(&client, 0).unwrap_err());
        let write = writer.write(BlockType::DATA, b"x").and_then(|_| writer.sync()).unwrap_err();
        [read.join().unwrap(), write]
    });
    // At ten seconds each, these would take a quarter of an hour.
    for error in errors.into_iter().chain((0..100).map(|_| fetch(&client, 1).unwrap_err())) {
        assert!(
            matches!(&error, Error::Unreachable(why) if why.contains(server.addr())),
            "{error}"
        );
    }
    assert_contains(&client.trouble().unwrap(), "no answer");

    server.signal(Signal::SIGCONT);
    eventually("the client has recovered", || client.ping().is_ok());
    assert_eq!(client.trouble(), None);
    verify(&client, 0..2);
    // The block may be lost, so this writer must never report success.
    writer.sync().unwrap_err();
}

#[test]
fn a_slow_sync_is_no_timeout_and_holds_up_no_read() {
    let addr = fake_server(|| {
        |request: &[u8]| match request[0] {
            12 => Some([&[13, request[1]], &block(0)[..]].concat()),
            14 => Some(rwrite(request)),
            _ => {
                std::thread::sleep(Duration::from_secs(15));
                Some(vec![17, request[1]])
            }
        }
    });
    let client = client(&addr);
    std::thread::scope(|scope| {
        let sync = scope.spawn(|| store(&client, 0..1).unwrap());
        for _ in 0..50 {
            verify(&client, 0..1);
        }
        assert!(!sync.is_finished());
    });
}

#[test]
fn a_server_that_greets_but_never_answers_fails_the_read() {
    let client = client(&fake_server(|| |_: &[u8]| Some(Vec::new())));
    for _ in 0..100 {
        assert!(matches!(fetch(&client, 0), Err(Error::Unreachable(_))));
    }
}

#[test]
fn an_absent_server_is_named_and_found_when_it_comes() {
    let sandbox = Sandbox::new();
    let addr = format!("unix!{}", sandbox.path_str("socket"));
    let client = client(&addr);
    assert_eq!(client.read(Score::ZERO, BlockType::DIR).unwrap(), b"");
    assert_eq!(client.trouble(), None);
    assert_contains(&store(&client, 0..9000).unwrap_err().to_string(), &addr);
    let _server = sandbox.serve("store", &["-a", &addr]);
    eventually("the client has recovered", || client.ping().is_ok());
    store(&client, 0..5).unwrap();
    assert!(matches!(fetch(&client, 5), Err(Error::Refused(_))));
}

#[test]
fn wrong_replies_are_errors() {
    type Reply = fn(&[u8]) -> Vec<u8>;
    let wrong_replies: [(Reply, &str); 6] = [
        (|request| vec![13, request[1], 1, 2, 3], "wrong bytes"),
        (|request| vec![17, request[1] + 100], "answers no request"),
        (|request| [&[15, request[1]], &[0; 20][..]].concat(), "does not fit"),
        (|request| vec![77, request[1]], "unknown type"),
        (|request| vec![1, request[1], 200, 0], "cut short"),
        (|request| vec![1, request[1], 0, 3, b'n', b'o', 27], ": no\u{fffd}"),
    ];
    std::thread::scope(|scope| {
        for (reply, why) in wrong_replies {
            scope.spawn(move || {
                let addr = fake_server(move || move |request: &[u8]| Some(reply(request)));
                assert_contains(&fetch(&client(&addr), 0).unwrap_err().to_string(), why);
                store(&client(&addr), 0..1).unwrap_err();
            });
        }
    });
    let web = wire::listen(|mut stream| {
        std::io::Write::write_all(&mut stream, b"HTTP/1.1 400 Bad Request\r\n").unwrap();
        let _ = std::io::copy(&mut stream, &mut std::io::sink());
    });
    assert_contains(&client(&web).ping().unwrap_err().to_string(), "does not speak Venti");
}

#[test]
fn plan_9s_refusal_of_a_ping_is_a_sign_of_life() {
    let addr = fake_server(|| |request: &[u8]| Some(vec![1, request[1], 0, 0]));
    client(&addr).ping().unwrap();
    let sandbox = Sandbox::new();
    sandbox.venti_fails(&["sync", "--remote", "-h", &addr], "not one that has a remote");
}

#[test]
fn an_idle_writer_syncs_and_lets_go_once_its_tree_has_a_root() {
    let sandbox = Sandbox::new();
    let server = sandbox.serve("store", &["--http", ANY_PORT]);
    let client = client(&sandbox.path_str("store"));
    let mut writer = client.writer();
    writer.write(BlockType::DATA, &block(0)).unwrap();
    eventually("it has synced", || server.metric("syncs_total") == 1);
    // Until then, its connection protects its blocks from collections.
    std::thread::sleep(Duration::from_millis(2500));
    assert_eq!(server.metric("clients"), 1);
    writer.write(BlockType::ROOT, b"a root").unwrap();
    eventually("it has let go", || server.metric("clients") == 0);
    writer.write(BlockType::DATA, &block(1)).and_then(|_| writer.sync()).unwrap();
    verify(&client, 0..2);
}
