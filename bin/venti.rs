//! Serves, uses and looks after a Venti store.

fn main() -> std::process::ExitCode {
    ventistore::cli::venti_main()
}
