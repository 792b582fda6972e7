//! Other people's test suites and real programs on the mount.

use crate::tree::plant;
use crate::world::{World, count};

/// Runs `script` while snapshots, archives, evictions and cleaning go on.
fn beside_history(world: &World, script: &str) -> String {
    let chores = "until test -e stop; do fossil snap m; fossil snap m -a; fossil evict m; fossil snapclean m --older-than 0; sleep 0.3; done";
    let mut chores = world.command(&format!("exec > chores.log 2>&1; {chores}")).spawn().unwrap();
    let output = world.sh(script);
    world.sh("touch stop");
    assert!(chores.wait().unwrap().success(), "{}", world.sh("tail chores.log"));
    assert!(world.status("archives") > 0);
    output
}

#[test]
#[ignore = "needs root and pjdfstest"]
fn pjdfstest_has_no_failure() {
    let world = World::mounted("-o suid,dev");
    let features = ["posix_fallocate", "rename_ctime", "utime_now", "utimensat"]
        .map(|name| format!("{name} = {{}}\n"))
        .concat();
    let users = r#"[["nobody", "nogroup"], ["daemon", "daemon"]]"#;
    let settings = format!(
        "[features]\n{features}[settings]\nnaptime = 0.02\nallow_remount = false\n[dummy_auth]\nentries = {users}\n"
    );
    std::fs::write(world.path("settings.toml"), settings).unwrap();
    let output = world.sh("chmod 755 .; pjdfstest -c settings.toml -p $PWD/m/active -s $PWD");
    // Thirteen skips need a remount. The other needs LINK_MAX, which the C library knows for no FUSE.
    let notable: Vec<_> = output.lines().filter(|line| !line.ends_with(" ok")).collect();
    assert!(output.contains("0 failed, 14 skipped, 384 passed"), "{notable:#?}");
    world.finish();
}

#[test]
#[ignore = "needs fsx"]
fn fsx_finds_nothing() {
    let world = World::lasting(7200);
    let operations = count("FOSSIL_FSX_OPERATIONS", 20_000);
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
    // fsx keeps every mapping it reads through. Each slows it down, and it may have only 65,530.
    let mapread = (2e5 / operations as f64).min(10.0);
    std::fs::write(
        world.path("fsx.toml"),
        format!("flen = 1000000\nnomsyncafterwrite = true\n[weights]\n{weights}mapread = {mapread}\nfsync = 0.05\nfdatasync = 0.05\n"),
    )
    .unwrap();
    world.sh("fossil mount m");
    assert!(
        beside_history(&world, &format!("fsx -f fsx.toml -S 1 -N {operations} -P . m/active/file"))
            .contains("A-OK")
    );
    world.finish();
}

#[test]
#[ignore = "needs git"]
fn git_clones_packs_and_checks() {
    let world = World::mounted("");
    let setup = "export HOME=$PWD GIT_{AUTHOR,COMMITTER}_{NAME=test,EMAIL=test@example.com}";
    let source = env!("CARGO_MANIFEST_DIR");
    let commit = |dir: &str| {
        format!(
            "cp -r '{source}/{dir}' origin; git -C origin add .; git -C origin commit -qm {dir}"
        )
    };
    let history = ["ventistore", "vacfs", "fossil", "tests"].map(commit).join("; ");
    let work = "git clone -q origin linked; git clone -q --no-local origin copied; for r in origin linked copied; do git -C $r gc -q --aggressive; done";
    beside_history(&world, &format!("{setup}; cd m/active; git init -q origin; {history}; {work}"));
    world.sh("fossil snap m -a -d /archive/a; fossil unmount m; fossil mount m");
    assert_eq!(world.sh("for r in m/{active,archive/a}/*; do git -C $r fsck --full --strict; git -C $r status -s; done"), "");
    world.finish();
}

#[test]
#[ignore = "needs sqlite3"]
fn sqlite_takes_two_writers_in_wal_mode() {
    let world = World::mounted("");
    world.sh("sqlite3 m/active/db 'pragma journal_mode = wal; create table t(writer, n, data); create index i on t(data)'");
    let insert = "(echo .timeout 100000; for n in $(seq 1500); do echo \"insert into t values($w, $n, randomblob(2000));\"; done) | sqlite3 -bail m/active/db";
    beside_history(&world, &format!("w=1; {insert} & first=$!; w=2; {insert}; wait $first"));
    let check = "pragma integrity_check; select count(*) from t";
    assert_eq!(
        world.sh(&format!("fossil unmount m; fossil mount m; sqlite3 m/active/db '{check}'")),
        "ok\n3000"
    );
    // Each archive was taken under the writers, and must be like a state that a crash could leave.
    assert_eq!(world.sh("for a in m/archive/*/*; do rm -rf c; cp -r $a c; sqlite3 c/db 'pragma integrity_check'; done | sort -u"), "ok");
    world.finish();
}

#[test]
#[ignore = "needs root and rsync"]
fn rsync_in_and_out_of_an_archive_makes_no_difference() {
    let world = World::mounted("");
    world.sh("fossil mount source --disk source.disk --venti none");
    plant(&world.path("source/active"));
    // rsync reads holes through, and the host may have no room for large attributes or far times.
    world.sh("cd source/active; truncate -s 9M sparse; setfattr -x user.large linked; touch -h -d 1950-01-01 link empty");
    world.sh("rsync -aHAXS -@-1 source/active/ in; rsync -aHAXS -@-1 in/ m/active/t; fossil snap m -a -d /archive/a; fossil evict m");
    world.sh("rsync -aHAXS -@-1 m/archive/a/t/ out");
    assert_eq!(
        world.sh("for from in in source/active; do rsync -aHAXSnci --delete -@-1 $from/ out; done"),
        ""
    );
    world.finish();
}

#[test]
#[ignore = "slow: builds this project on the mount"]
fn cargo_builds_this_project() {
    let world = World::lasting(1800);
    world.sh(&format!(
        "fossil mount m; tar -C '{}' --exclude=target --exclude=.git -c . | tar -C m/active -x",
        env!("CARGO_MANIFEST_DIR")
    ));
    let build = "cd m/active; CARGO_TARGET_DIR=target cargo build --offline --config profile.dev.opt-level=0";
    beside_history(&world, build);
    assert!(
        !world
            .sh(&format!(
                "fossil unmount m; fossil mount m; {build} 2>&1; target/debug/fossil --version"
            ))
            .contains("Compiling")
    );
    world.finish();
}
