//! What `vac` leaves out, and what it says about that.

use crate::harness::xattr::set_xattr;
use crate::harness::{Sandbox, assert_contains};

const MARK: &str = "user.fossil.noarchive";

/// Runs `vac ARGS`, which must succeed. Returns the stored paths, and its messages.
#[track_caller]
fn stored(sandbox: &Sandbox, args: &str) -> (String, String) {
    let said = sandbox.exits(0, &format!("vac -f score {args}"));
    (sandbox.ok("unvac -t score").replace('\n', " "), said)
}

fn with_files(names: &str) -> Sandbox {
    let sandbox = Sandbox::new().with_server();
    names.split(' ').for_each(|name| sandbox.put(name, name));
    sandbox
}

#[test]
fn gitignore_patterns_start_inside_each_path() {
    let sandbox =
        with_files("p/.env p/a.log p/p p/sub/.env p/sub/keep.log p/sub/p p/target/x q.log");
    let rules = "\u{feff}*.log\r\n!keep.log\r\n/p\r\ntarget/\r\n";
    sandbox.put("rules", rules.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>());
    let (paths, said) = stored(&sandbox, "--ignore .env --ignore !a.log --ignore-file rules p");
    assert_eq!((&paths[..], &said[..]), ("p/ p/a.log p/sub/ p/sub/keep.log p/sub/p", ""));

    let (paths, said) = stored(&sandbox, "--ignore *.log --ignore p/target q.log p/target");
    assert_eq!(paths, "target/ target/x");
    assert_contains(&said, "q.log: left out: it matches \"*.log\"");
    assert_contains(&said, "\"p/target\" matched nothing");

    assert_contains(&sandbox.exits(2, "vac --ignore [a p"), "the pattern ([a)");
    sandbox.put("rules", b"ok\ncaf\xe9\n");
    assert_contains(&sandbox.exits(1, "vac --ignore-file rules p"), "rules: line 2");
    assert_contains(&sandbox.exits(1, "vac --ignore-file absent p"), "absent: No such file");
}

#[test]
fn fossilignore_files_apply_only_on_request() {
    let sandbox = with_files("p/a.o p/d/b.o p/d/top p/e/c.o p/top");
    sandbox.put("p/.fossilignore", "*.o\n/top\n.fossilignore\n");
    sandbox.put("p/d/.fossilignore", "!b.o\n!c.o\n");
    let (paths, said) = stored(&sandbox, "p");
    assert_eq!(paths.split(' ').count(), 10);
    assert_eq!(said, "vac: p/.fossilignore: its patterns apply only with --fossilignore\n");
    assert_eq!(stored(&sandbox, "--fossilignore p").0, "p/ p/d/ p/d/b.o p/d/top p/e/");
    assert_eq!(stored(&sandbox, "--fossilignore --ignore d p").0, "p/ p/e/");
    sandbox.put("p/d/.fossilignore", "[\n");
    assert_contains(&sandbox.exits(1, "vac --fossilignore p"), "p/d/.fossilignore: line 1");
}

#[test]
fn of_a_cache_only_its_tag_is_stored() {
    let sandbox = with_files("p/cache/x p/fake/CACHEDIR.TAG p/fake/x");
    sandbox.put("p/cache/CACHEDIR.TAG", "Signature: 8a477f597d28d172789f06886806bc55\n");
    assert_eq!(
        stored(&sandbox, "--exclude-caches p").0,
        "p/ p/cache/ p/cache/CACHEDIR.TAG p/fake/ p/fake/CACHEDIR.TAG p/fake/x"
    );
    assert_contains(&stored(&sandbox, "p").0, "p/cache/x");
}

#[test]
fn marked_files_stay_out_even_if_the_old_archive_has_them() {
    let sandbox = with_files("p/key p/open p/private/key");
    for name in ["p/key", "p/private"] {
        set_xattr(sandbox.path(name), MARK, b"").unwrap();
    }
    let (paths, said) = stored(&sandbox, "--include-noarchive p");
    assert_eq!((&paths[..], &said[..]), ("p/ p/key p/open p/private/ p/private/key", ""));
    let (paths, said) = stored(&sandbox, "-q -d score p");
    assert_eq!(paths, "p/ p/open p/private/");
    assert_contains(&said, &format!("p/key: left out: it has the attribute {MARK}"));
    assert_contains(&said, "p/private: stored empty");
    assert_eq!(
        sandbox.sh("cd p/private; vac -f ../../score . 2>/dev/null; unvac -t ../../score"),
        ""
    );
}

#[test]
fn a_mount_and_its_history_are_entered_only_with_notice() {
    let sandbox = Sandbox::new().with_server();
    sandbox.sh("mkdir -p p/m p/archive p/active p/snapshot; touch p/archive/x");
    sandbox.sh("fossil mount p/m; echo x > p/m/active/x; fossil snap p/m");
    let (paths, said) = stored(&sandbox, "p");
    assert_contains(&paths, "p/m/active/x");
    assert_contains(&said, "vac: p/m/snapshot: this is a mount's history");
    assert!(!said.contains("p/archive"), "{said}");
    assert_eq!(stored(&sandbox, "p/m/active").1, "");
    let (paths, said) = stored(&sandbox, "--one-file-system p");
    assert_eq!(
        (&paths[..], &said[..]),
        ("p/ p/active/ p/archive/ p/archive/x p/m/ p/snapshot/", "")
    );
    assert_contains(&stored(&sandbox, "--one-file-system p/archive p/m/active").0, "active/x");
}

#[test]
fn a_dry_run_lists_and_explains_and_needs_no_venti() {
    let sandbox = Sandbox::new();
    for name in ["p/a", "p/b.o", "p/d/c", "p/d/junk"] {
        sandbox.put(name, "12345");
    }
    sandbox.put("rules", "\n*.o\n");
    let line = "vac -n -f score -e .../junk --ignore-file rules p";
    assert_eq!(sandbox.ok(line), "p/\np/a\np/d/\np/d/c");
    let said = sandbox.exits(0, line);
    assert_contains(&said, "p/b.o: left out: it matches \"*.o\" (rules:2)");
    assert_contains(&said, "p/d/junk: left out: it matches \".../junk\"");
    let summary = sandbox.json(line);
    assert_eq!((&summary["bytes"], &summary["paths"][3]), (&10.into(), &"p/d/c".into()));
    assert!(!sandbox.path("score").exists() && !sandbox.path("home/venti").exists());
}

#[test]
fn arguments_that_do_nothing_are_pointed_out() {
    let sandbox = with_files("p/.env p/sub/.env p/sub/cache/x");
    let said = sandbox.sh("cd p; vac -q -f ../score -e .../.env -e '**/x' . 2>&1");
    assert_contains(&said, "\".../.env\" did not exclude .env");
    assert_contains(&said, "\"**/x\" did not exclude sub/cache/x");
    assert_contains(&said, "-q has no effect without -a or -d");
    assert_contains(&sandbox.exits(0, "unvac -t -C out score"), "-C has no effect on a listing");
    sandbox.sh("ln -s p link; vac -f score link");
    assert_contains(&sandbox.exits(0, "unvac -c score link"), "link: nothing is written");
}
