//! Kills, full disks, a Venti that is away, and bad blocks, on real mounts.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicU64, Ordering};

use nix::sys::signal::{SIGCONT, SIGKILL, SIGSTOP};

use crate::world::{World, count, eventually, noise};

fn content(n: u64) -> Vec<u8> {
    noise(n, (n as usize * 7919) % 300_000)
}

#[test]
fn kills_of_the_daemon_and_of_the_server_lose_nothing_acknowledged() {
    let world = World::lasting(3600);
    let synced = AtomicU64::new(0);
    let address = world.serve("store", None);
    for round in 0..count("FOSSIL_KILL_ROUNDS", 6) {
        world.sh(&format!("fossil mount m --venti {address}"));
        let goal = synced.load(Ordering::SeqCst) + 20 + round * 7 % 30;
        let archive = "while echo $(ls m/active | wc -l) $(fossil snap m -a) >> scores && fossil evict m && fossil snap m; do :; done";
        let mut archiving =
            world.command(&format!("exec >/dev/null 2>&1; {archive}")).spawn().unwrap();
        std::thread::scope(|scope| {
            scope.spawn(|| -> std::io::Result<()> {
                loop {
                    let n = synced.load(Ordering::SeqCst);
                    let draft = world.path("m/active/.draft");
                    let mut file = File::create(&draft)?;
                    file.write_all(&content(n))?;
                    fs::rename(&draft, world.path(format!("m/active/{n}")))?;
                    file.sync_all()?;
                    synced.store(n + 1, Ordering::SeqCst);
                }
            });
            eventually("files were written", || synced.load(Ordering::SeqCst) > goal);
            if round % 2 == 1 {
                world.signal("venti serve", SIGKILL);
                world.serve("store", Some(&address));
                eventually("files were written", || synced.load(Ordering::SeqCst) > goal + 40);
            }
            world.signal("fossil mount", SIGKILL);
        });
        archiving.wait().unwrap();
        world.sh("flchk -f");
    }
    world.sh("fossil mount m");
    (0..synced.into_inner()).for_each(|n| {
        assert!(fs::read(world.path(format!("m/active/{n}"))).unwrap() == content(n), "{n}")
    });
    let scores = fs::read_to_string(world.path("scores")).unwrap();
    let printed: Vec<_> = scores.lines().filter_map(|line| line.split_once(' ')).collect();
    assert!(!printed.is_empty());
    for (files, score) in printed {
        let listed = world
            .sh(&format!("unvac -t -h {address} {score} active | grep -c 'active/[0-9]' || true"));
        assert!(listed.parse::<u64>().unwrap() >= files.parse().unwrap(), "{score}");
    }
    world.finish();
}

#[test]
fn what_is_not_synced_is_committed_by_itself() {
    let world = World::mounted("--size 20M");
    world.sh("echo unsynced > m/active/f");
    eventually("it reached the disk", || {
        world.sh("cp home/main.disk copy; flchk -f copy || true").contains("checked 1 files")
    });
    world.signal("fossil mount", SIGKILL);
    assert_eq!(world.sh("fossil unmount m; fossil mount m; cat m/active/f"), "unsynced");
}

#[test]
fn eight_times_the_disk_is_copied_into_it() {
    let world = World::mounted("--size 16M");
    let size = "128M";
    world.sh(&format!("head -c {size} /dev/urandom > big; cp big m/active; fossil unmount m; fossil mount m; cmp big m/active/big"));
    assert!(world.log().contains("archiving early"));
    world.finish();
}

#[test]
fn a_full_disk_says_so_and_recovers() {
    for flags in ["--when-full fail", "--venti none"] {
        let world = World::mounted(&format!("--size 16M {flags}"));
        world.sh("head -c 4M /dev/urandom > old; cp old m/active; fossil snap m");
        world.fails("cat /dev/urandom > m/active/fill", 1, &["No space left on device"]);
        world.fails("fossil status m", 1, &["nearly full"]);
        world.sh("fossil unmount m; fossil mount m; cmp old m/active/old; rm m/active/{old,fill}; fossil snapclean m --older-than 0");
        world.sh("head -c 13M /dev/urandom > m/active/new");
        world.finish();
    }
}

#[test]
#[ignore = "needs root"]
fn a_full_host_damages_nothing() {
    let world = World::new();
    world.sh("mkdir home; mount -t tmpfs -o size=64M tmpfs home; head -c 24M /dev/zero > home/ballast; fossil mount m");
    world.sh("head -c 3M /dev/urandom > kept; cp kept m/active; fossil snap m -a");
    world.fails("cat /dev/urandom > m/active/fill", 1, &["No space left on device"]);
    world.fails(
        "cat /dev/zero >> home/ballast 2>/dev/null || fossil snap m -a",
        1,
        &["No space left", "queued"],
    );
    world.fails("fossil status m", 1, &["ATTENTION"]);
    world.sh("cmp kept m/archive/*/????/kept; fossil unmount m; flchk; fossil mount m; cmp kept m/active/kept; rm m/active/fill; mount -o remount,size=160M home");
    eventually("the archives finished", || world.status("archives_queued") == 0);
    world.sh("cp kept m/active/more; fossil snap m -a");
    world.finish();
}

#[test]
fn with_venti_hung_or_stopped_local_work_goes_on() {
    let world = World::new();
    let address = world.serve("store", None);
    world.sh(&format!("fossil mount m --venti {address}; cd m/active; seq 99999 > far; fossil snap -a; fossil evict; echo near > near"));
    world.sh("fossil unmount m");
    world.signal("venti serve", SIGSTOP);
    world.sh("fossil mount m");
    let mut stuck = world
        .command("cat m/active/far 2> error")
        .stdout(std::process::Stdio::null())
        .spawn()
        .unwrap();
    world.sh("cat m/active/near; echo more >> m/active/near; sync m/active/near; fossil snap m; fossil snap m -a --no-wait");
    assert!(!stuck.wait().unwrap().success());
    assert!(
        world.sh("cat error").contains("Input/output error")
            && world.log().contains("/active/far: ")
    );
    world.fails("fossil status m", 1, &[&address, "waiting for Venti"]);
    world.signal("venti serve", SIGCONT);
    eventually("the archive finished", || world.status("archives_queued") == 0);

    world.signal("venti serve", SIGKILL);
    world.fails(
        "echo last > m/active/near; fossil snap m -a -d /archive/last",
        1,
        &[&address, "queued"],
    );
    world.sh("fossil unmount m; fossil mount m; fossil snap m -a --no-wait");
    assert_eq!(world.status("archives_queued"), 2);
    world.serve("store", Some(&address));
    eventually("the archives finished", || world.status("archives_queued") == 0);
    assert_eq!(
        world.sh("fossil status m >&2; cat m/archive/last/near; tail -1 m/active/far"),
        "last\n99999"
    );
    world.finish();
}

#[test]
fn a_bad_block_is_an_error_for_its_file_alone() {
    let world = World::mounted("--size 20M");
    world.sh("cd m/active; echo archived-text > safe; fossil snap -a; seq 5000 > lost; echo unarchived-text >> lost; echo fine > fine; cd -; fossil unmount m");
    let disk = File::options().write(true).open(world.path("home/main.disk")).unwrap();
    let bytes = fs::read(world.path("home/main.disk")).unwrap();
    let places = bytes.windows(13).enumerate().filter(|(_, text)| text == b"archived-text");
    places.for_each(|(at, _)| disk.write_all_at(b"A", at as u64).unwrap());

    world.fails("flchk", 1, &["/active/safe: block", "/active/lost: block", "2 problem(s)"]);
    assert_eq!(world.sh("fossil mount m; cat m/active/{safe,fine}"), "archived-text\nfine");
    world.fails("cat m/active/lost", 1, &["Input/output error"]);
    assert!(world.log().contains("/active/lost: block"));
    world.fails("fossil status m", 1, &["2 damaged block(s)"]);
    let repaired = world.sh("fossil unmount m; flchk --repair");
    assert!(
        repaired.contains("renamed to lost.damaged")
            && repaired.contains("/active/safe: now uses Venti's copy")
    );
    assert_eq!(
        world.sh("fossil mount m; ls m/active; head -1 m/active/lost.damaged"),
        "fine\nlost.damaged\nsafe\n1"
    );
    world.finish();
}

#[test]
fn a_disk_outlives_its_store() {
    let world = World::mounted("");
    world.sh("cd m/active; mkdir gone; seq 99 > gone/f; fossil snap -a; fossil evict; echo kept > kept; fossil snap -a; cd -; fossil unmount m");
    eventually("the server ended", || !world.runs(&[]));
    world.sh("rm -r home/venti");
    world.fails("flchk --repair", 1, &["home/venti"]);
    assert!(world.sh("flchk --repair --venti-lost -h ./new").contains("/active/gone: dropped"));
    assert_eq!(
        world.sh("fossil mount m; ls m/archive; unvac -c -h ./new $(fossil snap m -a) active/kept"),
        "kept"
    );
    world.finish();
}
