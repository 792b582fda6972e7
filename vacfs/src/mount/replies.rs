//! Turns the outcomes of calls into FUSE replies.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use fuser::{
    Errno, Generation, INodeNo, ReplyAttr, ReplyData, ReplyDirectoryPlus, ReplyEmpty, ReplyEntry,
    ReplyWrite, ReplyXattr,
};

use super::attrs::{TRUST, attr};
use super::dispatch::Outcome;
use crate::format::Kind;
use crate::volume::{Ino, ListEntry, Stat, Volume};

/// A listing's first two positions are `.` and `..`.
pub(super) const DOTS: u64 = 2;

pub(super) fn entry<V>(reply: ReplyEntry) -> impl FnOnce(&V, Outcome<Stat>) {
    |_, outcome| match outcome {
        Ok(stat) => reply.entry(&TRUST, &attr(&stat), Generation(0)),
        Err(errno) => reply.error(errno),
    }
}

pub(super) fn attributes<V>(reply: ReplyAttr) -> impl FnOnce(&V, Outcome<Stat>) {
    |_, outcome| match outcome {
        Ok(stat) => reply.attr(&TRUST, &attr(&stat)),
        Err(errno) => reply.error(errno),
    }
}

pub(super) fn done<V>(reply: ReplyEmpty) -> impl FnOnce(&V, Outcome<()>) {
    |_, outcome| match outcome {
        Ok(()) => reply.ok(),
        Err(errno) => reply.error(errno),
    }
}

pub(super) fn bytes<V>(reply: ReplyData) -> impl FnOnce(&V, Outcome<Vec<u8>>) {
    |_, outcome| match outcome {
        Ok(data) => reply.data(&data),
        Err(errno) => reply.error(errno),
    }
}

pub(super) fn sized<V>(reply: ReplyXattr, room: u32) -> impl FnOnce(&V, Outcome<Vec<u8>>) {
    move |_, outcome| match outcome {
        Ok(data) if room == 0 => reply.size(data.len() as u32),
        Ok(data) if data.len() > room as usize => reply.error(Errno::ERANGE),
        Ok(data) => reply.data(&data),
        Err(errno) => reply.error(errno),
    }
}

pub(super) fn written(reply: ReplyWrite, len: usize, outcome: Outcome<()>) {
    match outcome {
        Ok(()) => reply.written(len as u32),
        Err(errno) => reply.error(errno),
    }
}

pub(super) fn fill(
    volume: &impl Volume,
    dir: Ino,
    from: u64,
    page: Vec<ListEntry>,
    reply: &mut ReplyDirectoryPlus,
) {
    static STAND_IN: AtomicU64 = AtomicU64::new(1 << 63);
    let mut add = |next: u64, name: &[u8], trust: Duration, stat: Stat| {
        let name = OsStr::from_bytes(name);
        reply.add(INodeNo(stat.ino.0), next, name, &trust, &attr(&stat), Generation(0))
    };
    for (next, name) in [(1, "."), (DOTS, "..")].into_iter().skip(from.min(DOTS) as usize) {
        let ino = if next == DOTS { volume.parent(dir) } else { dir };
        add(next, name.as_bytes(), TRUST, Stat { ino, kind: Kind::Directory, ..Stat::default() });
    }
    let mut full = false;
    for ListEntry { name, kind, next, stat } in page {
        // A damaged file is listed under a number that is trusted for no time, so that using it fails.
        let stand_in =
            || Stat { ino: Ino(STAND_IN.fetch_add(1, Ordering::Relaxed)), kind, ..Stat::default() };
        let (trust, shown) =
            stat.map_or_else(|| (Duration::ZERO, stand_in()), |stat| (TRUST, stat));
        full = full || add(next + DOTS, &name, trust, shown);
        if full {
            volume.forget(shown.ino, 1);
        }
    }
}
