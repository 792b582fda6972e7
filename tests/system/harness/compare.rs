//! Describes trees of files, so that they can be compared.

use std::collections::{BTreeMap, HashMap};
use std::fs::{self, File, Metadata};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use rustix::fs::SeekFrom;
use ventistore::Score;

use super::xattr::xattrs;

/// A line of text for each file of a tree, by its path from the top of the tree.
pub type Description = BTreeMap<PathBuf, String>;

/// Describes each file below `dir` with `describe_file`.
pub fn describe(
    dir: &Path,
    describe_file: &mut dyn FnMut(&Path, &Metadata) -> String,
) -> Description {
    let mut all = Description::new();
    let mut pending = vec![dir.to_path_buf()];
    while let Some(parent) = pending.pop() {
        let listing = fs::read_dir(&parent).unwrap_or_else(|e| panic!("{parent:?}: {e}"));
        let mut paths: Vec<_> = listing.map(|entry| entry.unwrap().path()).collect();
        paths.sort();
        for path in paths {
            let metadata = path.symlink_metadata().unwrap();
            all.insert(path.strip_prefix(dir).unwrap().into(), describe_file(&path, &metadata));
            pending.extend(metadata.is_dir().then_some(path));
        }
    }
    all
}

/// A file's bytes, or a link's target.
pub fn content(path: &Path, metadata: &Metadata) -> Vec<u8> {
    match metadata {
        _ if metadata.is_file() => fs::read(path).unwrap_or_else(|e| panic!("{path:?}: {e}")),
        _ if metadata.is_symlink() => fs::read_link(path).unwrap().as_os_str().as_bytes().into(),
        _ => Vec::new(),
    }
}

/// Kinds and contents.
pub fn contents(dir: &Path) -> Description {
    describe(dir, &mut |path, metadata| {
        format!("{:o} {}", metadata.mode() & libc::S_IFMT, Score::of(&content(path, metadata)))
    })
}

/// All that an archive must keep, and that reading does not change.
pub fn everything(dir: &Path) -> Description {
    let mut inodes = HashMap::new();
    describe(dir, &mut |path, metadata| {
        let xattrs: BTreeMap<_, _> =
            xattrs(path).into_iter().map(|(name, value)| (name, Score::of(&value))).collect();
        let known = inodes.len();
        let file = *inodes.entry(metadata.ino()).or_insert(known);
        let links = if metadata.is_dir() { 0 } else { metadata.nlink() };
        let holes = metadata.is_file() && metadata.blocks() * 512 < metadata.len() / 2;
        let owner = (metadata.uid(), metadata.gid());
        let time = (metadata.mtime(), metadata.mtime_nsec());
        let mode = metadata.mode();
        let device = metadata.rdev();
        let content = Score::of(&content(path, metadata));
        format!("{mode:o} {owner:?} {time:?} {device} #{file}x{links} {holes} {content} {xattrs:?}")
    })
}

#[track_caller]
pub fn assert_same(found: &Description, expected: &Description) {
    assert_same_below(Path::new(""), found, expected);
}

#[track_caller]
fn assert_same_below(top: &Path, found: &Description, expected: &Description) {
    assert!(!expected.is_empty());
    for path in expected.keys().chain(found.keys()) {
        assert_eq!(found.get(path), expected.get(path), "{:?}", top.join(path));
    }
}

/// Hashes a file's data and where it lies, without reading the holes.
fn hash_data(path: &Path, hash: &mut DefaultHasher) {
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

/// All that can be seen of a directory and of each file below it. Unlike [`everything`], it includes the
/// times of access and change, and the blocks in use, which only our own mounts keep.
pub struct Fingerprint(pub Description);

impl Fingerprint {
    pub fn of(top: impl AsRef<Path>) -> Fingerprint {
        let top = top.as_ref();
        let mut first_names = HashMap::new();
        let mut describe_file = |path: &Path, m: &Metadata| {
            let mut hash = DefaultHasher::new();
            if m.is_file() {
                hash_data(path, &mut hash);
            } else {
                hash.write(&content(path, m));
            }
            xattrs(path).hash(&mut hash);
            let times =
                [m.atime(), m.atime_nsec(), m.mtime(), m.mtime_nsec(), m.ctime(), m.ctime_nsec()];
            let counts = (m.uid(), m.gid(), m.nlink(), m.rdev(), m.size(), m.blocks());
            let name = path.strip_prefix(top).unwrap();
            let first = first_names.entry(m.ino()).or_insert(name.to_path_buf());
            format!("{:o} {counts:?} {times:?} {first:?} {:x}", m.mode(), hash.finish())
        };
        let of_top = describe_file(top, &top.symlink_metadata().unwrap());
        let mut all = describe(top, &mut describe_file);
        all.insert(PathBuf::new(), of_top);
        Fingerprint(all)
    }

    #[track_caller]
    pub fn assert_at(&self, top: impl AsRef<Path>) {
        assert_same_below(top.as_ref(), &Fingerprint::of(&top).0, &self.0);
    }
}
