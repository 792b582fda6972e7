//! The mount as the upper directory of overlayfs.

use crate::harness::Sandbox;

const MOUNT: &str = "mount -t overlay overlay -o lowerdir=lower,upperdir=m/active/upper,workdir=m/active/work merged";

/// Changes that need whiteouts, opaque directories and copies from the lower directory.
const CHANGES: &str = "echo more >> changed; rm removed; mv renamed new-name; mv onto replaced
    rm -r emptied; mkdir emptied; rm -r gone; mv dir/inner inner; ln linked link; chmod 600 private
    mkdir fresh; echo 1 > fresh/f; mv fresh moved; rm -r covered; mv moved covered
    touch setuid; chmod 4777 setuid
    setpriv --reuid 65534 --regid 65534 --clear-groups sh -c 'echo x >> setuid'";

#[test]
#[ignore = "needs root and overlayfs"]
fn overlayfs_keeps_its_changes_on_the_mount() {
    let sandbox = Sandbox::mounted("");
    let files =
        "changed removed renamed onto replaced emptied/f gone/f dir/inner linked private covered/g";
    files.split(' ').for_each(|name| sandbox.put(&format!("lower/{name}"), name));
    sandbox.sh(&format!("cp -a lower plain; mkdir merged m/active/{{upper,work}}; {MOUNT}"));
    let list = |dir: &str| {
        sandbox.sh(&format!("cd {dir}; find . -printf '%p %M\n' | sort; grep -r . | sort"))
    };
    for dir in ["plain", "merged"] {
        sandbox.sh(&format!("cd {dir}; {CHANGES}"));
    }
    assert_eq!(list("merged"), list("plain"));
    assert_eq!(
        sandbox.sh("stat -c '%F %t:%T' m/active/upper/renamed"),
        "character special file 0:0"
    );

    sandbox.sh("umount merged; fossil snap -a m -d /archive/a; rm -r m/active/upper");
    sandbox.sh(&format!("fossil restore m/archive/a/upper; {MOUNT}"));
    assert_eq!(list("merged"), list("plain"));
    sandbox.sh("umount merged");
    sandbox.unmount_and_check();
}
