fn main() -> std::process::ExitCode {
    hpim_controller::cli::main()
}
