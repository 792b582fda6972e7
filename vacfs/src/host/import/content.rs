//! Stores the contents of files. It skips holes and blocks that the old archive has, and survives
//! SHA-1 collisions.
//!
//! Venti reports collisions only at a sync, and only by score. So the files are then read again,
//! and each block with such a score is compared with Venti's. If the two differ, the block's stream
//! is stored in small leaves. That splits the colliding bytes over blocks with other scores.

use std::collections::{BTreeMap, HashSet};
use std::io::Read;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use nix::sys::statfs::{PROC_SUPER_MAGIC, fstatfs};
use nix::unistd::{Whence, lseek};
use ventistore::builder::Builder;
use ventistore::entry::{Entry, MIN_BLOCK};
use ventistore::{BlockType, Score, Venti, Writer, tree};

use super::scan::{OldContent, OpenFile};
use super::{ImportContext, Stats};
use crate::error::{Errno, Error, Result};
use crate::format::{Item, Kind, Time};
use crate::host::pipeline::BATCH_BYTES;
use crate::host::sys;

/// How much is read in one call. It stays in the processor's cache until it is hashed.
const CHUNK: usize = 256 << 10;
/// Standard input cannot be read again, so this much is kept until Venti has synced it.
const WINDOW: usize = 32 << 20;
/// The most that is stored of a file whose size says 0. Some such files have no end.
const MAX_UNSIZED: usize = 16 << 20;

/// A stream that has been written.
pub(super) struct StoredStream {
    pub data: Entry,
    /// The number of its leaves that are not holes.
    pub leaves: u64,
}

pub(super) struct ContentWriter<'a> {
    context: ImportContext<'a>,
    venti: Arc<dyn Venti>,
    out: Box<dyn Writer>,
    collided: HashSet<Score>,
    buffer: Vec<u8>,
    pub stats: Stats,
}

impl Writer for ContentWriter<'_> {
    fn write(&mut self, kind: BlockType, data: &[u8]) -> ventistore::Result<Score> {
        let score = self.out.write(kind, data)?;
        if self.collided.contains(&score) {
            match self.venti.read(score, kind) {
                Ok(stored) if stored == data => {}
                Ok(_) | Err(ventistore::Error::Refused(_)) => {
                    return Err(ventistore::Error::Collision(vec![score]));
                }
                Err(error) => return Err(error),
            }
        }
        Ok(score)
    }

    fn sync(&mut self) -> ventistore::Result<()> {
        self.out.sync()
    }

    fn build_on(&mut self, score: Score, kind: BlockType) {
        self.out.build_on(score, kind);
    }
}

/// A stream that is being written.
struct StreamWriter {
    builder: Builder,
    /// The number of leaves so far that are not holes.
    filled: u64,
}

impl StreamWriter {
    fn new(shape: Entry) -> StreamWriter {
        StreamWriter { builder: Builder::new(shape), filled: 0 }
    }

    fn push(&mut self, contents: &mut ContentWriter, leaf: &[u8]) -> Result<Score> {
        let score = self.builder.push(contents, leaf)?;
        self.filled += u64::from(!score.is_zero());
        Ok(score)
    }

    fn finish(self, contents: &mut ContentWriter, size: u64) -> Result<StoredStream> {
        debug_assert!(self.filled <= self.builder.leaves());
        Ok(StoredStream { data: self.builder.finish(contents, size)?, leaves: self.filled })
    }
}

impl<'a> ContentWriter<'a> {
    pub fn new(context: ImportContext<'a>, venti: Arc<dyn Venti>) -> ContentWriter<'a> {
        let out = venti.writer();
        let collided = HashSet::new();
        let stats = Stats::default();
        ContentWriter { context, venti, out, collided, buffer: vec![0; CHUNK], stats }
    }

    /// Syncs, and returns the colliding scores that were not known before.
    pub fn sync_for_collisions(&mut self) -> Result<Vec<Score>> {
        match self.sync() {
            Err(ventistore::Error::Collision(mut scores)) => {
                scores.retain(|&score| self.collided.insert(score));
                Ok(scores)
            }
            other => Ok(other.map(|()| Vec::new())?),
        }
    }

    /// Empty streams with the usual leaves, and with the small leaves that avoid a collision.
    fn shapes(&self) -> [Entry; 2] {
        let usual = Entry::empty(false, self.context.job.block_size);
        [usual, Entry { dsize: MIN_BLOCK as u16, ..usual }]
    }

    fn in_any_shape(
        &mut self,
        store: impl Fn(&mut Self, Entry) -> Result<StoredStream>,
    ) -> Result<StoredStream> {
        let [usual, split] = self.shapes();
        match store(self, usual) {
            Err(Error::Store(ventistore::Error::Collision(_))) => store(self, split),
            other => other,
        }
    }

    pub fn bytes(&mut self, bytes: &[u8]) -> Result<StoredStream> {
        self.in_any_shape(|contents, shape| {
            let mut stream = StreamWriter::new(shape);
            for leaf in bytes.chunks(shape.dsize.into()) {
                stream.push(contents, leaf)?;
            }
            stream.finish(contents, bytes.len() as u64)
        })
    }

    /// Stores a file as far as the size that it had when it was opened.
    pub fn file(&mut self, open_file: &OpenFile) -> Result<StoredStream> {
        self.in_any_shape(|contents, shape| {
            let mut buffer = std::mem::take(&mut contents.buffer);
            let stored = contents.read_file(open_file, shape, &mut buffer);
            contents.buffer = buffer;
            stored
        })
    }

    /// Stores a file whose size says 0. It may have content all the same, as those in `/proc` do.
    pub fn unsized_file(&mut self, open_file: &OpenFile, name: &[u8]) -> Result<StoredStream> {
        let file = &open_file.file;
        if name == b"kmsg" && fstatfs(file)?.filesystem_type() == PROC_SUPER_MAGIC {
            return Err(Error::invalid(
                "left out: reading it would take messages from the system's log",
            ));
        }
        let mut bytes = Vec::new();
        loop {
            let got = read_at(file, &mut self.buffer, bytes.len() as u64)?;
            bytes.extend(&self.buffer[..got]);
            if bytes.len() > MAX_UNSIZED {
                return Err(Error::invalid(
                    "left out: its size says 0, but it has over 16 MiB; `vac -i NAME < FILE` stores it",
                ));
            } else if got < self.buffer.len() {
                break;
            }
        }
        let unchanged = matches!(open_file.old, Some(OldContent::Unchanged(_))) && bytes.is_empty();
        self.stats.unchanged += u64::from(unchanged && self.context.job.quick);
        self.note_read(bytes.len());
        self.stats.sent += bytes.len() as u64;
        self.bytes(&bytes)
    }

    fn read_file(
        &mut self,
        open_file: &OpenFile,
        shape: Entry,
        buffer: &mut [u8],
    ) -> Result<StoredStream> {
        let dsize = u64::from(shape.dsize);
        let mut stream = StreamWriter::new(shape);
        let old = open_file.old.filter(|old| old.data().dsize == shape.dsize);
        let mut at = 0;
        let mut advised = BATCH_BYTES;
        while let Some(extent) = next_extent(open_file, at, dsize) {
            stream.builder.skip_to(self, extent.start / dsize)?;
            at = extent.start;
            while at < extent.end {
                let wanted = advised.max(at)..extent.end.min(at + 4 * BATCH_BYTES);
                if wanted.end >= wanted.start + BATCH_BYTES {
                    sys::will_need(&open_file.file, wanted.start, wanted.end - wanted.start);
                    advised = wanted.end;
                }
                let len = (extent.end - at).min(CHUNK as u64 / dsize * dsize) as usize;
                let got = read_at(&open_file.file, &mut buffer[..len], at)?;
                self.put_leaves(&mut stream, buffer[..got].chunks(dsize as usize), old)?;
                self.note_read(got);
                at += got as u64;
                if got < len {
                    return stream.finish(self, at);
                }
            }
        }
        stream.finish(self, open_file.size)
    }

    fn note_read(&mut self, bytes: usize) {
        self.stats.read += bytes as u64;
        self.context.report.advance(bytes as u64);
    }

    fn put_leaves(
        &mut self,
        stream: &mut StreamWriter,
        leaves: std::slice::Chunks<u8>,
        old: Option<OldContent>,
    ) -> Result<()> {
        let known = match old {
            Some(old) => self.reusable_scores(old, stream.builder.leaves(), &leaves),
            None => Vec::new(),
        };
        for (index, leaf) in leaves.enumerate() {
            if let Some(&Some(score)) = known.get(index) {
                stream.builder.push_score(self, score)?;
                stream.filled += 1;
            } else if !stream.push(self, leaf)?.is_zero() {
                self.stats.sent += leaf.len() as u64;
            }
        }
        Ok(())
    }

    /// For each of `leaves`, its score if `old` has the same leaf at the same position.
    ///
    /// In a file that may have changed, an equal score could be a collision. Venti would never see
    /// it, because the block would not be sent. So for such a file the old block is fetched and
    /// compared.
    fn reusable_scores(
        &self,
        old: OldContent,
        first: u64,
        leaves: &std::slice::Chunks<u8>,
    ) -> Vec<Option<Score>> {
        let blocks = self.context.reader.blocks();
        let unchanged = matches!(old, OldContent::Unchanged(_));
        let old = &old.data();
        let end = first + leaves.len() as u64;
        let scores = tree::leaf_scores(blocks, old, first..end).unwrap_or_default();
        let leaves = || leaves.clone().map(|leaf| BlockType::DATA.truncate(leaf));
        let equal = |(score, leaf): (Score, &[u8])| {
            (!score.is_zero() && (self.context.job.hash)(leaf) == score).then_some(score)
        };
        let mut known: Vec<_> = scores.into_iter().zip(leaves()).map(equal).collect();
        if !unchanged && known.iter().any(Option::is_some) {
            tree::read_ahead(blocks, old, first..end + BATCH_BYTES / u64::from(old.dsize));
            for (known, leaf) in known.iter_mut().zip(leaves()) {
                let holds = |&score: &Score| {
                    blocks.get(score, BlockType::DATA).is_ok_and(|stored| *stored == *leaf)
                };
                *known = known.filter(holds);
            }
        }
        known
    }

    /// Stores all that `from` gives as a file called `name`.
    pub fn input(&mut self, name: &[u8], from: &mut dyn Read) -> Result<Item> {
        let [shape, split] = self.shapes();
        let dsize = usize::from(shape.dsize);
        let mut stream = StreamWriter::new(shape);
        let mut size = 0;
        let mut window = Vec::new();
        let mut scores = Vec::new();
        let mut colliding_leaves = BTreeMap::new();
        // Colliding scores are moved here from `self.collided`. Left there, they would make `write`
        // fail, and the input cannot be read again.
        let mut collided = HashSet::new();
        loop {
            let start = window.len();
            let len = CHUNK / dsize * dsize;
            let got = from.take(len as u64).read_to_end(&mut window);
            let got = got.map_err(|e| ventistore::Error::io("cannot read standard input", e))?;
            for leaf in window[start..].chunks(dsize) {
                scores.push(stream.push(self, leaf)?);
            }
            self.note_read(got);
            size += got as u64;
            if got < len || window.len() >= WINDOW {
                self.sync_for_collisions()?;
                let lost = std::mem::take(&mut self.collided);
                let first = stream.builder.leaves() - scores.len() as u64;
                for ((index, leaf), score) in (first..).zip(window.chunks(dsize)).zip(&scores) {
                    colliding_leaves.extend(lost.contains(score).then(|| (index, leaf.to_vec())));
                }
                collided.extend(lost);
                window.clear();
                scores.clear();
            }
            if got < len {
                break;
            }
        }
        let mut stored = stream.finish(self, size)?;
        collided.extend(self.sync_for_collisions()?);
        if !collided.is_empty() {
            stored = self.reblock(&stored.data, &colliding_leaves, split)?;
        }
        self.stats.sent += size.min(stored.leaves * u64::from(stored.data.dsize));
        let mut record = super::own_record(name, Kind::File, 0o644, Time::now());
        record.leaves = Some(stored.leaves);
        Ok(Item::file(record, stored.data))
    }

    /// Stores a stream again with the block sizes of `shape`. The bytes come from Venti, except for
    /// the `colliding_leaves`, for which Venti has other bytes.
    fn reblock(
        &mut self,
        data: &Entry,
        colliding_leaves: &BTreeMap<u64, Vec<u8>>,
        shape: Entry,
    ) -> Result<StoredStream> {
        let blocks = self.context.reader.blocks();
        let dsize = usize::from(data.dsize);
        // This many old leaves hold a whole number of new leaves.
        let run = usize::from(shape.dsize);
        let mut stream = StreamWriter::new(shape);
        for first in (0..data.leaves()).step_by(run) {
            let mut bytes = tree::read(blocks, data, first * dsize as u64, run * dsize)?;
            for (index, leaf) in (first..).zip(bytes.chunks_mut(dsize)) {
                if let Some(own) = colliding_leaves.get(&index) {
                    leaf.copy_from_slice(own);
                }
            }
            for leaf in bytes.chunks(shape.dsize.into()) {
                stream.push(self, leaf)?;
            }
        }
        let stored = stream.finish(self, data.size)?;
        self.sync()?;
        Ok(stored)
    }
}

/// The next run of leaves from `at` on that may hold data, cut off at the file's size.
fn next_extent(open_file: &OpenFile, at: u64, dsize: u64) -> Option<Range<u64>> {
    let seek = |from: u64, to| lseek(&open_file.file, from as i64, to).map(|offset| offset as u64);
    let mut extent = at..open_file.size;
    if open_file.sparse && at < open_file.size {
        match seek(at, Whence::SeekData) {
            Err(Errno::ENXIO) => return None,
            // If the file system cannot report holes, the file is read in full.
            Err(_) => {}
            Ok(data) => {
                let hole = seek(data, Whence::SeekHole).ok().filter(|&hole| hole > data.max(at));
                let end = hole.map_or(open_file.size, |hole| hole.next_multiple_of(dsize));
                extent = at.max(data / dsize * dsize)..end.min(open_file.size);
            }
        }
    }
    (!extent.is_empty()).then_some(extent)
}

/// Fills `buffer`, unless the file ends first.
fn read_at(file: &std::fs::File, buffer: &mut [u8], at: u64) -> Result<usize> {
    let mut filled = 0;
    while filled < buffer.len() {
        match file.read_at(&mut buffer[filled..], at + filled as u64) {
            Ok(0) => break,
            Ok(got) => filled += got,
            Err(error) if error.kind() == std::io::ErrorKind::Interrupted => {}
            Err(error) => return Err(sys::errno(error)),
        }
    }
    Ok(filled)
}
