//! A tree with every kind of metadata that an ordinary user can make, and a way to compare trees.

use std::collections::{BTreeMap, HashMap};
use std::ffi::OsStr;
use std::fs::{self, File};
use std::hash::{DefaultHasher, Hasher};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt, symlink};
use std::path::{Path, PathBuf};

use rustix::fs::{AtFlags, CWD, SeekFrom, Timespec, Timestamps, XattrFlags};

use crate::world::noise;

pub const MAX_SIZE: u64 = (1 << 48) - 1;

/// An ACL as the kernel takes it: the owner, `user`, the group, the mask and others.
pub fn acl(user: u32, [owner, named, group, mask, other]: [u16; 5]) -> Vec<u8> {
    let rules = [
        (1u16, owner, u32::MAX),
        (2, named, user),
        (4, group, u32::MAX),
        (0x10, mask, u32::MAX),
        (0x20, other, u32::MAX),
    ];
    let rule = |(tag, perm, id): (u16, u16, u32)| {
        [&tag.to_le_bytes()[..], &perm.to_le_bytes(), &id.to_le_bytes()].concat()
    };
    2u32.to_le_bytes().into_iter().chain(rules.into_iter().flat_map(rule)).collect()
}

pub fn set_xattr(path: impl AsRef<Path>, name: &str, value: &[u8]) -> rustix::io::Result<()> {
    rustix::fs::lsetxattr(path.as_ref(), name, value, XattrFlags::empty())
}

pub fn xattrs(path: &Path) -> BTreeMap<String, Vec<u8>> {
    let mut list = vec![0; 1 << 16];
    let len = rustix::fs::llistxattr(path, &mut list[..]).unwrap();
    let get = |name: &[u8]| {
        let mut value = vec![0; 1 << 16];
        let len = rustix::fs::lgetxattr(path, name, &mut value[..]).unwrap();
        (String::from_utf8_lossy(name).into_owned(), value[..len].to_vec())
    };
    list[..len].split(|&b| b == 0).filter(|name| !name.is_empty()).map(get).collect()
}

/// Fills `top`, which must be on a fossil mount: few others take a file of the largest size.
pub fn plant(top: &Path) {
    let at = |name: &[u8]| top.join(OsStr::from_bytes(name));
    fs::create_dir_all(at(b"test/test/test")).unwrap();
    fs::create_dir(at(b"many")).unwrap();
    (0..600).for_each(|n| {
        fs::write(at(format!("many/{n}").as_bytes()), noise(n, n as usize * 7)).unwrap()
    });
    for name in [&b"\xfe"[..], b"\xff", &[b'n'; 255], b"new\nline", b"empty"] {
        fs::write(at(name), &name[..name.len() % 5]).unwrap();
    }
    fs::write(at(b"large"), noise(1, 5 << 20)).unwrap();
    let sparse = File::create(at(b"sparse")).unwrap();
    [5, 1 << 33, MAX_SIZE - 4]
        .into_iter()
        .for_each(|offset| sparse.write_all_at(b"data", offset).unwrap());

    fs::write(at(b"linked"), "before").unwrap();
    fs::hard_link(at(b"linked"), at(b"test/test/also")).unwrap();
    fs::hard_link(at(b"linked"), at(b"many/third")).unwrap();
    fs::write(at(b"test/test/also"), "changed through another directory").unwrap();
    symlink("x".repeat(4095), at(b"long link")).unwrap();
    symlink("test/test", at(b"link")).unwrap();
    nix::unistd::mkfifo(&at(b"fifo"), nix::sys::stat::Mode::S_IRWXU).unwrap();
    std::os::unix::net::UnixListener::bind(at(b"socket")).unwrap();

    set_xattr(at(b"large"), "user.small", b"\0small").unwrap();
    set_xattr(at(b"linked"), "user.large", &noise(2, 1 << 16)).unwrap();
    set_xattr(top, "user.top", &noise(3, 1000)).unwrap();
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
        for (name, kind) in [
            (&b"char"[..], rustix::fs::FileType::CharacterDevice),
            (b"block", rustix::fs::FileType::BlockDevice),
        ] {
            rustix::fs::mknodat(
                CWD,
                at(name),
                kind,
                rustix::fs::Mode::RUSR,
                rustix::fs::makedev(4000, 1_000_000),
            )
            .unwrap();
        }
        std::os::unix::fs::lchown(at(b"link"), Some(4_000_000_000), Some(54_321)).unwrap();
        set_xattr(at(b"fifo"), "trusted.note", b"for root").unwrap();
    }
}

fn content(path: &Path, hash: &mut DefaultHasher) {
    let file = File::open(path).unwrap();
    let mut offset = 0;
    while let Ok(start) = rustix::fs::seek(&file, SeekFrom::Data(offset)) {
        offset = rustix::fs::seek(&file, SeekFrom::Hole(start)).unwrap();
        let mut data = vec![0; (offset - start) as usize];
        file.read_exact_at(&mut data, start).unwrap();
        hash.write_u64(start);
        hash.write(&data);
    }
}

/// All that can be seen of each file under `top`.
#[derive(Debug, PartialEq)]
pub struct Fingerprint(pub BTreeMap<PathBuf, String>);

impl Fingerprint {
    pub fn of(top: impl AsRef<Path>) -> Fingerprint {
        let mut all = BTreeMap::new();
        let mut first_names = HashMap::new();
        let mut todo = vec![PathBuf::new()];
        while let Some(name) = todo.pop() {
            let path = top.as_ref().join(&name);
            let mut hash = DefaultHasher::new();
            let m = path.symlink_metadata().unwrap();
            if m.is_dir() {
                todo.extend(
                    fs::read_dir(&path).unwrap().map(|entry| name.join(entry.unwrap().file_name())),
                );
                todo.sort();
            } else if m.is_symlink() {
                hash.write(fs::read_link(&path).unwrap().as_os_str().as_bytes());
            } else if m.is_file() {
                content(&path, &mut hash);
            }
            std::hash::Hash::hash(&xattrs(&path), &mut hash);
            let times =
                [m.atime(), m.atime_nsec(), m.mtime(), m.mtime_nsec(), m.ctime(), m.ctime_nsec()];
            let counts = (m.uid(), m.gid(), m.nlink(), m.rdev(), m.size(), m.blocks());
            let first = first_names.entry(m.ino()).or_insert(name.clone());
            all.insert(
                name,
                format!("{:o} {counts:?} {times:?} {first:?} {:x}", m.mode(), hash.finish()),
            );
        }
        Fingerprint(all)
    }

    #[track_caller]
    pub fn assert_at(&self, top: impl AsRef<Path>) {
        let found = Fingerprint::of(&top);
        for name in self.0.keys().chain(found.0.keys()) {
            assert_eq!(found.0.get(name), self.0.get(name), "{name:?} under {:?}", top.as_ref());
        }
    }
}
