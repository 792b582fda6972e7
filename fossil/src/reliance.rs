//! Telling Venti which blocks this disk relies on, so that no collection removes them.
//!
//! The disk has one *hold* in the store. A block enters it before its score is stored in a label or a tree. So the
//! hold is never too small, whatever a crash interrupts. From time to time it is replaced by exactly what the disk
//! then relies on, which lets go of the rest.

use hashbrown::HashSet;
use roaring::RoaringBitmap;
use vacfs::format::Item;
use ventistore::entry::Entry;
use ventistore::retention::HoldChange;
use ventistore::{BlockType, Score, Venti, Writer, tree};

use crate::disk::Ptr;
use crate::engine::Engine;
use crate::error::{Error, Result};
use crate::frozen::EpochPin;
use crate::live::top;

type Block = (Score, BlockType);

fn hold(engine: &Engine, suffix: &str, blocks: &[Block], change: HoldChange) -> Result<()> {
    let Some(venti) = engine.source.venti() else { return Ok(()) };
    let Some(retention) = venti.retention()? else { return Ok(()) };
    let name = format!("fossil/{:016x}{suffix}", engine.state(|state| state.identity.id));
    Ok(retention.hold(&name, blocks, change)?)
}

/// Adds blocks that Venti has synced to the hold. The caller keeps [`refresh`] from running until they are stored.
pub fn add(engine: &Engine, blocks: &[Block]) -> Result<()> {
    hold(engine, "", blocks, HoldChange::Add)
}

/// Holds for good the archived blocks of `stream`, and those just `sent`. This is for a file with a SHA-1
/// collision. Its archived copy is cut differently, so [`refresh`] would not find its blocks below that.
pub fn add_for_good(engine: &Engine, stream: &Entry, sent: &[Block]) -> Result<()> {
    let mut frontier = Frontier::new(engine, None);
    frontier.stream(stream)?;
    frontier.found.extend(sent.iter().copied());
    hold(engine, "/collisions", &Vec::from_iter(frontier.found), HoldChange::Add)
}

/// Writes and holds a block that no other Venti has: see [`crate::state::State::witness`]. It syncs `out`.
pub fn write_witness(engine: &Engine, out: &mut dyn Writer, also_hold: &[Block]) -> Result<Score> {
    let unique = format!("fossil checkpoint {:032x}", fastrand::u128(..));
    let witness = out.write(BlockType::DATA, unique.as_bytes())?;
    out.sync()?;
    add(engine, &[also_hold, &[(witness, BlockType::DATA)]].concat())?;
    Ok(witness)
}

/// The top blocks of an item that is in Venti.
pub fn tops_of(item: &Item) -> impl Iterator<Item = Block> {
    item.streams.iter().flatten().map(|stream| (stream.score, stream.kind(stream.depth)))
}

/// Finds the first archived block on each path down a tree. Venti's copy of it leads to all the rest.
struct Frontier<'a> {
    engine: &'a Engine,
    /// If set, only what this Venti really has counts as archived.
    verify: Option<&'a dyn Venti>,
    visited: RoaringBitmap,
    found: HashSet<Block>,
}

impl<'a> Frontier<'a> {
    fn new(engine: &'a Engine, verify: Option<&'a dyn Venti>) -> Frontier<'a> {
        Frontier { engine, verify, visited: RoaringBitmap::new(), found: HashSet::new() }
    }

    /// Adds a block. False if Venti has lost it.
    fn add(&mut self, block: Block) -> Result<bool> {
        if block.0.is_zero() || self.found.contains(&block) {
            return Ok(true);
        }
        match self.verify.map(|venti| venti.read(block.0, block.1).map_err(Error::from)) {
            Some(Err(error)) if error.is_damage() => return Ok(false),
            Some(Err(error)) => return Err(error),
            _ => {}
        }
        Ok(self.found.insert(block))
    }

    fn stream(&mut self, entry: &Entry) -> Result<()> {
        self.block(entry, entry.depth, entry.score)
    }

    fn block(&mut self, entry: &Entry, level: u8, pointer: Score) -> Result<()> {
        let disk = self.engine.disk();
        let kind = entry.kind(level);
        if let Some(score) = disk.score_of(pointer)
            && self.add((score, kind))?
        {
            return Ok(());
        }
        let Some(ptr) = Ptr::of(disk.resolve(pointer)) else { return Ok(()) };
        if kind == BlockType::DATA || !self.visited.insert(ptr.addr.0) {
            return Ok(());
        }
        let block = tree::block(&*self.engine.source, entry, level, pointer)?;
        if level > 0 {
            return tree::children(entry, &block)
                .try_for_each(|child| self.block(entry, level - 1, child));
        }
        for slot in 0..entry.slots_per_leaf() as usize {
            if let Some(child) = Entry::decode(&block, slot)? {
                crate::deeper(|| self.stream(&child))?;
            }
        }
        Ok(())
    }
}

/// Makes the hold exactly what the disk relies on. If a block of the disk cannot be read, it stays as it is.
///
/// The caller has paused the archiver and holds the history lock, so nothing can come to rely on more meanwhile.
pub fn refresh(engine: &Engine) -> Result<()> {
    let Some(venti) = engine.source.venti() else { return Ok(()) };
    if venti.retention()?.is_none() {
        return Ok(());
    }
    let disk = engine.disk();
    let tops = [top::ARCHIVE, top::SNAPSHOT, top::QUEUE];
    let (listed, (mut trees, blocks, _pins)) = engine.list_and(&tops, |live, listed| {
        let mut trees = vec![live.item(top::ORPHANS)?];
        let (active, epoch) = live.freeze()?;
        trees.push(active);
        let mut pins = vec![EpochPin::adopt(disk, epoch)];
        let mut roots: Vec<Score> = live.state.last.iter().map(|last| last.0).collect();
        for snapshot in listed {
            let epoch = snapshot.info.epoch.inspect(|&epoch| disk.pin_reader(epoch));
            pins.extend(epoch.map(|epoch| EpochPin::adopt(disk, epoch)));
            roots.extend(snapshot.info.score);
        }
        let mut blocks: Vec<Block> =
            roots.into_iter().map(|root| (root, BlockType::ROOT)).collect();
        blocks.extend(live.state.witness.map(|witness| (witness, BlockType::DATA)));
        Ok((trees, blocks, pins))
    })?;
    trees.extend(listed.into_iter().map(|snapshot| snapshot.item));
    // What is let go of now must not come back with a crash.
    engine.commit()?;
    let replace = |verify| {
        let mut frontier = Frontier::new(engine, verify);
        for stream in trees.iter().flat_map(|tree| tree.streams.iter().flatten()) {
            frontier.stream(stream)?;
        }
        for &block in &blocks {
            frontier.add(block)?;
        }
        hold(engine, "", &Vec::from_iter(frontier.found), HoldChange::Replace)
    };
    match replace(None) {
        // Venti refuses to hold a block that it has lost. That must not keep it from holding the others.
        Err(Error::Lost(_)) => replace(Some(&**venti)),
        other => other,
    }
}
