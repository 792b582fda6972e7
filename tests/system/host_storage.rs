//! Stores and disks whose files are taken away under them, or that lie on exFAT.

use std::os::unix::fs::MetadataExt;

use ventistore::{BlockType, Client, Venti};

use crate::harness::{Run, Sandbox, assert_contains, eventually, random_bytes};

fn write(client: &Client, data: &[u8]) -> ventistore::Result<()> {
    let mut writer = client.writer();
    writer.write(BlockType::DATA, data)?;
    writer.sync()
}

#[test]
fn a_server_confirms_nothing_to_files_that_were_taken_away() {
    let first = "store/arenas/0000000000";
    for (change, undo) in [
        ("rm -r store", None),
        ("mv store away", Some("mv away store")),
        ("mv store away; cp -a away store", Some("rm -r store; mv away store")),
        ("rm $(ls store/arenas/* | tail -1)", None),
        (&format!("rm {first}"), None),
        (&format!("mv {first} away; : > {first}"), Some(&format!("mv away {first}"))),
    ] {
        let sandbox = Sandbox::new();
        let server = sandbox.serve("store", &["--arena-size", "64k"]);
        let client = server.client();
        let blocks = Vec::from_iter((0..6).map(|seed| random_bytes(seed, 50_000)));
        for block in blocks.iter().chain(&blocks) {
            write(&client, block).unwrap();
        }
        sandbox.sh(change);
        let error = write(&client, &blocks[0]).expect_err(change);
        assert_contains(&error.to_string(), "was deleted, moved or replaced");
        assert!(!error.is_loss());
        if let Some(undo) = undo {
            sandbox.sh(undo);
            write(&client, b"new").unwrap();
        }
    }
}

#[test]
fn a_mount_neither_makes_nor_takes_another_store() {
    let sandbox = Sandbox::mounted("");
    sandbox
        .sh("echo one > m/active/f; fossil snap -a m; mv home/venti away; echo two > m/active/g");
    sandbox.fails("fossil snap -a m", 1, &["deleted, moved or replaced"]);
    eventually("the server has exited", || !sandbox.runs(&["--serve-while-needed"]));
    sandbox.fails("fossil status m", 1, &["deleted, moved or replaced"]);
    assert!(!sandbox.path("home/venti").exists());
    sandbox.sh("echo other | venti write");
    sandbox.fails("fossil snap -a m", 1, &["deleted, moved or replaced"]);

    sandbox.sh("fossil unmount m; rm -r home/venti; fossil mount m");
    sandbox.fails("fossil status m", 1, &["there is no Venti store"]);
    assert!(!sandbox.path("home/venti").exists());
    sandbox.sh("mv away home/venti; fossil snap -a m; fossil evict m");
    assert_eq!(sandbox.sh("cat m/active/g"), "two");
    sandbox.unmount_and_check();
}

#[test]
fn a_mount_follows_a_renamed_home_and_commits_nothing_to_a_deleted_disk() {
    let sandbox = Sandbox::mounted("");
    sandbox
        .sh("echo one > m/active/f; fossil snap -a m; mv home moved; mv moved/{main,other}.disk");
    sandbox.sh("echo two > m/active/g; fossil snap -a m");
    eventually("the server has exited", || !sandbox.runs(&["--serve-while-needed"]));
    assert_eq!(sandbox.sh("fossil evict m >&2; cat m/active/{f,g}"), "one\ntwo");
    assert!(!sandbox.path("home").exists());

    sandbox.sh("rm moved/other.disk; echo three > m/active/h");
    sandbox.fails("sync m/active/h", 1, &[]);
    let message = sandbox.script("fossil snap m").exits(1);
    assert_contains(&message, "was deleted or replaced");
    let (_, rest) = message.split_once("`cp ").unwrap();
    let (save, _) = rest.split_once('`').unwrap();
    sandbox.sh(&format!("cp {save}; cat m/active/h; fossil unmount m || true"));
    sandbox.sh(
        "fossil mount n --disk NEW.disk --venti ./moved/venti; cat n/active/g; fossil unmount n",
    );
}

#[test]
#[ignore = "needs root, exfat-fuse and exfatprogs"]
fn a_store_and_a_disk_work_on_exfat_until_it_is_full() {
    let sandbox = Sandbox::new();
    // The loop device is detached once the file system lets go of it.
    sandbox.sh("truncate -s 120M image; mkfs.exfat image; mkdir x; chmod 755 .
        loop=$(losetup -f --show image); trap 'losetup -d $loop' EXIT; mount.exfat-fuse $loop x
        fossil mount m --disk x/disk --venti ./x/store --snap-every none --archive-at none
        head -c 3M /dev/urandom > one; cp one m/active; fossil snap -a m; fossil evict m");
    let size = sandbox.path("x/disk").metadata().unwrap().size();
    assert!((20 << 20..=30 << 20).contains(&size), "{size}");

    // The drive lets everybody in, and the server does not.
    sandbox.sh("cp $(type -p venti) venti; venti serve x/store -a unix!$PWD/s 2>/dev/null & until test -S s; do sleep 0.1; done
        if setpriv --reuid 65534 --regid 65534 --clear-groups ./venti gc x/store -y; then exit 1; fi
        venti gc x/store -y; kill $!; wait");

    sandbox.sh("head -c 3M /dev/urandom > two; ! dd if=/dev/zero of=x/filler bs=1M
        ! dd if=/dev/zero of=x/rest bs=4k; cp two m/active; sync m/active/two");
    sandbox.fails("fossil snap -a m", 1, &["No space left"]);
    sandbox.sh("fossil unmount m");
    eventually("the server has exited", || !sandbox.runs(&["--serve-while-needed"]));
    sandbox.sh("fossil mount m --disk x/disk; cmp one m/active/one; cmp two m/active/two
        rm x/filler; fossil snap -a m; fossil evict m; cmp two m/active/two; fossil unmount m
        flchk x/disk; venti check x/store; venti scrub x/store");
    eventually("the server has exited", || !sandbox.runs(&["--serve-while-needed"]));
    sandbox.sh("umount x");
}
