//! A run: the index of one range of the log, in a file that never changes.
//!
//! The file is a header page, a Bloom filter, and pages of sorted entries. A digest determines its
//! home page. Its entry lies there or, if that page is full, in the next with room. So a lookup
//! needs no table in memory, and usually takes one read.

use std::ops::Range;
use std::sync::Arc;

use parking_lot::RwLock;
use xxhash_rust::xxh3::{Xxh3Default, xxh3_64_with_seed};

use super::filter::{self, Filter, LINE, MAX_FOLDS, part};
use crate::codec::Put;
use crate::store::arena::{Id, Position};
use crate::store::dir::{StoreDir, StoreFile};
use crate::store::frame::{self, Magic};
use crate::{Error, Result};

const MAGIC: &Magic = b"Vidx";
/// `count[8]`, up to 63 of `digest[8] position[8]`, `checksum[8]`.
const PAGE: usize = 1024;
const PAGE_FULL: usize = 63;
const PAGE_TARGET: u64 = 52;
/// Files are written and read through in pieces of this size.
const IO_CHUNK: usize = 256 << 10;

/// A key's digest, and the record that holds the block.
pub(crate) type IndexEntry = (u64, Position);

/// What a run, or the part of the index in memory, covers.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Span {
    pub log: Range<Position>,
    pub blocks: u64,
    /// The blocks' length before compression.
    pub bytes: u64,
}

impl Span {
    pub fn name(&self) -> String {
        format!("{:016x}-{:016x}", self.log.start.bits(), self.log.end.bits())
    }
}

pub(crate) struct Run {
    pub span: Span,
    /// How many of the entries stand for removed blocks.
    pub tombstones: u64,
    path: String,
    file: Arc<dyn StoreFile>,
    seed: u64,
    layout: Layout,
    filter_sum: u64,
    /// The filter, and how often it was halved.
    filter: RwLock<(Filter, Option<u32>)>,
}

#[derive(Clone, Copy)]
struct Layout {
    lines: u64,
    /// The number of pages that digests pick from.
    home_pages: u64,
    pages: u64,
}

impl Layout {
    fn page_at(&self, page: u64) -> u64 {
        (PAGE as u64 + self.lines * LINE as u64).next_multiple_of(PAGE as u64) + page * PAGE as u64
    }
}

fn put_words(out: &mut Vec<u8>, words: &[u64]) {
    for &word in words {
        out.put_u64(word);
    }
}

fn page_sum(page: &[u8], seed: u64, number: u64) -> [u8; 8] {
    xxh3_64_with_seed(&page[..PAGE - 8], seed ^ number).to_be_bytes()
}

impl Run {
    /// Opens a run, without its filter.
    pub fn open(dir: &(dyn StoreDir + 'static), name: &str, id: Id) -> Result<Run> {
        let file = dir.open(name).map_err(dir.error_for(name))?;
        Run::in_file(file, dir.path().join(name).display().to_string(), name, id)
    }

    fn in_file(file: Arc<dyn StoreFile>, path: String, name: &str, id: Id) -> Result<Run> {
        let unreadable = |cause| Error::Damaged(format!("cannot read {path}: {cause}"));
        let head = file.read_up_to(0, PAGE).map_err(unreadable)?;
        let damaged = || Error::Damaged(format!("the index file {path} is damaged"));
        let mut body = frame::body(&head, MAGIC, id.seed())?.ok_or_else(damaged)?;
        let log = Position::from_bits(body.u64()?)..Position::from_bits(body.u64()?);
        let span = Span { log, blocks: body.u64()?, bytes: body.u64()? };
        let layout = Layout { lines: body.u64()?, home_pages: body.u64()?, pages: body.u64()? };
        let size = file.size().map_err(unreadable)?;
        let fits = layout.lines.max(layout.pages).max(span.blocks) < size.min(1 << 48)
            && layout.lines.is_multiple_of(1 << MAX_FOLDS)
            && layout.home_pages <= layout.pages
            && layout.page_at(layout.pages) == size;
        if !fits || span.name() != name || span.log.is_empty() {
            return Err(damaged());
        }
        let filter_sum = body.u64()?;
        let tombstones = body.u64().unwrap_or(0).min(span.blocks);
        let seed = xxh3_64_with_seed(name.as_bytes(), id.seed());
        Ok(Run {
            span,
            tombstones,
            path,
            file,
            seed,
            layout,
            filter_sum,
            filter: RwLock::default(),
        })
    }

    /// Writes a run of at most `span.blocks` entries, which come sorted.
    pub fn write(
        dir: &(dyn StoreDir + 'static),
        id: Id,
        span: &Span,
        entries: impl Iterator<Item = Result<IndexEntry>>,
    ) -> Result<Run> {
        let name = span.name();
        let seed = xxh3_64_with_seed(name.as_bytes(), id.seed());
        let lines = filter::lines_for(span.blocks);
        let home_pages = span.blocks / PAGE_TARGET + 1;
        dir.publish(&name, |file| {
            let put =
                |at: u64, bytes: &[u8]| file.write(at, &[bytes]).map_err(dir.error_for(&name));
            let mut out = RunWriter::new(Layout { lines, home_pages, pages: 0 }, seed, &put);
            for entry in entries {
                out.add(entry?)?;
            }
            out.advance(lines, home_pages.max(out.layout.pages + 1))?;
            out.spill(0)?;
            debug_assert!(out.blocks <= span.blocks, "the filter was sized for fewer entries");
            let fields = [span.log.start.bits(), span.log.end.bits(), out.blocks, span.bytes];
            let mut fields =
                [fields, [lines, home_pages, out.layout.pages, out.filter_sum.digest()]].concat();
            fields.extend(Some(out.tombstones).filter(|&count| count > 0));
            put(0, &frame::encode(MAGIC, id.seed(), |body| put_words(body, &fields)))
        })?;
        Run::open(dir, &name, id)
    }

    pub fn full_filter_size(&self) -> u64 {
        self.layout.lines * LINE as u64
    }

    pub fn filter_size(&self) -> u64 {
        (self.filter.read().0.0.len() * LINE) as u64
    }

    /// Loads the filter, halved `folds` times. With more than [`MAX_FOLDS`], the run keeps no
    /// filter.
    pub fn load_filter(&self, folds: u32) -> Result<()> {
        if self.filter.read().1 == Some(folds) {
            return Ok(());
        }
        *self.filter.write() = (Filter::default(), None);
        let mut filter = Filter::default();
        let mut sum = Xxh3Default::new();
        if folds <= MAX_FOLDS {
            filter.0.reserve_exact((self.layout.lines >> folds) as usize);
            for at in (0..self.full_filter_size()).step_by(IO_CHUNK) {
                let len = (self.full_filter_size() - at).min(IO_CHUNK as u64) as usize;
                let piece = self.read(PAGE as u64 + at, len)?;
                sum.update(&piece);
                filter.extend(piece.as_chunks().0, folds);
            }
            if sum.digest() != self.filter_sum {
                return Err(Error::Damaged(format!("the filter in {} is damaged", self.path)));
            }
        }
        *self.filter.write() = (filter, Some(folds));
        Ok(())
    }

    fn read(&self, offset: u64, len: usize) -> Result<Vec<u8>> {
        let mut bytes = vec![0; len];
        let unreadable = |cause| Error::Damaged(format!("cannot read {}: {cause}", self.path));
        self.file.read(offset, &mut bytes).map_err(unreadable)?;
        Ok(bytes)
    }

    fn decode(&self, page: &[u8], number: u64) -> Result<Vec<IndexEntry>> {
        if page[PAGE - 8..] != page_sum(page, self.seed, number) {
            return Err(Error::Damaged(format!("page {number} of {} is damaged", self.path)));
        }
        let word = |at: usize| u64::from_be_bytes(page.as_chunks().0[at]);
        let entry = |n| (word(1 + 2 * n), Position::from_bits(word(2 + 2 * n)));
        Ok((0..word(0).min(PAGE_FULL as u64) as usize).map(entry).collect())
    }

    /// Adds the positions of the entries with this digest. Returns whether it read the file.
    pub fn find(&self, digest: u64, found: &mut Vec<Position>) -> Result<bool> {
        self.search(digest, |_, position| found.push(position))
    }

    /// The number of places for entries.
    pub fn slots(&self) -> usize {
        self.layout.pages as usize * PAGE_FULL
    }

    /// Like [`Run::find`], and also gives the number of each entry's place.
    pub fn search(&self, digest: u64, mut found: impl FnMut(usize, Position)) -> Result<bool> {
        if !self.filter.read().0.may_hold(digest) {
            return Ok(false);
        }
        for number in part(digest, self.layout.home_pages)..self.layout.pages {
            let entries = self.decode(&self.read(self.layout.page_at(number), PAGE)?, number)?;
            for (at, entry) in entries.iter().enumerate().filter(|(_, entry)| entry.0 == digest) {
                found(number as usize * PAGE_FULL + at, entry.1);
            }
            if entries.get(PAGE_FULL - 1).is_none_or(|last| last.0 > digest) {
                break;
            }
        }
        Ok(true)
    }

    /// All entries, in order.
    pub fn entries(&self) -> impl Iterator<Item = Result<IndexEntry>> + '_ {
        self.numbered_entries().map(|entry| entry.map(|(_, entry)| entry))
    }

    /// The same, each with the number of its place.
    pub fn numbered_entries(&self) -> impl Iterator<Item = Result<(usize, IndexEntry)>> + '_ {
        let piece = move |first: u64| -> Result<Vec<(usize, IndexEntry)>> {
            let pages = (self.layout.pages - first).min((IO_CHUNK / PAGE) as u64) as usize;
            let bytes = self.read(self.layout.page_at(first), pages * PAGE)?;
            let mut entries = Vec::new();
            for (page, number) in bytes.chunks(PAGE).zip(first..) {
                entries.extend((number as usize * PAGE_FULL..).zip(self.decode(page, number)?));
            }
            Ok(entries)
        };
        (0..self.layout.pages).step_by(IO_CHUNK / PAGE).flat_map(move |first| {
            let (entries, error) =
                piece(first).map_or_else(|e| (vec![], Some(e)), |all| (all, None));
            entries.into_iter().map(Ok).chain(error.map(Err))
        })
    }
}

/// For fuzzing: builds a run file from `bytes`, with correct checksums, and reads it.
#[cfg(any(test, feature = "fuzz"))]
pub(crate) fn fuzz_run(bytes: &[u8], id: Id) {
    let Some((shape, content)) = bytes.split_first_chunk::<5>() else { return };
    let span = Span { log: Position::default()..Position::start_of(1), ..Span::default() };
    let [blocks, lines, home_pages, pages, extreme] = shape.map(u64::from);
    let layout = Layout { lines: lines % 4 * 4, home_pages: home_pages % 4, pages: pages % 4 };
    let mut fields = [0, 1 << 32, blocks, 0, layout.lines, layout.home_pages, layout.pages, 0];
    if let Some(field) = fields.get_mut(extreme as usize) {
        *field = u64::MAX;
    }
    let mut file = frame::encode(MAGIC, id.seed(), |body| put_words(body, &fields));
    for number in 0..layout.pages {
        let start = layout.page_at(number) as usize;
        file.resize(start, 0);
        file.extend(content.iter().chain([&0]).cycle().take(PAGE - 8));
        let seed = xxh3_64_with_seed(span.name().as_bytes(), id.seed());
        file.extend(page_sum(&[&file[start..], &[0; 8]].concat(), seed, number));
    }
    let memory = nix::sys::memfd::memfd_create("run", nix::sys::memfd::MFdFlags::MFD_CLOEXEC);
    let Some(memory) = memory.ok().map(std::fs::File::from) else { return };
    let _ = crate::device::Device::write(&memory, 0, &[&file]);
    if let Ok(run) = Run::in_file(Arc::new(memory), String::new(), &span.name(), id) {
        let _ = run.load_filter(extreme as u32 % 5);
        for (digest, _) in run.entries().flatten() {
            let _ = run.find(digest, &mut Vec::new());
        }
    }
}

/// Builds the filter and the pages side by side, in bounded memory.
struct RunWriter<'a> {
    /// Its `pages` counts those that are finished.
    layout: Layout,
    seed: u64,
    put: &'a dyn Fn(u64, &[u8]) -> Result<()>,
    blocks: u64,
    tombstones: u64,
    line: filter::Line,
    lines_done: u64,
    page: Vec<IndexEntry>,
    filter_sum: Xxh3Default,
    unwritten_lines: Vec<u8>,
    unwritten_pages: Vec<u8>,
}

impl<'a> RunWriter<'a> {
    fn new(layout: Layout, seed: u64, put: &'a dyn Fn(u64, &[u8]) -> Result<()>) -> RunWriter<'a> {
        RunWriter {
            layout,
            seed,
            put,
            blocks: 0,
            tombstones: 0,
            line: [0; LINE],
            lines_done: 0,
            page: Vec::new(),
            filter_sum: Xxh3Default::new(),
            unwritten_lines: Vec::new(),
            unwritten_pages: Vec::new(),
        }
    }

    fn add(&mut self, entry: IndexEntry) -> Result<()> {
        debug_assert!(self.page.last().is_none_or(|last| *last <= entry), "entries are not sorted");
        let first_with_room = self.layout.pages + u64::from(self.page.len() == PAGE_FULL);
        let page = part(entry.0, self.layout.home_pages).max(first_with_room);
        self.advance(part(entry.0, self.layout.lines), page)?;
        filter::add(&mut self.line, entry.0);
        self.page.push(entry);
        self.blocks += 1;
        self.tombstones += u64::from(entry.1.is_tombstone());
        Ok(())
    }

    /// Finishes all lines before `line` and all pages before `page`.
    fn advance(&mut self, line: u64, page: u64) -> Result<()> {
        while self.lines_done < line {
            self.unwritten_lines.put(&std::mem::replace(&mut self.line, [0; LINE]));
            self.lines_done += 1;
            self.spill(IO_CHUNK)?;
        }
        while self.layout.pages < page {
            let start = self.unwritten_pages.len();
            let out = &mut self.unwritten_pages;
            out.put_u64(self.page.len() as u64);
            for (digest, position) in self.page.drain(..) {
                out.put_u64(digest);
                out.put_u64(position.bits());
            }
            out.resize(start + PAGE - 8, 0);
            let sum = page_sum(&out[start..], self.seed, self.layout.pages);
            out.put(&sum);
            self.layout.pages += 1;
            self.spill(IO_CHUNK)?;
        }
        Ok(())
    }

    /// Writes whichever buffer has at least `enough` bytes.
    fn spill(&mut self, enough: usize) -> Result<()> {
        if self.unwritten_lines.len() >= enough {
            let end = PAGE as u64 + self.lines_done * LINE as u64;
            (self.put)(end - self.unwritten_lines.len() as u64, &self.unwritten_lines)?;
            self.filter_sum.update(&self.unwritten_lines);
            self.unwritten_lines.clear();
        }
        if self.unwritten_pages.len() >= enough {
            let end = self.layout.page_at(self.layout.pages);
            (self.put)(end - self.unwritten_pages.len() as u64, &self.unwritten_pages)?;
            self.unwritten_pages.clear();
        }
        Ok(())
    }
}
