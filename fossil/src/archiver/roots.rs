//! The roots of archives: of the whole file system, and of one directory.

use std::collections::{BTreeMap, HashSet};

use vacfs::format::archive::RootInfo;
use vacfs::format::{Archive, Dir, DirWriter, Item, Qid, Record};
use ventistore::{BlockType, Score, Writer};

use super::blocks::{Control, Copier, SentBlocks};
use super::link_table::KeptNames;
use crate::engine::Engine;
use crate::error::{Error, Result};
use crate::frozen::Frozen;
use crate::ignore::{Earlier, Filter, Selected, Selection, is_still_plain, select};
use crate::links::ChangedLinks;
use crate::live::catalog::{Contents, Snapshot, SnapshotInfo};
use crate::live::pins::join;
use crate::live::top;
use crate::stamps;

/// How the name in the root of a whole file system's archive starts, here as in Plan 9.
pub const ROOT_NAME: &str = "fossil";
/// The section of that archive's top that has the settings for a recovery.
pub const SETTINGS_SECTION: u8 = 0x89;

/// Archives, each under the records of the directories on the way to it.
type Listed<'a> = Vec<(&'a [Record], &'a Item)>;

/// An archive that has been sent to Venti.
pub struct Written {
    pub item: Item,
    pub contents: Contents,
    pub root: Score,
    /// What it lacks because that is damaged, by its path in `/active`.
    pub damaged: Vec<(Vec<u8>, Error)>,
    /// The directories of `/active` that have the only name of a file in the link table.
    pub with_lone_links: Vec<Vec<u8>>,
}

/// Writes roots of the whole file system. The disk notes each before Venti gets it. Otherwise a crash could leave
/// a root that nobody knows of, and that would keep all that is forgotten later.
pub struct RootWriter<'a> {
    engine: &'a Engine,
    out: &'a mut dyn Writer,
    withheld: Vec<Vec<u8>>,
}

impl Writer for RootWriter<'_> {
    fn write(&mut self, kind: BlockType, data: &[u8]) -> ventistore::Result<Score> {
        if kind != BlockType::ROOT {
            return self.out.write(kind, data);
        }
        self.withheld.push(data.to_vec());
        Ok(Score::of(data))
    }

    fn sync(&mut self) -> ventistore::Result<()> {
        self.out.sync()
    }
}

impl<'a> RootWriter<'a> {
    pub fn new(engine: &'a Engine, out: &'a mut dyn Writer) -> RootWriter<'a> {
        RootWriter { engine, out, withheld: Vec::new() }
    }

    /// Prepares a root over `active` and `archives`, which are in Venti, and returns its score.
    pub fn add(
        &mut self,
        mut active: Item,
        archives: Listed,
        prev: Option<Score>,
        max_qid: u64,
    ) -> Result<Score> {
        let settings = self.engine.state(|state| state.encode_for_recovery());
        let (tops, name) = self.engine.state(|state| {
            (state.tops.clone(), format!("{ROOT_NAME} {} {:016x}", state.name(), state.identity.id))
        });
        let of = |top| tops[top::index(top)].record.clone();
        let Record { name: active_name, qid, .. } = of(top::ACTIVE);
        active.record = Record {
            name: active_name,
            qid,
            snapshot: false,
            tree: true,
            sections: Vec::new(),
            ..active.record
        };
        let archive = self.catalog_dir(of(top::ARCHIVE), archives)?;
        let block_size = self.engine.disk().block_size();
        let snapshot =
            Item::directory(Record { nlink: 2, ..of(top::SNAPSHOT) }, Dir::empty(block_size));
        let mut root = Record { name: b"/".into(), qid: Qid(1), ..snapshot.record.clone() };
        root.set_section(SETTINGS_SECTION, Some(settings));

        let mut children = DirWriter::new(block_size);
        for child in [active, archive, snapshot] {
            children.add(self, child)?;
        }
        let top = Item::directory(root, Dir::empty(block_size));
        Ok(Archive::write(self, children, top, RootInfo { name, prev, max_qid })?)
    }

    /// A directory of the catalog, with the archives `below` it.
    fn catalog_dir(&mut self, record: Record, below: Listed) -> Result<Item> {
        let mut children = DirWriter::new(self.engine.disk().block_size());
        let mut dirs: BTreeMap<&[u8], (&Record, Vec<_>)> = BTreeMap::new();
        for (above, item) in below {
            match above {
                [] => children.add(self, item.clone())?,
                [first, rest @ ..] => {
                    dirs.entry(&first.name).or_insert((first, Vec::new())).1.push((rest, item))
                }
            }
        }
        for (record, below) in dirs.into_values() {
            let dir = self.catalog_dir(record.clone(), below)?;
            children.add(self, dir)?;
        }
        Ok(children.finish(self, record)?)
    }

    /// Notes the roots on the disk, and then writes them. Returns their scores. The caller syncs.
    pub fn finish(self) -> Result<Vec<Score>> {
        let scores: Vec<Score> = self.withheld.iter().map(|root| Score::of(root)).collect();
        self.engine.modify(|live| live.change_unlisted_roots(|roots| roots.extend(&scores)))?;
        self.engine.commit()?;
        self.withheld.iter().map(|root| Ok(self.out.write(BlockType::ROOT, root)?)).collect()
    }
}

/// Writes `target`, and a root over it, `active` and the `earlier` archives.
pub fn write_archive(
    copier: &mut Copier,
    target: &Snapshot,
    active: &Item,
    earlier: &[Snapshot],
) -> Result<Written> {
    let engine = copier.engine;
    let origin = &target.info.origin;
    let filter = Filter::along(engine, active, origin)?.around;
    let filtered = Some(filter.excludes_caches());
    let base =
        earlier.iter().rfind(|one| one.info.origin.is_empty() && one.info.filtered == filtered);
    let base = base.filter(|base| !base.item.record.no_archive);
    let was_plain = base.is_none_or(|base| base.info.plain);
    // A disk that is made from a score has the `/active` of the last archive, which need not be the base.
    let examined = base.is_some_and(|base| {
        base.qid().0 >= engine.state(|state| state.unexamined_since)
            && earlier.iter().all(|one| one.qid() <= base.qid() || one.info.plain)
    });
    let base = base.map(|base| Earlier {
        top: &base.item,
        believed: base.qid().0 >= engine.state(|state| state.rewritten_since),
        // Of two archives that are asked for at once, the later one may have been frozen first.
        epoch: stamps::epoch(engine, &base.item)
            .filter(|&then| SnapshotInfo::of(&active.record).epoch.is_none_or(|now| then <= now)),
    });
    let without_epoch = base.map(|base| Earlier { epoch: None, ..base });

    let around = Filter::new(filter.excludes_caches());
    let has_links = active.record.special_below > 0;
    let may_be_plain = was_plain && examined && !has_links;
    let of_active = if may_be_plain && is_still_plain(engine, &around, active)? {
        Selected { selection: Selection::Whole, plain: true, changed_links: ChangedLinks::All }
    } else {
        select(engine, active, b"", &around, base)?
    };
    let afresh;
    let (of_active, kept) = match KeptNames::count(engine, &of_active, base.map(|base| base.top)) {
        Err(error) if error.is_damage() => {
            afresh = select(engine, active, b"", &around, without_epoch)?;
            (&afresh, KeptNames::None)
        }
        kept => (&of_active, kept?),
    };
    let same =
        active.streams == target.item.streams && SnapshotInfo::of(&active.record) == target.info;
    let base = without_epoch.filter(|_| origin.is_empty());
    let of_target =
        (!same).then(|| select(engine, &target.item, origin, &filter, base)).transpose()?;
    let is_plain = of_active.plain && of_target.as_ref().is_none_or(|target| target.plain);
    if !is_plain {
        // Blocks with rules are about to get scores. This archive may never be a base, or may be forgotten.
        engine.update_state(|state| state.note_unexamined());
    }
    let plain = was_plain && is_plain;
    let selection = &of_target.as_ref().unwrap_or(of_active).selection;
    let mut item =
        copier.tree(target.item.clone(), selection, if same { &kept } else { &KeptNames::None })?;
    let below_origin = |(path, error): (Vec<u8>, Error)| (join(origin, &path), error);
    let mut damaged: Vec<_> = copier.damaged.drain(..).map(below_origin).collect();
    let active = if same {
        item.clone()
    } else {
        copier.with_lone_links.clear();
        copier.tree(active.clone(), &of_active.selection, &kept)?
    };
    let with_lone_links = std::mem::take(&mut copier.with_lone_links);
    damaged.append(&mut copier.damaged);
    damaged.sort_by(|a, b| a.0.cmp(&b.0));
    damaged.dedup_by(|a, b| a.0 == b.0);
    let incomplete = !damaged.is_empty();
    stamps::set_epoch(
        engine,
        &mut item,
        target.info.epoch.filter(|_| has_links && same && !incomplete),
    );
    let added = Some(copier.added());
    SnapshotInfo {
        epoch: None,
        pending: false,
        filtered,
        plain,
        incomplete,
        added,
        ..target.info.clone()
    }
    .store(&mut item.record);

    let (max_qid, last) = engine.state(|state| (state.next_qid, state.last));
    let listed = earlier.iter().map(|snapshot| (&snapshot.above[..], &snapshot.item));
    let listed = listed.chain([(&target.above[..], &item)]).collect();
    let mut roots = RootWriter::new(engine, copier);
    roots.add(active, listed, last.map(|(score, _)| score), max_qid)?;
    let root = roots.finish()?[0];
    let contents = if selection.omits() || incomplete { Contents::Fewer } else { Contents::Same };
    Ok(Written { item, contents, root, damaged, with_lone_links })
}

/// Makes a root for one archived directory. The path is from the mount's root.
pub fn write_directory_root(engine: &Engine, path: &[u8]) -> Result<Score> {
    let _history = engine.history.read();
    let venti = engine.check_venti()?;
    let frozen = Frozen::new(engine, path)?;
    let top = frozen.subtree(path)?;
    let in_venti = top
        .streams
        .iter()
        .take(3)
        .flatten()
        .all(|stream| engine.disk().score_of(stream.score).is_some());
    // Linked files below may have changed, unless the whole tree is in Venti.
    if !in_venti
        || top.record.special_below > 0
            && frozen.info.as_ref().is_none_or(|info| info.epoch.is_some())
    {
        return Err(Error::invalid(format!(
            "{} is not archived as it is now; run `fossil snap -a`, and name it under /archive",
            String::from_utf8_lossy(path)
        )));
    }
    let sent = SentBlocks::default();
    let avoid = HashSet::new();
    let control = Control::default();
    let mut copier = Copier::new(engine, &control, venti.writer(), &sent, &avoid);
    let (children, top) = copier.open_tree(top, &Selection::Whole, &KeptNames::None)?;
    let name = String::from_utf8_lossy(path).into_owned();
    let info = RootInfo { name, prev: None, max_qid: engine.state(|state| state.next_qid) };
    if let Some((inside, error)) = copier.damaged.pop() {
        return Err(error.at(&join(path, &inside)));
    }
    let score = Archive::write(&mut copier, children, top, info)?;
    copier.finish().map(|_| score)
}
