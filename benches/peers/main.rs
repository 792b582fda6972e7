//! Our programs and their peers in turn, on the same data: `cargo bench --bench peers -- [PART...]`, as root.
//!
//! `docs/performance.md` names the parts, the peers and the variables, and has the method.

mod archives;
mod costs;
mod files;
mod floor;
#[path = "../../tests/system/harness/mod.rs"]
#[allow(dead_code, unused_imports, reason = "the tests use the rest")]
mod harness;
mod scale;
mod search;
mod servers;
mod table;
mod tiers;
mod workday;

use harness::Sandbox;
use table::Table;

const TREE: &str = "/usr/include";

/// A sandbox under `$TMPDIR`, with a time limit of an hour.
fn new_sandbox() -> Sandbox {
    Sandbox::with_time_limit(3600)
}

fn main() {
    assert!(
        nix::unistd::geteuid().is_root(),
        "it takes root to drop the kernel's caches and to mount btrfs"
    );
    let wanted: Vec<String> =
        std::env::args().skip(1).filter(|arg| !arg.starts_with('-')).collect();
    type Part = fn(&Table);
    let parts: [(&str, Part); 8] = [
        ("files", workday::run),
        ("costs", costs::run),
        ("archives", archives::run),
        ("venti", servers::venti),
        ("distance", servers::distance),
        ("scale", scale::run),
        ("find", search::run),
        ("tiers", tiers::run),
    ];
    assert!(wanted.iter().all(|name| parts.iter().any(|part| part.0 == name)), "no such part");
    let table = Table::default();
    let mut complete = true;
    for (name, part) in parts
        .into_iter()
        .filter(|part| wanted.is_empty() || wanted.iter().any(|name| name == part.0))
    {
        eprintln!("== {name}");
        // If one part fails, the results of the others are still printed.
        complete &= std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| part(&table))).is_ok();
    }
    table.print();
    assert!(complete, "a part failed");
}
