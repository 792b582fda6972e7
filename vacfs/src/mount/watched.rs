//! Finds the files of a mount that programs watch with inotify, as far as `/proc` shows them.

use hashbrown::HashSet;

use super::namespaces::Process;
use super::table::Mounted;
use crate::volume::Ino;

pub(super) fn files(mount: &Mounted) -> HashSet<Ino> {
    let mut watched = HashSet::new();
    for dir in Process::all().map(Process::dir) {
        for fd in dir.join("fd").read_dir().into_iter().flatten().flatten() {
            if fd.path().read_link().is_ok_and(|what| what.as_os_str() == "anon_inode:inotify") {
                let info = std::fs::read_to_string(dir.join("fdinfo").join(fd.file_name()))
                    .unwrap_or_default();
                let watches = info.lines().filter_map(parse);
                watched.extend(
                    watches.filter(|(device, _)| *device == mount.device).map(|(_, ino)| ino),
                );
            }
        }
    }
    watched
}

/// The device and the file in a line such as `inotify wd:1 ino:9e7e sdev:2d mask:2`.
fn parse(line: &str) -> Option<(String, Ino)> {
    let field = |name| {
        let hex = line.split(' ').find_map(|word| word.strip_prefix(name))?;
        u64::from_str_radix(hex, 16).ok()
    };
    let device = field("sdev:")?;
    Some((format!("{}:{}", device >> 20, device & 0xf_ffff), Ino(field("ino:")?)))
}
