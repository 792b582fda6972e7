//! Stores files in Venti.

fn main() -> std::process::ExitCode {
    fossilfs::archive::vac_main()
}
