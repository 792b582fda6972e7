//! The built `vac`, `unvac` and `vacfs`.

use std::fs::{self, File};
use std::os::unix::fs::{MetadataExt, PermissionsExt, lchown};
use std::os::unix::process::CommandExt;
use std::process::Command;

use rustix::fs::{CWD, FileType, Mode, OFlags};

use crate::harness::compare::{assert_same, contents, everything};
use crate::harness::files::flip;
use crate::harness::mount::{detach, is_mounted};
use crate::harness::xattr::set_xattr;
use crate::harness::{
    Run, Sandbox, assert_contains, eventually, free_address, random_bytes, trees,
};

/// `line`, run by an ordinary user even if the tests are run by root.
fn unprivileged(sandbox: &Sandbox, line: &str) -> Command {
    if !nix::unistd::geteuid().is_root() {
        return sandbox.command(line);
    }
    let program = line.split(' ').next().unwrap();
    if !sandbox.path(program).exists() {
        // The build directory may be closed to others. `cp` makes the copy, because a file that this
        // process has open for writing could still be open in a forked child, and then cannot be run.
        sandbox.sh(&format!("cp '{}' .", Sandbox::programs().join(program).display()));
        sandbox.sh("chown -R -h 65534:65534 .");
    }
    let mut command = sandbox.command_in(&sandbox.path(""), line);
    command.uid(65534).gid(65534);
    command
}

#[test]
fn all_metadata_comes_back_through_unvac_and_vacfs() {
    let sandbox = Sandbox::new().with_server();
    trees::rich(&sandbox.path("in/tree"));
    let expected = everything(&sandbox.path("in"));
    for size in ["512", "8k", "56k"] {
        let score = sandbox.ok(&format!("vac --include-noarchive -b {size} in/tree"));
        // An ACL that the target hands down must not stick to the files.
        fs::create_dir_all(sandbox.path("out")).unwrap();
        set_xattr(sandbox.path("out"), "system.posix_acl_default", &trees::sample_acl()).unwrap();
        assert_eq!(sandbox.ok(&format!("unvac -C out {score}")), "");
        assert_eq!(
            sandbox.path("out/tree/size1").metadata().unwrap().atime(),
            sandbox.path("in/tree/size1").metadata().unwrap().atime()
        );
        assert_same(&everything(&sandbox.path("out")), &expected);
        let mount = sandbox.vacfs(&score, "mnt");
        assert_same(&everything(&mount.point), &expected);
        let refused = fs::write(mount.point.join("new"), "").unwrap_err();
        assert_eq!(refused.raw_os_error(), Some(libc::EROFS));
    }
}

#[test]
fn an_ordinary_user_archives_what_is_readable_and_restores_it_twice() {
    let sandbox = Sandbox::new().with_server();
    trees::rich(&sandbox.path("in"));
    sandbox.put("in/secret", "x");
    sandbox.put("in/closed/file", "x");
    for name in ["in/secret", "in/closed"] {
        fs::set_permissions(sandbox.path(name), PermissionsExt::from_mode(0o000)).unwrap();
    }
    let [mut vac, mut unvac] = ["vac --include-noarchive -f score in", "unvac -C out score"]
        .map(|line| unprivileged(&sandbox, line));
    let said = vac.exits(1);
    assert_contains(&said, "vac: in/secret: Permission denied");
    assert_contains(&said, "vac: in/closed: Permission denied");
    fs::set_permissions(sandbox.path("in/closed"), PermissionsExt::from_mode(0o700)).unwrap();
    sandbox.sh("rm -rf in/closed in/secret");
    for _ in 0..2 {
        unvac.ok();
        assert_same(&everything(&sandbox.path("out/in")), &everything(&sandbox.path("in")));
    }
}

#[test]
#[ignore = "needs root, loop devices and mke2fs"]
fn root_keeps_owners_and_devices_and_can_mount_an_image() {
    let sandbox = Sandbox::new().with_server();
    trees::rich(&sandbox.path("in"));
    for (name, kind) in
        [("in/char", FileType::CharacterDevice), ("in/block", FileType::BlockDevice)]
    {
        let device = rustix::fs::makedev(4000, 1_000_000);
        rustix::fs::mknodat(CWD, sandbox.path(name), kind, Mode::RUSR, device).unwrap();
    }
    for name in ["in/char", "in/far", "in/size0", "in/test"] {
        lchown(sandbox.path(name), Some(4_000_000_000), Some(77)).unwrap();
        set_xattr(sandbox.path(name), "trusted.note", b"root's").unwrap();
    }
    fs::set_permissions(sandbox.path("in/size0"), PermissionsExt::from_mode(0o6755)).unwrap();
    sandbox.ok("vac --include-noarchive -f tree.vac in");
    sandbox.ok("unvac -C out tree.vac");
    let expected = everything(&sandbox.path("in"));
    assert_same(&everything(&sandbox.path("out/in")), &expected);
    assert_same(&everything(&sandbox.vacfs("tree.vac", "mnt").point.join("in")), &expected);
    // Another user gets the file, but not its owner's rights.
    let said = unprivileged(&sandbox, "unvac -C theirs tree.vac in/size0").exits(1);
    assert_contains(&said, "in/size0: cannot set the attribute trusted.note");
    assert_eq!(sandbox.path("theirs/in/size0").metadata().unwrap().mode() & 0o7777, 0o755);

    trees::plain(&sandbox.path("files"), 50);
    sandbox.sh("mke2fs -q -t ext4 -d files disk.img 64M");
    let device = sandbox.sh("losetup -r -f --show disk.img");
    let stored = sandbox.command(&format!("vac -f disk.vac --image {device}")).run();
    sandbox.sh(&format!("losetup -d {device}"));
    assert!(stored.status.success(), "{stored:?}");
    let _mount = sandbox.vacfs("disk.vac", "mnt");
    let name = device.trim_start_matches("/dev/");
    assert!(sandbox.get(&format!("mnt/{name}")) == sandbox.get("disk.img"));
    sandbox.sh(&format!("mount --mkdir -o ro,loop mnt/{name} loop"));
    let mut found = contents(&sandbox.path("loop"));
    sandbox.sh("umount loop");
    found.remove(std::path::Path::new("lost+found"));
    assert_same(&found, &contents(&sandbox.path("files")));
}

#[test]
fn trees_deeper_than_any_path_need_few_descriptors() {
    let sandbox = Sandbox::new().with_server();
    let descend = |top: &str, make: bool| {
        (0..1500).fold(
            File::open(sandbox.path(top)).unwrap().into(),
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
    sandbox.put("in/first", "linked from the bottom");
    let bottom = descend("in", true);
    let flags = rustix::fs::AtFlags::empty();
    rustix::fs::linkat(CWD, sandbox.path("in/first"), bottom, "last", flags).unwrap();
    // The walk opens small files while the large one before them is still being read.
    sandbox.put("in/many/0", random_bytes(1, 8 << 20));
    (1..400).for_each(|number| sandbox.put(&format!("in/many/{number}"), "x"));
    for line in ["vac -f score in", "unvac -C out score"] {
        let mut command = sandbox.command(line);
        let limit = libc::rlimit { rlim_cur: 64, rlim_max: 64 };
        // SAFETY: setrlimit is one system call, which takes no lock.
        unsafe { command.pre_exec(move || Ok(_ = libc::setrlimit(libc::RLIMIT_NOFILE, &limit))) };
        command.ok();
    }
    let _mount = sandbox.vacfs("score", "mnt");
    for top in ["out/in", "mnt/in"] {
        let last = rustix::fs::statat(descend(top, false), "last", flags).unwrap();
        assert_eq!(last.st_ino, sandbox.path(top).join("first").metadata().unwrap().ino());
    }
    sandbox.sh("rm -rf in out");
}

#[test]
fn paths_patterns_and_input_decide_what_is_stored() {
    let sandbox = Sandbox::new().with_server();
    for name in ["src/a.c", "src/a.o", "src/lib/b.o", "src/lib/keep.o", "src/tmp/x", "other/a.c"] {
        sandbox.put(name, name);
    }
    let rules = "\u{feff}# rules\r\n\r\n include .../keep.o \r\nexclude ....o\r\n";
    sandbox.put("rules", rules.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>());
    let list = |args: &str| {
        let score = sandbox.command(&format!("vac {args}")).ok_with(b"input");
        sandbox.ok(&format!("unvac -t {score}")).replace('\n', " ")
    };
    assert_eq!(list("-x rules -e src/tmp ./src/"), "src/ src/a.c src/lib/ src/lib/keep.o");
    assert_eq!(list("-e .../keep.o -x rules src/lib"), "lib/");
    assert_eq!(list("-x rules -e .../keep.o src/lib"), "lib/ lib/keep.o");
    assert_eq!(list("-i in --image src/a.o src/tmp/.. -e .../lib -e .../a.?"), "in a.o tmp/ tmp/x");
    assert_contains(&sandbox.exits(0, "vac -e *.o src"), "\"*.o\" excluded nothing");
    assert_contains(&sandbox.exits(1, "vac src/a.c other/a.c"), "other/a.c: left out");

    sandbox.command("vac -f score -i in src").ok_with(&random_bytes(1, 700_000));
    assert!(sandbox.command("unvac -c score in").run().stdout == random_bytes(1, 700_000));
    assert_eq!(sandbox.ok("unvac -c score src/lib /src/a.c"), "src/lib/b.osrc/lib/keep.osrc/a.c");
    assert_eq!(
        sandbox.exits(0, "unvac -v -C out score src/lib/b.o"),
        "src/\nsrc/lib/\nsrc/lib/b.o\n"
    );
    assert_contains(
        &sandbox.exits(1, "unvac -t score src/nothing in"),
        "src/nothing: not in the archive",
    );
    let long = sandbox.ok("unvac -tv score in");
    assert!(long.starts_with("-rw-r--r-- ") && long.contains(" 700000 20"), "{long}");
    let rows: serde_json::Value =
        serde_json::from_str(&sandbox.ok("unvac -t --json score src/tmp")).unwrap();
    assert_eq!((&rows[1]["path"], &rows[1]["size"]), (&"src/tmp/x".into(), &9.into()));
}

#[test]
fn score_files_are_replaced_whole_or_not_at_all() {
    let sandbox = Sandbox::new().with_server();
    sandbox.put("in/a", "one");
    assert_contains(
        &sandbox.exits(0, "vac -q -d last.vac -f last.vac in"),
        "last.vac does not exist",
    );
    let first = sandbox.get("last.vac");
    let inode = || sandbox.path("last.vac").metadata().unwrap().ino();
    assert_eq!(first, format!("{}\n", sandbox.ok("vac in")).into_bytes());
    let before = inode();
    assert_contains(&sandbox.exits(1, "vac -f last.vac missing"), "nothing could be read");
    assert_eq!((sandbox.get("last.vac"), inode()), (first.clone(), before));
    let stats: serde_json::Value =
        serde_json::from_str(&sandbox.ok("vac --json -q -d last.vac -f last.vac in")).unwrap();
    assert!(stats["unchanged"] == 1 && sandbox.get("last.vac") == first && inode() != before);
    assert_contains(
        &sandbox.exits(1, "vac -f nowhere/x.vac in"),
        "cannot write the score to nowhere/x.vac",
    );

    for content in ["one", "two"] {
        sandbox.put("in/a", content);
        assert_eq!(sandbox.ok("vac -a dump.vac in"), "");
    }
    assert_eq!(sandbox.ok("unvac -c dump.vac"), "onetwo");
    sandbox.put("dump.vac", "my notes");
    assert_contains(&sandbox.exits(1, "vac -a dump.vac in"), "holds no score");
    assert_eq!(sandbox.get("dump.vac"), b"my notes");
}

#[test]
fn a_document_is_never_replaced_by_a_score() {
    let sandbox = Sandbox::new().with_server();
    sandbox.put("b.txt", "other");
    let hash = "1".repeat(40);
    for document in [b"precious".into(), format!("see commit {hash}").into_bytes(), vec![0xff; 99]]
    {
        sandbox.put("a.txt", &document);
        assert_contains(&sandbox.exits(1, "vac -f a.txt b.txt"), "holds no score");
        assert_eq!(sandbox.get("a.txt"), document);
    }
    for replaceable in ["", "\n", &hash, &format!("\u{feff}# last night\r\nvac:{hash}\r\n")] {
        sandbox.put("a.txt", replaceable);
        sandbox.ok("vac -f a.txt b.txt");
        assert_eq!(sandbox.ok("unvac -c a.txt"), "other");
    }
}

#[test]
fn a_file_whose_size_says_0_is_stored_or_named() {
    let sandbox = Sandbox::new().with_server();
    sandbox.put("empty", "");
    sandbox.ok("vac -f score /proc/self/cmdline empty");
    assert_contains(&sandbox.ok("unvac -c score"), "\0-f\0score\0");
    let stats = sandbox.json("vac -q -d score -f score /proc/self/cmdline empty");
    assert_contains(&sandbox.ok("unvac -c score"), "\0-q\0-d\0");
    assert_eq!(stats["unchanged"], 1);
    assert_contains(
        &sandbox.exits(1, "vac /proc/self/pagemap empty"),
        "pagemap: left out: its size",
    );
}

#[test]
#[ignore = "needs root, loop devices and exfat-fuse"]
fn no_name_replaces_another_where_letter_case_is_ignored() {
    let sandbox = Sandbox::new().with_server();
    for name in ["in/DIR/x", "in/dir/x", "in/LARGE", "in/README", "in/readme"] {
        sandbox.put(name, name);
    }
    sandbox.put("in/large", random_bytes(1, 1 << 20));
    sandbox.sh("vac -f score in; truncate -s 20M image; mkfs.exfat image; mkdir exfat");
    sandbox.sh("mount -t exfat-fuse -o loop image exfat");
    // The second run finds every name taken, and may still replace each file by its own.
    let runs = [(); 2].map(|()| sandbox.command("unvac -C exfat/out score").run());
    let found = sandbox.sh("(cd exfat/out; grep -r . in | sort); umount exfat");
    assert_eq!(found, "in/DIR/x:in/DIR/x\nin/LARGE:in/LARGE\nin/README:in/README");
    for run in runs {
        let said = String::from_utf8_lossy(&run.stderr);
        let refused = said.lines().filter_map(|line| line.split_once(": not extracted"));
        let refused: Vec<_> = refused.map(|(start, _)| start).collect();
        assert_eq!(refused, ["unvac: in/dir", "unvac: in/large", "unvac: in/readme"], "{said}");
        assert_eq!(run.status.code(), Some(1));
    }
}

#[test]
fn of_two_runs_that_add_a_day_at_once_one_says_that_it_lost() {
    let sandbox = Sandbox::new().with_server();
    sandbox.put("in", "x");
    let mut slow = sandbox.command("vac -a dump.vac -i slow");
    let piped = std::process::Stdio::piped;
    let mut slow = slow.stdin(piped()).stderr(piped()).spawn().unwrap();
    // More than a pipe holds, so it has read the score file by the time this returns.
    std::io::Write::write_all(slow.stdin.as_mut().unwrap(), &[1; 1 << 20]).unwrap();
    sandbox.ok("vac -a dump.vac in");
    let output = slow.wait_with_output().unwrap();
    assert_eq!(output.status.code(), Some(1));
    assert_contains(&String::from_utf8_lossy(&output.stderr), "another vac added to it");
    assert_eq!(sandbox.ok("unvac -c dump.vac"), "x");
}

#[test]
fn bad_input_gets_a_clear_error_and_the_right_status() {
    let sandbox = Sandbox::new().with_server();
    sandbox.put("in", "x");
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
        sandbox.exits(2, line);
    }
    let unknown = format!("vac:{}", "1".repeat(40));
    let data = ventistore::Score::of(b"x");
    let score = sandbox.ok("vac in");
    let closed = free_address();
    for (args, wanted) in [
        ("vac:123".into(), "is not a score".into()),
        (unknown, "is not in this Venti".into()),
        (data.to_string(), "is not the root of an archive".into()),
        (format!("-h {closed} {score}"), closed.to_string()),
    ] {
        for line in [format!("unvac -C out {args}"), format!("vacfs {args} out")] {
            assert_contains(&sandbox.exits(1, &line), &wanted);
            assert!(!sandbox.path("out").exists());
        }
    }
    assert_contains(&sandbox.exits(1, &format!("vac -h {closed} in")), &closed.to_string());
    assert_contains(&sandbox.exits(1, "vac --image ."), "--image takes a block device or a file");
    for program in ["vac", "unvac", "vacfs"] {
        assert_contains(&sandbox.ok(&format!("{program} -h")), "Examples:");
        assert_contains(&sandbox.ok(&format!("{program} --version")), env!("CARGO_PKG_VERSION"));
    }
}

#[test]
fn with_no_set_up_the_default_store_serves_all_three() {
    let sandbox = Sandbox::new();
    sandbox.put("notes", "kept");
    // An empty `$venti` counts as none.
    assert_contains(
        &sandbox.command("vac -f score .").env("venti", "").exits(0),
        "home/venti: left out: it is the store itself",
    );
    assert_eq!(sandbox.ok("unvac -c score notes"), "kept");
    assert_contains(&sandbox.exits(1, "vacfs score home"), "lies under the mount point");
    sandbox.ok("vacfs score mnt");
    let read = sandbox.command_in("".as_ref(), "timeout -s KILL 60 cat mnt/notes").run();
    let again = sandbox.command("vacfs score mnt").run();
    detach(&sandbox.path("mnt"));
    eventually("it is unmounted", || !is_mounted(&sandbox.path("mnt")));
    assert_eq!(read.stdout, b"kept");
    assert_contains(&String::from_utf8_lossy(&again.stderr), "already mounted");
}

#[test]
fn a_full_run_heals_every_day_of_an_archive() {
    let sandbox = Sandbox::new();
    let data = random_bytes(1, 600_000);
    let server = sandbox.serve("store", &[]);
    sandbox.put("in/f", &data);
    sandbox.ok("vac -h ./store -a days.vac in");
    server.stop();
    flip(sandbox.path("store/arenas/0000000000"), 5000);
    let _server = sandbox.serve("store", &[]);
    assert_contains(&sandbox.exits(1, "unvac -h ./store -C broken days.vac"), "damaged");
    sandbox.ok("vac -h ./store -q --full -a days.vac in");
    let out = sandbox.command("unvac -h ./store -c days.vac").run();
    assert!(out.status.success() && out.stdout == data.repeat(2));
}

#[test]
fn a_score_for_a_descriptor_is_added_to_what_is_behind_it() {
    let sandbox = Sandbox::new().with_server();
    sandbox.put("in/f", "x");
    sandbox.put("log", "earlier\n");
    let log = File::options().append(true).open(sandbox.path("log")).unwrap();
    assert!(sandbox.command("vac -f /dev/stdout in").stdout(log).status().unwrap().success());
    assert_eq!(sandbox.get("log"), format!("earlier\n{}\n", sandbox.ok("vac in")).as_bytes());
}

#[test]
fn a_new_archive_does_not_wait_for_directories_that_have_gone() {
    let sandbox = Sandbox::new();
    sandbox.sh("mkdir -p tree/gone/{1..300}/below tree/kept; echo one > tree/kept/file
        vac -h ./store -f old tree; rm -r tree/gone; vac -h ./store -q -d old -f new tree
        mkdir out; cd out; unvac -h ../store ../new");
    assert_eq!(
        sandbox.sh("cd out; find tree; cat tree/kept/file"),
        "tree\ntree/kept\ntree/kept/file\none"
    );
}
