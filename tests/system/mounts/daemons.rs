//! How the daemons part from the programs that start them, and how they end.

use nix::sys::signal::Signal;

use crate::harness::mount::is_mounted;
use crate::harness::{Sandbox, assert_contains, eventually};

#[test]
fn no_daemon_keeps_a_descriptor_of_its_caller() {
    let sandbox = Sandbox::new();
    sandbox.sh("echo 1 > f; flock lock vac -f score f; flock -n lock fossil mount m");
    sandbox.sh("flock -n lock vacfs <(cat score) v; flock -n lock cat v/f; fossil unmount v");
    assert!(sandbox.runs(&["serve-while-needed"]));
    sandbox.unmount_and_check();
}

#[test]
fn a_hangup_ends_a_mount_unless_it_is_under_nohup() {
    let sandbox = Sandbox::new().with_server();
    sandbox.sh("echo 1 > f; vac -f score f");
    for (line, point) in [("fossil mount -f m", "m"), ("vacfs -f score v", "v")] {
        let start = |before: &str| {
            sandbox.sh(&format!("{before} {line} > log 2>&1 &"));
            eventually("it is mounted", || is_mounted(&sandbox.path(point)));
        };
        start("nohup");
        let status = format!("/proc/{}/status", sandbox.process(line));
        sandbox.signal(line, Signal::SIGHUP);
        // The first bit of each mask is for SIGHUP. An ignored signal that is not blocked is dropped at once.
        sandbox.sh(&format!(
            "grep -qx 'SigIgn:.*[13579bdf]' {status}; grep -qx 'SigBlk:.*[02468ace]' {status}"
        ));
        assert!(is_mounted(&sandbox.path(point)));
        sandbox.signal(line, Signal::SIGTERM);

        start("env --default-signal=HUP");
        sandbox.signal(line, Signal::SIGHUP);
        eventually("it has ended", || !sandbox.runs(&[line]));
        assert!(!is_mounted(&sandbox.path(point)));
    }
}

#[test]
#[ignore = "needs root"]
fn unmount_deals_with_copies_in_other_namespaces() {
    let sandbox = Sandbox::mounted("--venti none");
    // The new namespace lets go of its copies of other tests' mounts.
    let elsewhere = |script: &str| {
        let others =
            "findmnt -rno TARGET -t fuse.fossil,fuse.vacfs | grep -vx $PWD/m | xargs -r umount -lc";
        format!("unshare -m bash -c '{others} 2> /dev/null; {script}'")
    };
    let start = |script: &str, sleep: &str| {
        sandbox
            .sh(&format!("{} > /dev/null 2>&1 &", elsewhere(&format!("{script}; exec {sleep}"))));
        eventually("it has its namespace", || {
            sandbox.runs(&[sleep]) && !sandbox.runs(&["findmnt"])
        });
    };
    let said = sandbox.sh(&elsewhere("fossil unmount m 2>&1"));
    assert_contains(&said, "still mounted in the namespace of its daemon");

    start("exec 3> m/active/f; echo kept >&3", "sleep 200");
    sandbox.fails("fossil unmount m", 1, &["in use by process", "(sleep), in another mount"]);
    assert!(is_mounted(&sandbox.path("m")));
    sandbox.signal("sleep 200", Signal::SIGKILL);

    start("true", "sleep 201");
    sandbox.fails("fossil unmount m", 0, &["has an unused copy"]);
    assert_eq!(sandbox.sh("fossil mount m; cat m/active/f"), "kept");
    sandbox.unmount_and_check();
}
