//! A working day's jobs on a mounted file system.

use std::fs::File;
use std::os::unix::fs::FileExt;

use crate::files::{MOUNT, append, create, read_large, sync_file_system, write_large};
use crate::harness::{Sandbox, random_bytes};
use crate::table::{Table, US, drop_caches, is_selected, runs};
use crate::{TREE, new_sandbox};

pub const APPENDS: &str = "100,000 appends of 200 bytes";
pub const CREATES: &str = "create 20,000 files";
pub const WRITEBACK: &str = "writeback";
/// A daemon that may not raise its own priority, like that of an ordinary user.
pub const UNPRIVILEGED: &str = "unprivileged";
/// The jobs whose ratios to btrfs make up the mean.
pub const JOBS: [&str; 14] = [
    APPENDS,
    "cp -a of a checkout",
    "untar the tree",
    CREATES,
    "git clone",
    "remove all",
    "read 512 MiB",
    "5,000 random 4 KiB reads",
    "grep -r in a checkout",
    "git status",
    "read the tree with tar",
    "500 random writes, each fsynced",
    "write 512 MiB",
    "1,000 SQLite WAL commits",
];
const CHECKOUT_FILES: u32 = 6900;

/// A file system, with the scripts that make it, mount it with room to work in `m/active`, and unmount it.
struct System {
    name: &'static str,
    make: &'static str,
    mount: String,
    unmount: &'static str,
    /// It takes part in one of this many runs.
    every: u64,
}

fn systems() -> [System; 6] {
    let ours = |name, flags| System {
        name,
        make: "",
        mount: format!("{MOUNT} {flags}"),
        unmount: "fossil unmount m",
        every: 1,
    };
    [
        ours(US, ""),
        System {
            name: "btrfs",
            make: "truncate -s 8G image; mkfs.btrfs -q image",
            // The device goes with the unmount.
            mount: "loop=$(losetup --find --show --direct-io=on image); mount $loop m; losetup -d $loop".into(),
            unmount: "umount m",
            every: 1,
        },
        System { every: 3, mount: format!("setpriv --bounding-set=-sys_nice {MOUNT}"), ..ours(UNPRIVILEGED, "") },
        System { every: 3, ..ours(WRITEBACK, "-o writeback") },
        System { name: "bindfs", make: "mkdir under", mount: "bindfs under m".into(), unmount: "umount m", every: 9 },
        System {
            name: "juicefs",
            make: "juicefs format --trash-days 0 --storage file --bucket $PWD/objects/ sqlite3://meta.db bench 2> /dev/null",
            mount: "juicefs --no-agent mount -d --no-usage-report --metrics 127.0.0.1:0 --cache-dir $PWD/cache --log $PWD/log sqlite3://meta.db m 2> /dev/null".into(),
            unmount: "juicefs umount --flush m 2> /dev/null",
            every: 9,
        },
    ]
}

/// One file system in one run.
struct Trial<'a> {
    table: &'a Table,
    system: &'a System,
    sandbox: Sandbox,
    /// Has the archive of the tree, the repository and the scripts.
    inputs: &'a Sandbox,
}

impl Trial<'_> {
    /// Times `work` with cold caches, until all that it wrote is durable. What it reads from elsewhere is in memory.
    fn time(&self, row: &str, work: impl FnOnce()) {
        self.sandbox.sh(&format!("{}\n{}", self.system.unmount, self.system.mount));
        drop_caches();
        self.inputs.sh("cat tree.tar origin/objects/pack/* *.sql $(type -P tar git cp rm grep rg sqlite3 make cc) > /dev/null");
        self.table.time(row, self.system.name, || {
            work();
            sync_file_system(&self.sandbox.path("m/active"));
        });
    }

    fn script(&self, row: &str, script: &str) {
        let script = format!("in={}; cd m/active; {script}", self.inputs.dir.display());
        self.time(row, || drop(self.sandbox.sh(&script)));
    }

    fn small_files(&self) {
        let top = self.sandbox.path("m/active");
        self.script("untar the tree", "mkdir tree; tar -C tree -xf $in/tree.tar");
        self.script("read the tree with tar", "tar -C tree -c . | cat > /dev/null");
        self.time(CREATES, || create(&top.join("flat"), 0..20_000, b""));
        self.script("git clone", "git clone -q $in/origin checkout");
        // The first status reads the files that are no older than the index.
        self.sandbox.sh("sleep 1; git -C m/active/checkout status");
        self.script("git status", "git -C checkout status");
        self.script(
            "grep -r in a checkout",
            "grep -rc --exclude-dir .git memcpy checkout > /dev/null",
        );
        self.script("rg in a checkout, four threads", "rg -j4 -c memcpy checkout > /dev/null");
        self.script("cp -a of a checkout", "cp -a checkout copy");
        self.script("make -j4 of 60 C files", "mkdir build; cd build; make -s -j4 -f $in/Makefile");
        self.script("remove all", "rm -r *");
    }

    fn large_files(&self) {
        let path = self.sandbox.path("m/active/large");
        let mut rng = fastrand::Rng::with_seed(1);
        let mut offset = || rng.u64(..512 * 256) * 4096;
        self.time("write 512 MiB", || drop(write_large(&path, 512)));
        self.time("read 512 MiB", || read_large(&path));
        self.time("5,000 random 4 KiB reads", || {
            let file = File::open(&path).unwrap();
            for _ in 0..5000 {
                file.read_exact_at(&mut [0; 4096], offset()).unwrap();
            }
        });
        self.time("500 random writes, each fsynced", || {
            let file = File::options().write(true).open(&path).unwrap();
            for n in 0..500 {
                file.write_all_at(&random_bytes(n, 4096), offset())
                    .and_then(|()| file.sync_all())
                    .unwrap();
            }
        });
        self.time(APPENDS, || append(&path.with_file_name("log"), 100_000, 200));
        self.script("1,000 SQLite WAL commits", "sqlite3 db < $in/commits.sql");
    }

    fn snapshots(&self) {
        let name = self.system.name;
        if name == "btrfs" {
            self.sandbox.sh("btrfs subvolume create m/volume; cp m/active/db m/volume; sync");
        }
        for n in 0..3 {
            let script = match name {
                US => "fossil snap m".into(),
                "btrfs" => format!("btrfs subvolume snapshot -r m/volume m/{n}"),
                _ => return,
            };
            self.table.time("snap", name, || self.sandbox.sh(&script));
        }
    }
}

fn inputs() -> Sandbox {
    let inputs = new_sandbox();
    inputs.sh(&format!(
        "tar -C {TREE} -cf tree.tar .; mkdir work
         (cd {TREE}; find . -type f | sort | sed -n '1,{CHECKOUT_FILES}p' | tar -cT -) | tar -C work -x
         export GIT_{{AUTHOR,COMMITTER}}_{{NAME=bench,EMAIL=bench@example.com}}
         git -C work init -q; git -C work add .; git -C work -c gc.auto=0 -c maintenance.auto=false commit -qm all; git clone -q --bare --no-local work origin"
    ));
    let commits: String =
        (0..1000).map(|n| format!("insert into t values ({n}, randomblob(200));\n")).collect();
    inputs.put(
        "commits.sql",
        format!("pragma journal_mode = wal; create table t (a, b);\n{commits}"),
    );
    inputs.put(
        "Makefile",
        ".PHONY: all\nall: $(addsuffix .o, $(shell seq 60))\n\
         %.o:\n\tprintf '#include <%s.h>\\n' stdio stdlib pthread signal math > $*.c; cc -c -I../tree $*.c\n",
    );
    inputs
}

pub fn run(table: &Table) {
    let inputs = &inputs();
    for run in runs() {
        table.run.set(run);
        for system in
            systems().iter().filter(|one| is_selected(one.name) && run.is_multiple_of(one.every))
        {
            let trial = Trial { table, system, sandbox: new_sandbox(), inputs };
            trial
                .sandbox
                .sh(&format!("mkdir m\n{}\n{}\nmkdir -p m/active", system.make, system.mount));
            trial.small_files();
            trial.large_files();
            trial.snapshots();
            trial.sandbox.sh(system.unmount);
        }
        if is_selected(crate::floor::NAME) {
            crate::floor::measure(table);
        }
    }
}
