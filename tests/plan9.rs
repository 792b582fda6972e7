//! plan9port's programs against ours, and ours against theirs. `$PLAN9` names the installation.

mod vac_common;
mod venti_common;

use std::fs::{self, File};
use std::net::{TcpListener, TcpStream};
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use nix::sys::signal::{SIGKILL, kill};
use nix::unistd::{Pid, getsid, setsid};
use vac_common::World;
use vac_common::trees::{self, contents, everything, noise, same};
use venti_common::{eventually, ok_with, run_with, says};

/// Names enough for two levels of pointer blocks at the smallest block size.
const WIDE: usize = 3000;

fn theirs(world: &World, line: &str) -> Command {
    let root = PathBuf::from(std::env::var_os("PLAN9").expect("$PLAN9 names no plan9port"));
    let mut command = world.command_in(&root.join("bin"), line);
    command.env("PATH", format!("/usr/bin:/bin:{}/bin", root.display()));
    command.env("PLAN9", root).env("NAMESPACE", world.path("ns")).env("USER", "root");
    command
}

#[track_caller]
fn run(world: &World, line: &str) -> String {
    ok_with(&mut theirs(world, line), b"")
}

/// Their `unvac` extracts where it is run.
fn their_unvac(world: &World, score: &str, into: &str) -> PathBuf {
    fs::create_dir(world.path(into)).unwrap();
    ok_with(theirs(world, &format!("unvac {score}")).current_dir(world.path(into)), b"");
    world.path(into)
}

/// One of their servers. They fork and leave their process group, so each gets a session to be found by.
struct Daemon(Child);

impl Daemon {
    fn start(world: &World, command: &mut Command) -> Daemon {
        let log = File::options().create(true).append(true).open(world.path("log")).unwrap();
        command.stdin(Stdio::null()).stdout(log.try_clone().unwrap()).stderr(log);
        // SAFETY: setsid is one system call, which takes no lock.
        unsafe { command.pre_exec(|| Ok(setsid().map(drop)?)) };
        Daemon(command.spawn().unwrap())
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        // The leader is reaped last, so its number cannot have gone to a stranger.
        let session = Pid::from_raw(self.0.id() as i32);
        let names = fs::read_dir("/proc").unwrap().flatten().map(|entry| entry.file_name());
        let pids = names.filter_map(|name| name.to_str()?.parse().ok()).map(Pid::from_raw);
        pids.filter(|&pid| getsid(Some(pid)) == Ok(session)).for_each(|pid| _ = kill(pid, SIGKILL));
        let _ = self.0.wait();
    }
}

/// Starts their Venti on loopback, and returns it with its address.
fn their_venti(world: &World) -> (Daemon, String) {
    for (name, size) in [("arenas", 256 << 20), ("isect", 16 << 20)] {
        File::create(world.path(name)).unwrap().set_len(size).unwrap();
    }
    world.put("venti.conf", "index main\nisect isect\narenas arenas\n");
    run(world, "venti/fmtarenas -Z -a 64m a. arenas");
    run(world, "venti/fmtisect -Z i. isect");
    run(world, "venti/fmtindex venti.conf");
    let port = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
    let addr = format!("tcp!127.0.0.1!{port}");
    let mut command = theirs(world, &format!("venti/venti -a {addr} -B 16m -C 4m -I 8m"));
    let daemon = Daemon::start(world, &mut command);
    eventually("their Venti listens", || TcpStream::connect(("127.0.0.1", port)).is_ok());
    (daemon, addr)
}

/// Formats a disk with their `flfmt`, and serves it to their `9p` as `fossil`.
fn their_fossil(world: &World, flags: &str) -> Daemon {
    let _ = fs::remove_dir_all(world.path("ns"));
    fs::create_dir(world.path("ns")).unwrap();
    File::create(world.path("their.disk")).unwrap().set_len(128 << 20).unwrap();
    run(world, &format!("fossil/flfmt {flags} their.disk"));
    let mut command = theirs(world, "fossil/fossil");
    // It has no console on Unix. So its commands stop at opening a FIFO, until an archive is wanted.
    nix::unistd::mkfifo(&world.path("ns/gate"), nix::sys::stat::Mode::S_IRWXU).unwrap();
    let gate = ["fsys gate config ns/gate", "fsys gate open -Vr"];
    let open = ["fsys main config their.disk", "fsys main open -AWP", "srv -A fossil"];
    for line in open.into_iter().chain(gate).chain(["fsys main snap -a"]) {
        command.args(["-c", line]);
    }
    let daemon = Daemon::start(world, &mut command);
    eventually("their fossil listens", || UnixStream::connect(world.path("ns/fossil")).is_ok());
    daemon
}

/// Has their fossil make an archive, and returns its score.
fn their_archive(world: &World) -> String {
    let last = || run(world, "fossil/last their.disk");
    let before = last();
    let _gate = File::options().read(true).write(true).open(world.path("ns/gate")).unwrap();
    // Its archiver sleeps first, and the score reaches its disk only at a periodic flush.
    let archived = |_| {
        std::thread::sleep(std::time::Duration::from_secs(1));
        last() != before
    };
    assert!((0..300).any(archived), "{}", String::from_utf8_lossy(&world.get("log")));
    last()
}

/// Reads every plain file below `dir` through their fossil, where it is below `path` of `/`.
fn compare_in_their_fossil(world: &World, dir: &Path, path: &str) {
    let listed = run(world, &format!("9p -A main/ ls fossil/{path}/wide"));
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
        let read =
            run_with(&mut theirs(world, &format!("9p -A main/ read fossil/{path}/{name}")), b"");
        assert!(read.status.success(), "{name}: {}", String::from_utf8_lossy(&read.stderr));
        assert!(read.stdout == fs::read(dir.join(name)).unwrap(), "{name}");
    }
}

#[test]
#[ignore = "needs plan9port in $PLAN9"]
fn their_vac_writes_to_our_server_and_everyone_reads_it() {
    let world = World::new();
    trees::plain(&world.path("in/tree"), WIDE);
    let expected = contents(&world.path("in"));
    for size in ["1k", "8k", "32k"] {
        let score = run(&world, &format!("vac -b {size} in/tree"));
        same(&contents(&their_unvac(&world, &score, &format!("theirs{size}"))), &expected);
        world.ok(&format!("unvac -C ours{size} {score}"));
        same(&contents(&world.path(&format!("ours{size}"))), &expected);
        same(&contents(&world.vacfs(&score, "mnt").point), &expected);
        same(&contents(&world.restore(&score, size).point.join("active")), &expected);
    }
}

#[test]
#[ignore = "needs plan9port in $PLAN9"]
fn a_link_that_their_vac_cut_short_is_named_and_the_rest_extracted() {
    let world = World::new();
    world.put("in/z", "after");
    std::os::unix::fs::symlink("longer than eight", world.path("in/link")).unwrap();
    let score = run(&world, "vac in");
    says(
        &world.exits(1, &format!("unvac -C out {score}")),
        "in/link: the symbolic link's target is damaged",
    );
    assert_eq!(world.get("out/in/z"), b"after");
}

#[test]
#[ignore = "needs plan9port in $PLAN9"]
fn their_unvac_and_flfmt_read_our_vacs_archives() {
    let world = World::new();
    trees::plain(&world.path("in/tree"), WIDE);
    trees::set_xattr(&world.path("in/tree/size1"), "user.large", &noise(1, 2000));
    // A name outside the archive gives it a link table.
    fs::hard_link(world.path("in/tree/link"), world.path("away")).unwrap();
    let expected = contents(&world.path("in"));
    for size in ["512", "1000", "8k", "56k"] {
        let score = world.ok(&format!("vac -b {size} in/tree"));
        same(&contents(&their_unvac(&world, &score, size)), &expected);
    }
    let score = world.ok("vac in/tree");
    let _fossil = their_fossil(&world, &format!("-y -v {}", &score[4..]));
    compare_in_their_fossil(&world, &world.path("in/tree"), "tree");

    trees::rich(&world.path("rich"));
    let score = world.ok("vac rich");
    let listed = |mut command: Command| {
        let all = run_with(&mut command, b"").stdout;
        // Theirs drops bytes that are not UTF-8.
        let text: String = all.utf8_chunks().map(|chunk| chunk.valid()).collect();
        let mut lines: Vec<_> = text.lines().map(String::from).collect();
        lines.sort();
        lines
    };
    let line = format!("unvac -t {score}");
    assert_eq!(listed(theirs(&world, &line)), listed(world.command(&line)));
}

#[test]
#[ignore = "needs plan9port in $PLAN9"]
fn the_two_vacs_take_turns_at_one_dump_and_merge_each_others_archives() {
    let world = World::new();
    for (turn, content) in ["a", "b", "c", "d"].into_iter().enumerate() {
        world.put("docs/n", content);
        if turn % 2 == 0 {
            run(&world, "vac -a dump.vac docs")
        } else {
            world.ok("vac -a dump.vac docs")
        };
    }
    for mut letters in
        [run(&world, "unvac -c dump.vac"), world.ok("unvac -c dump.vac")].map(String::into_bytes)
    {
        letters.sort();
        assert_eq!(letters, b"abcd");
    }
    world.put("one", "1");
    world.put("two", "2");
    run(&world, "vac -f theirs.vac one");
    world.ok("vac -f ours.vac two");
    let line = "vac -m theirs.vac ours.vac";
    for score in [run(&world, line), world.ok(line)] {
        let line = format!("unvac -c {score}");
        assert_eq!([run(&world, &line), world.ok(&line)], ["12"; 2]);
    }
}

#[test]
#[ignore = "needs plan9port in $PLAN9"]
fn blocks_and_trees_move_between_the_two_servers_with_either_sides_tools() {
    let mut world = World::new();
    let (_venti, far) = their_venti(&world);
    let near = world.venti.clone();
    for (seed, (addr, kind)) in (0..).zip([(&near, 0), (&near, 8), (&far, 0), (&far, 1)]) {
        let [write, read] = ["write", "read"].map(|verb| format!("{verb} -h {addr} -t {kind}"));
        let first = noise(seed, 8000);
        let second = noise(seed + 9, 57_340);
        let score = ok_with(&mut theirs(&world, &format!("venti/{write}")), &first);
        assert!(
            run_with(&mut world.command(&format!("venti {read} {score}")), b"").stdout == first
        );
        let score = ok_with(&mut world.command(&format!("venti {write}")), &second);
        assert!(
            run_with(&mut theirs(&world, &format!("venti/{read} {score}")), b"").stdout == second
        );
        run(&world, &format!("venti/sync -h {addr}"));
        world.ok(&format!("venti sync -h {addr}"));
    }

    trees::plain(&world.path("in/tree"), 300);
    for (round, (from, to)) in [(&near, &far), (&far, &near)].repeat(2).into_iter().enumerate() {
        // New data and a new block size keep one round from living off the last.
        world.put("in/tree/round", noise(round as u64 + 100, 100_000));
        let line = format!("vac -h {from} -b {}k in/tree", 4 + round);
        let score = if from == &near { world.ok(&line) } else { run(&world, &line) };
        let copy = format!("copy {from} {to} {score}");
        if round < 2 {
            run(&world, &format!("venti/{copy}"))
        } else {
            world.ok(&format!("venti {copy}"))
        };
        world.venti = to.clone();
        world.ok(&format!("unvac -C out{round} {score}"));
        same(&contents(&world.path(&format!("out{round}"))), &contents(&world.path("in")));
    }
}

#[test]
#[ignore = "needs plan9port in $PLAN9"]
fn our_vac_unvac_and_vacfs_work_with_their_server() {
    let mut world = World::without_server();
    let (_venti, addr) = their_venti(&world);
    world.venti = addr;
    trees::rich(&world.path("in/tree"));
    let score = world.ok("vac in/tree");
    let expected = everything(&world.path("in"));
    world.ok(&format!("unvac -C out {score}"));
    same(&everything(&world.path("out")), &expected);
    same(&everything(&world.vacfs(&score, "mnt").point), &expected);
}

#[test]
#[ignore = "needs plan9port in $PLAN9"]
fn our_fossil_archives_to_their_server_and_their_fossil_takes_over() {
    let mut world = World::without_server();
    let (_venti, addr) = their_venti(&world);
    world.venti = addr;
    let mount = world.fossil("fs");
    let tree = world.path("fs/active/tree");
    trees::plain(&tree, WIDE);
    world.ok("fossil snap -a fs -d /archive/2001/0101");
    // Readers that know no link table must see this under the other names too.
    fs::write(tree.join("test/link"), "changed through one name").unwrap();
    let score = world.ok("fossil snap -a fs -d /archive/2001/0102");
    let expected = contents(&tree);
    world.ok("fossil evict fs");
    same(&contents(&tree), &expected);

    let out = their_unvac(&world, &score, "out");
    for path in ["active/tree", "archive/2001/0102/tree"] {
        same(&contents(&out.join(path)), &expected);
    }
    let _fossil = their_fossil(&world, &format!("-y -v {}", &score[4..]));
    for path in ["active/tree", "archive/2001/0102/tree"] {
        compare_in_their_fossil(&world, &tree, path);
    }
    drop(mount);

    run(&world, "9p create fossil/tree/wide/theirs");
    ok_with(&mut theirs(&world, "9p write fossil/tree/wide/theirs"), b"from Plan 9");
    let _back = world.restore(&their_archive(&world), "back");
    assert_eq!(world.get("back/active/tree/wide/theirs"), b"from Plan 9");
    fs::remove_file(world.path("back/active/tree/wide/theirs")).unwrap();
    same(&contents(&world.path("back/active/tree")), &expected);
}

#[test]
#[ignore = "needs plan9port in $PLAN9"]
fn their_fossil_archives_to_our_server_and_ours_takes_over() {
    let world = World::new();
    let fossil = their_fossil(&world, "-y");
    let content =
        |number: u64| noise(number, if number == 2 { 4 << 20 } else { number as usize * 99 });
    for number in 0..100 {
        run(&world, &format!("9p create fossil/f{number}"));
        ok_with(&mut theirs(&world, &format!("9p write fossil/f{number}")), &content(number));
    }
    let score = their_archive(&world);
    drop(fossil);
    let _fossil = their_fossil(&world, &format!("-y -v {}", &score[4..]));
    assert!(run_with(&mut theirs(&world, "9p read fossil/f2"), b"").stdout == content(2));

    world.ok(&format!("unvac -C out {score}"));
    let _mounts = (world.vacfs(&score, "mnt"), world.restore(&score, "fs"));
    for dir in ["out", "mnt", "fs"] {
        assert!((0..100).all(|n| world.get(&format!("{dir}/active/f{n}")) == content(n)), "{dir}");
    }
}

#[test]
#[ignore = "needs plan9port in $PLAN9"]
fn their_arenas_can_be_replayed_to_our_server() {
    let world = World::new();
    let (venti, far) = their_venti(&world);
    trees::plain(&world.path("in/tree"), 300);
    let score = run(&world, &format!("vac -h {far} in/tree"));
    drop(venti);
    let mut dump = theirs(&world, "venti/rdarena arenas a.0");
    assert!(dump.stdout(File::create(world.path("arena")).unwrap()).status().unwrap().success());
    run(&world, &format!("venti/wrarena -h {} arena", world.venti));
    says(&world.ok("venti roots ./store"), &score[4..]);
    world.ok(&format!("unvac -C out {score}"));
    same(&contents(&world.path("out")), &contents(&world.path("in")));
}
