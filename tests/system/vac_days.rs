//! Archives of days: `vac -a --retain`, and `unvac --days` and `--day`.

use crate::harness::compare::{assert_same, everything};
use crate::harness::{Sandbox, assert_contains, random_bytes, trees};

#[test]
fn one_day_comes_back_without_its_date() {
    let sandbox = Sandbox::new().with_server();
    trees::rich(&sandbox.path("in"));
    sandbox.sh("vac -a dump.vac in; echo new > in/new.txt; vac --include-noarchive -a dump.vac in");
    let days = sandbox.json("unvac --days dump.vac");
    let [first, second] = [0, 1].map(|at| days[at]["day"].as_str().unwrap());
    assert_eq!(sandbox.ok("unvac --days dump.vac"), format!("{first}\n{second}"));
    sandbox.ok(&format!("unvac --day {} -C out dump.vac", days[1]["date"].as_str().unwrap()));
    assert_same(&everything(&sandbox.path("out/in")), &everything(&sandbox.path("in")));

    assert_eq!(sandbox.ok("unvac -t --glob new.* dump.vac"), format!("{second}/in/new.txt"));
    assert_eq!(sandbox.ok("unvac -t --day latest --glob new.* dump.vac in"), "in/new.txt");
    let said = sandbox.exits(1, &format!("unvac -t --day {first} --glob new.* dump.vac"));
    assert_contains(&said, "new.*: it matches nothing");
    for line in ["unvac --day 2026/1341 dump.vac", "unvac --days dump.vac in", "vac --retain 1d in"]
    {
        sandbox.exits(2, line);
    }
    assert_contains(&sandbox.exits(2, "vac -a dump.vac --retain 48h in"), "no time of day");
}

#[test]
fn a_fossil_score_is_extracted_without_its_history() {
    let sandbox = Sandbox::mounted("");
    sandbox.sh("echo old > m/active/a; fossil snap -a m");
    sandbox.sh("echo new > m/active/a; ln m/active/a m/active/b; fossil snap -a m > score");
    let days = sandbox.ok("unvac --days score");
    assert_eq!(days.lines().count(), 2);
    let first = days.lines().next().unwrap();
    assert_eq!(sandbox.ok(&format!("unvac -c --day {first} score")), "old");
    sandbox.ok("unvac --day latest -C out score");
    assert_eq!(sandbox.sh("cd out; ls; cat a; test a -ef b"), "a\nb\nnew");
    sandbox.unmount_and_check();
}

#[test]
fn roots_that_cannot_be_released_stay_listed() {
    let sandbox = Sandbox::new().with_server();
    let first = sandbox.sh("echo 1 > f; vac -a dump.vac f; cat dump.vac");
    let day = sandbox.ok("unvac --days dump.vac");
    assert_contains(
        &sandbox.exits(0, "vac -n -a dump.vac --retain 1d f"),
        &format!("would drop {day}"),
    );
    let said = sandbox.exits(0, "vac -a dump.vac --retain 1d f");
    assert_contains(&said, "the dropped days are still in the store");
    assert_eq!(sandbox.ok("unvac --days dump.vac").lines().count(), 1);
    assert_eq!(sandbox.sh("cat dump.vac.release"), first);

    // A root is not due if its run never updated the score file, or if that file names it again.
    let never = format!("vac:{}", "1".repeat(40));
    sandbox.put("dump.vac.release", format!("{first}\n{never} after {never}\n"));
    sandbox.put("dump.vac", &first);
    assert_eq!(sandbox.exits(0, "vac -a dump.vac f"), "");
    assert!(!sandbox.path("dump.vac.release").exists());
}

#[test]
fn a_collection_frees_the_days_that_were_dropped() {
    let sandbox = Sandbox::new();
    sandbox.put("in/kept", random_bytes(1, 100_000));
    sandbox.put("in/secret", "hunter2");
    // With a name outside the archive, the file is in the link table too.
    let secret = sandbox.sh("ln in/secret outside; vac -a dump.vac in; cp dump.vac first.vac; sha1sum < outside | cut -c-40");
    sandbox.sh("rm in/secret; vac -a dump.vac in; vac -q -a dump.vac --retain 1d in");
    assert!(!sandbox.path("dump.vac.release").exists());
    sandbox.sh("venti gc home/venti --grace 0 -y; venti check home/venti");
    sandbox.fails(&format!("venti read -t 0 {secret}"), 1, &["forgotten"]);
    sandbox.fails("unvac -t first.vac", 1, &["forgotten"]);
    sandbox.sh("vac -q -a dump.vac in; unvac -C out dump.vac; for day in out/*/*; do diff -r in $day/in; done");
    assert_eq!(sandbox.ok("unvac --days dump.vac").lines().count(), 2);
}
