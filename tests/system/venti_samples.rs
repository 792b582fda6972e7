//! `tests/venti_v2` is a store of format 2 and its encrypted remote. Every later release must open both.
//!
//! It has three archives of `vac`: one that is kept, one that is released, and one that was collected.
//! A disk that is gone has left a hold. One arena in the remote is split.

use crate::harness::blocks::store;
use crate::harness::{Run, Sandbox, assert_contains};

#[test]
fn a_store_of_format_2_opens() {
    let sandbox = Sandbox::new();
    let sample = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/venti_v2/.");
    sandbox.program("cp").args(["-r", sample, "."]).ok();
    let remote = format!("file://{}", sandbox.path_str("remote"));
    for (dir, options) in [("store", &[][..]), ("new", &["--remote", &remote, "--key-file", "key"])]
    {
        let server = sandbox.serve(dir, options);
        let unvac = |name: &str| format!("unvac -h {} -c {name}.vac", server.addr());
        assert_contains(&sandbox.venti(&["check", dir]).ok(), "sound");
        assert_eq!(sandbox.sh(&unvac("released")), "released");
        sandbox.fails(&unvac("collected"), 1, &[]);
        assert_eq!(sandbox.sh(&format!("venti roots {dir} | grep -c '(released '")), "1");
        let holds = sandbox.venti_json(&["holds", dir]);
        assert!(holds[0]["blocks"].as_u64().unwrap() > 0, "{holds}");

        store(&server.client(), 0..20).unwrap();
        sandbox.sh(&format!("venti gc {dir} --grace 0 -y"));
        sandbox.fails(&unvac("released"), 1, &["was forgotten"]);
        sandbox.sh(&format!("{} | cmp - <(seq 3000)", unvac("kept")));
        assert_eq!(sandbox.venti_json(&["holds", dir]), holds);
        assert!(!server.log().contains("WARN"), "{}", server.log());
        server.stop();
        assert_contains(&sandbox.venti(&["check", dir]).ok(), "sound");
    }
}
