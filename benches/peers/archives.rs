//! Archiving, restoring, and reading archives through a mount.

use crate::files::{MOUNT, read_large, write_large};
use crate::harness::{Sandbox, eventually};
use crate::servers::their_venti;
use crate::table::{Table, US, drop_caches, is_selected, runs};
use crate::{TREE, new_sandbox};

const ENVIRONMENT: &str = "export RESTIC_REPOSITORY=store RESTIC_PASSWORD=bench RESTIC_CACHE_DIR=$PWD/cache RUSTIC_REPOSITORY=store RUSTIC_PASSWORD=bench RUSTIC_CACHE_DIR=$PWD/cache BORG_BASE_DIR=$PWD/cache";

/// The scripts that make a store, archive `data` in it, and restore that in the working directory.
fn scripts(who: &str, sandbox: &Sandbox, data: &str) -> [String; 3] {
    let scripts = match who {
        US => [
            "venti write -h ./store < /dev/null; venti sync -h ./store".into(),
            format!("vac -h ./store -f score {data}"),
            "unvac -h ./store score".into(),
        ],
        "restic" => [
            "restic init".into(),
            format!("restic backup -q {data}"),
            "restic restore -q latest -t out".into(),
        ],
        "rustic" => [
            "rustic init 2> /dev/null".into(),
            format!("rustic backup --no-progress {data} 2> /dev/null"),
            "rustic restore --no-progress latest out 2> /dev/null".into(),
        ],
        "borg" => [
            "borg init -e none store".into(),
            format!("borg create store::one {data}"),
            "borg extract store::one".into(),
        ],
        _ => {
            let addr = their_venti(sandbox);
            [
                String::new(),
                format!("$PLAN9/bin/vac -h '{addr}' -f score {data}"),
                format!("$PLAN9/bin/unvac -h '{addr}' score"),
            ]
        }
    };
    scripts.map(|script| format!("{ENVIRONMENT}; {script}"))
}

/// Waits until the bundled server has ended, and so has nothing in its caches.
pub fn let_server_end(sandbox: &Sandbox) {
    eventually("the server ended", || {
        !sandbox.runs(&[&sandbox.dir.display().to_string(), "serve"])
    });
}

/// Mounts the archive, and returns where its files are.
fn browse(who: &str, sandbox: &Sandbox) -> &'static str {
    let_server_end(sandbox);
    if who == US {
        sandbox.sh("vacfs -h ./store score v");
        return "v";
    }
    sandbox.sh(&format!("{ENVIRONMENT}; mkdir v; restic mount v > /dev/null 2>&1 &"));
    eventually("restic mounted", || sandbox.path("v/snapshots").exists());
    "v/snapshots/latest"
}

fn measure(table: &Table, who: &str, data: &Sandbox) {
    let sandbox = new_sandbox();
    let [make, archive, restore] = scripts(who, &sandbox, TREE);
    sandbox.sh(&make);
    table.cold("first vac, the tree", who, &sandbox, &archive);
    let_server_end(&sandbox);
    if who != "plan9" {
        table.note(
            "store size for the tree, MB",
            who,
            sandbox.sh("du -sb store | cut -f1").parse::<f64>().unwrap() / 1e6,
        );
    }
    table.cold("unvac the tree", who, &sandbox, &restore);
    if [US, "restic", "rustic"].contains(&who) {
        let again = archive.replace("-f score", "-q -d score -f again");
        table.cold("vac -q of the unchanged tree", who, &sandbox, &again);
    }
    if [US, "restic"].contains(&who) {
        let top = browse(who, &sandbox);
        table.cold(
            "read the tree through vacfs, cold",
            who,
            &sandbox,
            &format!("tar -C {top} -c . | cat > /dev/null"),
        );

        let sandbox = new_sandbox();
        let [make, archive, _] = scripts(who, &sandbox, "large");
        write_large(&sandbox.path("large"), 512);
        sandbox.sh(&format!("{make}; {archive}"));
        let top = browse(who, &sandbox);
        drop_caches();
        table.time("read 512 MiB through vacfs, cold", who, || {
            read_large(&sandbox.path(top).join("large"))
        });
    }
    if who == "restic" {
        let sandbox = new_sandbox();
        let [make, archive, _] = scripts(who, &sandbox, "tree");
        sandbox.sh(&format!("cp -a {TREE} tree; {make}; {archive}"));
        for _ in 0..3 {
            sandbox.sh("echo change >> tree/stdio.h");
            table.cold("snap -a after one change", who, &sandbox, &archive);
        }
    }
    // plan9port takes minutes over this, and is never the fastest.
    if who != "plan9" {
        let sandbox = new_sandbox();
        let [make, archive, _] =
            scripts(who, &sandbox, &data.path("binaries").display().to_string());
        sandbox.sh(&make);
        table.cold("first vac, 1 GiB of binaries", who, &sandbox, &archive);
    }
}

fn first_archive(table: &Table, row: &str, data: &str) -> Sandbox {
    let sandbox = new_sandbox();
    sandbox.sh(&format!("{MOUNT}; cp -a {data} m/active/tree; fossil unmount m; {MOUNT}"));
    table.cold(row, US, &sandbox, "fossil snap -a m");
    sandbox
}

pub fn run(table: &Table) {
    let data = new_sandbox();
    let first_gib = "awk '$1 < 2e8 && total < 2^30 { total += $1; print $2 }'";
    data.sh(&format!("mkdir binaries; find /usr/bin /usr/lib -type f -size +100k -printf '%s %p\\n' | grep -v ' .* ' | sort -k2 | {first_gib} | xargs cp --parents -t binaries"));
    assert!(
        data.sh("du -sm binaries | cut -f1").parse::<u32>().unwrap() >= 1024,
        "/usr has too few binaries"
    );
    for _ in runs() {
        if is_selected(US) {
            let sandbox = first_archive(table, "first snap -a, the tree", TREE);
            for _ in 0..3 {
                sandbox.sh("echo change >> m/active/tree/stdio.h");
                table.cold("snap -a after one change", US, &sandbox, "fossil snap -a m");
            }
            drop(sandbox);
            first_archive(
                table,
                "first snap -a, 1 GiB of binaries",
                &data.path("binaries").display().to_string(),
            );
        }
        for who in
            [US, "restic", "rustic", "borg", "plan9"].into_iter().filter(|who| is_selected(who))
        {
            measure(table, who, &data);
        }
    }
}
