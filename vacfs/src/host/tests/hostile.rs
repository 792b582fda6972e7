use std::fs;
use std::os::unix::fs::{MetadataExt, symlink};

use ventistore::entry::{Entry, MAX_SIZE};
use ventistore::{BlockType, Score, Venti, builder};

use super::{Fixture, noise};
use crate::format::archive::RootInfo;
use crate::format::{Archive, DirWriter, Item, Kind, Record, Time};
use crate::host::{MAX_DEPTH, export};

fn record(name: &str, kind: Kind) -> Record {
    let uid = nix::unistd::geteuid().as_raw();
    let gid = nix::unistd::getegid().as_raw();
    Record::new(name.as_bytes(), kind, 0o755, uid, gid, Time::default())
}

fn renamed(item: &Item, name: &str) -> Item {
    Item { record: Record { name: name.into(), ..item.record.clone() }, ..item.clone() }
}

impl Fixture {
    fn leaf(&self, name: &str, kind: Kind, content: &[u8]) -> Item {
        let data =
            builder::put_stream(&mut *self.venti.writer(), Entry::empty(false, 8192), content);
        Item::file(record(name, kind), data.unwrap())
    }

    fn gather(&self, children: Vec<Item>) -> DirWriter {
        let mut dir = DirWriter::new(1024);
        for child in children {
            dir.add(&mut *self.venti.writer(), child).unwrap();
        }
        dir
    }

    fn dir(&self, name: &str, children: Vec<Item>) -> Item {
        let record = record(name, Kind::Directory);
        self.gather(children).finish(&mut *self.venti.writer(), record).unwrap()
    }

    fn archive(&self, children: Vec<Item>) -> Score {
        let top = self.dir("/", vec![]);
        let info = RootInfo { name: "".into(), prev: None, max_qid: 1 };
        Archive::write(&mut *self.venti.writer(), self.gather(children), top, info).unwrap()
    }

    fn count(&self, score: Score) -> crate::error::Result<usize> {
        let job = export::Export::new(score);
        let mut count = 0;
        job.list(self.venti.clone(), export::LinkTargets::Skip, &self.report, |_| {
            count += 1;
            Ok(())
        })?;
        Ok(count)
    }
}

#[test]
fn neither_names_nor_links_lead_out_of_the_target() {
    let fixture = Fixture::new();
    fixture.put("outside/kept", "kept");
    let evil = fixture.leaf("kept", Kind::File, b"evil");
    let away = fixture.path("outside");
    let link = fixture.leaf("twice", Kind::Symlink, away.as_os_str().as_encoded_bytes());
    fs::create_dir(fixture.path("out")).unwrap();
    symlink(&away, fixture.path("out/was-a-link")).unwrap();
    symlink(away.join("kept"), fixture.path("out/kept")).unwrap();
    fs::hard_link(away.join("kept"), fixture.path("out/hard")).unwrap();
    let score = fixture.archive(vec![
        link,
        fixture.dir("twice", vec![evil.clone()]),
        fixture.dir("..", vec![fixture.dir("outside", vec![evil.clone()])]),
        renamed(&evil, "../outside/kept"),
        renamed(&evil, away.join("kept").to_str().unwrap()),
        fixture.dir("was-a-link", vec![evil.clone()]),
        renamed(&evil, "hard"),
        evil,
    ]);
    fixture.unvac_diff(score, "out").unwrap();
    fixture.failed(1, "is not a valid name");
    assert_eq!(
        (fixture.get("outside/kept"), fs::read_dir(away).unwrap().count()),
        (b"kept".into(), 1)
    );
    assert_eq!(
        ["out/kept", "out/hard", "out/was-a-link/kept"].map(|p| fixture.get(p)),
        [b"evil"; 3]
    );
}

#[test]
fn a_file_with_a_lost_block_is_named_and_replaces_nothing() {
    let fixture = Fixture::new();
    let small = noise(1, 20_000);
    let large = noise(2, 2 << 20);
    let file = |name, content| fixture.leaf(name, Kind::File, content);
    let score = fixture.archive(vec![
        file("large", &large),
        file("old", &small),
        file("small", &small),
        file("sound", b"sound"),
    ]);
    for lost in [&small[8192..16_384], &large[1 << 20..][..8192]] {
        fixture.venti.forget(Score::of(BlockType::DATA.truncate(lost)), BlockType::DATA);
    }
    fixture.put("out/old", "old");
    fixture.unvac(score, "out").unwrap();
    fixture.failed(3, "large: no block");
    assert_eq!(fs::read_dir(fixture.path("out")).unwrap().count(), 2);
    assert_eq!([fixture.get("out/old"), fixture.get("out/sound")], [&b"old"[..], b"sound"]);
}

#[test]
fn one_qid_on_different_files_does_not_link_them() {
    let fixture = Fixture::new();
    let linked = |name: &str, content: &[u8]| {
        let mut item = fixture.leaf(name, Kind::File, content);
        item.record.linked = true;
        item.record.nlink = 2;
        item
    };
    let score = fixture.archive(vec![linked("a", b"1"), linked("b", b"2"), linked("c", b"1")]);
    for _ in 0..2 {
        fixture.unvac(score, "out").unwrap();
        let links =
            ["out/a", "out/b", "out/c"].map(|p| fixture.path(p).metadata().unwrap().nlink());
        assert_eq!((links, fixture.get("out/b")), ([2, 1, 2], b"2".into()));
    }
}

#[test]
fn a_tree_that_doubles_at_every_level_is_refused_and_honest_copies_are_not() {
    let fixture = Fixture::new();
    let mut tree = fixture.leaf("a", Kind::File, b"x");
    for _ in 0..70 {
        tree = fixture.dir("a", vec![renamed(&tree, "b"), tree]);
    }
    let error = fixture.count(fixture.archive(vec![tree])).unwrap_err();
    assert!(error.to_string().contains("no real one does"), "{error}");

    let copies = |item: &Item| (0..150).map(|n| renamed(item, &n.to_string())).collect();
    let day = fixture.dir("day", copies(&fixture.leaf("f", Kind::File, b"x")));
    assert_eq!(fixture.count(fixture.archive(copies(&day))).unwrap(), 150 * 151);
}

#[test]
fn a_file_that_would_fill_any_disk_is_refused_at_once() {
    let fixture = Fixture::new();
    let mut item = fixture.leaf("bomb", Kind::File, &[1; 8192]);
    let mut data = Entry { size: MAX_SIZE, depth: 5, ..item.data() };
    for level in 1..=data.depth {
        let pointers = data.score.0.repeat(data.fanout() as usize);
        data.score = fixture.venti.writer().write(data.kind(level), &pointers).unwrap();
    }
    item.set_data(data);
    fixture.unvac(fixture.archive(vec![item]), "out").unwrap();
    fixture.failed(1, "bomb: it needs 256.0 TiB");
    assert_eq!(fs::read_dir(fixture.path("out")).unwrap().count(), 0);
}

#[test]
fn depth_has_a_limit_and_needs_no_stack() {
    let fixture = Fixture::new();
    let mut tree = fixture.dir("d", vec![]);
    for _ in 0..MAX_DEPTH + 5 {
        tree = fixture.dir("d", vec![tree, fixture.leaf("e", Kind::File, b"")]);
    }
    assert_eq!(fixture.count(fixture.archive(vec![tree])).unwrap(), 2 * MAX_DEPTH);
    fixture.failed(1, "more than 10000 directories deep");
}
