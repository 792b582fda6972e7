//! Mount, snapshot, archive, browse and restore, with all the metadata that there is.

use std::fs;

use crate::tree::{Fingerprint, plant};
use crate::world::{World, eventually, free_address, noise};

fn main_job(world: &World, venti: &str) {
    world.sh(&format!("fossil mount m --archive-at none --snap-every none {venti}"));
    plant(&world.path("m/active"));
    let original = Fingerprint::of(world.path("m/active"));

    // A snapshot shows at once, also to a kernel that has learnt that it is not there.
    assert_eq!(
        world.sh("ls m/snapshot; test ! -e m/snapshot/$(date +%Y); test ! -e m/archive/2024"),
        ""
    );
    let snapshot = world.sh("fossil snap m");
    assert!(world.sh("ls -d $PWD/m/snapshot/*/*/*").contains(&snapshot));
    world.sh("cd m/active; echo edited >> many/1; echo edited > linked; mv test renamed; rm many/2 fifo; truncate -s 9 sparse");
    original.assert_at(&snapshot);
    world.fails(&format!("echo no >> {snapshot}/many/1"), 1, &["Read-only file system"]);
    world.fails("mkdir m/archive/mine", 1, &["Read-only file system"]);

    world.sh(&format!("fossil snap m -a -s {snapshot} -d /archive/2024/0130"));
    let edited = Fingerprint::of(world.path("m/active"));
    let score = world.sh("fossil snap m -a -d /archive/2024/0131");
    assert_eq!((score.len(), &score[..4], &world.sh("fossil last m")), (44, "vac:", &score));
    assert!(
        fs::read_to_string(world.path("home/main.disk.scores"))
            .unwrap()
            .ends_with(&format!("{score} /archive/2024/0131\n"))
    );
    let everything = |mount: &str| {
        original.assert_at(world.path(format!("{mount}/archive/2024/0130")));
        edited.assert_at(world.path(format!("{mount}/archive/2024/0131")));
        edited.assert_at(world.path(format!("{mount}/active")));
    };
    everything("m");

    // The directories with hard links below them stay, and these are small.
    world.sh("fossil evict m; fossil snapclean m --older-than 0");
    assert!(world.status("used") < 400_000, "{}", world.sh("fossil status m"));
    world.sh(&format!("fossil unmount m; fossil mount m; vacfs {venti} {score} v"));
    everything("m");
    everything("v");
    assert_eq!(world.sh("find m v > /dev/null; ls v/snapshot; cmp -s m/active/linked m/archive/2024/0130/linked || echo differ"), "differ");
    world.sh(&format!("fossil unmount v; vacfs {venti} $(fossil vac m/archive/2024/0130/test) v; diff -r v/test m/active/renamed/test -x also; umount v || fusermount3 -u v"));

    world.sh(&format!("echo more >> m/active/many/3; fossil unmount m; flchk; rm home/main.disk; flfmt {venti} -v {score}"));
    assert!(world.sh("du -k home/main.disk | cut -f1").parse::<u64>().unwrap() < 10_000);
    world.sh("fossil mount m");
    everything("m");
    fs::write(world.path("m/active/many/third"), noise(5, 20_000)).unwrap();
    let again = world.sh("fossil snap m -a -d /archive/2024/0201");
    world.sh(&format!("vacfs {venti} {again} v"));
    for name in ["m/active/linked", "v/archive/2024/0201/renamed/test/also"] {
        assert_eq!(fs::read(world.path(name)).unwrap(), noise(5, 20_000));
    }
    original.assert_at(world.path("v/archive/2024/0130"));
    world.sh("fossil unmount v");
    world.finish();
}

#[test]
fn with_a_server() {
    let world = World::new();
    main_job(&world, &format!("--venti {}", world.serve("store", None)));
}

#[test]
fn with_nothing_set_up() {
    let world = World::new();
    main_job(&world, "");
    assert_eq!(world.sh("stat -c %a home home/main.disk home/venti"), "700\n600\n700");
    eventually("the daemons and the server ended", || !world.runs(&[]));
}

#[test]
fn a_plain_vac_archive_becomes_active() {
    let world = World::new();
    world.sh("mkdir -p t/sub; seq 100000 > t/sub/n; ln t/sub/n t/link; vac -b 1k -f t.vac t; flfmt -v t.vac; fossil mount m");
    world.sh("diff -r t m/active/t; echo more | tee -a t/link >> m/active/t/link; touch {.,m/active}/t/new; fossil snap m -a");
    world.sh("diff -r t m/archive/*/*/t");
    world.finish();
}

#[test]
fn without_a_venti_there_are_snapshots_and_no_archives() {
    let world = World::mounted("--venti none");
    assert_eq!(world.sh("echo one > m/active/f; fossil snap m -d /snapshot/a; echo two > m/active/f; cat m/snapshot/a/f | tail -1").lines().last(), Some("one"));
    world.fails("fossil snap m -a", 1, &["no Venti", "--venti"]);
    world.fails("fossil last m", 1, &["nothing has been archived"]);
    world.sh("fossil status m; fossil unmount m; fossil mount m; test ! -e home/venti");
    assert!(world.json("fossil status m")["venti"].is_null());
    world.finish();
}

#[test]
#[ignore = "needs s3s-fs"]
fn a_bucket_and_a_key_outlive_the_machine() {
    let world = World::new();
    let s3 = free_address();
    world.sh(&format!(
        "mkdir -p s3/bucket; venti keygen key; s3s-fs --host 127.0.0.1 --port {} --access-key test --secret-key secret s3 > s3.log 2>&1 &",
        s3.rsplit(':').next().unwrap()
    ));
    eventually("s3s-fs listens", || std::net::TcpStream::connect(&s3).is_ok());
    let serve = || {
        let address = free_address();
        let credentials =
            "AWS_ACCESS_KEY_ID=test AWS_SECRET_ACCESS_KEY=secret AWS_REGION=us-east-1";
        let remote = format!(
            "--remote s3://bucket/laptop --endpoint http://{s3} --key-file key --arena-size 256k --local-size 1M"
        );
        world.sh(&format!(
            "{credentials} venti serve home/venti -a {address} {remote} >> serve.log 2>&1 &"
        ));
        eventually("the server listens", || std::net::TcpStream::connect(&address).is_ok());
        // It answers only once it has the store.
        world.sh(&format!("venti sync -h {address}"));
    };
    serve();
    world.sh("fossil mount m");
    plant(&world.path("m/active"));
    let original = Fingerprint::of(world.path("m/active"));
    world.sh(
        "fossil snap m -a; fossil vac m/archive/*/*/many; venti sync --remote; fossil unmount m",
    );
    world.signal("venti serve", nix::sys::signal::SIGKILL);

    world.sh("rm -r home; if grep -r 'another directory' s3; then false; fi");
    serve();
    world.sh("flfmt -v $(venti roots home/venti | grep -w fossil | tail -1 | grep -o 'vac:[0-9a-f]*' | head -1); fossil mount m");
    original.assert_at(world.path("m/active"));
    world.finish();
}
