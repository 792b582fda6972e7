//! The remote copy in a real S3 server, with faults on the way.

use crate::harness::blocks::{archive, block, fetch, store, verify};
use crate::harness::files::bytes_in;
use crate::harness::s3::{ACCESS_KEY, Fault, Provider, S3, SECRET_KEY};
use crate::harness::{ANY_PORT, Run, Sandbox, Server, assert_contains, eventually};

pub const URL: &str = "s3://bucket/some/prefix";

/// In seconds. Injected faults make the server wait and try again.
pub const TIME_LIMIT: u64 = 900;

pub fn serve(s3: &S3, dir: &str, more: &[&str]) -> std::process::Command {
    let mut command = s3.venti(&["serve", dir, "-a", ANY_PORT, "--remote", URL]);
    command.args(more);
    command
}

pub fn sync_remote(sandbox: &Sandbox, server: &Server) -> bool {
    sandbox.venti(&["sync", "--remote", "-h", server.addr()]).run().status.success()
}

#[test]
#[ignore = "needs s3s-fs or moto"]
fn faults_and_kills_lose_nothing() {
    let sandbox = Sandbox::with_time_limit(TIME_LIMIT);
    let s3 = S3::start(&sandbox);
    let dir = sandbox.path_str("store");
    let key = sandbox.path_str("key");
    sandbox.venti(&["keygen", &key]).ok();
    let options = ["--key-file", &key, "--local-size", "2M"];
    let start = || Server::spawn(serve(&s3, &dir, &options).env("AWS_TIMEOUT", "2s"));
    let mut server = start();
    let mut rng = fastrand::Rng::with_seed(1);
    s3.plan(move |request| match rng.u8(..100) {
        0..3 => Fault::Status(500, "InternalError"),
        3..6 => Fault::Status(503, "SlowDown"),
        6..12 if request.starts_with("PUT") => Fault::Status(409, "ConditionalRequestConflict"),
        12..15 => Fault::CutRequest,
        15..18 => Fault::CutResponse,
        18 => Fault::Hang,
        _ => Fault::None,
    });
    for round in 0..8 {
        eventually("the blocks are taken", || {
            store(&server.client(), round * 100..round * 100 + 100).is_ok()
        });
        if round % 2 == 1 {
            drop(server);
            server = start();
        }
    }
    eventually("all is uploaded", || sync_remote(&sandbox, &server));
    for number in (0..800).step_by(9) {
        eventually("it reads", || {
            fetch(&server.client(), number).is_ok_and(|data| data == block(number))
        });
    }
    drop(server);

    s3.plan(|_| Fault::None);
    let successor = sandbox.path_str("successor");
    verify(&Server::spawn(&mut serve(&s3, &successor, &options)).client(), 0..800);
    assert_contains(&s3.venti(&["check", &successor]).ok(), "sound");
}

#[test]
#[ignore = "needs s3s-fs or moto"]
fn recovery_reads_directories_and_reads_go_by_range() {
    let sandbox = Sandbox::with_time_limit(TIME_LIMIT);
    let s3 = S3::start(&sandbox);
    let server =
        Server::spawn(&mut serve(&s3, &sandbox.path_str("lost"), &["--arena-size", "16M"]));
    let root = archive(&server.client(), "home", 0..6200, None);
    assert!(sync_remote(&sandbox, &server));
    server.stop();
    let downloaded = || std::mem::take(&mut s3.traffic.lock().unwrap().downloaded);
    assert!(downloaded() < 500_000, "uploads are verified by their checksums");

    let dir = sandbox.path_str("successor");
    let server = Server::spawn(&mut serve(&s3, &dir, &[]));
    assert_contains(&s3.venti(&["roots", &dir]).ok(), &root.to_string());
    assert!(downloaded() < 1_500_000);
    verify(&server.client(), [1000]);
    assert!(downloaded() < 2_200_000);
    verify(&server.client(), 0..6200);
    assert!(downloaded() < 60_000_000);
}

#[test]
#[ignore = "needs s3s-fs or moto"]
fn listings_of_more_than_one_page_are_read_whole() {
    let sandbox = Sandbox::with_time_limit(TIME_LIMIT);
    let s3 = S3::start(&sandbox);
    let server = Server::spawn(&mut serve(&s3, &sandbox.path_str("lost"), &[]));
    store(&server.client(), 0..3).unwrap();
    server.stop();
    // The same bytes, as if there had been a sync after every twenty of them.
    let tails = "some/prefix/tails/0000000000";
    let bytes: Vec<u8> = s3.list(tails).iter().flat_map(|key| s3.get(key)).collect();
    for (piece, offset) in bytes.chunks(20).zip((0..).step_by(20)) {
        s3.put(&format!("{tails}/{offset:010}"), piece);
    }
    s3.traffic().delay = std::time::Duration::from_millis(30);
    verify(&Server::spawn(&mut serve(&s3, &sandbox.path_str("successor"), &[])).client(), 0..3);
    assert!(s3.traffic().most_at_once > 1, "pieces are fetched side by side");
    assert!(
        s3.traffic.lock().unwrap().requests.iter().any(|line| line.contains("continuation-token"))
    );
}

#[test]
#[ignore = "needs s3s-fs or moto"]
fn an_outage_bounds_the_local_copy_and_no_message_holds_a_credential() {
    let sandbox = Sandbox::with_time_limit(TIME_LIMIT);
    let s3 = S3::start(&sandbox);
    let dir = sandbox.path_str("store");
    let start = || {
        Server::spawn(
            serve(&s3, &dir, &["--local-size", "2M"]).env("AWS_SESSION_TOKEN", "token-for-tests"),
        )
    };
    start().stop();
    s3.plan(|_| Fault::Status(403, "AccessDenied"));
    let server = start();
    store(&server.client(), 0..50).unwrap();
    let refusal = store(&server.client(), 50..1000).unwrap_err().to_string();
    assert_contains(&refusal, "reached its local size");
    assert_contains(&refusal, "AccessDenied (HTTP status 403)");
    assert!(bytes_in(format!("{dir}/arenas")) <= 2 << 20);
    verify(&server.client(), 0..50);
    s3.plan(
        |request| {
            if request.starts_with("HEAD") { Fault::None } else { Fault::Status(403, "Expired") }
        },
    );
    let second = sandbox.venti(&["sync", "--remote", "-h", server.addr()]).exits(1);
    eventually("the cause is given", || {
        sandbox.venti(&["sync", "-h", server.addr()]).exits(1).contains("Expired")
    });
    let said = [
        refusal,
        second,
        server.log(),
        String::from_utf8_lossy(&std::fs::read(format!("{dir}/settings")).unwrap()).into(),
    ];
    for secret in [ACCESS_KEY, SECRET_KEY, "token-for-tests", "Signature="] {
        assert!(!said.concat().contains(secret), "{said:?}");
    }
    s3.plan(|_| Fault::None);
    eventually("writes are taken again", || store(&server.client(), 50..1000).is_ok());
    verify(&server.client(), 0..1000);
}

#[test]
#[ignore = "needs s3s-fs or moto"]
fn unfit_servers_and_rivals_are_refused() {
    let sandbox = Sandbox::with_time_limit(TIME_LIMIT);
    let s3 = S3::start(&sandbox);
    let refusal = |command: &mut std::process::Command| command.exits(1);
    let fresh = || serve(&s3, &sandbox.path_str("fresh"), &[]);
    // moto checks no signatures.
    if s3.provider == Provider::S3sFs {
        assert_contains(
            &refusal(fresh().env("AWS_SECRET_ACCESS_KEY", "wrong")),
            "SignatureDoesNotMatch",
        );
    }
    assert_contains(
        &refusal(fresh().env("AWS_ACCESS_KEY_ID", "pasted\r")),
        "AWS_ACCESS_KEY_ID holds",
    );
    let with_password = s3.endpoint.replace("//", "//me:hunter2@");
    assert!(!refusal(fresh().env("AWS_ENDPOINT_URL", with_password)).contains("hunter2"));
    let other_bucket =
        ["serve", &sandbox.path_str("fresh"), "-a", ANY_PORT, "--remote", "s3://typo/x"];
    assert_contains(&refusal(&mut s3.venti(&other_bucket)), "NoSuchBucket");
    // To its client, this looks like an old server that knows no conditional writes.
    let label = s3.path("some/prefix/store");
    let provider = s3.provider;
    s3.plan(move |request| match &request[..3] {
        "PUT" if provider == Provider::Moto => Fault::Ignores("if-none-match"),
        "PUT" => {
            let _ = std::fs::remove_file(&label);
            Fault::None
        }
        "DEL" => Fault::Status(403, "AccessDenied"),
        _ => Fault::None,
    });
    for _ in 0..2 {
        assert_contains(&refusal(&mut fresh()), "ignores If-None-Match");
    }
    s3.plan(|_| Fault::None);

    let [first, second] = ["first", "second"]
        .map(|name| Server::spawn(&mut serve(&s3, &sandbox.path_str(name), &[])));
    store(&first.client(), 0..2).unwrap();
    store(&second.client(), 2..4).unwrap();
    assert!(sync_remote(&sandbox, &first) && !sync_remote(&sandbox, &second));
    verify(&Server::spawn(&mut fresh()).client(), 0..2);
}
