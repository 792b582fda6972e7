//! What system calls do in `/active`.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt, PermissionsExt, symlink};
use std::path::Path;

use rustix::fs::{
    AtFlags, CWD, Dir, FallocateFlags, FlockOperation, RenameFlags, SeekFrom, XattrFlags,
};
use rustix::io::Errno;

use crate::harness::trees::MAX_SIZE;
use crate::harness::xattr::{acl, set_xattr, xattrs};
use crate::harness::{Sandbox, eventually, random_bytes};

fn read_write(path: impl AsRef<Path>) -> File {
    File::options().read(true).write(true).create(true).truncate(false).open(path).unwrap()
}

fn errno<T: std::fmt::Debug>(result: std::io::Result<T>) -> Errno {
    Errno::from_io_error(&result.unwrap_err()).unwrap()
}

#[test]
fn every_form_of_rename() {
    let sandbox = Sandbox::mounted("");
    sandbox.sh(
        "cd m/active; mkdir -p a/full/x b empty; echo 1 > a/one; echo 2 > b/two; ln b/two b/same",
    );
    let at = |name: &str| sandbox.path("m/active").join(name);
    let rename = |from, to, flags| rustix::fs::renameat_with(CWD, at(from), CWD, at(to), flags);
    assert_eq!(rename("a/one", "b/two", RenameFlags::NOREPLACE), Err(Errno::EXIST));
    assert_eq!(rename("empty", "a/full", RenameFlags::empty()), Err(Errno::NOTEMPTY));
    rename("a/one", "a/ghost", RenameFlags::WHITEOUT).unwrap();
    assert_eq!(sandbox.sh("stat -c '%F %t:%T' m/active/a/one"), "character special file 0:0");
    rename("a/ghost", "a/one", RenameFlags::empty()).unwrap();
    rename("a/full", "b/two", RenameFlags::EXCHANGE).unwrap();
    rename("b/two", "empty", RenameFlags::empty()).unwrap();
    let mut replaced = File::open(at("b/same")).unwrap();
    rename("a/one", "b/same", RenameFlags::empty()).unwrap();
    assert_eq!(
        (std::io::read_to_string(&mut replaced).unwrap(), replaced.metadata().unwrap().nlink()),
        ("2\n".into(), 1)
    );
    drop(replaced);
    let listing = "cd m/active; find . -printf '%p %y %n\n' | sort; cat a/full b/same";
    let expected =
        ". d 5\n./a d 2\n./a/full f 1\n./b d 2\n./b/same f 1\n./empty d 3\n./empty/x d 2\n2\n1";
    assert_eq!(sandbox.sh(listing), expected);
    assert_eq!(sandbox.sh(&format!("fossil unmount m; fossil mount m; {listing}")), expected);
    sandbox.unmount_and_check();
}

#[test]
fn files_without_a_name() {
    let sandbox = Sandbox::mounted("");
    let active = sandbox.path("m/active");
    let data = random_bytes(1, 8 << 20);
    let unnamed = || {
        File::options().read(true).write(true).custom_flags(libc::O_TMPFILE).open(&active).unwrap()
    };
    let mut kept = unnamed();
    let mut dropped = unnamed();
    let mut deleted = read_write(active.join("deleted"));
    fs::remove_file(active.join("deleted")).unwrap();
    for file in [&mut kept, &mut dropped, &mut deleted] {
        file.write_all(&data).unwrap();
    }
    deleted.set_permissions(fs::Permissions::from_mode(0o400)).unwrap();
    assert_eq!([&kept, &deleted].map(|file| file.metadata().unwrap().nlink()), [0, 0]);
    rustix::fs::linkat(
        CWD,
        format!("/proc/self/fd/{}", kept.as_raw_fd()),
        CWD,
        active.join("kept"),
        AtFlags::SYMLINK_FOLLOW,
    )
    .unwrap();
    assert_eq!((sandbox.sh("ls m/active"), kept.metadata().unwrap().nlink()), ("kept".into(), 1));
    drop((kept, dropped));
    eventually("the closed file's space came back", || sandbox.status("used") < 17 << 20);

    deleted.sync_all().unwrap();
    sandbox.signal("fossil mount", nix::sys::signal::SIGKILL);
    sandbox.sh("fossil mount m");
    eventually("the open file's space came back", || sandbox.status("used") < 9 << 20);
    assert_eq!(fs::read(active.join("kept")).unwrap(), data);
    sandbox.unmount_and_check();
}

#[test]
fn appends_from_several_processes_and_running_executables() {
    let sandbox = Sandbox::mounted("");
    sandbox.sh("cd m/active; for p in a b c d; do (for n in $(seq 300); do echo $p$n-$(printf %0100d 0); done >> log) & done; wait");
    assert_eq!(
        sandbox.sh("sort -u m/active/log | grep -cE '^[a-d][0-9]+-0{100}$'; wc -l < m/active/log"),
        "1200\n1200"
    );
    assert_eq!(
        sandbox
            .sh("cp $(type -P echo) m/active; $(fossil snap m)/echo past; m/active/echo present"),
        "past\npresent"
    );
    sandbox.unmount_and_check();
}

/// A file mapped shared and writable, for as long as the process lasts or until `munmap`.
fn map(file: &File, len: usize) -> &'static mut [u8] {
    // SAFETY: a new mapping of `len` bytes, which nothing else in this process refers to.
    unsafe {
        let start = libc::mmap(
            std::ptr::null_mut(),
            len,
            libc::PROT_READ | libc::PROT_WRITE,
            libc::MAP_SHARED,
            file.as_raw_fd(),
            0,
        );
        assert_ne!(start, libc::MAP_FAILED);
        std::slice::from_raw_parts_mut(start.cast(), len)
    }
}

#[test]
fn a_snapshot_holds_pages_that_are_dirty_in_the_kernel() {
    let sandbox = Sandbox::mounted("--memory 16M");
    let len = 24 << 20;
    let file = read_write(sandbox.path("m/active/mapped"));
    file.set_len(len as u64).unwrap();
    let pages = map(&file, len);
    drop(file);
    for round in 0..3 {
        pages.copy_from_slice(&random_bytes(round, len));
        let snapshot = sandbox.sh("fossil snap m");
        pages[..4].copy_from_slice(b"next");
        assert!(fs::read(format!("{snapshot}/mapped")).unwrap() == random_bytes(round, len));
    }
    // SAFETY: `pages` is not used again.
    unsafe { libc::munmap(pages.as_mut_ptr().cast(), len) };
    assert_eq!(sandbox.sh("fossil unmount m; fossil mount m; head -c4 m/active/mapped"), "next");
    sandbox.unmount_and_check();
}

#[test]
fn dirty_pages_are_found_after_the_mount_has_moved() {
    let sandbox = Sandbox::new();
    sandbox.sh("fossil mount before/m; head -c 4096 /dev/zero > before/m/active/f");
    let pages = map(&read_write(sandbox.path("before/m/active/f")), 4096);
    sandbox.sh("mv before after");
    pages[..4].copy_from_slice(b"new!");
    assert_eq!(sandbox.sh("head -c4 $(fossil snap after/m)/f"), "new!");
    // SAFETY: `pages` is not used again.
    unsafe { libc::munmap(pages.as_mut_ptr().cast(), 4096) };
    sandbox.signal("fossil mount", nix::sys::signal::Signal::SIGTERM);
    assert_eq!(sandbox.sh("ls after/m; flchk > /dev/null"), "");
}

#[test]
fn sparse_files_and_their_holes() {
    let sandbox = Sandbox::mounted("");
    let file = read_write(sandbox.path("m/active/f"));
    let copy = read_write(sandbox.path("m/active/copy"));
    let seek = |to| rustix::fs::seek(&file, to);
    file.write_all_at(&random_bytes(1, 1 << 20), 1 << 30).unwrap();
    rustix::fs::fallocate(
        &file,
        FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE,
        (1 << 30) + 8000,
        20_000,
    )
    .unwrap();
    assert_eq!(file.metadata().unwrap().blocks() * 512, (1 << 20) - 16_384);
    assert_eq!(
        [seek(SeekFrom::Data(0)), seek(SeekFrom::Hole(1 << 30))],
        [Ok(1 << 30), Ok((1 << 30) + 8192)]
    );
    assert_eq!(seek(SeekFrom::Data((1 << 30) + (1 << 20))), Err(Errno::NXIO));

    let mut expected = random_bytes(1, 30_000);
    expected[8000..28_000].fill(0);
    assert_eq!(
        rustix::fs::copy_file_range(&file, Some(&mut (1 << 30)), &copy, None, 30_000),
        Ok(30_000)
    );
    assert_eq!(fs::read(sandbox.path("m/active/copy")).unwrap(), expected);
    rustix::fs::fallocate(&copy, FallocateFlags::ZERO_RANGE, 100, 40_000).unwrap();
    rustix::fs::fallocate(&copy, FallocateFlags::empty(), 0, 50_000).unwrap();
    assert_eq!(
        fs::read(sandbox.path("m/active/copy")).unwrap(),
        [&expected[..100], &[0; 49_900]].concat()
    );
    assert_eq!(
        rustix::fs::fallocate(&copy, FallocateFlags::COLLAPSE_RANGE, 0, 8192),
        Err(Errno::OPNOTSUPP)
    );

    file.set_len(MAX_SIZE).unwrap();
    assert_eq!(
        [errno(file.set_len(MAX_SIZE + 1)), errno(file.write_at(b"x", MAX_SIZE))],
        [Errno::FBIG; 2]
    );
    assert_eq!(
        rustix::fs::fallocate(&file, FallocateFlags::empty(), MAX_SIZE, 1),
        Err(Errno::FBIG)
    );
    drop((file, copy));
    sandbox.unmount_and_check();
}

#[test]
fn locks_exclude_each_other() {
    let sandbox = Sandbox::mounted("");
    let [first, second] = [0, 1].map(|_| read_write(sandbox.path("m/active/f")));
    rustix::fs::flock(&first, FlockOperation::LockExclusive).unwrap();
    assert_eq!(
        rustix::fs::flock(&second, FlockOperation::NonBlockingLockShared),
        Err(Errno::WOULDBLOCK)
    );
    let range = |start| libc::flock {
        l_type: libc::F_WRLCK as _,
        l_whence: 0,
        l_start: start,
        l_len: 10,
        l_pid: 0,
    };
    nix::fcntl::fcntl(&first, nix::fcntl::F_SETLK(&range(0))).unwrap();
    assert_eq!(
        nix::fcntl::fcntl(&second, nix::fcntl::F_OFD_SETLK(&range(9))),
        Err(nix::errno::Errno::EAGAIN)
    );
    nix::fcntl::fcntl(&second, nix::fcntl::F_OFD_SETLK(&range(10))).unwrap();
}

#[test]
fn attributes_acls_and_limits() {
    let sandbox = Sandbox::mounted("");
    sandbox.sh("cd m/active; touch f; mkdir d");
    let file = sandbox.path("m/active/f");
    let dir = sandbox.path("m/active/d");
    assert_eq!(set_xattr(&file, "user.x", &[0; (1 << 16) + 1]), Err(Errno::TOOBIG));
    assert_eq!(rustix::fs::setxattr(&file, "user.x", b"", XattrFlags::REPLACE), Err(Errno::NODATA));
    let stored = (0..)
        .take_while(|n| set_xattr(&file, &format!("user.{n}"), &random_bytes(*n, 1 << 16)).is_ok())
        .count();
    assert_eq!((stored, set_xattr(&file, "user.more", &[1; 1 << 16])), (15, Err(Errno::NOSPC)));
    assert_eq!(rustix::fs::setxattr(&file, "user.0", b"", XattrFlags::CREATE), Err(Errno::EXIST));
    assert_eq!(rustix::fs::getxattr(&file, "user.0", &mut [0u8; 10][..]), Err(Errno::RANGE));
    rustix::fs::removexattr(&file, "user.0").unwrap();
    assert_eq!((xattrs(&file).len(), &xattrs(&file)["user.9"]), (14, &random_bytes(9, 1 << 16)));

    set_xattr(&dir, "system.posix_acl_default", &acl(77, [7, 7, 5, 7, 0])).unwrap();
    assert_eq!(
        sandbox.sh("cd m/active; umask 077; mkdir d/sub; touch d/f g; stat -c %a d/sub d/f g"),
        "770\n660\n600"
    );
    assert_eq!(xattrs(&dir.join("sub"))["system.posix_acl_default"], acl(77, [7, 7, 5, 7, 0]));
    assert_eq!(xattrs(&dir.join("f"))["system.posix_acl_access"], acl(77, [6, 7, 5, 6, 0]));
    sandbox.sh("chmod 744 m/active/d/f");
    assert_eq!(xattrs(&dir.join("f"))["system.posix_acl_access"], acl(77, [7, 7, 5, 4, 4]));
    set_xattr(dir.join("f"), "system.posix_acl_access", &acl(77, [6, 7, 5, 1, 0])).unwrap();
    assert_eq!(sandbox.sh("stat -c %a m/active/d/f"), "610");

    assert_eq!(errno(File::create(dir.join("n".repeat(256)))), Errno::NAMETOOLONG);
    assert_eq!(errno(symlink("t".repeat(4096), dir.join("link"))), Errno::NAMETOOLONG);
    assert_eq!(
        sandbox.sh(
            "cd m; stat -f -c '%l %S' .; touch -a -d @5 active/f; cat active/f; stat -c %X active/f"
        ),
        "255 8192\n5"
    );
    sandbox.unmount_and_check();
}

#[test]
fn a_listing_survives_deletes_seeks_and_rewinds() {
    let sandbox = Sandbox::mounted("");
    let active = sandbox.path("m/active");
    for n in 0..3000 {
        File::create(active.join(n.to_string())).unwrap();
    }
    let mut dir = Dir::new(File::open(&active).unwrap()).unwrap();
    let name = |entry: &rustix::fs::DirEntry| entry.file_name().to_str().unwrap().to_string();
    let mut seen = Vec::new();
    let mut marks = Vec::new();
    while let Some(entry) = dir.next().transpose().unwrap() {
        seen.push(name(&entry));
        marks.push(entry.offset());
        // Deletes on both sides of the position, and growth that moves a record to another block.
        if let Some(n) =
            name(&entry).parse::<u32>().ok().filter(|n| n % 4 == 0 && *n < 2000).map(|n| n / 4)
        {
            for odd in [4 * n + 1, 2999 - 2 * n] {
                let _ = fs::remove_file(active.join(odd.to_string()));
            }
            set_xattr(active.join((2998 - 2 * n).to_string()), "user.grows", &[1; 200]).unwrap();
        }
    }
    let distinct = BTreeSet::from_iter(&seen);
    assert!(
        distinct.len() == seen.len()
            && (0..3000).step_by(2).all(|n| distinct.contains(&n.to_string()))
    );
    let at = seen.iter().position(|name| name == "2500").unwrap();
    dir.seek(marks[at - 1]).unwrap();
    assert_eq!(name(&dir.next().unwrap().unwrap()), "2500");
    dir.rewind();
    assert_eq!(dir.count(), 2 + 3000 - 1000);
}

#[test]
fn a_tree_a_thousand_deep() {
    let sandbox = Sandbox::mounted("");
    let deep = "d/".repeat(1000);
    sandbox.sh(&format!("mkdir -p m/active/{deep}; echo bottom > m/active/{deep}f; fossil snap m -a -d /archive/a; fossil evict m"));
    assert_eq!(
        sandbox.sh(&format!(
            "echo more >> m/active/{deep}f; cat m/{{archive/a,active}}/{deep}f; rm -r m/active/d"
        )),
        "bottom\nbottom\nmore"
    );
    sandbox.unmount_and_check();
}

#[test]
fn a_read_only_mount_changes_nothing() {
    let sandbox = Sandbox::mounted("--size 20M");
    sandbox.sh("echo kept > m/active/f; fossil snap m -a; grep \" $PWD/m .*nosuid,nodev\" /proc/mounts; fossil unmount m; cp home/main.disk before");
    sandbox.sh("fossil mount m -o ro; fossil status m; fossil history m/active/f; fossil diff m/archive/*/*");
    let mut text = String::new();
    File::open(sandbox.path("m/active/f")).unwrap().read_to_string(&mut text).unwrap();
    assert_eq!(
        (&text[..], errno(File::create(sandbox.path("m/active/g")))),
        ("kept\n", Errno::ROFS)
    );
    sandbox.fails("fossil snap m", 1, &["is mounted read-only"]);
    sandbox.sh("fossil unmount m; cmp before home/main.disk");
}

#[test]
fn a_first_open_races_with_changes_to_the_file() {
    let sandbox = Sandbox::mounted("");
    let path = |n: u64| sandbox.path(format!("m/active/{n}"));
    for n in 0..900 {
        fs::write(path(n), random_bytes(n, 5000)).unwrap();
    }
    sandbox.sh("fossil unmount m; fossil mount m");
    let size = |n: u64| [100, 9000, 5000][n as usize % 3];
    let together = std::sync::Barrier::new(2);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for n in 0..900 {
                together.wait();
                File::open(path(n)).unwrap();
            }
        });
        for n in 0..900 {
            together.wait();
            match size(n) {
                5000 => read_write(path(n)).write_all_at(b"new", 4095).unwrap(),
                size => nix::unistd::truncate(&path(n), size).unwrap(),
            }
        }
    });
    for n in 0..900 {
        let mut expected = random_bytes(n, 5000);
        if size(n) == 5000 {
            expected[4095..][..3].copy_from_slice(b"new");
        }
        expected.resize(size(n) as usize, 0);
        assert!(fs::read(path(n)).unwrap() == expected, "file {n}");
    }
    sandbox.unmount_and_check();
}
