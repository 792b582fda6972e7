//! Mistakes get an error that names the thing, the cause and what to do, and lose nothing.

use crate::world::World;

const UNKNOWN: &str = "vac:0123456789012345678901234567890123456789";

#[test]
fn flfmt_checks_the_score_and_never_overwrites_unasked() {
    let world = World::mounted("");
    world.sh("echo precious > m/active/f; fossil snap m -a > score; echo text > file");
    world.fails("flfmt -y", 1, &["already mounted at", "/m"]);
    world.sh("fossil unmount m");
    world.fails("flfmt", 1, &["main.disk holds a fossil file system", "-y"]);
    world.fails("flfmt file", 1, &["file is not empty", "-y"]);
    world.fails("flfmt -y -v vac:12", 1, &["vac:12", "40 hex digits"]);
    world.fails(&format!("flfmt -y -v {UNKNOWN}"), 1, &[UNKNOWN, "not in this Venti"]);
    world.fails("flfmt -y -v $(echo data | venti write)", 1, &["not the root of an archive"]);
    world.fails("flfmt -y -h 127.0.0.1:1 -v score", 1, &["127.0.0.1:1"]);
    world.fails("flfmt -y --size 1k", 1, &["too small"]);
    world.fails("flfmt -y -b 1000", 2, &["multiple of 512"]);
    world.fails(&format!("flfmt -v {UNKNOWN} new.disk || test -e new.disk"), 1, &[]);
    assert_eq!(
        world.sh(
            "cat file; fossil last home/main.disk | cmp - score; fossil mount m; cat m/active/f"
        ),
        "text\nprecious"
    );
    assert_eq!(
        world.sh(
            "flfmt -y -b 2k --size 10M -l mine file; fossil mount n --disk file; ls -A n/active"
        ),
        ""
    );
    assert_eq!(world.json("fossil status n")["label"], "mine");
}

#[test]
fn mount_refuses_what_it_cannot_use() {
    let world = World::mounted("");
    world.sh("echo precious > m/active/f; fossil snap m -a; seq 100000 > text; cp text copy");
    let point = world.path("m").display().to_string();
    world.fails("fossil mount n", 1, &["main.disk is already mounted at", &point]);
    world.fails("flchk", 1, &["already mounted at", &point]);
    world.fails("fossil mount m --disk other", 1, &[&point, "already mounted"]);
    world.fails("fossil mount n --disk text", 1, &["text is not a fossil disk"]);
    world.fails("fossil mount n --disk home", 1, &["home is not a fossil disk"]);
    world.fails("fossil mount n --disk other --venti 127.0.0.1:1", 1, &["127.0.0.1:1"]);
    world.fails("fossil mount n --disk n/disk", 1, &["the disk", "under the mount point"]);
    world.fails(
        "fossil mount n --disk other --venti n/store",
        1,
        &["the store", "under the mount point"],
    );
    world.fails("fossil mount text --disk other", 1, &["mount point", "text"]);
    world.fails("fossil mount n --disk other -o bogus", 2, &["bogus"]);
    world.fails("fossil mount n --disk other --snap-every often", 2, &["often"]);
    world.sh("cmp text copy; test ! -e other; fossil unmount m; echo | venti write -h ./elsewhere");
    world.fails(
        "fossil mount m --venti ./elsewhere",
        1,
        &["elsewhere", "lacks the disk's last archive"],
    );
    world.fails("flchk --repair -f --venti none", 1, &["needs their Venti"]);
    world.fails("flchk --repair -h ./elsewhere", 1, &["lacks the disk's last archive"]);
    world.fails("fossil mount m --venti 127.0.0.1:1", 1, &["127.0.0.1:1"]);
    assert_eq!(world.sh("fossil mount m; cat m/archive/*/*/f"), "precious");
}

#[test]
fn commands_say_what_is_wrong() {
    let world = World::mounted("");
    world.sh("mkdir m/active/d; touch m/active/f; fossil snap m -d /snapshot/s; fossil mount 'other mount' --disk other.disk");
    world.fails("fossil snap", 1, &["several mounts", "other mount"]);
    world.sh("cd 'other mount/active'; fossil snap; cd -; fossil unmount 'other mount'");
    world.fails("fossil snap /", 1, &["/ is not in a fossil mount"]);
    world.fails("fossil snap m -d /snapshot/s", 1, &["/snapshot/s", "exists"]);
    world.fails("fossil snap m -d /snapshot/s/inside", 1, &["inside another"]);
    world.fails("fossil snap m -d /active/s", 1, &["under /snapshot"]);
    world.fails("fossil snap m -a -d /archive/../x", 1, &["under /archive"]);
    world.fails("fossil snap m -s /active/f", 1, &["/active/f", "Not a directory"]);
    world.fails("fossil snap m -s /active/none", 1, &["/active/none", "No such file"]);
    world.fails("fossil vac m/active/d/..", 1, &["not archived", "snap -a"]);
    world.fails("fossil restore m/active/f", 1, &["/snapshot or /archive"]);
    world.fails("fossil diff m/snapshot", 1, &["/snapshot"]);
    world.fails("cd m/active; fossil unmount; echo the shell is still there", 1, &["in use"]);
    world.fails("fossil", 2, &["Usage"]);
    assert_eq!(world.json("fossil snaps m").as_array().unwrap().len(), 1);
    for program in ["fossil", "flfmt", "flchk", "fossil mount", "fossil snap"] {
        assert!(world.sh(&format!("{program} -h; {program} --help")).contains("Example"));
    }
    assert_eq!(world.sh("flchk --version"), format!("flchk {}", env!("CARGO_PKG_VERSION")));
    world.finish();
}
