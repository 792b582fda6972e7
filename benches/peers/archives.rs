//! Archiving, restoring, and reading archives through a mount.

use crate::files::{MOUNT, read_large, write_large};
use crate::servers::their_venti;
use crate::table::{Table, US, drop_caches, entered, runs};
use crate::world::{World, eventually};
use crate::{TREE, scratch};

const ENVIRONMENT: &str = "export RESTIC_REPOSITORY=store RESTIC_PASSWORD=bench RESTIC_CACHE_DIR=$PWD/cache BORG_BASE_DIR=$PWD/cache";

/// The scripts that make a store, archive `data` in it, and restore that in the working directory.
fn scripts(who: &str, world: &World, data: &str) -> [String; 3] {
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
        "borg" => [
            "borg init -e none store".into(),
            format!("borg create store::one {data}"),
            "borg extract store::one".into(),
        ],
        _ => {
            let addr = their_venti(world);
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
pub fn let_server_end(world: &World) {
    eventually("the server ended", || !world.runs(&[&world.dir.display().to_string(), "serve"]));
}

/// Mounts the archive, and returns where its files are.
fn browse(who: &str, world: &World) -> &'static str {
    let_server_end(world);
    if who == US {
        world.sh("vacfs -h ./store score v");
        return "v";
    }
    world.sh(&format!("{ENVIRONMENT}; mkdir v; restic mount v > /dev/null 2>&1 &"));
    eventually("restic mounted", || world.path("v/snapshots").exists());
    "v/snapshots/latest"
}

fn contest(table: &Table, who: &str, data: &World) {
    let world = scratch();
    let [make, archive, restore] = scripts(who, &world, TREE);
    world.sh(&make);
    table.cold("first vac, the tree", who, &world, &archive);
    let_server_end(&world);
    if who != "plan9" {
        table.note(
            "store size for the tree, MB",
            who,
            world.sh("du -sb store | cut -f1").parse::<f64>().unwrap() / 1e6,
        );
    }
    table.cold("unvac the tree", who, &world, &restore);
    if [US, "restic"].contains(&who) {
        let top = browse(who, &world);
        table.cold(
            "read the tree through vacfs, cold",
            who,
            &world,
            &format!("tar -C {top} -c . | cat > /dev/null"),
        );

        let world = scratch();
        let [make, archive, _] = scripts(who, &world, "large");
        write_large(&world.path("large"), 512);
        world.sh(&format!("{make}; {archive}"));
        let top = browse(who, &world);
        drop_caches();
        table.time("read 512 MiB through vacfs, cold", who, || {
            read_large(&world.path(top).join("large"))
        });
    }
    if who == "restic" {
        let world = scratch();
        let [make, archive, _] = scripts(who, &world, "tree");
        world.sh(&format!("cp -a {TREE} tree; {make}; {archive}"));
        for _ in 0..3 {
            world.sh("echo change >> tree/stdio.h");
            table.cold("snap -a after one change", who, &world, &archive);
        }
    }
    // plan9port takes minutes over this, and is never the fastest.
    if who != "plan9" {
        let world = scratch();
        let [make, archive, _] = scripts(who, &world, &data.path("binaries").display().to_string());
        world.sh(&make);
        table.cold("first vac, 1 GiB of binaries", who, &world, &archive);
    }
}

fn first_archive(table: &Table, row: &str, data: &str) -> World {
    let world = scratch();
    world.sh(&format!("{MOUNT}; cp -a {data} m/active/tree; fossil unmount m; {MOUNT}"));
    table.cold(row, US, &world, "fossil snap -a m");
    world
}

pub fn run(table: &Table) {
    let data = scratch();
    let first_gib = "awk '$1 < 2e8 && total < 2^30 { total += $1; print $2 }'";
    data.sh(&format!("mkdir binaries; find /usr/bin /usr/lib -type f -size +100k -printf '%s %p\\n' | grep -v ' .* ' | sort -k2 | {first_gib} | xargs cp --parents -t binaries"));
    assert!(
        data.sh("du -sm binaries | cut -f1").parse::<u32>().unwrap() >= 1024,
        "/usr has too few binaries"
    );
    for _ in runs() {
        if entered(US) {
            let world = first_archive(table, "first snap -a, the tree", TREE);
            for _ in 0..3 {
                world.sh("echo change >> m/active/tree/stdio.h");
                table.cold("snap -a after one change", US, &world, "fossil snap -a m");
            }
            drop(world);
            first_archive(
                table,
                "first snap -a, 1 GiB of binaries",
                &data.path("binaries").display().to_string(),
            );
        }
        [US, "restic", "borg", "plan9"]
            .into_iter()
            .filter(|who| entered(who))
            .for_each(|who| contest(table, who, &data));
    }
}
