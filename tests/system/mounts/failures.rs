//! Kills, full disks, a Venti that is away, and bad blocks, on real mounts.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicU64, Ordering};

use nix::sys::signal::{SIGCONT, SIGKILL, SIGSTOP};

use crate::harness::{Sandbox, env_count, eventually, random_bytes};

fn content(n: u64) -> Vec<u8> {
    random_bytes(n, (n as usize * 7919) % 300_000)
}

#[test]
fn kills_of_the_daemon_and_of_the_server_lose_nothing_acknowledged() {
    let sandbox = Sandbox::with_time_limit(3600);
    let synced = AtomicU64::new(0);
    let mut server = sandbox.serve("store", &[]);
    let address = server.addr().to_string();
    for round in 0..env_count("FOSSIL_KILL_ROUNDS", 6) {
        sandbox.sh(&format!("fossil mount m --venti {address}"));
        let goal = synced.load(Ordering::SeqCst) + 20 + round * 7 % 30;
        let archive = "while echo $(ls m/active | wc -l) $(fossil snap m -a) >> scores && fossil evict m && fossil snap m; do :; done";
        let mut archiving =
            sandbox.script(&format!("exec >/dev/null 2>&1; {archive}")).spawn().unwrap();
        std::thread::scope(|scope| {
            scope.spawn(|| -> std::io::Result<()> {
                loop {
                    let n = synced.load(Ordering::SeqCst);
                    let draft = sandbox.path("m/active/.draft");
                    let mut file = File::create(&draft)?;
                    file.write_all(&content(n))?;
                    fs::rename(&draft, sandbox.path(format!("m/active/{n}")))?;
                    file.sync_all()?;
                    synced.store(n + 1, Ordering::SeqCst);
                }
            });
            eventually("files were written", || synced.load(Ordering::SeqCst) > goal);
            if round % 2 == 1 {
                server.kill();
                server = sandbox.serve_at("store", &address, &[]);
                eventually("files were written", || synced.load(Ordering::SeqCst) > goal + 40);
            }
            sandbox.signal("fossil mount", SIGKILL);
        });
        archiving.wait().unwrap();
        sandbox.sh("flchk -f");
    }
    sandbox.sh("fossil mount m");
    for n in 0..synced.into_inner() {
        assert!(fs::read(sandbox.path(format!("m/active/{n}"))).unwrap() == content(n), "{n}");
    }
    let scores = fs::read_to_string(sandbox.path("scores")).unwrap();
    let printed: Vec<_> = scores.lines().filter_map(|line| line.split_once(' ')).collect();
    assert!(!printed.is_empty());
    for (files, score) in printed {
        let listed = sandbox
            .sh(&format!("unvac -t -h {address} {score} active | grep -c 'active/[0-9]' || true"));
        assert!(listed.parse::<u64>().unwrap() >= files.parse().unwrap(), "{score}");
    }
    sandbox.unmount_and_check();
}

#[test]
fn what_is_not_synced_is_committed_by_itself() {
    let sandbox = Sandbox::mounted("--size 20M");
    sandbox.sh("echo unsynced > m/active/f");
    eventually("it reached the disk", || {
        sandbox.sh("cp home/main.disk copy; flchk -f copy || true").contains("checked 1 files")
    });
    sandbox.signal("fossil mount", SIGKILL);
    assert_eq!(sandbox.sh("fossil unmount m; fossil mount m; cat m/active/f"), "unsynced");
}

#[test]
fn eight_times_the_disk_is_copied_into_it() {
    let sandbox = Sandbox::mounted("--size 16M");
    let size = "128M";
    sandbox.sh(&format!("head -c {size} /dev/urandom > big; cp big m/active; fossil unmount m; fossil mount m; cmp big m/active/big"));
    assert!(sandbox.log().contains("archiving early"));
    sandbox.unmount_and_check();
}

#[test]
fn a_full_disk_says_so_and_recovers() {
    for flags in ["--when-full fail", "--venti none"] {
        let sandbox = Sandbox::mounted(&format!("--size 16M {flags}"));
        sandbox.sh("head -c 4M /dev/urandom > old; cp old m/active; fossil snap m");
        sandbox.fails("cat /dev/urandom > m/active/fill", 1, &["No space left on device"]);
        sandbox.fails("fossil status m", 1, &["nearly full"]);
        sandbox.sh("fossil unmount m; fossil mount m; cmp old m/active/old; rm m/active/{old,fill}; fossil snapclean m --older-than 0");
        sandbox.sh("head -c 13M /dev/urandom > m/active/new");
        sandbox.unmount_and_check();
    }
}

#[test]
#[ignore = "needs root"]
fn a_full_host_damages_nothing() {
    let sandbox = Sandbox::new();
    sandbox.sh("mkdir home; mount -t tmpfs -o size=64M tmpfs home; head -c 24M /dev/zero > home/filler; fossil mount m");
    sandbox.sh("head -c 3M /dev/urandom > kept; cp kept m/active; fossil snap m -a");
    sandbox.fails("cat /dev/urandom > m/active/fill", 1, &["No space left on device"]);
    sandbox.fails(
        "cat /dev/zero >> home/filler 2>/dev/null || fossil snap m -a",
        1,
        &["No space left", "queued"],
    );
    sandbox.fails("fossil status m", 1, &["ATTENTION"]);
    sandbox.sh("cmp kept m/archive/*/????/kept; fossil unmount m; flchk; fossil mount m; cmp kept m/active/kept; rm m/active/fill; mount -o remount,size=160M home");
    eventually("the archives finished", || sandbox.status("archives_queued") == 0);
    sandbox.sh("cp kept m/active/more; fossil snap m -a");
    sandbox.unmount_and_check();
}

#[test]
fn with_venti_hung_or_stopped_local_work_goes_on() {
    let sandbox = Sandbox::new();
    let mut server = sandbox.serve("store", &[]);
    let address = server.addr().to_string();
    sandbox.sh(&format!("fossil mount m --venti {address}; cd m/active; seq 99999 > far; fossil snap -a; fossil evict; echo near > near"));
    sandbox.sh("fossil unmount m");
    server.signal(SIGSTOP);
    sandbox.sh("fossil mount m");
    let mut stuck = sandbox
        .script("cat m/active/far 2> error")
        .stdout(std::process::Stdio::null())
        .spawn()
        .unwrap();
    sandbox.sh("cat m/active/near; echo more >> m/active/near; sync m/active/near; fossil snap m; fossil snap m -a --no-wait");
    assert!(!stuck.wait().unwrap().success());
    assert!(
        sandbox.sh("cat error").contains("Input/output error")
            && sandbox.log().contains("/active/far: ")
    );
    sandbox.fails("fossil status m", 1, &[&address, "waiting for Venti"]);
    server.signal(SIGCONT);
    eventually("the archive finished", || sandbox.status("archives_queued") == 0);

    server.kill();
    sandbox.fails(
        "echo last > m/active/near; fossil snap m -a -d /archive/last",
        1,
        &[&address, "queued"],
    );
    sandbox.sh("fossil unmount m; fossil mount m; fossil snap m -a --no-wait");
    assert_eq!(sandbox.status("archives_queued"), 2);
    let _server = sandbox.serve_at("store", &address, &[]);
    eventually("the archives finished", || sandbox.status("archives_queued") == 0);
    assert_eq!(
        sandbox.sh("fossil status m >&2; cat m/archive/last/near; tail -1 m/active/far"),
        "last\n99999"
    );
    sandbox.unmount_and_check();
}

#[test]
fn a_bad_block_is_an_error_for_its_file_alone() {
    let sandbox = Sandbox::mounted("--size 20M");
    sandbox.sh("cd m/active; echo archived-text > safe; fossil snap -a; seq 5000 > lost; echo unarchived-text >> lost; echo fine > fine; cd -; fossil unmount m");
    let disk = File::options().write(true).open(sandbox.path("home/main.disk")).unwrap();
    let bytes = fs::read(sandbox.path("home/main.disk")).unwrap();
    let places = bytes.windows(13).enumerate().filter(|(_, text)| text == b"archived-text");
    for (at, _) in places {
        disk.write_all_at(b"A", at as u64).unwrap();
    }

    sandbox.fails("flchk", 1, &["/active/safe: block", "/active/lost: block", "2 problem(s)"]);
    assert_eq!(sandbox.sh("fossil mount m; cat m/active/{safe,fine}"), "archived-text\nfine");
    sandbox.fails("cat m/active/lost", 1, &["Input/output error"]);
    assert!(sandbox.log().contains("/active/lost: block"));
    sandbox.fails("fossil status m", 1, &["2 damaged block(s)"]);
    let repaired = sandbox.sh("fossil unmount m; flchk --repair");
    assert!(
        repaired.contains("renamed to lost.damaged")
            && repaired.contains("/active/safe: now uses Venti's copy")
    );
    assert_eq!(
        sandbox.sh("fossil mount m; ls m/active; head -1 m/active/lost.damaged"),
        "fine\nlost.damaged\nsafe\n1"
    );
    sandbox.unmount_and_check();
}

#[test]
fn a_disk_outlives_its_store() {
    let sandbox = Sandbox::mounted("");
    sandbox.sh("cd m/active; mkdir gone; seq 99 > gone/f; fossil snap -a; fossil evict; echo kept > kept; fossil snap -a; cd -; fossil unmount m");
    eventually("the server ended", || !sandbox.runs(&[]));
    sandbox.sh("rm -r home/venti");
    sandbox.fails("flchk --repair", 1, &["home/venti"]);
    assert!(sandbox.sh("flchk --repair --venti-lost -h ./new").contains("/active/gone: dropped"));
    assert_eq!(
        sandbox
            .sh("fossil mount m; ls m/archive; unvac -c -h ./new $(fossil snap m -a) active/kept"),
        "kept"
    );
    sandbox.unmount_and_check();
}
