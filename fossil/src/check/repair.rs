//! Repairs, by copy on write, in `/active` and in each snapshot.
//!
//! A bad block that Venti has is replaced by its score. Otherwise a file keeps all that can be read, with
//! a hole for the rest, and gets `.damaged` after its name, so that no program takes it for the original.
//! What has lost its name goes into a `lost+found`. What all this leaves unused is freed afterwards.

use hashbrown::HashSet;
use vacfs::format::record::{MAX_NAME, part};
use vacfs::format::xattrs::NO_ARCHIVE;
use vacfs::format::{Dir, DirContext, DirWriter, Item, Kind, Qid, Record, Xattrs};
use ventistore::entry::Entry;
use ventistore::{Score, tree};

use super::names::{NameCheck, PINS, ROOTS, join, lifetime_of, live_contexts};
use super::{CheckDepth, Finding, readable, salvage};
use crate::cow::{CowWriter, DiskWriter, Purpose};
use crate::disk::{Epoch, Lifetime, Priority, Ptr};
use crate::engine::Engine;
use crate::error::{Errno, Result};
use crate::live::{stub, top};

struct Repairer<'a> {
    engine: &'a Engine,
    names_check: &'a NameCheck<'a>,
    venti_lost: bool,
    done: Vec<Finding>,
    /// Salvage that belongs to no directory in particular, and goes to the top of `/active`.
    unplaced: Vec<Item>,
    again: bool,
}

/// A bad block of a stream, and what is to take its place.
struct Patch {
    level: u8,
    leaf: u64,
    score: Option<Score>,
}

/// Returns what it changed, and whether another round is changed: to look into what this one has
/// salvaged, or to count links.
pub fn repair_once(
    engine: &Engine,
    names_check: &NameCheck,
    leaked: &[Ptr],
    depth: CheckDepth,
) -> Result<(Vec<Finding>, bool)> {
    let venti_lost = depth == CheckDepth::ReplacedVenti;
    let mut tops = engine.state(|state| state.tops.clone());
    let owner = &tops[top::index(top::ACTIVE)].record;
    let loose = salvage::of_disk(engine, &names_check.block_check, leaked)?;
    // Even a block with a score may be the only copy: Venti can lose it, or no archive may name it yet.
    let unplaced = salvage::items(engine, loose, owner)?;
    let mut repairer =
        Repairer { engine, names_check, venti_lost, done: Vec::new(), unplaced, again: false };
    let [active, orphans] = live_contexts(&tops)?;
    let links = &mut tops[top::index(top::LINKS)];
    links.set_dir(repairer.table(&links.dir()?, Lifetime::Active)?);
    for (top, path, context) in
        [(top::ACTIVE, "/active", active), (top::ORPHANS, "(deleted files)", orphans)]
    {
        repairer.directory(
            path.as_bytes(),
            &mut tops[top::index(top)],
            &context,
            Lifetime::Active,
        )?;
    }
    for (top, path) in
        [(top::SNAPSHOT, "/snapshot"), (top::ARCHIVE, "/archive"), (top::QUEUE, "(archive queue)")]
    {
        repairer.catalog(path.as_bytes(), &mut tops[top::index(top)])?;
    }
    for top in &mut tops {
        top.assign_slots(|| 0);
    }

    // The labels go first: none may go on saying that Venti has what it has not.
    let distrust = venti_lost || !names_check.block_check.lost.is_empty();
    for (addr, label) in engine.disk().in_use().filter(|_| distrust) {
        if let Ok(Some(label)) = label {
            engine.disk().set_score(Ptr { addr, tag: label.tag }, None)?;
        }
    }
    if distrust {
        let what = "the next archive will send all local blocks again, which mends any that Venti has lost";
        repairer.done.push(Finding::new(engine.disk().medium.name.as_bytes(), what));
    }
    let pins_lost = names_check.findings.iter().any(|finding| finding.path.as_bytes() == PINS);
    if pins_lost {
        repairer.say(PINS, "dropped: nothing is pinned now");
    }
    let roots_lost = names_check.findings.iter().any(|finding| finding.path.as_bytes() == ROOTS);
    if roots_lost {
        repairer.say(ROOTS, "dropped: `venti roots` shows any root that `fossil snaps` lacks");
    }
    engine.update_state(|state| {
        state.pins.take_if(|_| pins_lost);
        state.unlisted_roots.take_if(|_| roots_lost);
        state.tops = tops;
        state.note_rewritten();
        state.scrub.last_unhealed = 0;
        state.snapshots.changed = true;
        state.archives.changed = true;
        state.witness.take_if(|_| distrust);
        state.last.take_if(|_| venti_lost);
    });
    engine.commit()?;
    Ok((repairer.done, repairer.again))
}

impl<'a> Repairer<'a> {
    fn say(&mut self, path: &[u8], what: impl ToString) {
        self.done.push(Finding::new(path, what));
    }

    fn cow(&self, lifetime: Lifetime) -> CowWriter<'a> {
        CowWriter {
            source: &self.engine.source,
            lifetime,
            priority: Priority::Cleanup,
            purpose: Purpose::Change,
        }
    }

    fn patches(
        &self,
        entry: &Entry,
        level: u8,
        leaf: u64,
        score: Score,
        all: &mut Vec<Patch>,
    ) -> Result<()> {
        let (source, Some(damage)) =
            (&*self.engine.source, self.names_check.block_check.damage(entry, level, score))
        else {
            return Ok(());
        };
        if damage.bad {
            let copy = Ptr::of(score).and_then(|_| source.disk.score_of(score));
            let fetch = |copy| readable(tree::block(source, entry, level, copy).map(|_| copy));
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
    fn streams(&mut self, path: &[u8], item: &mut Item, lifetime: Option<Lifetime>) -> Result<u64> {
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
                if let Some(lifetime) = lifetime {
                    self.cow(lifetime)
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
        let depth = if self.venti_lost { CheckDepth::Disk } else { CheckDepth::Venti };
        let found = salvage::of_directory(self.engine, dir, depth)?;
        salvage::items(self.engine, found, like)
    }

    /// A new directory for `place` that holds `items`, if there are any.
    fn lost_and_found(
        &mut self,
        path: &[u8],
        like: &Record,
        context: &DirContext,
        lifetime: Lifetime,
        items: Vec<Item>,
    ) -> Result<Option<Item>> {
        let engine = self.engine;
        let count = items.len();
        if count == 0 {
            return Ok(None);
        }
        let qid = || engine.access(|live| Ok(Qid(live.new_qid().0.wrapping_sub(context.offset))));
        let mut out = DiskWriter::new(self.cow(lifetime));
        let mut writer = DirWriter::new(engine.disk().block_size());
        for (number, mut item) in (1u64..).zip(items) {
            item.record.name = number.to_string().into_bytes();
            item.record.qid = qid()?;
            writer.add(&mut out, item)?;
        }
        let name = self.free_names(&context.dir, b"lost+found")?.next().ok_or(Errno::EEXIST)?;
        let record =
            Record::new(&name, Kind::Directory, 0o700, like.uid, like.gid, engine.clock.now());
        let mut parent = writer.finish(&mut out, Record { qid: qid()?, ..record })?;
        let mut what = format!("holds {count} file(s) or directories whose names are lost");
        // A lost record may have had the mark user.fossil.noarchive. Nothing can be taken out of Venti again,
        // so the new directory gets that mark.
        if like.special_below > 0 {
            let marked = Xattrs([(NO_ARCHIVE.to_vec(), Vec::new())].into());
            parent.set_xattrs(&marked, |bytes| out.stream(bytes))?;
            what += "; they stay out of archives until they are moved out of it";
        }
        out.keep();
        self.say(&join(path, &name), what);
        self.again = true;
        Ok(Some(parent))
    }

    /// Those of `name`, `name1`, `name2` and so on that `dir` does not have.
    fn free_names(
        &self,
        dir: &Dir,
        name: &[u8],
    ) -> Result<impl Iterator<Item = Vec<u8>> + use<'a>> {
        let engine = self.engine;
        let dir = *dir;
        let name = name.to_vec();
        let index = readable(engine.reader.index(&dir))?;
        let all = (0u32..)
            .map(move |n| [&name, n.to_string().trim_start_matches('0').as_bytes()].concat());
        Ok(all.filter(move |name| {
            !index.as_ref().is_some_and(|index| {
                matches!(index.lookup(&*engine.source, &dir, name), Ok(Some(_)))
            })
        }))
    }

    /// Writes `dir` anew, with `extra` and what `keep` makes of each child that can be read.
    fn rewrite(
        &mut self,
        path: &[u8],
        item: &mut Item,
        lifetime: Lifetime,
        extra: Option<Item>,
        mut keep: impl FnMut(&mut Self, Record) -> Result<Option<Item>>,
    ) -> Result<()> {
        let engine = self.engine;
        let dir = item.dir()?;
        let mut out = DiskWriter::new(self.cow(lifetime));
        let mut writer = DirWriter::new(engine.disk().block_size());
        let index = readable(engine.reader.index(&dir))?;
        let mut whole = index.is_some();
        for record in index.iter().flat_map(|index| index.records(&*engine.source, &dir)) {
            let Some(record) = readable(record)? else {
                whole = false;
                continue;
            };
            let child = join(path, &record.name);
            match readable(crate::deeper(|| keep(self, record)))? {
                Some(Some(item)) => writer.add(&mut out, item)?,
                Some(None) => {}
                None => {
                    self.say(&child, "dropped: the way to its content is lost");
                    self.again |= lifetime == Lifetime::Active;
                }
            }
        }
        if !whole {
            self.say(path, "dropped the names in it that cannot be read");
            self.again |= lifetime == Lifetime::Active;
        }
        extra.map_or(Ok(()), |extra| writer.add(&mut out, extra))?;
        *item = writer.finish_item(&mut out, item.clone())?;
        out.keep();
        Ok(())
    }

    fn directory(
        &mut self,
        path: &[u8],
        item: &mut Item,
        context: &DirContext,
        lifetime: Lifetime,
    ) -> Result<()> {
        self.streams(path, item, Some(lifetime))?;
        // The top of `/active` comes first.
        let mut nameless = std::mem::take(&mut self.unplaced);
        if !self.names_check.unsound.contains(&context.dir) && nameless.is_empty() {
            return Ok(());
        }
        if path.starts_with(b"/") || lifetime != Lifetime::Active {
            nameless.extend(self.nameless(&context.dir, &item.record)?);
        }
        let extra = self.lost_and_found(path, &item.record, context, lifetime, nameless)?;
        let mut renamed = HashSet::new();
        self.rewrite(path, item, lifetime, extra, |repairer, record| {
            let engine = repairer.engine;
            let path = join(path, &record.name);
            let mut child = engine.reader.load(context, record.clone())?;
            if record.is_dir() {
                let inside = context.enter(&child)?;
                return repairer
                    .directory(&path, &mut child, &inside, lifetime)
                    .map(|()| Some(child));
            }
            // A file in the link table is mended there, and only renamed here.
            let in_table = record.linked
                && !Item::load(&*engine.source, &context.dir.entries, record.clone())
                    .is_ok_and(|own| own == child);
            let lost = repairer.streams(&path, &mut child, (!in_table).then_some(lifetime))?;
            let mut child = if in_table { stub(record) } else { child };
            if lost > 0 && child.record.kind == Kind::Symlink && !in_table {
                return Err(crate::error::Error::damaged("the link's target is lost"));
            } else if lost > 0 {
                let old = &child.record.name;
                let wanted = [&old[..old.len().min(MAX_NAME - 20)], b".damaged"].concat();
                let mut free = repairer.free_names(&context.dir, &wanted)?;
                let name = free.find(|name| renamed.insert(name.clone())).ok_or(Errno::EEXIST)?;
                let shown = String::from_utf8_lossy(&name);
                repairer.say(
                    &path,
                    format!("up to {lost} bytes are lost, and read as zeros; renamed to {shown}"),
                );
                child.record.name = name;
            }
            Ok(Some(child))
        })
    }

    fn table(&mut self, table: &Dir, lifetime: Lifetime) -> Result<Dir> {
        if !self.names_check.unsound.contains(table) {
            return Ok(*table);
        }
        let path = b"(link table)";
        let mut item = Item::directory(Record::default(), *table);
        if lifetime == Lifetime::Active {
            let owner =
                self.engine.state(|state| state.tops[top::index(top::ACTIVE)].record.clone());
            self.unplaced.extend(self.nameless(table, &owner)?);
        }
        self.rewrite(path, &mut item, lifetime, None, |repairer, record| {
            let mut file = Item::load(&*repairer.engine.source, &table.entries, record)?;
            // What is lost has been said under each of its names.
            let said = repairer.done.len();
            repairer.streams(path, &mut file, Some(lifetime))?;
            repairer.done.truncate(said);
            let counted =
                repairer.names_check.names.as_ref().filter(|_| lifetime == Lifetime::Active);
            let names = counted.map_or(file.record.nlink, |names| {
                names.get(&file.record.qid).copied().unwrap_or(0)
            });
            if names != file.record.nlink {
                repairer.say(
                    path,
                    format!("file {} now counts its {names} name(s)", file.record.qid.0),
                );
            }
            if names == 0 && file.data().size > 0 {
                let record = Record { linked: false, nlink: 1, ..file.record.clone() };
                repairer.unplaced.push(Item { record, ..file.clone() });
            }
            file.record.nlink = names;
            Ok((names > 0).then_some(file))
        })?;
        Ok(item.dir()?)
    }

    fn catalog(&mut self, path: &[u8], parent: &mut Item) -> Result<()> {
        let dir = parent.dir()?;
        if !self.names_check.unsound.contains(&dir) {
            return Ok(());
        }
        self.rewrite(path, parent, Lifetime::Catalog, None, |repairer, record| {
            let path = join(path, &record.name);
            let lifetime = lifetime_of(&record);
            let mut item = Item::load(&*repairer.engine.source, &dir.entries, record)?;
            if !item.record.snapshot {
                repairer.catalog(&path, &mut item)?;
                return Ok((item.data().size > 0).then_some(item));
            } else if lifetime != Lifetime::Frozen(Epoch::NEVER) {
                let context = DirContext::top(&item)?;
                repairer.directory(&path, &mut item, &context, lifetime)?;
                item.set_links(
                    context.links.map(|table| repairer.table(&table, lifetime)).transpose()?,
                );
            } else if repairer.venti_lost && repairer.names_check.unsound.contains(&item.dir()?) {
                repairer.say(&path, "dropped: it was in the Venti that is lost");
                return Ok(None);
            }
            Ok(Some(item))
        })
    }
}
