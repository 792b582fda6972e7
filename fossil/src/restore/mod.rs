//! Restoring: putting a file or tree from the past into `/active`.
//!
//! A restore first works out what must change, and checks that there is room for it. It then builds all that is
//! new among the orphans, and puts it in place in one step. So one that fails has changed nothing. It never
//! drops a snapshot to make room.

mod copy;
mod left_out;
mod permit;
mod plan;
mod source;

use hashbrown::HashSet;
use serde::{Deserialize, Serialize};
use vacfs::format::{Item, Kind, Xattrs};
use vacfs::volume::Ino;
use ventistore::text::show_size;

use self::copy::{Archived, Cost, Owners};
use self::left_out::Notes;
use self::permit::Permit;
use self::plan::{Action, Plan, Planner};
use self::source::{Keeper, Original};
use crate::diff::{self, Difference};
use crate::engine::{Engine, InodeRef};
use crate::error::{Errno, Error, Result};
use crate::frozen::Frozen;
use crate::live::catalog::Recorded;
use crate::live::pins::join;
use crate::live::swap::{AttrSwap, Kept, LeafSwap, NameSwap, Swap};
use crate::live::{Live, top};
use crate::path::{names, split};
use crate::reclaim::{Effort, Reclaimer};
use crate::rights::{Caller, User};
use crate::snapshots;
use crate::walk::{Located, Next};

pub use copy::Copier;
pub use source::{Destination, RestoreRequest, Source};

/// Archived blocks are kept local if that takes no more new blocks than this.
const MAX_LOCAL_COPY: u64 = 8192;
/// The blocks for the snapshot of what is replaced, and for the directories above the change.
const OVERHEAD: u64 = 24;
/// How often a restore in place is worked out anew because others have changed its files. Then they are replaced whole.
const TRIES: usize = 3;

/// What a restore did.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Restored {
    /// Where the file or tree is now.
    pub path: Vec<u8>,
    /// The snapshot that holds what was overwritten.
    pub snapshot: Option<Vec<u8>>,
    /// How many directories came back empty, because they are kept out of archives.
    pub unarchived: u64,
    /// The paths that keep the mark `user.fossil.noarchive`, although the restored versions had none.
    pub marks_kept: Vec<Vec<u8>>,
    /// The `.fossilignore` files that were replaced or removed.
    pub rules_replaced: Vec<Vec<u8>>,
}

/// What a restore would do.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RestorePreview {
    /// Where the file or tree would be.
    pub path: Vec<u8>,
    /// Why it would be refused without `--force`, if something is there.
    pub obstacle: Option<String>,
    /// From what is there to what would be.
    pub differences: Vec<Difference>,
}

/// One restore.
struct Restore<'a> {
    engine: &'a Engine,
    reclaimer: &'a Reclaimer,
    caller: &'a Caller,
    owners: Owners<'a>,
    permit: Permit<'a>,
    original: &'a Original<'a>,
    past: &'a Located,
    /// Where it goes, from the mount's root.
    path: Vec<u8>,
    /// The snapshot of what is replaced.
    snapshot: Option<Recorded>,
    /// Whether the source is an archive, and so lacks what is left out.
    from_archive: bool,
    notes: Notes,
}

/// The error for a restore without `--force` to `path`, where something of this `kind` is.
///
/// Whoever names a directory mostly means "into it". So `--force` is advised only for the directory that the
/// restored one came from.
fn exists(original: &Original, caller: &Caller, path: &[u8], kind: Kind) -> Error {
    let shown = String::from_utf8_lossy(path);
    if kind != Kind::Directory || original.origin(caller).is_ok_and(|origin| origin == path) {
        return Error::invalid(format!(
            "{shown} exists; give another place, or --force to replace it"
        ));
    }
    Error::invalid(format!(
        "{shown} is a directory already; give a new path, or end the path with a slash to restore into it"
    ))
}

/// What [`restore`] would change. It checks neither the room nor the right to write.
pub fn preview(
    engine: &Engine,
    caller: &Caller,
    request: &RestoreRequest,
) -> Result<RestorePreview> {
    let original = Original::open(engine, caller, &request.from)?;
    let path = original.destination(caller, &request.to)?;
    let active = Frozen::new(engine, &path)?;
    let present = diff::open_if_there(engine, caller, &active, &path)?;
    let obstacle = present
        .as_ref()
        .map(|present| exists(&original, caller, &path, present.item.record.kind).to_string());
    let mut differences = diff::differences(engine, caller, present, Some(original.past.clone()))?;
    if !matches!(original.keeper, Keeper::Snapshot(_)) {
        differences = left_out::without_spared(engine, &active, differences)?;
    }
    Ok(RestorePreview { path, obstacle, differences })
}

/// Puts a file or tree from the past into `/active`, durably.
pub fn restore(
    engine: &Engine,
    reclaimer: &Reclaimer,
    caller: &Caller,
    request: &RestoreRequest,
) -> Result<Restored> {
    engine.may_write()?;
    let _history = engine.history.read();
    let force = request.force;
    let original = &Original::open(engine, caller, &request.from)?;
    let Original { shown: from, past, keeper, .. } = original;
    let path = original.destination(caller, &request.to)?;
    let from_archive = !matches!(keeper, Keeper::Snapshot(_));
    if from_archive && force && past.item.record.no_archive && past.item.data().size == 0 {
        let from = String::from_utf8_lossy(from);
        return Err(Error::invalid(format!(
            "{from} is empty because of user.fossil.noarchive; restore it from a snapshot"
        )));
    }
    // The owners of another machine mean nothing on an ordinary user's mount.
    let mount_owner = User::of_process();
    let owners = match (caller.user(), keeper) {
        (Some(user), _) => Owners::User(user),
        (None, Keeper::Root(_)) => mount_owner.as_ref().map_or(Owners::Foreign, Owners::User),
        (None, _) => Owners::Original,
    };
    let permit = Permit::new(engine, caller);
    let mut restore = Restore {
        engine,
        reclaimer,
        caller,
        owners,
        permit,
        original,
        past,
        path,
        snapshot: None,
        from_archive,
        notes: Notes::default(),
    };
    let unarchived = if from_archive {
        count_unarchived(engine, caller, past).map_err(|error| error.at(from))?
    } else {
        0
    };
    let outcome = restore.run(from, force);
    let Restore { path, mut snapshot, permit, notes: Notes { marks_kept, rules_replaced }, .. } =
        restore;
    // What was replaced cannot be freed while the permit holds it.
    drop(permit);
    if outcome.is_err() && snapshot.is_some() {
        // Nothing has been replaced. If the snapshot cannot be taken back, it does no harm.
        let _ = engine.modify(|live| snapshots::take_back(engine, live, &mut snapshot));
    }
    let committed = engine.reap_and_commit();
    outcome.and(committed)?;
    Ok(Restored {
        path,
        snapshot: snapshot.map(|taken| taken.path),
        unarchived,
        marks_kept,
        rules_replaced,
    })
}

impl<'a> Restore<'a> {
    fn exists(&self, kind: Kind) -> Error {
        exists(self.original, self.caller, &self.path, kind)
    }

    /// What is in the place of the restore now.
    fn present(&self) -> Result<Option<InodeRef<'a>>> {
        self.permit.find(top::ACTIVE, &split(&self.path)?.1).map_err(|error| error.at(&self.path))
    }

    fn copier(&self, archived: Archived) -> Copier<'a> {
        Copier::new(self.engine, self.reclaimer, Effort::Archive, archived).with_owners(self.owners)
    }

    /// The swap that gives `ino`, which is at `path` in `/active`, the metadata of a copy of `like`.
    fn attrs(&mut self, ino: Ino, path: &[u8], like: &Item) -> Result<AttrSwap> {
        let mut xattrs = self.owners.xattrs(self.engine, self.caller, like)?;
        self.notes.keep_mark(self.engine, ino, path, &mut xattrs)?;
        Ok(AttrSwap { ino, like: self.owners.apply(like), xattrs })
    }

    fn run(&mut self, from: &[u8], force: bool) -> Result<()> {
        let engine = self.engine;
        let path = self.path.clone();
        let inside = split(&path)?.1;
        if let Some(old) = self.present()?.filter(|_| !force) {
            return Err(self.exists(engine.access(|live| live.stat(old.ino))?.kind));
        }
        if let Keeper::Root(root) = self.original.keeper {
            source::rely_on(engine, root)?;
        }
        // Blocks can be reopened only once their deletion is durable.
        engine.reap_and_commit()?;
        for _ in 0..TRIES {
            let Some(plan) = self.present()?.filter(|_| force).and_then(|_| self.plan()) else {
                break;
            };
            if self.in_place(&plan, &inside).map_err(|error| error.at(from))? {
                return Ok(());
            }
        }

        self.permit.check_copy(self.past, from)?;
        self.permit.prepare(top::ACTIVE, &inside)?;
        let mut copier = self
            .reserve(|copier, cost| copier.estimate(self.past, cost))
            .map_err(|error| error.at(from))?;
        let copy = copier.copy(self.past, None, b"").map_err(|error| error.at(from))?;

        self.notes = Notes::default();
        if force {
            let active = Frozen::new(engine, &path)?;
            self.notes.carry_marks(engine, self.reclaimer, &active, &active.inside, copy.ino)?;
        }
        let old_dir = self.present()?.filter(|old| {
            force && self.past.item.record.is_dir() && engine.lock().inodes.dir(old.ino).is_ok()
        });
        let outcome = match (old_dir, inside.split_last()) {
            (Some(old), _) => self.replace(
                |this, live| this.permit.check_contents(live, old.ino).map(|()| true),
                |live| live.orphans().swap_contents(copy.ino, old.ino),
            ),
            (None, Some((name, above))) => self.make_parents(&copier, above).and_then(|dir| {
                let replaces = |this: &Self, live: &mut Live| match live.find(dir.ino, name)? {
                    Some(old) if !force => Err(this.exists(old.kind)),
                    found => this.permit.check_name(live, dir.ino, name).map(|()| found.is_some()),
                };
                self.replace(replaces, |live| live.publish(copy.ino, dir.ino, name))
            }),
            (None, None) => Err(self.exists(Kind::Directory)),
        };
        outcome.map_err(|error| error.at(&path))
    }

    /// Makes `change`, after a snapshot if `replaces` says that it replaces something. The two share one hold of
    /// the lock, so that no write falls between them.
    fn replace(
        &mut self,
        mut replaces: impl FnMut(&Self, &mut Live) -> Result<bool>,
        mut change: impl FnMut(&mut Live) -> Result<()>,
    ) -> Result<()> {
        self.reclaimer.with_room(Effort::Archive, |live| {
            if replaces(self, live)? {
                snapshots::snap_within(self.engine, live, self.caller, &mut self.snapshot)?;
            }
            change(live).inspect(|()| live.state.note_rewritten())
        })
    }

    /// How to change what is there now into what is restored. `None` if it is best replaced whole.
    fn plan(&self) -> Option<Plan> {
        let engine = self.engine;
        let active = Frozen::new(engine, &self.path).ok()?;
        let present = self.caller.find(engine, &active.top, &active.inside).ok()?;
        let name = names(&self.path).pop()?;
        let plan_with = |links: &HashSet<_>| {
            Planner::plan(engine, self.caller, self.owners, name, self.past, &present, links)
        };
        let plan = plan_with(&HashSet::new())?;
        let mut cost = Cost::default();
        estimate(&self.copier(Archived::PointTo), &plan, &mut cost).ok()?;
        let mut plan = if cost.links.is_empty() { plan } else { plan_with(&cost.links)? };
        if self.from_archive {
            left_out::spare(engine, &active, &mut plan).ok()?;
        }
        Some(plan)
    }

    /// Fails unless the caller may read all that `plan` copies.
    fn check_copies(&self, plan: &Plan) -> Result<()> {
        plan.steps.iter().try_for_each(|step| match &step.action {
            Action::Replace(past) => {
                self.permit.check_copy(past, &join(&self.original.shown, &plan.path(step)))
            }
            _ => Ok(()),
        })
    }

    /// Makes room for what `estimate` counts, and returns the copier that it is right for.
    fn reserve(&self, estimate: impl Fn(&Copier, &mut Cost) -> Result<()>) -> Result<Copier<'a>> {
        let disk = self.engine.disk();
        let cost_with = |archived| {
            let copier = self.copier(archived);
            let mut cost = Cost::default();
            estimate(&copier, &mut cost)
                .map(|()| (copier, cost.blocks(disk.block_size()) + OVERHEAD))
        };
        let (copier, blocks) = cost_with(Archived::KeepLocal)?;
        let venti_is_well =
            self.engine.source.venti().is_some_and(|venti| venti.trouble().is_none());
        if blocks <= disk.usage().available && (blocks <= MAX_LOCAL_COPY || !venti_is_well) {
            return Ok(copier);
        }
        let (copier, blocks) = cost_with(Archived::PointTo)?;
        if blocks <= self.reclaimer.potential(Effort::Archive)
            && self.reclaimer.make_room(blocks, Effort::Archive)?
        {
            return Ok(copier);
        }
        let [needed, available] = [blocks, disk.usage().available]
            .map(|blocks| show_size(blocks * disk.block_size() as u64));
        Err(Error::invalid(format!(
            "the restore needs {needed}, and the disk has room for {available}; nothing was changed. Delete files or run `fossil grow`, or copy the files elsewhere with cp"
        )))
    }

    /// Carries out `plan`. False if others have changed what it relies on.
    fn in_place(&mut self, plan: &Plan, inside: &[&[u8]]) -> Result<bool> {
        let engine = self.engine;
        self.check_copies(plan)?;
        let mut copier = self.reserve(|copier, cost| estimate(copier, plan, cost))?;
        let staging = copier.add(None, copier.empty(b"", Kind::Directory), &Xattrs::default())?;
        let Some(top) = self.permit.find(top::ACTIVE, &inside[..inside.len().saturating_sub(1)])?
        else {
            return Ok(false);
        };
        let mut swap = Swap {
            staging: staging.ino,
            top: top.ino,
            kept: Vec::new(),
            compared: Vec::new(),
            names: Vec::new(),
            attrs: Vec::new(),
            leaves: Vec::new(),
        };

        self.notes = Notes::default();
        let paths = left_out::dir_paths(plan, inside);
        let active = Frozen::new(engine, b"/active")?;
        let mut dirs = vec![top];
        for (dir, path) in plan.dirs.iter().zip(&paths).skip(1) {
            let parent = dirs[dir.parent].ino;
            // `/active` itself has no directory around it.
            let is_top = inside.is_empty() && dir.parent == 0;
            let names: &[&[u8]] = if is_top { &[] } else { &[&dir.name] };
            let Some(found) = self
                .permit
                .find(parent, names)?
                .filter(|found| engine.lock().inodes.dir(found.ino).is_ok())
            else {
                return Ok(false);
            };
            swap.kept.extend((!is_top).then(|| Kept {
                dir: parent,
                name: dir.name.clone(),
                ino: found.ino,
            }));
            if let Some(like) = &dir.like {
                swap.attrs.push(self.attrs(found.ino, path, like)?);
            }
            dirs.push(found);
        }
        let mut files = Vec::new();
        for (number, step) in plan.steps.iter().enumerate() {
            let dir = dirs[step.dir].ino;
            let name = step.name.clone();
            let staged = number.to_string().into_bytes();
            let path = join(&paths[step.dir], &name);
            match &step.action {
                Action::Remove => {
                    self.notes.note_change(&path);
                    swap.names.push(NameSwap { dir, name, staged: None });
                }
                Action::Replace(past) => {
                    let copy = copier.copy(past, Some(staging.ino), &staged)?;
                    self.notes.carry_marks(engine, self.reclaimer, &active, &path, copy.ino)?;
                    swap.names.push(NameSwap { dir, name, staged: Some(staged) });
                }
                Action::Patch { past, present, leaves } => {
                    let Some(file) = self.permit.find(dir, &[&name])? else { return Ok(false) };
                    let ino = file.ino;
                    files.push(file);
                    if !leaves.is_empty() || past.data().size != present.data().size {
                        let copy =
                            copier.copy_leaves(&past.data(), leaves, staging.ino, &staged)?;
                        swap.leaves.push(LeafSwap {
                            ino,
                            staged: copy.ino,
                            leaves: leaves.clone(),
                        });
                        files.push(copy);
                    }
                    swap.kept.push(Kept { dir, name, ino });
                    swap.compared.push((ino, (**present).clone()));
                    swap.attrs.push(self.attrs(ino, &path, past)?);
                }
            }
        }

        drop(active);
        for NameSwap { dir, name, .. } in &swap.names {
            self.permit.prepare(*dir, &[name])?;
        }
        // A user who changes nothing has shown no right to write, and so gets no snapshot.
        let takes_snapshot =
            self.caller.user().is_none() || swap.names.len() + swap.attrs.len() > 0;
        let replaces = |this: &Self, live: &mut Live| match swap.is_current(live)? {
            true => this.permit.check_swap(live, &swap).map(|()| takes_snapshot),
            false => Err(Errno::ESTALE.into()),
        };
        match self.replace(replaces, |live| swap.apply(live)) {
            Err(Error::Errno(Errno::ESTALE)) => return Ok(false),
            other => other?,
        }

        drop(copier);
        // Each old file becomes an orphan of its own, so that one that is open keeps no other from being freed.
        while engine.modify(|live| live.orphans().orphan_children(staging.ino)).unwrap_or(false) {}
        Ok(true)
    }

    /// The directory of `/active` at `path`. Those that are missing are made like the ones that the restored file
    /// had above it.
    fn make_parents(&self, copier: &Copier<'a>, path: &[&[u8]]) -> Result<InodeRef<'a>> {
        let engine = self.engine;
        let mut dir = InodeRef::adopt(engine, top::ACTIVE);
        let inside = names(&self.original.inside);
        for (at, name) in path.iter().enumerate() {
            if self.permit.find(dir.ino, &[name])?.is_none() {
                let model = &inside[..inside.len().saturating_sub(path.len() - at)];
                let model = Located::find(engine, &self.original.top, &model.join(&b'/'))?.item;
                let xattrs = self.owners.xattrs(engine, self.caller, &model)?;
                let made = copier.add(None, copier.blank(&model), &xattrs)?;
                self.reclaimer.with_room(Effort::Archive, |live| {
                    match live.find(dir.ino, name)? {
                        Some(_) => Ok(()),
                        None => {
                            self.permit.check_name(live, dir.ino, name)?;
                            live.publish(made.ino, dir.ino, name)
                        }
                    }
                })?;
            }
            dir = self.permit.find(dir.ino, &[name])?.ok_or(Errno::ENOENT)?;
        }
        Ok(dir)
    }
}

/// Adds to `cost` what `plan` will take.
fn estimate(copier: &Copier, plan: &Plan, cost: &mut Cost) -> Result<()> {
    // Each directory has its entries and its records copied on write, and each name passes through the staging
    // directory.
    cost.add_blocks(3 * plan.dirs.len() as u64 + plan.steps.len() as u64 / 8);
    for step in &plan.steps {
        match &step.action {
            Action::Remove => {}
            Action::Replace(past) => copier.estimate(past, cost)?,
            Action::Patch { past, leaves, .. } => {
                copier.estimate_leaves(&past.data(), leaves, cost)?
            }
        }
    }
    Ok(())
}

/// How many directories of an archive are empty because they are kept out of archives.
fn count_unarchived(engine: &Engine, caller: &Caller, top: &Located) -> Result<u64> {
    let mut count = 0;
    let _ = top.walk(engine, b"", &mut |visit| {
        if !caller.may_read(engine, visit.item)? {
            return Ok(Next::Skip);
        }
        let record = &visit.item.record;
        count += u64::from(record.no_archive && visit.item.data().size == 0);
        Ok(if record.special_below > 0 { Next::Enter } else { Next::Skip })
    })?;
    Ok(count)
}
