//! Making, linking, removing and renaming files.
//!
//! A file that loses its last name moves among the orphans, and is freed once nobody has it open. A file
//! with several names lives in the link table, and has a stub beside each.

use vacfs::error::{Errno, Result};
use vacfs::format::item::MAX_TARGET;
use vacfs::format::record::is_valid_name;
use vacfs::format::{Dir, Item, Kind, Qid, Record};
use vacfs::volume::{Ino, NewFile, Rename, Stat};
use ventistore::entry::Entry;

use super::edit::{Edit, stub};
use super::{Home, Live, acl, top};
use crate::disk::Claim;
use crate::pen::Draft;

/// A name that is being moved or removed, and the file that it names.
struct Named {
    dir: Ino,
    /// As it stands beside the name: a stub, if the file is in the link table.
    item: Item,
    /// `None` if the file is damaged, which must not keep its name from being removed.
    node: Option<Ino>,
}

impl Named {
    /// The node that moves with the name.
    fn mover(&self) -> Option<Ino> {
        self.node.filter(|_| !self.item.record.linked)
    }
}

impl Live {
    /// Fails unless `name` can be added to `dir`.
    fn vacant(&mut self, dir: Ino, name: &[u8]) -> Result<()> {
        if self.find(dir, name)?.is_some() {
            return Err(Errno::EEXIST.into());
        }
        self.may_name(dir, name)
    }

    fn may_name(&mut self, dir: Ino, name: &[u8]) -> Result<()> {
        if !is_valid_name(name) {
            return Err(Errno::EINVAL.into());
        }
        if self.is_deleted(dir)? {
            return Err(Errno::ENOENT.into());
        }
        Ok(())
    }

    /// Makes a file in `dir`. With no name, it only inherits from `dir`, and is an orphan.
    pub fn create(&mut self, dir: Ino, name: Option<&[u8]>, new: &NewFile) -> Result<Stat> {
        name.map_or(Ok(()), |name| self.vacant(dir, name))?;
        if new.target.len() > MAX_TARGET {
            return Err(Errno::ENAMETOOLONG.into());
        }
        let source = self.source.clone();
        let parent = self.item(dir)?;
        let is_dir = new.kind == Kind::Directory;
        let shared_group = parent.record.perm & 0o2000 != 0;
        let gid = if shared_group { parent.record.gid } else { new.gid };
        let (perm, xattrs) = acl::inherit(&parent.xattrs(&*source)?, new)?;
        let perm = perm | if shared_group && is_dir { 0o2000 } else { 0 };
        let mut record =
            Record::new(name.unwrap_or_default(), new.kind, perm, new.uid, gid, self.now());
        if new.kind.is_device() {
            record.device = new.device;
        }

        let mut draft = Draft::new(self.pen(&source, dir, Claim::Grow)?);
        let block_size = source.disk.block_size();
        let mut item = match new.kind {
            Kind::Directory => Item::directory(record, Dir::empty(block_size)),
            Kind::File | Kind::Fifo | Kind::Socket => {
                Item::file(record, Entry::empty(false, block_size))
            }
            kind => {
                let data = draft.stream(&if kind.is_device() {
                    record.device_text()
                } else {
                    new.target.clone()
                })?;
                Item::file(Record { leaves: Some(data.leaves()), ..record }, data)
            }
        };
        item.set_xattrs(&xattrs, |bytes| draft.stream(bytes))?;
        let stat = match name {
            Some(_) => self.add(dir, item, true, Claim::Grow),
            None => self.add_orphan(item),
        }?;
        draft.keep();
        Ok(stat)
    }

    /// Adds an item whose streams are its own, under a new qid, and looks it up. Unless `stamp`, the
    /// directory keeps its times.
    pub fn add(&mut self, dir: Ino, mut item: Item, stamp: bool, claim: Claim) -> Result<Stat> {
        let key = Qid(self.state.next_qid);
        let mut edit = Edit::default();
        item.record.qid = Qid(key.0.wrapping_sub(self.folder(dir)?.offset));
        if dir != top::ORPHANS {
            self.note_addition(&mut edit, dir, &item.record, stamp)?;
        }
        edit.put(dir, None, item, None);
        let slot = self.finish(edit, claim)?[0];
        self.new_qid();
        let record = self.record(Home { dir, slot });
        let item =
            record.and_then(|record| self.load(dir, record)).map_err(|error| self.ruin(error))?;
        let ino = self.add_node(dir, key, &item)?;
        let stat = self.stat_of(ino, &item);
        self.hold(ino);
        if !item.record.is_dir() {
            self.remember(ino, item);
        }
        Ok(stat)
    }

    fn note_addition(
        &mut self,
        edit: &mut Edit,
        dir: Ino,
        record: &Record,
        stamp: bool,
    ) -> Result<()> {
        let Record { mtime, ctime, .. } = self.update(edit, dir)?.record;
        self.note_names(edit, dir, None, Some(record))?;
        if !stamp {
            let record = &mut self.update(edit, dir)?.record;
            record.mtime = mtime;
            record.ctime = ctime;
        }
        Ok(())
    }

    /// Moves a file's record into the link table, unless it is there. Its name keeps a stub.
    pub(super) fn enter_table(&mut self, ino: Ino, claim: Claim) -> Result<()> {
        let (home, mut key) = self.node(ino).map(|node| (node.home, node.key))?;
        if home.dir == top::LINKS {
            return Ok(());
        }
        let mut item = self.item(ino)?;
        let mut edit = Edit::default();
        if self.find(top::LINKS, &key.table_name())?.is_some()
            || !item.record.linked && self.linked.contains_key(&key)
        {
            // A foreign archive gave two files one qid.
            key = self.new_qid();
        }
        let qid = Qid(key.0.wrapping_sub(self.folder(home.dir)?.offset));
        let left = stub(Record { qid, ..item.record.clone() });
        self.reweigh(
            &mut edit,
            home.dir,
            item.record.special_names(),
            left.record.special_names(),
        )?;
        item.record = Record { name: key.table_name(), qid: key, linked: true, ..item.record };
        edit.put(top::LINKS, None, item, Some(ino));
        edit.put(home.dir, Some(home.slot), left, None);
        self.finish(edit, claim)?;
        self.nodes.entry(ino).and_modify(|node| node.key = key);
        self.note_name(key, ino, home);
        Ok(())
    }

    /// Moves a file that has one name left out of the link table, if that name is known. Otherwise each
    /// file that was ever linked, as git's objects are, would slow down every archive.
    fn leave_table(&mut self, ino: Ino) -> Result<()> {
        let (home, key) = self.node(ino).map(|node| (node.home, node.key))?;
        let mut item = self.item(ino)?;
        if home.dir != top::LINKS || item.record.nlink != 1 {
            return Ok(());
        }
        for name in self.linked.get(&key).map(|known| known.1.clone()).unwrap_or_default() {
            let Ok(old) = self.record(name) else { continue };
            if old.linked && self.key(name.dir, &old)? == key {
                let mut edit = Edit::default();
                item.record = Record { name: old.name, qid: old.qid, linked: false, ..item.record };
                self.reweigh(&mut edit, name.dir, 1, 0)?;
                edit.put(name.dir, Some(name.slot), item, Some(ino));
                edit.remove(top::LINKS, home.slot);
                self.finish(edit, Claim::Tidy)?;
                self.linked.remove(&key);
                break;
            }
        }
        Ok(())
    }

    /// Gives a file one more name, and looks it up. Unless `stamp`, no times change.
    pub fn link(&mut self, ino: Ino, dir: Ino, name: &[u8], stamp: bool) -> Result<Stat> {
        self.vacant(dir, name)?;
        if self.folders.contains_key(&ino) {
            return Err(Errno::EPERM.into());
        }
        let mut edit = Edit::default();
        let orphan = self.parent(ino) == top::ORPHANS;
        if !orphan {
            self.enter_table(ino, Claim::Grow)?;
        }
        let (home, key) = self.node(ino).map(|node| (node.home, node.key))?;
        let mut item = self.item(ino)?;
        if stamp {
            item.record.ctime = self.now();
        }
        item.record.nlink =
            if orphan { 1 } else { item.record.nlink.checked_add(1).ok_or(Errno::EMLINK)? };
        let mut named = Record { name: name.to_vec(), ..item.record.clone() };
        self.renumber(&mut named, home.dir, dir)?;
        self.note_addition(&mut edit, dir, &named, stamp)?;
        if orphan {
            edit.put(dir, None, Item { record: named, ..item }, Some(ino));
            edit.remove(home.dir, home.slot);
        } else {
            edit.put(dir, None, stub(named), None);
            edit.set(ino, item);
        }
        let slot = self.finish(edit, Claim::Grow)?[0];
        if !orphan {
            self.note_name(key, ino, Home { dir, slot });
        }
        self.hold(ino);
        self.stat(ino)
    }

    /// Runs `work` with the file that `record` names held, and in the link table if it is linked.
    fn with_named<T>(
        &mut self,
        dir: Ino,
        record: Record,
        work: impl FnOnce(&mut Live, Named) -> Result<T>,
    ) -> Result<T> {
        let slot = record.slot();
        let stat = match self.admit(dir, record.clone()) {
            Err(error) if error.is_damage() => {
                let done = work(
                    self,
                    Named { dir, item: Item { record, ..Item::default() }, node: None },
                )?;
                // A node from before the damage must not come to stand for the slot's next file.
                if let Some(ino) = self.at_home.remove(&Home { dir, slot }) {
                    self.nodes.entry(ino).and_modify(|node| node.home.slot = u32::MAX);
                }
                return Ok(done);
            }
            other => other?,
        };
        let named = (|| {
            let item = match record.linked {
                true => self
                    .enter_table(stat.ino, Claim::Shrink)
                    .and_then(|()| self.record(Home { dir, slot }))
                    .map(stub)?,
                false => self.load(dir, record)?,
            };
            Ok(Named { dir, item, node: Some(stat.ino) })
        })();
        let result = named.and_then(|named| work(self, named));
        if result.is_ok() && stat.kind != Kind::Directory {
            // It only tidies up, and the file is as good in the table.
            let _ = self.leave_table(stat.ino);
        }
        self.release(stat.ino, 1);
        result
    }

    /// Adds to `edit` what happens to a file when this name of it goes. The caller removes the name.
    fn drop_name(&mut self, edit: &mut Edit, named: &Named) -> Result<()> {
        let Some(ino) = named.node else { return Ok(()) };
        let home = self.home(ino)?;
        let mut item = self.item(ino)?;
        item.record.ctime = self.now();
        if item.record.linked && item.record.nlink > 1 {
            item.record.nlink -= 1;
            edit.set(ino, item);
            return Ok(());
        }
        if home.dir == top::LINKS {
            edit.remove(home.dir, home.slot);
        }
        self.renumber(&mut item.record, home.dir, top::ORPHANS)?;
        edit.put(top::ORPHANS, None, super::orphans::orphaned(item), Some(ino));
        Ok(())
    }

    /// Fails unless `named` may be removed by `rmdir`, if `is_dir`, or else by `unlink`.
    fn removable(&mut self, named: &Named, is_dir: bool) -> Result<()> {
        match (is_dir, named.item.record.is_dir(), named.node) {
            (true, false, _) => Err(Errno::ENOTDIR.into()),
            (false, true, _) => Err(Errno::EISDIR.into()),
            (true, true, Some(ino)) if !self.page(ino, 0, 1)?.is_empty() => {
                Err(Errno::ENOTEMPTY.into())
            }
            _ => Ok(()),
        }
    }

    pub fn remove(&mut self, dir: Ino, name: &[u8], is_dir: bool) -> Result<()> {
        let record = self.find(dir, name)?.ok_or(Errno::ENOENT)?;
        self.with_named(dir, record, |live, named| {
            live.removable(&named, is_dir)?;
            live.unname(named, Claim::Shrink)
        })
    }

    /// Removes a name, whatever is below it.
    pub(super) fn detach(&mut self, dir: Ino, record: Record, claim: Claim) -> Result<()> {
        self.with_named(dir, record, |live, named| {
            // No system call tells the kernel that this file's count of links has changed.
            live.notices
                .extend(named.node.filter(|_| named.item.record.linked).map(super::Notice::File));
            live.unname(named, claim)
        })
    }

    fn unname(&mut self, named: Named, claim: Claim) -> Result<()> {
        let mut edit = Edit::default();
        self.drop_name(&mut edit, &named)?;
        edit.remove(named.dir, named.item.record.slot());
        self.note_names(&mut edit, named.dir, Some(&named.item.record), None)?;
        self.finish(edit, claim).map(drop)
    }

    pub fn rename(&mut self, from: (Ino, &[u8]), to: (Ino, &[u8]), how: Rename) -> Result<()> {
        let source = self.find(from.0, from.1)?.ok_or(Errno::ENOENT)?;
        let target = self.find(to.0, to.1)?;
        self.may_name(to.0, to.1)?;
        match (how, target) {
            (Rename::Exchange, None) => Err(Errno::ENOENT.into()),
            (Rename::NoReplace, Some(_)) => Err(Errno::EEXIST.into()),
            (_, None) => {
                self.with_named(from.0, source, |live, source| live.shift(source, to, None, how))
            }
            (_, Some(target)) => self.with_named(to.0, target, |live, target| {
                // Holding the target may have turned another name of the same file into a stub.
                let source = live.record(Home { dir: from.0, slot: source.slot() })?;
                live.with_named(from.0, source, |live, source| {
                    live.shift(source, to, Some(target), how)
                })
            }),
        }
    }

    /// `named` as it will stand under the name `to`.
    fn moved(&mut self, edit: &mut Edit, named: &Named, to: (Ino, &[u8])) -> Result<Item> {
        let ino = named.node.ok_or(Errno::EIO)?;
        let now = self.now();
        if self.ancestry(to.0).any(|above| above == ino) {
            return Err(Errno::EINVAL.into());
        }
        let mut item = named.item.clone();
        item.record.name = to.1.to_vec();
        item.record.ctime = now;
        self.renumber(&mut item.record, named.dir, to.0)?;
        if item.record.linked {
            self.update(edit, ino)?.record.ctime = now;
        }
        Ok(item)
    }

    fn shift(
        &mut self,
        source: Named,
        to: (Ino, &[u8]),
        target: Option<Named>,
        how: Rename,
    ) -> Result<()> {
        if target.as_ref().is_some_and(|target| target.node.is_some() && target.node == source.node)
        {
            return Ok(());
        }
        let mut edit = Edit::default();
        let from = &source.item.record;
        let old = target.as_ref().map(|target| &target.item.record);
        let item = self.moved(&mut edit, &source, to)?;
        edit.put(to.0, old.map(Record::slot), item, source.mover());
        match &target {
            Some(target) if how == Rename::Exchange => {
                let item = self.moved(&mut edit, target, (source.dir, &from.name))?;
                edit.put(source.dir, Some(from.slot()), item, target.mover());
            }
            Some(target) => {
                self.removable(target, from.is_dir())?;
                self.drop_name(&mut edit, target)?;
                edit.remove(source.dir, from.slot());
            }
            None => edit.remove(source.dir, from.slot()),
        }
        self.note_names(&mut edit, to.0, old, Some(from))?;
        self.note_names(
            &mut edit,
            source.dir,
            Some(from),
            old.filter(|_| how == Rename::Exchange),
        )?;
        let slot = self.finish(edit, Claim::Tidy)?[0];
        if let Some(ino) = source.node.filter(|_| from.linked) {
            self.note_name(self.node(ino)?.key, ino, Home { dir: to.0, slot });
        }
        Ok(())
    }

    /// Puts the staged orphan `ino` under `name`, in place of whatever has that name.
    pub fn publish(&mut self, ino: Ino, dir: Ino, name: &[u8]) -> Result<()> {
        self.may_name(dir, name)?;
        let put = |live: &mut Live, old: Option<Named>| {
            let home = live.home(ino)?;
            let mut item = live.item(ino)?;
            let mut edit = Edit::default();
            item.record.name = name.to_vec();
            item.record.set_section(super::orphans::STAGED, None);
            live.renumber(&mut item.record, home.dir, dir)?;
            old.as_ref().map_or(Ok(()), |old| live.drop_name(&mut edit, old))?;
            live.notices.extend(old.as_ref().and_then(|old| old.node).map(super::Notice::File));
            let old = old.map(|old| old.item.record);
            live.note_names(&mut edit, dir, old.as_ref(), Some(&item.record))?;
            edit.put(dir, old.map(|old| old.slot()), item, Some(ino));
            edit.remove(home.dir, home.slot);
            live.finish(edit, Claim::Grow).map(drop)
        };
        match self.find(dir, name)? {
            Some(old) => self.with_named(dir, old, |live, old| put(live, Some(old))),
            None => put(self, None),
        }?;
        self.notices.push(super::Notice::Name(dir, name.to_vec()));
        Ok(())
    }
}
