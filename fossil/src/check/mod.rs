//! Checking a disk that is not mounted, and repairing it.
//!
//! One pass follows pointers and verifies each block once; a second follows names, to check the counts
//! and to say which paths the damage touches. A repair is ordinary commits, so it may be interrupted.

mod blocks;
mod names;
mod repair;
mod strays;

use hashbrown::HashSet;
use serde::Serialize;
use vacfs::error::Result;

use self::blocks::Survey;
use self::names::Walk;
use crate::disk::{Addr, Ptr};
use crate::format::Origin;
use crate::fs::Fs;

/// Each round of a repair looks into what the one before has salvaged.
const MAX_ROUNDS: usize = 100;

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize)]
pub struct Finding {
    pub path: String,
    pub what: String,
}

impl Finding {
    fn new(path: &[u8], what: impl ToString) -> Finding {
        Finding { path: String::from_utf8_lossy(path).into_owned(), what: what.to_string() }
    }
}

#[derive(Clone, Debug, Default, Serialize)]
pub struct Report {
    pub files: u64,
    pub local_blocks: u64,
    pub venti_blocks: u64,
    pub leaked_blocks: u64,
    /// Empty if the disk is sound.
    pub problems: Vec<Finding>,
    /// What a repair changed or dropped.
    pub repairs: Vec<Finding>,
}

/// `None` for damage.
fn readable<T>(result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(error) if error.is_damage() => Ok(None),
        other => other.map(Some),
    }
}

/// What is in use by its label and by nothing else: blocks, and labels that cannot be read.
fn leaks(fs: &Fs, survey: &Survey) -> (Vec<Ptr>, Vec<Addr>) {
    let mut blocks = Vec::new();
    let mut labels = Vec::new();
    for (addr, label) in fs.disk().in_use() {
        match label {
            Ok(Some(label)) if label.closed.is_none() && !survey.owns(addr) => {
                blocks.push(Ptr { addr, tag: label.tag })
            }
            Err(_) if !survey.reached(addr) => labels.push(addr),
            _ => {}
        }
    }
    (blocks, labels)
}

fn report(fs: &Fs, walk: &Walk) -> Result<Report> {
    let mut problems = walk.findings.clone();
    let (blocks, labels) = leaks(fs, &walk.survey);
    let mut of_disk =
        |what: String| problems.push(Finding::new(fs.disk().medium.name.as_bytes(), what));
    if !fs.disk().check_header(false)? {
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
        files: walk.files,
        local_blocks: walk.survey.local_blocks,
        venti_blocks: walk.survey.venti_blocks,
        leaked_blocks: (blocks.len() + labels.len()) as u64,
        problems,
        repairs: Vec::new(),
    })
}

/// Blocks in Venti are read only if `remote`.
pub fn check(fs: &Fs, remote: bool) -> Result<Report> {
    report(fs, &Walk::run(fs, remote)?)
}

/// Repairs the disk that `open` opens, and checks it again. With `venti_lost`, the Venti is a new one, and
/// what only the old one had is given up.
pub fn repair(open: impl Fn() -> Result<Fs>, remote: bool, venti_lost: bool) -> Result<Report> {
    let fs = open()?;
    let walk = Walk::run(&fs, remote)?;
    let before = report(&fs, &walk)?;
    if before.problems.is_empty() && !venti_lost {
        return Ok(before);
    }
    let leaked = if walk.findings.is_empty() { Vec::new() } else { leaks(&fs, &walk.survey).0 };
    let (mut repairs, mut more) = repair::mend(&fs, &walk, &leaked, venti_lost)?;
    drop(walk);
    drop(fs);
    for _ in 0..MAX_ROUNDS {
        if std::mem::take(&mut more) {
            let fs = open()?;
            let (done, again) = repair::mend(&fs, &Walk::run(&fs, remote)?, &[], venti_lost)?;
            let said: HashSet<Finding> = repairs.iter().cloned().collect();
            repairs.extend(done.into_iter().filter(|finding| !said.contains(finding)));
            more = again;
        }
    }

    let fs = open()?;
    if let Some((venti, last)) = fs.source.venti().zip(fs.last())
        && let Some(origin) = readable(Origin::fetch(venti.clone(), last))?
    {
        let listed = origin.list_archives(&fs)?;
        repairs.extend(listed.iter().map(|path| Finding::new(path, "listed again, from Venti")));
        fs.commit()?;
    }
    let (blocks, labels) = leaks(&fs, &Walk::run(&fs, false)?.survey);
    for &ptr in &blocks {
        fs.upkeep(|_| {
            fs.disk().release(ptr);
            Ok(())
        })?;
    }
    labels.iter().try_for_each(|&addr| fs.disk().discard(addr))?;
    fs.commit()?;
    let mut of_disk =
        |what: String| repairs.push(Finding::new(fs.disk().medium.name.as_bytes(), what));
    if let count @ 1.. = blocks.len() + labels.len() {
        of_disk(format!("freed {count} block(s) that nothing uses any more"));
    }
    if !fs.disk().check_header(true)? {
        of_disk("wrote the header again".into());
    }
    Ok(Report { repairs, ..check(&fs, remote)? })
}
