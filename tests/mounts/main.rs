//! The built programs on real mounts. Tests that need root or an outside program are ignored by default,
//! and `.ci/run` runs them.

mod bad_input;
mod failures;
mod main_job;
mod old_formats;
mod posix;
mod programs;
mod races;
mod time_travel;
mod tree;
mod users;
mod world;
