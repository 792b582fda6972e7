//! The checks that keep a restore within the rights of a user who does not own the mount.
//!
//! The user must be able to read all that is copied, and to remove all that is replaced. `/active` can change while
//! a restore runs, so it is checked by inode, and last under the same hold of the lock as the change.

use vacfs::format::{Item, Record};
use vacfs::volume::Ino;

use crate::engine::{Engine, InodeRef};
use crate::error::{Errno, Error, Result};
use crate::live::Live;
use crate::live::pins::join;
use crate::live::swap::Swap;
use crate::rights::{Caller, SEARCH, User, WRITE, denied};
use crate::walk::{Located, Next};

const STICKY: u16 = 0o1000;
const PAGE: usize = 256;

pub struct Permit<'a> {
    engine: &'a Engine,
    caller: &'a Caller,
    /// The directories that the user could empty.
    removable: hashbrown::HashMap<Ino, InodeRef<'a>>,
}

fn refusal(path: String) -> Error {
    Error::invalid(format!("{path}: Permission denied; nothing was changed"))
}

impl<'a> Permit<'a> {
    pub fn new(engine: &'a Engine, caller: &'a Caller) -> Permit<'a> {
        Permit { engine, caller, removable: Default::default() }
    }

    /// As [`Engine::find`], through directories that the caller may search.
    pub fn find(&self, dir: Ino, names: &[&[u8]]) -> Result<Option<InodeRef<'a>>> {
        let engine = self.engine;
        if self.caller.user().is_none() {
            return engine.find(dir, names);
        }
        let mut at = engine.find(dir, &[])?;
        for name in names {
            let Some(dir) = at else { break };
            engine.access(|live| {
                let item = live.item(dir.ino)?;
                match !item.record.is_dir() || self.caller.may(engine, &item, SEARCH)? {
                    true => Ok(()),
                    false => Err(refusal(live.path(dir.ino))),
                }
            })?;
            at = engine.find(dir.ino, &[name])?;
        }
        Ok(at)
    }

    /// Fails unless the caller could copy all of `past`, which is at `path`.
    pub fn check_copy(&self, past: &Located, path: &[u8]) -> Result<()> {
        if self.caller.user().is_none() {
            return Ok(());
        }
        let walked = past.walk(self.engine, path, &mut |visit| match self
            .caller
            .may_read(self.engine, visit.item)?
        {
            true => Ok(Next::Enter),
            false => Err(denied(visit.path)),
        });
        walked.map(drop)
    }

    /// The owner of a directory could give themselves the right to write it.
    fn may_write(&self, user: &User, dir: &Item) -> Result<bool> {
        Ok(dir.record.uid == user.uid || user.may(&*self.engine.source, dir, WRITE | SEARCH)?)
    }

    /// The record of the file that `record` names in `dir`. The one beside a hard link's name may be out of date.
    fn current(live: &mut Live, dir: Ino, record: Record) -> Result<(Ino, Record)> {
        live.with(dir, record, |live, stat| Ok((stat.ino, live.item(stat.ino)?.record)))
    }

    fn may_unlink(user: &User, dir: &Record, file: &Record) -> bool {
        dir.perm & STICKY == 0 || [dir.uid, file.uid].contains(&user.uid)
    }

    /// If `name` in `dir` is a directory, checks that the caller could empty it. That can take long, and so is
    /// done before [`Permit::check_name`].
    pub fn prepare(&mut self, dir: Ino, name: &[&[u8]]) -> Result<()> {
        let Some(user) = self.caller.user() else { return Ok(()) };
        if let Some(old) =
            self.find(dir, name)?.filter(|old| self.engine.lock().inodes.dir(old.ino).is_ok())
        {
            self.check_emptying(user, old.ino)?;
            self.removable.insert(old.ino, old);
        }
        Ok(())
    }

    fn check_emptying(&self, user: &User, dir: Ino) -> Result<()> {
        let engine = self.engine;
        let mut from = 0;
        loop {
            let page = engine.access(|live| {
                let item = live.item(dir)?;
                let page = live.page(dir, from, PAGE)?;
                let mut allowed = page.is_empty()
                    || self.may_write(user, &item)?
                        && (item.record.uid == user.uid || self.caller.may_read(engine, &item)?);
                for record in page.iter().filter(|_| item.record.perm & STICKY != 0) {
                    let (_, file) = Permit::current(live, dir, record.clone())?;
                    allowed &= Permit::may_unlink(user, &item.record, &file);
                }
                if allowed { Ok(page) } else { Err(refusal(live.path(dir))) }
            })?;
            let Some(last) = page.last() else { return Ok(()) };
            from = u64::from(last.slot()) + 1;
            for record in page.iter().filter(|record| record.is_dir()) {
                if let Some(inner) = engine.find(dir, &[&record.name])? {
                    crate::deeper(|| self.check_emptying(user, inner.ino))?;
                }
            }
        }
    }

    /// Fails unless the caller may make, replace or remove `name` in `dir`.
    pub fn check_name(&self, live: &mut Live, dir: Ino, name: &[u8]) -> Result<()> {
        let Some(user) = self.caller.user() else { return Ok(()) };
        let item = live.item(dir)?;
        if !self.may_write(user, &item)? {
            return Err(refusal(live.path(dir)));
        }
        let Some(old) = live.find(dir, name)? else { return Ok(()) };
        let (ino, old) = Permit::current(live, dir, old)?;
        if !Permit::may_unlink(user, &item.record, &old) {
            let path = join(live.path(dir).as_bytes(), name);
            return Err(refusal(String::from_utf8_lossy(&path).into_owned()));
        }
        if old.is_dir() && !self.removable.contains_key(&ino) {
            return Err(Errno::ESTALE.into());
        }
        Ok(())
    }

    /// Fails unless the caller may change the metadata and the content of `ino`.
    fn check_owner(&self, live: &mut Live, ino: Ino) -> Result<()> {
        if self.caller.user().is_none() || self.caller.owns(&live.item(ino)?.record) {
            return Ok(());
        }
        Err(refusal(live.path(ino)))
    }

    /// Fails unless the caller may give the directory `dir` other contents and metadata.
    pub fn check_contents(&self, live: &mut Live, dir: Ino) -> Result<()> {
        if self.caller.user().is_some() && !self.removable.contains_key(&dir) {
            return Err(Errno::ESTALE.into());
        }
        self.check_owner(live, dir)
    }

    pub fn check_swap(&self, live: &mut Live, swap: &Swap) -> Result<()> {
        swap.names.iter().try_for_each(|one| self.check_name(live, one.dir, &one.name))?;
        swap.attrs.iter().try_for_each(|one| self.check_owner(live, one.ino))
    }
}
