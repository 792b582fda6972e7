//! Finding things again: `find`, `--at`, names, patches, and restoring from a score.

use serde_json::json;

use crate::harness::Sandbox;
use crate::harness::compare::{assert_same, contents};

#[test]
fn a_lost_file_is_found_by_part_of_its_name_and_restored_by_its_path() {
    let sandbox = Sandbox::mounted("");
    sandbox.sh("cd m/active; mkdir -p p/notes; echo one > p/notes/Plan.txt; echo w > p/work; fossil snap --name first
        echo two > p/notes/Plan.txt; fossil snap -a; rm -r p/notes; touch planet; fossil snap");
    let listed = |command: &str| {
        sandbox.sh(&format!("{command} | sed -E 's/^[-0-9]+ [:0-9]+/then/; s, +/.*/m/, ,'"))
    };
    assert_eq!(listed("fossil find plan m"), "then active/p/notes/Plan.txt\nnow active/planet");
    assert_eq!(
        listed("fossil find --deleted '*' m/active/p"),
        "then active/p/notes/\nthen active/p/notes/Plan.txt"
    );
    let found = sandbox.json("fossil find '*.txt' m/active/p/notes");
    assert_eq!(sandbox.get(found[0]["copy"].as_str().unwrap()), b"two\n");
    sandbox.fails("fossil find x m/active/typo", 1, &["never was"]);

    assert_eq!(
        sandbox.sh("fossil restore -n m/active/p/notes; ls m/active/p"),
        "added     ./\nadded     Plan.txt\nwork"
    );
    assert_eq!(sandbox.sh("cd m/active/p; fossil restore notes >&2; cat notes/*"), "two");
    assert_eq!(
        sandbox.sh("cd m/active/p/notes; fossil diff --at first Plan.txt"),
        "changed   Plan.txt"
    );
    assert_eq!(
        sandbox.json("fossil diff m/snapshot/first/p/notes/Plan.txt")[0]["path"],
        json!(".")
    );
    assert_eq!(sandbox.sh("fossil diff --at first m/active/planet"), "added     planet");
    assert_eq!(
        sandbox.sh("cat $(fossil history --at first m/active/p/notes/Plan.txt | awk '{print $4}')"),
        "one"
    );
    assert_eq!(
        sandbox.sh("cd m/active; fossil restore --at first p/notes/Plan.txt . >&2; cat Plan.txt"),
        "one"
    );
    sandbox.fails("fossil restore --at first m/active/planet m/active/x", 1, &["is not in"]);
    sandbox.fails("fossil restore --at 2001-01-01 m/active/p", 1, &["the oldest is of"]);
    sandbox.fails("fossil restore --at frist m/active/p", 1, &["neither a time nor"]);
    sandbox.fails("fossil restore --at 1h m/snapshot/first/p", 2, &["a path in /active"]);
    sandbox.fails("fossil restore m/active/p", 1, &["--force"]);
    let into_dot =
        sandbox.sh("cd m/active/p; ! fossil restore ../../snapshot/first/p/notes . 2>&1");
    assert!(into_dot.contains("slash") && !into_dot.contains("--force"), "{into_dot}");
    sandbox.unmount_and_check();
}

#[test]
fn names_and_latest_are_links_that_no_listing_shows() {
    let sandbox = Sandbox::mounted("");
    sandbox.sh("cd m; test ! -L snapshot/latest; test ! -L archive/latest; test ! -L snapshot/one");
    let after =
        |script: &str| sandbox.sh(&format!("cd m; {{ {script}; }} >&2; cat snapshot/latest/f"));
    assert_eq!(after("echo 1 > active/f; fossil snap --name one"), "1");
    assert_eq!(after("echo 2 > active/f; fossil snap --name two; fossil snap -a --name kept"), "2");
    assert_eq!(
        sandbox.sh(
            "cd m; cat snapshot/*/*/*/f snapshot/one/f archive/{latest,kept}/f; find . -type l"
        ),
        "1\n2\n1\n2\n2"
    );
    assert_eq!(sandbox.sh("fossil diff m/snapshot/one /snapshot/latest"), "changed   f");
    assert_eq!(after("fossil snapclean --only snapshot/two; test ! -L snapshot/two"), "1");
    sandbox.fails("fossil snap m --name one", 1, &["is called one"]);
    sandbox.fails("fossil snap m --name 2h", 2, &["taken for a time"]);
    sandbox.fails("fossil snap m --name a/b", 1, &["no slash"]);
    sandbox.fails("cd m/active; fossil snap before-upgrade", 1, &["does not exist", "--name"]);
    // A snapshot that is really called so comes first.
    assert_eq!(
        after("echo 3 > active/f; fossil snap -d /snapshot/latest; echo 4 > active/f; fossil snap"),
        "3"
    );
    sandbox.unmount_and_check();
}

#[test]
#[ignore = "needs git and patch"]
fn a_patch_turns_the_old_tree_into_the_new() {
    let sandbox = Sandbox::mounted("");
    sandbox.sh(r#"cd m/active; seq 100 > long; printf 'no end' > open; echo x > gone; touch empty-gone mode; echo a > 'a b'
        echo q > $'q"\t\xff\n'; ln -s long link; echo f > to-link; printf 'caf\xe9\r\n' > latin; mkdir d; echo d > d/f
        fossil snap --name old; sed -i '3d; 50s/$/!/; $a end' long; printf ' yet' >> open; rm -r gone empty-gone to-link d
        mkdir -p new/dir; echo n > 'new/dir/c d'; touch empty; chmod +x mode; echo b >> 'a b'; echo r >> q*
        ln -sf open link; ln -s long to-link; printf '\xe8\r\n' >> latin"#);
    sandbox.sh("fossil diff -p m/snapshot/old > patch; cp -a m/snapshot/old/ by-git; cp -a by-git by-patch
        (cd by-git; git apply ../patch); patch --binary -d by-patch -p1 < patch; test -x by-git/mode -a -x by-patch/mode");
    for copy in ["by-git", "by-patch"] {
        assert_same(&contents(&sandbox.path("m/active")), &contents(&sandbox.path(copy)));
    }
    assert_eq!(
        sandbox.sh("fossil diff -p 'm/active/a b'"),
        "diff --git \"a/a b\" \"b/a b\"\n--- \"a/a b\"\n+++ \"b/a b\"\n@@ -1 +1,2 @@\n a\n+b"
    );
    sandbox.fails(
        "printf '\\0' > m/active/long; fossil diff -p m/active/long",
        0,
        &["long differs, but is not text"],
    );
}

#[test]
fn work_passes_between_file_systems_by_score() {
    let sandbox = Sandbox::mounted("");
    let _other = sandbox.fossil("n");
    sandbox.sh("mkdir -p n/active/work host; echo theirs > n/active/work/f; fossil snap n -a > n.vac; echo host > host/g; vac host > host.vac");
    sandbox.sh("cd m/active; s=$(cat ../../n.vac); fossil restore $s:work work; fossil restore $s all; fossil restore $s:active/work/f .
        fossil restore ../../host.vac:host ./");
    assert_eq!(
        sandbox.sh("cd m/active; cat work/f all/work/f f host/g"),
        "theirs\ntheirs\ntheirs\nhost"
    );
    sandbox.sh("echo again > n/active/work/f; fossil snap n -a > n.vac");
    assert_eq!(sandbox.sh("fossil restore -n n.vac:work m/active/work"), "changed   f");
    assert_eq!(
        sandbox.sh("fossil restore -f n.vac:work m/active/work >&2; cat m/active/work/f"),
        "again"
    );
    sandbox.fails("fossil restore $(cat n.vac)", 2, &["give the path"]);
    sandbox.fails("fossil restore n.vac:typo m/active/x", 1, &["has no typo"]);
    sandbox.fails(
        &format!("fossil restore vac:{} m/active/x", "12".repeat(20)),
        1,
        &["not in this Venti"],
    );
    sandbox.sh("fossil snap -a m");
    sandbox.unmount_and_check();
}
