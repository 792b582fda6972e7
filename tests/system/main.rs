//! The built programs, run as their users run them. A test that needs root or an outside program is
//! ignored by default, and `.ci/run` runs it.
//!
//! All these tests share one process. So none may change the environment, the working directory, the
//! umask or a resource limit of its own process: set those on the command that needs them.

mod harness;

mod host_storage;
mod interop;
mod mounts;
mod plan9;
mod vac_days;
mod vac_selection;
mod vac_tools;
mod venti_autostart;
mod venti_client;
mod venti_crash;
mod venti_forget;
mod venti_forget_model;
mod venti_protocol;
mod venti_remote;
mod venti_remote_damage;
mod venti_remote_rot;
mod venti_s3;
mod venti_s3_links;
mod venti_s3_providers;
mod venti_samples;
mod venti_tools;
