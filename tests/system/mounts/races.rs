//! Writers, renames and readers of history beside a loop of snapshots, archives, evictions and cleaning.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::ErrorKind;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use rustix::fs::{CWD, RenameFlags, renameat_with};

use crate::harness::compare::Fingerprint;
use crate::harness::{Sandbox, env_count, random_bytes};

const WRITERS: usize = 3;

/// A file's content starts with its seed, so a reader can check the rest.
fn content(seed: u64) -> Vec<u8> {
    [&seed.to_be_bytes()[..], &random_bytes(seed, seed as usize % 200_000)].concat()
}

fn write(top: &Path, writer: usize, returned: &AtomicU64, running: impl Fn() -> bool) {
    let mut rng = fastrand::Rng::with_seed(writer as u64);
    let draft = top.join(format!("draft{writer}"));
    let counter = File::create(top.join(format!("counter{writer}"))).unwrap();
    for step in (1u64..).take_while(|_| running()) {
        let mut place = || top.join(format!("shared/{}/{}", rng.u8(..4), rng.u8(..12)));
        let one = place();
        let other = place();
        let outcome = match rng.u8(..8) {
            0 => fs::remove_file(one),
            1 => fs::hard_link(one, other),
            2 => fs::rename(one, other),
            3 => {
                let [one, other] = [&one, &other].map(|file| file.parent().unwrap());
                renameat_with(CWD, one, CWD, other, RenameFlags::EXCHANGE).map_err(Into::into)
            }
            4 => fs::read(one).map(|bytes| assert_whole(&bytes)),
            _ => fs::write(&draft, content(rng.u64(..))).and_then(|()| fs::rename(&draft, one)),
        };
        outcome.unwrap_or_else(|error| {
            assert!(
                [ErrorKind::NotFound, ErrorKind::AlreadyExists].contains(&error.kind()),
                "{error}"
            )
        });
        counter.write_all_at(&step.to_be_bytes(), 0).unwrap();
        returned.store(step, Ordering::SeqCst);
    }
}

fn assert_whole(bytes: &[u8]) {
    assert!(bytes == content(u64::from_be_bytes(*bytes.first_chunk().unwrap())));
}

fn read_all(tree: &Path) -> std::io::Result<()> {
    for dir in fs::read_dir(tree.join("shared"))? {
        fs::read_dir(dir?.path())?
            .try_for_each(|file| fs::read(file?.path()).map(|bytes| assert_whole(&bytes)))?;
    }
    Ok(())
}

#[test]
fn every_archive_reads_back_as_what_was_frozen() {
    let secs = env_count("FOSSIL_STRESS_SECONDS", 15);
    let sandbox = Sandbox::with_time_limit(2 * secs + 240);
    let end = Instant::now() + Duration::from_secs(secs);
    sandbox.sh("fossil mount m --size 40M --memory 16M --snap-every 1s --keep 3s; mkdir -p m/active/shared/{0,1,2,3}");
    let top = sandbox.path("m/active");
    let running = || Instant::now() < end;
    let returned = [const { AtomicU64::new(0) }; WRITERS];
    let mut frozen = BTreeMap::new();
    std::thread::scope(|scope| {
        for (writer, returned) in returned.iter().enumerate() {
            let top = &top;
            scope.spawn(move || write(top, writer, returned, running));
        }
        scope.spawn(|| {
            while running() {
                let all = sandbox.json("fossil snaps m");
                let Some(one) = fastrand::choice(all.as_array().unwrap()) else { continue };
                // A snapshot may be dropped under its reader, who must then get an error that says so.
                if let Err(error) = read_all(one["path"].as_str().unwrap().as_ref()) {
                    let gone = [ErrorKind::NotFound, ErrorKind::StaleNetworkFileHandle]
                        .contains(&error.kind());
                    assert!(gone && one["kind"] == "snapshot", "{one}: {error}");
                }
            }
        });
        scope.spawn(|| {
            while running() {
                sandbox.sh("fossil evict m; fossil history m/active/counter0; fossil snap m -a --no-wait; sleep 0.2");
            }
        });
        // Several times the disk passes through it meanwhile, and files are moved between the tiers.
        scope.spawn(|| {
            for round in (0..).take_while(|_| running()) {
                // Snapshots may leave no room for pinning or fetching.
                let script = "head -c 24M /dev/urandom | tee bulk > m/active/bulk; cd m/active; cp ../../bulk bulk.copy
                    no_room() { grep -E 'has room for|does not fit' ../../said; }
                    if fossil pin shared 2> ../../said; then fossil evict --only bulk; fossil unpin shared; else no_room; fi
                    fossil fetch shared/$n 2> ../../said || no_room
                    cmp bulk ../../bulk; rm bulk bulk.copy";
                sandbox.sh(&format!("n={}; {script}", round % 4));
            }
        });
        for round in (0..).take_while(|_| running()) {
            let before = returned.each_ref().map(|count| count.load(Ordering::SeqCst));
            let snapshot = sandbox.sh(&format!("fossil snap m -d /snapshot/{round}"));
            for (writer, before) in before.into_iter().enumerate().filter(|(_, before)| *before > 0)
            {
                let held = u64::from_be_bytes(
                    fs::read(format!("{snapshot}/counter{writer}")).unwrap().try_into().unwrap(),
                );
                assert!(held >= before, "a write that had returned is not in the snapshot");
            }
            let fingerprint = Fingerprint::of(&snapshot);
            sandbox.sh(&format!("fossil snap m -a -s {snapshot} -d /archive/rounds/{round}; fossil snapclean m --older-than 0"));
            frozen.insert(round, fingerprint);
        }
    });
    assert!(frozen.len() > 1 && !sandbox.log().contains("ERROR"), "{}", sandbox.log());
    sandbox.sh("vacfs $(fossil snap m -a) v");
    for (round, fingerprint) in frozen {
        let tree = sandbox.path(format!("v/archive/rounds/{round}"));
        fingerprint.assert_at(&tree);
        read_all(&tree).unwrap();
    }
    sandbox.sh("fossil unmount v");
    sandbox.unmount_and_check();
}
