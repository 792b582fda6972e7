//! Appending to the log: records, flushes, seals, and the recovery of its end after a crash.
//!
//! Every arena but the last is sealed and flushed. What survives a crash is a prefix of what was
//! appended, so a block that is present was never written after one that is lost.

use std::sync::Arc;

use parking_lot::Mutex;
use xxhash_rust::xxh3::Xxh3Default;

use super::arena::{self, Directory, HEADER_LEN, Id, Listed, Position, Scan};
use super::folder::{Folder, Segment};
use super::mark::Marker;
use super::record::{Packed, Table};
use super::shelf::read_around_errors;
use crate::{Error, Result};

/// The disk is set to work after this many bytes, so that a flush finds little left to do.
const WRITE_BEHIND: u32 = 2 << 20;

pub(super) struct Log {
    id: Id,
    folder: Arc<dyn Folder>,
    arena_size: u64,
    /// Where the log ended at the start. An earlier server may have synced all before that.
    inherited: Position,
    marker: Arc<Marker>,
    appender: Mutex<Appender>,
    /// Held across a flush: of two at once on one file, only one would hear of an error.
    flushing: Mutex<()>,
    head: Mutex<Head>,
}

#[derive(Clone)]
struct Head {
    file: Arc<dyn Segment>,
    end: Position,
    synced: Position,
    /// Set by a failed flush, after which nothing can be promised until the store is reopened.
    broken: Option<Error>,
}

#[derive(Default)]
struct Appender {
    /// The hash and directory of the open arena, if this process has written all of it.
    summary: Option<(Xxh3Default, Directory)>,
    /// Blocks appended to the open arena by this process.
    blocks: usize,
    /// The seal is written, and the next arena is yet to be made.
    sealed: bool,
    hinted: u32,
}

impl Log {
    /// Opens the last arena, `number`, and cuts off what a crash tore. All before `checked` is
    /// known to be whole. All before `synced` was flushed; `None` means that nobody knows.
    pub fn open(
        folder: Arc<dyn Folder>,
        (id, arena_size): (Id, u64),
        marker: Arc<Marker>,
        number: u32,
        (checked, synced): (Position, Option<Position>),
    ) -> Result<Log> {
        let name = arena::name(number);
        let blame = folder.blame(&name);
        let file = folder.create(&name).map_err(blame)?;
        let promised = checked.max(synced.unwrap_or_default()).within(number);
        if promised == 0 {
            folder.flush().map_err(blame)?;
        }
        let size = file.size().map_err(blame)?;
        if size > arena::MAX_LEN as u64 || promised as usize > arena::MAX_LEN {
            return Err(Error::Damaged(format!("arena {name} is longer than an arena can be")));
        }
        let header = read_around_errors(&*file, 0, 4096).map_err(blame)?;
        if arena::parse_header(&header)?.is_some_and(|found| found != (id, number)) {
            let path = folder.path().join(&name);
            return Err(Error::Damaged(format!("{} is from another store", path.display())));
        }

        let start = Position { arena: number, offset: checked.within(number) };
        let tail =
            read_around_errors(&*file, start.offset.into(), arena::MAX_LEN).map_err(blame)?;
        let scan = Scan::of(&tail, id, start)?;
        let vouched = scan.records.iter().map(|(offset, record)| match synced {
            Some(_) => record.synced,
            None => *offset,
        });
        let promised = vouched.fold(promised, u32::max);
        let (end, sealed) = sound_end(&scan, &tail, (id, start), promised)?;
        let mut end = end.max(HEADER_LEN);
        let torn = !sealed && u64::from(end) < size;

        if u64::from(promised) > size {
            tracing::error!("arena {name} has lost its end, which was synced: run `venti check`");
        } else if torn {
            tracing::warn!(
                "arena {name}: dropped {} bytes that were never synced",
                size - u64::from(end)
            );
        }
        let fresh = arena::header(id, number);
        // A full disk must not keep the store from being read. The first append tries again.
        if !header.starts_with(&fresh) && file.write(0, &[&fresh]).is_err() && end == HEADER_LEN {
            end = 0;
        }
        if torn || u64::from(end) > size {
            file.resize(end.into()).map_err(blame)?;
        }
        if torn {
            // Otherwise a dropped record could come back, behind new ones of the same length.
            file.flush().map_err(blame)?;
        }
        let at = |offset| Position { arena: number, offset };
        let head = Head { file, end: at(end), synced: at(promised.min(end)), broken: None };
        let summary = (end == HEADER_LEN).then(|| summary_of(&fresh));
        let appender = Mutex::new(Appender { summary, blocks: 0, sealed, hinted: end });
        let head = Mutex::new(head);
        let flushing = Mutex::default();
        Ok(Log {
            id,
            folder: folder.clone(),
            arena_size,
            inherited: at(end),
            marker,
            appender,
            flushing,
            head,
        })
    }

    pub fn end(&self) -> Position {
        self.head.lock().end
    }

    pub fn broken(&self) -> Option<Error> {
        self.head.lock().broken.clone()
    }

    fn head(&self) -> Result<Head> {
        let head = self.head.lock().clone();
        head.broken.clone().map_or(Ok(head), Err)
    }

    /// Appends a record and returns its position. After a failure the log is as it was.
    pub fn append(&self, packed: Packed, table: Table, time: u64) -> Result<Position> {
        let mut appender = self.appender.lock();
        self.begin()?;
        let full = u64::from(self.end().offset) >= self.arena_size;
        if full || appender.sealed || appender.blocks * 23 >= arena::FULL_DIRECTORY {
            self.roll(&mut appender)?;
        }
        let Head { file, end, synced, .. } = self.head()?;
        let record = packed.finish(time, synced.within(end.arena), self.id.seed_at(end));
        self.extend(&*file, end, &[&record])?;
        self.head.lock().end = end.plus(record.len());
        if let Some((hash, directory)) = &mut appender.summary {
            hash.update(&record);
            directory.add(Listed { offset: end.offset, time, table });
        }
        appender.blocks += table.rows().len();
        let whole_pages = end.offset & !0xffff;
        if whole_pages >= appender.hinted + WRITE_BEHIND {
            file.write_behind(appender.hinted.into(), (whole_pages - appender.hinted).into());
            appender.hinted = whole_pages;
        }
        Ok(end)
    }

    /// Writes the header of the open arena, if there was no room for it at the start.
    fn begin(&self) -> Result<()> {
        let Head { file, end, .. } = self.head()?;
        if end.offset == 0 {
            self.extend(&*file, end, &[&arena::header(self.id, end.arena)])?;
            self.head.lock().end.offset = HEADER_LEN;
        }
        Ok(())
    }

    fn extend(&self, file: &dyn Segment, end: Position, parts: &[&[u8]]) -> Result<()> {
        file.write(end.offset.into(), parts).map_err(|cause| {
            let _ = file.resize(end.offset.into());
            self.folder.blame(&arena::name(end.arena))(cause)
        })
    }

    /// Seals an arena if it is still open, however little it holds, and starts the next.
    pub fn seal(&self, arena: u32) -> Result<()> {
        let mut appender = self.appender.lock();
        if self.end().arena == arena { self.roll(&mut appender) } else { Ok(()) }
    }

    /// Finishes a seal that a crash interrupted.
    pub fn resume(&self) -> Result<()> {
        let mut appender = self.appender.lock();
        if appender.sealed { self.roll(&mut appender) } else { Ok(()) }
    }

    fn roll(&self, appender: &mut Appender) -> Result<()> {
        self.begin()?;
        let Head { file, end, .. } = self.head()?;
        if !appender.sealed {
            let (hash, directory) = match appender.summary.clone() {
                Some(summary) => summary,
                None => self.summarise(&*file, end)?,
            };
            // A mark or an index must never point past a seal, so the end stays where it is.
            self.extend(&*file, end, &[&directory.with_seal(self.id, end, hash)])?;
            appender.sealed = true;
        }
        let _flushing = self.flushing.lock();
        self.head()?;
        file.flush().map_err(|cause| self.give_up(cause))?;

        let number = end.arena.checked_add(1).ok_or_else(|| Error::damaged("the log is full"))?;
        let name = arena::name(number);
        let header = arena::header(self.id, number);
        let file = self.folder.create(&name).map_err(self.folder.blame(&name))?;
        file.write(0, &[&header]).map_err(self.folder.blame(&name))?;
        if let Err(cause) = self.folder.flush() {
            return Err(self
                .head
                .lock()
                .broken
                .insert(unflushed(self.folder.path(), cause))
                .clone());
        }
        let synced = Position::start_of(number);
        *self.head.lock() = Head { file, end: synced.plus(header.len()), synced, broken: None };
        *appender = Appender { summary: Some(summary_of(&header)), ..Appender::default() };
        self.note(synced);
        Ok(())
    }

    fn summarise(&self, file: &dyn Segment, end: Position) -> Result<(Xxh3Default, Directory)> {
        let bytes = read_around_errors(file, 0, end.offset as usize);
        let bytes = bytes.map_err(self.folder.blame(&arena::name(end.arena)))?;
        let directory = Scan::of(&bytes, self.id, Position::start_of(end.arena))?.directory();
        Ok((summary_of(&bytes).0, directory))
    }

    /// Makes all that was appended durable. Callers that arrive during a flush share the next.
    /// Returns whether this one went to the disk.
    pub fn flush(&self) -> Result<bool> {
        let wanted = self.end();
        let _flushing = self.flushing.lock();
        let Head { file, end, synced, .. } = self.head()?;
        if synced >= wanted {
            if self.marker.get().synced < synced {
                self.note(synced);
            }
            return Ok(false);
        }
        file.flush().map_err(|cause| self.give_up(cause))?;
        self.head.lock().synced = end;
        self.note(end);
        Ok(true)
    }

    fn note(&self, synced: Position) {
        self.marker.update(|mark| {
            mark.synced = synced;
            if mark.waiting_since == 0 {
                mark.waiting_since = super::now();
            }
        });
    }

    fn give_up(&self, cause: std::io::Error) -> Error {
        let mut head = self.head.lock();
        // The kernel may go on showing pages that it failed to write. The next start must not
        // take those for safe.
        let _ = head.file.resize(head.synced.max(self.inherited).offset.into());
        let path = self.folder.path().join(arena::name(head.end.arena));
        head.broken.insert(unflushed(&path, cause)).clone()
    }
}

fn unflushed(path: &std::path::Path, cause: std::io::Error) -> Error {
    let path = path.display();
    Error::io(format!("no more writes until the server restarts: cannot flush {path}"), cause)
}

fn summary_of(start: &[u8]) -> (Xxh3Default, Directory) {
    let mut hash = Xxh3Default::new();
    hash.update(start);
    (hash, Directory::default())
}

/// Where the last arena's records end, and whether a whole directory and seal follow.
/// A gap before `promised` is damage and stays. A later one is where the crash tore the log.
fn sound_end(
    scan: &Scan,
    tail: &[u8],
    (id, start): (Id, Position),
    promised: u32,
) -> Result<(u32, bool)> {
    if let Some(torn) = scan.gaps.iter().find(|gap| gap.end > promised) {
        return Ok((torn.start.max(promised), false));
    }
    let Some(seal) = &scan.seal else {
        let last = scan.records.last().map(|(offset, record)| offset + record.len as u32);
        return Ok((last.unwrap_or(0).max(promised), false));
    };
    let stored = tail.get(seal.directory.saturating_sub(start.offset) as usize..);
    let place = Position { offset: seal.directory, ..start };
    let whole = Directory::decode(stored.unwrap_or_default(), id, place)?.is_some();
    Ok((seal.directory.max(promised), whole))
}
