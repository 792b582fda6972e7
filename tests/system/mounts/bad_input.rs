//! Mistakes get an error that names the thing, the cause and what to do, and lose nothing.

use crate::harness::Sandbox;

const UNKNOWN: &str = "vac:0123456789012345678901234567890123456789";

#[test]
fn flfmt_checks_the_score_and_never_overwrites_unasked() {
    let sandbox = Sandbox::mounted("");
    sandbox.sh("echo precious > m/active/f; fossil snap m -a > score; echo text > file");
    sandbox.fails("flfmt -y", 1, &["already mounted at", "/m"]);
    sandbox.sh("fossil unmount m");
    sandbox.fails("flfmt", 1, &["main.disk holds a fossil file system", "-y"]);
    sandbox.fails("flfmt file", 1, &["file is not empty", "-y"]);
    sandbox.fails("flfmt -y -v vac:12", 1, &["vac:12", "40 hex digits"]);
    sandbox.fails(&format!("flfmt -y -v {UNKNOWN}"), 1, &[UNKNOWN, "not in this Venti"]);
    sandbox.fails("flfmt -y -v $(echo data | venti write)", 1, &["not the root of an archive"]);
    sandbox.fails("flfmt -y -h 127.0.0.1:1 -v score", 1, &["127.0.0.1:1"]);
    sandbox.fails("flfmt -y --size 1k", 1, &["too small"]);
    sandbox.fails("flfmt -y -b 1000", 2, &["multiple of 512"]);
    sandbox.fails(&format!("flfmt -v {UNKNOWN} new.disk || test -e new.disk"), 1, &[]);
    assert_eq!(
        sandbox.sh(
            "cat file; fossil last home/main.disk | cmp - score; fossil mount m; cat m/active/f"
        ),
        "text\nprecious"
    );
    assert_eq!(
        sandbox.sh(
            "flfmt -y -b 2k --size 10M -l mine file; fossil mount n --disk file; ls -A n/active"
        ),
        ""
    );
    assert_eq!(sandbox.json("fossil status n")["label"], "mine");
}

#[test]
fn mount_refuses_what_it_cannot_use() {
    let sandbox = Sandbox::mounted("");
    sandbox.sh("echo precious > m/active/f; fossil snap m -a; seq 100000 > text; cp text copy");
    let point = sandbox.path("m").display().to_string();
    sandbox.fails("fossil mount n", 1, &["main.disk is already mounted at", &point]);
    sandbox.fails("flchk", 1, &["already mounted at", &point]);
    sandbox.fails("fossil mount m --disk other", 1, &[&point, "already mounted"]);
    sandbox.fails("fossil mount n --disk text", 1, &["text is not a fossil disk"]);
    sandbox.fails("fossil mount n --disk home", 1, &["home is not a fossil disk"]);
    sandbox.fails("fossil mount n --disk other --venti 127.0.0.1:1", 1, &["127.0.0.1:1"]);
    sandbox.fails("fossil mount n --disk n/disk", 1, &["the disk", "under the mount point"]);
    sandbox.fails(
        "fossil mount n --disk other --venti n/store",
        1,
        &["the store", "under the mount point"],
    );
    sandbox.fails("fossil mount text --disk other", 1, &["mount point", "text"]);
    sandbox.fails("fossil mount n --disk other -o bogus", 2, &["bogus"]);
    sandbox.fails("fossil mount n --disk other --snap-every often", 2, &["often"]);
    sandbox
        .sh("cmp text copy; test ! -e other; fossil unmount m; echo | venti write -h ./elsewhere");
    sandbox.fails(
        "fossil mount m --venti ./elsewhere",
        1,
        &["elsewhere", "lacks the disk's last archive"],
    );
    sandbox.fails("flchk --repair -f --venti none", 1, &["needs their Venti"]);
    sandbox.fails("flchk --repair -h ./elsewhere", 1, &["lacks the disk's last archive"]);
    sandbox.fails("fossil mount m --venti 127.0.0.1:1", 1, &["127.0.0.1:1"]);
    assert_eq!(sandbox.sh("fossil mount m; cat m/archive/*/*/f"), "precious");
}

#[test]
fn commands_say_what_is_wrong() {
    let sandbox = Sandbox::mounted("");
    sandbox.sh("mkdir m/active/d; touch m/active/f; fossil snap m -d /snapshot/s; fossil mount 'other mount' --disk other.disk");
    sandbox.fails("fossil snap", 1, &["several mounts", "other mount"]);
    sandbox.sh("cd 'other mount/active'; fossil snap; cd -; fossil unmount 'other mount'");
    sandbox.fails("fossil snap /", 1, &["/ is not in a fossil mount"]);
    sandbox.fails("fossil snap m -d /snapshot/s", 1, &["/snapshot/s", "exists"]);
    sandbox.fails("fossil snap m -d /snapshot/s/inside", 1, &["inside another"]);
    sandbox.fails("fossil snap m -d /active/s", 1, &["under /snapshot"]);
    sandbox.fails("fossil snap m -a -d /archive/../x", 1, &["under /archive"]);
    sandbox.fails("fossil snap m -s /active/f", 1, &["/active/f", "Not a directory"]);
    sandbox.fails("fossil snap m -s /active/none", 1, &["/active/none", "No such file"]);
    sandbox.fails("fossil vac m/active/d/..", 1, &["not archived", "snap -a"]);
    sandbox.fails("fossil restore m/active/f", 1, &["/active/f exists"]);
    sandbox.fails("fossil diff m/snapshot", 1, &["/snapshot"]);
    sandbox.fails("cd m/active; fossil unmount; echo the shell is still there", 1, &["in use"]);
    sandbox.fails("fossil", 2, &["Usage"]);
    assert_eq!(sandbox.json("fossil snaps m").as_array().unwrap().len(), 1);
    for program in ["fossil", "flfmt", "flchk", "fossil mount", "fossil snap"] {
        assert!(sandbox.sh(&format!("{program} -h; {program} --help")).contains("Example"));
    }
    assert_eq!(sandbox.sh("flchk --version"), format!("flchk {}", env!("CARGO_PKG_VERSION")));
    sandbox.unmount_and_check();
}

#[test]
fn no_argument_is_passed_over_in_silence() {
    let sandbox = Sandbox::mounted("--size 100M");
    sandbox.sh("mkdir m/active/d; fossil snap m -d /snapshot/s; fossil snap m -a > score");
    for command in ["sync", "snaps", "snapclean", "snaptime", "status", "last", "evict", "grow 1G"]
    {
        sandbox.fails(&format!("cd m/active; fossil {command} 15m"), 1, &["15m does not exist"]);
    }
    sandbox.fails("fossil unmount m/typo", 1, &["m/typo does not exist"]);
    sandbox.fails("fossil evict m/active/d", 0, &["applies to all of it; --only"]);
    sandbox.fails("fossil snapclean m/snapshot/s", 0, &["applies to all of it; --only"]);
    sandbox.fails("fossil unmount m; fossil mount m --size 50M", 0, &["--size has no effect"]);
    sandbox.fails("fossil unmount m; fossil mount m -o ro --keep 1d", 0, &["--keep has no effect"]);
    sandbox.fails("vacfs -o rw score v; fossil unmount v", 0, &["-o rw has no effect"]);
    sandbox.fails("venti sync -h ./typo", 0, &["no store in", "typo"]);
    sandbox.unmount_and_check();
}
