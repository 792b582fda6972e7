//! Trees to archive, and descriptions of trees to compare.

use std::collections::{BTreeMap, HashMap};
use std::ffi::OsStr;
use std::fs::{self, File, Metadata};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt, symlink};
use std::path::{Path, PathBuf};

use rustix::fs::{AtFlags, CWD, FileType, Mode, Timespec, Timestamps, XattrFlags};
use ventistore::Score;

pub type Description = BTreeMap<PathBuf, String>;

pub fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// Files and directories only, as Plan 9 can hold them, `wide` of them in one directory.
pub fn plain(dir: &Path, wide: usize) {
    for sub in ["wide", "test/test/test", "empty"] {
        fs::create_dir_all(dir.join(sub)).unwrap();
    }
    for (seed, len) in (0..).zip([0, 1, 8191, 8192, 8193, 409 * 8192, 409 * 8192 + 1]) {
        fs::write(dir.join(format!("size{len}")), noise(seed, len)).unwrap();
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
pub fn acl() -> Vec<u8> {
    let entries = [
        (1u16, 7u16, u32::MAX),
        (2, 4, 1234),
        (4, 5, u32::MAX),
        (16, 5, u32::MAX),
        (32, 0, u32::MAX),
    ];
    let entry = |(tag, perm, id): (u16, u16, u32)| {
        [&tag.to_le_bytes()[..], &perm.to_le_bytes(), &id.to_le_bytes()].concat()
    };
    [2u32.to_le_bytes().into(), entries.map(entry).concat()].concat()
}

pub fn set_xattr(path: &Path, name: &str, value: &[u8]) {
    rustix::fs::lsetxattr(path, name, value, XattrFlags::empty()).unwrap();
}

/// All that an ordinary user can make.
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
    set_xattr(&dir.join("size1"), "user.small", b"");
    set_xattr(&dir.join("link"), "user.large", &noise(9, 3000));
    set_xattr(&dir.join("test"), "user.fossil.noarchive", b"1");
    set_xattr(&dir.join("size8191"), "system.posix_acl_access", &acl());
    set_xattr(&dir.join("wide"), "system.posix_acl_default", &acl());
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

/// What `say` says of each file below `dir`, by its path from there.
pub fn describe(dir: &Path, say: &mut dyn FnMut(&Path, &Metadata) -> String) -> Description {
    let mut all = Description::new();
    let mut pending = vec![dir.to_path_buf()];
    while let Some(parent) = pending.pop() {
        let listing = fs::read_dir(&parent).unwrap_or_else(|e| panic!("{parent:?}: {e}"));
        let mut paths: Vec<_> = listing.map(|entry| entry.unwrap().path()).collect();
        paths.sort();
        for path in paths {
            let about = path.symlink_metadata().unwrap();
            all.insert(path.strip_prefix(dir).unwrap().into(), say(&path, &about));
            pending.extend(about.is_dir().then_some(path));
        }
    }
    all
}

/// A file's bytes, or a link's target.
pub fn content(path: &Path, about: &Metadata) -> Vec<u8> {
    match about {
        _ if about.is_file() => fs::read(path).unwrap_or_else(|e| panic!("{path:?}: {e}")),
        _ if about.is_symlink() => fs::read_link(path).unwrap().as_os_str().as_bytes().into(),
        _ => Vec::new(),
    }
}

/// Kinds and contents.
pub fn contents(dir: &Path) -> Description {
    describe(dir, &mut |path, about| {
        format!("{:o} {}", about.mode() & libc::S_IFMT, Score::of(&content(path, about)))
    })
}

/// All that an archive must keep, and that reading does not change.
pub fn everything(dir: &Path) -> Description {
    let mut inodes = HashMap::new();
    describe(dir, &mut |path, about| {
        let mut room = vec![0; 1 << 16];
        let len = rustix::fs::llistxattr(path, &mut room[..]).unwrap();
        let names = room[..len].to_vec();
        let mut value = |name: &[u8]| {
            let len = rustix::fs::lgetxattr(path, name, &mut room[..]).unwrap();
            (String::from_utf8_lossy(name).into_owned(), Score::of(&room[..len]))
        };
        let xattrs: BTreeMap<_, _> =
            names.split(|&b| b == 0).filter(|name| !name.is_empty()).map(&mut value).collect();
        let known = inodes.len();
        let file = *inodes.entry(about.ino()).or_insert(known);
        let links = if about.is_dir() { 0 } else { about.nlink() };
        let holes = about.is_file() && about.blocks() * 512 < about.len() / 2;
        let owner = (about.uid(), about.gid());
        let time = (about.mtime(), about.mtime_nsec());
        let mode = about.mode();
        let device = about.rdev();
        let content = Score::of(&content(path, about));
        format!("{mode:o} {owner:?} {time:?} {device} #{file}x{links} {holes} {content} {xattrs:?}")
    })
}

#[track_caller]
pub fn same(found: &Description, expected: &Description) {
    assert!(!expected.is_empty());
    for path in expected.keys().chain(found.keys()) {
        assert_eq!(found.get(path), expected.get(path), "{path:?}");
    }
}
