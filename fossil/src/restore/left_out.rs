//! What a restore does about files that are kept out of archives.
//!
//! It never takes the mark `user.fossil.noarchive` from a path. A restore from an archive leaves in place the files
//! that archives leave out, where their directories stay. It names the `.fossilignore` files that it replaces.

use hashbrown::HashMap;
use vacfs::format::Xattrs;
use vacfs::format::xattrs::NO_ARCHIVE;
use vacfs::ignore::IGNORE_FILE;
use vacfs::volume::{Ino, XattrChange};

use super::plan::{Action, Plan};
use crate::diff::{ChangeKind, Difference};
use crate::engine::Engine;
use crate::error::Result;
use crate::frozen::Frozen;
use crate::ignore::{Filter, if_exists, is_marked};
use crate::live::pins::join;
use crate::path::{in_active, names};
use crate::reclaim::{Effort, Reclaimer};
use crate::walk::{Located, Next};

/// What a restore has done about the things that keep files out of archives. Paths are from the mount's root.
#[derive(Default)]
pub struct Notes {
    /// The paths that keep their marks, although the restored versions had none.
    pub marks_kept: Vec<Vec<u8>>,
    /// The `.fossilignore` files that are replaced or removed.
    pub rules_replaced: Vec<Vec<u8>>,
}

/// The path in `/active` of each of the directories of `plan`, which restores what the names `inside` lead to.
pub fn dir_paths(plan: &Plan, inside: &[&[u8]]) -> Vec<Vec<u8>> {
    let mut paths = vec![inside[..inside.len().saturating_sub(1)].join(&b'/')];
    for dir in &plan.dirs[1..] {
        paths.push(if dir.parent == 0 && inside.is_empty() {
            Vec::new()
        } else {
            join(&paths[dir.parent], &dir.name)
        });
    }
    paths
}

/// Takes out of `plan` the removal of all that is missing from an archive only because it is left out.
pub fn spare(engine: &Engine, active: &Frozen, plan: &mut Plan) -> Result<()> {
    let paths = dir_paths(plan, &names(&active.inside));
    let mut inside: Option<(usize, Located, Filter)> = None;
    let mut steps = Vec::new();
    for step in std::mem::take(&mut plan.steps) {
        if let Action::Remove = step.action {
            let dir = &paths[step.dir];
            let (_, located, filter) = match inside.take().filter(|known| known.0 == step.dir) {
                Some(known) => inside.insert(known),
                None => {
                    let located = Located::find(engine, &active.top, dir)?;
                    let filter = Filter::along(engine, &active.top, dir)?
                        .around
                        .inside(engine, dir, &located)?;
                    inside.insert((step.dir, located, filter))
                }
            };
            let file = engine.reader.index(&located.context.dir)?.lookup(
                &*engine.source,
                &located.context.dir,
                &step.name,
            )?;
            let file =
                file.map(|record| Located::load(engine, &located.context, record)).transpose()?;
            if let Some(file) = file
                && filter.reason(engine, &join(dir, &step.name), &file)?.is_some()
            {
                continue;
            }
        }
        steps.push(step);
    }
    plan.steps = steps;
    Ok(())
}

/// The `differences` that a restore from an archive makes, which are not those that [`spare`] takes out.
pub fn without_spared(
    engine: &Engine,
    active: &Frozen,
    differences: Vec<Difference>,
) -> Result<Vec<Difference>> {
    // Each tree that the archive lacks, and whether it stays.
    let mut missing: HashMap<Vec<u8>, bool> = HashMap::new();
    let mut made = Vec::new();
    for difference in differences {
        let path = names(&[&active.inside[..], &difference.path].join(&b'/')).join(&b'/');
        let ends = (0..path.len()).filter(|&end| path[end] == b'/');
        let stays = match ends.into_iter().find_map(|end| missing.get(&path[..end])) {
            Some(&stays) => stays,
            None if difference.how == ChangeKind::Removed => {
                let stays = Filter::along(engine, &active.top, &path)?
                    .left_out
                    .is_some_and(|(at, _)| at == path);
                *missing.entry(path).or_insert(stays)
            }
            None => false,
        };
        made.extend((!stays).then_some(difference));
    }
    Ok(made)
}

impl Notes {
    /// Adds the mark to `xattrs`, which the live file `ino` at `path` is about to get, if that has it now.
    pub fn keep_mark(
        &mut self,
        engine: &Engine,
        ino: Ino,
        path: &[u8],
        xattrs: &mut Xattrs,
    ) -> Result<()> {
        let item = engine.access(|live| live.item(ino))?;
        if let Some(value) = item.xattrs(&*engine.source)?.0.remove(NO_ARCHIVE)
            && !xattrs.0.contains_key(NO_ARCHIVE)
        {
            xattrs.0.insert(NO_ARCHIVE.to_vec(), value);
            self.marks_kept.push(in_active(path));
        }
        Ok(())
    }

    /// Notes that the name at `path` is about to change.
    pub fn note_change(&mut self, path: &[u8]) {
        if names(path).last() == Some(&IGNORE_FILE) {
            self.rules_replaced.push(in_active(path));
        }
    }

    /// Gives the staged `copy` the marks of what it will replace at `path` in the tree `active`.
    pub fn carry_marks(
        &mut self,
        engine: &Engine,
        reclaimer: &Reclaimer,
        active: &Frozen,
        path: &[u8],
        copy: Ino,
    ) -> Result<()> {
        let disk = engine.disk();
        let mut marked = Vec::new();
        let walked = if_exists(Located::find(engine, &active.top, path)).and_then(|old| {
            let Some(old) = old else { return Ok(()) };
            let visit = &mut |visit: crate::walk::Visit| {
                marked.extend(is_marked(&*engine.source, visit.item)?.then(|| visit.path.to_vec()));
                self.note_change(&[path, visit.path].join(&b'/'));
                // A directory that is in Venti as it is has nothing that is left out.
                let archived = visit.item.streams[..2]
                    .iter()
                    .flatten()
                    .all(|stream| disk.score_of(stream.score).is_some());
                Ok(if archived { Next::Skip } else { Next::Enter })
            };
            old.walk(engine, b"", visit).map(drop)
        });
        match walked {
            // What is damaged is often the reason for the restore.
            Err(error) if error.is_damage() => {}
            other => other?,
        }
        for below in marked {
            let Some(file) = engine
                .find(copy, &names(&below))
                .or_else(|error| if_exists(Err(error)).map(|_: Option<()>| None))?
            else {
                continue;
            };
            if !is_marked(&*engine.source, &engine.access(|live| live.item(file.ino))?)? {
                reclaimer.with_room(Effort::Archive, |live| {
                    live.change_xattr(file.ino, NO_ARCHIVE, XattrChange::Set(b""), true)
                })?;
                self.marks_kept.push(in_active(&names(&[path, &below].join(&b'/')).join(&b'/')));
            }
        }
        Ok(())
    }
}
