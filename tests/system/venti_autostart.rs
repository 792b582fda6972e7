//! A store's directory as an address: the server starts when needed and goes when not.

use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use nix::sys::signal::{Signal, kill};
use nix::unistd::{Pid, getsid};

use crate::harness::blocks::{client, store, verify};
use crate::harness::{ANY_PORT, Run, Sandbox, assert_contains, eventually};

fn server_of(dir: &str) -> Pid {
    let note = std::fs::read_to_string(format!("{dir}/lock")).unwrap();
    Pid::from_raw(note.split_whitespace().next().unwrap().parse().unwrap())
}

fn is_running(pid: Pid) -> bool {
    std::fs::read_link(format!("/proc/{pid}/exe")).is_ok()
}

fn write(sandbox: &Sandbox, dir: &str, text: &str) -> String {
    sandbox.venti(&["write", "-h", dir]).ok_with(text.as_bytes())
}

#[test]
fn the_server_detaches_and_exits_when_idle() {
    let sandbox = Sandbox::new();
    let dir = sandbox.path_str(&format!("{}/store", "long".repeat(40)));
    // This pipe stays open across `exec`, so the server has to close it itself.
    let inherited = nix::unistd::pipe().unwrap();
    let score = write(&sandbox, &dir, "hello");
    assert_eq!(score, "aaf4c61ddcc5e8a2dabede0f3b482cd9aea9434d");

    let pid = server_of(&dir);
    assert_eq!(getsid(Some(pid)), Ok(pid));
    assert_eq!(std::fs::read_link(format!("/proc/{pid}/cwd")).unwrap(), Path::new("/"));
    for fd in std::fs::read_dir(format!("/proc/{pid}/fd")).unwrap().flatten() {
        let target = std::fs::read_link(fd.path()).unwrap_or_default();
        assert!(!target.to_string_lossy().starts_with("pipe:"), "{fd:?} is {target:?}");
    }
    drop(inherited);
    let mode = |path: &str| std::fs::metadata(path).unwrap().permissions().mode() & 0o777;
    assert_eq!((mode(&dir), mode(&format!("{dir}/socket"))), (0o700, 0o600));

    // A client that is alive but idle does not keep the server, and outlives it.
    let client = client(&dir);
    store(&client, 0..10).unwrap();
    verify(&client, 0..10);
    eventually("the server has exited", || !is_running(pid));
    assert_eq!(sandbox.venti(&["read", "-h", &dir, &score]).ok(), "hello");
    verify(&client, 0..10);

    let pid = server_of(&dir);
    std::fs::remove_dir_all(&dir).unwrap();
    eventually("the server of a deleted store has exited", || !is_running(pid));
}

#[test]
fn clients_race_to_start_it_and_arrive_as_it_exits() {
    let sandbox = &Sandbox::new();
    let dir = &sandbox.path_str("store");
    for round in 0..12 {
        std::thread::scope(|scope| {
            for client in 0..4 {
                scope.spawn(move || {
                    let text = format!("{round} {client}");
                    assert_eq!(
                        sandbox.venti(&["read", "-h", dir, &write(sandbox, dir, &text)]).ok(),
                        text
                    );
                });
            }
        });
        let _ =
            kill(server_of(dir), if round % 3 == 0 { Signal::SIGKILL } else { Signal::SIGTERM });
    }
}

#[test]
fn a_server_started_by_hand_is_found_and_not_doubled() {
    let sandbox = Sandbox::new();
    let dir = sandbox.path_str("store");
    write(&sandbox, &dir, "first");
    let server = sandbox.serve(&dir, &[]);
    let score = write(&sandbox, &dir, "second");
    assert_eq!(server_of(&dir).as_raw() as u32, server.pid());
    assert_eq!(sandbox.venti(&["read", "-h", server.addr(), &score]).ok(), "second");
    let refusal = sandbox.venti(&["serve", &dir, "-a", ANY_PORT]).exits(1);
    assert_contains(&refusal, &format!("already served by process {}", server.pid()));
}

#[test]
fn the_default_store_is_in_the_state_directory() {
    let sandbox = Sandbox::new();
    let home = sandbox.path_str("home");
    let named = sandbox.path_str("named");
    sandbox.venti(&["write"]).env_remove("FOSSIL_HOME").env("HOME", &home).ok_with(b"x");
    assert!(Path::new(&home).join(".local/share/fossil/venti/arenas").is_dir());
    sandbox.venti(&["write"]).env("venti", &named).ok_with(b"x");
    assert!(Path::new(&named).join("arenas").is_dir());
}

#[test]
fn a_mistyped_directory_is_left_alone() {
    let sandbox = Sandbox::new();
    sandbox.put("thesis", "");
    sandbox.venti_fails(&["sync", "-h", &sandbox.path_str("")], "is no Venti store");
    let score = "aaf4c61ddcc5e8a2dabede0f3b482cd9aea9434d";
    sandbox
        .venti_fails(&["read", "-h", &sandbox.path_str("typo"), score], "there is no Venti store");
    assert_eq!(std::fs::read_dir(&sandbox.dir).unwrap().count(), 1);
}
