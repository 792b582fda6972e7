//! The commands other than `serve`.

use ventistore::{BlockType, Score, Venti};

use crate::harness::blocks::{archive, block, client, fetch, store, verify};
use crate::harness::files::{bytes_in, files, flip};
use crate::harness::{ANY_PORT, Run, Sandbox, assert_contains, eventually};

#[test]
fn usage_follows_the_contract() {
    let sandbox = Sandbox::new();
    let command = fossilfs::venti::command();
    for name in command.get_subcommands().map(|command| command.get_name()) {
        assert_contains(&sandbox.venti(&[name, "-h"]).ok(), "Examples:");
    }
    assert_eq!(sandbox.venti(&["--version"]).ok(), concat!("venti ", env!("CARGO_PKG_VERSION")));
    let dir = &sandbox.path_str("store");
    for args in [
        &["read"][..],
        &["write", "-t", "17"],
        &["sync", "-h", "a b"],
        &["serve", dir, "-a", "tls!127.0.0.1!0"],
        &["serve", dir, "-a", ANY_PORT, "--local-size", "1k"],
    ] {
        sandbox.venti(args).exits(2);
    }
    sandbox.venti_fails(&["read", "-h", dir, "vac:12"], "venti: \"vac:12\" is not a score");
    for tool in ["check", "stats", "roots", "rebuild-index"] {
        sandbox.venti_fails(&[tool, dir], "is no Venti store");
    }
    assert!(!std::path::Path::new(dir).exists());
}

#[test]
fn single_blocks_go_in_and_out() {
    let sandbox = Sandbox::new();
    let dir = &sandbox.path_str("store");
    let score = sandbox.venti(&["write", "-zt", "8", "-h", dir]).ok_with(b"abc\0\0");
    assert_eq!(score, Score::of(b"abc").to_string());
    let found = sandbox.venti(&["read", "-h", dir, &score]).run();
    assert_eq!(
        (found.stdout, found.stderr),
        (b"abc".into(), format!("venti read -t 8 {score}\n").into())
    );
    sandbox.venti_fails(&["read", "-h", dir, "-t", "0", &score], "no block");
    assert_contains(&sandbox.venti(&["write", "-h", dir]).exits_with(1, &[1; 57_345]), "use vac");
    sandbox.venti_fails(&["sync", "--remote", "-h", dir], "has no remote");

    for args in [&["read", "-t", "8", "-h", dir, &score][..], &["stats", dir]] {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        let output = sandbox.venti(args).stdout(writer).output().unwrap();
        assert_eq!((output.status.code(), output.stderr), (Some(1), Vec::new()));
    }
}

#[test]
fn damage_is_found_named_and_healed() {
    let sandbox = Sandbox::new();
    let dir = &sandbox.path_str("store");
    let server = sandbox.serve(dir, &["--arena-size", "1M", "--cache", "0"]);
    store(&server.client(), (0..400).chain(0..100)).unwrap();
    let stats = sandbox.venti_json(&["stats", dir]);
    assert_eq!([&stats["blocks"], &stats["bytes_in"], &stats["arenas"]], [400, 500 * 8192, 4]);
    assert_eq!(stats["duplicate_ratio"], 1.25);

    flip(format!("{dir}/arenas/0000000001"), 200_000);
    sandbox.venti_fails(
        &["check", dir],
        "arena 0000000001: bytes 131507 to 262977 are damaged: 16 block(s) lost",
    );
    let errors: Vec<_> = (0..400).filter_map(|n| fetch(&server.client(), n).err()).collect();
    assert_eq!(errors.len(), 16);
    assert_contains(&errors[0].to_string(), "arena 0000000001 at byte 131507");
    store(&server.client(), 0..400).unwrap();
    verify(&server.client(), 0..400);
    assert_contains(&sandbox.venti(&["check", dir]).ok(), "healed");

    sandbox.venti_fails(&["rebuild-index", dir], "already served");
    server.stop();
    for run in files(format!("{dir}/index")) {
        flip(run, 2000);
    }
    sandbox.venti_fails(&["check", dir], "rebuild-index");
    assert_eq!(sandbox.venti(&["rebuild-index", dir]).ok(), "indexed 416 block(s)");
    assert_eq!(sandbox.venti_json(&["check", dir])["problems"].as_array().unwrap().len(), 1);
    verify(&client(dir), 0..400);
}

#[test]
fn roots_are_listed_with_time_name_and_predecessor() {
    let sandbox = Sandbox::new();
    let dir = &sandbox.path_str("store");
    let server = sandbox.serve(dir, &["--arena-size", "64k"]);
    let first = archive(&server.client(), "first\x1b[2J", 0..20, None);
    let second = archive(&server.client(), "second", 10..40, Some(first));
    sandbox.venti(&["write", "-t", "16", "-h", dir]).ok_with(b"junk");
    let roots = sandbox.venti_json(&["roots", dir]);
    assert_eq!(roots[0]["score"], format!("vac:{first}"));
    assert_eq!(
        [&roots[1]["score"], &roots[1]["prev"]],
        [&format!("vac:{second}"), &format!("vac:{first}")]
    );
    assert_eq!(roots[1]["name"], "second");
    assert!(roots[1]["time"].as_str().unwrap() > "2025");
    assert_contains(roots[2]["error"].as_str().unwrap(), "not 300");
    assert_contains(&sandbox.venti(&["roots", dir]).ok(), "first\u{fffd}[2J");
}

#[test]
fn copy_takes_whole_trees_and_resumes() {
    let sandbox = Sandbox::new();
    let [from, to, third] = ["from", "to", "third"].map(|name| sandbox.path_str(name));
    let source = sandbox.serve(&from, &["--cache", "0"]);
    let first = archive(&source.client(), "first", 0..1000, None);
    let second = archive(&source.client(), "second", 1000..1010, Some(first)).to_string();
    let copy = |flags: &str, to: &str| sandbox.venti(&["copy", flags, &from, to, &second]).run();
    let said = |output: std::process::Output, status| {
        assert_eq!(output.status.code(), Some(status), "{output:?}");
        String::from_utf8([output.stdout, output.stderr].concat()).unwrap()
    };

    // Damage stops a copy part of the way through.
    flip(format!("{from}/arenas/0000000000"), 7_500_000);
    assert_contains(&said(copy("-v", &to), 1), "cannot read block");
    assert_eq!(sandbox.venti_json(&["roots", &to]), serde_json::json!([]));
    assert_contains(&said(copy("-i", &sandbox.path_str("holes")), 1), "16 unreadable");
    let rewritten = said(copy("-r", &third), 1);
    let rewritten = rewritten.lines().next().unwrap();
    assert!(rewritten.starts_with("vac:") && !rewritten.contains(&second));
    sandbox.venti(&["copy", &third, &sandbox.path_str("fourth"), rewritten]).ok();
    assert_eq!(sandbox.venti_json(&["stats", &sandbox.path_str("fourth")])["blocks"], 1019 - 16);

    flip(format!("{from}/arenas/0000000000"), 7_500_000);
    let before = sandbox.venti_json(&["stats", &to])["blocks"].as_u64().unwrap();
    assert!(before > 400);
    assert_contains(&said(copy("-fv", &to), 0), &format!("{} block(s) written", 1019 - before));
    verify(&client(&to), 0..1010);
    assert_contains(&said(copy("-fv", &to), 0), "0 block(s) written, 1 already there");
}

#[test]
fn copy_is_quick_on_a_tree_that_names_one_block_for_ever() {
    let sandbox = Sandbox::new();
    let from = sandbox.path_str("from");
    let to = sandbox.path_str("to");
    let _source = sandbox.serve(&from, &[]);
    let mut out = client(&from).writer();
    let mut score = out.write(BlockType::DATA, b"leaf").unwrap();
    for level in 1..=7 {
        score = out.write(BlockType::from_number(level).unwrap(), &score.0.repeat(100)).unwrap();
    }
    out.sync().unwrap();
    sandbox.venti(&["copy", &from, &to, &score.to_string()]).ok();
    sandbox.venti(&["copy", "-m", "-t", "7", &from, &to, &score.to_string()]).ok();
    assert_eq!(sandbox.venti_json(&["stats", &to])["blocks"], 8);
}

#[test]
fn a_trace_holds_no_scores_and_replays_its_pattern() {
    let sandbox = Sandbox::new();
    let trace = &sandbox.path_str("trace");
    store(&client(&sandbox.path_str("store")), 0..5).unwrap();
    let server = sandbox.serve("store", &["--trace", trace]);
    store(&server.client(), (5..25).chain(5..10)).unwrap();
    verify(&server.client(), 0..10);
    fetch(&server.client(), 99).unwrap_err();
    server.stop();
    let text = std::fs::read_to_string(trace).unwrap();
    assert!((0..25).all(|n| !text.contains(&Score::of(&block(n)).to_string()[..10])));

    let other = sandbox.serve("other", &["--http", ANY_PORT]);
    let replayed = sandbox.venti_json(&["bench", "-h", other.addr(), "--replay", trace]);
    assert_eq!(replayed[1]["requests"], 37);
    let seen =
        ["blocks", "duplicate_bytes", "reads_total", "errors_total"].map(|name| other.metric(name));
    assert_eq!(seen, [25, 5 * 8192, 11, 1]);
    std::fs::write(trace, text + "nonsense\n").unwrap();
    sandbox.venti_fails(&["bench", "--replay", trace], "line 39");
}

#[test]
fn bench_runs_every_workload() {
    let sandbox = Sandbox::new();
    let figures = sandbox.venti_json(&["bench", "--size", "1M", "-b", "1k"]);
    let bytes: Vec<_> =
        figures.as_array().unwrap().iter().map(|row| row["bytes"].as_u64().unwrap()).collect();
    assert_eq!(bytes, [[1 << 16; 5], [1 << 20; 5]].concat());
}

#[test]
fn a_proxy_keeps_what_it_reads_and_passes_writes_on() {
    let sandbox = Sandbox::new();
    let far_dir = sandbox.path_str("far");
    let near_dir = sandbox.path_str("near");
    let far_addr = format!("unix!{}", sandbox.path_str("socket"));
    let start_far = || sandbox.serve(&far_dir, &["-a", &far_addr, "--http", ANY_PORT]);
    let far = start_far();
    let near = sandbox.serve(&near_dir, &["--upstream", &far_addr, "--local-size", "12M"]);
    store(&near.client(), 0..3000).unwrap();
    drop(far);
    let far = start_far();
    verify(&near.client(), 0..3000);
    assert_eq!(far.metric("reads_total"), 3000);
    assert!(bytes_in(format!("{near_dir}/arenas")) <= 12 << 20);
    assert_contains(&fetch(&near.client(), 3000).unwrap_err().to_string(), "no block");

    // The newest are still here after a restart, and the oldest are fetched again.
    near.stop();
    let near = sandbox.serve(&near_dir, &[]);
    verify(&near.client(), 0..50);
    verify(&near.client(), 0..50);
    assert_eq!(far.metric("reads_total"), 3051);
    assert_contains(&sandbox.venti(&["check", &near_dir]).ok(), "sound");

    far.stop();
    verify(&near.client(), 0..50);
    assert_contains(&store(&near.client(), 4000..4001).unwrap_err().to_string(), &far_addr);
    sandbox.venti_fails(
        &["serve", &far_dir, "-a", ANY_PORT, "--upstream", near.addr()],
        "needs a new directory",
    );
    let _far = start_far();
    eventually("the proxy takes writes again", || store(&near.client(), 4000..4001).is_ok());
}

/// The store in `tests/venti_v1` must open in every later release.
#[test]
fn a_store_of_the_first_release_opens() {
    let sandbox = Sandbox::new();
    let sample = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/venti_v1");
    let all = sandbox.path_str("all");
    sandbox.program("cp").args(["-r", sample, &all]).ok();
    let kept = format!("{all}/store");
    let restored = sandbox.path_str("restored");
    assert_contains(&sandbox.venti(&["check", &kept]).ok(), "sound");
    let remote = format!("file://{all}/remote");
    let key = format!("{all}/key");
    for (dir, options) in
        [(&kept, &[][..]), (&restored, &["--remote", &remote, "--key-file", &key])]
    {
        let server = sandbox.serve(dir, options);
        let text = (1..=3000).map(|n| format!("{n}\n")).collect::<String>();
        for data in [text.as_bytes(), b"the open arena\n"] {
            assert_eq!(server.client().read(Score::of(data), BlockType::DATA).unwrap(), data);
        }
        assert_eq!(sandbox.venti_json(&["roots", dir])[0]["name"], "first release");
        store(&server.client(), 0..20).unwrap();
        assert!(!server.log().contains("WARN"), "{}", server.log());
        server.stop();
        assert_contains(&sandbox.venti(&["check", dir]).ok(), "sound: 25 block(s)");
    }
}
