//! Other people's test suites and real programs on the mount.

use crate::harness::{Sandbox, env_count, trees};

/// Runs `script` while snapshots, archives, evictions and cleaning go on.
fn run_during_snapshots(sandbox: &Sandbox, script: &str) -> String {
    let maintenance = "until test -e stop; do fossil snap m; fossil snap m -a; fossil evict m; fossil snapclean m --older-than 0; sleep 0.3; done";
    let mut maintenance =
        sandbox.script(&format!("exec > maintenance.log 2>&1; {maintenance}")).spawn().unwrap();
    let output = sandbox.sh(script);
    sandbox.sh("touch stop");
    assert!(maintenance.wait().unwrap().success(), "{}", sandbox.sh("tail maintenance.log"));
    assert!(sandbox.status("archives") > 0);
    output
}

#[test]
#[ignore = "needs root and pjdfstest"]
fn pjdfstest_has_no_failure() {
    let sandbox = Sandbox::mounted("-o suid,dev");
    let features = ["posix_fallocate", "rename_ctime", "utime_now", "utimensat"]
        .map(|name| format!("{name} = {{}}\n"))
        .concat();
    let users = r#"[["nobody", "nogroup"], ["daemon", "daemon"]]"#;
    let settings = format!(
        "[features]\n{features}[settings]\nnaptime = 0.02\nallow_remount = false\n[dummy_auth]\nentries = {users}\n"
    );
    std::fs::write(sandbox.path("settings.toml"), settings).unwrap();
    let output = sandbox.sh("chmod 755 .; pjdfstest -c settings.toml -p $PWD/m/active -s $PWD");
    // Thirteen of the skipped tests need a remount. The other needs LINK_MAX, which the C library does
    // not know for any FUSE file system.
    let notable: Vec<_> = output.lines().filter(|line| !line.ends_with(" ok")).collect();
    assert!(output.contains("0 failed, 14 skipped, 384 passed"), "{notable:#?}");
    sandbox.unmount_and_check();
}

#[test]
#[ignore = "needs fsx"]
fn fsx_finds_nothing() {
    fsx_with("");
}

#[test]
#[ignore = "needs fsx"]
fn fsx_finds_nothing_with_the_writeback_cache() {
    fsx_with("-o writeback");
}

fn fsx_with(flags: &str) {
    let sandbox = Sandbox::with_time_limit(7200);
    let operations = env_count("FOSSIL_FSX_OPERATIONS", 20_000);
    let weights = [
        "close_open",
        "invalidate",
        "truncate",
        "posix_fallocate",
        "punch_hole",
        "sendfile",
        "posix_fadvise",
        "copy_file_range",
    ];
    let weights = weights.map(|name| format!("{name} = 1\n")).concat();
    // fsx never unmaps what it maps for reading. Each mapping slows it down, and a process may have
    // only 65,530, so a long run makes fewer mapped reads.
    let mapread = (2e5 / operations as f64).min(10.0);
    std::fs::write(
        sandbox.path("fsx.toml"),
        format!("flen = 1000000\nnomsyncafterwrite = true\n[weights]\n{weights}mapread = {mapread}\nfsync = 0.05\nfdatasync = 0.05\n"),
    )
    .unwrap();
    sandbox.sh(&format!("fossil mount m {flags}"));
    assert!(
        run_during_snapshots(
            &sandbox,
            &format!("fsx -f fsx.toml -S 1 -N {operations} -P . m/active/file")
        )
        .contains("A-OK")
    );
    sandbox.unmount_and_check();
}

#[test]
#[ignore = "needs git"]
fn git_clones_packs_and_checks() {
    let sandbox = Sandbox::mounted("");
    let setup = "export HOME=$PWD GIT_{AUTHOR,COMMITTER}_{NAME=test,EMAIL=test@example.com}";
    let source = env!("CARGO_MANIFEST_DIR");
    let commit = |dir: &str| {
        format!(
            "cp -r '{source}/{dir}' origin; git -C origin add .; git -C origin commit -qm {dir}"
        )
    };
    let history = ["ventistore", "vacfs", "fossil", "tests"].map(commit).join("; ");
    let work = "git clone -q origin linked; git clone -q --no-local origin copied; for r in origin linked copied; do git -C $r gc -q --aggressive; done";
    run_during_snapshots(
        &sandbox,
        &format!("{setup}; cd m/active; git init -q origin; {history}; {work}"),
    );
    sandbox.sh("fossil snap m -a -d /archive/a; fossil unmount m; fossil mount m");
    assert_eq!(sandbox.sh("for r in m/{active,archive/a}/*; do git -C $r fsck --full --strict; git -C $r status -s; done"), "");
    sandbox.unmount_and_check();
}

#[test]
#[ignore = "needs sqlite3"]
fn sqlite_takes_two_writers_in_wal_mode() {
    let sandbox = Sandbox::mounted("");
    sandbox.sh("sqlite3 m/active/db 'pragma journal_mode = wal; create table t(writer, n, data); create index i on t(data)'");
    let insert = "(echo .timeout 100000; for n in $(seq 1500); do echo \"insert into t values($w, $n, randomblob(2000));\"; done) | sqlite3 -bail m/active/db";
    run_during_snapshots(
        &sandbox,
        &format!("w=1; {insert} & first=$!; w=2; {insert}; wait $first"),
    );
    let check = "pragma integrity_check; select count(*) from t";
    assert_eq!(
        sandbox.sh(&format!("fossil unmount m; fossil mount m; sqlite3 m/active/db '{check}'")),
        "ok\n3000"
    );
    // Each archive was taken under the writers, and must be like a state that a crash could leave.
    assert_eq!(sandbox.sh("for a in m/archive/*/*; do rm -rf c; cp -r $a c; sqlite3 c/db 'pragma integrity_check'; done | sort -u"), "ok");
    sandbox.unmount_and_check();
}

#[test]
#[ignore = "needs root and rsync"]
fn rsync_in_and_out_of_an_archive_makes_no_difference() {
    let sandbox = Sandbox::mounted("");
    sandbox.sh("fossil mount source --disk source.disk --venti none");
    trees::extreme(&sandbox.path("source/active"));
    // rsync reads every byte of a hole, and the host may not hold large attributes or extreme times.
    sandbox.sh("cd source/active; truncate -s 9M sparse; setfattr -x user.large linked; touch -h -d 1950-01-01 link empty");
    sandbox.sh("rsync -aHAXS -@-1 source/active/ in; rsync -aHAXS -@-1 in/ m/active/t; fossil snap m -a -d /archive/a; fossil evict m");
    sandbox.sh("rsync -aHAXS -@-1 m/archive/a/t/ out");
    assert_eq!(
        sandbox
            .sh("for from in in source/active; do rsync -aHAXSnci --delete -@-1 $from/ out; done"),
        ""
    );
    sandbox.unmount_and_check();
}

#[test]
#[ignore = "slow: builds this project on the mount"]
fn cargo_builds_this_project() {
    let sandbox = Sandbox::with_time_limit(1800);
    sandbox.sh(&format!(
        "fossil mount m; tar -C '{}' --exclude=target --exclude=.git -c . | tar -C m/active -x",
        env!("CARGO_MANIFEST_DIR")
    ));
    // Cargo needs the user's own toolchain and downloaded crates.
    let toolchain: String = ["HOME", "CARGO_HOME", "RUSTUP_HOME", "RUSTUP_TOOLCHAIN"]
        .iter()
        .filter_map(|name| Some(format!("export {name}='{}'; ", std::env::var(name).ok()?)))
        .collect();
    let build = format!(
        "{toolchain}cd m/active; CARGO_TARGET_DIR=target cargo build --offline --config profile.dev.opt-level=0"
    );
    run_during_snapshots(&sandbox, &build);
    assert!(
        !sandbox
            .sh(&format!(
                "fossil unmount m; fossil mount m; {build} 2>&1; target/debug/fossil --version"
            ))
            .contains("Compiling")
    );
    sandbox.unmount_and_check();
}
