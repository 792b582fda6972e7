//! `-o writeback`: what the kernel still has must reach snapshots and commits, and a restore must show.

use std::io::Write;

use crate::harness::{Sandbox, eventually, random_bytes};

#[test]
fn a_file_that_is_still_open_is_in_snapshots_and_becomes_durable() {
    let sandbox = Sandbox::mounted("-o writeback --size 16M");
    let mut file = std::fs::File::create(sandbox.path("m/active/log")).unwrap();
    file.write_all(b"first").unwrap();
    assert_eq!(sandbox.sh("cat $(fossil snap m)/log"), "first");
    file.write_all(b" and second").unwrap();
    let committed = "cp home/main.disk copy; fossil mount c --disk copy -o ro --venti none; cat c/active/log; fossil unmount c";
    // The copy may be torn, if it is made during a commit.
    eventually("it is committed", || {
        sandbox.sh(&format!("({committed}) 2>/dev/null || true")) == "first and second"
    });
    drop(file);
    sandbox.unmount_and_check();
}

#[test]
fn a_restore_shows_in_a_file_that_the_kernel_has() {
    let sandbox = Sandbox::mounted("-o writeback");
    sandbox.put("original", random_bytes(1, 2 << 20));
    sandbox.sh("cp -p original m/active/file; past=$(fossil snap m); echo more >> m/active/file; cat m/active/file > /dev/null
        fossil restore --force $past/file; cmp original m/active/file
        test $(stat -c %y original | tr -d ' ') = $(stat -c %y m/active/file | tr -d ' ')");
    sandbox.unmount_and_check();
}

#[test]
fn a_full_disk_is_reported_by_fsync_or_close() {
    let sandbox = Sandbox::mounted("-o writeback --size 8M --when-full fail");
    sandbox.fails(
        "head -c 20M /dev/urandom | dd of=m/active/file bs=64k status=none",
        1,
        &["No space left"],
    );
    sandbox.sh("rm m/active/file; fossil sync m; echo small > m/active/file");
    sandbox.unmount_and_check();
}
