fn main() -> std::process::ExitCode {
    flowtally::main()
}
