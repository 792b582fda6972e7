//! The flat layout, in which the mount's root is the active tree and the past is in `.fossil`.

use super::watchers::Watcher;
use crate::harness::compare::{assert_same, everything};
use crate::harness::{Sandbox, assert_contains, trees};

#[test]
fn the_past_can_be_entered_and_is_not_listed() {
    let sandbox = Sandbox::mounted("--layout flat");
    sandbox.sh("mkdir m/active; seq 99999 > m/active/f; chmod 750 m; fossil snap m -d /snapshot/s; fossil snap m -a");
    assert_eq!(sandbox.sh("find m; stat -c '%a %h' m"), "m\nm/active\nm/active/f\n750 3");
    assert_eq!(
        sandbox.sh("cd m/.fossil/snapshot/s; cd -P ../..; pwd -P; ls -A; ls -A .."),
        format!("{}\narchive\nsnapshot\nactive", sandbox.path_str("m/.fossil"))
    );
    sandbox.sh("cmp m/active/f m/.fossil/archive/*/*/active/f; test ! -e m/.fossil/active");
    for change in [
        "rmdir m/.fossil",
        "mv m/.fossil m/x",
        "mv -T m/active m/.fossil",
        "touch m/.fossil/x",
        "chmod 777 m/.fossil",
    ] {
        sandbox.fails(change, 1, &["Read-only"]);
    }
    sandbox.sh("fossil unmount m; fossil mount m -o ro --layout tree; test -f m/active/active/f");
    sandbox.sh("fossil unmount m; fossil mount m; test -f m/active/f");
    sandbox.sh("fossil unmount m; fossil mount m --layout tree; fossil unmount m; fossil mount m; test -d m/snapshot");
    sandbox.unmount_and_check();
}

#[test]
fn an_archive_is_the_same_in_both_layouts() {
    let sandbox = Sandbox::mounted("--layout flat");
    trees::plain(&sandbox.path("m/t"), 50);
    let vac = |past: &str, name: &str| {
        sandbox.sh(&format!("fossil snap m -a -d /archive/{name} > score; unvac -tv $(fossil vac {past}/archive/{name})"))
    };
    let flat = vac("m/.fossil", "flat");
    let tree = everything(&sandbox.path("m"));
    assert_same(&everything(&sandbox.restore("score", "n").point.join("active")), &tree);
    sandbox.sh("fossil unmount m; fossil mount m --layout tree");
    assert_eq!(vac("m", "tree"), flat);
    sandbox.unmount_and_check();
}

#[test]
fn commands_take_and_print_the_paths_of_the_mount() {
    let sandbox = Sandbox::mounted("--layout flat");
    let in_mount =
        |script: &str| sandbox.sh(&format!("cd m; {script}")).replace(&sandbox.path_str("m"), "M");
    assert_eq!(
        in_mount("mkdir d; echo 1 > d/notes; echo 1 > top; fossil snap -d /snapshot/s"),
        "M/.fossil/snapshot/s"
    );
    assert_eq!(in_mount("fossil snap -s d -d .fossil/snapshot/part"), "M/.fossil/snapshot/part");
    in_mount("fossil snapclean --only .fossil/snapshot/part; rm -r d; echo 2 > top");
    assert_contains(&in_mount("fossil snaps"), " M/.fossil/snapshot/s");
    assert_contains(&in_mount("fossil find --deleted note ."), "  M/d/notes");
    assert_contains(&in_mount("fossil history top"), " M/.fossil/snapshot/s/top");
    assert_contains(&in_mount("fossil diff -p .fossil/snapshot/latest/top"), "-1\n+2");
    let watcher = Watcher::new(&sandbox, &["m"]);
    assert_eq!(in_mount("test ! -e d; fossil restore d; cat d/notes"), "M/d\n1");
    assert_eq!(watcher.events(), ["m: d CREATE ISDIR"]);
    assert_eq!(
        in_mount("chmod 700 .; fossil restore --force --at latest . >&2; cat top; stat -c %a ."),
        "1\n755"
    );
    assert_contains(
        &in_mount(
            "fossil snap -a; fossil evict --only d; fossil fetch top; fossil pin d; fossil pin",
        ),
        " M/d",
    );
    assert_contains(&in_mount("fossil unpin . --json"), "\"M/d\"");
    sandbox.unmount_and_check();
}

#[test]
fn a_file_that_is_named_like_the_past_stays_in_sight() {
    let sandbox = Sandbox::mounted("");
    sandbox.sh("cd m/active; echo 0 > .fossil; echo 1 > .fossil_; fossil snap -d /snapshot/s");
    sandbox.fails(
        "fossil unmount m; fossil mount m --layout flat",
        0,
        &["appears as", "m/.fossil_"],
    );
    assert_eq!(sandbox.sh("cd m; grep -r . | sort"), ".fossil_:0\n.fossil__:1");
    let restored = sandbox
        .sh("rm m/.fossil_; test ! -e m/.fossil_; fossil restore m/.fossil/snapshot/s/.fossil");
    assert_eq!(restored, sandbox.path_str("m/.fossil_"));
    assert_eq!(sandbox.sh("cat m/.fossil_; mv m/.fossil_ m/mine; ls -A m"), "0\n.fossil__\nmine");
    sandbox.unmount_and_check();
}

#[test]
#[ignore = "needs root"]
fn other_users_and_bind_mounts_find_the_past_too() {
    let sandbox = Sandbox::mounted("--layout flat --venti none");
    sandbox.sh("chmod 755 .; cp $(type -P fossil) .; mkdir -m 777 m/home; echo 1 > m/home/f; chown 65534 m/home/f
        fossil snap m -d /snapshot/s; rm m/home/f; mkdir bound; mount --bind m/home bound");
    let as_nobody = "setpriv --reuid 65534 --regid 65534 --clear-groups ./fossil";
    assert_contains(
        &sandbox.sh(&format!("{as_nobody} history bound/f")),
        "/m/.fossil/snapshot/s/home/f",
    );
    assert_eq!(
        sandbox.sh(&format!("{as_nobody} restore bound/f; umount bound")),
        sandbox.path_str("bound/f")
    );
    sandbox.unmount_and_check();
}
