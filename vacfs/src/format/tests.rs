//! The format against bytes laid out by hand, and round trips.

use std::sync::Arc;

use ventistore::builder::{self, Builder};
use ventistore::cache::Cache;
use ventistore::codec::Put;
use ventistore::entry::Entry;
use ventistore::testing::MemoryVenti;
use ventistore::{Venti, nowait};

use super::archive::RootInfo;
use super::metablock::{self, MetaBlock};
use super::record::QidSpace;
use super::*;

fn file(name: &[u8], slot: u32) -> Record {
    let mut record = Record::new(name, Kind::File, 0o644, 0, 0, Time::default());
    record.slots[0] = Some(slot);
    record
}

fn store() -> (Arc<MemoryVenti>, Cache) {
    let venti = MemoryVenti::new();
    (venti.clone(), Cache::new(venti, 1 << 20))
}

/// A directory whose blocks hold just these records.
fn raw_dir(venti: &MemoryVenti, blocks: &[&[Record]]) -> Dir {
    let mut out = venti.writer();
    let mut meta = Builder::new(Entry::empty(false, 1024));
    for records in blocks {
        let records: Vec<_> = records.iter().map(Record::encode).collect();
        let block = MetaBlock { records: records.iter().map(Vec::as_slice).collect() };
        meta.push(&mut *out, &block.encode()).unwrap();
    }
    Dir { meta: meta.finish(&mut *out, blocks.len() as u64 * 1024).unwrap(), ..Dir::empty(1024) }
}

#[test]
fn the_stored_layout_of_a_record_is_fixed() {
    let mut record = Record::new(b"n", Kind::BlockDevice, 0o6750, 0, 0, Time::new(-2, 3));
    record.uid = 10;
    record.gid = 11;
    record.nlink = 12;
    record.device = (13, 14);
    record.owner = b"u".into();
    record.group = b"g".into();
    record.linked = true;
    record.qid = Qid(9);
    record.mtime = Time::new(1 << 33, 4);
    record.leaves = Some(1);
    record.slots = [Some(5), None, Some(6), Some(7), Some(8)];
    let expected = "1c4d9072 0009 00016e 00000005 00000000 00000000 00000000 0000000000000009 \
        000175 000167 000175 ffffffff 00000000 00000000 00000000 00200de8 \
        80 0041 06 0000000a 0000000b 0000000c 0000000d 0000000e fffffffffffffffe 00000003 \
        0000000200000000 00000004 fffffffffffffffe 00000003 0000000000000001 \
        82 0004 00000006 83 0008 00000007 00000008";
    let hex: String = record.encode().iter().map(|byte| format!("{byte:02x}")).collect();
    assert_eq!(hex, expected.replace(' ', ""));
}

#[test]
fn records_survive_a_round_trip() {
    use Kind::*;
    for seed in 0..2000 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let name: Vec<u8> = (0..rng.usize(1..=255)).map(|_| rng.u8(1..)).collect();
        let kind = rng.choice([File, Directory, Symlink, Fifo, Socket, CharDevice, BlockDevice]);
        let time = Time::new(rng.i64(..), rng.u32(..));
        let mut record = Record::new(&name, kind.unwrap(), rng.u16(..0o10000), 0, 0, time);
        let dir = record.is_dir();
        record.uid = rng.u32(..);
        record.gid = rng.u32(..);
        record.nlink = rng.u32(1..);
        record.owner = vec![b'u'; 32];
        record.group = vec![b'g'; 32];
        record.qid = Qid(rng.u64(..));
        record.device = (rng.u32(..), rng.u32(..));
        record.slots = [true, dir, rng.bool(), dir, dir].map(|has| has.then(|| rng.u32(..)));
        record.qid_space = rng.bool().then(|| QidSpace { offset: rng.u64(..), max: rng.u64(..) });
        [record.tree, record.snapshot, record.no_archive] = [0; 3].map(|_| dir && rng.bool());
        record.linked = !dir && rng.bool();
        record.special_below = u64::from(dir) * rng.u64(..);
        record.inline_xattrs = vec![7; rng.usize(..=xattrs::MAX_INLINE)];
        record.set_section(0xf0, rng.bool().then(|| vec![1; 100]));
        let bytes = record.encode();
        assert_eq!(Record::decode(&bytes).unwrap(), record);
        assert!(metablock::cost(bytes.len()) <= metablock::capacity(writer::MIN_META_BLOCK));
    }
}

#[test]
fn plan_9s_older_records_are_read_and_newer_ones_refused() {
    for version in [7, 8, 10] {
        let mut bytes = Vec::new();
        bytes.put_u32(0x1c4d_9072);
        bytes.put_u16(version);
        bytes.put_string(b"d");
        bytes.put_u32(4);
        bytes.put_u64(77);
        bytes.put(&[9; 20][..if version == 7 { 20 } else { 0 }]);
        for name in ["root", "4321", ""] {
            bytes.put_string(name.as_bytes());
        }
        for field in [100, 1, 200, 300, 1 << 15 | 1 << 9 | 1 << 11 | 0o750] {
            bytes.put_u32(field);
        }
        if version == 10 {
            assert!(Record::decode(&bytes).unwrap_err().to_string().contains("unknown version 10"));
            continue;
        }
        let found = Record::decode(&bytes).unwrap();
        assert_eq!((found.kind, found.perm, found.qid), (Kind::Directory, 0o3750, Qid(77)));
        assert_eq!((&found.slots[..2], found.uid, found.gid), (&[Some(4), Some(5)][..], 0, 4321));
        assert_eq!([found.mtime, found.ctime, found.atime].map(|t| t.secs), [100, 200, 300]);
    }
}

#[test]
fn directories_of_any_width_and_block_size_read_back() {
    for (block_size, count) in [(256, 0), (256, 900), (512, 1), (1000, 300), (57_344, 2000)] {
        let (venti, cache) = store();
        let mut out = venti.writer();
        let mut children = DirWriter::new(block_size);
        let shape = Entry::empty(false, block_size);
        let name = |number: usize| format!("{}", number * 7919 % 10_007).into_bytes();
        for number in 0..count {
            let data = builder::put_stream(&mut *out, shape, &name(number)).unwrap();
            let record = Record { linked: number % 2 == 1, ..file(&name(number), 0) };
            children.add(&mut *out, Item::file(record, data)).unwrap();
        }
        let record = Record::new(b"/", Kind::Directory, 0o755, 0, 0, Time::default());
        let mut top = Item { record, ..Item::default() };
        let all = [(b"user.a".into(), vec![5; 999])];
        let all = Xattrs(all.into());
        top.set_xattrs(&all, |bytes| Ok(builder::put_stream(&mut *out, shape, bytes)?)).unwrap();
        let info = RootInfo { name: "é".repeat(99), prev: None, max_qid: 42 };
        let score = Archive::write(&mut *out, children, top, info).unwrap();

        let top = Archive::open(&cache, score).unwrap().top;
        assert_eq!(
            (top.xattrs(&cache).unwrap(), top.record.special_below),
            (all, count as u64 / 2)
        );
        assert_eq!(top.record.qid_space, Some(QidSpace { offset: 0, max: 42 }));
        let dir = top.dir().unwrap();
        let index = Index::of(&cache, &dir).unwrap();
        let listed: Vec<_> = index.records(&cache, &dir).map(|r| r.unwrap().name).collect();
        assert_eq!(listed, (0..count).map(name).collect::<Vec<_>>());
        for name in listed {
            let record = index.lookup(&cache, &dir, &name).unwrap().unwrap();
            let data = Item::load(&cache, &dir.entries, record).unwrap().data();
            assert_eq!(ventistore::tree::read(&cache, &data, 0, 99).unwrap(), name);
        }
        assert_eq!(dir.find_record(&cache, b"absent").unwrap(), None);
    }
}

#[test]
fn a_bad_record_costs_only_itself_and_is_never_silent() {
    let (venti, cache) = store();
    let mut two_parts = file(b"p", 7);
    two_parts.slots[2] = Some(7);
    let long = [b'x'; 256];
    let names: [&[u8]; 7] = [b"", b".", b"..", b"a/b", b"a\0", &long, b"good"];
    let mut cases: Vec<_> = names.iter().map(|name| vec![file(name, 5)]).collect();
    cases.extend([vec![file(b"same-slot", 0)], vec![two_parts], vec![file(b"good", 0)]]);
    // The refused second "good" must not come back through the slot that it shares with "z".
    cases.push(vec![file(b"good", 5), file(b"z", 5)]);
    for bad in cases {
        let dir = raw_dir(&venti, &[&[file(b"good", 0)], &bad]);
        let index = Index::of(&cache, &dir).unwrap();
        let listed: Vec<_> = index.records(&cache, &dir).map(|r| r.ok().map(|r| r.name)).collect();
        assert_eq!(listed, [Some(b"good".to_vec()), None], "{bad:?}");
        assert!(index.lookup(&cache, &dir, b"other").unwrap_err().is_damage());
    }
}

#[test]
fn a_directory_costs_what_it_stores_and_not_what_it_claims() {
    struct Counting(Cache, std::sync::atomic::AtomicU32);
    impl ventistore::tree::Blocks for Counting {
        fn get(
            &self,
            score: ventistore::Score,
            kind: ventistore::BlockType,
        ) -> ventistore::Result<ventistore::tree::Block> {
            self.1.fetch_add(1, std::sync::atomic::Ordering::Relaxed);
            self.0.get(score, kind)
        }
    }
    for (records, sound) in [(None, true), (Some(vec![]), true), (Some(vec![file(b"a", 0)]), false)]
    {
        let (venti, cache) = store();
        let mut dir = records.map_or(Dir::empty(1024), |records| raw_dir(&venti, &[&records]));
        for level in 1..=4 {
            let pointers = dir.meta.score.0.repeat(dir.meta.fanout() as usize);
            dir.meta.score =
                builder::put(&mut *venti.writer(), dir.meta.kind(level), &pointers).unwrap();
        }
        dir.meta.depth = 4;
        dir.meta.size = 1024 << 20;
        let blocks = Counting(cache, 0.into());
        let index = Index::of(&blocks, &dir).unwrap();
        assert_eq!((index.check().is_ok(), index.len()), (sound, usize::from(!sound)));
        assert!(!sound || index.roomy_blocks().count() == 1 << 20);
        assert!(blocks.1.into_inner() < 2000);
    }
}

#[test]
fn an_index_that_is_interrupted_goes_on_where_it_was() {
    let (venti, cache) = store();
    let records: Vec<_> = (0..600).map(|slot| file(format!("{slot}").as_bytes(), slot)).collect();
    let dir = raw_dir(&venti, &records.chunks(3).collect::<Vec<_>>());
    let mut index = Index::default();
    let mut waits = 0;
    while let Err(error) = nowait::scope(|| index.complete(&cache, &dir)) {
        assert!(error.would_block());
        waits += 1;
    }
    assert!(waits > 1 && index.check().is_ok());
    assert_eq!((index.len(), index.free_slots().next()), (600, Some(600)));
}

#[test]
fn what_is_no_archive_is_told_apart() {
    let (venti, cache) = store();
    let data = venti.writer().write(ventistore::BlockType::DATA, b"data").unwrap();
    let said = |score| Archive::open(&cache, score).err().unwrap().to_string();
    assert!(said(data).contains("is not the root of an archive"));
    assert!(said(ventistore::Score::ZERO).contains("is not the root of an archive"));
    assert!(said(ventistore::Score::of(b"other")).contains("is not in this Venti"));
}

#[test]
fn a_block_changed_in_place_is_as_if_written_anew() {
    for seed in 0..200 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut block = vec![0; 2048];
        let mut refusals = 0;
        for _ in 0..200 {
            let name: Vec<u8> = (0..rng.usize(1..200)).map(|_| rng.u8(b'a'..b'd')).collect();
            let slot = rng.u32(..20);
            let record = rng.u32(..4) > 0;
            let record = record.then(|| file(&name, slot).encode());
            let [quick, slow] = [metablock::splice, metablock::repack].map(|change| {
                let mut block = block.clone();
                change(&mut block, 2048, Some(slot), record.as_deref()).ok().zip(Some(block))
            });
            assert_eq!(quick, slow, "seed {seed}");
            match quick {
                Some((room, changed)) => {
                    assert_eq!(metablock::room(&changed, 2048).unwrap(), room);
                    block = changed;
                }
                None => refusals += 1,
            }
        }
        assert!((1..190).contains(&refusals), "seed {seed}");
    }
}
