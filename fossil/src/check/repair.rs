//! Repairs, by copy on write, in `/active` and in each snapshot.
//!
//! A bad block that Venti has is replaced by its score. Otherwise a file keeps all that can be read, with
//! a hole for the rest, and gets `.damaged` after its name, so that no program takes it for the original.
//! What has lost its name goes into a `lost+found`. What all this leaves unused is freed afterwards.

use hashbrown::HashSet;
use vacfs::error::{Errno, Result};
use vacfs::format::record::{MAX_NAME, part};
use vacfs::format::xattrs::NO_ARCHIVE;
use vacfs::format::{Dir, DirContext, DirWriter, Item, Kind, Qid, Record, Xattrs};
use ventistore::entry::Entry;
use ventistore::{Score, tree};

use super::names::{Walk, join, life_of, live_places};
use super::{Finding, readable, strays};
use crate::disk::{Claim, Epoch, Life, Ptr};
use crate::fs::Fs;
use crate::live::{stub, top};
use crate::pen::{Draft, Pen};

struct Mender<'a> {
    fs: &'a Fs,
    walk: &'a Walk<'a>,
    venti_lost: bool,
    done: Vec<Finding>,
    /// Salvage that belongs to no directory in particular, and goes to the top of `/active`.
    homeless: Vec<Item>,
    again: bool,
}

/// A bad block of a stream, and what is to take its place.
struct Patch {
    level: u8,
    leaf: u64,
    score: Option<Score>,
}

/// Returns what it changed, and whether another round is needed: to look into what this one has
/// salvaged, or to count links.
pub fn mend(
    fs: &Fs,
    walk: &Walk,
    leaked: &[Ptr],
    venti_lost: bool,
) -> Result<(Vec<Finding>, bool)> {
    let mut tops = fs.state(|state| state.tops.clone());
    let owner = &tops[top::index(top::ACTIVE)].record;
    let loose = strays::of_disk(fs, &walk.survey, leaked)?;
    // Even a block with a score may be the only copy: Venti can lose it, or no archive may name it yet.
    let homeless = strays::items(fs, loose, owner)?;
    let mut mender = Mender { fs, walk, venti_lost, done: Vec::new(), homeless, again: false };
    let [active, orphans] = live_places(&tops)?;
    let links = &mut tops[top::index(top::LINKS)];
    links.set_dir(mender.table(&links.dir()?, Life::Active)?);
    for (top, path, place) in
        [(top::ACTIVE, "/active", active), (top::ORPHANS, "(deleted files)", orphans)]
    {
        mender.directory(path.as_bytes(), &mut tops[top::index(top)], &place, Life::Active)?;
    }
    for (top, path) in
        [(top::SNAPSHOT, "/snapshot"), (top::ARCHIVE, "/archive"), (top::QUEUE, "(archive queue)")]
    {
        mender.spine(path.as_bytes(), &mut tops[top::index(top)])?;
    }
    tops.iter_mut().for_each(|top| top.assign_slots(|| 0));

    // The labels go first: none may go on saying that Venti has what it has not.
    let distrust = venti_lost || walk.survey.venti_faults > 0;
    for (addr, label) in fs.disk().in_use().filter(|_| distrust) {
        if let Ok(Some(label)) = label {
            fs.disk().note(Ptr { addr, tag: label.tag }, None)?;
        }
    }
    if distrust {
        let what = "the next archive will send all local blocks again, which mends any that Venti has lost";
        mender.done.push(Finding::new(fs.disk().medium.name.as_bytes(), what));
    }
    fs.amend(true, |state| {
        state.tops = tops;
        state.snapshots.needed = true;
        state.archives.needed = true;
        state.witness.take_if(|_| distrust);
        state.last.take_if(|_| venti_lost);
    });
    fs.commit()?;
    Ok((mender.done, mender.again))
}

impl<'a> Mender<'a> {
    fn say(&mut self, path: &[u8], what: impl ToString) {
        self.done.push(Finding::new(path, what));
    }

    fn pen(&self, life: Life) -> Pen<'a> {
        Pen { source: &self.fs.source, life, claim: Claim::Upkeep, evicting: false }
    }

    fn patches(
        &self,
        entry: &Entry,
        level: u8,
        leaf: u64,
        score: Score,
        all: &mut Vec<Patch>,
    ) -> Result<()> {
        let (source, Some(verdict)) =
            (&*self.fs.source, self.walk.survey.verdict(entry, level, score))
        else {
            return Ok(());
        };
        if verdict.bad {
            let copy = Ptr::of(score).and_then(|_| source.disk.score_of(score));
            let fetch = |copy| {
                readable(tree::block(source, entry, level, copy).map(|_| copy).map_err(Into::into))
            };
            all.push(Patch { level, leaf, score: copy.map(fetch).transpose()?.flatten() });
        } else if level > 0 {
            for (index, child) in
                (0..).zip(tree::children(entry, &tree::block(source, entry, level, score)?))
            {
                self.patches(entry, level - 1, leaf + index * entry.span(level - 1), child, all)?;
            }
        }
        Ok(())
    }

    /// Mends a file's own streams, unless `life` is `None`. Returns the bytes of content that are lost.
    fn streams(&mut self, path: &[u8], item: &mut Item, life: Option<Life>) -> Result<u64> {
        let mut lost = 0;
        for at in [part::DATA, part::XATTRS].into_iter().skip(item.record.is_dir().into()) {
            let (Some(mut entry), mut patches) = (item.streams[at], Vec::new()) else { continue };
            self.patches(&entry, entry.depth, 0, entry.score, &mut patches)?;
            let mut missing = 0;
            for &Patch { level, leaf, score } in &patches {
                let start = leaf.saturating_mul(entry.dsize.into());
                let len = entry
                    .span(level)
                    .saturating_mul(entry.dsize.into())
                    .min(entry.size.saturating_sub(start));
                missing += if score.is_none() { len } else { 0 };
                if let Some(life) = life {
                    self.pen(life)
                        .replace(&mut entry, level, leaf, |_| Ok(score.unwrap_or(Score::ZERO)))?;
                }
            }
            item.streams[at] = Some(entry);
            if at == part::XATTRS && missing > 0 {
                item.streams[at] = None;
                self.say(path, "dropped its extended attributes");
            } else if missing > 0 {
                lost = missing;
                item.record.leaves = None;
            } else if !patches.is_empty() {
                self.say(path, "now uses Venti's copy of its damaged blocks; nothing is lost");
            }
        }
        Ok(lost)
    }

    /// The entries of a flawed directory that have lost their names, as files and directories.
    fn nameless(&self, dir: &Dir, like: &Record) -> Result<Vec<Item>> {
        let found = strays::of_directory(self.fs, dir, !self.venti_lost)?;
        strays::items(self.fs, found, like)
    }

    /// A new directory for `place` that holds `items`, if there are any.
    fn lost_and_found(
        &mut self,
        path: &[u8],
        like: &Record,
        place: &DirContext,
        life: Life,
        items: Vec<Item>,
    ) -> Result<Option<Item>> {
        let fs = self.fs;
        let count = items.len();
        if count == 0 {
            return Ok(None);
        }
        let qid = || fs.attempt(|live| Ok(Qid(live.new_qid().0.wrapping_sub(place.offset))));
        let mut draft = Draft::new(self.pen(life));
        let mut writer = DirWriter::new(fs.disk().block_size());
        for (number, mut item) in (1u64..).zip(items) {
            item.record.name = number.to_string().into_bytes();
            item.record.qid = qid()?;
            writer.add(&mut draft, item)?;
        }
        let name = self.free_names(&place.dir, b"lost+found")?.next().ok_or(Errno::EEXIST)?;
        let record = Record::new(&name, Kind::Directory, 0o700, like.uid, like.gid, fs.clock.now());
        let mut folder = writer.finish(&mut draft, Record { qid: qid()?, ..record })?;
        let mut what = format!("holds {count} file(s) or directories whose names are lost");
        // The lost records may have carried the mark, and Venti never forgets.
        if like.special_below > 0 {
            let marked = Xattrs([(NO_ARCHIVE.to_vec(), Vec::new())].into());
            folder.set_xattrs(&marked, |bytes| draft.stream(bytes))?;
            what += "; they stay out of archives until they are moved out of it";
        }
        draft.keep();
        self.say(&join(path, &name), what);
        self.again = true;
        Ok(Some(folder))
    }

    /// Those of `name`, `name1`, `name2` and so on that `dir` does not have.
    fn free_names(
        &self,
        dir: &Dir,
        name: &[u8],
    ) -> Result<impl Iterator<Item = Vec<u8>> + use<'a>> {
        let fs = self.fs;
        let dir = *dir;
        let name = name.to_vec();
        let index = readable(fs.reader.index(&dir))?;
        let all = (0u32..)
            .map(move |n| [&name, n.to_string().trim_start_matches('0').as_bytes()].concat());
        Ok(all.filter(move |name| {
            !index
                .as_ref()
                .is_some_and(|index| matches!(index.lookup(&*fs.source, &dir, name), Ok(Some(_))))
        }))
    }

    /// Writes `dir` anew, with `extra` and what `keep` makes of each child that can be read.
    fn rewrite(
        &mut self,
        path: &[u8],
        item: &mut Item,
        life: Life,
        extra: Option<Item>,
        mut keep: impl FnMut(&mut Self, Record) -> Result<Option<Item>>,
    ) -> Result<()> {
        let fs = self.fs;
        let dir = item.dir()?;
        let mut draft = Draft::new(self.pen(life));
        let mut writer = DirWriter::new(fs.disk().block_size());
        let index = readable(fs.reader.index(&dir))?;
        let mut whole = index.is_some();
        for record in index.iter().flat_map(|index| index.records(&*fs.source, &dir)) {
            let Some(record) = readable(record)? else {
                whole = false;
                continue;
            };
            let child = join(path, &record.name);
            match readable(crate::deeper(|| keep(self, record)))? {
                Some(Some(item)) => writer.add(&mut draft, item)?,
                Some(None) => {}
                None => {
                    self.say(&child, "dropped: the way to its content is lost");
                    self.again |= life == Life::Active;
                }
            }
        }
        if !whole {
            self.say(path, "dropped the names in it that cannot be read");
            self.again |= life == Life::Active;
        }
        extra.map_or(Ok(()), |extra| writer.add(&mut draft, extra))?;
        *item = writer.finish_item(&mut draft, item.clone())?;
        draft.keep();
        Ok(())
    }

    fn directory(
        &mut self,
        path: &[u8],
        item: &mut Item,
        place: &DirContext,
        life: Life,
    ) -> Result<()> {
        self.streams(path, item, Some(life))?;
        // The top of `/active` comes first.
        let mut salvage = std::mem::take(&mut self.homeless);
        if !self.walk.unsound.contains(&place.dir) && salvage.is_empty() {
            return Ok(());
        }
        if path.starts_with(b"/") || life != Life::Active {
            salvage.extend(self.nameless(&place.dir, &item.record)?);
        }
        let extra = self.lost_and_found(path, &item.record, place, life, salvage)?;
        let mut renamed = HashSet::new();
        self.rewrite(path, item, life, extra, |mender, record| {
            let fs = mender.fs;
            let path = join(path, &record.name);
            let mut child = fs.reader.load(place, record.clone())?;
            if record.is_dir() {
                let inside = place.enter(&child)?;
                return mender.directory(&path, &mut child, &inside, life).map(|()| Some(child));
            }
            // A file in the link table is mended there, and only renamed here.
            let in_table = record.linked
                && !Item::load(&*fs.source, &place.dir.entries, record.clone())
                    .is_ok_and(|own| own == child);
            let lost = mender.streams(&path, &mut child, (!in_table).then_some(life))?;
            let mut child = if in_table { stub(record) } else { child };
            if lost > 0 && child.record.kind == Kind::Symlink && !in_table {
                return Err(vacfs::error::Error::damaged("the link's target is lost"));
            } else if lost > 0 {
                let old = &child.record.name;
                let wanted = [&old[..old.len().min(MAX_NAME - 20)], b".damaged"].concat();
                let mut free = mender.free_names(&place.dir, &wanted)?;
                let name = free.find(|name| renamed.insert(name.clone())).ok_or(Errno::EEXIST)?;
                let shown = String::from_utf8_lossy(&name);
                mender.say(
                    &path,
                    format!("up to {lost} bytes are lost, and read as zeros; renamed to {shown}"),
                );
                child.record.name = name;
            }
            Ok(Some(child))
        })
    }

    fn table(&mut self, table: &Dir, life: Life) -> Result<Dir> {
        if !self.walk.unsound.contains(table) {
            return Ok(*table);
        }
        let path = b"(link table)";
        let mut item = Item::directory(Record::default(), *table);
        if life == Life::Active {
            let owner = self.fs.state(|state| state.tops[top::index(top::ACTIVE)].record.clone());
            self.homeless.extend(self.nameless(table, &owner)?);
        }
        self.rewrite(path, &mut item, life, None, |mender, record| {
            let mut file = Item::load(&*mender.fs.source, &table.entries, record)?;
            // What is lost has been said under each of its names.
            let said = mender.done.len();
            mender.streams(path, &mut file, Some(life))?;
            mender.done.truncate(said);
            let counted = mender.walk.names.as_ref().filter(|_| life == Life::Active);
            let names = counted.map_or(file.record.nlink, |names| {
                names.get(&file.record.qid).copied().unwrap_or(0)
            });
            if names != file.record.nlink {
                mender.say(
                    path,
                    format!("file {} now counts its {names} name(s)", file.record.qid.0),
                );
            }
            if names == 0 && file.data().size > 0 {
                let record = Record { linked: false, nlink: 1, ..file.record.clone() };
                mender.homeless.push(Item { record, ..file.clone() });
            }
            file.record.nlink = names;
            Ok((names > 0).then_some(file))
        })?;
        item.dir()
    }

    fn spine(&mut self, path: &[u8], folder: &mut Item) -> Result<()> {
        let dir = folder.dir()?;
        if !self.walk.unsound.contains(&dir) {
            return Ok(());
        }
        self.rewrite(path, folder, Life::Spine, None, |mender, record| {
            let path = join(path, &record.name);
            let life = life_of(&record);
            let mut item = Item::load(&*mender.fs.source, &dir.entries, record)?;
            if !item.record.snapshot {
                mender.spine(&path, &mut item)?;
                return Ok((item.data().size > 0).then_some(item));
            } else if life != Life::Frozen(Epoch::NEVER) {
                let place = DirContext::top(&item)?;
                mender.directory(&path, &mut item, &place, life)?;
                item.set_links(place.links.map(|table| mender.table(&table, life)).transpose()?);
            } else if mender.venti_lost && mender.walk.unsound.contains(&item.dir()?) {
                mender.say(&path, "dropped: it was in the Venti that is lost");
                return Ok(None);
            }
            Ok(Some(item))
        })
    }
}
