//! Lists, measures and damages the files of a store.

use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

/// All files below `dir`, in order.
pub fn files(dir: impl AsRef<Path>) -> Vec<PathBuf> {
    let paths = std::fs::read_dir(dir).into_iter().flatten().map(|entry| entry.unwrap().path());
    let mut all: Vec<_> = paths.flat_map(|p| if p.is_dir() { files(p) } else { vec![p] }).collect();
    all.retain(|path| path.is_file());
    all.sort();
    all
}

pub fn bytes_in(dir: impl AsRef<Path>) -> u64 {
    files(dir).iter().filter_map(|path| path.metadata().ok()).map(|metadata| metadata.len()).sum()
}

/// Inverts one bit of the byte at offset `at`.
pub fn flip(path: impl AsRef<Path>, at: u64) {
    let file = std::fs::File::options().read(true).write(true).open(path).unwrap();
    let mut byte = [0];
    file.read_exact_at(&mut byte, at).unwrap();
    file.write_all_at(&[byte[0] ^ 4], at).unwrap();
}
