//! The commands other than `serve`.

mod venti_common;

use std::process::Command;

use venti_common::*;
use ventistore::{BlockType, Score, Venti};

#[test]
fn usage_follows_the_contract() {
    let command = fossilfs::venti::command();
    for name in command.get_subcommands().map(|command| command.get_name()) {
        says(&ok(&[name, "-h"]), "Examples:");
    }
    assert_eq!(ok(&["--version"]), concat!("venti ", env!("CARGO_PKG_VERSION")));
    let scratch = Scratch::new();
    let dir = &scratch.path("store");
    for args in [
        &["read"][..],
        &["write", "-t", "17"],
        &["sync", "-h", "a b"],
        &["serve", dir, "-a", "tls!127.0.0.1!0"],
        &["serve", dir, "-a", ANY_PORT, "--local-size", "1k"],
    ] {
        fails_with(&mut venti(args), b"", 2);
    }
    says(&fails(&["read", "-h", dir, "vac:12"]), "venti: \"vac:12\" is not a score");
    for tool in ["check", "stats", "roots", "rebuild-index"] {
        says(&fails(&[tool, dir]), "is no Venti store");
    }
    assert!(!std::path::Path::new(dir).exists());
}

#[test]
fn single_blocks_go_in_and_out() {
    let scratch = Scratch::new();
    let dir = &scratch.path("store");
    let score = ok_with(&mut venti(&["write", "-zt", "8", "-h", dir]), b"abc\0\0");
    assert_eq!(score, Score::of(b"abc").to_string());
    let found = run_with(&mut venti(&["read", "-h", dir, &score]), b"");
    assert_eq!(
        (found.stdout, found.stderr),
        (b"abc".into(), format!("venti read -t 8 {score}\n").into())
    );
    says(&fails(&["read", "-h", dir, "-t", "0", &score]), "no block");
    says(&fails_with(&mut venti(&["write", "-h", dir]), &[1; 57_345], 1), "use vac");
    says(&fails(&["sync", "--remote", "-h", dir]), "has no remote");

    for args in [&["read", "-t", "8", "-h", dir, &score][..], &["stats", dir]] {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        let output = venti(args).stdout(writer).output().unwrap();
        assert_eq!((output.status.code(), output.stderr), (Some(1), Vec::new()));
    }
}

#[test]
fn damage_is_found_named_and_healed() {
    let scratch = Scratch::new();
    let dir = &scratch.path("store");
    let server = Server::start(dir, &["--arena-size", "1M", "--cache", "0"]);
    store(&server.client(), (0..400).chain(0..100)).unwrap();
    let stats = json(&["stats", dir]);
    assert_eq!([&stats["blocks"], &stats["bytes_in"], &stats["arenas"]], [400, 500 * 8192, 4]);
    assert_eq!(stats["duplicate_ratio"], 1.25);

    flip(format!("{dir}/arenas/0000000001"), 200_000);
    says(
        &fails(&["check", dir]),
        "arena 0000000001: bytes 131507 to 262977 are damaged: 16 block(s) lost",
    );
    let errors: Vec<_> = (0..400).filter_map(|n| fetch(&server.client(), n).err()).collect();
    assert_eq!(errors.len(), 16);
    says(&errors[0].to_string(), "arena 0000000001 at byte 131507");
    store(&server.client(), 0..400).unwrap();
    verify(&server.client(), 0..400);
    says(&ok(&["check", dir]), "healed");

    says(&fails(&["rebuild-index", dir]), "already served");
    server.stop();
    files(format!("{dir}/index")).iter().for_each(|run| flip(run, 2000));
    says(&fails(&["check", dir]), "rebuild-index");
    assert_eq!(ok(&["rebuild-index", dir]), "indexed 416 block(s)");
    assert_eq!(json(&["check", dir])["problems"].as_array().unwrap().len(), 1);
    verify(&client(dir), 0..400);
}

#[test]
fn roots_are_listed_with_time_name_and_predecessor() {
    let scratch = Scratch::new();
    let dir = &scratch.path("store");
    let server = Server::start(dir, &["--arena-size", "64k"]);
    let first = archive(&server.client(), "first\x1b[2J", 0..20, None);
    let second = archive(&server.client(), "second", 10..40, Some(first));
    ok_with(&mut venti(&["write", "-t", "16", "-h", dir]), b"junk");
    let roots = json(&["roots", dir]);
    assert_eq!(roots[0]["score"], format!("vac:{first}"));
    assert_eq!(
        [&roots[1]["score"], &roots[1]["prev"]],
        [&format!("vac:{second}"), &format!("vac:{first}")]
    );
    assert_eq!(roots[1]["name"], "second");
    assert!(roots[1]["time"].as_str().unwrap() > "2025");
    says(roots[2]["error"].as_str().unwrap(), "not 300");
    says(&ok(&["roots", dir]), "first\u{fffd}[2J");
}

#[test]
fn copy_takes_whole_trees_and_resumes() {
    let scratch = Scratch::new();
    let [from, to, third] = ["from", "to", "third"].map(|name| scratch.path(name));
    let source = Server::start(&from, &["--cache", "0"]);
    let first = archive(&source.client(), "first", 0..1000, None);
    let second = archive(&source.client(), "second", 1000..1010, Some(first)).to_string();
    let copy =
        |flags: &str, to: &str| run_with(&mut venti(&["copy", flags, &from, to, &second]), b"");
    let said = |output: std::process::Output, status| {
        assert_eq!(output.status.code(), Some(status), "{output:?}");
        String::from_utf8([output.stdout, output.stderr].concat()).unwrap()
    };

    // Damage stops a copy part of the way through.
    flip(format!("{from}/arenas/0000000000"), 7_500_000);
    says(&said(copy("-v", &to), 1), "cannot read block");
    assert_eq!(json(&["roots", &to]), serde_json::json!([]));
    says(&said(copy("-i", &scratch.path("holes")), 1), "16 unreadable");
    let rewritten = said(copy("-r", &third), 1);
    let rewritten = rewritten.lines().next().unwrap();
    assert!(rewritten.starts_with("vac:") && !rewritten.contains(&second));
    ok(&["copy", &third, &scratch.path("fourth"), rewritten]);
    assert_eq!(json(&["stats", &scratch.path("fourth")])["blocks"], 1019 - 16);

    flip(format!("{from}/arenas/0000000000"), 7_500_000);
    let before = json(&["stats", &to])["blocks"].as_u64().unwrap();
    assert!(before > 400);
    says(&said(copy("-fv", &to), 0), &format!("{} block(s) written", 1019 - before));
    verify(&client(&to), 0..1010);
    says(&said(copy("-fv", &to), 0), "0 block(s) written, 1 already there");
}

#[test]
fn copy_is_quick_on_a_tree_that_names_one_block_for_ever() {
    let scratch = Scratch::new();
    let from = scratch.path("from");
    let to = scratch.path("to");
    let _source = Server::start(&from, &[]);
    let mut out = client(&from).writer();
    let mut score = out.write(BlockType::DATA, b"leaf").unwrap();
    for level in 1..=7 {
        score = out.write(BlockType::from_number(level).unwrap(), &score.0.repeat(100)).unwrap();
    }
    out.sync().unwrap();
    ok(&["copy", &from, &to, &score.to_string()]);
    ok(&["copy", "-m", "-t", "7", &from, &to, &score.to_string()]);
    assert_eq!(json(&["stats", &to])["blocks"], 8);
}

#[test]
fn a_trace_holds_no_scores_and_replays_its_pattern() {
    let scratch = Scratch::new();
    let trace = &scratch.path("trace");
    store(&client(&scratch.path("store")), 0..5).unwrap();
    let server = Server::start(&scratch.path("store"), &["--trace", trace]);
    store(&server.client(), (5..25).chain(5..10)).unwrap();
    verify(&server.client(), 0..10);
    fetch(&server.client(), 99).unwrap_err();
    server.stop();
    let text = std::fs::read_to_string(trace).unwrap();
    assert!((0..25).all(|n| !text.contains(&Score::of(&block(n)).to_string()[..10])));

    let other = Server::start(&scratch.path("other"), &["--http", ANY_PORT]);
    assert_eq!(json(&["bench", "-h", other.addr(), "--replay", trace])[1]["requests"], 37);
    let seen = ["blocks", "duplicate_bytes", "reads_total", "errors_total"]
        .map(|name| metric(&other, name));
    assert_eq!(seen, [25, 5 * 8192, 11, 1]);
    std::fs::write(trace, text + "nonsense\n").unwrap();
    says(&fails(&["bench", "--replay", trace]), "line 39");
}

#[test]
fn bench_runs_every_workload() {
    let figures = json(&["bench", "--size", "1M", "-b", "1k"]);
    let bytes: Vec<_> =
        figures.as_array().unwrap().iter().map(|row| row["bytes"].as_u64().unwrap()).collect();
    assert_eq!(bytes, [[1 << 16; 5], [1 << 20; 5]].concat());
}

#[test]
fn a_proxy_keeps_what_it_reads_and_passes_writes_on() {
    let scratch = Scratch::new();
    let far_dir = scratch.path("far");
    let near_dir = scratch.path("near");
    let far_addr = format!("unix!{}", scratch.path("socket"));
    let start_far = || Server::start(&far_dir, &["-a", &far_addr, "--http", ANY_PORT]);
    let far = start_far();
    let near = Server::start(&near_dir, &["--upstream", &far_addr, "--local-size", "12M"]);
    store(&near.client(), 0..3000).unwrap();
    drop(far);
    let far = start_far();
    verify(&near.client(), 0..3000);
    assert_eq!(metric(&far, "reads_total"), 3000);
    assert!(bytes_in(format!("{near_dir}/arenas")) <= 12 << 20);
    says(&fetch(&near.client(), 3000).unwrap_err().to_string(), "no block");

    // The newest are still here after a restart, and the oldest are fetched again.
    near.stop();
    let near = Server::start(&near_dir, &[]);
    verify(&near.client(), 0..50);
    verify(&near.client(), 0..50);
    assert_eq!(metric(&far, "reads_total"), 3051);
    says(&ok(&["check", &near_dir]), "sound");

    far.stop();
    verify(&near.client(), 0..50);
    says(&store(&near.client(), 4000..4001).unwrap_err().to_string(), &far_addr);
    says(
        &fails(&["serve", &far_dir, "-a", ANY_PORT, "--upstream", near.addr()]),
        "needs a new directory",
    );
    let _far = start_far();
    eventually("the proxy takes writes again", || store(&near.client(), 4000..4001).is_ok());
}

/// The store in `tests/venti_v1` must open in every later release.
#[test]
fn a_store_of_the_first_release_opens() {
    let scratch = Scratch::new();
    let sample = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/venti_v1");
    let all = scratch.path("all");
    assert!(Command::new("cp").args(["-r", sample, &all]).status().unwrap().success());
    let kept = format!("{all}/store");
    let restored = scratch.path("restored");
    says(&ok(&["check", &kept]), "sound");
    let remote = format!("file://{all}/remote");
    let key = format!("{all}/key");
    for (dir, options) in
        [(&kept, &[][..]), (&restored, &["--remote", &remote, "--key-file", &key])]
    {
        let server = Server::start(dir, options);
        let text = (1..=3000).map(|n| format!("{n}\n")).collect::<String>();
        for data in [text.as_bytes(), b"the open arena\n"] {
            assert_eq!(server.client().read(Score::of(data), BlockType::DATA).unwrap(), data);
        }
        assert_eq!(json(&["roots", dir])[0]["name"], "first release");
        store(&server.client(), 0..20).unwrap();
        assert!(!server.log().contains("WARN"), "{}", server.log());
        server.stop();
        says(&ok(&["check", dir]), "sound: 25 block(s)");
    }
}
