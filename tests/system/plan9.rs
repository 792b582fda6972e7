//! plan9port's programs against ours, and ours against theirs. `$PLAN9` names the installation.

use std::fs::{self, File};
use std::net::TcpStream;
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use nix::sys::signal::{SIGKILL, kill};
use nix::unistd::{Pid, getsid, setsid};

use crate::harness::compare::{assert_same, contents, everything};
use crate::harness::xattr::set_xattr;
use crate::harness::{
    Run, Sandbox, assert_contains, eventually, free_address, random_bytes, trees,
};

/// Names enough for two levels of pointer blocks at the smallest block size.
const WIDE: usize = 3000;

/// In seconds. Their fossil alone may take five minutes to make an archive.
const TIME_LIMIT: u64 = 900;

fn theirs(sandbox: &Sandbox, line: &str) -> Command {
    let root = PathBuf::from(std::env::var_os("PLAN9").expect("$PLAN9 names no plan9port"));
    let mut command = sandbox.command_in(&root.join("bin"), line);
    command.env("PATH", format!("/usr/bin:/bin:{}/bin", root.display()));
    command.env("PLAN9", root).env("NAMESPACE", sandbox.path("ns")).env("USER", "root");
    command
}

#[track_caller]
fn run(sandbox: &Sandbox, line: &str) -> String {
    theirs(sandbox, line).ok()
}

/// Their `unvac` extracts where it is run.
fn their_unvac(sandbox: &Sandbox, score: &str, into: &str) -> PathBuf {
    fs::create_dir(sandbox.path(into)).unwrap();
    theirs(sandbox, &format!("unvac {score}")).current_dir(sandbox.path(into)).ok();
    sandbox.path(into)
}

/// One of their servers. They fork and leave their process group, so each gets a session to be found by.
struct Daemon(Child);

impl Daemon {
    fn start(sandbox: &Sandbox, command: &mut Command) -> Daemon {
        let log = File::options().create(true).append(true).open(sandbox.path("log")).unwrap();
        command.stdin(Stdio::null()).stdout(log.try_clone().unwrap()).stderr(log);
        // SAFETY: setsid is one system call, which takes no lock.
        unsafe { command.pre_exec(|| Ok(setsid().map(drop)?)) };
        Daemon(command.spawn().unwrap())
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        // The leader is reaped last, so no other process can have been given its id.
        let session = Pid::from_raw(self.0.id() as i32);
        let names = fs::read_dir("/proc").unwrap().flatten().map(|entry| entry.file_name());
        let pids = names.filter_map(|name| name.to_str()?.parse().ok()).map(Pid::from_raw);
        for pid in pids.filter(|&pid| getsid(Some(pid)) == Ok(session)) {
            let _ = kill(pid, SIGKILL);
        }
        let _ = self.0.wait();
    }
}

/// Starts their Venti on loopback, and returns it with its address.
fn their_venti(sandbox: &Sandbox) -> (Daemon, String) {
    for (name, size) in [("arenas", 256 << 20), ("isect", 16 << 20)] {
        File::create(sandbox.path(name)).unwrap().set_len(size).unwrap();
    }
    sandbox.put("venti.conf", "index main\nisect isect\narenas arenas\n");
    run(sandbox, "venti/fmtarenas -Z -a 64m a. arenas");
    run(sandbox, "venti/fmtisect -Z i. isect");
    run(sandbox, "venti/fmtindex venti.conf");
    let port = free_address().port();
    let addr = format!("tcp!127.0.0.1!{port}");
    let mut command = theirs(sandbox, &format!("venti/venti -a {addr} -B 16m -C 4m -I 8m"));
    let daemon = Daemon::start(sandbox, &mut command);
    eventually("their Venti listens", || TcpStream::connect(("127.0.0.1", port)).is_ok());
    (daemon, addr)
}

/// Formats a disk with their `flfmt`, and serves it to their `9p` as `fossil`.
fn their_fossil(sandbox: &Sandbox, flags: &str) -> Daemon {
    let _ = fs::remove_dir_all(sandbox.path("ns"));
    fs::create_dir(sandbox.path("ns")).unwrap();
    File::create(sandbox.path("their.disk")).unwrap().set_len(128 << 20).unwrap();
    run(sandbox, &format!("fossil/flfmt {flags} their.disk"));
    let mut command = theirs(sandbox, "fossil/fossil");
    // It has no console on Unix, so all its commands are given now. They block at opening a FIFO, and
    // `their_archive` opens the other end to let the last one, `snap -a`, run.
    nix::unistd::mkfifo(&sandbox.path("ns/gate"), nix::sys::stat::Mode::S_IRWXU).unwrap();
    let gate = ["fsys gate config ns/gate", "fsys gate open -Vr"];
    let open = ["fsys main config their.disk", "fsys main open -AWP", "srv -A fossil"];
    for line in open.into_iter().chain(gate).chain(["fsys main snap -a"]) {
        command.args(["-c", line]);
    }
    let daemon = Daemon::start(sandbox, &mut command);
    eventually("their fossil listens", || UnixStream::connect(sandbox.path("ns/fossil")).is_ok());
    daemon
}

/// Has their fossil make an archive, and returns its score.
fn their_archive(sandbox: &Sandbox) -> String {
    let last = || run(sandbox, "fossil/last their.disk");
    let before = last();
    let _gate = File::options().read(true).write(true).open(sandbox.path("ns/gate")).unwrap();
    // Its archiver sleeps first, and the score reaches its disk only at a periodic flush.
    let archived = |_| {
        std::thread::sleep(std::time::Duration::from_secs(1));
        last() != before
    };
    assert!((0..300).any(archived), "{}", String::from_utf8_lossy(&sandbox.get("log")));
    last()
}

/// Reads every plain file below `dir` through their fossil, where it is below `path` of `/`.
fn compare_in_their_fossil(sandbox: &Sandbox, dir: &Path, path: &str) {
    let listed = run(sandbox, &format!("9p -A main/ ls fossil/{path}/wide"));
    assert_eq!(listed.lines().count(), fs::read_dir(dir.join("wide")).unwrap().count());
    for name in [
        "size0",
        "size8193",
        "link",
        "test/link",
        "size3350529",
        "sparse",
        "test/test/ab",
        "wide/7",
    ] {
        let read = theirs(sandbox, &format!("9p -A main/ read fossil/{path}/{name}")).run();
        assert!(read.status.success(), "{name}: {}", String::from_utf8_lossy(&read.stderr));
        assert!(read.stdout == fs::read(dir.join(name)).unwrap(), "{name}");
    }
}

#[test]
#[ignore = "needs plan9port in $PLAN9"]
fn their_vac_writes_to_our_server_and_everyone_reads_it() {
    let sandbox = Sandbox::with_time_limit(TIME_LIMIT).with_server();
    trees::plain(&sandbox.path("in/tree"), WIDE);
    let expected = contents(&sandbox.path("in"));
    for size in ["1k", "8k", "32k"] {
        let score = run(&sandbox, &format!("vac -b {size} in/tree"));
        assert_same(&contents(&their_unvac(&sandbox, &score, &format!("theirs{size}"))), &expected);
        sandbox.ok(&format!("unvac -C ours{size} {score}"));
        assert_same(&contents(&sandbox.path(format!("ours{size}"))), &expected);
        assert_same(&contents(&sandbox.vacfs(&score, "mnt").point), &expected);
        assert_same(&contents(&sandbox.restore(&score, size).point.join("active")), &expected);
    }
}

#[test]
#[ignore = "needs plan9port in $PLAN9"]
fn a_link_that_their_vac_cut_short_is_named_and_the_rest_extracted() {
    let sandbox = Sandbox::with_time_limit(TIME_LIMIT).with_server();
    sandbox.put("in/z", "after");
    std::os::unix::fs::symlink("longer than eight", sandbox.path("in/link")).unwrap();
    let score = run(&sandbox, "vac in");
    assert_contains(
        &sandbox.exits(1, &format!("unvac -C out {score}")),
        "in/link: the symbolic link's target is damaged",
    );
    assert_eq!(sandbox.get("out/in/z"), b"after");
}

#[test]
#[ignore = "needs plan9port in $PLAN9"]
fn their_unvac_and_flfmt_read_our_vacs_archives() {
    let sandbox = Sandbox::with_time_limit(TIME_LIMIT).with_server();
    trees::plain(&sandbox.path("in/tree"), WIDE);
    set_xattr(sandbox.path("in/tree/size1"), "user.large", &random_bytes(1, 2000)).unwrap();
    // A name outside the archive gives it a link table.
    fs::hard_link(sandbox.path("in/tree/link"), sandbox.path("away")).unwrap();
    let expected = contents(&sandbox.path("in"));
    for size in ["512", "1000", "8k", "56k"] {
        let score = sandbox.ok(&format!("vac -b {size} in/tree"));
        assert_same(&contents(&their_unvac(&sandbox, &score, size)), &expected);
    }
    let score = sandbox.ok("vac in/tree");
    let _fossil = their_fossil(&sandbox, &format!("-y -v {}", &score[4..]));
    compare_in_their_fossil(&sandbox, &sandbox.path("in/tree"), "tree");

    trees::rich(&sandbox.path("rich"));
    let score = sandbox.ok("vac --include-noarchive rich");
    let listed = |mut command: Command| {
        let all = command.run().stdout;
        // Theirs drops bytes that are not UTF-8.
        let text: String = all.utf8_chunks().map(|chunk| chunk.valid()).collect();
        let mut lines: Vec<_> = text.lines().map(String::from).collect();
        lines.sort();
        lines
    };
    let line = format!("unvac -t {score}");
    assert_eq!(listed(theirs(&sandbox, &line)), listed(sandbox.command(&line)));
}

#[test]
#[ignore = "needs plan9port in $PLAN9"]
fn the_two_vacs_take_turns_at_one_dump_and_merge_each_others_archives() {
    let sandbox = Sandbox::with_time_limit(TIME_LIMIT).with_server();
    for (turn, content) in ["a", "b", "c", "d"].into_iter().enumerate() {
        sandbox.put("docs/n", content);
        if turn % 2 == 0 {
            run(&sandbox, "vac -a dump.vac docs")
        } else {
            sandbox.ok("vac -a dump.vac docs")
        };
    }
    for mut letters in [run(&sandbox, "unvac -c dump.vac"), sandbox.ok("unvac -c dump.vac")]
        .map(String::into_bytes)
    {
        letters.sort();
        assert_eq!(letters, b"abcd");
    }
    sandbox.put("one", "1");
    sandbox.put("two", "2");
    run(&sandbox, "vac -f theirs.vac one");
    sandbox.ok("vac -f ours.vac two");
    let line = "vac -m theirs.vac ours.vac";
    for score in [run(&sandbox, line), sandbox.ok(line)] {
        let line = format!("unvac -c {score}");
        assert_eq!([run(&sandbox, &line), sandbox.ok(&line)], ["12"; 2]);
    }
}

#[test]
#[ignore = "needs plan9port in $PLAN9"]
fn blocks_and_trees_move_between_the_two_servers_with_either_sides_tools() {
    let mut sandbox = Sandbox::with_time_limit(TIME_LIMIT).with_server();
    let (_venti, far) = their_venti(&sandbox);
    let near = sandbox.venti_addr.clone();
    for (seed, (addr, kind)) in (0..).zip([(&near, 0), (&near, 8), (&far, 0), (&far, 1)]) {
        let [write, read] = ["write", "read"].map(|verb| format!("{verb} -h {addr} -t {kind}"));
        let first = random_bytes(seed, 8000);
        let second = random_bytes(seed + 9, 57_340);
        let score = theirs(&sandbox, &format!("venti/{write}")).ok_with(&first);
        assert!(sandbox.command(&format!("venti {read} {score}")).run().stdout == first);
        let score = sandbox.command(&format!("venti {write}")).ok_with(&second);
        assert!(theirs(&sandbox, &format!("venti/{read} {score}")).run().stdout == second);
        run(&sandbox, &format!("venti/sync -h {addr}"));
        sandbox.ok(&format!("venti sync -h {addr}"));
    }

    trees::plain(&sandbox.path("in/tree"), 300);
    for (round, (from, to)) in [(&near, &far), (&far, &near)].repeat(2).into_iter().enumerate() {
        // New data and a new block size keep a round from using the blocks of the last one.
        sandbox.put("in/tree/round", random_bytes(round as u64 + 100, 100_000));
        let line = format!("vac -h {from} -b {}k in/tree", 4 + round);
        let score = if from == &near { sandbox.ok(&line) } else { run(&sandbox, &line) };
        let copy = format!("copy {from} {to} {score}");
        if round < 2 {
            run(&sandbox, &format!("venti/{copy}"))
        } else {
            sandbox.ok(&format!("venti {copy}"))
        };
        sandbox.venti_addr = to.clone();
        sandbox.ok(&format!("unvac -C out{round} {score}"));
        assert_same(
            &contents(&sandbox.path(format!("out{round}"))),
            &contents(&sandbox.path("in")),
        );
    }
}

#[test]
#[ignore = "needs plan9port in $PLAN9"]
fn our_vac_unvac_and_vacfs_work_with_their_server() {
    let mut sandbox = Sandbox::with_time_limit(TIME_LIMIT);
    let (_venti, addr) = their_venti(&sandbox);
    sandbox.venti_addr = addr;
    trees::rich(&sandbox.path("in/tree"));
    let score = sandbox.ok("vac --include-noarchive in/tree");
    let expected = everything(&sandbox.path("in"));
    sandbox.ok(&format!("unvac -C out {score}"));
    assert_same(&everything(&sandbox.path("out")), &expected);
    assert_same(&everything(&sandbox.vacfs(&score, "mnt").point), &expected);
}

#[test]
#[ignore = "needs plan9port in $PLAN9"]
fn our_fossil_archives_to_their_server_and_their_fossil_takes_over() {
    let mut sandbox = Sandbox::with_time_limit(TIME_LIMIT);
    let (_venti, addr) = their_venti(&sandbox);
    sandbox.venti_addr = addr;
    let mount = sandbox.fossil("fs");
    let tree = sandbox.path("fs/active/tree");
    trees::plain(&tree, WIDE);
    sandbox.ok("fossil snap -a fs -d /archive/2001/0101");
    // Readers that know no link table must see this under the other names too.
    fs::write(tree.join("test/link"), "changed through one name").unwrap();
    let score = sandbox.ok("fossil snap -a fs -d /archive/2001/0102");
    let expected = contents(&tree);
    sandbox.ok("fossil evict fs");
    assert_same(&contents(&tree), &expected);

    let out = their_unvac(&sandbox, &score, "out");
    for path in ["active/tree", "archive/2001/0102/tree"] {
        assert_same(&contents(&out.join(path)), &expected);
    }
    let _fossil = their_fossil(&sandbox, &format!("-y -v {}", &score[4..]));
    for path in ["active/tree", "archive/2001/0102/tree"] {
        compare_in_their_fossil(&sandbox, &tree, path);
    }
    drop(mount);

    run(&sandbox, "9p create fossil/tree/wide/theirs");
    theirs(&sandbox, "9p write fossil/tree/wide/theirs").ok_with(b"from Plan 9");
    let _back = sandbox.restore(&their_archive(&sandbox), "back");
    assert_eq!(sandbox.get("back/active/tree/wide/theirs"), b"from Plan 9");
    fs::remove_file(sandbox.path("back/active/tree/wide/theirs")).unwrap();
    assert_same(&contents(&sandbox.path("back/active/tree")), &expected);
}

#[test]
#[ignore = "needs plan9port in $PLAN9"]
fn their_unvac_and_flfmt_read_a_thinned_archive() {
    let sandbox = Sandbox::with_time_limit(TIME_LIMIT).with_server();
    let store = sandbox.path_str("store");
    sandbox.sh(&format!("fossil mount m --venti {store} --snap-every none"));
    let tree = sandbox.path("m/active/tree");
    trees::plain(&tree, 300);
    sandbox.sh("echo '*.o' > m/active/.fossilignore; touch m/active/tree/wide/a.o
        for day in 1 2 3; do echo $day > m/active/tree/day; echo key$day > m/active/tree/wide/key; fossil snap m -a -d /archive/2001/010$day; done
        rm m/active/tree/wide/{key,a.o}; fossil forget -y m/archive/2001/0101; fossil forget -y --path m/active/tree/wide/key
        venti gc store --grace 0 -y");
    let score = sandbox.ok("fossil last m");
    let out = their_unvac(&sandbox, &score, "out");
    assert_eq!(sandbox.sh("ls out/archive/2001; find out -name key"), "0102\n0103");
    let _fossil = their_fossil(&sandbox, &format!("-y -v {}", &score[4..]));
    for path in ["active/tree", "archive/2001/0103/tree"] {
        assert_same(&contents(&out.join(path)), &contents(&tree));
        compare_in_their_fossil(&sandbox, &tree, path);
    }
}

#[test]
#[ignore = "needs plan9port in $PLAN9"]
fn their_fossil_archives_to_our_server_and_ours_takes_over() {
    let sandbox = Sandbox::with_time_limit(TIME_LIMIT).with_server();
    let fossil = their_fossil(&sandbox, "-y");
    let content = |number: u64| {
        random_bytes(number, if number == 2 { 4 << 20 } else { number as usize * 99 })
    };
    for number in 0..100 {
        run(&sandbox, &format!("9p create fossil/f{number}"));
        theirs(&sandbox, &format!("9p write fossil/f{number}")).ok_with(&content(number));
    }
    let score = their_archive(&sandbox);
    drop(fossil);
    let _fossil = their_fossil(&sandbox, &format!("-y -v {}", &score[4..]));
    assert!(theirs(&sandbox, "9p read fossil/f2").run().stdout == content(2));

    sandbox.ok(&format!("unvac -C out {score}"));
    let _vacfs = sandbox.vacfs(&score, "mnt");
    let _restored = sandbox.restore(&score, "fs");
    for dir in ["out", "mnt", "fs"] {
        assert!(
            (0..100).all(|n| sandbox.get(&format!("{dir}/active/f{n}")) == content(n)),
            "{dir}"
        );
    }
}

#[test]
#[ignore = "needs plan9port in $PLAN9"]
fn their_arenas_can_be_replayed_to_our_server() {
    let sandbox = Sandbox::with_time_limit(TIME_LIMIT).with_server();
    let (venti, far) = their_venti(&sandbox);
    trees::plain(&sandbox.path("in/tree"), 300);
    let score = run(&sandbox, &format!("vac -h {far} in/tree"));
    drop(venti);
    let mut dump = theirs(&sandbox, "venti/rdarena arenas a.0");
    assert!(dump.stdout(File::create(sandbox.path("arena")).unwrap()).status().unwrap().success());
    run(&sandbox, &format!("venti/wrarena -h {} arena", sandbox.venti_addr));
    assert_contains(&sandbox.ok("venti roots ./store"), &score[4..]);
    sandbox.ok(&format!("unvac -C out {score}"));
    assert_same(&contents(&sandbox.path("out")), &contents(&sandbox.path("in")));
}
