//! Venti servers under one client, and a Venti that is far away.

use std::time::{Duration, Instant};

use crate::files::{MOUNT, read_large, write_large};
use crate::table::{Table, US, drop_caches, entered, runs};
use crate::world::{World, eventually, free_address, noise};
use crate::{TREE, scratch, wire};

/// Starts plan9port's server on loopback, with caches that hold all the data. Returns its address.
pub fn their_venti(world: &World) -> String {
    let address = free_address();
    let dial = format!("tcp!{}", address.replace(':', "!"));
    world.sh(&format!(
        "PATH=$PLAN9/bin/venti:$PATH; truncate -s 1G arenas; truncate -s 64M isect
         printf 'index main\\nisect isect\\narenas arenas\\n' > venti.conf
         fmtarenas -Z a. arenas; fmtisect -Z i. isect; fmtindex venti.conf
         venti -a '{dial}' -B 64m -C 16m -I 64m > venti.log 2>&1 &"
    ));
    eventually("their Venti listens", || std::net::TcpStream::connect(&address).is_ok());
    dial
}

fn seconds(work: impl FnOnce()) -> f64 {
    let start = Instant::now();
    work();
    start.elapsed().as_secs_f64()
}

pub fn venti(table: &Table) {
    const FRESH: &str = "Venti, 256 MiB of fresh writes";
    for (_, who) in
        runs().flat_map(|run| [(run, US), (run, "plan9")]).filter(|(_, who)| entered(who))
    {
        let world = scratch();
        let address = if who == US { world.serve("store", None) } else { their_venti(&world) };
        drop_caches();
        let results = world.json(&format!("venti bench --size 256M -h '{address}'"));
        let rows = [
            ("fresh write", FRESH),
            ("duplicate write", "Venti, 256 MiB of duplicate writes"),
            ("sequential read", "Venti, 256 MiB of reads"),
        ];
        for (workload, row) in rows {
            let pipelined = results
                .as_array()
                .unwrap()
                .iter()
                .rfind(|one| one["workload"] == workload)
                .unwrap();
            table.note(row, who, pipelined["seconds"].as_f64().unwrap());
        }
        if who == US {
            let data = noise(1, 256 << 20);
            let hashing = seconds(|| {
                data.chunks(8192)
                    .for_each(|block| _ = std::hint::black_box(ventistore::Score::of(block)))
            });
            let writing = seconds(|| drop(write_large(&world.path("large"), 256)));
            table.note(FRESH, "the slower of disk and SHA-1", hashing.max(writing));
        }
    }
}

pub fn distance(table: &Table) {
    for _ in runs() {
        let world = scratch();
        let far = wire::far_away(&world.serve("store", None), Duration::from_millis(20));
        world.sh(&format!("{MOUNT} --venti {far}"));
        let rate = |row: &str, bytes: f64, work: &dyn Fn()| {
            drop_caches();
            table.note(&format!("20 ms away: {row}, MB/s"), US, bytes / 1e6 / seconds(work));
        };
        let large = f64::from(256 << 20);
        let tree = world.sh(&format!("du -sb {TREE} | cut -f1")).parse().unwrap();
        write_large(&world.path("m/active/large"), 256);
        rate("archive 256 MiB", large, &|| drop(world.sh("fossil snap -a m")));
        world.sh(&format!("cp -a {TREE} m/active/tree"));
        rate("archive the tree", tree, &|| drop(world.sh("fossil snap -a m")));
        world.sh("fossil evict m; fossil unmount m; fossil mount m");
        rate("read 256 MiB, cold", large, &|| read_large(&world.path("m/active/large")));
        rate("read the tree, cold", tree, &|| {
            drop(world.sh("tar -C m/active/tree -c . | cat > /dev/null"))
        });
    }
}
