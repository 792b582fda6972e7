//! What is left out of archives: whatever a `.fossilignore` file matches, whatever is marked with
//! `user.fossil.noarchive`, and, if the disk is so set, directories with a `CACHEDIR.TAG`.
//!
//! None of this is stored with the files. Each archive, and each eviction, works it out from the tree that it
//! sees. So it holds whatever has been moved, made again or edited.

mod list;
mod plain;
mod select;

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use vacfs::format::xattrs::NO_ARCHIVE;
use vacfs::format::{Item, Kind};
use vacfs::ignore::{CACHEDIR_TAG, IGNORE_FILE, Rules, is_cachedir_tag};
use ventistore::tree::{self, Blocks};
use xxhash_rust::xxh3::Xxh3;

use crate::engine::Engine;
use crate::error::{Errno, Error, Result};
use crate::frozen::Frozen;
use crate::live::pins::join;
use crate::path::names;
use crate::walk::Located;

pub use list::{IgnoredListing, LeftOut, list};
pub use plain::is_still_plain;
pub use select::{Earlier, Selected, Selection, select};

/// The most of a `.fossilignore` file that is read.
const MAX_RULES: usize = 1 << 20;

/// Why something is left out of archives.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Reason {
    /// A line of a `.fossilignore` file matches it.
    Rule {
        /// The file's path from the top of its tree.
        file: Vec<u8>,
        /// The line's number, counted from 1.
        line: usize,
        /// The line itself.
        pattern: String,
    },
    /// It has the attribute `user.fossil.noarchive`.
    Marked,
    /// It is a directory with a `CACHEDIR.TAG`.
    Cache,
}

/// One `.fossilignore` file.
struct RuleFile {
    above: Option<Arc<RuleFile>>,
    /// The path of its directory.
    dir: Vec<u8>,
    rules: Rules,
    /// Of its place and content, and of those of all files above it.
    hash: u128,
}

/// The rules that apply within one directory. Paths are from the top of `/active`.
#[derive(Clone)]
pub struct Filter {
    exclude_caches: bool,
    innermost: Option<Arc<RuleFile>>,
}

/// The content of `file`, which is called `.fossilignore`. As in git, a symbolic link is not followed.
fn rule_text(blocks: &dyn Blocks, file: Option<&Item>) -> Result<Vec<u8>> {
    let Some(file) = file.filter(|file| file.record.kind == Kind::File) else {
        return Ok(Vec::new());
    };
    let mut text = tree::read(blocks, &file.data(), 0, MAX_RULES)?;
    if file.data().size > MAX_RULES as u64 {
        // Half a line could match what the whole one does not.
        text.truncate(text.iter().rposition(|&byte| byte == b'\n').unwrap_or(0));
    }
    Ok(text)
}

pub fn is_marked(blocks: &dyn Blocks, item: &Item) -> Result<bool> {
    Ok(item.record.no_archive
        || !item.record.is_dir() && item.xattrs(blocks)?.0.contains_key(NO_ARCHIVE))
}

/// What `name` is in the frozen directory `dir`. It builds no index, as most directories are asked only once.
fn child(engine: &Engine, dir: &Located, name: &[u8]) -> Result<Option<Item>> {
    let record = dir.context.dir.find_record(&*engine.source, name)?;
    Ok(record.map(|record| engine.reader.load(&dir.context, record)).transpose()?)
}

impl Filter {
    /// The filter around the top of a tree.
    pub fn new(exclude_caches: bool) -> Filter {
        Filter { exclude_caches, innermost: None }
    }

    /// The same, with the disk's setting.
    pub fn of(engine: &Engine) -> Filter {
        Filter::new(engine.state(|state| state.settings.schedule.exclude_caches))
    }

    pub fn excludes_caches(&self) -> bool {
        self.exclude_caches
    }

    fn with_text(&self, dir: &[u8], text: &[u8]) -> Filter {
        if text.is_empty() {
            return self.clone();
        }
        let mut hash = Xxh3::new();
        for part in [&self.hash_at(dir).to_be_bytes(), dir, b"\0", text] {
            hash.update(part);
        }
        let file = RuleFile {
            above: self.innermost.clone(),
            dir: dir.to_vec(),
            rules: Rules::parse(text),
            hash: hash.digest128(),
        };
        Filter { innermost: Some(Arc::new(file)), ..*self }
    }

    /// The filter inside the directory at `dir`, whose `.fossilignore` is `file`.
    pub fn with(&self, blocks: &dyn Blocks, dir: &[u8], file: Option<&Item>) -> Result<Filter> {
        Ok(self.with_text(dir, &rule_text(blocks, file)?))
    }

    /// The filter inside the frozen directory `dir`, which is at `path`.
    pub fn inside(&self, engine: &Engine, path: &[u8], dir: &Located) -> Result<Filter> {
        self.with(&*engine.source, path, child(engine, dir, IGNORE_FILE)?.as_ref())
    }

    /// Equal for two directories only if the filter would leave the same out of equal contents.
    fn hash_at(&self, path: &[u8]) -> u128 {
        let mut hash = Xxh3::with_seed(self.exclude_caches.into());
        if let Some(file) = &self.innermost {
            hash.update(&file.hash.to_be_bytes());
            hash.update(path);
        }
        hash.digest128()
    }

    /// The rule that leaves out what is at `path`. The deepest file that has a matching line decides.
    pub fn rule_for(&self, path: &[u8], is_dir: bool) -> Option<Reason> {
        // The rules are archived, so that they still hold after a recovery.
        if !is_dir && path.rsplit(|&byte| byte == b'/').next() == Some(IGNORE_FILE) {
            return None;
        }
        let mut files =
            std::iter::successors(self.innermost.as_deref(), |file| file.above.as_deref());
        let (file, rule) = files.find_map(|file| {
            let below = &path[file.dir.len() + usize::from(!file.dir.is_empty())..];
            Some((file, file.rules.decide(below, is_dir)?))
        })?;
        rule.ignores.then(|| Reason::Rule {
            file: join(&file.dir, IGNORE_FILE),
            line: rule.line,
            pattern: rule.pattern,
        })
    }

    /// Why `item` is left out, if it is. It lies at `path`, in the directory that this is the filter of. `find`
    /// looks up a name in it.
    pub fn judge(
        &self,
        blocks: &dyn Blocks,
        path: &[u8],
        item: &Item,
        find: impl FnOnce(&[u8]) -> Result<Option<Item>>,
    ) -> Result<Option<Reason>> {
        if let Some(rule) = self.rule_for(path, item.record.is_dir()) {
            return Ok(Some(rule));
        }
        if is_marked(blocks, item)? {
            return Ok(Some(Reason::Marked));
        }
        if self.exclude_caches
            && item.record.is_dir()
            && let Some(tag) = find(CACHEDIR_TAG)?.filter(|tag| tag.record.kind == Kind::File)
            && is_cachedir_tag(&tree::read(blocks, &tag.data(), 0, 64)?)
        {
            return Ok(Some(Reason::Cache));
        }
        Ok(None)
    }

    /// As [`Filter::judge`], in a frozen tree.
    pub fn reason(&self, engine: &Engine, path: &[u8], file: &Located) -> Result<Option<Reason>> {
        self.judge(&*engine.source, path, &file.item, |name| child(engine, file, name))
    }

    /// Follows `path` from the `top` of a whole tree, as far as it exists.
    pub fn along(engine: &Engine, top: &Item, path: &[u8]) -> Result<Place> {
        let mut at = Some(Located::find(engine, top, b"")?);
        let mut place = Place {
            around: Filter::of(engine),
            left_out: top.record.no_archive.then(|| (Vec::new(), Reason::Marked)),
        };
        let mut so_far = Vec::new();
        for name in names(path) {
            let Some(dir) = at.take().filter(|dir| dir.item.record.is_dir()) else { break };
            place.around = place.around.inside(engine, &so_far, &dir)?;
            so_far = join(&so_far, name);
            let record = dir.context.dir.find_record(&*engine.source, name)?;
            at = record.map(|record| Located::load(engine, &dir.context, record)).transpose()?;
            if let (Some(file), None) = (&at, &place.left_out) {
                let reason = place.around.reason(engine, &so_far, file)?;
                place.left_out = reason.map(|reason| (so_far.clone(), reason));
            }
        }
        Ok(place)
    }

    /// Calls `visit` for all in the frozen directory `dir`, which is at `path`, with the reason why it is left
    /// out. If that returns true for a directory, it goes on below it.
    pub fn walk(
        &self,
        engine: &Engine,
        path: &[u8],
        dir: &Located,
        visit: &mut impl FnMut(&[u8], &Located, Option<Reason>) -> Result<bool>,
    ) -> Result<()> {
        let inside = self.inside(engine, path, dir)?;
        let streams = &dir.context.dir;
        for record in engine.reader.index(streams)?.records(&*engine.source, streams) {
            let child = Located::load(engine, &dir.context, record?)?;
            let path = join(path, &child.item.record.name);
            let reason = inside.reason(engine, &path, &child)?;
            if visit(&path, &child, reason)? && child.item.record.is_dir() {
                crate::deeper(|| inside.walk(engine, &path, &child, visit))?;
            }
        }
        Ok(())
    }
}

/// What the rules say of one path.
pub struct Place {
    /// The filter of the directory that it is in.
    pub around: Filter,
    /// It, or the directory above it, that is left out, and why.
    pub left_out: Option<(Vec<u8>, Reason)>,
}

/// Something in the directory `past` of a snapshot that the rules above it left out, and that those of `active` do
/// not. An archive of that directory alone would take it.
pub fn only_left_out_then(
    engine: &Engine,
    past: &Frozen,
    active: &Frozen,
) -> Result<Option<(Vec<u8>, Reason)>> {
    let Place { around, left_out: mut found } = Filter::along(engine, &past.top, &past.inside)?;
    if found.is_some() || around.innermost.is_none() {
        return Ok(found);
    }
    let now = Filter::along(engine, &active.top, &past.origin())?.around;
    let origin = past.info.as_ref().map_or(&[][..], |info| &info.origin);
    let own_rules = join(&past.inside, b"");
    around.walk(engine, &past.inside, &past.open(&past.inside)?, &mut |path, file, reason| {
        let from_above =
            matches!(&reason, Some(Reason::Rule { file, .. }) if !file.starts_with(&own_rules));
        let enter = reason.is_none();
        if from_above && now.rule_for(&join(origin, path), file.item.record.is_dir()).is_none() {
            found = reason.map(|reason| (path.to_vec(), reason));
        }
        Ok(enter && found.is_none())
    })?;
    Ok(found)
}

/// `None` if the path that was looked for does not exist.
pub fn if_exists<T>(result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(Error::Errno(Errno::ENOENT | Errno::ENOTDIR)) => Ok(None),
        other => other.map(Some),
    }
}

impl std::fmt::Display for Reason {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        match self {
            Reason::Rule { file, line, pattern } => {
                write!(f, "{}:{line}: {pattern}", vacfs::text::escape(file))
            }
            Reason::Marked => f.write_str("user.fossil.noarchive"),
            Reason::Cache => f.write_str("CACHEDIR.TAG"),
        }
    }
}
