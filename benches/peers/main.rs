//! Us and our peers in turn, on the same data: `cargo bench --bench peers -- [PART...]`, as root.
//!
//! The parts are `files`, `archives`, `venti`, `distance` and `scale`. `BENCH_RUNS` sets the number of runs
//! (3), and `BENCH_ONLY` a comma-separated list of contestants. The peers are Debian's fuse2fs, bindfs,
//! btrfs-progs, restic and borgbackup, and plan9port if `PLAN9` is set. `docs/performance.md` has the method.

mod archives;
mod files;
mod scale;
mod servers;
mod table;
#[path = "../../tests/venti_common/wire.rs"]
#[allow(dead_code, reason = "only the delay is used")]
mod wire;
#[path = "../../tests/mounts/world.rs"]
#[allow(dead_code, reason = "the tests use the rest")]
mod world;

use table::Table;
use world::World;

const TREE: &str = "/usr/include";
/// For `wire`.
const ANY_PORT: &str = "127.0.0.1:0";

/// A scratch directory under `$TMPDIR`, with an hour to live.
fn scratch() -> World {
    World::lasting(3600)
}

fn main() {
    assert!(
        nix::unistd::geteuid().is_root(),
        "it takes root to drop the kernel's caches and to mount btrfs"
    );
    let wanted: Vec<String> =
        std::env::args().skip(1).filter(|arg| !arg.starts_with('-')).collect();
    type Part = fn(&Table);
    let parts: [(&str, Part); 5] = [
        ("files", files::run),
        ("archives", archives::run),
        ("venti", servers::venti),
        ("distance", servers::distance),
        ("scale", scale::run),
    ];
    assert!(wanted.iter().all(|name| parts.iter().any(|part| part.0 == name)), "no such part");
    let table = Table::default();
    let mut complete = true;
    for (name, part) in parts
        .into_iter()
        .filter(|part| wanted.is_empty() || wanted.iter().any(|name| name == part.0))
    {
        eprintln!("== {name}");
        // What the other parts measured is worth having.
        complete &= std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| part(&table))).is_ok();
    }
    table.print();
    assert!(complete, "a part failed");
}
