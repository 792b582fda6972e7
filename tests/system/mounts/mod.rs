//! `fossil`, `flfmt` and `flchk` on real mounts.

mod bad_input;
mod colocation;
mod daemons;
mod failures;
mod finding;
mod flat;
mod forget;
mod main_job;
mod old_formats;
mod overlay;
mod posix;
mod privileges;
mod programs;
mod races;
mod second_copy;
mod tiers;
mod time_travel;
mod ui;
mod users;
mod watchers;
mod writeback;
