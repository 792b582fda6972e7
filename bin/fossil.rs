fn main() -> std::process::ExitCode {
    fossil::cli::fossil_main()
}
