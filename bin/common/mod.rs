//! What all the programs share: arguments, exit statuses, progress and logs.

mod descriptors;
mod detach;
mod log;

use std::ffi::OsString;
use std::io::{self, Write};
use std::path::Path;
use std::process::ExitCode;

use indicatif::{ProgressBar, ProgressDrawTarget, ProgressStyle};
use ventistore::autostart::{SERVE_FLAG, allow_rerun};

pub(crate) use descriptors::Inherited;
pub use log::{log_to_file, log_to_stderr};

/// Wrong usage that the argument parser cannot see. It makes the exit status 2.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Usage(pub String);

/// Runs a program: parses its arguments, calls `run`, and turns an error into a message and an exit
/// status. If a client started this process to serve a store, it does that instead.
pub fn main<A: clap::Parser>(run: impl FnOnce(A) -> anyhow::Result<ExitCode>) -> ExitCode {
    tune_allocator();
    let mut args: Vec<OsString> = std::env::args_os().collect();
    if let [_, flag, dir] = &args[..]
        && flag == SERVE_FLAG
    {
        return detach::serve(Path::new(dir));
    }
    allow_rerun();
    end_quietly_on_a_closed_pipe();

    let mut command = A::command();
    if command.get_version().is_none() {
        command = command.version(env!("CARGO_PKG_VERSION"));
    }
    let program = command.get_name().to_string();
    expand_h_flag(&mut command, &mut args);
    let parsed = command.try_get_matches_from_mut(args).and_then(|m| A::from_arg_matches(&m));
    let outcome = match parsed {
        Ok(args) => run(args),
        Err(error) => {
            let _ = error.print();
            return ExitCode::from(if error.use_stderr() { 2 } else { 0 });
        }
    };
    outcome.unwrap_or_else(|error| {
        let closed = |cause: &io::Error| cause.kind() == io::ErrorKind::BrokenPipe;
        // A broken pipe without any context is taken to be standard output's, and gets no message.
        if error.chain().count() > 1 || !error.downcast_ref().is_some_and(closed) {
            let _ = writeln!(io::stderr(), "{program}: {error:#}");
        }
        ExitCode::from(if error.is::<Usage>() { 2 } else { 1 })
    })
}

/// Adapts glibc's allocator to blocks that are allocated on one thread and freed on another.
///
/// By default glibc returns such memory to the kernel, so the next block causes page faults. It
/// also gives each thread a heap of its own, and each can grow to the size of the whole cache.
fn tune_allocator() {
    #[cfg(target_env = "gnu")]
    for (setting, value) in [
        (libc::M_MMAP_THRESHOLD, 1280 << 10),
        (libc::M_TRIM_THRESHOLD, 32 << 20),
        (libc::M_ARENA_MAX, 1),
    ] {
        // SAFETY: the call takes no pointer, and no other thread has started.
        unsafe { libc::mallopt(setting, value) };
    }
}

/// Makes the program exit quietly when its reader has gone, as under `| head`. By default
/// `println!` panics then.
fn end_quietly_on_a_closed_pipe() {
    let default_hook = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        let text = panic.payload_as_str().unwrap_or_default();
        if text.starts_with("failed printing to std") {
            if !text.contains("Broken pipe") {
                let _ = writeln!(io::stderr(), "{text}");
            }
            std::process::exit(1);
        }
        default_hook(panic);
    }));
}

/// Turns Plan 9's `-h ADDR` into `--venti ADDR`, also at the end of a cluster as in `-vh ADDR`.
fn expand_h_flag(command: &mut clap::Command, args: &mut Vec<OsString>) {
    let mut built = command.clone();
    built.build();
    let mut command = &built;
    let mut at = 1;
    while let Some(arg) = args.get(at).map(|arg| arg.to_string_lossy().into_owned()) {
        let needs_value = |wanted: &dyn Fn(&clap::Arg) -> bool| {
            let arity =
                command.get_arguments().find(|arg| wanted(arg)).and_then(|a| a.get_num_args());
            arity.is_some_and(|arity| arity.min_values() > 0)
        };
        if arg == "--" {
            return;
        } else if let Some(long) = arg.strip_prefix("--") {
            at += usize::from(needs_value(&|arg| arg.get_long() == Some(long)));
        } else if let Some(cluster) = arg.strip_prefix('-') {
            let has_venti = needs_value(&|arg| arg.get_long() == Some("venti"));
            for (index, flag) in cluster.char_indices() {
                let attached = &cluster[index + flag.len_utf8()..];
                let follows =
                    args.get(at + 1).is_some_and(|a| !a.as_encoded_bytes().starts_with(b"-"));
                if flag == 'h' && has_venti && (follows || !attached.is_empty()) {
                    let before = (index > 0).then(|| format!("-{}", &cluster[..index]));
                    let value = (!attached.is_empty()).then(|| attached.to_string());
                    let words = before.into_iter().chain(["--venti".into()]).chain(value);
                    args.splice(at..=at, words.map(OsString::from));
                    at += usize::from(index > 0) + 1;
                    break;
                }
                if needs_value(&|arg| arg.get_short() == Some(flag)) {
                    at += usize::from(attached.is_empty());
                    break;
                }
            }
        } else if let Some(subcommand) = command.find_subcommand(&arg) {
            command = subcommand;
        }
        at += 1;
    }
}

/// A bar of bytes done and their rate, on standard error if that is a terminal.
pub fn progress(total_bytes: Option<u64>) -> ProgressBar {
    let template = match total_bytes {
        Some(_) => "{bar:30} {bytes}/{total_bytes} {bytes_per_sec} {eta} left {wide_msg}",
        None => "{spinner} {bytes} {bytes_per_sec} {wide_msg}",
    };
    let style = ProgressStyle::with_template(template);
    ProgressBar::with_draw_target(total_bytes, ProgressDrawTarget::stderr_with_hz(8))
        .with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()))
}

#[cfg(test)]
mod tests {
    use clap::{Arg, ArgAction, Command};

    #[test]
    fn h_is_the_address_only_where_it_can_be() {
        let sub = Command::new("get")
            .arg(Arg::new("venti").long("venti"))
            .arg(Arg::new("v").short('v').action(ArgAction::SetTrue))
            .arg(Arg::new("e").short('e').long("exclude"));
        let mut command = Command::new("p").subcommand(sub).subcommand(Command::new("other"));
        for (given, meant) in [
            ("p get -h box x", "p get --venti box x"),
            ("p get -vh box -h b", "p get -v --venti box --venti b"),
            ("p get -hbox", "p get --venti box"),
            ("p get -h", "p get -h"),
            ("p get -h -v", "p get -h -v"),
            ("p get -eh x", "p get -eh x"),
            ("p get --exclude -h x", "p get --exclude -h x"),
            ("p get -- -h x", "p get -- -h x"),
            ("p other -h x", "p other -h x"),
        ] {
            let mut args = given.split(' ').map(Into::into).collect();
            super::expand_h_flag(&mut command, &mut args);
            assert_eq!(args.join(" ".as_ref()), meant);
        }
    }
}
