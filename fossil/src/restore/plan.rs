//! Working out the least that must change to make a file or tree of `/active` like one from the past.
//!
//! Whatever cannot be compared, because it is damaged or in a Venti that is away, is replaced whole. What the
//! caller may not read is compared by its metadata alone.

use std::sync::atomic::Ordering::Relaxed;

use hashbrown::HashSet;
use vacfs::format::{Item, Qid, Record};

use super::copy::Owners;
use crate::compare::{Comparer, Links, alike};
use crate::engine::Engine;
use crate::error::Result;
use crate::rights::Caller;
use crate::walk::Located;

/// A file with no more leaves than this is replaced, and not changed in place. Programs that have it open then
/// keep reading the old one.
const SMALL_FILE: u64 = 32;
/// A directory that needs more steps than this, and keeps nothing, is replaced whole.
const MANY_STEPS: usize = 1000;

pub enum Action {
    Remove,
    /// The name gets a copy of this.
    Replace(Located),
    /// The file stays. It gets the metadata of `past`, and those `leaves`.
    Patch {
        past: Item,
        present: Box<Item>,
        leaves: Vec<u64>,
    },
}

pub struct Step {
    /// A position in [`Plan::dirs`].
    pub dir: usize,
    pub name: Vec<u8>,
    pub action: Action,
}

/// A directory that stays.
pub struct KeptDir {
    /// The position of its parent. The first directory has none.
    pub parent: usize,
    pub name: Vec<u8>,
    /// What it is to get its metadata from, if that must change.
    pub like: Option<Item>,
}

#[derive(Default)]
pub struct Plan {
    /// Parents first. The first is the directory that holds what is restored.
    pub dirs: Vec<KeptDir>,
    pub steps: Vec<Step>,
}

impl Plan {
    /// The path of the name of `step`, from what is restored.
    pub fn path(&self, step: &Step) -> Vec<u8> {
        let mut path = vec![&step.name[..]];
        let mut dir = step.dir;
        while dir != 0 {
            path.push(&self.dirs[dir].name);
            dir = self.dirs[dir].parent;
        }
        path.pop();
        path.reverse();
        path.join(&b'/')
    }
}

/// What a plan does with one name.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Outcome {
    /// Some of what is there stays.
    Kept,
    Replaced,
}

pub struct Planner<'a> {
    engine: &'a Engine,
    caller: &'a Caller,
    owners: Owners<'a>,
    /// The hard-linked files that get a new copy under one name, and so must under all.
    copied_links: &'a HashSet<Qid>,
    plan: Plan,
}

impl Planner<'_> {
    /// The plan for making `present`, which is called `name`, like `past`. `None` if it is best replaced whole.
    pub fn plan(
        engine: &Engine,
        caller: &Caller,
        owners: Owners,
        name: &[u8],
        past: &Located,
        present: &Located,
        copied_links: &HashSet<Qid>,
    ) -> Option<Plan> {
        let dirs = vec![KeptDir { parent: 0, name: Vec::new(), like: None }];
        let mut planner = Planner {
            engine,
            caller,
            owners,
            copied_links,
            plan: Plan { dirs, steps: Vec::new() },
        };
        (planner.compare(0, name, past, present) == Outcome::Kept).then_some(planner.plan)
    }

    /// Adds the steps for a name that both trees have. For [`Outcome::Replaced`] it adds none.
    fn compare(&mut self, dir: usize, name: &[u8], past: &Located, present: &Located) -> Outcome {
        let before = (self.plan.dirs.len(), self.plan.steps.len());
        let outcome = match past.item.record.kind == present.item.record.kind {
            true if past.item.record.is_dir() => {
                crate::deeper(|| self.directory(dir, name, past, present))
            }
            true => self.file(dir, name, past, present),
            false => Ok(Outcome::Replaced),
        };
        let outcome = outcome.unwrap_or(Outcome::Replaced);
        if outcome == Outcome::Replaced {
            self.plan.dirs.truncate(before.0);
            self.plan.steps.truncate(before.1);
        }
        outcome
    }

    /// Whether `present` has the metadata of `past`, or those that a copy of it would get.
    fn same_metadata(&self, past: &Item, present: &Item) -> Result<bool> {
        let of = |record: &Record| (record.perm, record.uid, record.gid, record.mtime);
        let xattrs = |item| self.caller.xattrs(self.engine, item);
        let copied = |item| self.owners.xattrs(self.engine, self.caller, item);
        let now = of(&present.record);
        Ok(of(&past.record) == now && xattrs(past)? == xattrs(present)?
            || of(&self.owners.apply(past).record) == now && copied(past)? == xattrs(present)?)
    }

    /// The outcome for two files or directories of which the caller may not read both.
    fn unreadable(&self, past: &Item, present: &Item) -> Result<Option<Outcome>> {
        let may_read = |item| self.caller.may_read(self.engine, item);
        if may_read(past)? && may_read(present)? {
            return Ok(None);
        }
        let stays = match past.record.is_dir() {
            true => !may_read(past)? && !may_read(present)?,
            false => {
                past.data().size == present.data().size && self.same_metadata(past, present)?
            }
        };
        Ok(Some(if stays { Outcome::Kept } else { Outcome::Replaced }))
    }

    fn file(
        &mut self,
        dir: usize,
        name: &[u8],
        past: &Located,
        present: &Located,
    ) -> Result<Outcome> {
        if let Some(outcome) = self.unreadable(&past.item, &present.item)? {
            return Ok(outcome);
        }
        let old = past.item.data();
        let new = present.item.data();
        let link = past.link();
        if link != present.link()
            || link.is_some_and(|key| self.copied_links.contains(&key))
            || !alike(&old, &new)
            || past.item.record.device != present.item.record.device
        {
            return Ok(Outcome::Replaced);
        }
        // A change in place would show under a hard-linked file's other names too.
        let in_place =
            link.is_none() && old.leaves() > SMALL_FILE && self.engine.lock().native(&new);
        let mut leaves = Vec::new();
        let differs = Comparer(self.engine).any_leaf(&old, &new, &mut |leaf| {
            leaves.push(leaf);
            Ok(!in_place)
        })?;
        let shares_nothing =
            leaves.iter().filter(|&&leaf| leaf < old.leaves()).count() as u64 == old.leaves();
        if differs || !in_place && old.size != new.size || in_place && shares_nothing {
            return Ok(Outcome::Replaced);
        }
        if leaves.is_empty()
            && old.size == new.size
            && self.same_metadata(&past.item, &present.item)?
        {
            return Ok(Outcome::Kept);
        }
        if link.is_some()
            || !self.caller.owns(&present.item.record)
            || self.engine.writeback.load(Relaxed)
        {
            return Ok(Outcome::Replaced);
        }
        let action =
            Action::Patch { past: past.item.clone(), present: present.item.clone().into(), leaves };
        self.plan.steps.push(Step { dir, name: name.to_vec(), action });
        Ok(Outcome::Kept)
    }

    fn directory(
        &mut self,
        parent: usize,
        name: &[u8],
        past: &Located,
        present: &Located,
    ) -> Result<Outcome> {
        if let Some(outcome) = self.unreadable(&past.item, &present.item)? {
            return Ok(outcome);
        }
        let engine = self.engine;
        let dir = self.plan.dirs.len();
        let first_step = self.plan.steps.len();
        self.plan.dirs.push(KeptDir { parent, name: name.to_vec(), like: None });
        let mut names_change = false;
        let mut visited = 0;
        let mut keeps_some = false;
        let links = if self.copied_links.is_empty() { Links::ByTable } else { Links::All };
        Comparer(engine).names([Some(past), Some(present)], links, &mut |name, [old, new]| {
            visited += usize::from(new.is_some());
            // A record whose entries cannot be read cannot be moved, so its whole directory is replaced.
            let new =
                new.map(|record| Located::load(engine, &present.context, record)).transpose()?;
            let old = old.map(|record| Located::load(engine, &past.context, record)).transpose()?;
            if let (Some(old), Some(new)) = (&old, &new)
                && self.compare(dir, name, old, new) == Outcome::Kept
            {
                keeps_some = true;
                return Ok(());
            }
            names_change = true;
            self.plan.steps.push(Step {
                dir,
                name: name.to_vec(),
                action: old.map_or(Action::Remove, Action::Replace),
            });
            Ok(())
        })?;
        if self.plan.steps.len() > first_step + MANY_STEPS
            && !keeps_some
            && self.caller.owns(&present.item.record)
            && visited == engine.reader.index(&present.context.dir)?.len()
        {
            return Ok(Outcome::Replaced);
        }
        if names_change {
            // No name can be added to a directory that has lost some.
            engine.reader.index(&present.context.dir)?.check()?;
        }
        // Only its owner can set the metadata of a directory.
        if self.caller.owns(&present.item.record)
            && (names_change || !self.same_metadata(&past.item, &present.item)?)
        {
            self.plan.dirs[dir].like = Some(past.item.clone());
        } else if self.plan.dirs.len() == dir + 1 && self.plan.steps.len() == first_step {
            self.plan.dirs.pop();
        }
        Ok(Outcome::Kept)
    }
}
