//! Costs that must follow the change and not the size: hard links, a large directory and copies.

use std::time::{Duration, Instant};

use crate::files::{MOUNT, create, write_large};
use crate::harness::Sandbox;
use crate::new_sandbox;
use crate::table::{Table, US, runs};

pub const COPY: &str = "cp of 256 MiB that is archived";
pub const BY_HAND: &str = "reading and writing it";

fn links(table: &Table) {
    let sandbox = new_sandbox();
    sandbox.sh(MOUNT);
    for dir in 0..3000 {
        create(&sandbox.path(format!("m/active/store/{}/{dir}", dir % 50)), 0..20, b"");
    }
    let mut day = 0;
    let mut measure = |state: &str, changed: &str| {
        for _ in 0..5 {
            day += 1;
            sandbox.sh(&format!("date +%N > m/active/{changed}"));
            let archive = format!("fossil snap m -a -d /archive/{day}");
            table.time(&format!("snap -a after one change in 60,000 files, {state}"), US, || {
                sandbox.sh(&archive)
            });
            sandbox.sh(&format!("date +%N > m/active/{changed}"));
            table.time(&format!("diff of the same, {state}"), US, || {
                sandbox.sh(&format!("fossil diff m/archive/{day}"))
            });
        }
    };
    measure("no links", "note");
    sandbox.sh("cp -al m/active/store m/active/copy");
    measure("all linked", "note");
    measure("all linked, and it is one of them", "store/7/7/file-7");
    sandbox.sh("fossil unmount m; fossil mount m; rm -r m/active/copy");
    measure("links removed", "note");
}

/// The longest that a look-up in another directory takes while `script` runs, in milliseconds.
fn longest_wait(sandbox: &Sandbox, script: &str) -> f64 {
    assert!(!sandbox.path("m/active/other/none").exists());
    std::thread::scope(|scope| {
        let work = scope.spawn(|| sandbox.sh(script));
        let waits = (0..).take_while(|_| !work.is_finished()).map(|n| {
            std::thread::sleep(Duration::from_millis(1));
            let start = Instant::now();
            assert!(!sandbox.path(format!("m/active/other/{n}")).exists());
            start.elapsed()
        });
        waits.max().unwrap_or_default().as_secs_f64() * 1e3
    })
}

fn stalls(table: &Table) {
    let sandbox = new_sandbox();
    sandbox.sh(&format!("{MOUNT}; mkdir m/active/other"));
    create(&sandbox.path("m/active/large"), 0..400_000, b"");
    sandbox.sh("for n in $(seq 3000); do fossil snap m -d /snapshot/$((n / 24))/$n; done");
    for _ in runs() {
        for (what, script) in [
            ("the first look-up among 400,000 names", "test ! -e m/active/large/none"),
            ("a listing of 3,000 snapshots", "fossil snaps m"),
        ] {
            sandbox.sh("fossil unmount m; fossil mount m");
            table.note(
                &format!("longest wait of others during {what}, ms"),
                US,
                longest_wait(&sandbox, script),
            );
        }
    }
}

fn copies(table: &Table) {
    for _ in runs() {
        let sandbox = new_sandbox();
        sandbox.sh(MOUNT);
        write_large(&sandbox.path("m/active/file"), 256);
        let time = |row, who, script: &str| {
            sandbox.sh("rm -f m/active/copy; fossil unmount m; fossil mount m");
            table.cold(row, who, &sandbox, &format!("{script}; sync m/active/copy"));
        };
        time("cp of 256 MiB that is not archived", US, "cp m/active/file m/active/copy");
        sandbox.sh("fossil snap -a m");
        time(COPY, US, "cp m/active/file m/active/copy");
        time(COPY, BY_HAND, "dd if=m/active/file of=m/active/copy bs=1M status=none");
    }
}

pub fn run(table: &Table) {
    links(table);
    stalls(table);
    copies(table);
}
