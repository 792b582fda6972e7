//! `fossil find` over a year of archives, against one walk of one of them.
//!
//! `FOSSIL_BENCH_FILES` and `FOSSIL_BENCH_DAYS` make it smaller than 100,000 files and 365 archives.

use crate::files::{MOUNT, create};
use crate::harness::env_count;
use crate::new_sandbox;
use crate::table::{Table, US, runs};

pub const ROW: &str = "find over all archives, cold";
pub const WALK: &str = "find(1) in one archive";
const FILES_PER_DIRECTORY: u64 = 100;
const DIRECTORIES_PER_PARENT: u64 = 32;

pub fn run(table: &Table) {
    let sandbox = new_sandbox();
    sandbox.sh(MOUNT);
    let days = env_count("FOSSIL_BENCH_DAYS", 365);
    let dirs = env_count("FOSSIL_BENCH_FILES", 100_000) / FILES_PER_DIRECTORY;
    let dir = |number: u64| {
        sandbox.path(format!("m/active/{}/{number}", number / DIRECTORIES_PER_PARENT))
    };
    for number in 0..dirs {
        std::fs::create_dir_all(dir(number).parent().unwrap()).unwrap();
        create(&dir(number), 0..FILES_PER_DIRECTORY as _, b"");
    }
    let cold = |row: &str, who: &str, script: &str| {
        sandbox.sh("fossil evict m; fossil unmount m; fossil mount m");
        table.cold(row, who, &sandbox, script).lines().count() as u64
    };
    sandbox.sh("fossil snap m -a -d /archive/year/first");
    for _ in runs() {
        cold(ROW, "ours over one archive", "fossil find lost m");
    }
    // Each day changes five files, and has one that no other day has.
    let mut random = fastrand::Rng::with_seed(1);
    for day in 0..days {
        for file in 0..5 {
            std::fs::write(dir(random.u64(..dirs)).join(format!("file-{file}")), day.to_string())
                .unwrap();
        }
        let lost = dir(random.u64(..dirs)).join(format!("lost-{day}"));
        std::fs::write(&lost, "").unwrap();
        sandbox.sh(&format!("fossil snap m -a -d /archive/year/{day}"));
        std::fs::remove_file(lost).unwrap();
    }
    for _ in runs() {
        assert_eq!(cold(ROW, US, "fossil find lost m"), days);
        assert_eq!(cold(ROW, WALK, "find m/archive/year/0 -name '*lost*'"), 1);
    }
}
