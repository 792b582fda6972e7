//! Decides which of the host's files stay out of an archive.

use std::fs::File;
use std::io::Read;
use std::os::fd::AsFd;

use nix::fcntl::OFlag;
use nix::sys::statfs::{FUSE_SUPER_MAGIC, fstatfs};

use super::scan::{HostFile, last_name};
use crate::error::{Error, Result};
use crate::format::xattrs::NO_ARCHIVE;
use crate::format::{Kind, Xattrs};
use crate::host::report::Report;
use crate::host::sys::{self, Statx};
use crate::host::{Globs, extend_path};
use crate::ignore::{CACHEDIR_TAG, IGNORE_FILE, Rule, Rules, is_cachedir_tag};
use crate::text::escape;

/// The most bytes of a `.fossilignore` file.
const MAX_IGNORE_FILE: u64 = 1 << 20;
/// Enough of a `CACHEDIR.TAG` file to hold its signature.
const TAG_START: u64 = 64;

/// What becomes of the `.fossilignore` files that an import meets.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum IgnoreFiles {
    /// They are files like any other.
    #[default]
    Unread,
    /// The same, with a warning about the first one.
    Mentioned,
    /// Their patterns apply.
    Obeyed,
}

/// What an import leaves out, besides what Plan 9's patterns exclude. The default is nothing.
#[derive(Default)]
pub struct Filter {
    /// Patterns that are relative to each of the import's paths. They override all the files of patterns.
    pub globs: Globs,
    /// Named files of such patterns. A later file overrides an earlier one, and any `.fossilignore`.
    pub files: Vec<(String, Rules)>,
    /// Whether `.fossilignore` files apply.
    pub ignore_files: IgnoreFiles,
    /// Of a directory with a `CACHEDIR.TAG`, stores that file alone.
    pub caches: bool,
    /// Stores a directory empty if it is on another file system than the path that it is below.
    pub other_file_systems: bool,
    /// Leaves out a file with the attribute `user.fossil.noarchive`, and stores such a directory empty.
    pub marked: bool,
}

impl Filter {
    /// Whether a file with these attributes is left out.
    pub(super) fn excludes_marked(&self, xattrs: &Xattrs) -> bool {
        self.marked && xattrs.0.contains_key(NO_ARCHIVE)
    }
}

/// A directory that the walk is in.
struct Level {
    path_len: usize,
    device: (u32, u32),
    rules: Option<Rules>,
}

/// Applies a [`Filter`] during one walk.
pub(super) struct Selector<'a> {
    filter: &'a Filter,
    report: &'a Report<'a>,
    levels: Vec<Level>,
    mentioned_ignore_file: bool,
}

impl<'a> Selector<'a> {
    pub fn new(filter: &'a Filter, report: &'a Report<'a>) -> Selector<'a> {
        Selector { filter, report, levels: Vec::new(), mentioned_ignore_file: false }
    }

    /// Whether a pattern leaves out the file at `path`. A path that the user gave is tested by its
    /// last name.
    pub fn ignores(&self, path: &[u8], is_dir: bool) -> bool {
        let below = |level: &Level| {
            let rest = &path[level.path_len..];
            rest.strip_prefix(b"/").unwrap_or(rest)
        };
        let relative = self.levels.first().map_or_else(|| last_name(path), below);
        let given = self.filter.globs.decide(relative, is_dir).map(|rule| (rule, None));
        let in_named_files = || {
            let mut files = self.filter.files.iter().rev();
            files.find_map(|(name, rules)| {
                Some((rules.decide(relative, is_dir)?, Some(name.clone())))
            })
        };
        let in_ignore_files = || {
            self.levels.iter().rev().find_map(|level| {
                let rule = level.rules.as_ref()?.decide(below(level), is_dir)?;
                Some((rule, Some(escape(&ignore_file_in(&path[..level.path_len])))))
            })
        };
        let found = given.or_else(in_named_files).or_else(in_ignore_files);
        let Some((Rule { ignores: true, line, pattern }, file)) = found else { return false };
        let origin = file.map(|file| format!(" ({file}:{line})")).unwrap_or_default();
        let why = format!("it matches {pattern:?}{origin}");
        if self.levels.is_empty() {
            self.report.warn_about(path, format_args!("left out: {why}"));
        } else {
            self.report.leave_out(path, why);
        }
        true
    }

    /// Whether the directory at `path` is to be stored empty, without being opened.
    pub fn stops_at(&self, path: &[u8], stat: &Statx) -> bool {
        let stops = self.filter.other_file_systems
            && self.levels.first().is_some_and(|top| top.device != sys::device(stat));
        if stops {
            self.report.leave_out(path, "its contents are on another file system");
        }
        stops
    }

    /// Whether `host_file`, or for a directory its contents, are left out for its mark.
    pub fn is_marked(&self, host_file: &HostFile) -> bool {
        let marked = host_file.xattrs.as_ref().is_some_and(|all| self.filter.excludes_marked(all));
        if marked {
            let result = if host_file.item.record.is_dir() { "stored empty" } else { "left out" };
            let mark = escape(NO_ARCHIVE);
            self.report
                .warn_about(&host_file.path, format_args!("{result}: it has the attribute {mark}"));
        }
        marked
    }

    /// Goes into the directory `dir`, and removes from its `names` those that are not to be visited.
    pub fn enter(&mut self, host_file: &HostFile, dir: &File, names: &mut Vec<Box<[u8]>>) {
        let path = &host_file.path;
        let has = |names: &[Box<[u8]>], wanted: &[u8]| names.iter().any(|name| **name == *wanted);
        if self.is_marked(host_file) {
            names.clear();
        } else if self.filter.caches
            && has(names, CACHEDIR_TAG)
            && read_start(dir, CACHEDIR_TAG, TAG_START).is_ok_and(|start| is_cachedir_tag(&start))
        {
            self.report.leave_out(path, "its contents are a cache, as its CACHEDIR.TAG says");
            *names = vec![CACHEDIR_TAG.into()];
        } else if !names.is_empty() && is_history_of_a_mount(dir, last_name(path)) {
            let text = "this is a mount's history, and every copy of the tree in it is read; \
                        to avoid that, give only the mount's active tree";
            self.report.warn_about(path, text);
        }
        let rules = has(names, IGNORE_FILE).then(|| self.read_ignore_file(path, dir)).flatten();
        self.levels.push(Level { path_len: path.len(), device: host_file.id.device, rules });
    }

    /// Goes up, from a directory that was entered.
    pub fn leave(&mut self) {
        self.levels.pop();
    }

    fn read_ignore_file(&mut self, dir_path: &[u8], dir: &File) -> Option<Rules> {
        let path = ignore_file_in(dir_path);
        if self.filter.ignore_files != IgnoreFiles::Obeyed {
            if self.filter.ignore_files == IgnoreFiles::Mentioned
                && !std::mem::replace(&mut self.mentioned_ignore_file, true)
            {
                self.report.warn_about(&path, "its patterns apply only with --fossilignore");
            }
            return None;
        }
        match read_start(dir, IGNORE_FILE, MAX_IGNORE_FILE + 1) {
            Err(why) => self.report.fail(&path, format_args!("its patterns are not used: {why}")),
            Ok(bytes) if bytes.len() as u64 > MAX_IGNORE_FILE => {
                self.report.fail(&path, "its patterns are not used: it is over 1 MiB long");
            }
            Ok(bytes) => {
                let rules = Rules::parse(&bytes);
                rules.problems().iter().for_each(|problem| self.report.fail(&path, problem));
                return Some(rules);
            }
        }
        None
    }
}

fn ignore_file_in(dir_path: &[u8]) -> Vec<u8> {
    let mut path = dir_path.to_vec();
    extend_path(&mut path, IGNORE_FILE);
    path
}

/// Up to `len` bytes of the plain file `name` in `dir`.
fn read_start(dir: &File, name: &[u8], len: u64) -> Result<Vec<u8>> {
    if Kind::from_mode(sys::stat(dir, name)?.stx_mode.into()) != Kind::File {
        return Err(Error::invalid("it is not a plain file"));
    }
    let file = sys::open_without_atime(dir.as_fd(), name, OFlag::O_NONBLOCK | OFlag::O_NOCTTY)?;
    let mut bytes = Vec::new();
    file.take(len).read_to_end(&mut bytes).map_err(sys::errno)?;
    Ok(bytes)
}

/// Whether `dir` is the `/snapshot` or the `/archive` of a fossil mount.
fn is_history_of_a_mount(dir: &File, name: &[u8]) -> bool {
    let exists = |path: &str| sys::stat(dir, path.as_bytes()).is_ok();
    matches!(name, b"snapshot" | b"archive")
        && fstatfs(dir).is_ok_and(|found| found.filesystem_type() == FUSE_SUPER_MAGIC)
        && ["../archive", "../snapshot"].into_iter().all(exists)
        // In the flat layout they are in `.fossil`.
        && ["../active", "../../.fossil/snapshot"].into_iter().any(exists)
}
