//! Other users on a mount of root's, a mount by an ordinary user, and mounts by mount(8). All need root.
//!
//! What changes the machine's own files runs in a mount namespace of its own.

use crate::harness::Sandbox;
use crate::harness::xattr::{acl, set_xattr, xattrs};

pub const NOBODY: &str = "setpriv --reuid 65534 --regid 65534 --clear-groups";

/// A sandbox that others can enter, with copies of the programs that they can run.
pub fn shared_sandbox() -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.sh(&format!(
        "chmod 755 .; mkdir bin; cp '{}'/{{fossil,vacfs,flchk}} bin",
        Sandbox::programs().display()
    ));
    sandbox
}

#[test]
#[ignore = "needs root"]
fn each_user_has_their_own_rights_in_the_present_and_the_past() {
    let sandbox = shared_sandbox();
    sandbox.sh("fossil mount m; cd m/active; for f in public secret granted; do echo $f > $f; done; chmod 600 secret granted; mkdir -m 1777 tmp; touch tmp/roots");
    set_xattr(
        sandbox.path("m/active/granted"),
        "system.posix_acl_access",
        &acl(65534, [6, 4, 0, 4, 0]),
    )
    .unwrap();
    sandbox.sh("fossil snap m -d /snapshot/s; vacfs $(fossil snap m -a -d /archive/a) v");
    for tree in ["m/active", "m/snapshot/s", "m/archive/a", "v/active"] {
        assert_eq!(
            sandbox.sh(&format!("{NOBODY} cat {tree}/{{public,granted}}")),
            "public\ngranted"
        );
        sandbox.fails(&format!("{NOBODY} cat {tree}/secret"), 1, &["Permission denied"]);
    }
    sandbox.fails(&format!("{NOBODY} rm -f m/active/tmp/roots"), 1, &["Operation not permitted"]);
    sandbox.fails(&format!("{NOBODY} bin/fossil snap m"), 1, &["only they and root"]);

    sandbox.sh("cd m/active/tmp; mkdir -m 2777 group; chgrp 7 group; for f in write truncate chown; do echo > $f; chmod 6777 $f; done; chown 5 chown");
    sandbox.sh(&format!(
        "cd m/active/tmp; {NOBODY} sh -c 'mkdir group/d; echo x >> write; truncate -s 0 truncate'"
    ));
    assert_eq!(
        sandbox.sh("cd m/active/tmp; stat -c '%a %u %g' group/d write truncate chown"),
        "2755 65534 7\n777 0 0\n777 0 0\n777 5 0"
    );
    let capable = sandbox.path("m/active/public");
    let version_2 = [&[0, 0, 0, 2, 1][..], &[0; 15]].concat();
    for change in ["echo x >>", "truncate -s 1", "chown 5"] {
        set_xattr(&capable, "security.capability", &version_2).unwrap();
        sandbox.sh(&format!("{change} m/active/public"));
        assert!(xattrs(&capable).is_empty(), "{change} leaves the capabilities");
    }
    let setuid =
        format!("cp $(type -P id) m/active; chmod 4755 m/active/id; {NOBODY} m/active/id -u");
    assert_eq!(
        sandbox.sh(&format!(
            "fossil unmount v; {setuid}; fossil unmount m; fossil mount m -o suid; {setuid}"
        )),
        "65534\n0"
    );
    sandbox.unmount_and_check();
}

#[test]
#[ignore = "needs root"]
fn each_user_finds_compares_and_restores_with_their_own_rights() {
    let sandbox = shared_sandbox();
    sandbox.sh("fossil mount m; cd m/active; mkdir -m 700 home private granted; mkdir -m 750 group; chgrp 7 group; mkdir -m 711 blind
        for d in home private granted group blind; do echo $d > $d/note; done; echo 1 > pin; chmod 600 pin; chown -R 65534:65534 home");
    set_xattr(
        sandbox.path("m/active/granted"),
        "system.posix_acl_access",
        &acl(65534, [7, 5, 0, 5, 0]),
    )
    .unwrap();
    sandbox.sh("cd m/active; fossil snap --name s; fossil snap -a > ../../score; rm */note; echo 2 > pin; fossil snap");
    let user = format!("{NOBODY} bin/fossil");
    let dirs = |user: &str| {
        sandbox.sh(&format!("{user} find note m | awk -F/ '{{print $(NF-1)}}' | xargs"))
    };
    assert_eq!(dirs(&user), "granted home");
    assert_eq!(dirs(&user.replace("--clear-groups", "--groups 7")), "granted group home");
    assert_eq!(
        sandbox.sh(&format!("{user} diff m/snapshot/s")),
        "removed   granted/note\nremoved   home/note\nmetadata  pin"
    );
    assert_eq!(sandbox.sh(&format!("{user} history m/active/blind/note | wc -l")), "1");
    // The answer is the same whether or not there is such a file.
    for command in ["history", "diff", "restore", "restore -n --at s", "find x"] {
        let answer = |name| {
            sandbox
                .sh(&format!("! {user} {command} m/active/private/{name} 2>&1"))
                .replace(name, "")
        };
        assert_eq!(answer("note"), answer("nothing"), "{command}");
    }
    for refused in [
        "diff -p m/snapshot/s/pin",
        "restore m/snapshot/s/pin m/active/home",
        "restore m/active/granted/note",
        "restore -f m/snapshot/s",
    ] {
        sandbox.fails(&format!("{user} {refused}"), 1, &["Permission denied"]);
    }
    sandbox.fails(
        &format!("{user} restore $(cat score):pin m/active/home"),
        1,
        &["owner and root"],
    );
    sandbox.sh(&format!("{user} restore m/active/home/note; {user} restore m/snapshot/s/granted/note m/active/home/copy"));
    assert_eq!(
        sandbox.sh("cd m/active/home; stat -c %u note copy; cat note copy"),
        "65534\n65534\nhome\ngranted"
    );

    // The socket is open to all, and must not lead past what closes the mount.
    sandbox.sh("mkdir ro; mount --bind -o ro m ro; mkdir -m 700 closed; fossil mount closed/m --disk closed/disk");
    sandbox.fails(
        &format!("{user} restore ro/snapshot/s/home/note ro/active/home/x"),
        1,
        &["read-only"],
    );
    sandbox.fails(&format!("{user} find x closed/m"), 1, &["Permission denied"]);
    sandbox.sh("umount ro; fossil unmount closed/m");
    sandbox.unmount_and_check();
}

/// Runs `script` where /dev/fuse is open to all, as most systems have it.
fn with_open_fuse(script: &str) -> String {
    format!(
        "unshare -m bash -euc 'mkdir -p dev; mount -t tmpfs -o dev tmpfs dev; mknod -m 666 dev/fuse c 10 229; mount --bind dev/fuse /dev/fuse; {script}'"
    )
}

#[test]
#[ignore = "needs root and fusermount3"]
fn an_ordinary_user_mounts_through_fusermount() {
    let sandbox = shared_sandbox();
    let script = "cd user; export HOME=$PWD PATH=$PWD/../bin:/usr/bin:/bin; unset FOSSIL_HOME XDG_DATA_HOME
        fossil mount m; echo mine > m/active/f; cd m/active; fossil snap >&2; score=$(fossil snap -a); fossil evict; cd
        vacfs $score v; cat m/snapshot/*/*/*/f v/active/f; fossil unmount v; test -f .local/share/fossil/main.disk
        fossil unmount m; fossil mount -f m & until test -e m/active; do sleep 0.1; done; kill -9 $!; wait || true
        fossil mount m; cat m/active/f";
    std::fs::write(sandbox.path("script"), script).unwrap();
    sandbox.sh("mkdir user; chown 65534:65534 user");
    let as_root = format!(
        "fossil snap user/m >&2; {NOBODY} bin/fossil unmount user/m; flchk -f user/.local/share/fossil/main.disk >&2"
    );
    assert_eq!(
        sandbox.sh(&with_open_fuse(&format!("{NOBODY} bash -eu script; {as_root}"))),
        "mine\nmine\nmine"
    );
}

#[test]
#[ignore = "needs root"]
fn a_machine_without_fuse_is_told_what_to_install() {
    let sandbox = shared_sandbox();
    sandbox.fails(
        "unshare -m bash -c 'mount -t tmpfs tmpfs /dev; fossil mount m'",
        1,
        &["/dev/fuse", "fuse3"],
    );
    sandbox.sh("test ! -e home/main.disk; mkdir user; chown 65534 user");
    let hidden = format!(
        "FOSSIL_HOME=user/home FUSERMOUNT_PATH=/none/fusermount3 {NOBODY} bin/fossil mount user/m --venti none"
    );
    sandbox.fails(&with_open_fuse(&hidden), 1, &["no fusermount3", "fuse3"]);
}

#[test]
#[ignore = "needs root and mount.fuse3"]
fn fstab_mounts_it_and_twice_is_harmless() {
    let sandbox = shared_sandbox();
    let dir = sandbox.dir.display();
    std::fs::write(sandbox.path("fstab"), format!("{dir}/work.disk {dir}/m fuse.fossil defaults,nofail,size=50M,venti={dir}/store,snap_every=10m 0 0\n")).unwrap();
    let script = "mount --bind bin /usr/local/bin; mkdir m; mount -T fstab -a; mount -T fstab -a; grep -c \" $PWD/m fuse.fossil rw,nosuid,nodev\" /proc/mounts
        fossil snaptime m; echo kept > m/active/f; fossil snap m -a >&2; umount m
        mount -t fuse.fossil -o ro $PWD/work.disk m; cat m/archive/*/*/f; touch m/active/g 2>&1 | grep -o Read-only; umount m";
    std::fs::write(sandbox.path("script"), script).unwrap();
    assert_eq!(
        sandbox.sh("unshare -m bash -eu script"),
        "1\n--snap-every 10m --archive-at 04:00 --keep 7d\nkept\nRead-only"
    );
}

#[test]
#[ignore = "needs root and a loop device"]
fn a_block_device_is_a_disk() {
    let sandbox = Sandbox::new();
    let script = "head -c 40M /dev/urandom > image; device=$(losetup -f --show image); trap 'losetup -d $device' EXIT
        flfmt $device 2>&1 | grep -o 'not empty' || true; flfmt -y $device; fossil mount m --disk $device; seq 99999 > m/active/f
        truncate -s 80M image; losetup -c $device; fossil grow 80M m; head -c 60M /dev/urandom > m/active/g; ls m/archive
        fossil snap m -a > score; fossil unmount m; flchk $device >&2; fossil last $device | cmp - score; grep -c vac: home/loop*.scores";
    assert_eq!(sandbox.sh(script), "not empty\n1");
}
