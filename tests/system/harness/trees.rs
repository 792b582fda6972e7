//! Makes trees of files to archive.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, PermissionsExt, symlink};
use std::path::Path;

use rustix::fs::{AtFlags, CWD, FileType, Mode, Timespec, Timestamps};

use super::random_bytes;
use super::xattr::{acl, set_xattr};

/// The size of the largest file that fossil holds.
pub const MAX_SIZE: u64 = (1 << 48) - 1;

/// Files and directories only, as Plan 9 can hold them, `wide` of them in one directory.
pub fn plain(dir: &Path, wide: usize) {
    for sub in ["wide", "test/test/test", "empty"] {
        fs::create_dir_all(dir.join(sub)).unwrap();
    }
    for (seed, len) in (0..).zip([0, 1, 8191, 8192, 8193, 409 * 8192, 409 * 8192 + 1]) {
        fs::write(dir.join(format!("size{len}")), random_bytes(seed, len)).unwrap();
    }
    for number in 0..wide {
        fs::write(dir.join(format!("wide/{number}")), number.to_string()).unwrap();
    }
    for name in ["a", "ab", "abc", "a b", "日本語"] {
        fs::write(dir.join("test/test").join(name), name).unwrap();
    }
    let sparse = File::create(dir.join("sparse")).unwrap();
    sparse.write_all_at(b"middle", 1 << 20).unwrap();
    sparse.set_len(4 << 20).unwrap();
    for name in ["link", "test/link"] {
        fs::hard_link(dir.join("size8193"), dir.join(name)).unwrap();
    }
}

/// An ACL that lets user 1234 read.
pub fn sample_acl() -> Vec<u8> {
    acl(1234, [7, 4, 5, 5, 0])
}

/// A [`plain`] tree, and every kind of file and metadata that an ordinary user can make on the host.
pub fn rich(dir: &Path) {
    plain(dir, 300);
    for name in [&b"\xfe"[..], b"\xff", b"new\nline", &[b'n'; 255]] {
        fs::write(dir.join(OsStr::from_bytes(name)), name).unwrap();
    }
    symlink("size1", dir.join("near")).unwrap();
    symlink("x/".repeat(2047) + "x", dir.join("far")).unwrap();
    fs::hard_link(dir.join("near"), dir.join("test/near")).unwrap();
    for (name, kind) in [("fifo", FileType::Fifo), ("socket", FileType::Socket)] {
        rustix::fs::mknodat(CWD, dir.join(name), kind, Mode::RUSR | Mode::WGRP, 0).unwrap();
    }
    set_xattr(dir.join("size1"), "user.small", b"").unwrap();
    set_xattr(dir.join("link"), "user.large", &random_bytes(9, 3000)).unwrap();
    set_xattr(dir.join("test"), "user.fossil.noarchive", b"1").unwrap();
    set_xattr(dir.join("size8191"), "system.posix_acl_access", &sample_acl()).unwrap();
    set_xattr(dir.join("wide"), "system.posix_acl_default", &sample_acl()).unwrap();
    for (name, mode) in
        [("size0", 0o6751), ("empty", 0o3777), ("test/test", 0o500), ("link", 0o400)]
    {
        fs::set_permissions(dir.join(name), PermissionsExt::from_mode(mode)).unwrap();
    }
    for (name, tv_sec) in [("size1", -86_400), ("near", 5), ("test", 1 << 33), ("fifo", 0)] {
        let time = |tv_nsec| Timespec { tv_sec, tv_nsec };
        let times = Timestamps { last_access: time(1), last_modification: time(999_999_999) };
        rustix::fs::utimensat(CWD, dir.join(name), &times, AtFlags::SYMLINK_NOFOLLOW).unwrap();
    }
}

/// Every kind of file and metadata, with values at their limits. As root, it adds devices and owners.
/// `top` must be on a fossil mount, because few other file systems take a file of [`MAX_SIZE`].
pub fn extreme(top: &Path) {
    let at = |name: &[u8]| top.join(OsStr::from_bytes(name));
    fs::create_dir_all(at(b"test/test/test")).unwrap();
    fs::create_dir(at(b"many")).unwrap();
    for n in 0..600 {
        fs::write(at(format!("many/{n}").as_bytes()), random_bytes(n, n as usize * 7)).unwrap();
    }
    for name in [&b"\xfe"[..], b"\xff", &[b'n'; 255], b"new\nline", b"empty"] {
        fs::write(at(name), &name[..name.len() % 5]).unwrap();
    }
    fs::write(at(b"large"), random_bytes(1, 5 << 20)).unwrap();
    let sparse = File::create(at(b"sparse")).unwrap();
    for offset in [5, 1 << 33, MAX_SIZE - 4] {
        sparse.write_all_at(b"data", offset).unwrap();
    }

    fs::write(at(b"linked"), "before").unwrap();
    fs::hard_link(at(b"linked"), at(b"test/test/also")).unwrap();
    fs::hard_link(at(b"linked"), at(b"many/third")).unwrap();
    fs::write(at(b"test/test/also"), "changed through another directory").unwrap();
    symlink("x".repeat(4095), at(b"long link")).unwrap();
    symlink("test/test", at(b"link")).unwrap();
    nix::unistd::mkfifo(&at(b"fifo"), nix::sys::stat::Mode::S_IRWXU).unwrap();
    std::os::unix::net::UnixListener::bind(at(b"socket")).unwrap();

    set_xattr(at(b"large"), "user.small", b"\0small").unwrap();
    set_xattr(at(b"linked"), "user.large", &random_bytes(2, 1 << 16)).unwrap();
    set_xattr(top, "user.top", &random_bytes(3, 1000)).unwrap();
    set_xattr(at(b"test"), "system.posix_acl_default", &acl(4321, [7, 5, 5, 7, 0])).unwrap();
    fs::write(at(b"test/inherits"), "").unwrap();
    for (name, mode) in [(&b"large"[..], 0o6755), (b"many", 0o3777)] {
        fs::set_permissions(at(name), fs::Permissions::from_mode(mode)).unwrap();
    }
    for (name, secs) in [(&b"empty"[..], -5_000_000_000), (b"link", 1 << 40), (b"test", 7)] {
        let time = |tv_nsec| Timespec { tv_sec: secs, tv_nsec };
        let times = Timestamps { last_access: time(1), last_modification: time(999_999_999) };
        rustix::fs::utimensat(CWD, at(name), &times, AtFlags::SYMLINK_NOFOLLOW).unwrap();
    }
    if nix::unistd::geteuid().is_root() {
        for (name, kind) in
            [(&b"char"[..], FileType::CharacterDevice), (b"block", FileType::BlockDevice)]
        {
            rustix::fs::mknodat(
                CWD,
                at(name),
                kind,
                Mode::RUSR,
                rustix::fs::makedev(4000, 1_000_000),
            )
            .unwrap();
        }
        std::os::unix::fs::lchown(at(b"link"), Some(4_000_000_000), Some(54_321)).unwrap();
        set_xattr(at(b"fifo"), "trusted.note", b"for root").unwrap();
    }
}
