//! Feeds any bytes to each parser of the vac format. The fuzz targets and the property tests share these.

use std::fmt::Display;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::sync::Arc;

use ventistore::cache::Cache;
use ventistore::entry::Entry;
use ventistore::root::Root;
use ventistore::testing::MemoryVenti;
use ventistore::{BlockType, Score, Venti, Writer, builder};

use crate::error::Result;
use crate::format::archive::RootInfo;
use crate::format::metablock::{self, MetaBlock};
use crate::format::record::{QidSpace, is_valid_name};
use crate::format::{Archive, DirWriter, Item, Kind, Qid, Reader, Record, Time, Xattrs};
use crate::host::{Observer, export, import};
use crate::view::View;
use crate::volume::{Ino, Volume};

/// The bytes as an entry.
pub fn entry(bytes: &[u8]) {
    if let Ok(Some(entry)) = Entry::decode(bytes, 0) {
        assert!(entry.span(entry.depth) >= entry.leaves() && entry.slots() <= entry.size);
        assert_eq!(Entry::decode(&entry.encode(), 0).ok(), Some(Some(entry)));
    }
}

/// The bytes as a root block.
pub fn root(bytes: &[u8]) {
    let _ = Root::decode(bytes);
    let mut block = [&[0, 2], bytes].concat();
    block.resize(Root::LEN, 0);
    let root = Root::decode(&block).expect("any root of version 2 decodes");
    let again = Root::decode(&root.encode()).expect("what we write decodes");
    assert_eq!((again.score, again.prev), (root.score, root.prev));
}

/// The bytes as a record. They are also tried as the sections of a good record, which few inputs
/// would reach otherwise.
pub fn record(bytes: &[u8]) {
    let good = Record::new(b"name", Kind::Directory, 0o755, 0, 0, Time::default()).encode();
    for bytes in [bytes, &[&good[..6], bytes].concat(), &[&good, bytes].concat()] {
        let Ok(record) = Record::decode(bytes) else { continue };
        assert_eq!(Record::peek(bytes).ok(), Some((&record.name[..], record.slot())));
        let written = record.encode();
        let again = Record::decode(&written).expect("what we write decodes");
        let core = |r: &Record| (r.name.clone(), r.kind, r.perm, r.qid, r.slots, r.mtime, r.uid);
        assert_eq!(core(&again), core(&record));
        assert_eq!(again.encode(), written);
    }
}

/// The bytes as a metadata block, which is decoded, encoded and edited.
pub fn meta_block(bytes: &[u8]) {
    for bytes in [bytes, &[b"\x56\x56\xfc\x7a", bytes].concat()] {
        let block = metablock::extend(bytes[..bytes.len().min(8192)].into(), 8192);
        let Ok(mut decoded) = MetaBlock::decode(&block) else { continue };
        let written = MetaBlock { records: decoded.records.clone() }.encode();
        let mut again = MetaBlock::decode(&written).expect("what we write decodes");
        decoded.records.sort();
        again.records.sort();
        assert_eq!(again.records, decoded.records);

        let first = decoded.records.first().copied();
        let slot = decoded.records.last().and_then(|last| Some(Record::peek(last).ok()?.1));
        let [quick, slow] = [metablock::splice, metablock::repack].map(|change| {
            let mut block = block.to_vec();
            let room = change(&mut block, 8192, slot, first).ok()?;
            let left = MetaBlock::decode(&block).expect("what we write decodes").records;
            Some((room, left.into_iter().map(Vec::from).collect::<std::collections::BTreeSet<_>>()))
        });
        assert_eq!(quick, slow);
    }
}

/// The bytes as extended attributes.
pub fn xattrs(bytes: &[u8]) {
    if let Ok(all) = Xattrs::decode(bytes) {
        assert_eq!(Xattrs::decode(&all.encode()).ok(), Some(all));
    }
}

/// An exclude file and a path, with a NUL between them.
pub fn patterns(bytes: &[u8]) {
    let mut halves = bytes.splitn(2, |&b| b == 0);
    let text = halves.next().unwrap_or_default();
    let path = halves.next().unwrap_or_default();
    let mut rules = import::Rules::default();
    let _ = rules.read(&String::from_utf8_lossy(text));
    let _ = rules.exclude(text);
    rules.excluding(path);
}

/// The bytes as the block that a root names.
pub fn top(bytes: &[u8]) {
    let venti = MemoryVenti::new();
    let mut out = venti.writer();
    let Ok(score) = builder::put(&mut *out, BlockType::DIR, bytes) else { return };
    let root = Root { name: String::new(), kind: "vac".into(), score, block_size: 0, prev: None };
    let root = out.write(BlockType::ROOT, &root.encode()).expect("memory takes any root");
    browse(venti, root);
}

/// The bytes as the plan of a hostile archive, which is browsed, listed and extracted.
pub fn archive(bytes: &[u8]) {
    let venti = MemoryVenti::new();
    let scratch = tempfile::tempdir().expect("a temporary directory");
    let outside = scratch.path().join("outside");
    let dir = scratch.path().join("target");
    std::fs::create_dir(&outside).expect("a temporary directory");
    let mut writer = HostileWriter { plan: bytes, out: venti.writer(), made: Vec::new(), odds: 0 };
    let Ok(score) = writer.archive(outside.as_os_str().as_encoded_bytes()) else { return };
    browse(venti.clone(), score);

    let job = export::Export::new(score);
    let _ = job.list(venti.clone(), export::LinkTargets::Read, &Silent, |_| Ok(()));
    let _ = job.concatenate(venti.clone(), &mut &mut [0; 1 << 16][..], &Silent);
    let metadata = |path: &Path| path.metadata().map(|m| (m.permissions(), m.modified().ok())).ok();
    let before = metadata(&outside);
    for diff in [false, true] {
        let target = export::Target { dir: dir.clone(), diff, times: true };
        let _ = job.extract(venti.clone(), &target, &Silent);
    }
    assert_eq!(metadata(&outside), before, "unvac changed something outside its target");
    assert!(scratch.path().read_dir().is_ok_and(|all| all.count() <= 2));
    make_removable(&dir);
}

struct Silent;

impl Observer for Silent {
    fn fail(&self, _: &[u8], _: &dyn Display) {}

    fn warn(&self, _: &dyn Display) {}
}

/// Lets an ordinary user delete a tree.
pub fn make_removable(dir: &Path) {
    let _ = std::fs::set_permissions(dir, PermissionsExt::from_mode(0o700));
    let entries = dir.read_dir().into_iter().flatten().flatten();
    for entry in entries.filter(|e| e.file_type().is_ok_and(|t| t.is_dir())) {
        make_removable(&entry.path());
    }
}

/// Makes every read-only call on each file that a kernel could make.
fn browse(venti: Arc<dyn Venti>, score: Score) {
    let reader = Arc::new(Reader::new(Arc::new(Cache::new(venti, 1 << 20)), 1 << 20));
    let Ok(archive) = Archive::open(reader.blocks(), score) else { return };
    let view = View::of(reader, archive.top);
    let mut pending = vec![Ino::ROOT];
    for _ in 0..300 {
        let Some(ino) = pending.pop() else { return };
        let Ok(stat) = view.stat(ino) else { continue };
        let _ = view.xattrs(ino);
        let _ = view.read_link(ino);
        view.describe(ino);
        if stat.kind == Kind::File {
            for at in [0, stat.size / 2, stat.size.saturating_sub(1), u64::MAX] {
                let wanted = stat.size.saturating_sub(at).min(3000) as usize;
                assert!(view.read(ino, at, 3000).ok().is_none_or(|data| data.len() == wanted));
                for hole in [true, false] {
                    let _ = view.seek(ino, at, hole);
                }
            }
        }
        let mut names = std::collections::HashSet::new();
        for entry in view.list(ino, 0, 100).unwrap_or_default() {
            assert!(is_valid_name(&entry.name) && names.insert(entry.name.clone()));
            let found = view.lookup(ino, &entry.name).ok().flatten();
            assert_eq!(found.map(|stat| stat.ino), entry.stat.map(|stat| stat.ino));
            pending.extend(found.map(|stat| stat.ino));
        }
    }
}

/// Writes an archive as a plan says, and spoils blocks before they are scored, as an attacker would.
struct HostileWriter<'a> {
    plan: &'a [u8],
    out: Box<dyn Writer>,
    made: Vec<Item>,
    /// How many of 256 blocks are spoilt.
    odds: u8,
}

impl Writer for HostileWriter<'_> {
    fn write(&mut self, kind: BlockType, data: &[u8]) -> ventistore::Result<Score> {
        let mut data = data.to_vec();
        while !self.plan.is_empty() && !data.is_empty() && self.byte() < self.odds {
            let at = usize::from(u16::from_be_bytes([self.byte(), self.byte()])) % data.len();
            data[at] = self.byte();
        }
        self.out.write(kind, &data)
    }

    fn sync(&mut self) -> ventistore::Result<()> {
        self.out.sync()
    }
}

impl HostileWriter<'_> {
    fn byte(&mut self) -> u8 {
        self.plan.split_off_first().copied().unwrap_or_default()
    }

    fn pick<T: Clone>(&mut self, choices: &[T]) -> T {
        choices[usize::from(self.byte()) % choices.len()].clone()
    }

    fn archive(&mut self, outside: &[u8]) -> Result<Score> {
        self.odds = self.pick(&[0, 8, 40, 120]);
        while !self.plan.is_empty() && self.made.len() < 14 {
            let item = self.item(outside)?;
            self.made.push(item);
        }
        let mut children = DirWriter::new(512);
        let mut top = self.blank(Kind::Directory);
        for (number, mut child) in self.made.clone().into_iter().enumerate() {
            child.record.name.extend((number % 4 > 0).then_some(b'a' + number as u8));
            children.add(self, child)?;
        }
        let table = self.made.iter().rev().find_map(|item| item.dir().ok());
        top.set_links(table.filter(|_| self.pick(&[true, false])));
        Archive::write(
            self,
            children,
            top,
            RootInfo { name: String::new(), prev: None, max_qid: 9 },
        )
    }

    fn blank(&mut self, kind: Kind) -> Item {
        let long = [b'n'; 256];
        let key = Qid(2).table_name();
        let names: [&[u8]; 12] = [
            b"a",
            b"b",
            b"c",
            b"d",
            b"\xff",
            &key,
            &long[1..],
            &long,
            b"..",
            b"../outside/x",
            b"",
            b"a\0",
        ];
        let time = Time::new(self.pick(&[0, -1, i64::MAX, i64::MIN]), 1);
        let name = self.pick(&names);
        let perm = self.pick(&[0o755, 0, 0o1777]);
        let mut record = Record::new(name, kind, perm, self.pick(&[0, 7, u32::MAX]), 0, time);
        let flags = self.byte();
        record.qid = Qid(self.pick(&[1, 2, 3, u64::MAX]));
        record.linked = flags & 1 > 0;
        record.tree = flags & 6 == 6;
        record.snapshot = flags > 240;
        record.nlink = self.pick(&[1, 2, u32::MAX]);
        record.qid_space =
            (flags & 24 == 24).then_some(QidSpace { offset: u64::MAX, max: u64::MAX });
        Item { record, ..Item::default() }
    }

    fn item(&mut self, outside: &[u8]) -> Result<Item> {
        use Kind::*;
        let kind =
            self.pick(&[File, File, Directory, Directory, Symlink, Fifo, Socket, CharDevice]);
        let mut item = self.blank(kind);
        if self.byte() > 200 {
            let all = Xattrs([(b"user.a".to_vec(), vec![1; self.pick(&[3, 900])])].into());
            item.set_xattrs(&all, |bytes| {
                Ok(builder::put_stream(self, Entry::empty(false, 256), bytes)?)
            })?;
        }
        if kind == Directory {
            let mut children = DirWriter::new(256);
            for _ in 0..self.pick(&[0, 1, 2, 3, 7]).min(self.made.len()) {
                let child = self.pick(&self.made.clone());
                children.add(self, child)?;
            }
            return children.finish_item(self, item);
        }
        let shape = Entry::empty(false, 256);
        let filler = vec![self.byte(); 4000];
        let content = self.pick(&[outside, b"../outside", b"", b"b 0 0", &filler]);
        let mut data = builder::put_stream(self, shape, content)?;
        if data.score.is_zero() && self.byte() > 200 {
            data.size = self.pick(&[1 << 20, 1 << 33]);
            data.depth = 7;
        }
        item.set_data(data);
        Ok(item)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Random bytes, and `good` with a few bytes changed or cut. `$FOSSIL_FUZZ_ROUNDS` multiplies the rounds.
    fn try_inputs(parser: fn(&[u8]), good: &[u8], rounds: u64) {
        let times = std::env::var("FOSSIL_FUZZ_ROUNDS").map_or(1, |text| text.parse().unwrap());
        for seed in 0..rounds * times {
            let mut rng = fastrand::Rng::with_seed(seed);
            let mut bytes = good.to_vec();
            if good.is_empty() || seed % 4 == 0 {
                bytes = (0..rng.usize(1..600)).map(|_| rng.u8(..)).collect();
            }
            for _ in 0..rng.usize(..4) {
                let at = rng.usize(..bytes.len());
                bytes[at] = [0, 1, 0x80, 0xff, rng.u8(..)][rng.usize(..5)];
            }
            bytes.truncate(if seed % 5 == 0 { rng.usize(..bytes.len()) } else { bytes.len() });
            assert!(std::panic::catch_unwind(|| parser(&bytes)).is_ok(), "seed {seed}");
        }
    }

    fn sample() -> Vec<u8> {
        let mut record = Record::new(b"file", Kind::File, 0o4644, 1, 2, Time::new(-5, 6));
        record.qid_space = Some(QidSpace::default());
        record.slots[2] = Some(4);
        record.encode()
    }

    #[test]
    fn no_structure_can_upset_its_parser() {
        let good = Entry { size: 9, score: Score::of(b"x"), ..Entry::empty(false, 8192) }.encode();
        try_inputs(entry, &good, 20_000);
        try_inputs(root, &[], 2_000);
        try_inputs(record, &sample(), 20_000);
        try_inputs(meta_block, &MetaBlock { records: vec![&sample(), &sample()] }.encode(), 20_000);
        try_inputs(xattrs, &Xattrs([(b"user.a".to_vec(), vec![1; 9])].into()).encode(), 20_000);
        try_inputs(patterns, b"exclude .../[~a-c]*.?\ninclude a\0d/e.f", 5_000);
        let empty = |dir| Entry::empty(dir, 512).encode();
        try_inputs(top, [empty(true), empty(false), good].as_flattened(), 5_000);
    }

    #[test]
    fn no_archive_can_upset_the_view_or_unvac() {
        try_inputs(archive, &[], 400);
    }
}
