//! Runs a command to its end, and checks how it ended.

use std::io::Write;
use std::process::{Command, Output, Stdio};

/// The methods that end in `_with` take the command's standard input. The others give it an empty one.
pub trait Run {
    fn run_with(&mut self, input: &[u8]) -> Output;

    /// The command must succeed. Returns its standard output, without white space at the end.
    fn ok_with(&mut self, input: &[u8]) -> String;

    /// The command must exit with `status`. Returns its standard output and then its standard error.
    fn exits_with(&mut self, status: i32, input: &[u8]) -> String;

    fn run(&mut self) -> Output {
        self.run_with(b"")
    }

    #[track_caller]
    fn ok(&mut self) -> String {
        self.ok_with(b"")
    }

    #[track_caller]
    fn exits(&mut self, status: i32) -> String {
        self.exits_with(status, b"")
    }

    /// The command's standard output as JSON, whatever its exit status.
    #[track_caller]
    fn json(&mut self) -> serde_json::Value {
        let output = self.run();
        match serde_json::from_slice(&output.stdout) {
            Ok(value) => value,
            Err(error) => panic!("{error}: {}", printed(&output)),
        }
    }
}

fn printed(output: &Output) -> String {
    String::from_utf8_lossy(&[&output.stdout[..], &output.stderr].concat()).into_owned()
}

impl Run for Command {
    fn run_with(&mut self, input: &[u8]) -> Output {
        self.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut child = self.spawn().unwrap();
        // A command that fails early does not read its input.
        let _ = child.stdin.take().unwrap().write_all(input);
        child.wait_with_output().unwrap()
    }

    #[track_caller]
    fn ok_with(&mut self, input: &[u8]) -> String {
        let output = self.run_with(input);
        assert!(output.status.success(), "{self:?}: {}", printed(&output));
        String::from_utf8_lossy(&output.stdout).trim_end().into()
    }

    #[track_caller]
    fn exits_with(&mut self, status: i32, input: &[u8]) -> String {
        let output = self.run_with(input);
        let text = printed(&output);
        assert_eq!(output.status.code(), Some(status), "{self:?}: {text}");
        text
    }
}
