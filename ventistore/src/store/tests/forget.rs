//! Holds, releases and collections, and one situation for each safeguard in which it is needed.

use std::cell::OnceCell;
use std::collections::HashSet;

use anyhow::{Result, ensure};

use super::disk::Disk;
use super::trees::{NOW, Tree, leaf};
use super::{Inspector, Scope, Settings, Store, Tuning, arena, check, open, tuning};
use crate::control::{Answer, CollectOptions, CollectStep};
use crate::retention::HoldChange;
use crate::store::collect::Safeguard;
use crate::store::keep::Presence;
use crate::store::ledger::{Change, Principal};
use crate::store::record::{Group, Key};

/// A store with two archives that share some blocks. The old one is released.
struct Scene {
    disk: Disk,
    store: Store,
    old: Tree,
    new: Tree,
}

impl Scene {
    fn new() -> Scene {
        let disk = Disk::default();
        let store = open(&disk).unwrap();
        let old = Tree::of("old", 0..200);
        let new = Tree::of("new", (0..200).step_by(3).chain(300..340));
        store.archive(&old).unwrap();
        store.archive(&new).unwrap();
        store.forget(&old).unwrap();
        Scene { disk, store, old, new }
    }

    fn reopen(&mut self) {
        self.store = open(&self.disk).unwrap();
    }

    fn rebuild_index(&mut self) {
        let settings = Settings::of_existing(&self.disk.dirs()).unwrap();
        let rebuild = Tuning { rebuild_index: true, ..tuning() };
        self.store = Store::open(self.disk.dirs(), settings, rebuild).unwrap();
    }

    /// Collects, and does `work` when the collection first reports `step`.
    fn collect_beside<T>(&self, step: CollectStep, work: impl Fn() -> T) -> Result<T> {
        let outcome = OnceCell::new();
        self.store.collect(NOW, &|progress| {
            if progress.step == step {
                outcome.get_or_init(&work);
            }
        })?;
        Ok(outcome.into_inner().expect("the collection took that step"))
    }

    /// Damages the first record of each arena that has these bytes.
    fn damage(&mut self, bytes: &[u8]) {
        self.edit_arenas(|file| {
            if let Some(at) = file.windows(bytes.len()).position(|window| window == bytes) {
                file[at] ^= 1;
            }
        });
    }

    /// Changes the arenas' files, and opens the store again.
    fn edit_arenas(&mut self, change: impl Fn(&mut Vec<u8>)) {
        self.store.checkpoint().unwrap();
        let mut image = self.disk.image();
        for (dir, name, _) in image.list().into_iter().filter(|file| file.0 == "arenas") {
            image.edit(dir, &name, &change);
        }
        self.disk = Disk::with(image);
        let without = self.store.collector.without.clone();
        self.reopen();
        self.store.collector.without = without;
    }
}

fn a_release_has_its_grace_period(scene: &mut Scene) -> Result<()> {
    let report = scene.store.collect(CollectOptions::default(), &|_| ())?;
    scene.store.expect_all(&scene.old.0)?;
    ensure!(report.roots_in_grace == 1);
    scene.store.unrelease(&[scene.old.root()])?;
    scene.store.collect_now()?;
    scene.store.expect_all(&scene.old.0)
}

fn what_is_held_stays_until_the_hold_ends(scene: &mut Scene) -> Result<()> {
    scene.store.hold_only(&[scene.old.top()])?;
    let report = scene.store.collect_now()?;
    scene.store.expect_all(scene.old.body())?;
    ensure!((report.roots, report.blocks) == (1, 1) && report.spared_blocks > 100, "{report:?}");
    scene.reopen();
    scene.store.hold_only(&[])?;
    scene.store.collect_now()?;
    scene.store.expect_gone(&scene.old, &[&scene.new.0])
}

fn what_is_gone_cannot_be_held(scene: &mut Scene) -> Result<()> {
    let hold = || scene.store.hold_only(&[scene.new.top(), scene.old.top()]);
    for outcome in [scene.collect_beside(CollectStep::Condemning, hold)?, hold()] {
        ensure!(outcome.is_err_and(|error| error.is_forgotten()));
    }
    ensure!(scene.store.journal()?.ledger.holds.is_empty());
    Ok(())
}

fn a_connected_writer_keeps_its_duplicates_and_its_base(scene: &mut Scene) -> Result<()> {
    let [writer, builder] = [(); 2].map(|()| scene.store.owner());
    scene.store.send(&writer, &scene.old.0[160..170])?;
    let (pointer, _) = scene.old.0.iter().find(|(key, _)| key.has_links()).unwrap();
    scene.store.build_on(&builder, *pointer)?;
    scene.store.collect(CollectOptions { unreferenced: true, ..NOW }, &|_| ())?;
    scene.store.expect_all(&scene.old.0[160..170])?;
    scene.store.expect_all(&scene.old.0[..50])?;
    drop((writer, builder));
    scene.store.collect_now()?;
    scene.store.expect_gone(&scene.old, &[&scene.new.0])
}

fn what_arrives_during_the_marking_stays(scene: &mut Scene) -> Result<()> {
    let third = Tree::of("third", (50..150).chain(400..410));
    scene.collect_beside(CollectStep::Marking, || scene.store.archive(&third))??;
    scene.store.expect_all(&third.0)?;
    scene.store.expect_gone(&scene.old, &[&scene.new.0, &third.0])
}

fn an_unfinished_upload_stays_whole(scene: &mut Scene) -> Result<()> {
    let third = Tree::of("third", (55..150).chain(400..410));
    scene.store.send(&scene.store.owner(), third.body())?;
    scene.store.collect_now()?;
    scene.store.expect_all(third.body())?;
    let young = CollectOptions { grace: Some(3600), unreferenced: true, ..NOW };
    scene.store.collect(young, &|_| ())?;
    scene.store.expect_all(third.body())?;
    scene.store.collect(CollectOptions { unreferenced: true, ..NOW }, &|_| ())?;
    scene.store.expect_gone(&third, &[&scene.new.0])
}

fn a_root_that_is_written_again_stays(scene: &mut Scene) -> Result<()> {
    scene.store.archive(&scene.old)?;
    scene.reopen();
    scene.store.collect_now()?;
    scene.store.expect_all(&scene.old.0)
}

fn a_writer_with_stale_knowledge_is_refused(scene: &mut Scene) -> Result<()> {
    scene.store.collect_now()?;
    let third = Tree::of("third", 0..200);
    let outcome = scene.store.send(&scene.store.owner(), &third.0[third.0.len() - 1..]);
    ensure!(outcome.is_err_and(|error| error.is_forgotten()));
    // Blocks that the store never had may come after their parents.
    let backwards = Vec::from_iter(Tree::of("fourth", 500..560).0.into_iter().rev());
    scene.store.send(&scene.store.owner(), &backwards)?;
    scene.store.archive(&third)?;
    scene.store.expect_all(&third.0)
}

fn what_arrives_after_the_decision_is_stored_anew(scene: &mut Scene) -> Result<()> {
    let third = Tree::of("third", 0..200);
    for step in [CollectStep::Condemning, CollectStep::Sweeping] {
        scene.collect_beside(step, || scene.store.archive(&third))??;
        scene.store.expect_all(&third.0)?;
        scene.store.forget(&third)?;
    }
    Ok(())
}

fn a_damaged_pointer_stops_the_collection(scene: &mut Scene) -> Result<()> {
    let third = Tree::of("third", 150..200);
    scene.store.archive(&third)?;
    scene.store.seal()?;
    scene.damage(&third.top().score.0);
    let outcome = scene.store.collect_now();
    ensure!(outcome.is_err_and(|error| error.to_string().contains("has stopped")));
    scene.store.archive(&third)?;
    scene.store.collect_now()?;
    scene.store.expect_all(&third.0)
}

type Situation = fn(&mut Scene) -> Result<()>;

/// The two safeguards that only a power cut needs are in [`super::forget_power`].
const SITUATIONS: [(Safeguard, Situation); 10] = [
    (Safeguard::Grace, a_release_has_its_grace_period),
    (Safeguard::Holds, what_is_held_stays_until_the_hold_ends),
    (Safeguard::HoldCheck, what_is_gone_cannot_be_held),
    (Safeguard::Pins, a_connected_writer_keeps_its_duplicates_and_its_base),
    (Safeguard::Touches, what_arrives_during_the_marking_stays),
    (Safeguard::UnreferencedParents, an_unfinished_upload_stays_whole),
    (Safeguard::RewrittenRoots, a_root_that_is_written_again_stays),
    (Safeguard::ParentCheck, a_writer_with_stale_knowledge_is_refused),
    (Safeguard::HideCondemned, what_arrives_after_the_decision_is_stored_anew),
    (Safeguard::StopInDoubt, a_damaged_pointer_stops_the_collection),
];

#[test]
fn each_situation_is_safe_and_needs_its_safeguard() {
    for (safeguard, situation) in SITUATIONS {
        let mut scene = Scene::new();
        situation(&mut scene).unwrap_or_else(|why| panic!("{safeguard:?}: {why:#}"));
        scene.store.expect_all(&scene.new.0).unwrap();

        let mut scene = Scene::new();
        scene.store.collector.without.set(safeguard).unwrap();
        let caught = situation(&mut scene).expect_err(&format!("{safeguard:?}"));
        println!("without {safeguard:?}: {caught:#}");
    }
}

#[test]
fn a_collection_removes_just_what_was_released_and_says_so() -> Result<()> {
    let mut scene = Scene::new();
    scene.store.put(b"loose")?;
    let plan = scene.store.collect(CollectOptions { dry_run: true, ..NOW }, &|_| ())?;
    scene.store.expect_all(&scene.old.0)?;
    let report = scene.store.collect_now()?;
    let doomed = scene.old.0.iter().filter(|block| !scene.new.0.contains(block));
    assert_eq!((report.roots, report.blocks), (1, doomed.clone().count() as u64));
    assert_eq!(report.bytes, doomed.clone().map(|(_, data)| data.len() as u64).sum::<u64>());
    assert_eq!((plan.blocks, plan.bytes, plan.bytes_freed), (report.blocks, report.bytes, 0));
    assert!(report.bytes_freed > report.bytes);
    assert!(!scene.disk.image().mentions(&leaf(1)[..32]));
    assert!(scene.disk.image().mentions(&leaf(3)[..32]));
    for (key, _) in doomed {
        assert_eq!(scene.store.presence(*key)?, Presence::Forgotten);
    }
    let checked = check(&scene.disk)?;
    assert!(checked.problems.is_empty(), "{checked:?}");
    assert_eq!(scene.store.stats()?.blocks, checked.blocks);

    scene.rebuild_index();
    scene.store.expect_all(&scene.new.0)?;
    scene.store.expect_gone(&scene.old, &[&scene.new.0])?;
    assert!(scene.store.has(b"loose")?);
    assert_eq!(scene.store.presence(scene.old.0.last().unwrap().0)?, Presence::Forgotten);
    assert_eq!(scene.store.collect_now()?.arenas, 0);
    let stale = scene.store.send(&scene.store.owner(), &scene.old.0[scene.old.0.len() - 1..]);
    assert!(stale.is_err_and(|error| error.is_loss()));
    Ok(())
}

#[test]
fn a_damaged_kept_block_saves_its_arena_until_it_is_healed() -> Result<()> {
    let mut scene = Scene::new();
    scene.damage(&leaf(3)[..32]);
    assert!(scene.store.collect_now().unwrap_err().to_string().contains("has stopped"));
    assert!(scene.disk.image().mentions(&leaf(6)[..32]));
    scene.store.archive(&scene.new)?;
    assert!(scene.store.collect_now()?.unfinished_arenas > 0);
    assert!(check(&scene.disk)?.problems.is_empty());
    scene.store.expect_all(&scene.new.0)
}

#[test]
fn a_full_disk_at_any_point_loses_nothing() -> Result<()> {
    for space in (0..90_000).step_by(2999) {
        let scene = Scene::new();
        scene.disk.0.lock().space = Some(space);
        let _ = scene.store.collect_now();
        scene.store.expect_all(&scene.new.0)?;
        scene.store.expect_no_holes(&scene.old)?;
        scene.disk.0.lock().space = None;
        scene.store.collect_now()?;
        scene.store.expect_all(&scene.new.0)?;
        assert!(!scene.disk.image().mentions(&leaf(1)[..32]));
    }
    Ok(())
}

#[test]
fn damage_to_the_ledger_undoes_releases_and_stops_collections() -> Result<()> {
    let mut scene = Scene::new();
    scene.store.hold_only(&[scene.old.top()])?;
    let end = scene.store.log.end().offset as usize;
    scene.edit_arenas(|file| {
        if file.len() == end {
            file[end - 1] ^= 1;
        }
    });
    assert!(scene.store.collect_now().unwrap_err().to_string().contains("--trust"));
    scene.store.hold_only(&[scene.new.top()])?;
    scene.store.trust_holds()?;
    scene.reopen();
    assert_eq!(scene.store.collect_now()?.blocks, 0);
    scene.store.expect_all(&scene.old.0)
}

#[test]
fn holds_of_any_size_and_number_come_back_and_leave_the_format_alone() -> Result<()> {
    let disk = Disk::default();
    let big_runs = Tuning::default();
    let store = Store::open(disk.dirs(), super::settings(), big_runs)?;
    let mut keys = Vec::new();
    for number in 1..=10_000u64 {
        store.put(&number.to_be_bytes())?;
        keys.push(Key::new(store.score(&number.to_be_bytes()), crate::BlockType::DATA));
    }
    store.hold_only(&keys)?;
    for key in &keys[..500] {
        store.hold(&Principal::Owner, "partial", &[*key], HoldChange::Add)?;
    }
    let (holds, damaged) = Inspector::in_dirs(disk.dirs(), Scope::Local)?.holds()?;
    assert_eq!(Vec::from_iter(holds.iter().map(|hold| hold.blocks)), [10_000, 500]);
    assert!(!damaged && Settings::of_existing(&disk.dirs())?.format.is_none());
    let store = open(&disk)?;
    store.collect(CollectOptions { unreferenced: true, ..NOW }, &|_| ())?;
    assert!(keys.iter().all(|&key| store.finds(key).unwrap()));
    Ok(())
}

#[test]
fn clients_release_and_drop_only_what_is_theirs() -> Result<()> {
    let Scene { store, new, .. } = Scene::new();
    let [desk, laptop] = ["desk", "laptop"].map(|name| Principal::Tls(name.into()));
    let [own, shared] = [Tree::of("own", 0..2), Tree::of("shared", 0..2)];
    store.send(&store.caller(desk.clone()), &[own.0.clone(), shared.0.clone()].concat())?;
    store.send(&store.caller(laptop.clone()), &[new.0.clone(), shared.0.clone()].concat())?;
    let refused = |by, trees: &[&Tree]| {
        let roots = Vec::from_iter(trees.iter().map(|tree| tree.root()));
        matches!(store.release(by, &roots).unwrap(), Answer::Forbidden(_))
    };
    assert!(refused(&Principal::Anonymous, &[&own]));
    assert!(refused(&laptop, &[&own]) && refused(&laptop, &[&new]) && refused(&laptop, &[&shared]));
    assert!(refused(&desk, &[&own, &shared]));
    assert!(!store.journal()?.ledger.released.contains_key(&own.root()));
    assert!(!refused(&desk, &[&own]));

    store.hold(&desk, "disk", &[own.top()], HoldChange::Add)?;
    for other in [laptop.clone(), Principal::Anonymous] {
        store.hold(&other, "disk", &[], HoldChange::Replace)?;
    }
    assert_eq!(store.journal()?.ledger.holds.len(), 1);
    store.hold_only(&[])?;
    assert!(store.journal()?.ledger.holds.is_empty());
    Ok(())
}

#[test]
fn a_missing_arena_stops_the_collection() -> Result<()> {
    let mut scene = Scene::new();
    scene.store.checkpoint()?;
    scene.disk.dirs().arenas.remove(&arena::name(1))?;
    scene.reopen();
    assert!(scene.store.collect_now().unwrap_err().to_string().contains("is missing"));
    assert!(scene.disk.image().mentions(&leaf(1)[..32]));
    Ok(())
}

#[test]
fn marking_reads_no_record_of_data() -> Result<()> {
    let mut scene = Scene::new();
    scene.store.seal()?;
    let plan =
        |scene: &Scene| scene.store.collect(CollectOptions { dry_run: true, ..NOW }, &|_| ());
    let before = plan(&scene)?;
    let starts: HashSet<_> = (0..340).map(|number| leaf(number)[..8].to_vec()).collect();
    scene.edit_arenas(|file| {
        for at in 0..file.len() - 8 {
            file[at] ^= u8::from(starts.contains(&file[at..at + 8]));
        }
    });
    assert!(scene.store.finds(scene.new.0[0].0).is_err());
    assert_eq!(plan(&scene)?, before);
    Ok(())
}

#[test]
fn a_damaged_root_in_the_open_arena_stops_the_collection() -> Result<()> {
    let mut scene = Scene::new();
    let [doomed, kept] = [Tree::of("doomed", 600..602), Tree::of("kept", 601..603)];
    scene.store.seal()?;
    scene.store.archive(&doomed)?;
    scene.store.archive(&kept)?;
    scene.store.forget(&doomed)?;
    scene.damage(&kept.root().0);
    assert!(scene.store.collect_now().unwrap_err().to_string().contains("has stopped"));
    scene.store.expect_all(&doomed.0)?;
    scene.store.archive(&kept)?;
    scene.store.collect_now()?;
    scene.store.expect_all(&kept.0)
}

#[test]
fn a_record_that_stays_whole_is_copied_with_its_time() -> Result<()> {
    let disk = Disk::default();
    let large_arenas = Settings { arena_size: 1 << 20, ..super::settings() };
    let store = Store::open(disk.dirs(), large_arenas, tuning())?;
    let blocks = Vec::from_iter((0..60).map(|number| super::block(number, 8000)));
    for (number, some) in blocks.chunks(15).enumerate() {
        let mut group = Group::default();
        group.time = Some(number as u64 + 1);
        for data in some {
            group.push(Key::new(store.score(data), crate::BlockType::DATA), data);
        }
        store.write_buffer.enqueue([group]);
    }
    let doomed = Tree::of("doomed", 0..3);
    store.archive(&doomed)?;
    store.forget(&doomed)?;
    assert_eq!(store.collect_now()?.arenas, 1);
    let store = open(&disk)?;
    assert!(blocks.iter().all(|data| store.has(data).unwrap()));
    let copies = store.reader.directory(arena::Position::start_of(1))?.unwrap();
    let times = copies.records().filter(|record| record.table.rows().len() == 15);
    assert_eq!(Vec::from_iter(times.map(|record| record.time)), [1, 2, 3, 4]);
    assert!(check(&disk)?.problems.is_empty());
    Ok(())
}

#[test]
fn spared_blocks_go_as_their_hold_lets_go_of_them() -> Result<()> {
    let mut scene = Scene::new();
    let leaves = [1, 2].map(|number| scene.old.0[number].clone());
    let root = scene.old.0.last().unwrap().0;
    for held in [vec![root], vec![scene.old.top()], vec![leaves[0].0, leaves[1].0]] {
        scene.store.hold_only(&held)?;
        // Another collection comes between, and must not lose track of them.
        for round in 0..2 {
            let other = Tree::of(&format!("other {round}"), 700..702);
            scene.store.archive(&other)?;
            scene.store.forget(&other)?;
            scene.store.collect_now()?;
            scene.rebuild_index();
        }
    }
    scene.store.expect_all(&leaves)?;
    scene.store.expect_gone(&scene.old, &[&scene.new.0, &leaves])?;
    scene.store.hold_only(&[leaves[1].0])?;
    assert_eq!(scene.store.collect_now()?.blocks, 1);

    // A root keeps the last one now, so there is no more need to look at it every day.
    let later = Tree::of("later", 2..3);
    scene.store.archive(&later)?;
    scene.store.hold_only(&[])?;
    assert_eq!(scene.store.collect_now()?.blocks, 0);
    assert!(scene.store.journal()?.ledger.spared.is_empty());
    scene.store.forget(&later)?;
    scene.store.collect_now()?;
    scene.store.expect_gone(&scene.old, &[&scene.new.0])
}

#[test]
fn an_arena_that_is_cut_short_after_it_was_condemned_is_not_erased() -> Result<()> {
    let mut scene = Scene::new();
    let stop = |progress: crate::control::CollectProgress| {
        if progress.step == CollectStep::Sweeping {
            scene.store.begin_shutdown();
        }
    };
    assert!(scene.store.collect(NOW, &stop).is_err());
    let whole = scene.disk.dirs().arenas.open(&arena::name(0))?.read_up_to(0, 1 << 20)?;
    scene.edit_arenas(|file| file.truncate(if *file == whole { 1000 } else { usize::MAX }));
    // The remote may have the records that are not listed here.
    assert!(scene.store.collect_now().unwrap_err().to_string().contains("has stopped"));
    scene.disk.dirs().arenas.create(&arena::name(0))?.write(0, &[&whole])?;
    scene.store.collect_now()?;
    scene.store.expect_all(&scene.new.0)
}

#[test]
fn damage_to_snapshots_of_the_ledger_never_loses_a_hold_unnoticed() -> Result<()> {
    for spared_snapshots in [0, 1] {
        let disk = Disk::default();
        let store = open(&disk)?;
        let [old, new] = [Tree::of("old", 0..3), Tree::of("new", 3..6)];
        let mut scene = Scene { disk, store, old, new };
        scene.store.archive(&scene.old)?;
        scene.store.archive(&scene.new)?;
        for key in [scene.old.top(), scene.new.top()].repeat(10) {
            scene.store.hold_only(&[key])?;
        }
        scene.store.forget(&scene.old)?;
        scene.store.collect_now()?;
        if spared_snapshots == 0 {
            scene.store.seal()?;
        }
        let mut snapshots = Vec::new();
        let arena = scene.store.reader.directory(arena::Position::start_of(1))?.unwrap();
        for record in arena.records() {
            let flag = crate::Score::of(b"snapshot");
            let is_snapshot = record.table.rows().any(|(key, _)| key.score == flag);
            snapshots.extend(is_snapshot.then_some(record.offset as usize));
        }
        let header = arena::header(scene.store.settings.id, 1);
        // In the open arena, a rebuilt index does not show that there was a record.
        let count = if spared_snapshots == 0 { snapshots.len() } else { 1 };
        scene.edit_arenas(|file| {
            if file.starts_with(&header) {
                snapshots[..count].iter().for_each(|at| file[at + 20] ^= 1);
            }
        });
        scene.rebuild_index();
        let ledger = scene.store.journal()?.ledger.clone();
        assert!(ledger.damaged || ledger.holds.len() == 1);

        scene.store.hold_only(&[scene.new.0[0].0, scene.new.0[1].0])?;
        scene.store.trust_holds()?;
        scene.reopen();
        let ledger = scene.store.journal()?.ledger.clone();
        assert!(!ledger.damaged && ledger.holds[0].blocks.len() == 2);
    }
    Ok(())
}

#[test]
fn a_rebuilt_index_lets_no_hole_in_after_only_unreferenced_blocks_went() -> Result<()> {
    let mut scene = Scene::new();
    scene.store.unrelease(&[scene.old.root()])?;
    let slow = Tree::of("slow", 800..803);
    scene.store.send(&scene.store.owner(), &slow.0[..3])?;
    assert_eq!(
        scene.store.collect(CollectOptions { unreferenced: true, ..NOW }, &|_| ())?.blocks,
        3
    );
    scene.rebuild_index();
    assert!(scene.store.send(&scene.store.owner(), &slow.0[3..]).is_err());
    scene.store.expect_no_holes(&slow)
}

#[test]
fn a_release_under_a_clock_that_was_not_set_still_has_its_grace_period() -> Result<()> {
    let scene = Scene::new();
    scene.store.amend(|_| Some(Change::Release { roots: vec![scene.new.root()], time: 90 }))?;
    assert_eq!(scene.store.collect(CollectOptions::default(), &|_| ())?.roots_in_grace, 2);
    let released = scene.store.journal()?.ledger.released.clone();
    assert!(released[&scene.new.root()] >= released[&scene.old.root()]);
    Ok(())
}

#[test]
fn a_root_that_two_clients_write_at_once_is_neithers_to_release() -> Result<()> {
    /// Lets the other thread catch up between the look for a root and its write.
    fn race(store: &Store, tree: &Tree, client: &Principal) {
        let (key, _) = tree.0.last().unwrap();
        let stripe = store.stripes[usize::from(key.score.0[0])].lock();
        std::thread::scope(|scope| {
            for by in [client.clone(), Principal::Owner] {
                scope.spawn(|| store.send(&store.caller(by), &tree.0[tree.0.len() - 1..]).unwrap());
            }
            std::thread::sleep(std::time::Duration::from_millis(100));
            drop(stripe);
        });
    }
    let Scene { store, .. } = Scene::new();
    let desk = Principal::Tls("desk".into());
    let shared = Tree::of("shared", 0..200);
    race(&store, &shared, &desk);
    assert!(matches!(store.release(&desk, &[shared.root()])?, Answer::Forbidden(_)));
    Ok(())
}
