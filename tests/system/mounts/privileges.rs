//! What changes do to the setuid and setgid bits and to capabilities, compared with ext4.

use crate::harness::Sandbox;

/// Prints a line for each user, mode and change, with what is left of the file's privileges.
const CHANGES: &str = r#"
import itertools, os, subprocess, sys
os.chdir(sys.argv[1])
CAPABILITY = bytes([0, 0, 0, 2, 1]) + bytes(15)
USERS = {
    "root": [],
    "root without CAP_FSETID": ["setpriv", "--bounding-set=-fsetid"],
    "owner": ["setpriv", "--reuid=5", "--regid=6", "--clear-groups"],
    "member": ["setpriv", "--reuid=8", "--regid=6", "--groups=7"],
    "other": ["setpriv", "--reuid=8", "--regid=6", "--clear-groups"],
    "other with CAP_FSETID": ["setpriv", "--reuid=8", "--regid=6", "--clear-groups",
        "--inh-caps=+fsetid", "--ambient-caps=+fsetid"],
}
CHANGES = """import ctypes, os, sys
libc = ctypes.CDLL(None)
def allocate(name, mode):
    libc.fallocate(os.open(name, os.O_RDWR), mode, ctypes.c_long(0), ctypes.c_long(9000))
changes = dict(
    write=lambda name: os.write(os.open(name, os.O_WRONLY), b"x"),
    open=lambda name: os.open(name, os.O_RDWR),
    empty=lambda name: os.open(name, os.O_WRONLY | os.O_TRUNC),
    truncate=lambda name: os.truncate(name, 1),
    extend=lambda name: allocate(name, 0),
    reserve=lambda name: allocate(name, 1),
    punch=lambda name: allocate(name, 3),
    touch=lambda name: os.utime(name),
    chgrp=lambda name: os.chown(name, -1, 6),
    chown=lambda name: os.chown(name, -1, -1),
)
for name in sys.argv[1:]:
    try:
        changes[name.split()[-1]](name)
    except PermissionError:
        print(name, "is refused")
"""
for user, become in USERS.items():
    names = []
    for mode, capable, change in itertools.product(
        [0o777, 0o4777, 0o2777, 0o2767, 0o6767], [False, True],
        "write open empty truncate extend reserve punch touch chgrp chown".split(),
    ):
        names.append(f"{user} {mode:o} {capable} {change}")
        with open(names[-1], "w") as file:
            file.write("content")
        os.chown(names[-1], 5, 7)
        os.chmod(names[-1], mode)
        if capable:
            os.setxattr(names[-1], "security.capability", CAPABILITY)
    subprocess.run([*become, "/usr/bin/python3", "-c", CHANGES, *names], check=True)
    for name in names:
        print(name, f"{os.stat(name).st_mode:o}", os.listxattr(name), flush=True)
"#;

#[test]
#[ignore = "needs root, a loop device and python3"]
fn privileges_are_cleared_as_on_ext4() {
    let sandbox = Sandbox::mounted("--venti none");
    sandbox.put("changes.py", CHANGES);
    sandbox.sh("truncate -s 20M image; mkfs.ext4 -q image; mkdir ext4; mount -o loop image ext4");
    let [expected, found] =
        ["ext4", "m/active"].map(|dir| sandbox.sh(&format!("python3 changes.py {dir}")));
    sandbox.sh("umount ext4");
    assert!(expected.lines().count() >= 600, "{expected}");
    // The one difference: the kernel removes the capabilities before FUSE can refuse a `chown(-1, -1)`.
    let refused = expected.lines().filter_map(|line| line.strip_suffix(" is refused"));
    let expected =
        refused.filter(|case| case.ends_with(" chown")).fold(expected.clone(), |all, case| {
            let kept =
                all.lines().find(|line| line.starts_with(case) && line.ends_with(']')).unwrap();
            all.replace(kept, &kept.replace("'security.capability'", ""))
        });
    let only_in = |one: &str, other: &str| {
        let lines = one.lines().filter(|line| !other.lines().any(|known| known == *line));
        lines.collect::<Vec<_>>().join("\n")
    };
    let (missing, wrong) = (only_in(&expected, &found), only_in(&found, &expected));
    assert!(found == expected, "on ext4:\n{missing}\non the mount:\n{wrong}");
    sandbox.unmount_and_check();
}
