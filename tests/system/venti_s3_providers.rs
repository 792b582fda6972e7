//! Credentials, and what providers have or lack: conditional writes, checksums, Object Lock and
//! cold storage.

use ventistore::retention::HoldChange;
use ventistore::{BlockType, Score, Venti};

use crate::harness::blocks::{block, fetch, store, verify};
use crate::harness::s3::{ACCESS_KEY, Fault, Provider, S3, SECRET_KEY};
use crate::harness::{ANY_PORT, Run, Sandbox, Server, assert_contains, eventually};
use crate::venti_s3::{TIME_LIMIT, URL, serve, sync_remote};

#[test]
#[ignore = "needs s3s-fs or moto"]
fn a_server_without_an_environment_uploads_and_knows_what_failed_before() {
    let sandbox = Sandbox::with_time_limit(TIME_LIMIT);
    let s3 = S3::start(&sandbox);
    let bare = |more: &[&str]| {
        let mut command = sandbox.venti(&["serve", "store", "-a", ANY_PORT, "--http", ANY_PORT]);
        command.args(more);
        command
    };
    let first = ["--remote", URL, "--endpoint", &s3.endpoint];
    assert_contains(&bare(&first).exits(1), "no S3 credentials");
    assert_contains(&bare(&first).env("AWS_ACCESS_KEY_ID", "").exits(1), "no S3 credentials");
    let keys = format!("aws_access_key_id = {ACCESS_KEY}\naws_secret_access_key = {SECRET_KEY}");
    sandbox
        .put(".aws/credentials", format!("[default]\naws_access_key_id = other\n[work]\n{keys}"));
    sandbox.put(".aws/config", "[profile work]\nregion = eu-west-1");
    assert_contains(&bare(&first).exits(1), "profile default lacks");
    assert_contains(&bare(&first).args(["--profile", "wrok"]).exits(1), "no AWS profile wrok");
    assert!(s3.traffic().requests.is_empty());
    Server::spawn(bare(&first).env("AWS_PROFILE", "work")).stop();
    assert_contains(&s3.traffic().headers, "/eu-west-1/s3/");
    Server::spawn(&mut bare(&["--region", "us-east-1"])).stop();

    let server = Server::spawn(&mut bare(&[]));
    store(&server.client(), 0..3).unwrap();
    assert!(sync_remote(&sandbox, &server));
    assert_contains(&s3.traffic().headers, "/us-east-1/s3/");

    // The first request to fail is a HEAD.
    s3.plan(|request| {
        if request.contains("/tails/") { Fault::Status(403, "AccessDenied") } else { Fault::None }
    });
    store(&server.client(), 3..6).unwrap();
    sandbox.venti_fails(&["sync", "--remote", "-h", server.addr()], "AccessDenied");
    drop(server);
    sandbox.fails(&format!("grep -ra -D skip -e {ACCESS_KEY} -e {SECRET_KEY} store"), 1, &[]);
    s3.plan(|_| Fault::Hang);
    assert_contains(&Server::spawn(&mut bare(&[])).http("GET /health"), "AccessDenied");
    s3.plan(|_| Fault::None);
    let server = Server::spawn(&mut bare(&[]));
    eventually("all is well", || server.http("GET /health").contains("200"));
    assert!(!sandbox.path("store/trouble").exists());
}

#[test]
#[ignore = "needs s3s-fs or moto"]
fn a_provider_may_lack_conditions_or_checksums() {
    let sandbox = Sandbox::with_time_limit(TIME_LIMIT);
    let s3 = S3::start(&sandbox);
    s3.plan(|_| Fault::Lacks("if-none-match"));
    let refusal = serve(&s3, "first", &[]).exits(1);
    for words in ["NotImplemented", "If-None-Match", "--single-writer"] {
        assert_contains(&refusal, words);
    }
    let first =
        Server::spawn(&mut serve(&s3, "first", &["--single-writer", "--arena-size", "256k"]));
    store(&first.client(), 0..50).unwrap();
    assert!(sync_remote(&sandbox, &first));
    // A recovery need not be told, and a store that has been left behind still notices.
    let second = Server::spawn(&mut serve(&s3, "second", &[]));
    store(&second.client(), 50..52).unwrap();
    assert!(sync_remote(&sandbox, &second));
    store(&first.client(), 60..61).unwrap();
    sandbox.venti_fails(&["sync", "--remote", "-h", first.addr()], "another server");

    s3.plan(|_| Fault::Lacks("x-amz-checksum"));
    store(&second.client(), 52..54).unwrap();
    assert!(sync_remote(&sandbox, &second));
    verify(&Server::spawn(&mut serve(&s3, "third", &[])).client(), 0..54);
}

#[test]
#[ignore = "needs moto"]
fn glacier_stops_no_upload_and_is_no_loss() {
    let sandbox = Sandbox::with_time_limit(TIME_LIMIT);
    let s3 = S3::of(Provider::Moto, &sandbox);
    let start = |more| Server::spawn(&mut serve(&s3, "store", more));
    let server = start(&["--arena-size", "256k"]);
    let hold = |server: &Server, number| {
        let client = server.client();
        let held = [(Score::of(&block(number)), BlockType::DATA)];
        client.retention().unwrap().unwrap().hold("disk", &held, HoldChange::Add).unwrap();
    };
    store(&server.client(), 0..1).unwrap();
    hold(&server, 0);
    store(&server.client(), 1..100).unwrap();
    assert!(sync_remote(&sandbox, &server));
    server.stop();
    // The ledger is in the first arena, until that is evicted.
    let server = start(&["--local-size", "1M"]);
    eventually("it is evicted", || !sandbox.path("store/arenas/0000000000").exists());
    server.stop();
    for key in s3.list("some/prefix/arenas") {
        s3.ask_moto(
            &format!("PUT /bucket/{key}"),
            &["x-amz-storage-class: GLACIER"],
            &s3.get(&key),
        );
    }
    // Nothing vouches for the third arena, as if an earlier release had sent it.
    sandbox.sh("truncate -s 16 store/receipts");
    let server = start(&[]);
    store(&server.client(), 100..300).unwrap();
    hold(&server, 100);
    assert!(sync_remote(&sandbox, &server));
    assert!(!sandbox.path("store/arenas/0000000001").exists());
    verify(&server.client(), 66..300);

    let error = fetch(&server.client(), 0).unwrap_err();
    assert_contains(&error.to_string(), "Glacier");
    assert!(!error.is_loss());
    store(&server.client(), 0..32).unwrap();
    verify(&server.client(), 0..32);
    assert_contains(&serve(&s3, "recovered", &[]).exits(1), "Glacier");
}

#[test]
#[ignore = "needs moto"]
fn object_lock_takes_uploads_and_a_garbled_one_does_not_count() {
    let sandbox = Sandbox::with_time_limit(TIME_LIMIT);
    let s3 = S3::of(Provider::Moto, &sandbox);
    s3.ask_moto("PUT /locked", &["x-amz-bucket-object-lock-enabled: true"], b"");
    let rule = "<ObjectLockConfiguration><ObjectLockEnabled>Enabled</ObjectLockEnabled><Rule>\
        <DefaultRetention><Mode>GOVERNANCE</Mode><Days>1</Days></DefaultRetention></Rule>\
        </ObjectLockConfiguration>";
    s3.ask_moto("PUT /locked?object-lock", &[], rule.as_bytes());
    let options = ["-a", ANY_PORT, "--remote", "s3://locked/x", "--arena-size", "256k"];
    let start = |dir| Server::spawn(s3.venti(&["serve", dir]).args(options));
    let server = start("store");
    store(&server.client(), 0..50).unwrap();
    assert!(sync_remote(&sandbox, &server));
    verify(&start("recovered").client(), 0..50);

    s3.plan(|request| if request.starts_with("PUT") { Fault::Garble } else { Fault::None });
    store(&server.client(), 50..51).unwrap();
    sandbox.venti_fails(&["sync", "--remote", "-h", server.addr()], "differs from this store");
}
