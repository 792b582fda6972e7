//! Damage and mistakes around the remote copy: none may cost a block that still has a sound copy.

use std::fs;

use ventistore::Score;

use crate::harness::blocks::{archive, block, fetch, store, verify};
use crate::harness::files::{files, flip};
use crate::harness::{ANY_PORT, Run, Sandbox, Server, assert_contains};

/// A store with small arenas, and its remote.
struct Pair {
    sandbox: Sandbox,
    dir: String,
    remote: String,
    url: String,
}

impl Pair {
    /// Puts the blocks in the store and in its remote, and stops the server.
    fn with(blocks: std::ops::Range<u64>) -> Pair {
        let sandbox = Sandbox::new();
        let dir = sandbox.path_str("store");
        let remote = sandbox.path_str("remote");
        let pair = Pair { url: format!("file://{remote}"), sandbox, dir, remote };
        let server = pair.serve(&["--remote", &pair.url, "--arena-size", "256k"]);
        pair.upload(&server, blocks);
        server.stop();
        pair
    }

    fn serve(&self, options: &[&str]) -> Server {
        self.sandbox.serve(&self.dir, options)
    }

    fn refuses(&self, options: &[&str]) -> String {
        self.sandbox.venti(&["serve", &self.dir, "-a", ANY_PORT]).args(options).exits(1)
    }

    /// Reads the blocks on a new machine.
    #[track_caller]
    fn recovers(&self, blocks: std::ops::Range<u64>) {
        let dir = self.sandbox.path_str("new");
        verify(&self.sandbox.serve(&dir, &["--remote", &self.url]).client(), blocks);
        self.sandbox.venti(&["check", &dir]).ok();
    }

    /// Stores the blocks, and waits until the remote has them.
    fn upload(&self, server: &Server, blocks: std::ops::Range<u64>) {
        store(&server.client(), blocks).unwrap();
        self.sandbox.venti(&["sync", "--remote", "-h", server.addr()]).ok();
    }
}

fn arena(dir: &str, number: u32) -> String {
    format!("{dir}/arenas/{number:010}")
}

#[test]
fn a_remote_is_never_taken_for_a_store() {
    let pair = Pair::with(0..40);
    let before = files(&pair.remote);
    let score = Score::of(&block(0)).to_string();
    pair.sandbox.venti_fails(&["read", "-h", &pair.remote, &score], "--remote file://");
    pair.sandbox.venti_fails(&["serve", &pair.remote, "-a", ANY_PORT], "--remote file://");
    for command in ["roots", "check", "rebuild-index"] {
        pair.sandbox.venti_fails(&[command, &pair.remote], "--remote file://");
    }
    assert_eq!(files(&pair.remote), before);
}

#[test]
fn rot_in_the_open_arena_is_covered_and_mended_by_its_pieces() {
    let pair = Pair::with(0..3);
    flip(arena(&pair.dir, 0), 5000);
    let server = pair.serve(&[]);
    verify(&server.client(), 0..3);
    pair.upload(&server, 3..80);
    verify(&server.client(), 0..80);
    pair.sandbox.venti(&["check", "--local", &pair.dir]).ok();
    pair.recovers(0..80);
}

#[test]
fn a_sound_arena_is_not_dropped_for_a_rotten_copy() {
    let pair = Pair::with(0..200);
    flip(arena(&pair.remote, 0), 5000);
    flip(arena(&pair.dir, 1), 5000);
    let server = pair.serve(&["--local-size", "1M"]);
    pair.upload(&server, 200..210);
    assert!(!fs::exists(arena(&pair.dir, 0)).unwrap() && !fs::exists(arena(&pair.dir, 1)).unwrap());
    verify(&server.client(), 0..210);
    pair.recovers(0..210);
}

#[test]
fn an_arena_that_is_cut_short_before_it_is_sent_is_mended_by_its_pieces() {
    // After its header, within a record, and with nothing left of it.
    for cut in [Some(37), Some(20_000), None] {
        let pair = Pair::with(0..10);
        let away = pair.sandbox.path_str("away");
        fs::rename(&pair.remote, &away).unwrap();
        let server = pair.serve(&[]);
        store(&server.client(), 10..80).unwrap();
        drop(server);
        fs::rename(&away, &pair.remote).unwrap();
        let first = arena(&pair.dir, 0);
        let file = fs::File::options().write(true).open(&first).unwrap();
        cut.map_or_else(|| fs::remove_file(&first), |len| file.set_len(len)).unwrap();
        pair.upload(&pair.serve(&[]), 10..80);
        pair.recovers(0..80);
    }
}

#[test]
fn two_rotten_copies_both_stay_and_stop_nothing() {
    let pair = Pair::with(0..200);
    flip(arena(&pair.remote, 0), 5000);
    flip(arena(&pair.dir, 0), 200_000);
    let server = pair.serve(&["--local-size", "1M"]);
    pair.upload(&server, 200..400);
    verify(&server.client(), 0..400);
    assert!(!fs::exists(arena(&pair.dir, 1)).unwrap());
}

#[test]
fn a_rotten_object_is_sent_again_once_it_and_the_mark_are_deleted() {
    let pair = Pair::with(0..100);
    flip(arena(&pair.remote, 1), 5000);
    pair.sandbox.venti(&["check", "--remote", &pair.dir]).exits(1);
    fs::remove_file(arena(&pair.remote, 1)).unwrap();
    fs::remove_file(format!("{}/mark", pair.dir)).unwrap();
    pair.upload(&pair.serve(&[]), 0..1);
    pair.recovers(0..100);
}

#[test]
fn lost_pieces_are_reported_and_sent_again() {
    let pair = Pair::with(0..2);
    let server = pair.serve(&[]);
    pair.upload(&server, 2..4);
    pair.sandbox.venti(&["check", "--remote", &pair.dir]).ok();
    for (lost, next) in [(0, 4), (2, 5)] {
        fs::remove_file(&files(format!("{}/tails", pair.remote))[lost]).unwrap();
        pair.sandbox.venti_fails(&["check", "--remote", &pair.dir], "missing or damaged");
        pair.upload(&server, next..next + 1);
        pair.sandbox.venti(&["check", "--remote", &pair.dir]).ok();
    }
    pair.recovers(0..6);
    flip(files(format!("{}/tails", pair.remote)).last().unwrap(), 5000);
    pair.sandbox.venti_fails(&["check", "--remote", &pair.dir], "missing or damaged");
    fs::remove_dir_all(&pair.remote).unwrap();
    fs::create_dir(&pair.remote).unwrap();
    pair.sandbox.venti_fails(&["check", "--remote", &pair.dir], "copy is not there");
}

#[test]
fn no_change_of_remote_strands_an_arena() {
    let pair = Pair::with(0..3);
    let [second, third] =
        ["second", "third"].map(|name| format!("file://{}", pair.sandbox.path_str(name)));
    let server = pair.serve(&["--remote", &second]);
    pair.upload(&server, 3..100);
    server.stop();
    fs::remove_file(arena(&pair.dir, 1)).unwrap();
    assert_contains(&pair.refuses(&["--remote", &pair.url]), "0000000001 is neither here nor");
    assert_contains(&pair.refuses(&["--remote", &third]), "0000000001 is neither here nor");
    assert_contains(&pair.refuses(&["--remote", "none"]), "only in the remote");
    verify(&pair.serve(&[]).client(), 0..100);

    // An arena that is lost for good must not keep the others from a new remote.
    fs::write(arena(&pair.dir, 1), "").unwrap();
    pair.upload(&pair.serve(&["--remote", &third]), 100..101);
    verify(&pair.sandbox.serve("new", &["--remote", &third]).client(), 70..101);
}

#[test]
fn an_outage_is_not_a_loss() {
    let pair = Pair::with(0..100);
    let server = pair.serve(&[]);
    let away = pair.sandbox.path_str("corrupt");
    let root = archive(&server.client(), "name", 0..100, None).to_string();
    server.stop();
    flip(arena(&pair.dir, 0), 5000);
    fs::remove_file(arena(&pair.dir, 1)).unwrap();
    fs::rename(&pair.remote, &away).unwrap();
    let server = pair.serve(&[]);
    let other = pair.sandbox.serve("other", &[]);
    for number in [0, 40] {
        assert!(!fetch(&server.client(), number).unwrap_err().is_loss());
    }
    assert!(fetch(&server.client(), 1000).unwrap_err().is_loss());
    pair.sandbox.venti_fails(&["copy", "-i", server.addr(), other.addr(), &root], "for now");
    fs::rename(&away, &pair.remote).unwrap();
    pair.sandbox.venti(&["copy", "-f", server.addr(), other.addr(), &root]).ok();
    verify(&other.client(), 0..100);
}

#[test]
fn lost_settings_do_not_end_the_uploads_unnoticed() {
    let pair = Pair::with(0..100);
    let index = files(format!("{}/index", pair.dir));
    for run in &index {
        fs::remove_file(run).unwrap();
    }
    fs::remove_file(format!("{}/settings", pair.dir)).unwrap();
    fs::remove_file(arena(&pair.dir, 0)).unwrap();
    pair.sandbox.venti_fails(&["sync", "-h", &pair.dir], "run `venti serve` once");
    pair.sandbox.venti_fails(&["rebuild-index", &pair.dir], "run `venti serve` once");
    let without_settings = pair.serve(&[]);
    assert_contains(&without_settings.log(), "arena 0000000000 is missing");
    without_settings.stop();
    verify(&pair.serve(&["--remote", &pair.url]).client(), 0..100);
}

#[test]
fn other_files_beside_the_index_are_left_alone() {
    let pair = Pair::with(0..3);
    let names = ["thesis.txt", "a name that is 33 characters long", "draft.new"];
    let others = names.map(|name| format!("{}/index/{name}", pair.dir));
    for path in &others {
        fs::write(path, "precious").unwrap();
    }
    pair.serve(&[]).stop();
    pair.sandbox.venti(&["rebuild-index", &pair.dir]).ok();
    pair.sandbox.venti(&["check", &pair.dir]).ok();
    assert!(others.iter().all(|path| fs::read(path).unwrap() == b"precious"));
}
