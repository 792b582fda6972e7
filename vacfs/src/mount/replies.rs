//! Turns the outcomes of calls into FUSE replies.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use fuser::{
    Errno, Generation, INodeNo, ReplyAttr, ReplyData, ReplyDirectoryPlus, ReplyEmpty, ReplyEntry,
    ReplyWrite, ReplyXattr,
};

use super::attrs::{TTL, attr};
use super::dispatch::{Outcome, send};
use crate::format::Kind;
use crate::volume::{Ino, ListEntry, Stat, Volume};

/// A listing's first two positions are `.` and `..`.
pub(super) const DOT_ENTRIES: u64 = 2;

pub(super) fn entry<V>(reply: ReplyEntry) -> impl FnOnce(&V, Outcome<Stat>) {
    |_, outcome| {
        send(move || match outcome {
            Ok(stat) => reply.entry(&TTL, &attr(&stat), Generation(0)),
            Err(errno) => reply.error(errno),
        })
    }
}

/// A file that does not exist, under a number that no other has.
pub(super) fn placeholder(kind: Kind) -> Stat {
    static NEXT: AtomicU64 = AtomicU64::new(1 << 63);
    Stat { ino: Ino(NEXT.fetch_add(1, Ordering::Relaxed)), kind, ..Stat::default() }
}

/// Answers with a name that the kernel must look up again before each use.
pub(super) fn uncached_entry(reply: ReplyEntry, stat: &Stat) {
    reply.entry(&Duration::ZERO, &attr(stat), Generation(0));
}

pub(super) fn attributes<V>(reply: ReplyAttr) -> impl FnOnce(&V, Outcome<Stat>) {
    |_, outcome| {
        send(move || match outcome {
            Ok(stat) => reply.attr(&TTL, &attr(&stat)),
            Err(errno) => reply.error(errno),
        })
    }
}

pub(super) fn done<V>(reply: ReplyEmpty) -> impl FnOnce(&V, Outcome<()>) {
    |_, outcome| {
        send(move || match outcome {
            Ok(()) => reply.ok(),
            Err(errno) => reply.error(errno),
        })
    }
}

pub(super) fn bytes<V>(reply: ReplyData) -> impl FnOnce(&V, Outcome<Vec<u8>>) {
    |_, outcome| {
        send(move || match outcome {
            Ok(data) => reply.data(&data),
            Err(errno) => reply.error(errno),
        })
    }
}

pub(super) fn xattr_data<V>(
    reply: ReplyXattr,
    buffer_size: u32,
) -> impl FnOnce(&V, Outcome<Vec<u8>>) {
    move |_, outcome| {
        send(move || match outcome {
            Ok(data) if buffer_size == 0 => reply.size(data.len() as u32),
            Ok(data) if data.len() > buffer_size as usize => reply.error(Errno::ERANGE),
            Ok(data) => reply.data(&data),
            Err(errno) => reply.error(errno),
        })
    }
}

pub(super) fn written(reply: ReplyWrite, len: usize, outcome: Outcome<()>) {
    send(move || match outcome {
        Ok(()) => reply.written(len as u32),
        Err(errno) => reply.error(errno),
    });
}

pub(super) fn fill_directory(
    volume: &impl Volume,
    dir: Ino,
    from: u64,
    page: Vec<ListEntry>,
    reply: &mut ReplyDirectoryPlus,
) {
    let mut add = |next: u64, name: &[u8], ttl: Duration, stat: Stat| {
        let name = OsStr::from_bytes(name);
        reply.add(INodeNo(stat.ino.0), next, name, &ttl, &attr(&stat), Generation(0))
    };
    for (next, name) in
        [(1, "."), (DOT_ENTRIES, "..")].into_iter().skip(from.min(DOT_ENTRIES) as usize)
    {
        let ino = if next == DOT_ENTRIES { volume.parent(dir) } else { dir };
        add(next, name.as_bytes(), TTL, Stat { ino, kind: Kind::Directory, ..Stat::default() });
    }
    let mut full = false;
    for ListEntry { name, kind, next, stat } in page {
        // A damaged file is listed under a placeholder number that the kernel may not cache. Any
        // use of it then needs a look-up, which fails.
        let (ttl, shown) =
            stat.map_or_else(|| (Duration::ZERO, placeholder(kind)), |stat| (TTL, stat));
        full = full || add(next + DOT_ENTRIES, &name, ttl, shown);
        if full {
            volume.forget(shown.ino, 1);
        }
    }
}
