use std::collections::BTreeSet;
use std::fs;
use std::io::{ErrorKind, Read, Seek, SeekFrom};
use std::os::unix::fs::{MetadataExt, PermissionsExt, symlink};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use tempfile::TempDir;
use ventistore::testing::MemoryVenti;
use ventistore::{BlockType, Score};

use crate::format::Archive;
use crate::format::Reader;
use crate::{ArchiveReader, Children, FileReader, FileType, Node, Walk, store_directory};

/// Three megabytes with a hole in the middle.
fn content() -> Vec<u8> {
    let mut bytes = vec![0; 3 << 20];
    fastrand::Rng::with_seed(1).fill(&mut bytes);
    bytes[1 << 20..2 << 20].fill(0);
    bytes
}

fn sample() -> (TempDir, Arc<MemoryVenti>, Score) {
    let dir = tempfile::tempdir().unwrap();
    let path = |name: &str| dir.path().join(name);
    fs::create_dir_all(path("many/empty")).unwrap();
    for number in 0..300 {
        fs::write(path(&format!("many/{number}")), number.to_string()).unwrap();
    }
    fs::write(path("large"), content()).unwrap();
    fs::set_permissions(path("large"), PermissionsExt::from_mode(0o2640)).unwrap();
    symlink("many", path("link")).unwrap();
    let venti = MemoryVenti::new();
    let stored = store_directory(venti.clone(), dir.path()).unwrap();
    assert_eq!(stored.failures(), []);
    (dir, venti, stored.score())
}

fn read(node: &Node) -> std::io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    node.open()?.read_to_end(&mut bytes)?;
    Ok(bytes)
}

#[test]
fn a_walk_gives_back_what_was_stored_and_synced() {
    let (dir, venti, score) = sample();
    let archive = ArchiveReader::open(venti.as_of(u64::MAX), score).unwrap();
    let mut seen = BTreeSet::from([PathBuf::new()]);
    for node in archive.walk() {
        let node = node.unwrap();
        assert!(seen.contains(node.path().parent().unwrap()) && seen.insert(node.path().into()));
        let path = dir.path().join(node.path());
        let host = path.symlink_metadata().unwrap();
        assert_eq!(
            (node.permissions(), node.uid(), node.gid(), node.modified()),
            (host.mode() & 0o7777, host.uid(), host.gid(), host.modified().unwrap())
        );
        assert_eq!(node.size(), if host.is_dir() { 0 } else { host.len() });
        match node.file_type() {
            FileType::File => assert!(read(&node).unwrap() == fs::read(path).unwrap()),
            FileType::Symlink => assert_eq!(node.read_link().unwrap(), path.read_link().unwrap()),
            other => assert!(other == FileType::Directory && host.is_dir()),
        }
    }
    assert_eq!(seen.len(), 305);
    assert_eq!(archive.root().children().unwrap().count(), 3);
    assert_eq!(archive.root().modified(), dir.path().metadata().unwrap().modified().unwrap());
    assert_eq!(archive.lookup("/many/./7").unwrap().path(), Path::new("many/7"));
}

#[test]
fn a_file_can_be_read_at_any_position() {
    let (_dir, venti, score) = sample();
    let mut file =
        ArchiveReader::open(venti, score).unwrap().lookup("large").unwrap().open().unwrap();
    let content = content();
    let mut bytes = [0; 100];
    for to in [SeekFrom::End(-100), SeekFrom::Start((1 << 20) - 50), SeekFrom::Current(-9000)] {
        let at = file.seek(to).unwrap() as usize;
        file.read_exact(&mut bytes).unwrap();
        assert_eq!(bytes, content[at..at + 100]);
    }
    assert_eq!(file.seek(SeekFrom::End(i64::MIN)).unwrap_err().kind(), ErrorKind::InvalidInput);
    file.seek(SeekFrom::Start(u64::MAX)).unwrap();
    assert_eq!(file.read(&mut bytes).unwrap(), 0);
}

#[test]
fn wrong_arguments_have_the_documented_kinds() {
    let (dir, venti, score) = sample();
    let archive = ArchiveReader::open(venti.clone(), score).unwrap();
    let node = |path| archive.lookup(path).unwrap();
    for (error, kind) in [
        (archive.lookup("many/absent").err(), ErrorKind::NotFound),
        (archive.lookup("link/7").err(), ErrorKind::NotADirectory),
        (archive.lookup("many/../large").err(), ErrorKind::InvalidInput),
        (node("many").open().err(), ErrorKind::IsADirectory),
        (node("link").open().err(), ErrorKind::InvalidInput),
        (node("large").read_link().err(), ErrorKind::InvalidInput),
        (node("large").children().err(), ErrorKind::NotADirectory),
        (ArchiveReader::open(venti.clone(), Score::of(b"none")).err(), ErrorKind::InvalidInput),
        (store_directory(venti.clone(), dir.path().join("large")).err(), ErrorKind::NotADirectory),
        (store_directory(venti.clone(), dir.path().join("absent")).err(), ErrorKind::NotFound),
    ] {
        assert_eq!(error.map(|error| error.kind()), Some(kind));
    }
    assert_eq!(node("large").walk().count(), 0);
}

#[test]
fn a_lost_block_is_an_error_and_hides_nothing_else() {
    let (_dir, venti, score) = sample();
    let reader = Reader::cached(venti.clone(), 1 << 20);
    let top = Archive::open(reader.blocks(), score).unwrap().top;
    let names = reader.walk(&top, b"many").unwrap().0.dir().unwrap().meta;
    venti.forget(names.score, names.kind(names.depth));
    venti.forget(Score::of(BlockType::DATA.truncate(&content()[8192..16_384])), BlockType::DATA);

    let archive = ArchiveReader::open(venti, score).unwrap();
    assert_eq!(read(&archive.lookup("large").unwrap()).unwrap_err().kind(), ErrorKind::InvalidData);
    assert_eq!(archive.lookup("many/7").unwrap_err().kind(), ErrorKind::InvalidData);
    assert_eq!(archive.walk().flatten().count(), 3);
    let errors: Vec<_> = archive.walk().filter_map(Result::err).collect();
    assert!(errors.len() == 1 && errors[0].to_string().starts_with("/many: "), "{errors:?}");
}

#[test]
fn a_file_that_cannot_be_stored_is_named() {
    // Under this hash the two files collide, whatever the size of their blocks.
    let venti = MemoryVenti::with_hash(|data| Score::of(data.strip_prefix(b"~").unwrap_or(data)));
    let dir = tempfile::tempdir().unwrap();
    fs::write(dir.path().join("a"), "twin").unwrap();
    fs::write(dir.path().join("b"), "~twin").unwrap();
    let stored = store_directory(venti.clone(), dir.path()).unwrap();
    let [failure] = stored.failures() else { panic!("{stored:?}") };
    assert_eq!(failure.path(), dir.path().join("b"));
    assert!(failure.to_string().contains("/b: SHA-1 collision"), "{failure}");
    assert_eq!(ArchiveReader::open(venti, stored.score()).unwrap().walk().count(), 1);
}

/// Programs may rely on these, so no later field may take them away.
const _: fn() = || {
    fn shareable<T: Send + Sync + 'static>() {}
    shareable::<(ArchiveReader, Node, Children, Walk, FileReader, crate::StoredArchive)>();
};
