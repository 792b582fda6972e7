//! The built `vac`, `unvac` and `vacfs`.

mod vac_common;
mod venti_common;

use std::fs::{self, File};
use std::os::unix::fs::{MetadataExt, PermissionsExt, lchown};
use std::os::unix::process::CommandExt;
use std::process::Command;

use rustix::fs::{CWD, FileType, Mode, OFlags};
use vac_common::trees::{self, everything, noise, same};
use vac_common::{World, is_mounted};
use venti_common::{eventually, fails_with, ok_with, run_with, says};

/// `line`, run by an ordinary user even if the tests are run by root.
fn unprivileged(world: &World, line: &str) -> Command {
    if !nix::unistd::geteuid().is_root() {
        return world.command(line);
    }
    let program = line.split(' ').next().unwrap();
    if !world.path(program).exists() {
        // The build directory may be closed to others. A copy made by us could be busy for `exec`.
        world.system(&format!("cp {} .", world.command(line).get_program().display()));
        world.system("chown -R -h 65534:65534 .");
    }
    let mut command = world.command_in(&world.path(""), line);
    command.uid(65534).gid(65534);
    command
}

#[test]
fn all_metadata_comes_back_through_unvac_and_vacfs() {
    let world = World::new();
    trees::rich(&world.path("in/tree"));
    let expected = everything(&world.path("in"));
    for size in ["512", "8k", "56k"] {
        let score = world.ok(&format!("vac -b {size} in/tree"));
        // An ACL that the target hands down must not stick to the files.
        fs::create_dir_all(world.path("out")).unwrap();
        trees::set_xattr(&world.path("out"), "system.posix_acl_default", &trees::acl());
        assert_eq!(world.ok(&format!("unvac -C out {score}")), "");
        assert_eq!(
            world.path("out/tree/size1").metadata().unwrap().atime(),
            world.path("in/tree/size1").metadata().unwrap().atime()
        );
        same(&everything(&world.path("out")), &expected);
        let mount = world.vacfs(&score, "mnt");
        same(&everything(&mount.point), &expected);
        let refused = fs::write(mount.point.join("new"), "").unwrap_err();
        assert_eq!(refused.raw_os_error(), Some(libc::EROFS));
    }
}

#[test]
fn an_ordinary_user_archives_what_is_readable_and_restores_it_twice() {
    let world = World::new();
    trees::rich(&world.path("in"));
    world.put("in/secret", "x");
    world.put("in/closed/file", "x");
    for name in ["in/secret", "in/closed"] {
        fs::set_permissions(world.path(name), PermissionsExt::from_mode(0o000)).unwrap();
    }
    let [mut vac, mut unvac] =
        ["vac -f score in", "unvac -C out score"].map(|line| unprivileged(&world, line));
    let said = fails_with(&mut vac, b"", 1);
    says(&said, "vac: in/secret: Permission denied");
    says(&said, "vac: in/closed: Permission denied");
    fs::set_permissions(world.path("in/closed"), PermissionsExt::from_mode(0o700)).unwrap();
    world.system("rm -rf in/closed in/secret");
    for _ in 0..2 {
        ok_with(&mut unvac, b"");
        same(&everything(&world.path("out/in")), &everything(&world.path("in")));
    }
}

#[test]
#[ignore = "needs root, loop devices and mke2fs"]
fn root_keeps_owners_and_devices_and_can_mount_an_image() {
    let world = World::new();
    trees::rich(&world.path("in"));
    for (name, kind) in
        [("in/char", FileType::CharacterDevice), ("in/block", FileType::BlockDevice)]
    {
        let device = rustix::fs::makedev(4000, 1_000_000);
        rustix::fs::mknodat(CWD, world.path(name), kind, Mode::RUSR, device).unwrap();
    }
    for name in ["in/char", "in/far", "in/size0", "in/test"] {
        lchown(world.path(name), Some(4_000_000_000), Some(77)).unwrap();
        trees::set_xattr(&world.path(name), "trusted.note", b"root's");
    }
    fs::set_permissions(world.path("in/size0"), PermissionsExt::from_mode(0o6755)).unwrap();
    world.ok("vac -f tree.vac in");
    world.ok("unvac -C out tree.vac");
    let expected = everything(&world.path("in"));
    same(&everything(&world.path("out/in")), &expected);
    same(&everything(&world.vacfs("tree.vac", "mnt").point.join("in")), &expected);
    // Another user gets the file, but not its owner's rights.
    let said = fails_with(&mut unprivileged(&world, "unvac -C theirs tree.vac in/size0"), b"", 1);
    says(&said, "in/size0: cannot set the attribute trusted.note");
    assert_eq!(world.path("theirs/in/size0").metadata().unwrap().mode() & 0o7777, 0o755);

    trees::plain(&world.path("files"), 50);
    world.system("mke2fs -q -t ext4 -d files disk.img 64M");
    let device = world.system("losetup -r -f --show disk.img");
    let stored = run_with(&mut world.command(&format!("vac -f disk.vac --image {device}")), b"");
    world.system(&format!("losetup -d {device}"));
    assert!(stored.status.success(), "{stored:?}");
    let _mount = world.vacfs("disk.vac", "mnt");
    let name = device.trim_start_matches("/dev/");
    assert!(world.get(&format!("mnt/{name}")) == world.get("disk.img"));
    world.system(&format!("mount --mkdir -o ro,loop mnt/{name} loop"));
    let mut found = trees::contents(&world.path("loop"));
    world.system("umount loop");
    found.remove(std::path::Path::new("lost+found"));
    same(&found, &trees::contents(&world.path("files")));
}

#[test]
fn trees_deeper_than_any_path_need_few_descriptors() {
    let world = World::new();
    let descend = |top: &str, make: bool| {
        (0..1500).fold(
            File::open(world.path(top)).unwrap().into(),
            |dir: std::os::fd::OwnedFd, _| {
                if make {
                    rustix::fs::mkdirat(&dir, "directory", Mode::RWXU).unwrap();
                    rustix::fs::symlinkat("after the descent", &dir, "z").unwrap();
                }
                assert_eq!(
                    rustix::fs::readlinkat(&dir, "z", []).unwrap().to_bytes(),
                    b"after the descent"
                );
                rustix::fs::openat(&dir, "directory", OFlags::DIRECTORY, Mode::empty()).unwrap()
            },
        )
    };
    world.put("in/first", "linked from the bottom");
    let bottom = descend("in", true);
    let flags = rustix::fs::AtFlags::empty();
    rustix::fs::linkat(CWD, world.path("in/first"), bottom, "last", flags).unwrap();
    for line in ["vac -f score in", "unvac -C out score"] {
        let mut command = world.command(line);
        let limit = libc::rlimit { rlim_cur: 512, rlim_max: 512 };
        // SAFETY: setrlimit is one system call, which takes no lock.
        unsafe { command.pre_exec(move || Ok(_ = libc::setrlimit(libc::RLIMIT_NOFILE, &limit))) };
        ok_with(&mut command, b"");
    }
    let _mount = world.vacfs("score", "mnt");
    for top in ["out/in", "mnt/in"] {
        let last = rustix::fs::statat(descend(top, false), "last", flags).unwrap();
        assert_eq!(last.st_ino, world.path(top).join("first").metadata().unwrap().ino());
    }
    world.system("rm -rf in out");
}

#[test]
fn paths_patterns_and_input_decide_what_is_stored() {
    let world = World::new();
    for name in ["src/a.c", "src/a.o", "src/lib/b.o", "src/lib/keep.o", "src/tmp/x", "other/a.c"] {
        world.put(name, name);
    }
    let rules = "\u{feff}# rules\r\n\r\n include .../keep.o \r\nexclude ....o\r\n";
    world.put("rules", rules.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>());
    let list = |args: &str| {
        let score = ok_with(&mut world.command(&format!("vac {args}")), b"input");
        world.ok(&format!("unvac -t {score}")).replace('\n', " ")
    };
    assert_eq!(list("-x rules -e src/tmp ./src/"), "src/ src/a.c src/lib/ src/lib/keep.o");
    assert_eq!(list("-e .../keep.o -x rules src/lib"), "lib/");
    assert_eq!(list("-x rules -e .../keep.o src/lib"), "lib/ lib/keep.o");
    assert_eq!(list("-i in --image src/a.o src/tmp/.. -e .../lib -e .../a.?"), "in a.o tmp/ tmp/x");
    says(&world.exits(0, "vac -e *.o src"), "\"*.o\" excluded nothing");
    says(&world.exits(1, "vac src/a.c other/a.c"), "other/a.c: left out");

    ok_with(&mut world.command("vac -f score -i in src"), &noise(1, 700_000));
    assert!(run_with(&mut world.command("unvac -c score in"), b"").stdout == noise(1, 700_000));
    assert_eq!(world.ok("unvac -c score src/lib /src/a.c"), "src/lib/b.osrc/lib/keep.osrc/a.c");
    assert_eq!(
        world.exits(0, "unvac -v -C out score src/lib/b.o"),
        "src/\nsrc/lib/\nsrc/lib/b.o\n"
    );
    says(&world.exits(1, "unvac -t score src/nothing in"), "src/nothing: not in the archive");
    let long = world.ok("unvac -tv score in");
    assert!(long.starts_with("-rw-r--r-- ") && long.contains(" 700000 20"), "{long}");
    let rows: serde_json::Value =
        serde_json::from_str(&world.ok("unvac -t --json score src/tmp")).unwrap();
    assert_eq!((&rows[1]["path"], &rows[1]["size"]), (&"src/tmp/x".into(), &9.into()));
}

#[test]
fn score_files_are_replaced_whole_or_not_at_all() {
    let world = World::new();
    world.put("in/a", "one");
    says(&world.exits(0, "vac -q -d last.vac -f last.vac in"), "last.vac does not exist");
    let first = world.get("last.vac");
    let inode = || world.path("last.vac").metadata().unwrap().ino();
    assert_eq!(first, format!("{}\n", world.ok("vac in")).into_bytes());
    let before = inode();
    says(&world.exits(1, "vac -f last.vac missing"), "nothing could be read");
    assert_eq!((world.get("last.vac"), inode()), (first.clone(), before));
    let stats: serde_json::Value =
        serde_json::from_str(&world.ok("vac --json -q -d last.vac -f last.vac in")).unwrap();
    assert!(stats["unchanged"] == 1 && world.get("last.vac") == first && inode() != before);
    says(&world.exits(1, "vac -f nowhere/x.vac in"), "cannot write the score to nowhere/x.vac");

    for content in ["one", "two"] {
        world.put("in/a", content);
        assert_eq!(world.ok("vac -a dump.vac in"), "");
    }
    assert_eq!(world.ok("unvac -c dump.vac"), "onetwo");
    world.put("dump.vac", "my notes");
    says(&world.exits(1, "vac -a dump.vac in"), "holds no score");
    assert_eq!(world.get("dump.vac"), b"my notes");
}

#[test]
fn of_two_runs_that_add_a_day_at_once_one_says_that_it_lost() {
    let world = World::new();
    world.put("in", "x");
    let mut slow = world.command("vac -a dump.vac -i slow");
    let piped = std::process::Stdio::piped;
    let mut slow = slow.stdin(piped()).stderr(piped()).spawn().unwrap();
    // More than a pipe holds, so it has read the score file by the time this returns.
    std::io::Write::write_all(slow.stdin.as_mut().unwrap(), &[1; 1 << 20]).unwrap();
    world.ok("vac -a dump.vac in");
    let output = slow.wait_with_output().unwrap();
    assert_eq!(output.status.code(), Some(1));
    says(&String::from_utf8_lossy(&output.stderr), "another vac added to it");
    assert_eq!(world.ok("unvac -c dump.vac"), "x");
}

#[test]
fn bad_input_gets_a_clear_error_and_the_right_status() {
    let world = World::new();
    world.put("in", "x");
    for line in [
        "vac",
        "vac -b 100 in",
        "vac -a a -f b in",
        "vac -i a/b",
        "vac -e [ in",
        "unvac",
        "unvac -cd x",
        "vacfs x",
        "vacfs -o odd x y",
    ] {
        world.exits(2, line);
    }
    let unknown = format!("vac:{}", "1".repeat(40));
    let data = ventistore::Score::of(b"x");
    let score = world.ok("vac in");
    let closed = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
    for (args, wanted) in [
        ("vac:123".into(), "is not a score".into()),
        (unknown, "is not in this Venti".into()),
        (data.to_string(), "is not the root of an archive".into()),
        (format!("-h {closed} {score}"), closed.to_string()),
    ] {
        for line in [format!("unvac -C out {args}"), format!("vacfs {args} out")] {
            says(&world.exits(1, &line), &wanted);
            assert!(!world.path("out").exists());
        }
    }
    says(&world.exits(1, &format!("vac -h {closed} in")), &closed.to_string());
    says(&world.exits(1, "vac --image ."), "--image takes a block device or a file");
    for program in ["vac", "unvac", "vacfs"] {
        says(&world.ok(&format!("{program} -h")), "Examples:");
        says(&world.ok(&format!("{program} --version")), env!("CARGO_PKG_VERSION"));
    }
}

#[test]
fn with_no_set_up_the_default_store_serves_all_three() {
    let world = World::without_server();
    world.put("notes", "kept");
    says(&world.exits(0, "vac -f score ."), "home/venti: left out: it is the store itself");
    assert_eq!(world.ok("unvac -c score notes"), "kept");
    says(&world.exits(1, "vacfs score home"), "lies under the mount point");
    world.ok("vacfs score mnt");
    let read =
        run_with(&mut world.command_in("".as_ref(), "timeout -s KILL 60 cat mnt/notes"), b"");
    let again = run_with(&mut world.command("vacfs score mnt"), b"");
    vacfs::mount::unmount(&world.path("mnt"), true).unwrap();
    eventually("it is unmounted", || !is_mounted(&world.path("mnt")));
    assert_eq!(read.stdout, b"kept");
    says(&String::from_utf8_lossy(&again.stderr), "already mounted");
}

#[test]
fn a_full_run_heals_every_day_of_an_archive() {
    let world = World::without_server();
    let dir = world.path("store").display().to_string();
    let data = noise(1, 600_000);
    let server = venti_common::Server::start(&dir, &[]);
    world.put("in/f", &data);
    world.ok("vac -h ./store -a days.vac in");
    server.stop();
    venti_common::flip(world.path("store/arenas/0000000000"), 5000);
    let _server = venti_common::Server::start(&dir, &[]);
    says(&world.exits(1, "unvac -h ./store -C broken days.vac"), "damaged");
    world.ok("vac -h ./store -q --full -a days.vac in");
    let out = run_with(&mut world.command("unvac -h ./store -c days.vac"), b"");
    assert!(out.status.success() && out.stdout == data.repeat(2));
}

#[test]
fn a_score_for_a_descriptor_is_added_to_what_is_behind_it() {
    let world = World::new();
    world.put("in/f", "x");
    world.put("log", "earlier\n");
    let log = File::options().append(true).open(world.path("log")).unwrap();
    assert!(world.command("vac -f /dev/stdout in").stdout(log).status().unwrap().success());
    assert_eq!(world.get("log"), format!("earlier\n{}\n", world.ok("vac in")).as_bytes());
}
