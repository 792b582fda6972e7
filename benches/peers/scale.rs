//! A million files, a thousand snapshots, a year of archives and a 20 GiB file: time, memory and idleness.

use std::time::Duration;

use crate::files::{MOUNT, create, read_large, write_large};
use crate::harness::Sandbox;
use crate::new_sandbox;
use crate::table::{Table, US, drop_caches};

/// A field of one of the daemon's files in /proc.
fn of_daemon(sandbox: &Sandbox, file: &str, field: &str) -> f64 {
    let text = std::fs::read_to_string(format!("/proc/{}/{file}", sandbox.process("fossil mount")))
        .unwrap();
    text.lines()
        .find_map(|line| line.strip_prefix(field))
        .unwrap()
        .split_whitespace()
        .next()
        .unwrap()
        .parse()
        .unwrap()
}

fn peak(table: &Table, sandbox: &Sandbox, what: &str) {
    table.note(
        &format!("peak memory of the mount, {what}, MiB"),
        US,
        of_daemon(sandbox, "status", "VmHWM:") / 1024.0,
    );
}

fn million(table: &Table) {
    let sandbox = new_sandbox();
    sandbox.sh(MOUNT);
    let flat = sandbox.path("m/active/flat");
    let tenth = 100_000;
    table
        .time("create the first 100,000 files of a directory", US, || create(&flat, 0..tenth, b""));
    create(&flat, tenth..9 * tenth, b"");
    table.time("create the last 100,000 of a million", US, || {
        create(&flat, 9 * tenth..10 * tenth, b"")
    });
    sandbox.sh("fossil snap -a m");
    for n in 0..9 {
        table.time("snap, a million files", US, || {
            sandbox.sh(&format!("fossil snap m -d /snapshot/{n}"))
        });
    }
    for n in 0..5 {
        sandbox.sh(&format!("echo change >> m/active/flat/file-{}", n * 200_000));
        table.time("diff, one of a million changed", US, || {
            sandbox.sh(&format!("fossil diff m/snapshot/{}", 8 + n))
        });
        table.cold("snap -a after one change, a million files", US, &sandbox, "fossil snap -a m");
        sandbox.sh(&format!("fossil snap m -d /snapshot/{}", 9 + n));
    }
    table.time("list and stat a million files", US, || sandbox.sh("find m/active -size +9"));
    sandbox.sh("find m/archive/*/???? -size +9");
    peak(table, &sandbox, "a million files");
    let score = sandbox.sh("fossil last m; fossil unmount m");
    table.cold("flfmt -v, a million files", US, &sandbox, &format!("flfmt -y -v {score}"));
}

fn years(table: &Table) {
    let sandbox = new_sandbox();
    sandbox.sh(&format!("{MOUNT}; cp -a {} m/active/tree", crate::TREE));
    sandbox.sh("for day in $(seq 365); do echo $day >> m/active/tree/linux/fs.h; fossil snap m -a -d /archive/year/$day; done");
    crate::archives::let_server_end(&sandbox);
    sandbox.sh("fossil evict m; fossil unmount m; fossil mount m");
    let versions = table.cold(
        "history over 365 archives, cold",
        US,
        &sandbox,
        "fossil history m/active/tree/linux/fs.h",
    );
    assert_eq!(versions.lines().count(), 365);
    sandbox.sh("for n in $(seq 1000); do echo $n > m/active/n; fossil snap m; done");
    for _ in 0..9 {
        table.time("snap, 1,000 snapshots", US, || sandbox.sh("fossil snap m"));
    }

    std::thread::sleep(Duration::from_secs(6));
    let threads = format!(
        "cat /proc/{}/task/*/schedstat | awk '{{ns += $1}} END {{print ns / 1e6}}'",
        sandbox.process("fossil mount")
    );
    let cpu = || sandbox.sh(&threads).parse::<f64>().unwrap();
    let written = || of_daemon(&sandbox, "io", "write_bytes:");
    let cpu_before = cpu();
    let written_before = written();
    std::thread::sleep(Duration::from_secs(20));
    table.note("idle for 20 s: CPU, ms", US, cpu() - cpu_before);
    table.note("idle for 20 s: bytes written", US, written() - written_before);
}

fn large(table: &Table) {
    let sandbox = new_sandbox();
    sandbox.sh(MOUNT);
    write_large(&sandbox.path("m/active/large"), 20 << 10);
    drop_caches();
    read_large(&sandbox.path("m/active/large"));
    sandbox.sh("fossil snap -a m; fossil evict m; rm m/active/large");
    peak(table, &sandbox, "a 20 GiB file");

    sandbox.sh("fossil unmount m; fossil mount m --memory 32M");
    write_large(&sandbox.path("m/active/large"), 2 << 10);
    sandbox.sh(&format!(
        "cp -a {} m/active; fossil snap -a m; fossil evict m; tar -c m/active | cat > /dev/null",
        crate::TREE
    ));
    peak(table, &sandbox, "--memory 32M, 2 GiB and the tree");
}

/// It runs once, as it takes minutes.
pub fn run(table: &Table) {
    million(table);
    years(table);
    large(table);
}
