//! Serves, uses and looks after a Venti store.

fn main() -> std::process::ExitCode {
    fossilfs::venti::main()
}
