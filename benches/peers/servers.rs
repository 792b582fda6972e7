//! Venti servers under one client, and a Venti that is far away.

use std::time::{Duration, Instant};

use crate::files::{MOUNT, read_large, write_large};
use crate::harness::{Sandbox, eventually, free_address, random_bytes, wire};
use crate::table::{Table, US, drop_caches, is_selected, runs};
use crate::{TREE, new_sandbox};

/// Starts plan9port's server on loopback, with caches that hold all the data. Returns its address.
pub fn their_venti(sandbox: &Sandbox) -> String {
    let address = free_address();
    let dial = format!("tcp!{}", address.to_string().replace(':', "!"));
    sandbox.sh(&format!(
        "PATH=$PLAN9/bin/venti:$PATH; truncate -s 1G arenas; truncate -s 64M isect
         printf 'index main\\nisect isect\\narenas arenas\\n' > venti.conf
         fmtarenas -Z a. arenas; fmtisect -Z i. isect; fmtindex venti.conf
         venti -a '{dial}' -B 64m -C 16m -I 64m > venti.log 2>&1 &"
    ));
    eventually("their Venti listens", || std::net::TcpStream::connect(address).is_ok());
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
        runs().flat_map(|run| [(run, US), (run, "plan9")]).filter(|(_, who)| is_selected(who))
    {
        let sandbox = new_sandbox();
        let server = (who == US).then(|| sandbox.serve("store", &[]));
        let address =
            server.as_ref().map_or_else(|| their_venti(&sandbox), |ours| ours.addr().into());
        drop_caches();
        let results = sandbox.json(&format!("venti bench --size 256M -h '{address}'"));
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
            let data = random_bytes(1, 256 << 20);
            let hashing = seconds(|| {
                for block in data.chunks(8192) {
                    std::hint::black_box(ventistore::Score::of(block));
                }
            });
            let writing = seconds(|| drop(write_large(&sandbox.path("large"), 256)));
            table.note(FRESH, "the slower of disk and SHA-1", hashing.max(writing));
        }
    }
}

pub fn distance(table: &Table) {
    for _ in runs() {
        let sandbox = new_sandbox();
        let server = sandbox.serve("store", &[]);
        let far = wire::with_latency(server.addr(), Duration::from_millis(20));
        sandbox.sh(&format!("{MOUNT} --venti {far}"));
        let rate = |row: &str, bytes: f64, work: &dyn Fn()| {
            drop_caches();
            table.note(&format!("20 ms away: {row}, MB/s"), US, bytes / 1e6 / seconds(work));
        };
        let large = f64::from(256 << 20);
        let tree = sandbox.sh(&format!("du -sb {TREE} | cut -f1")).parse().unwrap();
        write_large(&sandbox.path("m/active/large"), 256);
        rate("archive 256 MiB", large, &|| drop(sandbox.sh("fossil snap -a m")));
        sandbox.sh(&format!("cp -a {TREE} m/active/tree"));
        rate("archive the tree", tree, &|| drop(sandbox.sh("fossil snap -a m")));
        sandbox.sh("fossil evict m; fossil unmount m; fossil mount m");
        rate("read 256 MiB, cold", large, &|| read_large(&sandbox.path("m/active/large")));
        rate("read the tree, cold", tree, &|| {
            drop(sandbox.sh("tar -C m/active/tree -c . | cat > /dev/null"))
        });
        let score = sandbox.sh("fossil last m");
        rate("unvac the tree", tree, &|| {
            drop(sandbox.sh(&format!("unvac -h {far} {score} active/tree")))
        });
    }
}
