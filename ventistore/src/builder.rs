//! Writing hash trees, from the first leaf to the last, in memory that does not grow with the stream.

use crate::entry::{Entry, MAX_DEPTH, MAX_SIZE};
use crate::{BlockType, Error, Result, Score, Writer};

/// Zero-truncates a block and writes what is left, if anything is.
pub fn put(out: &mut dyn Writer, kind: BlockType, block: &[u8]) -> Result<Score> {
    match kind.truncate(block) {
        [] => Ok(Score::ZERO),
        kept => out.write(kind, kept),
    }
}

/// Writes `bytes` as a whole stream with the kind and block sizes of `shape`.
pub fn put_stream(out: &mut dyn Writer, shape: Entry, bytes: &[u8]) -> Result<Entry> {
    let mut builder = Builder::new(shape);
    for leaf in bytes.chunks(shape.dsize.into()) {
        builder.push(out, leaf)?;
    }
    builder.finish(out, bytes.len() as u64)
}

/// Builds one hash tree from its leaves, which are added in order.
pub struct Builder {
    shape: Entry,
    /// For each level, the scores that have not yet been written in a pointer block.
    open: Vec<Vec<u8>>,
    leaves: u64,
}

impl Builder {
    /// A tree with the kind and block sizes of `shape`.
    pub fn new(shape: Entry) -> Builder {
        Builder { shape, open: Vec::new(), leaves: 0 }
    }

    /// The number of leaves so far.
    pub fn leaves(&self) -> u64 {
        self.leaves
    }

    /// Adds a leaf of at most the leaf size.
    pub fn push(&mut self, out: &mut dyn Writer, leaf: &[u8]) -> Result<Score> {
        let score = put(out, self.shape.kind(0), leaf)?;
        self.push_score(out, score)?;
        Ok(score)
    }

    /// Adds a leaf that Venti already has.
    pub fn push_score(&mut self, out: &mut dyn Writer, score: Score) -> Result<()> {
        self.leaves += 1;
        self.add(out, 0, score)
    }

    /// Adds holes until there are `leaves` leaves. The time depends on the tree's depth, not on the
    /// number of holes.
    pub fn skip_to(&mut self, out: &mut dyn Writer, leaves: u64) -> Result<()> {
        while self.leaves < leaves {
            let fits = |&level: &u8| {
                let span = self.shape.span(level);
                self.leaves.is_multiple_of(span) && span <= leaves - self.leaves
            };
            let level = (1..=MAX_DEPTH).take_while(fits).last().unwrap_or(0);
            self.leaves += self.shape.span(level);
            self.add(out, level, Score::ZERO)?;
        }
        Ok(())
    }

    /// Ends the stream at `size` bytes. Leaves that were not added are holes.
    pub fn finish(mut self, out: &mut dyn Writer, size: u64) -> Result<Entry> {
        let mut entry = Entry { size, ..self.shape };
        entry.depth = entry.depth_for(entry.leaves().max(self.leaves));
        if size > MAX_SIZE || entry.depth > MAX_DEPTH {
            return Err(self.too_long());
        }
        for level in 0..entry.depth {
            if self.open.get(usize::from(level)).is_some_and(|scores| !scores.is_empty()) {
                self.close(out, level)?;
            }
        }
        let top = self.open.get(usize::from(entry.depth));
        entry.score = top.map_or(Score::ZERO, |scores| crate::tree::child(scores, 0));
        Ok(entry)
    }

    fn add(&mut self, out: &mut dyn Writer, level: u8, score: Score) -> Result<()> {
        let at = usize::from(level);
        if self.open.len() <= at {
            self.open.resize(at + 1, Vec::new());
        }
        if level == MAX_DEPTH && !self.open[at].is_empty() {
            return Err(self.too_long());
        }
        self.open[at].extend_from_slice(&score.0);
        if self.open[at].len() == self.shape.fanout() as usize * Score::LEN {
            self.close(out, level)?;
        }
        Ok(())
    }

    fn close(&mut self, out: &mut dyn Writer, level: u8) -> Result<()> {
        let scores = &mut self.open[usize::from(level)];
        let score = put(out, self.shape.kind(level + 1), scores)?;
        scores.clear();
        self.add(out, level + 1, score)
    }

    fn too_long(&self) -> Error {
        Error::Invalid(format!("too long for a tree of {}-byte blocks", self.shape.dsize))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Venti;
    use crate::cache::Cache;
    use crate::testing::MemoryVenti;
    use crate::tree;

    #[test]
    fn streams_with_holes_read_back() {
        let venti = MemoryVenti::new();
        let cache = Cache::new(venti.clone(), 1 << 20);
        for seed in 0..200 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let mut out = venti.writer();
            let mut builder = Builder::new(Entry::empty(false, 256));
            let mut model = Vec::new();
            let mut data = Vec::new();
            for _ in 0..rng.usize(0..30) {
                let at = builder.leaves() + [0, 0, 0, 1, 11, 144, 300][rng.usize(..7)];
                let leaf: Vec<u8> = (0..rng.usize(1..=256)).map(|_| rng.u8(1..)).collect();
                builder.skip_to(&mut *out, at).unwrap();
                builder.push(&mut *out, &leaf).unwrap();
                model.resize(at as usize * 256, 0);
                model.extend(leaf);
                data.push(at);
            }
            model.resize(model.len() + rng.usize(..2) * rng.usize(..90_000), 0);
            let entry = builder.finish(&mut *out, model.len() as u64).unwrap();
            assert_eq!(entry, put_stream(&mut *out, Entry::empty(false, 256), &model).unwrap());
            assert_eq!(tree::read(&cache, &entry, 0, usize::MAX).unwrap(), model);
            let from = rng.usize(..=model.len());
            let part = tree::read(&cache, &entry, from as u64, 700).unwrap();
            assert_eq!(part, model[from..model.len().min(from + 700)]);
            let from = from as u64 / 256;
            let next = data.iter().copied().find(|&at| at >= from);
            assert_eq!(tree::next_data(&cache, &entry, from).unwrap(), next);
            let hole = (from..entry.leaves()).find(|at| !data.contains(at));
            assert_eq!(tree::next_hole(&cache, &entry, from).unwrap(), hole);
        }
    }

    #[test]
    fn the_largest_sparse_stream_costs_a_few_blocks() {
        let venti = MemoryVenti::new();
        let mut out = venti.writer();
        let mut builder = Builder::new(Entry::empty(false, 8192));
        builder.skip_to(&mut *out, MAX_SIZE / 8192).unwrap();
        builder.push(&mut *out, b"end").unwrap();
        let entry = builder.finish(&mut *out, MAX_SIZE).unwrap();
        assert_eq!(venti.writes(), 6);
        let cache = Cache::new(venti, 1 << 20);
        assert_eq!(tree::next_data(&cache, &entry, 0).unwrap(), Some(MAX_SIZE / 8192));
    }
}
