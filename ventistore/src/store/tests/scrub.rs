//! Scrubbing a running store whose arenas, objects and pieces are damaged under it.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::Result;
use tempfile::TempDir;

use super::trees::{Tree, leaf};
use super::{Inspector, Prefer, Scope, Store, Tuning, arena, settings};
use crate::retention::Scrubbed;
use crate::store::dir::StoreDirs;
use crate::store::remote::attach::attach;
use crate::store::settings::Origin;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Remote {
    None,
    Plain,
    Encrypted,
}

/// A store with some sealed arenas and an open one, each with several records.
struct Scene {
    store: Arc<Store>,
    tree: Tree,
    dir: TempDir,
}

impl Scene {
    fn new(remote: Remote) -> Result<Scene> {
        let dir = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir())?;
        for name in ["store/arenas", "store/index"] {
            std::fs::create_dir_all(dir.path().join(name))?;
        }
        let dirs = StoreDirs::at(&dir.path().join("store"));
        let mut settings = settings();
        settings.arena_size = 200_000;
        if remote != Remote::None {
            let key = dir.path().join("key");
            std::fs::write(&key, "ab".repeat(32))?;
            settings.key_file = (remote == Remote::Encrypted).then_some(key);
            settings.remote = Some(format!("file://{}/remote", dir.path().display()));
            attach(&dirs, &mut settings, Origin::New, None)?;
        }
        let store = Arc::new(Store::open(dirs, settings, Tuning::default())?);
        store.start()?;
        let tree = Tree::of("tree", 0..550);
        for blocks in tree.0.chunks(10) {
            store.send(&store.owner(), blocks)?;
            if remote != Remote::None {
                store.sync_remote()?;
            }
        }
        assert_eq!(store.log.end().arena, 2);
        Ok(Scene { store, tree, dir })
    }

    fn arena(&self, top: &str, number: u32) -> PathBuf {
        self.dir.path().join(top).join("arenas").join(arena::name(number))
    }

    fn scrub(&self, scope: Scope) -> Result<Scrubbed> {
        let mut all = Scrubbed { arenas: 1, ..Scrubbed::default() };
        let mut number = 0;
        while number < all.arenas {
            let found = self.store.scrub(number, scope)?;
            all.arenas = found.arenas;
            all.bytes += found.bytes;
            all.healed.extend(found.healed);
            all.damaged.extend(found.damaged);
            number += 1;
        }
        Ok(all)
    }

    /// Scrubs, and expects so many reports of healed and of remaining damage.
    #[track_caller]
    fn expect(&self, scope: Scope, counts: [usize; 2]) {
        let found = self.scrub(scope).unwrap();
        assert_eq!([found.healed.len(), found.damaged.len()], counts, "{found:?}");
    }

    fn expect_sound(&self) -> Result<()> {
        self.expect(Scope::WithRemote, [0, 0]);
        if self.store.uploader.is_some() {
            self.store.sync_remote()?;
        }
        for prefer in [Prefer::Local, Prefer::Remote] {
            let inspector = Inspector::in_dirs(self.store.dirs.clone(), Scope::WithRemote)?;
            let report = inspector.check(prefer, |_| ())?;
            assert!(report.problems.is_empty(), "{report:?}");
        }
        self.store.expect_all(&self.tree.0)
    }
}

impl Drop for Scene {
    fn drop(&mut self) {
        let _ = self.store.close();
    }
}

fn edit(path: PathBuf, change: impl FnOnce(&mut Vec<u8>)) {
    let mut bytes = std::fs::read(&path).unwrap();
    change(&mut bytes);
    std::fs::write(path, bytes).unwrap();
}

fn flip(path: PathBuf, at: usize) {
    edit(path, |bytes| bytes[at] ^= 1);
}

#[test]
fn the_copies_heal_each_other_record_by_record() -> Result<()> {
    for remote in [Remote::Plain, Remote::Encrypted] {
        let scene = Scene::new(remote)?;
        let [local, both] = [Scope::Local, Scope::WithRemote].map(|scope| scene.scrub(scope));
        assert_eq!(both?.bytes, 2 * local?.bytes);
        flip(scene.arena("store", 0), 5000);
        flip(scene.arena("remote", 0), 150_000);
        std::fs::remove_file(scene.arena("remote", 1))?;
        scene.expect(Scope::Local, [2, 0]);
        scene.expect(Scope::WithRemote, [1, 0]);
        scene.expect_sound()?;

        edit(scene.arena("store", 0), |bytes| bytes.truncate(140_000));
        flip(scene.arena("remote", 0), 20);
        flip(scene.arena("store", 2), 5000);
        scene.expect(Scope::WithRemote, [3, 0]);
        scene.expect_sound()?;
    }
    Ok(())
}

#[test]
fn damaged_and_missing_pieces_are_made_good() -> Result<()> {
    for remove in [false, true] {
        let scene = Scene::new(Remote::Encrypted)?;
        let piece = scene.dir.path().join("remote/tails/0000000002/0000000000");
        if remove {
            std::fs::remove_file(piece)?
        } else {
            flip(piece, 20)
        }
        flip(scene.arena("store", 2), 100_000);
        scene.expect(Scope::WithRemote, [2, 0]);
        scene.expect_sound()?;
    }
    Ok(())
}

#[test]
fn lost_blocks_read_as_lost_until_they_are_written_again() -> Result<()> {
    for remote in [Remote::None, Remote::Plain] {
        let scene = Scene::new(remote)?;
        scene.store.expect_all(&scene.tree.0)?;
        flip(scene.arena("store", 0), 5000);
        match remote {
            Remote::None => flip(scene.arena("store", 2), 5000),
            _ => flip(scene.arena("remote", 0), 5001),
        }
        for _ in 0..2 {
            scene.expect(Scope::Local, [0, if remote == Remote::None { 2 } else { 1 }]);
        }
        assert!(scene.store.has(&leaf(0)).is_err_and(|error| error.is_loss()));
        scene.store.archive(&scene.tree)?;
        scene.expect(Scope::WithRemote, [0, 0]);
        scene.store.expect_all(&scene.tree.0)?;
    }
    Ok(())
}

#[test]
fn a_header_and_an_ending_are_made_anew_without_a_remote() -> Result<()> {
    let scene = Scene::new(Remote::None)?;
    let before = std::fs::read(scene.arena("store", 0))?;
    edit(scene.arena("store", 0), |bytes| bytes.truncate(bytes.len() - 100));
    flip(scene.arena("store", 1), 10);
    scene.expect(Scope::Local, [2, 0]);
    assert!(std::fs::read(scene.arena("store", 0))? == before);
    scene.expect_sound()
}

#[test]
fn collected_bytes_never_come_back() -> Result<()> {
    let scene = Scene::new(Remote::Plain)?;
    let stub = arena::stub(scene.store.settings.id, 0);
    let before = std::fs::read(scene.arena("remote", 0))?;
    // As if another server had collected there.
    std::fs::write(scene.arena("remote", 0), &stub)?;
    scene.expect(Scope::WithRemote, [0, 1]);
    assert!(std::fs::read(scene.arena("remote", 0))? == stub);
    assert!(std::fs::read(scene.arena("store", 0))? == before);

    // An interrupted repair has left a draft, and the arena has been evicted.
    let draft = scene.arena("store", 1).with_extension("new");
    std::fs::copy(scene.arena("store", 1), &draft)?;
    scene.store.reader.local.remove(1)?;
    scene.store.forget(&scene.tree)?;
    scene.store.collect_now()?;
    assert!(!draft.exists());
    // As if the remote had been away from the store meanwhile, or the store came from a backup.
    for top in ["remote", "store"] {
        std::fs::write(scene.arena(top, 0), &before)?;
        scene.expect(Scope::WithRemote, [1, 0]);
        for top in ["remote", "store"] {
            assert!(std::fs::read(scene.arena(top, 0))? == stub);
        }
    }
    Ok(())
}

#[test]
fn an_absent_remote_is_an_error_and_hides_no_local_damage() -> Result<()> {
    let scene = Scene::new(Remote::Plain)?;
    let [there, away] = ["remote", "away"].map(|name| scene.dir.path().join(name));
    std::fs::rename(&there, &away)?;
    assert!(scene.scrub(Scope::WithRemote).is_err());
    flip(scene.arena("store", 1), 5000);
    scene.expect(Scope::Local, [0, 1]);
    std::fs::rename(&away, &there)?;
    scene.expect(Scope::Local, [1, 0]);
    scene.expect_sound()
}
