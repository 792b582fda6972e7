//! Damage and mistakes around the remote copy: none may cost a block that still has a sound copy.

mod venti_common;

use std::fs;

use venti_common::*;
use ventistore::Score;

/// A store with small arenas, and its remote.
struct Pair {
    scratch: Scratch,
    dir: String,
    remote: String,
    url: String,
}

impl Pair {
    /// The blocks are in both, and no server runs.
    fn with(blocks: std::ops::Range<u64>) -> Pair {
        let scratch = Scratch::new();
        let dir = scratch.path("store");
        let remote = scratch.path("remote");
        let pair = Pair { url: format!("file://{remote}"), scratch, dir, remote };
        let server = pair.serve(&["--remote", &pair.url, "--arena-size", "256k"]);
        upload(&server, blocks);
        server.stop();
        pair
    }

    fn serve(&self, options: &[&str]) -> Server {
        Server::start(&self.dir, options)
    }

    fn refuses(&self, options: &[&str]) -> String {
        fails_with(venti(&["serve", &self.dir, "-a", ANY_PORT]).args(options), b"", 1)
    }

    /// Reads the blocks on a new machine.
    #[track_caller]
    fn recovers(&self, blocks: std::ops::Range<u64>) {
        let dir = self.scratch.path("new");
        verify(&Server::start(&dir, &["--remote", &self.url]).client(), blocks);
        ok(&["check", &dir]);
    }
}

fn upload(server: &Server, blocks: std::ops::Range<u64>) {
    store(&server.client(), blocks).unwrap();
    ok(&["sync", "--remote", "-h", server.addr()]);
}

fn arena(dir: &str, number: u32) -> String {
    format!("{dir}/arenas/{number:010}")
}

#[test]
fn a_remote_is_never_taken_for_a_store() {
    let pair = Pair::with(0..40);
    let before = files(&pair.remote);
    let score = Score::of(&block(0)).to_string();
    says(&fails(&["read", "-h", &pair.remote, &score]), "--remote file://");
    says(&fails(&["serve", &pair.remote, "-a", ANY_PORT]), "--remote file://");
    for command in ["roots", "check", "rebuild-index"] {
        says(&fails(&[command, &pair.remote]), "--remote file://");
    }
    assert_eq!(files(&pair.remote), before);
}

#[test]
fn rot_in_the_open_arena_is_covered_and_mended_by_its_pieces() {
    let pair = Pair::with(0..3);
    flip(arena(&pair.dir, 0), 5000);
    let server = pair.serve(&[]);
    verify(&server.client(), 0..3);
    upload(&server, 3..80);
    verify(&server.client(), 0..80);
    ok(&["check", "--local", &pair.dir]);
    pair.recovers(0..80);
}

#[test]
fn a_sound_arena_is_not_dropped_for_a_rotten_copy() {
    let pair = Pair::with(0..200);
    flip(arena(&pair.remote, 0), 5000);
    flip(arena(&pair.dir, 1), 5000);
    let server = pair.serve(&["--local-size", "1M"]);
    upload(&server, 200..210);
    assert!(!fs::exists(arena(&pair.dir, 0)).unwrap() && !fs::exists(arena(&pair.dir, 1)).unwrap());
    verify(&server.client(), 0..210);
    pair.recovers(0..210);
}

#[test]
fn an_arena_that_is_cut_short_before_it_is_sent_is_mended_by_its_pieces() {
    // After its header, within a record, and with nothing left of it.
    for cut in [Some(37), Some(20_000), None] {
        let pair = Pair::with(0..10);
        let away = pair.scratch.path("away");
        fs::rename(&pair.remote, &away).unwrap();
        let server = pair.serve(&[]);
        store(&server.client(), 10..80).unwrap();
        drop(server);
        fs::rename(&away, &pair.remote).unwrap();
        let first = arena(&pair.dir, 0);
        let file = fs::File::options().write(true).open(&first).unwrap();
        cut.map_or_else(|| fs::remove_file(&first), |len| file.set_len(len)).unwrap();
        upload(&pair.serve(&[]), 10..80);
        pair.recovers(0..80);
    }
}

#[test]
fn two_rotten_copies_both_stay_and_stop_nothing() {
    let pair = Pair::with(0..200);
    flip(arena(&pair.remote, 0), 5000);
    flip(arena(&pair.dir, 0), 200_000);
    let server = pair.serve(&["--local-size", "1M"]);
    upload(&server, 200..400);
    verify(&server.client(), 0..400);
    assert!(!fs::exists(arena(&pair.dir, 1)).unwrap());
}

#[test]
fn a_rotten_object_is_sent_again_once_it_and_the_mark_are_deleted() {
    let pair = Pair::with(0..100);
    flip(arena(&pair.remote, 1), 5000);
    fails(&["check", "--remote", &pair.dir]);
    fs::remove_file(arena(&pair.remote, 1)).unwrap();
    fs::remove_file(format!("{}/mark", pair.dir)).unwrap();
    upload(&pair.serve(&[]), 0..1);
    pair.recovers(0..100);
}

#[test]
fn lost_pieces_are_reported_and_sent_again() {
    let pair = Pair::with(0..2);
    let server = pair.serve(&[]);
    upload(&server, 2..4);
    ok(&["check", "--remote", &pair.dir]);
    for (lost, next) in [(0, 4), (2, 5)] {
        fs::remove_file(&files(format!("{}/tails", pair.remote))[lost]).unwrap();
        says(&fails(&["check", "--remote", &pair.dir]), "missing or damaged");
        upload(&server, next..next + 1);
        ok(&["check", "--remote", &pair.dir]);
    }
    pair.recovers(0..6);
    flip(files(format!("{}/tails", pair.remote)).last().unwrap(), 5000);
    says(&fails(&["check", "--remote", &pair.dir]), "missing or damaged");
    fs::remove_dir_all(&pair.remote).unwrap();
    fs::create_dir(&pair.remote).unwrap();
    says(&fails(&["check", "--remote", &pair.dir]), "copy is not there");
}

#[test]
fn no_change_of_remote_strands_an_arena() {
    let pair = Pair::with(0..3);
    let [second, third] =
        ["second", "third"].map(|name| format!("file://{}", pair.scratch.path(name)));
    let server = pair.serve(&["--remote", &second]);
    upload(&server, 3..100);
    server.stop();
    fs::remove_file(arena(&pair.dir, 1)).unwrap();
    says(&pair.refuses(&["--remote", &pair.url]), "0000000001 is neither here nor");
    says(&pair.refuses(&["--remote", &third]), "0000000001 is neither here nor");
    says(&pair.refuses(&["--remote", "none"]), "only in the remote");
    verify(&pair.serve(&[]).client(), 0..100);

    // An arena that is lost for good must not keep the others from a new remote.
    fs::write(arena(&pair.dir, 1), "").unwrap();
    upload(&pair.serve(&["--remote", &third]), 100..101);
    verify(&Server::start(&pair.scratch.path("new"), &["--remote", &third]).client(), 70..101);
}

#[test]
fn an_outage_is_not_a_loss() {
    let pair = Pair::with(0..100);
    let server = pair.serve(&[]);
    let away = pair.scratch.path("corrupt");
    let root = archive(&server.client(), "name", 0..100, None).to_string();
    server.stop();
    flip(arena(&pair.dir, 0), 5000);
    fs::remove_file(arena(&pair.dir, 1)).unwrap();
    fs::rename(&pair.remote, &away).unwrap();
    let server = pair.serve(&[]);
    let other = Server::start(&pair.scratch.path("other"), &[]);
    for number in [0, 40] {
        assert!(!fetch(&server.client(), number).unwrap_err().is_loss());
    }
    assert!(fetch(&server.client(), 1000).unwrap_err().is_loss());
    says(&fails(&["copy", "-i", server.addr(), other.addr(), &root]), "for now");
    fs::rename(&away, &pair.remote).unwrap();
    ok(&["copy", "-f", server.addr(), other.addr(), &root]);
    verify(&other.client(), 0..100);
}

#[test]
fn lost_settings_do_not_end_the_uploads_unnoticed() {
    let pair = Pair::with(0..100);
    let index = files(format!("{}/index", pair.dir));
    index.iter().for_each(|run| fs::remove_file(run).unwrap());
    fs::remove_file(format!("{}/settings", pair.dir)).unwrap();
    fs::remove_file(arena(&pair.dir, 0)).unwrap();
    says(&fails(&["sync", "-h", &pair.dir]), "run `venti serve` once");
    says(&fails(&["rebuild-index", &pair.dir]), "run `venti serve` once");
    let forgetful = pair.serve(&[]);
    says(&forgetful.log(), "arena 0000000000 is missing");
    forgetful.stop();
    verify(&pair.serve(&["--remote", &pair.url]).client(), 0..100);
}

#[test]
fn other_files_beside_the_index_are_left_alone() {
    let pair = Pair::with(0..3);
    let names = ["thesis.txt", "a name that is 33 characters long", "draft.new"];
    let others = names.map(|name| format!("{}/index/{name}", pair.dir));
    others.iter().for_each(|path| fs::write(path, "precious").unwrap());
    pair.serve(&[]).stop();
    ok(&["rebuild-index", &pair.dir]);
    ok(&["check", &pair.dir]);
    assert!(others.iter().all(|path| fs::read(path).unwrap() == b"precious"));
}
