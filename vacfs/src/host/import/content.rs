//! Storing contents: holes, blocks that the old archive has, and SHA-1 collisions.
//!
//! Venti reports collisions only at a sync, and only by score. So the files are read again, and this
//! time a block with such a score is compared with Venti's. If it differs, its stream is stored in
//! small leaves, which splits the colliding bytes.

use std::collections::{BTreeMap, HashSet};
use std::io::Read;
use std::num::NonZeroU64;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use rustix::fs::{Advice, SeekFrom};
use ventistore::builder::Builder;
use ventistore::entry::{Entry, MIN_BLOCK};
use ventistore::{BlockType, Score, Venti, Writer, tree};

use super::scan::Opened;
use super::{Context, Stats};
use crate::error::{Error, Result};
use crate::format::{Item, Kind, Time};
use crate::host::pipeline::BATCH_BYTES;
use crate::host::sys;

/// How much is read in one call. It stays in the processor's cache until it is hashed.
const CHUNK: usize = 256 << 10;
/// Standard input cannot be read again, so this much is kept until Venti has synced it.
const WINDOW: usize = 32 << 20;

/// A stream, and the number of its leaves that are not holes.
pub(super) type Stored = (Entry, u64);

pub(super) struct Sink<'a> {
    context: Context<'a>,
    venti: Arc<dyn Venti>,
    out: Box<dyn Writer>,
    collided: HashSet<Score>,
    buffer: Vec<u8>,
    pub stats: Stats,
}

impl Writer for Sink<'_> {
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
}

/// A stream under way.
struct Stream {
    builder: Builder,
    filled: u64,
}

impl Stream {
    fn new(shape: Entry) -> Stream {
        Stream { builder: Builder::new(shape), filled: 0 }
    }

    fn push(&mut self, sink: &mut Sink, leaf: &[u8]) -> Result<Score> {
        let score = self.builder.push(sink, leaf)?;
        self.filled += u64::from(!score.is_zero());
        Ok(score)
    }

    fn finish(self, sink: &mut Sink, size: u64) -> Result<Stored> {
        Ok((self.builder.finish(sink, size)?, self.filled))
    }
}

impl<'a> Sink<'a> {
    pub fn new(context: Context<'a>, venti: Arc<dyn Venti>) -> Sink<'a> {
        let out = venti.writer();
        let collided = HashSet::new();
        let stats = Stats::default();
        Sink { context, venti, out, collided, buffer: vec![0; CHUNK], stats }
    }

    /// Syncs. Returns the scores that were not known to collide, and do.
    pub fn settle(&mut self) -> Result<Vec<Score>> {
        match self.sync() {
            Err(ventistore::Error::Collision(mut scores)) => {
                scores.retain(|&score| self.collided.insert(score));
                Ok(scores)
            }
            other => Ok(other.map(|()| Vec::new())?),
        }
    }

    fn shapes(&self) -> [Entry; 2] {
        let usual = Entry::empty(false, self.context.job.block_size);
        [usual, Entry { dsize: MIN_BLOCK as u16, ..usual }]
    }

    fn in_any_shape(
        &mut self,
        store: impl Fn(&mut Self, Entry) -> Result<Stored>,
    ) -> Result<Stored> {
        let [usual, split] = self.shapes();
        match store(self, usual) {
            Err(Error::Store(ventistore::Error::Collision(_))) => store(self, split),
            other => other,
        }
    }

    pub fn bytes(&mut self, bytes: &[u8]) -> Result<Stored> {
        self.in_any_shape(|sink, shape| {
            let mut stream = Stream::new(shape);
            for leaf in bytes.chunks(shape.dsize.into()) {
                stream.push(sink, leaf)?;
            }
            stream.finish(sink, bytes.len() as u64)
        })
    }

    /// Stores a file as far as the size that it had when it was opened.
    pub fn file(&mut self, source: &Opened) -> Result<Stored> {
        self.in_any_shape(|sink, shape| {
            let mut buffer = std::mem::take(&mut sink.buffer);
            let stored = sink.read_file(source, shape, &mut buffer);
            sink.buffer = buffer;
            stored
        })
    }

    fn read_file(&mut self, source: &Opened, shape: Entry, buffer: &mut [u8]) -> Result<Stored> {
        let dsize = u64::from(shape.dsize);
        let mut stream = Stream::new(shape);
        let old = source.old.filter(|old| old.dsize == shape.dsize);
        let mut at = 0;
        let mut advised = BATCH_BYTES;
        while let Some(extent) = next_extent(source, at, dsize) {
            stream.builder.skip_to(self, extent.start / dsize)?;
            at = extent.start;
            while at < extent.end {
                let wanted = advised.max(at)..extent.end.min(at + 4 * BATCH_BYTES);
                if wanted.end >= wanted.start + BATCH_BYTES {
                    let len = NonZeroU64::new(wanted.end - wanted.start);
                    let _ = rustix::fs::fadvise(&source.file, wanted.start, len, Advice::WillNeed);
                    advised = wanted.end;
                }
                let len = (extent.end - at).min(CHUNK as u64 / dsize * dsize) as usize;
                let got = read_at(&source.file, &mut buffer[..len], at)?;
                let old = old.as_ref().map(|old| (old, source.unchanged));
                self.put_leaves(&mut stream, buffer[..got].chunks(dsize as usize), old)?;
                self.note_read(got);
                at += got as u64;
                if got < len {
                    return stream.finish(self, at);
                }
            }
        }
        stream.finish(self, source.size)
    }

    fn note_read(&mut self, bytes: usize) {
        self.stats.read += bytes as u64;
        self.context.report.advance(bytes as u64);
    }

    fn put_leaves(
        &mut self,
        stream: &mut Stream,
        leaves: std::slice::Chunks<u8>,
        old: Option<(&Entry, bool)>,
    ) -> Result<()> {
        let known = match old {
            Some((old, unchanged)) => self.known(old, unchanged, stream.builder.leaves(), &leaves),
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

    /// The scores of those `leaves` that `old` has in the same place. In a file that has changed, an
    /// equal score could be a collision that Venti would never get to see, so there the bytes decide.
    fn known(
        &self,
        old: &Entry,
        unchanged: bool,
        first: u64,
        leaves: &std::slice::Chunks<u8>,
    ) -> Vec<Option<Score>> {
        let blocks = self.context.reader.blocks();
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
        let mut stream = Stream::new(shape);
        let mut size = 0;
        let mut window = Vec::new();
        let mut scores = Vec::new();
        let mut rescued = BTreeMap::new();
        // Collisions are noted here, where `Sink::write` would refuse the ones that it knows.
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
                self.settle()?;
                let lost = std::mem::take(&mut self.collided);
                let first = stream.builder.leaves() - scores.len() as u64;
                for ((index, leaf), score) in (first..).zip(window.chunks(dsize)).zip(&scores) {
                    rescued.extend(lost.contains(score).then(|| (index, leaf.to_vec())));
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
        collided.extend(self.settle()?);
        if !collided.is_empty() {
            stored = self.reshape(&stored.0, &rescued, split)?;
        }
        self.stats.sent += size.min(stored.1 * u64::from(stored.0.dsize));
        let mut record = super::own_record(name, Kind::File, 0o644, Time::now());
        record.leaves = Some(stored.1);
        Ok(Item::file(record, stored.0))
    }

    /// Stores a stream again in another shape, with the `rescued` leaves in place of Venti's.
    fn reshape(
        &mut self,
        data: &Entry,
        rescued: &BTreeMap<u64, Vec<u8>>,
        shape: Entry,
    ) -> Result<Stored> {
        let blocks = self.context.reader.blocks();
        let dsize = usize::from(data.dsize);
        // So many leaves make a whole number of the new ones.
        let run = usize::from(shape.dsize);
        let mut stream = Stream::new(shape);
        for first in (0..data.leaves()).step_by(run) {
            let mut bytes = tree::read(blocks, data, first * dsize as u64, run * dsize)?;
            for (index, leaf) in (first..).zip(bytes.chunks_mut(dsize)) {
                rescued.get(&index).inspect(|own| leaf.copy_from_slice(own));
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
fn next_extent(source: &Opened, at: u64, dsize: u64) -> Option<Range<u64>> {
    let seek = |to| rustix::fs::seek(&source.file, to);
    let mut extent = at..source.size;
    if source.sparse && at < source.size {
        match seek(SeekFrom::Data(at)) {
            Err(rustix::io::Errno::NXIO) => return None,
            // A file system that cannot tell has its files read in full.
            Err(_) => {}
            Ok(data) => {
                let hole = seek(SeekFrom::Hole(data)).ok().filter(|&hole| hole > data.max(at));
                let end = hole.map_or(source.size, |hole| hole.next_multiple_of(dsize));
                extent = at.max(data / dsize * dsize)..end.min(source.size);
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
