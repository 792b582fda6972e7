//! Ignoring, thinning and purging, as a user does them.

use std::sync::atomic::Ordering::SeqCst;

use serde_json::json;

use crate::harness::link::link;
use crate::harness::{Sandbox, assert_contains, env_count, eventually, random_bytes};

/// Text that no compression hides, as the store compresses its records together.
fn secret(seed: u64) -> Vec<u8> {
    random_bytes(seed, 40_000)
}

/// The files under `dir` that have a piece of `content` in them.
fn files_with(sandbox: &Sandbox, dir: &str, content: &[u8]) -> Vec<String> {
    let pieces: Vec<&[u8]> = content.chunks(8192).map(|leaf| &leaf[100..132]).collect();
    let has = |path: &&str| sandbox.get(path).windows(32).any(|found| pieces.contains(&found));
    sandbox.sh(&format!("find {dir} -type f")).lines().filter(has).map(String::from).collect()
}

#[test]
fn a_secret_is_purged_from_the_disk_the_store_and_the_remote() {
    let sandbox = Sandbox::new();
    let remote = format!("file://{}", sandbox.path_str("remote"));
    sandbox.serve("home/venti", &["--remote", &remote, "--arena-size", "256k"]).stop();
    sandbox.put("secret", secret(1));
    sandbox.sh("fossil mount m --size 16M --snap-every none --archive-at none 2>/dev/null; cd m/active; mkdir app
        for day in 1 2 3; do head -c 300k /dev/urandom > app/$day; fossil snap; fossil snap -a -d /archive/$day; cp ../../secret app/.env; done
        cp app/.env copy; fossil evict; venti sync --remote; cmp ../archive/2/app/.env ../../secret");
    assert!(files_with(&sandbox, "home remote", &secret(1)).len() >= 3);
    let old_score = sandbox.sh("fossil last m");

    let shown = sandbox.sh("fossil forget -n --path m/active/app/.env");
    for words in
        ["2 archive(s) and 2 snapshot(s)", "next archive will hold it again", "m/active/copy"]
    {
        assert_contains(&shown, words);
    }
    sandbox.fails("fossil forget --path m/active/app/.env", 1, &["nothing was forgotten", "-y"]);
    sandbox.fails("fossil forget -y --path m/active/app/.evn", 1, &["no snapshot or archive has"]);
    sandbox.fails("fossil forget -y m/archive/2/app", 1, &["--path"]);
    sandbox.fails("fossil forget -y", 2, &["ARCHIVE"]);
    // The kernel has the name in its cache, and a program is in the directory.
    let said = sandbox.sh("rm m/active/app/.env m/active/copy; cd m/archive/2/app; ls -A; test -e .env
        fossil forget -y --path ../../../active/app/.env 2>&1; test ! -e .env; test \"$(ls -A)\" = $'1\\n2'");
    assert_contains(&said, "--grace 0");
    sandbox.sh("venti gc home/venti --grace 0 -y");
    assert_eq!(files_with(&sandbox, "home remote", &secret(1)), [""; 0]);
    sandbox.fails(&format!("unvac -t {old_score}"), 1, &["forgotten"]);

    let last = sandbox.sh("fossil last m");
    assert_contains(&sandbox.sh("tail -n 1 home/main.disk.scores"), &last);
    sandbox.sh("cp -r m/archive kept");
    sandbox.unmount_and_check();
    let server = sandbox.serve("recovered", &["--remote", &remote]);
    sandbox.sh(&format!("unvac -h {} -C out {last}; diff -r kept out/archive", server.addr()));
}

#[test]
fn ignored_and_du_explain_what_the_archives_have() {
    let sandbox = Sandbox::mounted("--exclude-caches");
    sandbox.sh(r"cd m/active; mkdir -p p/target p/cache; printf 'target/\r\n' | iconv -t UTF-16 > p/.fossilignore
        echo Signature: 8a477f597d28d172789f06886806bc55 > p/cache/CACHEDIR.TAG; echo built > p/target/app
        head -c 3M /dev/urandom > junk; echo key > key; setfattr -n user.fossil.noarchive key
        fossil snap -a -d /archive/1; rm junk; fossil snap -a -d /archive/2");
    assert_eq!(sandbox.sh("cd m/archive/2; find . -mindepth 1 | sort"), "./p\n./p/.fossilignore");
    let reasons = sandbox.json("fossil ignored m");
    let reasons: Vec<_> = reasons.as_array().unwrap().iter().map(|one| &one["reason"]).collect();
    assert_eq!(reasons, ["noarchive", "cache", "rule"]);
    assert_contains(
        &sandbox.sh("fossil ignored m/active/p/target/app"),
        "p/target/  (p/.fossilignore:1: target/)",
    );
    sandbox.fails("echo '[a' > m/active/.fossilignore; fossil ignored m", 1, &["line 1"]);

    let largest = &sandbox.json("fossil du m")["parts"][0];
    assert_eq!([&largest["archived"], &largest["deleted"]], [&json!(3 << 20), &json!(true)]);
    assert_contains(&sandbox.sh("fossil du --files 1 m"), "deleted  /");
    sandbox.fails("fossil du m/active/typo", 1, &["not in /active or in any archive"]);
    assert_contains(&sandbox.sh("fossil snaps m"), "+3.0 MiB");
    assert!(sandbox.status("store_size") > 3 << 20);
}

#[test]
fn a_policy_is_remembered_and_can_be_applied_at_once() {
    let sandbox = Sandbox::mounted("--size 16M --retain 14d,8w");
    assert_contains(
        &sandbox.sh("fossil unmount m; fossil mount m 2>&1; fossil snaptime m"),
        "--retain 14d,8w",
    );
    sandbox.fails("fossil snaptime m --retain 14", 2, &["14d,8w"]);
    // Early archives are automatic, and all of these are from one day.
    sandbox.sh("for n in 1 2 3; do head -c 12M /dev/urandom > m/active/$n; done; fossil snap m -a -d /archive/manual");
    let before = sandbox.status("archives");
    assert_contains(&sandbox.sh("fossil snaptime m --retain 2y 2>&1"), "will forget");
    let dropped =
        sandbox.json("fossil forget -y --expired m")["dropped"].as_array().unwrap().len() as u64;
    assert!(dropped > 0 && sandbox.status("archives") == before - dropped);
    sandbox.sh("venti gc home/venti --grace 0 -y; diff -r m/active m/archive/manual; fossil snaptime m --retain forever");
    sandbox.fails("fossil forget -y --expired m", 1, &["kept for ever"]);
    sandbox.unmount_and_check();
}

#[test]
fn a_running_archive_is_cancelled_and_plain_tcp_cannot_release() {
    let sandbox = Sandbox::new();
    let server = sandbox.serve("store", &[]);
    let (address, link) = link(server.addr());
    link.rate.store(100_000, SeqCst);
    sandbox.put("secret", secret(2));
    sandbox.sh(&format!("fossil mount m --venti {address}; head -c 40M /dev/urandom > m/active/a; cp secret m/active
        fossil snap m -a --no-wait -d /archive/slow"));
    eventually("it has begun", || link.sent.load(SeqCst) > 50_000);
    sandbox.sh("fossil snapclean --only m/archive/slow; rm m/active/a");
    link.rate.store(0, SeqCst);
    assert_eq!([sandbox.status("archives"), sandbox.status("archives_queued")], [0, 0]);
    assert_eq!(files_with(&sandbox, "store", &secret(2)), [""; 0]);

    let said = sandbox.sh("fossil snap m -a -d /archive/1; rm m/active/secret; fossil snap m -a; fossil forget -y m/archive/1 2>&1");
    assert_contains(&said, "venti forget DIR $(cat ");
    sandbox.sh("venti gc store --grace 0 -y");
    assert_ne!(files_with(&sandbox, "store", &secret(2)), [""; 0]);
    sandbox.sh("venti forget -y store $(cat home/main.disk.release); venti gc store --grace 0 -y");
    assert_eq!(files_with(&sandbox, "store", &secret(2)), [""; 0]);
    sandbox.unmount_and_check();
}

/// Three disks, `vac -d` and `venti copy -f` write the same contents to one store, while the first disk forgets and
/// the store collects. The disks are: one that works, one that was made from its score and is not mounted, and the
/// sample of format 1, which has told the store nothing.
#[test]
fn all_that_is_kept_reads_back_while_others_forget_and_collect() {
    let sandbox = Sandbox::with_time_limit(3000);
    let saved = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fossil_v1");
    let rounds = env_count("FOSSIL_FORGET_ROUNDS", 6);
    for n in 0..8 {
        sandbox.put(&format!("pool/{n}"), random_bytes(n, 100_000));
    }
    sandbox.put("secret", secret(100));
    sandbox.sh(&format!(
        r#"cp -r '{saved}' old; export venti=$PWD/old/store; RANDOM=1; mkdir t u kept; unvac -C pool old/score active/evicted
        mv pool/active/evicted pool/8; pick() {{ cp pool/$((RANDOM % 9)) "$1/$((RANDOM % 3))"; }}
        fossil mount m --size 16M --snap-every none --archive-at none 2> /dev/null
        pick m/active; fossil snap m -a -d /archive/first > first; cp -r m/active kept/first; flfmt -v first child.disk
        (while [ ! -e done ]; do venti gc $venti --grace 0 -y 2> /dev/null; done) & gc=$!
        (RANDOM=2; pick t; vac -f t.vac t
            for n in $(seq {rounds}); do cp t.vac before; pick t; date +%N > t/n; vac -d before -f t.vac t; venti forget -y $venti $(cat before) 2> /dev/null; done) & vac=$!
        (RANDOM=3; for n in $(seq {rounds}); do pick u; vac -h $PWD/other -f u.vac u; venti copy -f $PWD/other $venti u.vac 2> /dev/null; done) & copy=$!
        cp secret m/active
        for n in $(seq {rounds}); do
            pick m/active; fossil snap m -a -d /archive/$n > /dev/null; fossil evict m 2> /dev/null; cp -r m/active kept/$n; rm -f kept/$n/secret
            if ((n % 2)); then fossil forget -y m/archive/$n 2> /dev/null; rm -r kept/$n; fi
        done
        rm m/active/secret; fossil forget -y --path m/active/secret; fossil forget -y m/archive/first
        wait $vac; wait $copy; touch done; wait $gc; venti gc $venti --grace 0 -y; venti check $venti
        unvac -C t.out t.vac; diff -r t t.out/t; unvac -C u.out u.vac; diff -r u u.out/u
        fossil evict m; diff -r -x first kept m/archive; fossil unmount m; flchk
        flchk -h $venti child.disk; fossil mount m --disk child.disk; diff -r kept/first m/active; fossil unmount m
        flchk -h $venti old/main.disk"#
    ));
    assert_eq!(files_with(&sandbox, "old/store home", &secret(100)), [""; 0]);
}
