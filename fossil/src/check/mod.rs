//! Checking a disk that is not mounted, and repairing it.
//!
//! One pass follows pointers and verifies each block once; a second follows names, to check the counts
//! and to say which paths the damage touches. A repair is ordinary commits, so it may be interrupted.

mod blocks;
mod names;
mod repair;
mod salvage;

use hashbrown::HashSet;
use serde::Serialize;
use ventistore::BlockType;

use self::blocks::BlockCheck;
use self::names::NameCheck;
use crate::access::Access;
use crate::disk::{BlockAddr, Ptr, Reuse};
use crate::engine::Engine;
use crate::error::{Error, Result};
use crate::format::InitialArchive;
use crate::fs::Fs;

/// Each round of a repair looks into what the one before has salvaged.
const MAX_ROUNDS: usize = 100;

/// How far a check or a repair looks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CheckDepth {
    /// Only at the blocks on the disk.
    Disk,
    /// At the blocks in Venti too.
    Venti,
    /// The same, when the disk's Venti is gone and this is a new one. A repair gives up what only the old
    /// one had.
    ReplacedVenti,
}

/// A problem, or a repair.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize)]
pub struct Finding {
    /// The file or the disk that it concerns.
    pub path: String,
    /// What is wrong, or what was done.
    pub what: String,
}

impl Finding {
    fn new(path: &[u8], what: impl ToString) -> Finding {
        Finding { path: String::from_utf8_lossy(path).into_owned(), what: what.to_string() }
    }
}

/// What a check found.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Report {
    /// How many names were checked.
    pub files: u64,
    /// How many blocks of the disk were read.
    pub local_blocks: u64,
    /// How many blocks were read from Venti.
    pub venti_blocks: u64,
    /// How many blocks are in use, but belong to nothing.
    pub leaked_blocks: u64,
    /// Empty if the disk is sound.
    pub problems: Vec<Finding>,
    /// What a repair changed or dropped.
    pub repairs: Vec<Finding>,
}

/// `None` for damage.
fn readable<T>(result: Result<T, impl Into<Error>>) -> Result<Option<T>> {
    match result.map_err(Into::into) {
        Err(error) if error.is_damage() => Ok(None),
        other => other.map(Some),
    }
}

/// The blocks that are in use although nothing points to them, and the damaged labels of such blocks.
fn leaks(engine: &Engine, block_check: &BlockCheck) -> (Vec<Ptr>, Vec<BlockAddr>) {
    let mut blocks = Vec::new();
    let mut labels = Vec::new();
    for (addr, label) in engine.disk().in_use() {
        match label {
            Ok(Some(label))
                if label.kind == BlockType::ROOT
                    && engine.disk().is_forward_page(Ptr { addr, tag: label.tag }) => {}
            Ok(Some(label)) if label.closed.is_none() && !block_check.owns(addr) => {
                blocks.push(Ptr { addr, tag: label.tag })
            }
            Err(_) if !block_check.reached(addr) => labels.push(addr),
            _ => {}
        }
    }
    (blocks, labels)
}

fn report(engine: &Engine, names_check: &NameCheck) -> Result<Report> {
    let mut problems = names_check.findings.clone();
    let (blocks, labels) = leaks(engine, &names_check.block_check);
    let mut of_disk =
        |what: String| problems.push(Finding::new(engine.disk().medium.name.as_bytes(), what));
    if !engine.disk().header_is_whole()? {
        of_disk("one of the two copies of the header is damaged".into());
    }
    if let [first, ..] = blocks[..] {
        of_disk(format!(
            "{} block(s) are in use but belong to nothing, from {} on",
            blocks.len(),
            first.addr
        ));
    }
    if let [first, ..] = labels[..] {
        of_disk(format!(
            "{} label(s) of blocks that nothing uses are damaged, from {first} on",
            labels.len()
        ));
    }
    Ok(Report {
        files: names_check.files,
        local_blocks: names_check.block_check.local_blocks,
        venti_blocks: names_check.block_check.venti_blocks,
        leaked_blocks: (blocks.len() + labels.len()) as u64,
        problems,
        repairs: Vec::new(),
    })
}

/// Checks a file system, and changes nothing.
pub fn check(fs: &Fs, depth: CheckDepth) -> Result<Report> {
    Access::Check.scope(|| report(fs.engine(), &NameCheck::run(fs.engine(), depth)?))
}

/// Repairs the disk that `open` opens, and checks it again.
pub fn repair(open: impl Fn() -> Result<Fs>, depth: CheckDepth) -> Result<Report> {
    Access::Check.scope(|| repair_with(open, depth))
}

/// Gives Venti the cached blocks that it has lost, so that no repair drops what the disk still has. Returns how many.
fn resend_cached(engine: &Engine, depth: CheckDepth) -> Result<usize> {
    let Some(venti) = engine.source.venti().filter(|_| depth != CheckDepth::Disk) else {
        return Ok(0);
    };
    let mut sent = HashSet::new();
    // A block that comes back may lead to more that are lost.
    while engine.disk().usage().cached > 0 || engine.disk().has_shared() {
        let before = sent.len();
        let mut out = venti.writer();
        for (score, kind) in NameCheck::run(engine, depth)?.block_check.lost {
            if let Some(block) = engine.disk().read_cached(score, kind, Reuse::Unlikely, false)
                && sent.insert((score, kind))
            {
                out.write(kind, &block)?;
            }
        }
        out.sync()?;
        if sent.len() == before {
            break;
        }
    }
    Ok(sent.len())
}

fn repair_with(open: impl Fn() -> Result<Fs>, depth: CheckDepth) -> Result<Report> {
    let mut resent = Vec::new();
    let fs = open()?;
    if let count @ 1.. = resend_cached(fs.engine(), depth)? {
        let what = format!("sent Venti {count} block(s) from the cache that it had lost");
        resent.push(Finding::new(fs.engine().disk().medium.name.as_bytes(), what));
    }
    drop(fs);
    let venti_lost = depth == CheckDepth::ReplacedVenti;
    let fs = open()?;
    let engine = fs.engine();
    let names_check = NameCheck::run(engine, depth)?;
    let before = report(engine, &names_check)?;
    if before.problems.is_empty() && !venti_lost {
        return Ok(Report { repairs: resent, ..before });
    }
    let leaked = if names_check.findings.is_empty() {
        Vec::new()
    } else {
        leaks(engine, &names_check.block_check).0
    };
    let (mut repairs, mut more) = repair::repair_once(engine, &names_check, &leaked, depth)?;
    repairs.append(&mut resent);
    drop(names_check);
    drop(fs);
    for _ in 0..MAX_ROUNDS {
        if std::mem::take(&mut more) {
            let fs = open()?;
            let engine = fs.engine();
            let (done, again) =
                repair::repair_once(engine, &NameCheck::run(engine, depth)?, &[], depth)?;
            let said: HashSet<Finding> = repairs.iter().cloned().collect();
            repairs.extend(done.into_iter().filter(|finding| !said.contains(finding)));
            more = again;
        }
    }

    let fs = open()?;
    let engine = fs.engine();
    if let Some((venti, last)) = engine.source.venti().zip(engine.last())
        && let Some(origin) = readable(InitialArchive::fetch(venti.clone(), last))?
    {
        let listed = origin.list_archives(engine)?;
        repairs.extend(listed.iter().map(|path| Finding::new(path, "listed again, from Venti")));
        engine.commit()?;
    }
    let (blocks, labels) = leaks(engine, &NameCheck::run(engine, CheckDepth::Disk)?.block_check);
    for &ptr in &blocks {
        engine.modify(|_| {
            engine.disk().release(ptr);
            Ok(())
        })?;
    }
    for &addr in labels.iter() {
        engine.disk().discard(addr)?;
    }
    engine.commit()?;
    let mut of_disk =
        |what: String| repairs.push(Finding::new(engine.disk().medium.name.as_bytes(), what));
    if let count @ 1.. = blocks.len() + labels.len() {
        of_disk(format!("freed {count} block(s) that nothing uses any more"));
    }
    if !engine.disk().header_is_whole()? {
        engine.disk().rewrite_header()?;
        of_disk("wrote the header again".into());
    }
    Ok(Report { repairs, ..check(&fs, depth)? })
}
