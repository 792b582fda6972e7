//! `venti forget`, `gc` and `holds`, as their users run them.

use nix::mount::{MsFlags, mount};
use ventistore::admin::{self, CollectOptions};
use ventistore::retention::{HoldChange, Release};
use ventistore::{BlockType, Venti};

use crate::harness::blocks::{archive, client, fetch, verify};
use crate::harness::files::bytes_in;
use crate::harness::{Run, Sandbox, assert_contains, eventually, wire};

/// Archives `a` with a secret as `old.vac`, and without it as `new.vac`, in the store `./s`.
const TWO_ARCHIVES: &str = "
    export venti=./s
    mkdir a; head -c 300000 /dev/urandom > a/kept
    { head -c 400000 /dev/urandom; echo -n the-secret-word; head -c 400000 /dev/urandom; } > a/secret
    vac -f old.vac a; rm a/secret; vac -d old.vac -f new.vac a";

#[test]
fn a_forgotten_archive_leaves_the_store_and_the_remote() {
    let sandbox = Sandbox::new();
    let url = format!("file://{}", sandbox.path_str("remote"));
    sandbox.serve("s", &["--remote", &url, "--arena-size", "256k"]).stop();
    sandbox.sh(TWO_ARCHIVES);
    sandbox.sh(
        "venti sync -h ./s --remote; grep -rqa the-secret-word s; grep -rqa the-secret-word remote",
    );

    sandbox.fails("venti forget s old.vac", 1, &["give -y"]);
    sandbox.fails(&format!("venti forget -y s old.vac {}", "1".repeat(40)), 1, &["venti roots"]);
    sandbox.fails("venti forget -y typo old.vac", 1, &["no Venti store"]);
    sandbox.fails("venti gc s --grace 3m", 2, &["2months"]);
    assert!(!sandbox.path("typo").exists());
    assert_eq!(sandbox.sh("venti gc s --grace 0 -y"), "nothing to remove");

    sandbox.sh("venti forget -y s old.vac");
    assert_contains(&sandbox.sh("venti roots s | sed -n 1p"), "(released ");
    assert_eq!(sandbox.json("venti gc s -y")["roots_in_grace"], 1);
    sandbox.sh("venti forget --undo s old.vac");
    assert_eq!(sandbox.json("venti gc s --grace 0 -y")["blocks"], 0);
    sandbox.sh("venti forget -y s old.vac");
    assert_contains(&sandbox.sh("venti gc s --grace 0 -n"), "would remove 1 root(s)");
    sandbox.fails("venti gc s --grace 0", 1, &["would remove", "give -y"]);
    sandbox.sh("unvac -h ./s -t old.vac");

    let report = sandbox.json("venti gc s --grace 0 -y");
    assert!(report["bytes_freed"].as_u64().unwrap() > 790_000, "{report}");
    assert!(bytes_in(sandbox.path("remote")) < 400_000);
    sandbox.fails("grep -rqa -D skip the-secret-word s remote", 1, &[]);
    for command in
        ["unvac -h ./s -t old.vac", "venti read -h ./s old.vac", "venti forget --undo s old.vac"]
    {
        sandbox.fails(command, 1, &["was forgotten"]);
    }
    sandbox.sh("venti sync -h ./s --remote; venti check s; venti check s --remote");

    // The new root still names the old one as its predecessor.
    let recovered = sandbox.serve("back", &["--remote", &url]);
    assert_eq!(sandbox.json("venti roots back").as_array().unwrap().len(), 1);
    sandbox.fails("unvac -h ./back -t old.vac", 1, &["was forgotten"]);
    sandbox.sh("venti copy ./back ./copy new.vac; mkdir out; cd out; unvac -h ../copy ../new.vac; cmp a/kept ../a/kept");
    recovered.stop();
}

#[test]
fn a_remote_that_missed_a_collection_catches_up() {
    let sandbox = Sandbox::new();
    let url = format!("file://{}", sandbox.path_str("remote"));
    sandbox.serve("s", &["--remote", &url]).stop();
    sandbox.sh(TWO_ARCHIVES);
    sandbox.sh("venti sync -h ./s --remote; grep -rqa the-secret-word remote");
    let server = sandbox.serve("s", &["--remote", "none"]);
    sandbox.sh("venti forget -y s old.vac; venti gc s --grace 0 -y");
    server.stop();
    let _server = sandbox.serve("s", &["--remote", &url]);
    sandbox.sh("venti sync -h ./s --remote; venti check s --remote");
    sandbox.fails("grep -rqa the-secret-word remote", 1, &[]);
    let _recovered = sandbox.serve("back", &["--remote", &url]);
    sandbox.sh("mkdir out; cd out; unvac -h ../back ../new.vac; cmp a/kept ../a/kept");
}

#[test]
fn a_store_takes_format_2_only_when_it_forgets() {
    let sandbox = Sandbox::new();
    let url = format!("file://{}", sandbox.path_str("remote"));
    let server = sandbox.serve("s", &["--remote", &url]);
    let owner = client(&sandbox.path_str("s"));
    let root = archive(&owner, "one", 0..3, None);
    let formats = || {
        sandbox.venti(&["sync", "--remote", "-h", server.addr()]).ok();
        (
            String::from_utf8_lossy(&sandbox.get("s/settings")).contains("format"),
            sandbox.get("remote/store")[8],
        )
    };
    let retention = owner.retention().unwrap().unwrap();
    retention.hold("disk/root", &[(root, BlockType::ROOT)], HoldChange::Replace).unwrap();
    assert_eq!(formats(), (false, 1));
    retention.release(&[root]).unwrap();
    assert_eq!(formats(), (true, 2));
}

#[test]
fn holds_come_back_from_the_remote_and_can_be_dropped() {
    let sandbox = Sandbox::new();
    sandbox.sh("venti keygen key");
    let url = format!("file://{}", sandbox.path_str("remote"));
    let options = ["--remote", &url, "--key-file", &sandbox.path_str("key")];
    let server = sandbox.serve("lost", &options);
    let proxy = sandbox.serve("cache", &["--upstream", server.addr()]);
    let root = archive(&server.client(), "one", 0..30, None);
    for client in [server.client(), proxy.client()] {
        let retention = client.retention().unwrap().unwrap();
        let many = vec![(root, BlockType::ROOT); 5000];
        retention.hold("disk/root", &many, HoldChange::Replace).unwrap();
        assert!(
            retention.hold("disk/root", &[(root, BlockType::DIR)], HoldChange::Replace).is_err()
        );
        assert!(matches!(retention.release(&[root]).unwrap(), Release::Forbidden(_)));
        assert!(admin::collect(&client, CollectOptions::default(), |_| ()).is_err());
        assert!(retention.store_size().unwrap() > 1000);
    }
    sandbox.sh(&format!("venti forget -y lost {root}; venti sync --remote -h ./lost"));
    drop((proxy, server));

    let server = sandbox.serve("s", &options);
    assert_eq!(sandbox.json("venti holds s")[0]["name"], "disk/root");
    assert_eq!(sandbox.json("venti gc s --grace 0 -y")["blocks"], 0);
    verify(&server.client(), 0..30);
    sandbox.fails("venti holds s --drop dis -y", 1, &["no hold"]);
    sandbox.fails("venti holds s --drop disk", 1, &["give -y"]);
    sandbox.sh("venti holds s --drop disk -y; venti holds s --drop proxy -y");
    assert_eq!(sandbox.json("venti gc s --grace 0 -y")["roots"], 1);
    assert!(fetch(&server.client(), 0).unwrap_err().is_forgotten());
}

#[test]
fn a_server_that_cannot_collect_says_so() {
    // Like Plan 9's, it refuses pings and hangs up on what it does not know.
    let plan9 = wire::fake_server(|| {
        |request: &[u8]| (request[0] == 2).then(|| vec![1, request[1], 0, 1, b'?'])
    });
    assert!(client(&plan9).retention().unwrap().is_none());
}

#[test]
fn the_default_store_collects_by_itself_and_others_when_told() {
    let sandbox = Sandbox::new();
    let stores = [("home/venti", None), ("told", Some("--auto-gc=on")), ("other", None)];
    let mut roots = Vec::new();
    for (dir, option) in stores {
        let server = sandbox.serve(dir, &Vec::from_iter(["--grace=0"].into_iter().chain(option)));
        roots.push(archive(&server.client(), "one", 0..3, None));
        server.stop();
        sandbox.sh(&format!("venti forget -y {dir} {} 2>&1", roots[0]));
    }
    for dir in ["home/venti", "told"] {
        let command = format!("venti read -h ./{dir} {} 2>&1 >/dev/null || true", roots[0]);
        eventually("the root is collected", || sandbox.sh(&command).contains("was forgotten"));
    }
    sandbox.sh(&format!("venti read -h ./other {} >/dev/null", roots[0]));
}

#[test]
fn marking_an_evicted_store_fetches_no_data() {
    let sandbox = Sandbox::new();
    let url = format!("file://{}", sandbox.path_str("remote"));
    let server = sandbox.serve("s", &["--remote", &url, "--local-size", "1M", "--cache", "0"]);
    let old = archive(&server.client(), "old", 0..1000, None);
    archive(&server.client(), "new", 500..1500, Some(old));
    sandbox.sh(&format!("venti forget -y s {old}; venti sync --remote -h ./s"));
    let bytes_read = || {
        let counters = std::fs::read_to_string(format!("/proc/{}/io", server.pid())).unwrap();
        counters.split_whitespace().nth(1).unwrap().parse::<u64>().unwrap()
    };
    let before = bytes_read();
    assert!(sandbox.json("venti gc s --grace 0 -n")["blocks"].as_u64().unwrap() >= 500);
    let read = bytes_read() - before;
    // That includes a page of the index for each block.
    assert!(read < bytes_in(sandbox.path("remote")) / 2, "{read} bytes were read");
    sandbox.sh("venti gc s --grace 0 -y; venti check s");
    verify(&server.client(), 500..1500);
    let stored = sandbox.json("venti stats s")["bytes_stored"].as_u64().unwrap();
    assert!(stored.abs_diff(bytes_in(sandbox.path("remote"))) < 20_000);
}

#[test]
fn a_store_does_not_evict_what_a_rival_has_erased() {
    let sandbox = Sandbox::new();
    let url = format!("file://{}", sandbox.path_str("remote"));
    let options = ["--remote", &url, "--arena-size", "256k"];
    let first = sandbox.serve("first", &options);
    let root = archive(&first.client(), "one", 0..300, None);
    first.stop();
    let rival = sandbox.serve("rival", &options);
    sandbox.sh(&format!("venti forget -y rival {root}; venti gc rival --grace 0 -y"));
    rival.stop();
    let first = sandbox.serve("first", &["--local-size", "1M"]);
    eventually("it notices", || first.log().contains("another server writes"));
    verify(&first.client(), 0..300);
}

#[test]
#[ignore = "needs root, to mount a small tmpfs"]
fn a_nearly_full_host_gets_its_space_back() {
    let sandbox = Sandbox::new();
    mount(Some("tmpfs"), &sandbox.dir, Some("tmpfs"), MsFlags::empty(), Some("size=32m")).unwrap();
    let server = sandbox.serve("s", &["--arena-size", "4M"]);
    let dir = sandbox.path_str("s");
    let old = archive(&server.client(), "old", 0..3000, None);
    archive(&server.client(), "new", 1300..1900, Some(old));
    let fill = "rm -f filler; head -c 32M /dev/zero > filler || true; truncate -s -200k filler";
    sandbox.sh(&format!("{fill}; venti forget -y {dir} {old}; venti gc {dir} --grace 0 -y"));
    assert!(bytes_in(&dir) < 6 << 20);
    verify(&server.client(), 1300..1900);
    sandbox.sh(&format!("venti check {dir}"));
}
