//! Appending to the log: records, flushes, seals, and the recovery of its end after a crash.
//!
//! Every arena but the last is sealed and flushed. What survives a crash is a prefix of what was
//! appended, so a block that is present was never written after one that is lost.

use std::sync::Arc;

use parking_lot::Mutex;

use super::arena::{self, Directory, HEADER_LEN, Id, Position, RecordInfo, Scan, Summary};
use super::dir::{StoreDir, StoreFile};
use super::reader::read_around_errors;
use super::record::{PackedRecord, Table};
use super::settings::Settings;
use super::watermarks::WatermarkFile;
use crate::{Error, Result};

/// After this many bytes the kernel is told to start writing them, so that a later flush has little
/// left to do.
const WRITE_BEHIND: u32 = 2 << 20;

pub(super) struct Log {
    id: Id,
    dir: Arc<dyn StoreDir>,
    arena_size: u64,
    /// Where the log ended when it was opened. An earlier server may have synced everything before
    /// that, so a failed flush must not cut any of it off.
    inherited: Position,
    watermark_file: Arc<WatermarkFile>,
    appender: Mutex<Appender>,
    /// Held during a flush. If two flushes of one file ran at once, the kernel would report an
    /// error to only one of them.
    flushing: Mutex<()>,
    log_end: Mutex<LogEnd>,
}

#[derive(Clone)]
struct LogEnd {
    file: Arc<dyn StoreFile>,
    end: Position,
    synced: Position,
    /// Set by a failed flush, after which nothing can be promised until the store is reopened.
    poison: Option<Error>,
}

#[derive(Default)]
struct Appender {
    /// The hash and directory of the open arena, if this process has written all of it.
    summary: Option<Summary>,
    /// Blocks appended to the open arena by this process.
    blocks: usize,
    /// The seal is written, and the next arena is yet to be made.
    sealed: bool,
    hinted: u32,
}

/// What the index and the watermarks say about how far the log was flushed before this start.
pub(super) struct KnownDurable {
    /// Where the saved index ends. Recovery need not read the records before that.
    pub indexed: Position,
    /// How far the log was synced, or `None` if the watermarks were lost.
    pub synced: Option<Position>,
}

impl Log {
    /// Opens the last arena, `number`, and cuts off any end that a crash left incomplete.
    pub fn open(
        dir: Arc<dyn StoreDir>,
        settings: &Settings,
        watermark_file: Arc<WatermarkFile>,
        number: u32,
        KnownDurable { indexed, synced }: KnownDurable,
    ) -> Result<Log> {
        let id = settings.id;
        let name = arena::name(number);
        let error_for = dir.error_for(&name);
        let file = dir.create(&name).map_err(error_for)?;
        let durable = indexed.max(synced.unwrap_or_default()).within(number);
        if durable == 0 {
            dir.flush().map_err(error_for)?;
        }
        let size = file.size().map_err(error_for)?;
        if size > arena::MAX_LEN as u64 || durable as usize > arena::MAX_LEN {
            return Err(Error::Damaged(format!("arena {name} is longer than an arena can be")));
        }
        let header = read_around_errors(&*file, 0, 4096).map_err(error_for)?;
        if arena::parse_header(&header)?.is_some_and(|found| found != (id, number)) {
            let path = dir.path().join(&name);
            return Err(Error::Damaged(format!("{} is from another store", path.display())));
        }

        let start = Position { arena: number, offset: indexed.within(number) };
        let tail =
            read_around_errors(&*file, start.offset.into(), arena::MAX_LEN).map_err(error_for)?;
        let scan = Scan::of(&tail, id, start)?;
        let claimed = scan.records.iter().map(|(offset, record)| match synced {
            Some(_) => record.synced,
            None => *offset,
        });
        let durable = claimed.fold(durable, u32::max);
        let (end, sealed) = sound_end(&scan, &tail, (id, start), durable)?;
        let mut end = end.max(HEADER_LEN);
        let torn = !sealed && u64::from(end) < size;

        if u64::from(durable) > size {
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
            file.resize(end.into()).map_err(error_for)?;
        }
        if torn {
            // Make the cut durable. Otherwise, after another crash, a dropped record could reappear
            // behind new records that happen to end where it starts.
            file.flush().map_err(error_for)?;
        }
        let at = |offset| Position { arena: number, offset };
        let log_end = LogEnd { file, end: at(end), synced: at(durable.min(end)), poison: None };
        let summary = (end == HEADER_LEN).then(|| Summary::of(&fresh, Directory::default()));
        let appender = Mutex::new(Appender { summary, blocks: 0, sealed, hinted: end });
        let log_end = Mutex::new(log_end);
        let flushing = Mutex::default();
        Ok(Log {
            id,
            dir: dir.clone(),
            arena_size: settings.full_arena(),
            inherited: at(end),
            watermark_file,
            appender,
            flushing,
            log_end,
        })
    }

    pub fn end(&self) -> Position {
        self.log_end.lock().end
    }

    pub fn poison(&self) -> Option<Error> {
        self.log_end.lock().poison.clone()
    }

    fn log_end(&self) -> Result<LogEnd> {
        let log_end = self.log_end.lock().clone();
        log_end.poison.clone().map_or(Ok(log_end), Err)
    }

    /// Appends a record and returns its position. After a failure the log is as it was.
    pub fn append(&self, packed: PackedRecord, table: Table, time: u64) -> Result<Position> {
        let mut appender = self.appender.lock();
        self.write_header()?;
        let full = u64::from(self.end().offset) >= self.arena_size;
        if full || appender.sealed || appender.blocks * 23 >= arena::FULL_DIRECTORY {
            self.roll(&mut appender)?;
        }
        let LogEnd { file, end, synced, .. } = self.log_end()?;
        let record = packed.finish(time, synced.within(end.arena), self.id.seed_at(end));
        debug_assert!(!appender.sealed, "a record would follow the seal");
        debug_assert!(end.offset >= HEADER_LEN, "a record would overwrite the header");
        debug_assert!(synced <= end, "a record would overwrite synced bytes");
        self.extend(&*file, end, &[&record])?;
        self.log_end.lock().end = end.plus(record.len());
        if let Some(Summary { hash, directory }) = &mut appender.summary {
            hash.update(&record);
            directory.add(RecordInfo { offset: end.offset, time, table });
        }
        appender.blocks += table.rows().len();
        let whole_pages = end.offset & !0xffff;
        if whole_pages >= appender.hinted + WRITE_BEHIND {
            file.begin_flush(appender.hinted.into(), (whole_pages - appender.hinted).into());
            appender.hinted = whole_pages;
        }
        Ok(end)
    }

    /// Writes the header of the open arena, if there was no room for it at the start.
    fn write_header(&self) -> Result<()> {
        let LogEnd { file, end, .. } = self.log_end()?;
        if end.offset == 0 {
            self.extend(&*file, end, &[&arena::header(self.id, end.arena)])?;
            self.log_end.lock().end.offset = HEADER_LEN;
        }
        Ok(())
    }

    fn extend(&self, file: &dyn StoreFile, end: Position, parts: &[&[u8]]) -> Result<()> {
        file.write(end.offset.into(), parts).map_err(|cause| {
            let _ = file.resize(end.offset.into());
            self.dir.error_for(&arena::name(end.arena))(cause)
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
        self.write_header()?;
        let LogEnd { file, end, .. } = self.log_end()?;
        if !appender.sealed {
            let summary = match appender.summary.clone() {
                Some(summary) => summary,
                None => self.summarise(&*file, end)?,
            };
            // The watermarks and the index must never point past a seal, so the log's end is not
            // advanced.
            self.extend(&*file, end, &[&summary.directory_and_seal(self.id, end)])?;
            appender.sealed = true;
        }
        let _flushing = self.flushing.lock();
        self.log_end()?;
        file.flush().map_err(|cause| self.poison_after(cause))?;

        let number = end.arena.checked_add(1).ok_or_else(|| Error::damaged("the log is full"))?;
        let name = arena::name(number);
        let header = arena::header(self.id, number);
        let file = self.dir.create(&name).map_err(self.dir.error_for(&name))?;
        file.write(0, &[&header]).map_err(self.dir.error_for(&name))?;
        if let Err(cause) = self.dir.flush() {
            return Err(self
                .log_end
                .lock()
                .poison
                .insert(unflushed(self.dir.path(), cause))
                .clone());
        }
        let synced = Position::start_of(number);
        *self.log_end.lock() =
            LogEnd { file, end: synced.plus(header.len()), synced, poison: None };
        *appender = Appender {
            summary: Some(Summary::of(&header, Directory::default())),
            ..Appender::default()
        };
        self.record_synced(synced);
        Ok(())
    }

    fn summarise(&self, file: &dyn StoreFile, end: Position) -> Result<Summary> {
        let read = |at: Position, len| {
            read_around_errors(file, at.offset.into(), len)
                .map_err(|cause| self.dir.error_for(&arena::name(at.arena))(cause))
        };
        let start = Position::start_of(end.arena);
        let header = Summary::of(&read(start, HEADER_LEN as usize)?, Directory::default());
        let first = Position { offset: HEADER_LEN, ..start };
        if let Some(summary) = header.with_records(self.id, first, end.offset, read)? {
            return Ok(summary);
        }
        let bytes = read(start, end.offset as usize)?;
        let directory = Scan::of(&bytes, self.id, start)?.directory();
        Ok(Summary::of(&bytes, directory))
    }

    /// Makes all that was appended durable. Callers that arrive during a flush share the next.
    /// Returns whether this one went to the disk.
    pub fn flush(&self) -> Result<bool> {
        let wanted = self.end();
        let _flushing = self.flushing.lock();
        let LogEnd { file, end, synced, .. } = self.log_end()?;
        if synced >= wanted {
            if self.watermark_file.get().synced < synced {
                self.record_synced(synced);
            }
            return Ok(false);
        }
        file.flush().map_err(|cause| self.poison_after(cause))?;
        self.log_end.lock().synced = end;
        self.record_synced(end);
        Ok(true)
    }

    fn record_synced(&self, synced: Position) {
        debug_assert!(
            synced <= self.log_end.lock().synced,
            "the watermark would be ahead of the disk"
        );
        self.watermark_file.update(|watermarks| {
            watermarks.synced = synced;
            if watermarks.waiting_since == 0 {
                watermarks.waiting_since = super::now();
            }
        });
    }

    fn poison_after(&self, cause: std::io::Error) -> Error {
        let mut log_end = self.log_end.lock();
        // The kernel may keep pages in its cache that it failed to write. Cut them off, so that the
        // next start does not take them for durable.
        let _ = log_end.file.resize(log_end.synced.max(self.inherited).offset.into());
        let path = self.dir.path().join(arena::name(log_end.end.arena));
        log_end.poison.insert(unflushed(&path, cause)).clone()
    }
}

fn unflushed(path: &std::path::Path, cause: std::io::Error) -> Error {
    let path = path.display();
    Error::io(format!("no more writes until the server restarts: cannot flush {path}"), cause)
}

/// Where the last arena's records end, and whether a whole directory and seal follow.
///
/// A gap is a range without a sound record. One before `durable` is damage, and stays. One after it
/// is a write that a crash interrupted, and the log ends there.
fn sound_end(
    scan: &Scan,
    tail: &[u8],
    (id, start): (Id, Position),
    durable: u32,
) -> Result<(u32, bool)> {
    if let Some(torn) = scan.gaps.iter().find(|gap| gap.end > durable) {
        return Ok((torn.start.max(durable), false));
    }
    let Some(seal) = &scan.seal else {
        let last = scan.records.last().map(|(offset, record)| offset + record.len as u32);
        return Ok((last.unwrap_or(0).max(durable), false));
    };
    let stored = tail.get(seal.directory.saturating_sub(start.offset) as usize..);
    let position = Position { offset: seal.directory, ..start };
    let whole = Directory::decode(stored.unwrap_or_default(), id, position)?.is_some();
    Ok((seal.directory.max(durable), whole))
}
