//! Work on a mounted file system.

use std::fs::File;
use std::io::{Read, Write};
use std::os::unix::fs::FileExt;
use std::path::Path;

use crate::harness::{eventually, random_bytes};
use crate::table::{Table, US, drop_caches, is_selected, runs};
use crate::{TREE, new_sandbox};

const MIB: usize = 1 << 20;
pub const MOUNT: &str = "fossil mount m --snap-every none --archive-at none";

/// A name, and the scripts that make it, mount it with room to work in `m/active`, and unmount it.
const FILE_SYSTEMS: [[&str; 4]; 5] = [
    [US, "", MOUNT, "fossil unmount m"],
    ["fuse2fs", "truncate -s 8G image; mkfs.ext4 -q image", "fuse2fs image m 2>&1", "umount m"],
    ["bindfs", "mkdir under", "bindfs under m", "umount m"],
    ["btrfs", "truncate -s 8G image; mkfs.btrfs -q image", "mount -o loop image m", "umount m"],
    ["host", "", "", ""],
];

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
fn sync_file_system(dir: &Path) {
    let dir = File::open(dir).unwrap();
    nix::unistd::syncfs(&dir).unwrap();
    dir.sync_all().unwrap();
}

fn measure(table: &Table, tar: &Path, [who, make, mount, unmount]: [&str; 4]) {
    let sandbox = new_sandbox();
    sandbox.sh(&format!("mkdir m\n{make}\n{mount}\nmkdir -p m/active"));
    let top = sandbox.path("m/active");
    let remount = || {
        sandbox.sh(unmount);
        eventually("fuse2fs has written its image", || !sandbox.runs(&["fuse2fs"]));
        sandbox.sh(mount);
        drop_caches();
    };
    let writing = |row: &str, work: &dyn Fn()| {
        table.time(row, who, || {
            work();
            sync_file_system(&top);
        })
    };

    drop_caches();
    read_large(tar);
    writing("untar the tree", &|| {
        drop(sandbox.sh(&format!("tar -C m/active -xf {}", tar.display())))
    });
    remount();
    table.cold("read the tree, cold", who, &sandbox, "tar -C m/active -c . | cat > /dev/null");
    writing("create 20,000 files", &|| create(&top.join("flat"), 0..20_000, b""));
    writing("remove all that", &|| drop(sandbox.sh("rm -r m/active/*")));
    writing("four callers write 5,000 files each", &|| {
        std::thread::scope(|scope| {
            for dir in ["a", "b", "c", "d"].map(|name| top.join(name)) {
                scope.spawn(move || create(&dir, 0..5000, &[1; 2000]));
            }
        });
    });

    remount();
    table.time("write 512 MiB", who, || drop(write_large(&top.join("large"), 512)));
    remount();
    table.time("read 512 MiB, cold", who, || read_large(&top.join("large")));
    let file = File::options().write(true).open(top.join("large")).unwrap();
    let mut rng = fastrand::Rng::with_seed(1);
    table.time("500 random 4 KiB writes, each fsynced", who, || {
        for n in 0..500 {
            file.write_all_at(&random_bytes(n, 4096), rng.u64(..512 * 256) * 4096)
                .and_then(|()| file.sync_all())
                .unwrap();
        }
    });
    drop(file);

    if who == "btrfs" {
        sandbox.sh("btrfs subvolume create m/volume; cp -a m/active/a m/volume; sync");
    }
    for n in 0..9 {
        match who {
            US => drop(table.time("snap", who, || sandbox.sh("fossil snap m"))),
            "btrfs" => drop(table.time("snap", who, || {
                sandbox.sh(&format!("btrfs subvolume snapshot -r m/volume m/{n}"))
            })),
            _ => {}
        }
    }
    sandbox.sh(unmount);
}

pub fn run(table: &Table) {
    let sandbox = new_sandbox();
    sandbox.sh(&format!("tar -C {TREE} -cf tree.tar ."));
    for _ in runs() {
        for one in FILE_SYSTEMS.into_iter().filter(|one| is_selected(one[0])) {
            measure(table, &sandbox.path("tree.tar"), one);
        }
    }
}
