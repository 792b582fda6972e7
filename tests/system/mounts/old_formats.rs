//! A disk and a store as each released format version wrote them. Later releases must keep these passing,
//! and never write the files anew.

use crate::harness::Sandbox;
use crate::harness::xattr::xattrs;

const LISTING: &str = "find . -printf '%p %y %m %U:%G %n %s %T@ %l\\n' | sort; find . -type f -size -9M | sort | xargs cksum";

/// Checks a copy of the sample in `tests/NAME`, mounts it read-only at `m`, and compares it with its listing.
fn mounted_sample(name: &str) -> Sandbox {
    let sandbox = Sandbox::new();
    let saved = format!("{}/tests/{name}", env!("CARGO_MANIFEST_DIR"));
    sandbox.sh(&format!("cp -r '{saved}' old; flchk -h old/store old/main.disk; fossil mount m -o ro --disk old/main.disk --venti old/store"));
    assert_eq!(
        sandbox.sh(&format!("cd m; ({LISTING}) | grep -av '^\\. '")),
        sandbox.sh("cat old/listing")
    );
    sandbox
}

#[test]
fn version_1_opens_whole() {
    let sandbox = mounted_sample("fossil_v1");
    assert_eq!(xattrs(&sandbox.path("m/active/linked"))["user.large"], [b'x'; 1000]);
    assert_eq!(
        sandbox.sh("fossil snaptime m; fossil last m | cmp - old/score"),
        "--snap-every 30m --archive-at 23:15 --keep forever"
    );

    // Its queued archive finishes, its open deleted file is freed, and it can be worked on.
    sandbox.sh("fossil unmount m; fossil mount m --disk old/main.disk --venti old/store; fossil snap m -a -d /archive/new");
    sandbox.sh("diff -r --no-dereference -x fifo -x sparse m/archive/queued m/archive/new; fossil unmount m; flchk old/main.disk");
    sandbox.sh("flfmt -h old/store -v old/score; fossil mount m; cmp m/active/evicted m/archive/2026/0131/evicted");
    sandbox.unmount_and_check();
}

#[test]
fn version_2_opens_whole() {
    let sandbox = mounted_sample("fossil_v2");
    assert_eq!(
        sandbox.sh("fossil snaptime m; fossil last m | cmp - old/score"),
        "--snap-every none --archive-at 23:15 --keep forever --retain 14d,8w --exclude-caches"
    );
    assert_eq!(sandbox.json("fossil status m")["pins"], 1);

    // Its pinned, cached and shared blocks need no Venti.
    sandbox.sh("fossil unmount m; fossil mount m -o ro --disk old/main.disk --venti none 2> /dev/null
        cat m/active/{pinned/file,cached} > /dev/null; cmp m/active/large m/active/copy; ! cat m/active/evicted 2> /dev/null");
    sandbox.sh("fossil unmount m; fossil mount m --disk old/main.disk --venti old/store; echo more >> m/active/linked
        fossil snap m -a -d /archive/new; diff -r -x target m/active m/archive/new; fossil unmount m; flchk old/main.disk");
    sandbox.sh("fossil recover old/store m; grep more m/active/dir/other-name");
    assert_eq!(sandbox.json("fossil status m")["name"], "sample");
    sandbox.unmount_and_check();
}
