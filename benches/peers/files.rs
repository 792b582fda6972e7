//! Writing and reading files.

use std::fs::File;
use std::io::{Read, Write};
use std::path::Path;

use crate::harness::random_bytes;

const MIB: usize = 1 << 20;
pub const MOUNT: &str = "fossil mount m --snap-every none --archive-at none";

pub fn write_large(path: &Path, mib: usize) -> File {
    let mut file = File::create(path).unwrap();
    let mut data = random_bytes(1, MIB);
    for n in 0..mib {
        // No two blocks are alike, and making them so costs next to nothing.
        for page in data.chunks_mut(4096) {
            page[..8].copy_from_slice(&n.to_be_bytes());
        }
        file.write_all(&data).unwrap();
    }
    file.sync_all().unwrap();
    file
}

pub fn read_large(path: &Path) {
    let mut file = File::open(path).unwrap();
    let mut buf = vec![0; MIB];
    while file.read(&mut buf).unwrap() > 0 {}
}

pub fn create(dir: &Path, files: std::ops::Range<u32>, content: &[u8]) {
    std::fs::create_dir_all(dir).unwrap();
    for n in files {
        std::fs::write(dir.join(format!("file-{n}")), content).unwrap();
    }
}

/// Makes all writes durable. A FUSE daemon is told of an fsync but not of a syncfs, and the other file
/// systems need the syncfs to write all files.
pub fn sync_file_system(dir: &Path) {
    let dir = File::open(dir).unwrap();
    nix::unistd::syncfs(&dir).unwrap();
    dir.sync_all().unwrap();
}

pub fn append(path: &Path, times: u32, len: usize) {
    let mut file = File::options().create(true).append(true).open(path).unwrap();
    let line = vec![b'x'; len];
    for _ in 0..times {
        file.write_all(&line).unwrap();
    }
}
