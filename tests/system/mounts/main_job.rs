//! Mount, snapshot, archive, browse and restore, with all the metadata that there is.

use std::fs;

use crate::harness::compare::Fingerprint;
use crate::harness::s3::S3;
use crate::harness::{ANY_PORT, Sandbox, Server, eventually, random_bytes, trees};

fn main_job(sandbox: &Sandbox, venti: &str) {
    sandbox.sh(&format!("fossil mount m --archive-at none --snap-every none {venti}"));
    trees::extreme(&sandbox.path("m/active"));
    let original = Fingerprint::of(sandbox.path("m/active"));

    // A new snapshot shows at once, even if the kernel has cached that its name does not exist.
    assert_eq!(
        sandbox.sh("ls m/snapshot; test ! -e m/snapshot/$(date +%Y); test ! -e m/archive/2024"),
        ""
    );
    let snapshot = sandbox.sh("fossil snap m");
    assert!(sandbox.sh("ls -d $PWD/m/snapshot/*/*/*").contains(&snapshot));
    sandbox.sh("cd m/active; echo edited >> many/1; echo edited > linked; mv test renamed; rm many/2 fifo; truncate -s 9 sparse");
    original.assert_at(&snapshot);
    sandbox.fails(&format!("echo no >> {snapshot}/many/1"), 1, &["Read-only file system"]);
    sandbox.fails("mkdir m/archive/mine", 1, &["Read-only file system"]);

    sandbox.sh(&format!("fossil snap m -a -s {snapshot} -d /archive/2024/0130"));
    let edited = Fingerprint::of(sandbox.path("m/active"));
    let score = sandbox.sh("fossil snap m -a -d /archive/2024/0131");
    assert_eq!((score.len(), &score[..4], &sandbox.sh("fossil last m")), (44, "vac:", &score));
    assert!(
        fs::read_to_string(sandbox.path("home/main.disk.scores"))
            .unwrap()
            .ends_with(&format!("{score} /archive/2024/0131\n"))
    );
    let check_all = |mount: &str| {
        original.assert_at(sandbox.path(format!("{mount}/archive/2024/0130")));
        edited.assert_at(sandbox.path(format!("{mount}/archive/2024/0131")));
        edited.assert_at(sandbox.path(format!("{mount}/active")));
    };
    check_all("m");

    // Eviction leaves only the directories that have hard links below them, which are small.
    sandbox.sh("fossil evict m; fossil snapclean m --older-than 0");
    assert!(sandbox.status("used") < 400_000, "{}", sandbox.sh("fossil status m"));
    sandbox.sh(&format!("fossil unmount m; fossil mount m; vacfs {venti} {score} v"));
    check_all("m");
    check_all("v");
    assert_eq!(sandbox.sh("find m v > /dev/null; ls v/snapshot; cmp -s m/active/linked m/archive/2024/0130/linked || echo differ"), "differ");
    sandbox.sh(&format!("fossil unmount v; vacfs {venti} $(fossil vac m/archive/2024/0130/test) v; diff -r v/test m/active/renamed/test -x also; umount v || fusermount3 -u v"));

    sandbox.sh(&format!("echo more >> m/active/many/3; fossil unmount m; flchk; rm home/main.disk; flfmt {venti} -v {score}"));
    assert!(sandbox.sh("du -k home/main.disk | cut -f1").parse::<u64>().unwrap() < 10_000);
    sandbox.sh("fossil mount m");
    check_all("m");
    fs::write(sandbox.path("m/active/many/third"), random_bytes(5, 20_000)).unwrap();
    let again = sandbox.sh("fossil snap m -a -d /archive/2024/0201");
    sandbox.sh(&format!("vacfs {venti} {again} v"));
    for name in ["m/active/linked", "v/archive/2024/0201/renamed/test/also"] {
        assert_eq!(fs::read(sandbox.path(name)).unwrap(), random_bytes(5, 20_000));
    }
    original.assert_at(sandbox.path("v/archive/2024/0130"));
    sandbox.sh("fossil unmount v");
    sandbox.unmount_and_check();
}

#[test]
fn with_a_server() {
    let sandbox = Sandbox::new();
    let server = sandbox.serve("store", &[]);
    main_job(&sandbox, &format!("--venti {}", server.addr()));
}

#[test]
fn with_nothing_set_up() {
    let sandbox = Sandbox::new();
    main_job(&sandbox, "");
    assert_eq!(sandbox.sh("stat -c %a home home/main.disk home/venti"), "700\n600\n700");
    eventually("the daemons and the server ended", || !sandbox.runs(&[]));
}

#[test]
fn a_plain_vac_archive_becomes_active() {
    let sandbox = Sandbox::new();
    sandbox.sh("mkdir -p t/sub; seq 100000 > t/sub/n; ln t/sub/n t/link; vac -b 1k -f t.vac t; flfmt -v t.vac; fossil mount m");
    sandbox.sh("diff -r t m/active/t; echo more | tee -a t/link >> m/active/t/link; touch {.,m/active}/t/new; fossil snap m -a");
    sandbox.sh("diff -r t m/archive/*/*/t");
    sandbox.unmount_and_check();
}

#[test]
fn without_a_venti_there_are_snapshots_and_no_archives() {
    let sandbox = Sandbox::mounted("--venti none");
    assert_eq!(sandbox.sh("echo one > m/active/f; fossil snap m -d /snapshot/a; echo two > m/active/f; cat m/snapshot/a/f | tail -1").lines().last(), Some("one"));
    sandbox.fails("fossil snap m -a", 1, &["no Venti", "--venti"]);
    sandbox.fails("fossil last m", 1, &["nothing has been archived"]);
    sandbox.sh("fossil status m; fossil unmount m; fossil mount m; test ! -e home/venti");
    assert!(sandbox.json("fossil status m")["venti"].is_null());
    sandbox.unmount_and_check();
}

#[test]
#[ignore = "needs s3s-fs"]
fn a_bucket_and_a_key_outlive_the_machine() {
    let sandbox = Sandbox::new();
    let s3 = S3::start(&sandbox);
    sandbox.sh("venti keygen key");
    let serve = || {
        let mut command = s3.venti(&["serve", "home/venti", "-a", ANY_PORT, "--key-file", "key"]);
        command.args(["--remote", "s3://bucket/laptop", "--endpoint", &s3.endpoint]);
        command.args(["--arena-size", "256k", "--local-size", "1M"]);
        command.env_remove("AWS_ENDPOINT_URL").env("AWS_REGION", "us-east-1");
        let server = Server::spawn(&mut command);
        // It answers only once it has the store.
        sandbox.sh(&format!("venti sync -h {}", server.addr()));
        server
    };
    let mut server = serve();
    sandbox.sh("fossil mount m");
    trees::extreme(&sandbox.path("m/active"));
    let original = Fingerprint::of(sandbox.path("m/active"));
    sandbox.sh(
        "fossil snap m -a; fossil vac m/archive/*/*/many; venti sync --remote; fossil unmount m",
    );
    server.kill();

    sandbox.sh("rm -r home; if grep -r 'another directory' s3; then false; fi");
    let _server = serve();
    sandbox.sh("flfmt -v $(venti roots home/venti | grep -w fossil | tail -1 | grep -o 'vac:[0-9a-f]*' | head -1); fossil mount m");
    original.assert_at(sandbox.path("m/active"));
    sandbox.unmount_and_check();
}
