//! What programs that watch with inotify see of a restore.

use std::mem::MaybeUninit;
use std::os::fd::OwnedFd;

use rustix::fs::inotify::{self, CreateFlags, WatchFlags};

use crate::harness::Sandbox;
use crate::harness::compare::{assert_same, everything};

pub struct Watcher {
    inotify: OwnedFd,
    paths: Vec<(i32, String)>,
}

impl Watcher {
    pub fn new(sandbox: &Sandbox, paths: &[&str]) -> Watcher {
        let inotify = inotify::init(CreateFlags::NONBLOCK | CreateFlags::CLOEXEC).unwrap();
        let unwanted = WatchFlags::ACCESS | WatchFlags::OPEN | WatchFlags::CLOSE_NOWRITE;
        let watch = |path: &&str| {
            let number =
                inotify::add_watch(&inotify, sandbox.path(path), WatchFlags::ALL_EVENTS - unwanted);
            (number.unwrap(), path.to_string())
        };
        Watcher { paths: paths.iter().map(watch).collect(), inotify }
    }

    /// The events since the last call, with a line for each path.
    pub fn events(&self) -> Vec<String> {
        let mut buffer = [MaybeUninit::uninit(); 4096];
        let mut reader = inotify::Reader::new(&self.inotify, &mut buffer);
        let mut by_path = std::collections::BTreeMap::<String, String>::new();
        while let Ok(event) = reader.next() {
            let (_, watched) = self.paths.iter().find(|(number, _)| *number == event.wd()).unwrap();
            let name = event.file_name().map(|name| format!(": {}", name.to_string_lossy()));
            let line = by_path.entry(format!("{watched}{}", name.unwrap_or_default())).or_default();
            line.extend(event.events().iter_names().map(|(name, _)| format!(" {name}")));
        }
        by_path.into_iter().map(|(path, events)| path + &events).collect()
    }
}

#[test]
fn a_restore_raises_the_events_of_its_changes() {
    let sandbox = Sandbox::mounted("--venti none");
    sandbox.sh("mkdir -p m/active/p/{lost,sub}; cd m/active/p; seq 200000 > large; ln -s same link
        for name in same mode replaced deleted lost/f sub/f; do echo old > $name; done
        fossil snap -d /snapshot/s
        echo new > replaced; echo new > sub/f; chmod 600 mode; echo x | dd of=large conv=notrunc
        rm -r deleted lost link; mkdir added-dir; touch added added-dir/f");
    let paths = ["m/active/p", "m/active/p/large", "m/active/p/replaced", "m/active/p/sub"];
    let watcher = Watcher::new(&sandbox, &paths);
    sandbox.sh("fossil restore --force m/snapshot/s/p");
    assert_eq!(
        watcher.events(),
        [
            "m/active/p ATTRIB ISDIR",
            "m/active/p/large MODIFY CLOSE_WRITE",
            "m/active/p/replaced DELETE_SELF IGNORED",
            "m/active/p/sub ATTRIB ISDIR",
            "m/active/p/sub: f DELETE CREATE MODIFY CLOSE_WRITE",
            "m/active/p: added DELETE",
            "m/active/p: added-dir DELETE ISDIR",
            "m/active/p: deleted CREATE MODIFY CLOSE_WRITE",
            "m/active/p: large MODIFY CLOSE_WRITE",
            "m/active/p: link CREATE",
            "m/active/p: lost CREATE ISDIR",
            "m/active/p: mode ATTRIB",
            "m/active/p: replaced DELETE CREATE MODIFY CLOSE_WRITE",
            "m/active/p: sub ATTRIB ISDIR",
        ]
    );
    assert_same(
        &everything(&sandbox.path("m/active/p")),
        &everything(&sandbox.path("m/snapshot/s/p")),
    );

    sandbox.sh("fossil restore m/snapshot/s/p/same m/active/p/copy");
    assert_eq!(watcher.events(), ["m/active/p: copy CREATE MODIFY CLOSE_WRITE"]);
    sandbox.unmount_and_check();
}

#[test]
fn a_large_restore_reaches_the_directories_and_files_that_are_watched() {
    let sandbox = Sandbox::mounted("--venti none");
    sandbox.sh("cd m/active; mkdir a b; touch {a,b}/{1..150}; fossil snap -d /snapshot/s; rm a/*; chmod 600 b/*");
    let watcher = Watcher::new(&sandbox, &["m/active/a", "m/active/b/7"]);
    sandbox.sh("fossil restore --force m/snapshot/s");
    let events = watcher.events();
    assert_eq!(events.iter().filter(|line| line.contains(" CREATE ")).count(), 150);
    assert_eq!(events.last().unwrap(), "m/active/b/7 ATTRIB");
    sandbox.unmount_and_check();
}

#[test]
fn other_programs_see_only_real_files_meanwhile() {
    let sandbox = Sandbox::mounted("--venti none");
    sandbox.sh("cd m/active; echo file > x; fossil snap -d /snapshot/file
        rm x; mkdir x; echo dir > x/f; fossil snap -d /snapshot/dir");
    let path = sandbox.path("m/active/x");
    std::thread::scope(|scope| {
        let restores = scope.spawn(|| {
            sandbox.sh("for round in {1..10}; do for kind in file dir; do
                fossil restore --force m/snapshot/$kind m/active; done; touch m/active/x/new; done")
        });
        while !restores.is_finished() {
            let size = path.metadata().expect("the name always exists").len();
            assert!(size == 5 || size == 4096, "{size}");
        }
    });
    assert_eq!(sandbox.sh("cat m/active/x/f"), "dir");
    sandbox.unmount_and_check();
}
