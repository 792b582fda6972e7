//! History, diff, restore, the schedule and status, as people use them.

use std::fs;

use nix::sys::signal::{SIGINT, SIGTERM};
use serde_json::json;

use crate::harness::compare::Fingerprint;
use crate::harness::xattr::set_xattr;
use crate::harness::{Sandbox, eventually, trees};

#[test]
fn a_deleted_file_is_found_and_brought_back() {
    let sandbox = Sandbox::mounted("");
    sandbox.sh("cd m/active; mkdir d; echo one > d/f; touch d/same d/mode; fossil snap -d /snapshot/1; fossil snap -a -d /archive/1");
    sandbox.sh("cd m/active; echo second > d/f; fossil snap -a -d /archive/2; rm d/f; chmod 600 d/mode; touch d/$'\\xff'");
    let versions = sandbox.json("fossil history m/active/d/f");
    let opened: Vec<_> = versions
        .as_array()
        .unwrap()
        .iter()
        .map(|one| (fs::read(one["path"].as_str().unwrap()).unwrap(), one["size"].clone()))
        .collect();
    assert_eq!(opened, [(b"one\n".into(), json!(4)), (b"second\n".into(), json!(7))]);
    assert_eq!(sandbox.sh("cd m/active/d; fossil history f | wc -l"), "2");
    assert_eq!(
        sandbox.sh("fossil diff m/snapshot/1/d"),
        "removed   f\nmetadata  mode\nadded     \u{fffd}"
    );
    assert_eq!(
        sandbox.json("fossil diff m/archive/1 m/archive/2"),
        json!([{"path": "d/f", "change": "changed", "directory": false}])
    );
    assert_eq!(sandbox.json("fossil diff m/archive/2")[2]["path_bytes"], json!(b"d/\xff"));

    assert_eq!(
        sandbox.sh("test ! -e m/active/d/f; cat $(fossil restore m/archive/2/d/f)"),
        "second"
    );
    sandbox.fails("fossil restore m/snapshot/1/d/f", 1, &["/active/d/f exists", "--force"]);
    let kept = sandbox.json("fossil restore m/snapshot/1/d/f --force")["snapshot"]
        .as_str()
        .unwrap()
        .to_string();
    assert_eq!(sandbox.sh(&format!("cat m/active/d/f {kept}/d/f")), "one\nsecond");
    assert_eq!(
        sandbox
            .sh(&format!("fossil snapclean --only {kept}; test ! -e {kept}; cat m/snapshot/1/d/f")),
        "one"
    );
    sandbox.fails("fossil snapclean --only m/archive/1", 1, &["not a snapshot"]);
    assert_eq!(sandbox.sh("cd m/active; for to in . new/; do fossil restore ../archive/2/d/f $to >&2; done; cat f new/f"), "second\nsecond");
    // A program that is in the directory sees the result at once.
    assert_eq!(sandbox.sh("cd m/active/d; rm same; ls -l > ../../../before; fossil restore -f ../../archive/2/d >&2; ls; cat f"), "f\nmode\nsame\nsecond");
    sandbox.unmount_and_check();
}

#[test]
fn a_restore_brings_all_metadata() {
    let sandbox = Sandbox::mounted("");
    sandbox.sh("mkdir m/active/t");
    trees::extreme(&sandbox.path("m/active/t"));
    // A restored file is a new one, so its time of change is now.
    let without_ctime = |path: &str| {
        let blank = |line: String| {
            let (before, after) = line.split_once(']').unwrap();
            format!("{}{after}", before.rsplitn(3, ',').last().unwrap())
        };
        Vec::from_iter(
            Fingerprint::of(sandbox.path(path))
                .0
                .into_iter()
                .map(|(name, line)| (name, blank(line))),
        )
    };
    let original = without_ctime("m/active/t");
    sandbox.sh("fossil snap m -d /snapshot/s; fossil snap m -a -d /archive/a; fossil restore m/snapshot/s/t m/active/from/snapshot");
    let used = sandbox.status("used");
    sandbox.sh("fossil restore m/archive/a/t m/active/from/archive");
    assert!(sandbox.status("used") - used < 500_000);
    for copy in ["m/active/from/snapshot", "m/active/from/archive"] {
        assert!(without_ctime(copy) == original, "{copy}");
        assert_eq!(
            sandbox.sh(&format!(
                "echo new > {copy}/linked; cat {copy}/many/third; head -c7 m/active/t/linked"
            )),
            "new\nchanged"
        );
    }
    assert_eq!(sandbox.sh("fossil restore --force m/archive/a >&2; ls m/active"), "t");
    sandbox.unmount_and_check();
}

#[test]
fn snaps_and_status_report_space_and_scores() {
    let sandbox = Sandbox::mounted("--size 100M");
    sandbox.sh("head -c 4M /dev/urandom > m/active/f; fossil snap m -d /snapshot/s; head -c 1M /dev/urandom > m/active/f; mkdir m/active/private");
    set_xattr(sandbox.path("m/active/private"), "user.fossil.noarchive", b"").unwrap();
    sandbox.sh("head -c 2M /dev/urandom > m/active/private/g; fossil sync m");
    eventually("the old content is only in the snapshot", || {
        sandbox.status("unarchived") >> 20 == 3 && sandbox.status("pinned") >> 20 == 4
    });
    let archived = sandbox.json("fossil snap m -a");
    assert_eq!(
        ["pinned", "evictable", "unarchived"].map(|field| sandbox.status(field) >> 20),
        [4, 1, 2]
    );
    assert_eq!(sandbox.sh("ls m/archive/*/*/private"), "");
    sandbox.fails("fossil restore -f m/archive/*/*/private", 1, &["from a snapshot"]);
    sandbox.fails("fossil grow 50M m", 1, &["cannot shrink"]);
    let snaps = sandbox.json("fossil snaps m");
    assert_eq!(
        (snaps[0]["held"].as_u64().unwrap() >> 20, &snaps[0]["state"]),
        (4, &json!("local"))
    );
    assert_eq!(
        (&snaps[1]["score"], &snaps[1]["path"], &snaps[1]["state"]),
        (&archived["score"], &archived["path"], &json!("archived"))
    );
    assert_eq!(sandbox.json("fossil snapclean m --older-than 1h"), json!([]));

    sandbox.sh("fossil grow 300M m; fossil unmount m; fossil mount m");
    assert_eq!(sandbox.status("size") >> 20, 297);
    sandbox.sh("fossil unmount m; fossil mount m --size 1G; fossil status m");
    assert_eq!(sandbox.status("size") >> 20, 1016);
    sandbox.unmount_and_check();
}

#[test]
fn the_schedule_runs_and_is_remembered() {
    let sandbox = Sandbox::new();
    assert_eq!(
        sandbox.sh("fossil mount m; fossil snaptime m"),
        "--snap-every 1h --archive-at 04:00 --keep 7d"
    );
    sandbox.sh("fossil snaptime m -s 1s -a none -t 2s; echo one > m/active/f");
    let paths = || {
        Vec::from_iter(
            sandbox
                .json("fossil snaps m")
                .as_array()
                .unwrap()
                .iter()
                .map(|one| one["path"].as_str().unwrap().to_string()),
        )
    };
    let holds = |text: &str| {
        paths()
            .iter()
            .any(|path| fs::read_to_string(format!("{path}/f")).is_ok_and(|found| found == text))
    };
    eventually("a snapshot was taken", || holds("one\n"));
    sandbox.sh("echo two > m/active/f");
    eventually("the first snapshot expired", || holds("two\n") && paths().len() == 1);
    sandbox.sh("fossil unmount m; fossil mount m --keep forever");
    assert_eq!(
        sandbox.json("fossil snaptime m"),
        json!({"snap_every": 1, "archive_at": null, "keep": null})
    );
    sandbox.unmount_and_check();
}

#[test]
fn several_file_systems_share_one_store() {
    let sandbox = Sandbox::mounted("");
    sandbox.sh("fossil mount n --disk other.disk; for d in m n; do echo $d > $d/active/f; fossil snap $d -a > $d.vac & done; wait");
    assert_eq!(sandbox.sh("unvac -c m.vac active/f; unvac -c n.vac active/f; fossil unmount n; flchk other.disk >&2"), "m\nn");
    sandbox.unmount_and_check();
}

#[test]
fn every_way_of_ending_commits() {
    let sandbox = Sandbox::new();
    for (n, signal) in [Some(SIGTERM), Some(SIGINT), None].into_iter().enumerate() {
        let mut daemon = sandbox.script("exec fossil mount -f m 2>>log").spawn().unwrap();
        eventually("it is mounted", || sandbox.path("m/active").exists());
        fs::write(sandbox.path(format!("m/active/{n}")), "kept").unwrap();
        match signal {
            Some(signal) => sandbox.signal("fossil mount", signal),
            None => drop(sandbox.sh("umount m || fusermount3 -u m")),
        }
        assert!(daemon.wait().unwrap().success());
        assert_eq!(sandbox.sh("ls m"), "");
    }
    assert_eq!(sandbox.sh("fossil mount m; cat m/active/*"), "kept".repeat(3));
    sandbox.unmount_and_check();
}

#[test]
fn a_last_slash_restores_into_a_directory_and_not_over_it() {
    let sandbox = Sandbox::mounted("");
    sandbox.sh("mkdir m/active/d; touch m/active/{d/f,other}; fossil snap m -d /snapshot/s; rm -r m/active/d");
    sandbox.sh("fossil restore --force m/snapshot/s/d m/active/");
    assert_eq!(sandbox.sh("cd m/active; ls . d"), ".:\nd\nother\n\nd:\nf");
    sandbox.unmount_and_check();
}

#[test]
fn a_restore_in_place_shows_in_a_file_that_the_kernel_has() {
    let sandbox = Sandbox::mounted("--venti none");
    sandbox.put("original", crate::harness::random_bytes(1, (2 << 20) + 100));
    sandbox.sh("cp original m/active/file; chmod 644 m/active/file; fossil snap m -d /snapshot/s");
    let write = |at: u32| {
        format!("printf edit | dd of=m/active/file bs=1 seek={at} conv=notrunc status=none")
    };
    let edits = [
        write(0),
        write(8190),
        write((2 << 20) + 96),
        format!("{}; {}", write(100_000), write(1_500_000)),
        "echo more >> m/active/file".into(),
        "truncate -s 1000000 m/active/file".into(),
        "true".into(),
    ];
    for edit in edits {
        sandbox.sh(&format!("{edit}; chmod 600 m/active/file; exec 3< m/active/file; cat m/active/file > /dev/null
            fossil restore --force m/snapshot/s/file; cmp original - <&3; test $(stat -c %a m/active/file) = 644"));
    }
    sandbox.unmount_and_check();
}
