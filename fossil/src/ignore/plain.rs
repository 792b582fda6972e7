//! The short way for a tree that has no rules and no marks, as most have none.
//!
//! If that was so at the last archive, only blocks that have changed since can say otherwise. They are looked at
//! as blocks, so no directory is read whole, and nothing is read from Venti.

use vacfs::format::metablock::MetaBlock;
use vacfs::format::record::part;
use vacfs::format::xattrs::NO_ARCHIVE;
use vacfs::format::{Item, Record, Xattrs};
use vacfs::ignore::{CACHEDIR_TAG, IGNORE_FILE};
use ventistore::entry::Entry;
use ventistore::{Score, tree};

use super::Filter;
use crate::engine::Engine;
use crate::error::Result;

/// What a look at some blocks has shown.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Found {
    Nothing,
    /// They are a file's content, and so is the rest of their stream.
    Content,
    /// A record that may be of a rule file, a tag or something marked.
    Candidate,
}

fn is_candidate(record: &Record, filter: &Filter) -> bool {
    record.name == IGNORE_FILE
        || filter.excludes_caches() && record.name == CACHEDIR_TAG
        || record.slots[part::XATTRS].is_some()
        || Xattrs::decode(&record.inline_xattrs).map_or(true, |all| all.0.contains_key(NO_ARCHIVE))
}

fn look(
    engine: &Engine,
    filter: &Filter,
    entry: &Entry,
    level: u8,
    pointer: Score,
) -> Result<Found> {
    if engine.disk().score_of(pointer).is_some() {
        return Ok(Found::Nothing);
    }
    let block = tree::block(&*engine.source, entry, level, pointer)?;
    if level > 0 {
        for child in tree::children(entry, &block) {
            match look(engine, filter, entry, level - 1, child)? {
                Found::Nothing => {}
                found => return Ok(found),
            }
        }
    } else if entry.dir {
        for slot in 0..entry.slots_per_leaf() as usize {
            if let Some(child) = Entry::decode(&block, slot)?
                && crate::deeper(|| look(engine, filter, &child, child.depth, child.score))?
                    == Found::Candidate
            {
                return Ok(Found::Candidate);
            }
        }
    } else {
        // Only a record could say which streams have names. Content that passes for names costs only time.
        let Ok(names) = MetaBlock::decode(&block) else { return Ok(Found::Content) };
        if names
            .records
            .iter()
            .any(|bytes| Record::decode(bytes).map_or(true, |one| is_candidate(&one, filter)))
        {
            return Ok(Found::Candidate);
        }
    }
    Ok(Found::Nothing)
}

/// Whether the tree under `top` has no rules and no marks, given that all which is in Venti has none.
pub fn is_still_plain(engine: &Engine, filter: &Filter, top: &Item) -> Result<bool> {
    for stream in top.streams.iter().flatten() {
        match look(engine, filter, stream, stream.depth, stream.score) {
            Ok(Found::Candidate) => return Ok(false),
            Err(error) if error.is_damage() => return Ok(false),
            Err(error) => return Err(error),
            Ok(_) => {}
        }
    }
    Ok(!top.record.no_archive)
}
